"""The course of an ODE at a prediction's own times."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._clock import clock_of
from epijax.dynamics.compartments._equations import Equations, Solution
from epijax.dynamics.compartments._initial import endemic_start
from epijax.dynamics.ode._ode import State, at_times, or_nan
from epijax.dynamics.ode._tsit5 import time_margin
from epijax.dynamics.parameters._parameters import Parameters
from epijax.program._likelihood import Labelled, OwnCourse
from epijax.runtime._jaxprs import is_traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._process import Process


class SolvedCourse:
    """A solution on `grid`, read at `times`, which are among its points."""

    def __init__(
        self,
        process: "Process",
        parameters: Parameters,
        t0: Any,
        solution: Solution,
        grid: np.ndarray,
        times: np.ndarray,
    ) -> None:
        self._equations, self._ok = Equations(process.compartments, parameters), solution.ok
        self._start, self.times = clock_of(process, parameters, t0).start, times
        self._slots = at_times(solution.slots, grid, times)
        endemic = endemic_start(process, parameters, t0)
        if endemic is not None and (is_traced(t0) or times[0] < t0):
            before = (times < t0).reshape(-1, *[1] * len(process.compartments._shape))
            past = endemic.earlier(times)
            self._slots = {n: jnp.where(before, past[n], x) for n, x in self._slots.items()}
        self.totals = or_nan(at_times(solution.totals, grid, times), solution.ok)
        self.amounts = or_nan(self._compartments(self._slots), solution.ok)

    @cached_property
    def _slopes(self) -> State:
        # Just before each time, so that a flow which a change cuts short shows its peak.
        times = jnp.asarray(self.times)
        before = jnp.maximum(times - 100 * time_margin(times), self._start)
        return jax.vmap(self._equations.slopes)(before, self._slots)

    def changes(self) -> State:
        """How fast each compartment changes."""
        after = jax.vmap(self._equations.slopes)(jnp.maximum(self.times, self._start), self._slots)
        return self._compartments(after)

    def course(self) -> OwnCourse:
        strata, rates, smooth = self._equations.compartments.strata, {}, [*self.amounts]
        for name, total in self.totals.items():
            if name in self._equations.transfers.events:  # its number in the last unit of time
                rows = np.searchsorted(self.times, self.times - 1 + 1e-9, side="right") - 1
                rates[name] = total - jnp.concatenate([0 * total[:1], total])[rows + 1]
            elif name in self._slopes:
                rates[name] = self._slopes[name]
                smooth.append(name)
            else:  # a delayed flow has no rate of its own
                rates[name] = _differences(total, self.times)
        curves = {name: Labelled(values, strata) for name, values in self.amounts.items()}
        for name, values in or_nan(rates, self._ok).items():
            curves[name] = Labelled(jnp.maximum(values, 0.0), strata, "flow")
        return OwnCourse(curves, self.totals, smooth)

    def _compartments(self, slots: State) -> State:
        compartments = self._equations.compartments
        view = compartments._view(slots)
        return {name: view[name] for name in compartments.names}


def _differences(total: Array, times: np.ndarray) -> Array:
    """The slope of a running total, between the times on either side."""
    points = np.arange(len(times))
    before, after = np.maximum(points - 1, 0), np.minimum(points + 1, len(times) - 1)
    spans = (times[after] - times[before]).reshape(-1, *[1] * (total.ndim - 1))
    return (total[after] - total[before]) / np.where(spans > 0, spans, np.nan)
