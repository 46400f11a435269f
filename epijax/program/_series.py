"""An observed series as a NumPyro distribution."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from epijax.data._observations import Observations
from epijax.program._likelihood import Pointwise
from epijax.runtime._errors import ModelError

NESTED = (
    "The `observe` functions take a whole series at once, and cannot run inside `jax.vmap`, "
    "`jax.jit`, `scan` or `cond`. Call them outside: for several regions, with strata, or in a "
    "Python loop under `numpyro.handlers.scope`."
)


class _Reports(constraints.Constraint):
    def feasible_like(self, prototype: Any) -> Array:
        """What `mask` puts in the place of a value."""
        return jnp.full(jnp.shape(prototype), jnp.nan)

    def __call__(self, value: Any) -> Array:
        return jnp.ones(jnp.shape(value), bool)


class Series(Distribution):
    """`name` is that in `data`, which `scope` does not change. A `joint` one is a single event.

    A survey has the number `tested` for each value, where the data are not traced.
    """

    tested: Any = None

    support = _Reports()

    def __init__(self, name: str, data: Observations, of: Pointwise, joint: bool) -> None:
        self.name, self.data, self.of, self.joint = name, data, of, joint
        shape = data[name].shape
        batch = 0 if joint else len(shape) - of.event_dim
        super().__init__(shape[:batch], shape[batch:], validate_args=False)

    def log_prob(self, value: Any) -> Array:
        return self.of.log_prob(jnp.asarray(value, float))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if not sample_shape:
            return self.of.sample(key)
        draws = jax.vmap(self.of.sample)(jax.random.split(key, int(np.prod(sample_shape))))
        return draws.reshape(*sample_shape, *self.shape())

    def tree_flatten(self) -> NoReturn:
        """As `scan` and `cond` do to their sites, under any sampler."""
        raise ModelError(NESTED)


def layers(distribution: Any) -> list[Any]:
    """It, and those that it wraps."""
    inner = getattr(distribution, "base_dist", None)
    return [distribution] if inner is None else [distribution, *layers(inner)]
