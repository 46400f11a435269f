"""Running totals as a NumPyro site."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax

from epijax.data._observations import Observations
from epijax.data._revisions import check_policy
from epijax.dynamics.compartments._clock import clock_of
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.parameters._delay import Delay
from epijax.dynamics.parameters._drawn_delays import drawn
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.random._draws import random_draws
from epijax.dynamics.stochastic._path_course import with_path
from epijax.likelihoods._checks import check_data
from epijax.likelihoods._late import calendar_among, corrected_by
from epijax.likelihoods.cumulative import _calibrated, _chi_square, _forecast, _preparation
from epijax.likelihoods.cumulative._backlog import Backlog
from epijax.likelihoods.cumulative._late_rises import (
    completed_totals,
    drawn_so_far,
    expected_so_far,
    learnt_of_rises,
)
from epijax.likelihoods.cumulative._series import Prepared, Series, prepare, rises_from
from epijax.likelihoods.cumulative._totals import RunningTotal, check_source, lay_out
from epijax.program._late import Late
from epijax.program._likelihood import Given, Labelled, Likelihood, Outcome, Traits
from epijax.program._observing import observe_with
from epijax.program._request import current_request
from epijax.runtime._errors import ModelError, ModelWarning, check_count, unknown_name, warn
from epijax.runtime._jaxprs import is_traced
from epijax.runtime._limits import MOST_FITTED_RUNS

_LIKELIHOODS: dict[str, Any] = {
    "calibrated": _calibrated.log_likelihood,
    "pypmca": _chi_square.log_likelihood,
}
# Added to each mean in the point fit alone, so that a case before any is expected can be fitted.
_FLOOR = 1e-6


def observe_cumulative(
    process: Process,
    params: Mapping[str, Any],
    data: Observations,
    *,
    series: str,
    flow: str,
    share: Any = 1.0,
    delay: Delay | None = None,
    past: bool = True,
    reporting: Backlog | str | None = None,
    since: Any = None,
    revisions: str | None = None,
    likelihood: str = "calibrated",
    dof: float | None = None,
    runs: int | None = None,
) -> Array:
    """Compare a series of running totals with the total of a flow, allowing for shared errors.

    `fit` finds a reference fit, simulates the process there to learn how totals vary together,
    checks that the data vary no more, and then samples. Other samplers cannot run this site. If the
    data have vintages, the latest rises are corrected for late reports.

    Parameters
    ----------
    process, params, data
        As in `observe_ode`. The process needs no `observe`. Its `t0` and the `noise` of its
        flows cannot be sampled.
    series
        The name of the totals in `data`. Missing days are NaN, or absent.
    flow
        The flow that is counted, summed over any strata.
    share
        The share of the flow that is ever reported: a number or one for each stratum, which may
        be sampled, or a function of `(t, x, p)`.
    delay
        A `Delay` from passing through the flow to being ready for a report.
    past
        Whether people who passed through the flow before `t0` are still in the `delay`. Their
        number follows from the initial state. Give False if nothing happened before `t0`.
    reporting
        A `Backlog`, or `"auto"` for the one that `ej.cumulative.daily_noise` suggests.
    since
        A time or date: fit only the rise from the last total by then. By default totals count
        from `t0`, or from the first total if the process starts at the first time.
    revisions
        What a fall in the total means. `"drop_high"` trusts it, and drops earlier totals that
        were too high. `"drop_low"` takes it for a slip, and drops the low totals.
    likelihood
        `"calibrated"`, or `"pypmca"` for the method of that package.
    dof
        The degrees of freedom of the `"pypmca"` likelihood. The default is the mean of chi2_s.
    runs
        The simulations behind the covariance. The default is 2,000, or 100 for `"pypmca"`, and
        more for a long series.

    Returns
    -------
    The expected total at each of the data's times.
    """
    check_source(process, flow, share, delay, past, "observe_cumulative")
    check_data(data, "observe_cumulative")
    _check_settings(reporting, revisions, likelihood, dof, runs)
    if current_request().level is None:
        raise ModelError(
            "`observe_cumulative` needs simulations made before sampling, so it runs only under "
            "`ej.fit`, `ej.predict` and their kin. For another NumPyro kernel, give it to `ej.fit` "
            "as `sampler`; for the expected totals alone, see `ej.cumulative.expectation`."
        )
    delay = drawn(delay)
    source, reading = (flow, share, delay, past), (reporting, since, revisions, likelihood)
    totals = Totals(process, params, data, series, source, reading, dof, runs)
    return observe_with(totals).value


@dataclass
class Totals(Likelihood):
    """`series` is there where the data's values were at hand."""

    process: Process = field()
    params: Mapping[str, Any]
    data: Observations
    name: str = field()
    source: tuple[str, Any, Delay | None, bool]
    reading: tuple[Any, Any, str | None, str]
    dof: float | None
    runs: int | None
    series: Series | None = None
    late: Late | None = None

    traits = Traits(pointwise=False)
    caveat = "Running totals are tied to the last report, so judge them by the goodness of fit."
    prepare: ClassVar[Any] = classmethod(_preparation.prepared)

    def __post_init__(self) -> None:
        self.params = dict(self.params) if isinstance(self.params, Mapping) else self.params
        self.parameters = Parameters(self.params, self.data, self.data.times[-1])

    def arrays(self) -> Prepared:
        name, data, (reporting, *_, likelihood) = self.name, self.data, self.reading
        if is_traced(data[name]):
            raise ModelError(f"The totals `{name}` are data, and cannot depend on parameters.")
        grid = lay_out(self.process, self.parameters, data.times, daily=reporting is not None)
        ready, backlog = prepare(name, data, grid, *self.reading)
        self.series = Series(name, data, likelihood, self.dof, self.runs, backlog, ready)
        return ready

    def total(self, prepared: Prepared, parameters: Parameters | None = None) -> RunningTotal:
        placed = parameters or self.parameters
        return RunningTotal(self.process, placed, prepared.grid, *self.source, prepared.week)

    def late_rises(self) -> Late | None:
        data, name, parameters = self.data, self.name, self.parameters
        learn = partial(learnt_of_rises, data, name, calendar_among(parameters))
        return corrected_by(learn, data, name, parameters, "rises")

    def score(self, given: Given) -> Outcome:
        prepared, total, self.late = given.prepared, self.total(given.prepared), self.late_rises()
        totals = total.expected()
        expected = rises_from(totals, prepared.base)
        if self.series is not None:
            total.refuse_sampled_noise()
            for other in self._same_outbreak(given):
                warn(
                    f"`{self.name}` and `{other}` count the same outbreak, but their errors are "
                    "taken to be independent, so the intervals may be too narrow. Fit each alone "
                    "to compare.",
                    ModelWarning,
                )
        self.parameters.check_all_read()
        self.rises = expected
        if self.late is not None:
            self.rises = rises_from(expected_so_far(totals, self.late), prepared.base)
        terms = _log_likelihood(self.rises, prepared, self.reading[-1])
        clock = clock_of(self.process, self.parameters, total.t0, total.grid.step)
        return Outcome({self.name: terms}, value=expected + prepared.offset, clock=clock)

    def predict(self, given: Given) -> Outcome:
        request, prepared, total = current_request(), given.prepared, self.total(given.prepared)
        expected = rises_from(total.expected(), prepared.base) + prepared.offset
        late, key, scenario = self.late_rises(), numpyro.prng_key(), None
        draws, so_far = random_draws(key), partial(drawn_so_far, late, key)
        if request.fitted is None:
            totals, to_come, paths = _forecast.fresh(total, prepared, draws, so_far)
        else:
            if request.scenario:
                factual = Parameters(self.params, self.data, self.data.times[-1], factual=True)
                total, scenario = self.total(prepared, factual), total
            totals, to_come, paths = _forecast.continued(total, scenario, prepared, draws, so_far)
        new, completed = _new_counts(totals, total, prepared), {}
        if late is not None:
            completed = completed_totals(self.data, self.name, totals, to_come, new)
            totals = completed[self.name].so_far
        curves = {f"{self.name}_new": Labelled(new, {}, "count")}
        outcome = Outcome({self.name: totals}, {}, curves, {self.name: "total"}, value=expected)
        outcome = outcome._replace(completed=completed)
        if self._same_outbreak(given):
            return outcome
        compartments, path = self.process.compartments, total.path(paths)
        for name, values in total.on_rows(path).items():
            kind = "flow" * (name in compartments.flows)
            curves[name] = Labelled(values, compartments.strata, kind)
        outcome = outcome._replace(
            clock=clock_of(self.process, self.parameters, total.t0, total.grid.step)
        )
        return with_path(
            outcome, self.process, self.parameters, path, compartments.strata, total.t0
        )

    def _same_outbreak(self, given: Given) -> list[str]:
        """The earlier series of this process under these very parameters."""
        return [
            other.name
            for other in given.earlier
            if isinstance(other, Totals)
            and other.name != self.name  # or else it is another region's
            and other.process is self.process
            and all(other.params.get(key) is value for key, value in self.params.items())
        ]


def _log_likelihood(expected: Array, prepared: Prepared, likelihood: str) -> Array:
    def increments(expected: Array) -> Array:
        counts, means = (
            jnp.where(prepared.used, x - jnp.append(x, 0.0)[prepared.previous], 0.0)
            for x in (jnp.asarray(prepared.rises), expected)
        )
        means = jnp.maximum(means, 0.0) + _FLOOR
        return jnp.sum(counts * jnp.log(means / jnp.maximum(counts, 1)) + counts - means)

    def final(expected: Array) -> Array:
        return _LIKELIHOODS[likelihood](jnp.asarray(prepared.rises), expected, prepared.final)

    def squares(expected: Array) -> Array:
        # Against this small variance the priors only bound the fit.
        variance = jnp.max(prepared.rises) / len(expected) / 100
        return -jnp.sum(jnp.where(prepared.used, prepared.rises - expected, 0.0) ** 2) / variance

    stages = [increments, final, squares] if likelihood == "pypmca" else [increments, final]
    value = lax.switch(prepared.stage, stages, expected)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _new_counts(totals: Array, total: RunningTotal, prepared: Prepared) -> Array:
    """The rise since the row before, which the first row has only if the process starts there."""
    times = total.data.times
    whole = len(times) > 1 and total.t0 >= 2 * times[0] - times[1] and prepared.base < 0
    return jnp.diff(totals, prepend=0.0 if whole else jnp.nan)


def _check_settings(reporting: Any, revisions: Any, likelihood: Any, dof: Any, runs: Any) -> None:
    check_policy(revisions)
    check_count("runs", 1 if runs is None else runs, most=MOST_FITTED_RUNS)
    if not (reporting is None or isinstance(reporting, Backlog) or reporting == "auto"):
        raise ModelError(f'Give `reporting` as ej.Backlog(...) or "auto", not {reporting!r}.')
    if likelihood not in _LIKELIHOODS:
        raise unknown_name("There is no likelihood", likelihood, "likelihoods", _LIKELIHOODS)
    if dof is not None and likelihood != "pypmca":
        raise ModelError('`dof` belongs to likelihood="pypmca". Choose that, or leave `dof` out.')
    if dof is not None and (is_traced(dof) or not 0 < dof < np.inf):
        raise ModelError(f"`dof` must be a fixed positive number, not {dof}.")
