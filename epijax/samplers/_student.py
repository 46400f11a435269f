"""The heavy-tailed Student-t that stands in for a posterior in independent proposals."""

import math
from typing import Any

import jax.numpy as jnp

DEGREES = 5


def log_kernel(whitened: Any, xp: Any = jnp) -> Any:
    """The standard Student-t's log density along the last axis, without its constant."""
    dimension = whitened.shape[-1]
    return -0.5 * (DEGREES + dimension) * xp.log(1 + xp.sum(whitened**2, axis=-1) / DEGREES)


def log_constant(dimension: int) -> float:
    """What `log_kernel` leaves out."""
    log_ratio = math.lgamma((DEGREES + dimension) / 2) - math.lgamma(DEGREES / 2)
    return log_ratio - dimension / 2 * math.log(DEGREES * math.pi)
