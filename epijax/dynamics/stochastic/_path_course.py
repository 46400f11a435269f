"""The course of a random path at a prediction's own times."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._initial import endemic_start
from epijax.dynamics.compartments._next_generation import realised
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._reports import Queues
from epijax.dynamics.compartments._spread import spread
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.stochastic._path import Path
from epijax.program._likelihood import Labelled, Outcome, OwnCourse
from epijax.program._request import current_request
from epijax.runtime._jaxprs import is_traced

# A flow is counted over one unit of time, as over a shorter one it is mostly chance. Only a grid
# this many times finer shows that a unit is too long for the epidemic.
_STEPS_IN_A_WINDOW = 8


def with_path(
    outcome: Outcome,
    process: Any,
    parameters: Parameters,
    path: Path,
    strata: Mapping[str, Any],
    t0: Any,
    earlier: Any = None,
) -> Outcome:
    """`outcome`, which has the process's clock, with its course and the way to its Rt."""
    assert outcome.clock is not None
    step = outcome.clock.step
    if isinstance(process, Process):
        path = _with_the_past(process, parameters, t0, path)
    run = PathCourse(process, parameters, path, step)
    curves = {name: Labelled(values, strata) for name, values in run.amounts.items()}
    curves |= {name: Labelled(values, strata, "flow") for name, values in run.rates.items()}
    if not isinstance(process, Process):
        return outcome._replace(course=OwnCourse(curves, run.totals, random=True))
    finer = process.compartments._rated if not step else ()
    outcome = outcome._replace(course=OwnCourse(curves, run.totals, finer, random=True))
    stepped = None if process._dt is None else step
    return outcome._replace(
        spread=partial(spread, process, parameters, t0, run, step=stepped, earlier=earlier)
    )


def _with_the_past(process: Process, parameters: Parameters, t0: Any, path: Path) -> Path:
    """A path that starts from an equilibrium, after that equilibrium's own course."""
    assert parameters.data is not None
    endemic, own = (
        endemic_start(process, parameters, t0),
        current_request().own_time(parameters.data),
    )
    if endemic is None or is_traced(t0) or not len(times := own.times[own.times < path.times[0]]):
        return path
    ages, compartments = np.maximum(float(t0) - times, 0.0), process.compartments
    states = {name: jnp.repeat(x[:1], len(times), axis=0) for name, x in path.states.items()}
    view = compartments._view(endemic.earlier(times))
    states |= {name: view[name] for name in compartments.names}
    passed = endemic.passed(compartments.flows, ages)
    for name in process._delayed:
        passed[name] = Queues(process, parameters).counted_before(endemic, name, ages)
    states = {name: jnp.concatenate([states[name], x]) for name, x in path.states.items()}
    totals = {name: jnp.concatenate([-passed[name], x]) for name, x in path.totals.items()}
    return Path(np.r_[times, path.times], states, totals)


class PathCourse:
    """A path at the request's own times, in straight lines between its steps."""

    def __init__(self, process: Any, parameters: Parameters, path: Path, step: float) -> None:
        assert parameters.data is not None
        own = current_request().own_time(parameters.data)
        self._process, self._parameters, self._path, self._step = process, parameters, path, step
        self.times, gaps = own.times, np.diff(np.unique(own.axis.times))
        window = min(1.0, float(np.median(gaps)) if gaps.size else 1.0)
        if own.axis._first_day is None and own.step:
            window = min(window, _STEPS_IN_A_WINDOW * own.step)
        window = max(window, step)
        self._since = np.maximum(self.times - window, path.times[0])
        self._until = np.maximum(self.times, self._since + window)
        self.amounts, self.totals = path.at(self.times)
        first, last = path.at(self._since)[1], path.at(self._until)[1]
        self.rates = {name: (last[name] - first[name]) / window for name in last}

    def changes(self) -> State:
        """How fast each compartment is expected to change."""
        compartments = self._process.compartments
        moved = jax.vmap(self._expected)(jnp.asarray(self.times), self.amounts)
        first, last = self._path.at(self._since)[0], self._path.at(self._until)[0]
        changes = {name: jnp.zeros_like(self.amounts[name]) for name in compartments.names}
        for name, flow in compartments.flows.items():
            if name not in compartments._rated and not getattr(flow, "total", False):
                continue  # an event is a jump
            amount = moved.get(name, self.rates[name])
            if name in compartments._rated and flow.stages > 1:
                # A path does not hold the stages, so it tells how quickly people left just now.
                people = (first[flow.source] + last[flow.source]) / 2
                amount = self.rates[name] * self.amounts[flow.source] / jnp.maximum(people, 1)
            if flow.source is not None:
                changes[flow.source] -= amount
            if name in compartments._routes:
                amount = jax.vmap(partial(compartments._routes[name].arrivals, split=None))(amount)
            if flow.target is not None:
                changes[flow.target] += amount
        return changes

    def _expected(self, t: Array, amounts: State) -> State:
        """The people that each flow with a rate is expected to move in a unit of time."""
        compartments = self._process.compartments
        drivers = {name: x for name, x in amounts.items() if name not in compartments.names}
        slots = compartments._spread(amounts)
        rates = compartments._rates(t, slots, self._parameters, drivers)
        if self._process._dt is not None:
            rates = realised(compartments, rates, self._step)
        return compartments._count(compartments._speeds(rates, slots))
