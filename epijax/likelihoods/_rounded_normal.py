"""A normal distribution for large counts."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes


class RoundedNormal(Distribution):
    """A normal variable rounded to the nearest count. Zero takes everything below ½.

    Its log probability keeps its precision far out in both tails.

    Parameters
    ----------
    loc, scale
        The mean and standard deviation before rounding. A scale of 0 leaves one possible count.
    """

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.nonnegative}
    support = constraints.nonnegative_integer

    def __init__(self, loc: Any, scale: Any, *, validate_args: bool | None = None) -> None:
        self.loc, self.scale = promote_shapes(loc, scale)
        shape = jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(scale))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, sample_shape + self.batch_shape)
        scale = jnp.where(self.scale >= 0, self.scale, jnp.nan)
        return jnp.maximum(jnp.floor(self.loc + scale * noise + 0.5), 0.0)

    def log_prob(self, value: Any) -> Array:
        sharp = self.scale < 1e-30
        scale = jnp.where(sharp, 1.0, self.scale)
        # Reflected into the upper tail, the count spans `near` to `far`.
        distance = jnp.where(value > self.loc, value - self.loc, self.loc - value)
        distance = jnp.where(value == 0, self.loc, distance)
        near, far = (_log_tail((distance + side) / scale) for side in (-0.5, 0.5))
        spread = near + jnp.log(-jnp.expm1(jnp.where(value == 0, -jnp.inf, far - near)))
        certain = jnp.where(value == jnp.maximum(jnp.floor(self.loc + 0.5), 0), 0.0, -jnp.inf)
        terms = jnp.where(sharp, jnp.where(self.scale >= 0, certain, jnp.nan), spread)
        return jnp.where(value >= 0, terms, -jnp.inf)

    @property
    def mean(self) -> Array:
        """The mean before rounding."""
        return jnp.broadcast_to(self.loc, self.batch_shape)

    @property
    def variance(self) -> Array:
        """The variance before rounding."""
        return jnp.broadcast_to(self.scale**2, self.batch_shape)


def _log_tail(z: Array) -> Array:
    """log P(Z > z). Past 30, where `erfc` nears underflow, by its asymptotic series."""
    far = z > 30
    large = jnp.where(far, z, 30.0)
    s = 1 / large**2
    series = (1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s)))) / (large * jnp.sqrt(2 * jnp.pi))
    tail = jnp.where(far, series, erfc(jnp.where(far, 0.0, z) / jnp.sqrt(2.0)) / 2)
    return jnp.log(tail) - jnp.where(far, large**2 / 2, 0.0)
