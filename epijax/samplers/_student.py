"""The heavy-tailed Student-t that stands in for a posterior in independent proposals."""

import jax.numpy as jnp
from jax import Array

DEGREES = 5


def log_kernel(whitened: Array) -> Array:
    """The standard Student-t's log density along the last axis, without its constant."""
    dimension = whitened.shape[-1]
    return -0.5 * (DEGREES + dimension) * jnp.log(1 + jnp.sum(whitened**2, axis=-1) / DEGREES)
