"""The likelihood of a renewal process on its expected course."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._averaging import averagings
from epijax.dynamics.parameters._drawn_delays import with_drawn_delays
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.renewal._curves import with_course
from epijax.dynamics.renewal._days import RenewalSteps
from epijax.dynamics.renewal._expected import ExpectedCourse
from epijax.dynamics.renewal._renewal import Renewal
from epijax.likelihoods._checks import check_data
from epijax.likelihoods._observe import counts_among
from epijax.likelihoods._rows import observed_series
from epijax.likelihoods._surveys import daily_span_means
from epijax.program._likelihood import Given, Labelled, Likelihood, Outcome, ProcessClock
from epijax.program._observing import observe_with
from epijax.program._request import current_request
from epijax.runtime._errors import DataWarning, EpijaxError, ModelError, warn
from epijax.runtime._jaxprs import is_traced


def observe_renewal(
    process: Renewal, params: Mapping[str, Any], data: Observations, *, independent: bool = False
) -> State:
    """Run a renewal process without chance, and compare each series of its `observe` with the data.

    `predict` adds `Rt`, `growth_rate` and `infection` by date. `independent` is as in `observe`.

    Returns
    -------
    `Rt`, `infection`, each delayed flow, and `S` if there is a population, at the data's times.
    """
    if not isinstance(process, Renewal):
        raise ModelError(
            "`observe_renewal` needs an `ej.Renewal`. `observe_ode` takes compartments."
        )
    check_data(data, "observe_renewal")
    process = with_drawn_delays(process)
    return observe_with(_Renewed(process, params, data, independent)).value


class _Renewed(Likelihood):
    name, scores_ranges = "", True

    def __init__(
        self, process: Renewal, params: Mapping[str, Any], data: Observations, independent: bool
    ) -> None:
        self.process, self.data = process, data
        self.parameters = Parameters(params, data, data.times[-1])
        self.steps = RenewalSteps(process, self.parameters)
        self.reads = self.steps.reads()
        if not self.reads:
            self._observe(0.0, {"S": jnp.zeros(())})  # says what it needs
        for name in self.reads:
            data[name]  # an unknown series fails here, with the list of those there are
        self.caller = None if independent else "observe_renewal"
        self._warn_if_short()

    def score(self, given: Given) -> Outcome:
        steps, data, times = self.steps, self.data, self.data.times
        course = ExpectedCourse(steps, times)
        flows = {name: [f for f in steps.flows if f in read] for name, read in self.reads.items()}
        blank = jax.ShapeDtypeStruct(steps.shape, jnp.result_type(float))
        state = dict.fromkeys((*steps.flows, *steps.counted), blank)
        opening = {name: data._window_starts(name) for name in flows if flows[name]}
        averaged = averagings(self._observe, state, flows, opening, self.parameters, True)
        series = {}
        for name, read in self.reads.items():
            starts = opening.get(name, times - 1)
            x = course.susceptibles() | {flow: course.flow(flow, starts) for flow in flows[name]}
            if data._spans is not None and "S" in x and not flows[name]:
                daily = jnp.concatenate([course._first_S[None], course._S])
                x["S"] = daily_span_means(daily, steps.t0, data)
            ok = jnp.all(jnp.array([jnp.isfinite(values).all() for values in x.values()], bool))
            if name in averaged:
                x |= averaged[name].of_rows(partial(course.on_days, flows[name]))
            empty = (times <= steps.t0) & bool(read and read <= set(steps.flows))
            series[name] = observed_series(
                self._observe,
                data,
                self.parameters,
                name,
                x,
                ok,
                starts < times,
                empty,
                self.caller,
            )
        self.parameters.check_all_read()
        before = data._row_starts()
        path = {flow: course.flow(flow, before) for flow in steps.flows}
        path |= course.susceptibles() | course.numbers()
        # Their size tells `predict` how many draws fit in memory.
        curves = {name: Labelled(values) for name, values in path.items()}
        kinds, clock = counts_among(flows, data), ProcessClock(steps.t0, steps.dt)
        outcome = Outcome(series, curves=curves, kinds=kinds, value=path, clock=clock)
        if not current_request().predicting:
            return outcome
        return with_course(outcome, steps, path, course.by_day(), self.reads)

    @classmethod
    def impossible(cls, density: Any, records: np.ndarray) -> str:
        """An estimated value that is wrong is only NaN, so run the model on plain numbers."""
        try:
            density.run_at(density.origin, density.arguments)
        except EpijaxError as error:
            return f"at one value of the parameters, this is wrong. {error}"
        return ""

    def _observe(self, t: Any, x: State) -> Any:
        return self.steps.distributions(t, x, x)

    def _warn_if_short(self) -> None:
        """Where even the quickest series ends before most of the first day's infections show."""
        waits = {}
        for name, read in self.reads.items():
            for state in read:
                bins = self.steps.bins.get(state, np.ones(1))
                # An estimated delay is known only by its `longest`.
                typical = len(bins) // 3 if is_traced(bins) else np.sum(np.cumsum(bins) < 0.5)
                waits[name, state] = int(typical)
        days = self.data.times[-1] - self.steps.t0
        if waits and days <= min(waits.values()):
            name, state = min(waits, key=waits.__getitem__)
            warn(
                f"`{name}` is shorter than its delay: the process runs for {days:g} days, and "
                f"`{state}` comes about {waits[name, state]} days after infection. So the counts "
                "are mostly of earlier infections, and Rt on these dates rests on its prior. Give "
                "more rows, and check that the delay is in days.",
                DataWarning,
            )
