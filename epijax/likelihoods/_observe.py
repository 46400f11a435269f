"""Observed series as NumPyro sites."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, Independent

from epijax.data._observations import Observations
from epijax.dynamics.random._counts import large_counts, with_poisson_limit
from epijax.likelihoods._checks import check_data, check_shape, check_values
from epijax.likelihoods._independence import warn_if_totals
from epijax.likelihoods._log_prob import log_prob
from epijax.program._likelihood import Given, Likelihood, Outcome, Pointwise
from epijax.program._observing import observe_with
from epijax.runtime._errors import ModelError


def observe(
    name: str, distribution: Distribution, data: Observations, *, independent: bool = False
) -> Array:
    """Compare the series `name` with a distribution for each of its values.

    Missing values add nothing to the likelihood. Values that the distribution cannot produce are
    refused before anything is compiled. Under `predict` the series is drawn afresh.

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
    if not independent:
        warn_if_totals(name, data, "observe")
    return observe_with(_Independent(name, with_poisson_limit(distribution), data)).series[name]


class _Independent(Likelihood):
    name = ""

    def __init__(self, series: str, distribution: Distribution, data: Observations) -> None:
        self.series, self.distribution, self.data = series, distribution, data

    def score(self, given: Given) -> Outcome:
        distribution, shape = self.distribution, self.data[self.series].shape
        batch = shape[: len(shape) - distribution.event_dim]

        whole = [x for x in _leaves_in_order(distribution) if jnp.shape(x) == shape]

        def log_probs(values: Array) -> Array:
            frozen = {id(x): frozen_where(jnp.isnan(values), x) for x in whole}
            guarded = jax.tree.map(lambda x: frozen.get(id(x), x), distribution)
            return observed_log_prob(guarded, values)

        def sample(key: Array) -> Array:
            return draw(distribution.expand(batch), key)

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


def observed_log_prob(distribution: Distribution, values: Array) -> Array:
    """Each value's log probability: 0 where it is missing, and minus infinity for NaN."""
    if isinstance(distribution, Independent):  # one missing entry does not cost the whole row
        axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
        return observed_log_prob(distribution.base_dist, values).sum(axes)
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
    valid = jnp.isfinite(log_prob(judge, value))
    return jnp.where(valid.reshape(valid.shape + (1,) * judge.event_dim), value, jnp.nan)
