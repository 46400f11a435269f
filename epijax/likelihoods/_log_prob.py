"""Log probabilities that are exact at the boundaries.

At a mean of zero, NumPyro's count distributions have NaN gradients, and its binomial gives an
impossible count a finite log probability.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from epijax.dynamics.random._counts import NEGATIVE_BINOMIALS


def log_prob(distribution: dist.Distribution, value: Array) -> Array:
    """Each value's log probability: minus infinity if impossible, NaN for invalid parameters."""
    kind = type(distribution)
    if kind is dist.Poisson:
        return _poisson(jnp.asarray(distribution.rate, float), value)
    if kind in NEGATIVE_BINOMIALS:
        return _negative_binomial(distribution.concentration, distribution.rate, value)
    if kind is dist.BinomialProbs:
        return _binomial(distribution.total_count, distribution.probs, value)
    if kind is dist.MixtureGeneral and distribution.support.is_discrete:
        return _mixture(distribution, value)
    if kind is dist.IntervalCensoredDistribution:  # whose support is that of each end
        return distribution.log_prob(value)
    if distribution.support.is_discrete:
        value = value.astype(int)
    return jnp.where(distribution.support(value), distribution.log_prob(value), -jnp.inf)


def log_rising(a: Any, n: Any) -> Array:
    """log Γ(a + n) − log Γ(a), by Stirling's series after a shift of 8.

    It keeps its precision when `a` is huge, and costs a fraction of two calls of `gammaln`.
    """
    pairs = [(a + n + k) * (a + n + k + 1) / ((a + k) * (a + k + 1)) for k in range(0, 8, 2)]
    if jnp.result_type(pairs[0]) == jnp.float64:
        shift = jnp.log(pairs[0] * pairs[1] * pairs[2] * pairs[3])
    else:  # the product overflows at counts of 250,000
        shift = sum(map(jnp.log, pairs[1:]), jnp.log(pairs[0]))
    low, high = a + 8, a + n + 8
    leading = (low - 0.5) * jnp.log1p(n / low) + n * (jnp.log(high) - 1)
    return leading + _stirling_tail(high) - _stirling_tail(low) - shift


def _stirling_tail(x: Any) -> Any:
    r = 1 / x
    s = r * r
    return r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))


def negligible() -> Any:
    """A mean under this is zero. It is far above the stand-in of `safe_zeros`."""
    return jnp.finfo(jnp.result_type(float)).tiny ** (1 / 4)


def _only(possible: Array) -> Array:
    return jnp.where(possible, 0.0, -jnp.inf)


def _poisson(mean: Array, count: Array) -> Array:
    zero = jnp.abs(mean) < negligible()
    safe = jnp.where(zero, 1.0, mean)
    regular = count * jnp.log(safe) - safe - log_rising(1.0, count)
    return jnp.where(zero, _only(count == 0), regular)


def _negative_binomial(size: Any, rate: Any, count: Array) -> Array:
    # A size of zero, as when it is proportional to the mean, leaves the rate undefined.
    zero = (jnp.abs(rate) * negligible() > size) & (size >= 0) | (size == 0)
    size, rate = jnp.where(zero, 1.0, size), jnp.where(zero, 1.0, rate)
    ways = log_rising(size, count) - log_rising(1.0, count)
    regular = ways - size * jnp.log1p(1 / rate) - count * jnp.log1p(rate)
    return jnp.where(zero, _only(count == 0), jnp.where((size > 0) & (rate > 0), regular, jnp.nan))


def _mixture(mixture: Any, count: Array) -> Array:
    shares = mixture.mixing_distribution.probs
    terms = [
        jnp.log(shares[..., number]) + log_prob(part, count)
        for number, part in enumerate(mixture.component_distributions)
    ]
    return log_added(terms)


def log_added(terms: Sequence[Array]) -> Array:
    """log Σ exp, without stacking the terms, which would keep XLA from vectorising them."""
    top = lax.stop_gradient(reduce(jnp.maximum, terms))
    impossible = top == -jnp.inf
    total = sum(jnp.exp(term - jnp.where(impossible, 0.0, top)) for term in terms)
    return top + jnp.log(jnp.where(impossible, 1.0, total))


def _binomial(trials: Any, p: Any, count: Array) -> Array:
    never, always = jnp.abs(p) < negligible(), p == 1
    possible = count <= trials
    safe, failures = jnp.where(never | always, 0.5, p), jnp.where(possible, trials - count, 0.0)
    ways = log_rising(failures + 1, count) - log_rising(1.0, count)
    regular = ways + count * jnp.log(safe) + failures * jnp.log1p(-safe) + _only(possible)
    regular = jnp.where(trials >= 0, regular, jnp.nan)
    return jnp.where(never, _only(count == 0), jnp.where(always, _only(count == trials), regular))
