"""The reports of a process's delayed flows: in its ODE, and in discrete steps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.dynamics.compartments._equations import Solution
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._reporting import check_delayed, delay_bins, queued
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
        check_delayed(name, delayed, compartments.flows, process._step)


def reported(
    process: "Process", parameters: Parameters, t0: Any, times: np.ndarray, flows: Sequence[str]
) -> Solution:
    """The ODE's solution, for delayed flows too, at fixed times that may come before `t0`."""
    parameters.match(process.compartments.strata)
    delayed, dt = {f: process._delayed[f] for f in flows if f in process._delayed}, process._step
    xp: Any = np if current_request().fixed_steps and not is_traced(t0) else jnp
    if not delayed:
        return process._solved(parameters, t0, xp.where(times < t0, t0, times), flows)
    bins = {name: delay_bins(name, it, parameters, dt) for name, it in delayed.items()}
    earlier = times[:, None] - dt * np.arange(max(map(len, bins.values())))
    if not is_traced(t0):
        earlier = np.maximum(earlier, float(t0))
    # Times that differ by rounding alone are solved for once.
    keys = np.round((earlier - times[0]) / dt, 6)
    _, firsts, rows = np.unique(keys.T, return_index=True, return_inverse=True)
    grid, rows = earlier.T.ravel()[firsts], rows.reshape(keys.T.shape).T
    sources = dict.fromkeys(delayed[f].flow if f in delayed else f for f in flows)
    slots, totals, ok = process._solved(parameters, t0, xp.where(grid < t0, t0, grid), sources)
    late = {
        name: jnp.tensordot(bins[name], totals[it.flow][rows[:, : len(bins[name])].T], 1)
        for name, it in delayed.items()
    }
    slots, totals = jax.tree.map(lambda values: values[rows[:, 0]], (slots, totals))
    return Solution(slots, {name: (totals | late)[name] for name in flows}, ok)


class Queues:
    """The reports that are on their way, which a state holds under each delayed flow's name."""

    def __init__(self, process: "Process", parameters: Parameters) -> None:
        self._process = process
        self.bins = {
            name: delay_bins(name, delayed, parameters, process._step)
            for name, delayed in process._delayed.items()
        }

    def start(self, t0: Any, slots: State, drivers: State) -> State:
        shape = self._process.compartments._shape
        return {name: jnp.zeros((len(bins), *shape)) for name, bins in self.bins.items()}

    def step(self, t: Any, span: Any, state: State, passed: State) -> tuple[State, State]:
        """The queues after a step in which the flows `passed`, and the reports that left them."""
        queues, reports, process = {}, {}, self._process
        for name, bins in self.bins.items():
            amount = passed[process._delayed[name].flow]
            queues[name], reports[name] = queued(state[name], bins, amount, t, span, process._step)
        return queues, reports
