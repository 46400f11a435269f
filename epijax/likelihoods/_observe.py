"""Observed series as NumPyro sites."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from epijax.data._observations import Observations
from epijax.dynamics.random._counts import with_poisson_limit
from epijax.likelihoods._checks import check_data, check_shape, check_values
from epijax.likelihoods._independence import warn_if_totals
from epijax.likelihoods._late import late_reports
from epijax.likelihoods._so_far import log_prob_so_far, unwrapped
from epijax.likelihoods._still_to_come import completed, known_values
from epijax.likelihoods._surveys import (
    number_tested,
    total_of,
    warn_if_not_averaged,
)
from epijax.likelihoods._values import draw, frozen_where, observed_log_prob, ranges_among
from epijax.program._censored import censored, flags_of
from epijax.program._late import Late
from epijax.program._likelihood import Completed, Given, Likelihood, Outcome, Pointwise
from epijax.program._observing import observe_with
from epijax.program._request import current_request
from epijax.runtime._errors import ModelError


def observe(
    name: str, distribution: Distribution, data: Observations, *, independent: bool = False
) -> Array:
    """Compare the series `name` with a distribution for each of its values.

    Missing values add nothing to the likelihood, and a range such as `<5` adds its probability.
    Values that the distribution cannot produce are refused before anything is compiled. Under
    `predict` the series is drawn afresh. If the data have vintages, the distribution is that of the
    final values, and the latest ones are corrected for late reports.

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

        late = self._late_reports()
        whole = [x for x in _leaves_in_order(distribution) if jnp.shape(x) == shape]

        def log_probs(values: Array) -> Array:
            frozen = {id(x): frozen_where(jnp.isnan(values), x) for x in whole}
            guarded = jax.tree.map(lambda x: frozen.get(id(x), x), distribution)
            ranges = ranges_among(values, self.data, self.series)
            if late is not None:
                return log_prob_so_far(guarded, late, values, *ranges)
            return observed_log_prob(guarded, values, *ranges)

        def sample(key: Array) -> Array:
            fresh = draw(distribution.expand(batch), key)
            return censored(fresh, flags_of(distribution, shape), self.data[self.series])

        def complete(key: Array) -> Completed:
            assert late is not None
            known, (first, second) = known_values(self.data, self.series), jax.random.split(key)
            return completed(distribution, late, known, sample(first), second)

        def as_final(key: Array) -> Completed:
            drawn = sample(key)
            return Completed(drawn, final=drawn)

        undefined: Any = False
        for leaf in whole:
            undefined |= jnp.isnan(leaf).reshape(*batch, -1).any(axis=-1)
        found = Pointwise(log_probs, sample, distribution.event_dim, undefined)
        if late is not None:
            found = found._replace(complete=complete)
        elif self.data._vintages is not None and current_request().predicting:
            is_final = getattr(unwrapped(distribution), "draws_final_counts", False)
            found = found._replace(complete=as_final if is_final else None)
        return Outcome({self.series: found})

    def _late_reports(self) -> Late | None:
        # A total that JAX has worked out is not known yet, and may still be a column of the data.
        tested = self.tested[self.series]
        total = total_of(self.distribution) if tested is None else tested
        return late_reports(self.data, self.series, tested=total)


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
