"""Random variates from 64 random bits each, with no rejection loop for the counts.

In a rejection loop every particle waits for the slowest, so counts are drawn by inversion: exact
sums for small means, and a Cornish–Fisher expansion for the rest.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from epijax.runtime._vector_math import log, polynomial

SMALL_MEAN = 12.0
TERMS = 32
GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# Least-squares fits of log(1 + x) / x from √½ − 1 to √2 − 1, and of sin(πx/2) / x in x².
_LOG = (
    0.9999999425, -0.5000036309, 0.3333511414, -0.2497007168,
    0.1989856505, -0.1724701331, 0.1623418979, -0.1013405673,
)  # fmt: skip
_SINE = (1.57079632, -0.6459637604, 0.0796899226, -0.004674150669, 0.0001516751178)
_ATANH = [1 / odd for odd in range(1, 29, 2)]  # atanh(x) / x, in x²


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
    """A standard normal, by Box and Muller.

    Radius and sine are in single precision. Their product is not, and so leaves no gaps.
    """
    u = ((bits >> np.uint64(33)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    pattern = lax.bitcast_convert_type(u, jnp.int32)
    exponent = (pattern - 0x3F3504F3) >> 23  # the bits of √½
    x = lax.bitcast_convert_type(pattern - (exponent << 23), jnp.float32) - 1
    log_u = exponent.astype(jnp.float32) * math.log(2) + x * polynomial(_LOG, x)
    # Not by scaling an integer: XLA would move the scale out of the powers, which then overflow.
    angle = lax.bitcast_convert_type(bits.astype(jnp.uint32) >> 9 | 0x40000000, jnp.float32) - 3
    sine = angle * polynomial(_SINE, angle * angle)
    return jnp.sqrt(-2 * log_u).astype(jnp.float64) * sine.astype(jnp.float64)


def expansion(w: Array, mean: Array, p: Array) -> Array:
    """The number whose floor is the count at the normal quantile `w`, for p ≤ ½."""
    v, p = w.astype(jnp.float32), p.astype(jnp.float32)
    pq, skew, square = p * (1 - p), 1 - 2 * p, v * v
    # Single precision ends near 3e38, where a count's spread has long been lost to rounding.
    sd = jnp.sqrt(jnp.minimum(mean.astype(jnp.float32), 1e37) * (1 - p))
    second = v * ((14 * pq - 2) * (1 / 72) - (1 + 2 * pq) * (1 / 72) * square)
    third = skew * (2 + pq) * (1 / 1620) * ((3 * square + 7) * square - 16)
    shift = (1 + p) * (1 / 3) + skew * (1 / 6) * square + (second * sd + third) / (sd * sd)
    return mean + sd.astype(jnp.float64) * w + shift.astype(jnp.float64)


def summed(u: Array, mean: Array, p: Array) -> Array:
    """The count at the quantile `u`, by adding up exact probabilities."""
    # log(1 − p) / p as a series, for p ≤ ½. XLA's own logarithm calls the C library for each one.
    scale = 1 / (2 - p)
    term = jnp.exp(-2 * mean * scale * polynomial(_ATANH, (p * scale) ** 2))
    start, slope = mean / (1 - p), p / (1 - p)
    count = jnp.zeros_like(term)
    for k in range(TERMS):
        u = u - term
        count = jnp.where(u > 0, k + 1, count)
        term = term * ((start - k * slope) * (1 / (k + 1)))
    return count


def whole_batch(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make `vmap` hand an elementwise function its whole batch, so that a `cond` stays one."""

    def in_one_row(*arrays: Array) -> Array:
        # A CPU vectorises the last axis alone, and one of a few strata leaves its lanes idle.
        shape = jnp.broadcast_shapes(*(a.shape for a in arrays))
        rows = (jnp.broadcast_to(a, shape).ravel() if a.ndim else a for a in arrays)
        return function(*rows).reshape(shape)

    wrapped = custom_vmap(jax.jit(in_one_row))

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        rank = max(a.ndim - is_batched for a, is_batched in zip(arrays, batched, strict=True))
        aligned = [
            jnp.expand_dims(a, range(1, rank + 2 - a.ndim)) if is_batched else a
            for a, is_batched in zip(arrays, batched, strict=True)
        ]
        return wrapped(*aligned), True

    return wrapped


@custom_vmap
def in_any_particle(condition: Array) -> Array:
    """Under `vmap`, one answer for the whole batch, so that a loop on it keeps one count."""
    return condition


@in_any_particle.def_vmap
def _in_any_of_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_particle(condition.any(axis=0)), False


def _count(
    counter: Array, mean: Array, p: Array, finish: Callable[[Array], Array], mirrored: Any = False
) -> Array:
    """A count at a random quantile, or where it is `mirrored` at 1 minus that quantile."""
    # What is computed outside the branches is stored, which keeps each loop short and fast.
    bits = mix(counter)
    w = normal(bits) * jnp.where(mirrored, -1.0, 1.0)

    def count(small: Any) -> Array:
        return finish(jnp.where(mean < SMALL_MEAN, small, jnp.floor(expansion(w, mean, p))))

    def with_sums() -> Array:
        return count(summed(uniform(jnp.where(mirrored, ~bits, bits)), mean, p))

    def as_needed() -> Array:
        return lax.cond(jnp.any((mean < SMALL_MEAN) & (mean > 0)), with_sums, lambda: count(0.0))

    # An accelerator would stop at each branch, to ask the host.
    return lax.platform_dependent(cpu=as_needed, default=with_sums)


@whole_batch
def binomial(counter: Array, n: Array, p: Array) -> Array:
    """A binomial count as a float, and NaN where `p` is no probability."""

    def finish(count: Array) -> Array:
        count = jnp.clip(count, 0, n)
        count = jnp.where(p > 0.5, n - count, count)
        valid = (p >= 0) & (p <= 1) & (n > 0) & (n == jnp.floor(n))
        return jnp.where(n == 0, 0.0, jnp.where(valid, count, jnp.nan))

    low = jnp.minimum(p, 1 - p)
    # Above a half it counts the failures. Mirrored, the same bits still give more for a larger p.
    return _count(counter, n * low, low, finish, mirrored=p > 0.5)


@whole_batch
def poisson(counter: Array, mean: Array) -> Array:
    """A Poisson count as a float, and NaN where `mean` is negative or not finite."""

    def finish(count: Array) -> Array:
        return jnp.where((mean >= 0) & (mean < jnp.inf), jnp.maximum(count, 0), jnp.nan)

    return _count(counter, mean, jnp.zeros(()), finish)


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
        accepted = log(uniform(mix(bits))) < x * x / 2 + d * (1 - v + log(v))
        return jnp.where((found == 0) & accepted, v, found), number + np.uint64(1)

    nothing = jnp.zeros(jnp.broadcast_shapes(counter.shape, shape.shape))
    found, _ = lax.while_loop(lambda c: jnp.any(c[0] == 0), attempt, (nothing, np.uint64(1)))
    boost = jnp.where(shape < 1, jnp.exp(log(uniform(mix(counter))) / shape), 1.0)
    return jnp.where(valid, d * found * boost, jnp.nan)
