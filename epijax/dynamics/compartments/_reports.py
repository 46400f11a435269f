"""The reports of a process's delayed flows: in its ODE, and in discrete steps."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._clock import even_step
from epijax.dynamics.compartments._equations import Solution
from epijax.dynamics.compartments._equilibrium import Endemic
from epijax.dynamics.compartments._flows import Flow
from epijax.dynamics.compartments._initial import endemic_start, mean_start, with_the_past
from epijax.dynamics.compartments._past import Past
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._cells import Cells, first_queue, place_in_cell, queued
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._reporting import Delayed, check_delayed, delay_cells
from epijax.program._request import current_request
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._process import Process


def check_delays(process: "Process") -> None:
    compartments = process.compartments
    for name, delayed in process._delayed.items():
        if name in (*compartments.names, *compartments.flows, "N"):
            raise ModelError(f"`{name}` in `delayed` needs a name of its own.")
        check_delayed(name, delayed, compartments.flows, process._dt)


def reported(
    process: "Process", parameters: Parameters, t0: Any, times: np.ndarray, flows: Sequence[str]
) -> Solution:
    """The ODE's solution, for delayed flows too, at fixed times that may come before `t0`.

    Totals are 0 at `t0`. Before it, that of a flow with a past is negative.
    """
    parameters.match(process.compartments.strata)
    delayed = {name: process._delayed[name] for name in flows if name in process._delayed}
    xp: Any = np if current_request().fixed_steps and not is_traced(t0) else jnp
    if not delayed:
        slots, totals, ok = process._solved(parameters, t0, xp.where(times < t0, t0, times), flows)
        return Solution(slots, with_the_past(process, parameters, t0, times, totals), ok)
    cells = {name: delay_cells(name, it, parameters, process._dt) for name, it in delayed.items()}
    lags = {name: _lags(times, cells[name]) for name in delayed}
    needed = np.concatenate([times, *(own.earlier for own in lags.values())])
    if not is_traced(t0):
        needed = np.maximum(needed, float(t0))
    grid, rows = _distinct(needed, min(own.length for own in cells.values()))
    sources = dict.fromkeys(delayed[f].flow if f in delayed else f for f in flows)
    slots, totals, ok = process._solved(parameters, t0, xp.where(grid < t0, t0, grid), sources)

    remembered = _with_a_past(process, delayed)
    if remembered:
        start = mean_start(process, parameters, t0)
        passed = past_of(process, parameters, t0, start, {}, remembered.values())
    late, used = {}, len(times)
    for name, it in delayed.items():
        (shares, length), own = cells[name], lags[name]
        total = totals[it.flow][rows[used : used + len(own.earlier)]]
        used += len(own.earlier)
        waiting: Any = 0.0
        if name in remembered:
            ages = jnp.where(own.earlier < t0, t0 - own.earlier, 0.0)
            ages = jnp.concatenate([ages, length * np.arange(len(shares))])
            before = passed(it.flow, ages, cells[name].reach)
            total -= before[: len(total)]
            waiting = jnp.tensordot(shares, before[len(total) :], 1)
        late[name] = jnp.tensordot(shares, total[own.rows], 1) + waiting
        if own.lattice is not None:
            late[name] = _interpolated(late[name], (times - own.lattice[0]) / length)
    slots, totals = jax.tree.map(lambda values: values[rows[: len(times)]], (slots, totals))
    prompt = {name: totals[name] for name in flows if name not in delayed}
    totals = with_the_past(process, parameters, t0, times, prompt) | late
    return Solution(slots, {name: totals[name] for name in flows}, ok)


def past_of(
    process: "Process",
    parameters: Parameters,
    t0: Any,
    slots: State,
    drivers: State,
    flows: Collection[str],
    step: float | None = None,
) -> Callable[[str, Any, float], Array]:
    """`Past.passed`, which an equilibrium knows exactly."""
    if (endemic := endemic_start(process, parameters, t0)) is not None:
        return lambda flow, ages, reach: endemic.passed([flow], ages)[flow]
    return Past(process.compartments, parameters, t0, slots, drivers, flows, step).passed


class _Lags(NamedTuple):
    """`earlier[rows[k]]` are k cells before the times asked for, or before those of `lattice`."""

    earlier: np.ndarray
    rows: np.ndarray
    lattice: np.ndarray | None


def _lags(times: np.ndarray, cells: Cells) -> _Lags:
    back = cells.length * np.arange(len(cells.shares))[:, None]
    earlier, rows = _distinct(times - back, cells.length)
    # Times that are not whole cells apart share no earlier ones. If they are many, the reports
    # are found once a cell and interpolated. Two cells more give the first slope.
    count = math.ceil((times[-1] - times[0]) / cells.length) + 3
    if len(earlier) <= 2 * (len(times) + count + len(back)):
        return _Lags(earlier, rows, None)
    lattice = times[-1] - cells.length * np.arange(count)[::-1]
    return _Lags(*_distinct(lattice - back, cells.length), lattice)


def _distinct(times: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, and the place of each. Those that differ by rounding alone are one."""
    keys = np.round((times - times.flat[0]) / unit, 6)
    _, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    return times.ravel()[firsts], rows.reshape(times.shape)


def _interpolated(totals: Array, places: np.ndarray) -> Array:
    """Running totals between their rows, by cubics that never fall (Fritsch and Butland 1984)."""
    rises = jnp.maximum(jnp.diff(totals, axis=0), 0.0)
    both = rises[:-1] + rises[1:]
    slopes = 2 * rises[:-1] * (rises[1:] / jnp.where(both > 1e-30, both, 1.0))
    slopes = jnp.concatenate([rises[:1], slopes, 2 * rises[-1:] - slopes[-1:]])
    rows = np.minimum(places.astype(int), len(rises) - 1)
    x = (places - rows).reshape(-1, *[1] * (totals.ndim - 1))
    bend = (1 - x) * slopes[rows] - x * slopes[rows + 1]
    return totals[rows] + x * x * (3 - 2 * x) * rises[rows] + x * (1 - x) * bend


def _with_a_past(process: "Process", delayed: Mapping[str, Delayed]) -> dict[str, str]:
    """The source of each delayed flow for which people wait at `t0`. An event has no past."""
    flows = process.compartments.flows
    return {n: it.flow for n, it in delayed.items() if it.past and isinstance(flows[it.flow], Flow)}


class Queues:
    """The reports that are on their way, which a state holds under each delayed flow's name."""

    def __init__(self, process: "Process", parameters: Parameters) -> None:
        self._process, self._parameters = process, parameters
        self._cells = {
            name: delay_cells(name, delayed, parameters, process._dt)
            for name, delayed in process._delayed.items()
        }
        self.bins = {name: cells.shares for name, cells in self._cells.items()}

    def start(self, t0: Any, slots: State, drivers: State) -> State:
        """The reports still to come of those who passed before `t0`."""
        process, parameters = self._process, self._parameters
        compartments = process.compartments
        queues = {n: jnp.zeros((len(bins), *compartments._shape)) for n, bins in self.bins.items()}
        remembered = _with_a_past(process, process._delayed)
        if not remembered:
            return queues
        step = process._dt
        if step is not None and parameters.data is not None:
            step = even_step(parameters.data.times, step)
        passed = past_of(process, parameters, t0, slots, drivers, remembered.values(), step)
        for name, flow in remembered.items():
            cells = self._cells[name]
            gone = place_in_cell(t0, cells.length)[1]
            ages = (gone + np.arange(len(cells.shares))) * cells.length
            earlier = jnp.diff(passed(flow, ages, cells.reach), axis=0, prepend=0.0)
            queues[name] = first_queue(cells, jnp.maximum(earlier, 0.0), gone)
        return queues

    def counted_before(self, endemic: Endemic, name: str, ages: np.ndarray) -> Array:
        """The mean count of a flow, delayed or not, within each of `ages` before the start."""
        if name not in self._cells:
            return endemic.passed([name], ages)[name]
        (shares, length), delayed = self._cells[name], self._process._delayed[name]
        lagged = length * np.arange(len(shares))[:, None] + np.append(0.0, ages)
        passed = endemic.passed([delayed.flow], lagged.ravel())[delayed.flow]
        totals = jnp.tensordot(shares, passed.reshape(*lagged.shape, *passed.shape[1:]), 1)
        return delayed.past * (totals[1:] - totals[0])

    def step(self, t: Any, span: Any, state: State, passed: State) -> tuple[State, State]:
        """The queues after a step in which the flows `passed`, and the reports that left them."""
        queues, reports = {}, {}
        for name, (shares, length) in self._cells.items():
            amount = passed[self._process._delayed[name].flow]
            queues[name], reports[name] = queued(state[name], shares, amount, t, span, length)
        return queues, reports
