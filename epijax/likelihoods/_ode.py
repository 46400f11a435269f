"""The likelihood of a process solved as an ODE."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.data._observations import Observations
from epijax.data._watched import Watched
from epijax.dynamics.compartments._clock import clock_of
from epijax.dynamics.compartments._equations import passed
from epijax.dynamics.compartments._initial import endemic_start
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._reports import reported
from epijax.dynamics.compartments._solved_course import SolvedCourse
from epijax.dynamics.compartments._spread import spread
from epijax.dynamics.ode._ode import State, at_times, or_nan, start_time
from epijax.dynamics.parameters._averaging import averagings
from epijax.dynamics.parameters._drawn_delays import with_drawn_delays
from epijax.dynamics.parameters._parameters import Parameters
from epijax.likelihoods._checks import check_data
from epijax.likelihoods._headcount import warn_if_too_many
from epijax.likelihoods._observe import counts_among
from epijax.likelihoods._rows import observed_series
from epijax.likelihoods._surveys import span_means, span_times
from epijax.program._likelihood import Given, Labelled, Likelihood, Outcome
from epijax.program._observing import observe_with
from epijax.program._request import current_request
from epijax.program._trace import setting
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced


def observe_ode(
    process: Process, params: Mapping[str, Any], data: Observations, *, independent: bool = False
) -> State:
    """Solve a process as an ODE, and compare each series of its `observe` with the data.

    A failed solve has a log density of minus infinity, so a sampler rejects it and goes on.
    `independent` is as in `observe`.

    Returns
    -------
    Each compartment at the data's times.
    """
    if isinstance(data, Watched):
        observe_ode(process, params, data.data, independent=independent)
        return data.hidden()
    if not isinstance(process, Process):
        raise ModelError(
            "`observe_ode` needs a process: `compartments.process(initial, observe)`. For an "
            "`ej.Renewal`, use `observe_renewal`."
        )
    check_data(data, "observe_ode")
    process._refuse_drivers("observe_ode")
    process = with_drawn_delays(process)
    return observe_with(_Solved(process, params, data, independent)).value


class _Solved(Likelihood):
    name, scores_ranges = "", True

    def __init__(
        self, process: Process, params: Mapping[str, Any], data: Observations, independent: bool
    ) -> None:
        self.process, self.data = process, data
        self.parameters = Parameters(params, data, data.times[-1])
        self.t0 = start_time(process._t0, data.times, self.parameters)
        self.reads = process._reads(self.parameters)
        for name in self.reads:
            data[name]  # an unknown series fails here, with the list of those there are
        self.caller = None if independent else "observe_ode"
        warn_if_too_many(process, self.parameters, data, self.reads)

    @classmethod
    def impossible(cls, density: Any, records: np.ndarray) -> str:
        """A failure is only NaN, so run the model on plain numbers."""
        drawn = {name: x[0] for name, x in density.unpack(records)["latent"].items()}
        with setting(drawn):
            likelihoods = density.run(density.arguments).likelihoods
        faults = [one.parameters.fault for one in likelihoods if isinstance(one, cls)]
        return next((f"at one of them, this is wrong. {x}" for x in faults if x), "")

    def score(self, given: Given) -> Outcome:
        process, parameters, data, t0 = self.process, self.parameters, self.data, self.t0
        compartments, times, request = process.compartments, data.times, current_request()
        flows = {n: [f for f in process._flows if f in read] for n, read in self.reads.items()}
        starts = {name: data._window_starts(name) for name in flows if flows[name]}
        observe = partial(process._distributions, parameters=parameters)
        blank = jax.ShapeDtypeStruct(compartments._shape, jnp.result_type(float))
        state = dict.fromkeys((*compartments.names, "N", *process._flows), blank)
        averaged = averagings(observe, state, flows, starts, parameters)

        # One solve gives the totals at both ends of every window, and a prediction's course.
        before = data._row_starts()
        points = [times, *starts.values(), *(each.edges().ravel() for each in averaged.values())]
        points.append(span_times(data))
        counted = list(process._flows)
        if request.predicting:
            points += [before, request.own_time(data).times]
        else:
            counted = [flow for flow in counted if any(flow in read for read in flows.values())]
        grid = np.unique(np.concatenate(points))
        solution = reported(process, parameters, t0, grid, counted)
        # A late start or a negative initial value cuts into a posterior as a failed solve does.
        ok = solution.ok & (t0 <= times[0])
        view = at_times(compartments._view(solution.slots), grid, times)

        def between(first: np.ndarray, last: np.ndarray, names: list[str]) -> State:
            totals = {name: solution.totals[name] for name in names}
            earlier, later = at_times(totals, grid, first), at_times(totals, grid, last)
            return {name: passed(earlier[name], later[name]) for name in names}

        series, has_past = {}, endemic_start(process, parameters, t0) is not None
        for name, read in self.reads.items():
            x = view | {flow: jnp.zeros_like(view["N"]) for flow in process._flows}
            due, empty = np.ones(len(times), bool), np.zeros(len(times), bool)
            if flows[name]:
                x |= between(starts[name], times, flows[name])
                due = starts[name] < times
                if read <= set(process._flows) and not is_traced(t0) and not has_past:
                    empty = times <= float(t0)
            elif data._spans is not None:
                x |= span_means(compartments._view(solution.slots), grid, t0, data)
            if name in averaged:
                x |= averaged[name].of_rows(partial(between, names=flows[name]))
            series[name] = observed_series(
                observe, data, parameters, name, x, ok, due, empty, self.caller
            )
        parameters.check_all_read()

        path = or_nan({name: view[name] for name in compartments.names}, ok)
        outcome = Outcome(series, failed=~ok, value=path, clock=clock_of(process, parameters, t0))
        if not request.predicting:
            return outcome
        curves = {
            name: Labelled(values, compartments.strata, "flow" * (name in counted))
            for name, values in (path | or_nan(between(before, times, counted), ok)).items()
        }
        own = request.own_time(data).times
        fine = SolvedCourse(process, parameters, t0, solution._replace(ok=ok), grid, own)
        return outcome._replace(
            curves=curves,
            kinds=counts_among(flows, data),
            course=fine.course(),
            spread=partial(spread, process, parameters, t0, fine),
        )
