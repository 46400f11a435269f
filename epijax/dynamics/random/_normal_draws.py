"""Each draw as its mean plus its standard deviation times a given number."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax


class NormalDraws:
    """The derivatives of a step in `noise`, at 0, give the covariance that its draws add.

    Each draw takes the next entries of `noise`. With None they are all 0, and are only counted.
    """

    def __init__(self, noise: Array | None = None) -> None:
        self._noise, self.used = noise, 0

    def fork(self, number: Any) -> "NormalDraws":
        return self

    def binomial(self, n: Any, p: Any) -> Array:
        return self._around(n * p, n * p * (1 - p))

    def poisson(self, mean: Any) -> Array:
        return self._around(mean, mean)

    def gamma(self, shape: Any) -> Array:
        return self._around(shape, shape)

    def sample(self, distribution: dist.Distribution) -> Array:
        mean = jnp.broadcast_to(distribution.mean, distribution.shape())
        return self._around(mean, distribution.variance)

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        return jnp.full(shape, 0.5)

    def whole(self, amount: Array) -> Array:
        return amount

    def rounded(self, amount: Array) -> Array:
        return amount

    def multinomial(self, n: Array, shares: np.ndarray) -> Array:
        # Independent Poisson counts, given their sum.
        apart = self.poisson(n * shares)
        return apart - shares * (apart.sum(axis=0) - n)

    def _around(self, mean: Any, variance: Any) -> Array:
        mean, variance = jnp.broadcast_arrays(jnp.asarray(mean, float), variance)
        first, self.used = self.used, self.used + math.prod(mean.shape)
        if self._noise is None:
            return mean
        noise = self._noise[first : self.used].reshape(mean.shape)
        return mean + jnp.sqrt(jnp.maximum(lax.stop_gradient(variance), 0)) * noise
