"""The log probability that a value lies in a range, under any distribution of single numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import log_ndtr
from numpyro.distributions import biject_to
from numpyro.distributions.discrete import HurdleProbs, ZeroInflatedProbs

from epijax.data._ranges import HIGH, LEAST, LOW, MOST, is_range
from epijax.dynamics.random._counts import NEGATIVE_BINOMIALS
from epijax.likelihoods._log_prob import log_prob, log_rising
from epijax.likelihoods._range_sums import log_integral, log_sum, log_total, log_wide_sum
from epijax.likelihoods._rounded_normal import RoundedNormal
from epijax.runtime._errors import ModelError

_MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)


def range_log_prob(distribution: dist.Distribution, ends: Array, terms: int | None) -> Array:
    """For each of the `ends`, of which no range of counts needs more than `terms`.

    It is NaN for invalid parameters, and means nothing where the ends are no range.
    """
    ranged = is_range(ends)
    if distribution.support.is_discrete:
        low, high = (jnp.where(ranged, ends[..., end], 0.0) for end in (LEAST, MOST))
    else:
        low = jnp.where(ranged, ends[..., LOW], -jnp.inf)
        high = jnp.where(ranged, ends[..., HIGH], jnp.inf)
    return _between(distribution, low, high, terms)


def _between(given: Any, low: Array, high: Array, terms: int | None) -> Array:
    """A range of counts holds both its ends."""
    if isinstance(given, dist.ExpandedDistribution):
        return _between(given.base_dist, low, high, terms)
    if isinstance(given, dist.MaskedDistribution):
        return jnp.where(given._mask, _between(given.base_dist, low, high, terms), 0.0)
    if isinstance(given, ZeroInflatedProbs | HurdleProbs):
        return _with_zeros(given, low, high, terms)
    if isinstance(given, _MIXTURES):
        return _mixed(given, low, high, terms)
    if type(given) is dist.Normal:
        return _normal(given.loc, given.scale, low, high)
    if type(given) is dist.LogNormal:
        return _normal(given.loc, given.scale, safe_log(low), safe_log(high))
    if type(given) is RoundedNormal:
        return _rounded_normal(given, low, high)
    if given.support.is_discrete:
        return _counts(given, low, high, terms)
    return _measurements(given, low, high)


def _counts(given: Any, low: Array, high: Array, terms: int | None) -> Array:
    low, high = _within_support(given, low, high)
    smooth = _smooth_log_prob(given)
    if terms is not None:
        return log_sum(smooth or partial(log_prob, given), low, high, terms)
    if smooth is not None:
        return log_wide_sum(smooth, low, high, jnp.broadcast_to(given.mean, low.shape))
    if type(given).cdf is dist.Distribution.cdf:
        raise ModelError(
            f"{type(given).__name__} has no `cdf`, which a range of over 100 counts needs. Give it "
            "one, or choose a Poisson, binomial, negative binomial or beta-binomial distribution."
        )
    return _from_cdf(given, low - 1, high)


def _smooth_log_prob(given: Any) -> Callable[[Array], Array] | None:
    """Its log probability as a smooth function of the count, if we know one."""
    kind = type(given)
    if kind in (dist.Poisson, dist.BinomialProbs, *NEGATIVE_BINOMIALS):
        return partial(log_prob, given)
    if isinstance(given, dist.GammaPoisson):  # as inside a hurdle
        return partial(log_prob, dist.GammaPoisson(given.concentration, given.rate))
    if kind in (dist.GeometricProbs, dist.GeometricLogits):
        return lambda count: jnp.log(given.probs) + count * jnp.log1p(-given.probs)
    if kind is not dist.BinomialLogits and not isinstance(given, dist.BetaBinomial):
        return None
    trials = jnp.asarray(given.total_count, float)

    def smooth(count: Array) -> Array:
        rest = jnp.maximum(trials - count, 0.0)
        ways = log_rising(rest + 1, count) - log_rising(1.0, count)
        if kind is dist.BinomialLogits:
            hit, miss = jax.nn.log_sigmoid(given.logits), jax.nn.log_sigmoid(-given.logits)
            return ways + count * hit + rest * miss
        a, b = given.concentration1, given.concentration0
        return ways + log_rising(a, count) + log_rising(b, rest) - log_rising(a + b, trials)

    return smooth


def _measurements(given: Any, low: Array, high: Array) -> Array:
    """The integral of the density, on the scale on which its support has no bounds."""
    centre = _centre(given)
    if centre is None:
        if type(given).cdf is dist.Distribution.cdf:
            raise ModelError(
                f"{type(given).__name__} has neither a `mean` nor a `cdf`, so the probability of a "
                "range cannot be found. Give it one, or choose another distribution."
            )
        return _from_cdf(given, low, high)
    bounded = biject_to(given.support)
    lowest, highest = _support_bounds(given)
    possible = (low < highest) & (high > lowest)
    inside = bounded(jnp.zeros(low.shape))

    def free(value: Array, otherwise: Any) -> Array:
        within = possible & (lowest < value) & (value < highest)
        return jnp.where(within, bounded.inv(jnp.where(within, value, inside)), otherwise)

    def log_density(z: Array) -> Array:
        # Rounding can put a far point on the bound, where a density may be infinite.
        value = lax.stop_gradient(bounded(z))
        within = (lowest < value) & (value < highest)
        z = jnp.where(within, z, 0.0)
        value = bounded(z)
        terms = given.log_prob(value) + bounded.log_abs_det_jacobian(z, value)
        return jnp.where(within, terms, -jnp.inf)

    centre = free(jnp.broadcast_to(centre, low.shape), 0.0)
    found = log_integral(log_density, free(low, -jnp.inf), free(high, jnp.inf), centre)
    return jnp.where(possible, found, -jnp.inf)


def _centre(given: Any) -> Any:
    """A value in the bulk of a continuous distribution, or None."""
    if isinstance(given, dist.TransformedDistribution):
        centre = _centre(given.base_dist)
        for transform in given.transforms if centre is not None else ():
            centre = transform(centre)
        return centre
    if hasattr(given, "loc"):  # which a distribution with long tails has, and no mean
        return given.loc
    if type(given).__module__ == dist.truncated.__name__ and hasattr(given, "base_dist"):
        return _centre(given.base_dist)
    return None if type(given).mean is dist.Distribution.mean else given.mean


def _from_cdf(given: Any, low: Array, high: Array) -> Array:
    inside = given.support.feasible_like(low)
    lowest, _ = _support_bounds(given)
    has_low, has_high = jnp.isfinite(low) & (low >= lowest), jnp.isfinite(high)
    below = jnp.where(has_low, given.cdf(jnp.where(has_low, low, inside)), 0.0)
    return safe_log(jnp.where(has_high, given.cdf(jnp.where(has_high, high, inside)), 1.0) - below)


def _with_zeros(given: Any, low: Array, high: Array, terms: int | None) -> Array:
    """Zeros that are added to a distribution, or that take the place of its own."""
    base, zeros = (
        given.base_dist,
        jnp.where((low <= 0) & (high >= 0), safe_log(given.gate), -jnp.inf),
    )
    if isinstance(given, HurdleProbs) and base.support.is_discrete:
        positive = jnp.log(
            -jnp.expm1(_between(base, jnp.zeros(low.shape), jnp.zeros(low.shape), 1))
        )
        others = _between(base, jnp.maximum(low, 1.0), high, terms) - positive
    else:
        others = _between(base, low, high, terms)
    return log_total(jnp.stack(jnp.broadcast_arrays(zeros, safe_log(1 - given.gate) + others)))


def _mixed(given: Any, low: Array, high: Array, terms: int | None) -> Array:
    if isinstance(given, dist.MixtureGeneral):
        each = [_between(one, low, high, terms) for one in given.component_distributions]
        parts = jnp.stack(each, axis=-1)
    else:
        low, high = (jnp.repeat(x[..., None], given.mixture_size, axis=-1) for x in (low, high))
        parts = _between(given.component_distribution, low, high, terms)
    shares = jax.nn.log_softmax(given.mixing_distribution.logits)
    return log_total(jnp.moveaxis(parts + shares, -1, 0))


def _normal(mean: Any, sd: Any, low: Array, high: Array) -> Array:
    # Reflected into the lower tail, where the distribution function keeps its precision.
    above = jnp.isinf(high) | (low + high > 2 * mean)
    near, far = jnp.where(above, low, high), jnp.where(above, high, low)

    def log_tail(end: Array, if_open: float) -> Array:
        z = (jnp.where(jnp.isinf(end), mean, end) - mean) / sd
        return jnp.where(jnp.isinf(end), if_open, log_ndtr(jnp.where(above, -z, z), 8))

    whole, beyond = log_tail(near, 0.0), log_tail(far, -jnp.inf)
    found = whole + jnp.log(-jnp.expm1(jnp.where(low < high, beyond - whole, -1.0)))
    return jnp.where(sd > 0, jnp.where(low < high, found, -jnp.inf), jnp.nan)


def _rounded_normal(given: Any, low: Array, high: Array) -> Array:
    sharp = (given.scale >= 0) & (given.scale < 1e-30)
    low, high = jnp.where(low <= 0, -jnp.inf, low - 0.5), high + 0.5
    spread = _normal(given.loc, jnp.where(sharp, 1.0, given.scale), low, high)
    certain = jnp.where((low <= given.loc) & (given.loc < high), 0.0, -jnp.inf)
    return jnp.where(sharp, certain, spread)


def _support_bounds(given: Any) -> tuple[Any, Any]:
    support = given.support
    return getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)


def _within_support(given: Any, low: Array, high: Array) -> tuple[Array, Array]:
    lowest, highest = (lax.stop_gradient(jnp.asarray(x, float)) for x in _support_bounds(given))
    return jnp.maximum(low, lowest), jnp.minimum(high, highest)


def safe_log(x: Any) -> Array:
    """Minus infinity, with no derivative, at 0 and below."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x)))
