"""The course of an ODE at a prediction's own times."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._equations import Equations, Solution
from epijax.dynamics.ode._ode import State, at_times, or_nan
from epijax.dynamics.ode._tsit5 import time_margin
from epijax.program._likelihood import Labelled, OwnCourse


class SolvedCourse:
    """A solution on `grid`, read at `times`, which are among its points."""

    def __init__(
        self, equations: Equations, t0: Any, solution: Solution, grid: np.ndarray, times: np.ndarray
    ) -> None:
        self._equations, self._t0, self._ok, self.times = equations, t0, solution.ok, times
        self._slots = at_times(solution.slots, grid, times)
        self.totals = or_nan(at_times(solution.totals, grid, times), solution.ok)
        self.amounts = or_nan(self._compartments(self._slots), solution.ok)

    @cached_property
    def _slopes(self) -> State:
        # Just before each time, so that a flow which a change cuts short shows its peak.
        times = jnp.asarray(self.times)
        before = jnp.maximum(times - 100 * time_margin(times), self._t0)
        return jax.vmap(self._equations.slopes)(before, self._slots)

    def changes(self) -> State:
        """How fast each compartment changes."""
        after = jax.vmap(self._equations.slopes)(jnp.maximum(self.times, self._t0), self._slots)
        return self._compartments(after)

    def course(self) -> OwnCourse:
        strata, rates, smooth = self._equations.compartments.strata, {}, [*self.amounts]
        for name, total in self.totals.items():
            if name in self._slopes and name not in self._equations.transfers.events:
                rates[name] = self._slopes[name]
                smooth.append(name)
            else:  # events and delayed flows have no rate of their own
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
