"""NumPyro's count distributions at their limits: huge means, and no overdispersion."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from epijax.dynamics.random import _variates
from epijax.runtime._private import keep_given_means

NEGATIVE_BINOMIALS = (
    dist.GammaPoisson,
    dist.NegativeBinomial2,
    dist.NegativeBinomialProbs,
    dist.NegativeBinomialLogits,
)
# JAX draws Poisson counts in single precision, and NumPyro returns integers, which overflow. From
# this mean on, a normal with a correction for skew has a total-variation error under 1e-5.
_LARGE = 1e4

keep_given_means()


def with_poisson_limit(distribution: dist.Distribution) -> dist.Distribution:
    """The same, with a huge concentration in the place of a negative binomial's infinite one."""

    def may_be_infinite(part: Any) -> bool:
        return hasattr(part, "_given_mean")

    def finite(part: Any) -> Any:
        if not may_be_infinite(part):
            return part
        huge = jnp.finfo(jnp.result_type(float)).eps ** -2
        size = jnp.where(part.concentration == jnp.inf, huge, part.concentration)
        return type(part)(part._given_mean, size, validate_args=False)

    if not any(map(may_be_infinite, jax.tree.leaves(distribution, may_be_infinite))):
        return distribution
    return jax.tree.map(finite, distribution, is_leaf=may_be_infinite)


def large_counts(
    distribution: dist.Distribution, key: Array, shape: tuple[int, ...], *, fast: bool = False
) -> Array | None:
    """Counts of any size as floats, NaN for invalid parameters, or None for another kind.

    `fast` takes the variates of stochastic models, which need 64-bit numbers.
    """
    poisson, binomial, gamma = _FAST if fast else (_poisson, _binomial, jax.random.gamma)
    while type(distribution) in (dist.ExpandedDistribution, dist.Independent):
        distribution = distribution.base_dist
    kind, given = type(distribution), distribution

    def spread(value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), shape)

    if kind is dist.Poisson:
        return poisson(key, spread(given.rate))
    if kind in (dist.BinomialProbs, dist.BinomialLogits):
        return binomial(key, spread(given.total_count), spread(given.probs))
    first, second = jax.random.split(key)
    if kind in NEGATIVE_BINOMIALS:
        size = spread(given.concentration)
        mean = jnp.where(size == 0, 0.0, gamma(first, size) / given.rate)
        return poisson(second, jnp.where(size >= 0, mean, jnp.nan))
    if kind is dist.MixtureGeneral:
        return _mixed_counts(given, key, shape, fast)
    if kind is dist.BetaBinomial:
        share = jax.random.beta(first, given.concentration1, given.concentration0, shape)
        return binomial(second, spread(given.total_count), share)
    if isinstance(given, dist.discrete.ZeroInflatedProbs) and kind.__module__.startswith("numpyro"):
        if (counts := large_counts(given.base_dist, second, shape, fast=fast)) is None:
            return None
        valid = (given.gate >= 0) & (given.gate <= 1)
        return jnp.where(valid, counts * ~jax.random.bernoulli(first, given.gate, shape), jnp.nan)
    return None


def _mixed_counts(mixture: Any, key: Array, shape: tuple[int, ...], fast: bool) -> Array | None:
    """Counts from a mixture of negative binomials, or None for other parts."""
    parts = mixture.component_distributions
    if not all(type(part) in NEGATIVE_BINOMIALS for part in parts):
        return None
    first, second = jax.random.split(key)
    shares = mixture.mixing_distribution.probs
    chosen = (jax.random.uniform(first, shape)[..., None] >= shares.cumsum(-1)[..., :-1]).sum(-1)
    # Choosing the part first leaves one count to draw, and one generator to compile.
    is_chosen = [chosen == number for number in range(len(parts))]
    size = jnp.select(is_chosen, [part.concentration for part in parts])
    rate = jnp.select(is_chosen, [part.rate for part in parts])
    return large_counts(
        dist.GammaPoisson(size, rate, validate_args=False), second, shape, fast=fast
    )


def _keyed(variate: Callable[..., Array], key: Array, *arrays: Array) -> Array:
    cells = jnp.arange(arrays[0].size, dtype=jnp.uint64).reshape(arrays[0].shape)
    counters = jax.random.bits(key, dtype=jnp.uint64) + cells * _variates.GOLDEN
    return variate(counters, *jax.lax.stop_gradient(arrays))


def _fast_binomial(key: Array, trials: Array, p: Array) -> Array:
    valid = (trials < jnp.inf) & (p >= 0) & (p <= 1)
    return jnp.where(valid, _keyed(_variates.binomial, key, jnp.floor(trials), p), jnp.nan)


_FAST = partial(_keyed, _variates.poisson), _fast_binomial, partial(_keyed, _variates.gamma)


def _poisson(key: Array, mean: Array) -> Array:
    small = (mean >= 0) & (mean < _LARGE)
    count = jax.random.poisson(key, jnp.where(small, mean, 0.0))
    count = jnp.where(small, count, _skewed_normal(key, mean, 0.0))
    return jnp.where((mean >= 0) & (mean < jnp.inf), count, jnp.nan)


def _binomial(key: Array, trials: Array, p: Array) -> Array:
    valid = (trials >= 0) & (trials < jnp.inf) & (p >= 0) & (p <= 1)
    rare = jnp.where(valid, jnp.minimum(p, 1 - p), 0.0)
    small = valid & (trials * rare < _LARGE)
    # With more trials than this the counts are Poisson, and the sampler's logarithms lose digits.
    fewer = jnp.maximum(trials * jnp.finfo(trials.dtype).eps ** 0.7, 1.0)
    count = jax.random.binomial(key, jnp.where(small, trials / fewer, 0.0), rare * fewer * small)
    count = jnp.where(small, count, _skewed_normal(key, trials * rare, rare))
    return jnp.where(valid, jnp.where(p > 0.5, jnp.floor(trials) - count, count), jnp.nan)


def _skewed_normal(key: Array, mean: Array, p: Any) -> Array:
    """The first two terms of the Cornish–Fisher expansion, rounded."""
    z = jax.random.normal(jax.random.fold_in(key, 2**31), mean.shape)
    return jnp.round(mean + jnp.sqrt(mean * (1 - p)) * z + (1 - 2 * p) * (z * z - 1) / 6)
