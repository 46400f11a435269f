"""Scoring and drawing the values of a series, some of which may be missing or ranges."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution, Independent

from epijax.data._observations import Observations
from epijax.data._ranges import is_range
from epijax.dynamics.random._counts import large_counts
from epijax.likelihoods._log_prob import log_prob
from epijax.likelihoods._range_prob import range_log_prob
from epijax.likelihoods._surveys import (
    without_unknown_totals,
)
from epijax.program._censored import flags_of
from epijax.program._series import layers


def frozen_where(mask: Array, values: Array) -> Array:
    """`values`, with no derivative where `mask` holds, so that a NaN there cannot spread."""
    return jnp.where(mask, lax.stop_gradient(values), values)


def ranges_among(values: Array, data: Observations, name: str) -> tuple[Any, int | None]:
    """The ends of a series' ranges, and their number of terms. A handler may give other values."""
    if name not in data._ranges:
        return None, None
    own = (values == data[name])[..., None]
    return jnp.where(own, data._ranges[name], jnp.nan), data._terms[name]


def observed_log_prob(
    distribution: Distribution, values: Array, ends: Any = None, most_terms: int | None = None
) -> Array:
    """Each value's or range's log probability: 0 where missing, and minus infinity for NaN."""
    if isinstance(distribution, Independent):  # one missing entry does not cost the whole row
        axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
        return observed_log_prob(distribution.base_dist, values, ends, most_terms).sum(axes)
    distribution = without_unknown_totals(distribution)
    if ends is not None and not distribution.event_dim:
        ranged = is_range(ends)
        exact = observed_log_prob(distribution, jnp.where(ranged, jnp.nan, values))
        terms = range_log_prob(distribution, ends, most_terms)
        return jnp.where(ranged, jnp.where(jnp.isnan(terms), -jnp.inf, terms), exact)
    missing = jnp.isnan(values)
    stand_in = jnp.asarray(distribution.support.feasible_like(values), values.dtype)
    terms = log_prob(distribution, jnp.where(missing, lax.stop_gradient(stand_in), values))
    missing = missing.any(axis=tuple(range(-distribution.event_dim, 0)))
    return jnp.where(missing, 0.0, jnp.where(jnp.isnan(terms), -jnp.inf, terms))


def draw(distribution: Distribution, key: Array) -> Array:
    """A draw as floats, and NaN where the distribution's parameters are."""
    fast = jnp.result_type(float) == jnp.float64
    if (counts := large_counts(distribution, key, distribution.shape(), fast=fast)) is not None:
        return counts
    value = jnp.asarray(distribution.sample(key))
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value
    value = value.astype(float)
    # Integers have no NaN, so a failed solve would pass for a count.
    base = getattr(distribution, "base_dist", distribution)
    judge = distribution if base.event_dim else base
    if flags_of(distribution, distribution.shape()) is not None:
        judge = layers(distribution)[-1]
    valid = jnp.isfinite(log_prob(judge, value))
    return jnp.where(valid.reshape(valid.shape + (1,) * judge.event_dim), value, jnp.nan)
