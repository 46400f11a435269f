"""Random variates from 64 random bits each, with no rejection loop for the counts.

In a rejection loop every particle waits for the slowest, so counts are drawn by inversion: exact
sums for small means, and a Cornish–Fisher expansion for the rest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

SMALL_MEAN = 12.0
TERMS = 32
GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# Least-squares fits of erfinv(x) / x, in the variables of Giles (2011), out to 6.3 sd.
_CENTRE = (
    2.29377281e-08, 3.49656807e-07, -3.45943113e-06, -4.45279152e-06, 0.000218333327,
    -0.00125356161, -0.00417737507, 0.246640636, 1.50140936,
)  # fmt: skip
_TAIL = (
    -4.07412604e-06, -0.000177336778, 0.00120764741, -0.00338824262, 0.0057549985,
    -0.00770762317, 0.00944143841, 1.00168059, 2.83297682,
)  # fmt: skip
_DITHER = 2.0**-7


def mix(counter: Array) -> Array:
    """SplitMix64's output function (Steele, Lea and Flood 2014)."""
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


def uniform(bits: Array) -> Array:
    """Strictly between 0 and 1."""
    mantissa = (bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)
    return lax.bitcast_convert_type(mantissa, jnp.float64) - (1 - 2.0**-53)


def normal(bits: Array) -> Array:
    """A standard normal: a quantile in single precision, dithered to fill the gaps."""
    high = (bits >> np.uint64(32)).astype(jnp.int32)
    tail = ((high & 0x7FFFFFFF).astype(jnp.float32) + 0.5) * 2.0**-31
    w = -jnp.log(tail * (2 - tail))
    centre = w < 5
    s = jnp.where(centre, w - 2.5, jnp.sqrt(w) - 3)
    ratio = jnp.zeros_like(s)
    for near, far in zip(_CENTRE, _TAIL, strict=True):
        ratio = ratio * s + jnp.where(centre, np.float32(near), np.float32(far))
    size = ratio * (1 - tail) * (2 * (1 - _DITHER**2 / 12)) ** 0.5
    dither = bits.astype(jnp.int32).astype(jnp.float64) * (_DITHER * 2.0**-32)
    return jnp.where(high < 0, -size, size).astype(jnp.float64) + dither


def expansion(w: Array, mean: Array, p: Array) -> Array:
    """The number whose floor is the count at the normal quantile `w`, for p ≤ ½."""
    v, p = w.astype(jnp.float32), p.astype(jnp.float32)
    pq, skew, square = p * (1 - p), 1 - 2 * p, v * v
    sd = jnp.sqrt(mean.astype(jnp.float32) * (1 - p))
    second = v * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    third = skew * (2 + pq) * ((3 * square + 7) * square - 16) * (1 / 1620)
    shift = (2 + 2 * p + skew * square) * (1 / 6) + (second * sd + third) / (sd * sd)
    return mean + sd.astype(jnp.float64) * w + shift.astype(jnp.float64)


def summed(u: Array, mean: Array, p: Array) -> Array:
    """The count at the quantile `u`, by adding up exact probabilities."""
    term = jnp.exp(mean * jnp.where(p > 0, jnp.log1p(-p) / p, -1.0))
    start, slope = mean / (1 - p), p / (1 - p)
    count = jnp.zeros_like(term)
    for k in range(TERMS):
        u = u - term
        count = jnp.where(u > 0, k + 1, count)
        term = term * ((start - k * slope) * (1 / (k + 1)))
    return count


def whole_batch(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make `vmap` hand an elementwise function its whole batch, so that a `cond` stays one."""
    wrapped = custom_vmap(jax.jit(function))

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        rank = max(a.ndim - is_batched for a, is_batched in zip(arrays, batched, strict=True))
        aligned = [
            jnp.expand_dims(a, range(1, rank + 2 - a.ndim)) if is_batched else a
            for a, is_batched in zip(arrays, batched, strict=True)
        ]
        return wrapped(*aligned), True

    return wrapped


def _count(counter: Array, mean: Array, p: Array) -> Array:
    small = mean < SMALL_MEAN
    large = jnp.where(small, 0.0, jnp.floor(expansion(normal(mix(counter)), mean, p)))

    def mended(large: Array) -> Array:
        return jnp.where(small, summed(uniform(mix(counter)), mean, p), large)

    return lax.cond(jnp.any(small & (mean > 0)), mended, lambda large: large, large)


@whole_batch
def binomial(counter: Array, n: Array, p: Array) -> Array:
    """A binomial count as a float, and NaN where `p` is no probability."""
    low = jnp.minimum(p, 1 - p)
    count = jnp.clip(_count(counter, n * low, low), 0, n)
    count = jnp.where(p > 0.5, n - count, count)
    return jnp.where(n == 0, 0.0, jnp.where((low >= 0) & (n > 0), count, jnp.nan))


@whole_batch
def poisson(counter: Array, mean: Array) -> Array:
    """A Poisson count as a float, and NaN where `mean` is negative or not finite."""
    count = jnp.maximum(_count(counter, mean, jnp.zeros(())), 0)
    return jnp.where((mean >= 0) & (mean < jnp.inf), count, jnp.nan)


@whole_batch
def gamma(counter: Array, shape: Array) -> Array:
    """A gamma variate of scale 1, by Marsaglia and Tsang (2000), and NaN for a bad `shape`."""
    valid = (shape > 0) & (shape < jnp.inf)
    shape = jnp.where(valid, shape, 1.0)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        found, number = carry
        bits = mix(mix(counter) + number * GOLDEN)
        x = normal(bits)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        accepted = jnp.log(uniform(mix(bits))) < x * x / 2 + d * (1 - v + jnp.log(v))
        return jnp.where((found == 0) & accepted, v, found), number + np.uint64(1)

    nothing = jnp.zeros(jnp.broadcast_shapes(counter.shape, shape.shape))
    found, _ = lax.while_loop(lambda c: jnp.any(c[0] == 0), attempt, (nothing, np.uint64(1)))
    boost = jnp.where(shape < 1, jnp.exp(jnp.log(uniform(mix(counter))) / shape), 1.0)
    return jnp.where(valid, d * found * boost, jnp.nan)
