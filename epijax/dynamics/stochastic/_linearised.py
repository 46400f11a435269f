"""A leg of a process as a linear function of its start, its noise, and shifts of that noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.random._normal_draws import NormalDraws
from epijax.dynamics.random._steered_draws import InformedDraws, Shifts, shifted
from epijax.dynamics.stochastic._course import Course, Leg, Particle
from epijax.dynamics.stochastic._moments import Moments, MomentSteps


class LinearLeg(NamedTuple):
    """Particles and shifts are flat vectors."""

    mean: Array
    noise: Array  # the covariance that the leg adds
    slope: Array  # the mean's derivative in the start
    response: Array  # and in each shift, if all the leg's steps take it
    information: Array  # what the leg's draws say of each shift


class LinearLegs:
    def __init__(self, course: Course) -> None:
        self.steps, self.as_shifts = MomentSteps(course), shifts_of(course)
        self._shiftable = MomentSteps(_Shiftable(course))  # type: ignore[arg-type]

    def about(self, start: Array, leg: Leg) -> LinearLeg:
        size, longer = self.steps.size, self._shiftable.size
        first = jnp.pad(start, (0, longer - size)), jnp.zeros((longer, longer)), jnp.eye(longer)
        mean, noise, slopes = self._shiftable.advance(Moments(*first), leg)
        assert slopes is not None
        span = (leg.end - leg.start) / jnp.maximum(leg.steps, 1)
        each = _information(self.steps.course, leg.start, span, self.steps.unravel(start).state)
        return LinearLeg(
            mean[:size],
            noise[:size, :size],
            slopes[:size, :size],
            slopes[:size, size:],
            leg.steps * jnp.concatenate(each),
        )


def no_shifts(course: Course) -> Shifts:
    shapes = jax.eval_shape(lambda t, state: _information(course, t, t, state), 1.0, course.blank)
    return jax.tree.map(lambda each: np.zeros(each.shape), shapes)


def shifts_of(course: Course) -> Callable[[Array], Shifts]:
    """What makes a step's `Shifts` of a flat vector."""
    gammas = len(no_shifts(course).gamma)
    return lambda flat: Shifts(flat[:gammas], flat[gammas:])


def _information(course: Course, t: Any, span: Any, state: Any) -> Shifts:
    # The default step makes the same gamma and normal draws as a plain one, but inside loops.
    step = getattr(course.dynamics, "plain_step", course.dynamics.step)
    step(t, span, state, draws := InformedDraws(NormalDraws()))
    return draws.information


class _Shiftable:
    """A course whose particles end with the shifts, so that the moments have a slope in them."""

    def __init__(self, course: Course) -> None:
        self._course, self._none = course, no_shifts(course)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._course, name)

    def start(self, draws: Any) -> Particle:
        return _joined(self._course.start(draws), self._none)

    def opened(self, particle: Particle, leg: Leg) -> Particle:
        own, shifts = _parted(particle)
        return _joined(self._course.opened(own, leg), shifts)

    def _step(self, leg: Leg, span: Any, draws: Any, number: Any, carry: Any) -> Any:
        own, shifts = _parted(carry[0])
        after, _ = self._course._step(leg, span, shifted(draws, shifts), number, (own, None))
        return _joined(after, shifts), None


def _joined(particle: Particle, shifts: Any) -> Particle:
    return Particle(particle.state, [*particle.counts, shifts])


def _parted(particle: Particle) -> tuple[Particle, Any]:
    return Particle(particle.state, particle.counts[:-1]), particle.counts[-1]
