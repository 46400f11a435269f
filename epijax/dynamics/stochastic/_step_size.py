"""Whether the steps of a given `dt` are too long for the rates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._process import Process
from epijax.dynamics.ode._ode import State
from epijax.dynamics.stochastic._course import Course
from epijax.dynamics.stochastic._euler import EulerSteps
from epijax.runtime._errors import ModelWarning, warn

# At this rate × step, a stay is a fifth longer than the rate says.
_MOST_HAZARD = 0.4


def fastest_exit(course: Course, shown: State) -> Array:
    """For each slot, the largest rate of leaving it times the usual step.

    `shown` has the compartments and drivers by row, of which the first is used.
    """
    dynamics = course.dynamics
    if not isinstance(dynamics, EulerSteps) or dynamics.process._dt is None:
        return jnp.zeros(0)
    compartments, first = dynamics.compartments, {name: x[0] for name, x in shown.items()}
    slots = compartments._spread(first)
    drivers = {name: x for name, x in first.items() if name not in compartments.names}
    gaps = np.diff(course.points)
    span = float(np.median(gaps / np.ceil(gaps / dynamics.dt - 1e-6).clip(1))) if gaps.size else 0.0
    t = jnp.asarray(course.times[0])
    rates = compartments._rates(t, slots, course.parameters, drivers, span or dynamics.dt)
    pairs = list(zip(compartments._transitions, rates, strict=True))
    totals = [
        sum((rate for move, rate in pairs if move.source == slot), jnp.zeros(dynamics.shape))
        for slot in compartments._slots
    ]
    return jnp.stack([total.max() for total in totals]) * span


def warn_of_long_steps(process: Any, hazards: np.ndarray) -> None:
    """`hazards` has a row from `fastest_exit` for each of some runs."""
    if not isinstance(process, Process) or process._dt is None:
        return
    usual = np.nan_to_num(np.median(hazards, axis=0), posinf=0.0)
    if (hazard := usual.max()) > _MOST_HAZARD:
        longer = hazard / -math.expm1(-hazard) - 1
        slot = process.compartments._slots[usual.argmax()]
        warn(
            f"The rate of leaving `{slot}` times the step is "
            f"{hazard:.2g}, so a stay there lasts {longer:.0%} longer than the rate says. Unless "
            f"the model is meant to move in whole steps, leave out `dt`, or make it shorter than "
            f"{process._dt:g}; `ej.check_time_step` shows how far that moves the answer.",
            ModelWarning,
        )
