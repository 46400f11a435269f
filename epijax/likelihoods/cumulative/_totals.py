"""The running total of a flow as it is reported: simulated, or with each draw at its mean."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.data._observations import Observations
from epijax.dynamics.compartments import _equations
from epijax.dynamics.compartments._flows import Flow
from epijax.dynamics.compartments._initial import drawn_start, mean_start
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._reports import past_of
from epijax.dynamics.ode._ode import State, fitted_to, start_time
from epijax.dynamics.parameters._cells import shares_by_step
from epijax.dynamics.parameters._delay import Delay
from epijax.dynamics.parameters._labels import by_stratum
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.dynamics.parameters._past import just_before
from epijax.dynamics.stochastic._adaptive import AdaptiveSteps
from epijax.dynamics.stochastic._euler import EulerSteps
from epijax.dynamics.stochastic._path import Path
from epijax.likelihoods.cumulative._backlog import Week, reports
from epijax.likelihoods.cumulative._means import Means
from epijax.likelihoods.cumulative._waiting import reach_of, steps_of_past, still_due
from epijax.runtime._errors import DataError, ModelError, unknown_name
from epijax.runtime._jaxprs import Traced, is_traced

_MOST_STEPS = 100_000
_THURSDAY = 3  # 1970-01-01
# Forks of a source of draws.
_START, _STEPS, _DELAY, _BACKLOG, _PAST = range(5)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Grid:
    """Equal steps of length `step`, of which `lead` come before the first row."""

    step: float
    lead: int


def check_source(process: Any, flow: str, share: Any, delay: Any, past: Any, caller: str) -> None:
    if not isinstance(process, Process):
        raise ModelError(f"`{caller}` needs a process: `compartments.process(initial)`.")
    process._refuse_drivers(caller)
    if isinstance(flow, str) and flow in process._delayed:
        raise ModelError(
            f"`{flow}` is an expected number, without the chance that a delay adds. Give "
            f'flow="{process._delayed[flow].flow}", and its delay as `delay`.'
        )
    if not isinstance(flow, str) or flow not in process.compartments.flows:
        raise unknown_name("`flow` is", flow, "flows", process.compartments.flows)
    if not (delay is None or isinstance(delay, Delay)):
        raise ModelError(f"Give `delay` as, say, ej.Delay.gamma(5.0, 2.0), not {delay!r}.")
    if not isinstance(past, bool | np.bool_):
        raise ModelError(f"`past` must be True or False, not {past!r}.")
    if isinstance(share, TimeVarying):
        raise ModelError(
            "A `share` that varies in time belongs in the parameters. Put it there, and give "
            "`share=lambda t, x, p: p.share`."
        )
    for part in jax.tree.leaves(dict(share)) if isinstance(share, Mapping) else [share]:
        if callable(share) or is_traced(part):
            continue
        values = np.asarray(part)
        if values.dtype.kind not in "iuf" or not np.all((values >= 0) & (values <= 1)):
            raise ModelError(f"`share` must be from 0 to 1, not {share!r}.")


def lay_out(process: Process, parameters: Parameters, times: np.ndarray, daily: bool) -> Grid:
    """Steps no longer than the process's `dt` that end on every row, and every day if `daily`."""
    t0 = start_time(process._t0, times, parameters)
    if is_traced(t0):
        raise ModelError(
            "Running totals need a fixed `t0`, which sets the number of steps. Fix it, and "
            "estimate the number of people infected at that time instead."
        )
    gaps = np.diff(times) if len(times) > 1 else np.ones(1)
    if np.allclose(gaps, np.round(gaps), rtol=0, atol=1e-6) and gaps.min() > 0.5:
        tick = 1.0 if daily else float(np.gcd.reduce(np.round(gaps).astype(int)))
    elif daily:
        raise DataError(
            "A backlog is reported day by day, so the times must be whole days apart. Give dates, "
            "or times in days."
        )
    else:
        multiples = np.round(gaps / gaps.min())
        tick = float(gaps.sum() / multiples.sum())
        if np.abs(gaps / tick - multiples).max() > 0.02:
            raise DataError(
                "The times of running totals must be whole multiples of one step apart. Round "
                "them, for example to days."
            )
    step = tick / math.ceil(tick / process._step - 1e-6)
    if (times[-1] - t0) / step > _MOST_STEPS:
        raise ModelError(
            f"Reaching time {times[-1]:g} from {float(t0):g} in steps of {step:g} takes more than "
            f"{_MOST_STEPS:,} steps. Check `t0` and `dt`."
        )
    return Grid(step, math.ceil((times[0] - t0) / step - 1e-6))


class RunningTotal:
    """A flow that is summed over its strata, thinned, delayed, held back and then added up."""

    def __init__(
        self,
        process: Process,
        parameters: Parameters,
        grid: Grid,
        flow: str,
        share: Any,
        delay: Delay | None,
        past: bool,
        week: Week | None,
    ) -> None:
        assert parameters.data is not None
        steps = AdaptiveSteps if process._dt is None else EulerSteps
        self.euler, self.data = steps(process, parameters), parameters.data
        self.grid, self.flow, self.share, self.delay, self.week = grid, flow, share, delay, week
        # An event has no past.
        self.past = past and isinstance(process.compartments.flows[flow], Flow)
        times = self.data.times
        self.t0 = start_time(process._t0, times, parameters)
        self.rows = grid.lead + np.round((times - times[0]) / grid.step).astype(int)
        self.edges = times[0] + grid.step * (np.arange(self.rows[-1] + 1) - grid.lead)

    def expected(self) -> Array:
        """The expected total at each row."""
        if not isinstance(self.euler, AdaptiveSteps):
            return self.run(Means())[0]
        # The default steps have the ODE's mean, and only the ODE has a gradient.
        euler, edges = self.euler, np.maximum(self.edges, float(self.t0))
        slots, totals, ok = euler.process._solved(euler.parameters, self.t0, edges, [self.flow])
        counts = _equations.passed(totals[self.flow][:-1], totals[self.flow][1:])
        counts = jnp.where(ok, counts, jnp.nan)
        before = {slot: people[:-1] for slot, people in slots.items()}
        thinned = jax.vmap(partial(self._thinned, draws=Means()))
        counts = thinned(counts, edges[:-1], np.diff(edges), before)
        return self._totals(counts.sum(axis=range(1, counts.ndim)), Means())

    def simulated(self, draws: Any, runs: int) -> Array:
        """The total at each row in each of several runs."""
        return jax.vmap(lambda run: self.run(draws.of(run))[0])(jnp.arange(runs))

    def run(self, draws: Any, paths: bool = False) -> tuple[Array, State]:
        """The total at each row, and with `paths` each compartment and flow's total by step."""
        euler, stepping = self.euler, draws.fork(_STEPS)

        def step(state: State, inputs: Any) -> tuple[State, Any]:
            number, start, end = inputs
            now = stepping.fork(number)
            moved, passed = euler.step(start, end - start, state, now)
            counted = self._thinned(passed[self.flow], start, end - start, state, now)
            return moved, (counted.sum(), (euler.visible(moved), passed) if paths else None)

        first = euler.start(self.t0, draws.fork(_START))
        starts = jnp.maximum(self.edges[:-1], self.t0)
        inputs = (np.arange(len(starts)), starts, self.edges[1:])
        arrivals, kept = lax.scan(step, first, inputs)[1]
        totals = self._totals(arrivals, draws)
        return totals, self._paths(euler.visible(first), *kept) if paths else {}

    def refuse_sampled_noise(self) -> None:
        """With the data at hand, only a sampled value is traced."""
        compartments, parameters = self.euler.compartments, self.euler.parameters
        state = dict.fromkeys(compartments._slots, np.ones(self.euler.shape))
        for name, flow in compartments._rated.items():
            place = f"The noise of flow `{name}`"

            def noise(t: Array, state: State, noise: Any = flow.noise, place: str = place) -> Any:
                x = Names(compartments._view(state), place, "x")
                return noise(t, x, parameters.at(t, place, 1.0)) if callable(noise) else noise

            if flow.noise is not None and Traced(noise, 0.0, state).captured:
                raise ModelError(
                    f"{place} cannot be sampled, because the covariance of the totals is "
                    "simulated once. Give it a plain number, and raise that until the data fit."
                )

    def _thinned(self, passed: Array, t: Any, span: Any, state: State, draws: Any) -> Array:
        """Those who will ever be reported, of a step from `t`, or with no `span` of that moment."""
        share, euler = self.share, self.euler
        if isinstance(share, int | float) and share == 1:
            return passed
        if callable(share):
            place = "The function `share`"
            x = Names(euler.compartments._view(state), place, "x")
            t, span = _own_dates(t, span) if _is_in_days(self.data) else (t, span)
            share = share(t, x, euler.parameters.at(t, place, span))
        share = by_stratum(share, euler.compartments.strata, "`share`")
        share = fitted_to(share, euler.shape, "`share`")
        return draws.binomial(passed, jnp.where((share >= 0) & (share <= 1), share, jnp.nan))

    def _totals(self, arrivals: Array, draws: Any) -> Array:
        if self.delay is not None:
            step, count = self.grid.step, len(arrivals)
            back = steps_of_past(self.delay, step, count, self.data.times) if self.past else 0
            rounding = shares_by_step if self.euler.process._dt is None else Delay._bins
            bins = jnp.asarray(rounding(self.delay, step, count + back))
            arrivals = _delayed(arrivals, bins[:count], draws.fork(_DELAY))
            if self.past:
                arrivals += self._from_the_past(self.delay, bins, draws)
        return self._reported(arrivals, draws.fork(_BACKLOG))

    def _from_the_past(self, delay: Delay, bins: Array, draws: Any) -> Array:
        """The arrivals in each step of people who passed before `t0`."""
        process, parameters, t0 = self.euler.process, self.euler.parameters, self.t0
        if isinstance(draws, Means):
            slots = mean_start(process, parameters, t0)
        else:  # the same draws give this run's own state, before any event at `t0`
            slots = drawn_start(process, parameters, t0, draws.fork(_START))[0]
        step = self.grid.step
        passed = past_of(process, parameters, t0, slots, {}, [self.flow], process._dt and step)
        gone = max(float(t0) - self.edges[0], 0.0) / step
        ages = (gone + np.arange(len(bins))) * step
        earlier = jnp.diff(passed(self.flow, ages, reach_of(delay)), axis=0, prepend=0.0)
        earlier = self._thinned(earlier, just_before(t0), None, slots, Means())
        earlier = earlier.sum(axis=range(1, earlier.ndim))
        return draws.fork(_PAST).poisson(still_due(earlier, bins, gone, len(self.edges) - 1))

    def _reported(self, arrivals: Array, draws: Any) -> Array:
        if self.week is None:
            return _running(arrivals)[self.rows]
        per_day = round(1 / self.grid.step)
        padding = -self.grid.lead % per_day
        daily = jnp.pad(arrivals, (padding, 0)).reshape(-1, per_day).sum(axis=1)
        days = math.floor(self.data.times[-1] + 1e-6) - np.arange(len(daily))[::-1]
        reported = reports(daily, weekdays_of(days, self.data), self.week, draws)
        return _running(reported)[(self.rows + padding) // per_day]

    def _paths(self, first: State, states: State, flows: State) -> State:
        paths = {name: jnp.concatenate([first[name][None], states[name]]) for name in first}
        return paths | {name: _running(passed) for name, passed in flows.items()}

    def path(self, paths: State) -> Path:
        """What `run` gave."""
        states = {name: values for name, values in paths.items() if name not in self.euler.flows}
        totals = {name: paths[name] for name in self.euler.flows}
        return Path(np.maximum(self.edges, float(self.t0)), states, totals)

    def on_rows(self, path: Path) -> State:
        """Each compartment, and each flow since the row before."""
        rows = self.rows
        before = np.r_[max(2 * rows[0] - rows[1], 0) if len(rows) > 1 else 0, rows[:-1]]
        states = {name: values[rows] for name, values in path.states.items()}
        return states | {name: total[rows] - total[before] for name, total in path.totals.items()}


def weekdays_of(days: np.ndarray, data: Observations) -> Any:
    """The day of the week at whole times of `data`, with 0 for Monday."""
    return (days if data._first_day is None else days + data._first_day + _THURSDAY) % 7


def _is_in_days(data: Observations) -> bool:
    return data._first_day is not None and not np.any(np.mod(data.times, 1))


def _own_dates(t: Any, span: Any) -> tuple[Any, Any]:
    """The start and span of the dates that count a step. A date counts the day up to it."""
    if span is None:
        return jnp.ceil(t), None
    return jnp.where(span > 1, t + 1, jnp.ceil(t + span - 1e-6)), jnp.maximum(span, 1.0)


def _running(counts: Array) -> Array:
    """The totals before the first count and after each. A scan is faster than `cumsum`."""
    zero = jnp.zeros(counts.shape[1:])
    after = lax.scan(lambda total, count: (total + count,) * 2, zero, counts)[1]
    return jnp.concatenate([zero[None], after])


def _delayed(events: Array, bins: Array, draws: Any) -> Array:
    """The number of arrivals in each step."""
    size = len(events)
    if isinstance(draws, Means):
        return jnp.convolve(events, bins)[:size]
    waiting = 1 - jnp.cumsum(bins) + bins
    hazards = jnp.clip(bins / jnp.where(waiting > 0, waiting, 1.0), 0.0, 1.0)

    def after(lag: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, arrivals = carry
        now = draws.fork(lag).binomial(left, hazards[lag])
        return left - now, arrivals + lax.dynamic_slice(
            jnp.pad(now, (size, 0)), [size - lag], [size]
        )

    lags = jnp.maximum(jnp.sum(waiting > 1e-6), 1)
    return lax.fori_loop(0, lags, after, (events, jnp.zeros(size)))[1]
