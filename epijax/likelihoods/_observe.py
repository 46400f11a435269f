"""Observed series as NumPyro sites."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, Independent

from epijax.data._observations import Observations
from epijax.data._ranges import is_range
from epijax.dynamics.random._counts import large_counts, with_poisson_limit
from epijax.likelihoods._checks import check_data, check_shape, check_values
from epijax.likelihoods._independence import warn_if_totals
from epijax.likelihoods._log_prob import log_prob
from epijax.likelihoods._range_prob import range_log_prob
from epijax.likelihoods._surveys import (
    number_tested,
    total_of,
    warn_if_not_averaged,
    without_unknown_totals,
)
from epijax.program._censored import censored, flags_of
from epijax.program._likelihood import Given, Likelihood, Outcome, Pointwise
from epijax.program._observing import observe_with
from epijax.program._series import layers
from epijax.runtime._errors import ModelError


def observe(
    name: str, distribution: Distribution, data: Observations, *, independent: bool = False
) -> Array:
    """Compare the series `name` with a distribution for each of its values.

    Missing values add nothing to the likelihood, and a range such as `<5` adds its probability.
    Values that the distribution cannot produce are refused before anything is compiled. Under
    `predict` the series is drawn afresh.

    A series that looks like a running total gets a warning, since totals share their errors: see
    `observe_cumulative`. `independent=True` says that its errors are independent all the same.

    Returns
    -------
    The series, or its draw.
    """
    check_data(data, "observe")
    if not isinstance(distribution, Distribution):
        raise ModelError(f"`observe` needs a distribution for `{name}`, such as dist.Poisson(m).")
    check_shape(name, distribution.shape(), data[name].shape)
    check_values(name, distribution, data)
    tested = number_tested(name, total_of(distribution), data)
    if not independent and tested is None:
        warn_if_totals(name, data, "observe")
    if tested is not None:
        warn_if_not_averaged(name, distribution, data)
    likelihood = _Independent(name, with_poisson_limit(distribution), data, tested)
    return observe_with(likelihood).series[name]


class _Independent(Likelihood):
    name, scores_ranges = "", True

    def __init__(
        self, series: str, distribution: Distribution, data: Observations, tested: Any
    ) -> None:
        self.series, self.distribution, self.data = series, distribution, data
        self.tested = {series: tested}

    def score(self, given: Given) -> Outcome:
        distribution, shape = self.distribution, self.data[self.series].shape
        batch = shape[: len(shape) - distribution.event_dim]

        whole = [x for x in _leaves_in_order(distribution) if jnp.shape(x) == shape]

        def log_probs(values: Array) -> Array:
            frozen = {id(x): frozen_where(jnp.isnan(values), x) for x in whole}
            guarded = jax.tree.map(lambda x: frozen.get(id(x), x), distribution)
            return observed_log_prob(guarded, values, *ranges_among(values, self.data, self.series))

        def sample(key: Array) -> Array:
            fresh = draw(distribution.expand(batch), key)
            return censored(fresh, flags_of(distribution, shape), self.data[self.series])

        undefined: Any = False
        for leaf in whole:
            undefined |= jnp.isnan(leaf).reshape(*batch, -1).any(axis=-1)
        found = Pointwise(log_probs, sample, distribution.event_dim, undefined)
        return Outcome({self.series: found})


def _leaves_in_order(distribution: Distribution) -> list[Any]:
    """NumPyro's own order differs between processes, so a checkpoint would see another trace."""

    def named(tree: Any) -> Iterator[int]:
        for part in jax.tree.leaves(tree, lambda x: isinstance(x, Distribution)):
            yield from named(vars(part)) if isinstance(part, Distribution) else [id(part)]

    places = {leaf: place for place, leaf in enumerate(named(distribution))}
    return sorted(jax.tree.leaves(distribution), key=lambda leaf: places.get(id(leaf), -1))


def counts_among(flows: Mapping[str, Any], data: Observations) -> dict[str, str]:
    """The kind of each series that reads some `flows`, over windows that do not overlap."""

    def apart(name: str) -> bool:
        due = data._due(name)
        return bool(np.all(data._window_starts(name)[due][1:] >= data.times[due][:-1]))

    return {name: "count" for name in flows if flows[name] and name in data and apart(name)}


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
