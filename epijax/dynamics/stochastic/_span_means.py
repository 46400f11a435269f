"""A particle's mean state over each survey's fieldwork.

The time that people spend in a compartment adds up as a flow does, so a course counts it as one,
under the compartment's name after `_MEAN`.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.stochastic._state_space import StateSpaceSteps
from epijax.runtime._errors import ModelError

if TYPE_CHECKING:
    from epijax.dynamics.stochastic._course import Course, Leg

_MEAN = "_mean of "


def averaged(course: "Course", data: Observations | None) -> dict[str, list[str]]:
    """For each series with spans that reads no flow, the means that it needs."""
    if data is None:
        return {}
    spans = data._spans is not None
    if isinstance(course.dynamics, StateSpaceSteps):
        if spans or course.counters and data._has_repeats():
            raise ModelError(
                "A `StateSpaceModel` is seen at single times, and empties its counters at each. "
                "Give each survey one time, in the middle of its fieldwork, with any others of "
                "that time as strata; or write the model as `Compartments`."
            )
        return {}
    names = [name for name in course.reads if spans and name in data and not course.flows[name]]
    if not names:
        return {}
    data._starts_in_time(course.t0)
    states = _states(course, course.zeros())
    means = {name: sorted(course.reads[name] & states.keys()) for name in names}
    return {name: [_MEAN + state for state in read] for name, read in means.items() if read}


def time_spent(course: "Course", before: State, after: State, span: Any) -> State:
    """The area under each averaged state in one step, by the trapezoid rule."""
    if not course.averaged:
        return {}
    first, last = _states(course, before), _states(course, after)
    return {_MEAN + name: span * (first[name] + last[name]) / 2 for name in first}


def over_window(course: "Course", name: str, counts: State, state: State, leg: "Leg") -> State:
    """What a series reads, from what was counted. A window without length counts nothing."""
    if name not in course.averaged and np.all(np.diff(course.times) > 0):
        return counts
    starts = course.starts[name]
    length = course.on_legs(course.times - starts, 0.0)[leg.number]
    if name not in course.averaged:
        return {flow: jnp.where(length > 0, count, 0.0) for flow, count in counts.items()}
    now, safe = _states(course, state), jnp.where(length > 0, length, 1.0)
    # An estimated start that comes after a span's is no model of that survey.
    scale = jnp.where(course.t0 <= starts.min(), 1 / safe, jnp.nan)
    return {
        mean: jnp.where(length > 0, area * scale, now[mean.removeprefix(_MEAN)])
        for mean, area in counts.items()
    }


def as_read(counts: State) -> State:
    """With each mean under the name of its state, whose place it takes in `observe`."""
    return {name.removeprefix(_MEAN): values for name, values in counts.items()}


def _states(course: "Course", state: State) -> State:
    """All that `observe` can read of a state, with the shape of a compartment."""
    dynamics: Any = course.dynamics
    if not hasattr(dynamics, "compartments"):
        return {name: state[name] for name in state.keys() & {"S"}}
    slots, drivers = dynamics.split(state)
    alike = {name: x for name, x in drivers.items() if jnp.shape(x) == dynamics.shape}
    return dynamics.compartments._view(slots) | alike
