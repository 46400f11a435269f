"""What the later data say of the state on each row, by a backward information filter.

The process is linearised along a reference path, and each value is taken as normal. The log
probability of all later values is then a quadratic in the state. It only guides a filter, whose
weights stay exact however poor it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.stochastic._course import Leg
from epijax.dynamics.stochastic._linearised import LinearLeg, LinearLegs
from epijax.dynamics.stochastic._moments import Moments, MomentSteps
from epijax.likelihoods.particle._moments import _distribution, _values, updated
from epijax.likelihoods.particle._rows import WithLate, with_values

# The first reference is the filtered mean, and each later one the last pass's smoothed mean.
PASSES = 2
_LEAST_KEPT = 0.1  # of a count in one pass, which a linear smoother could make negative
_MOST_SHIFT = 8.0  # standard deviations of a leg's total noise; a guide that asks for more is lost
_ROUNDING = 1e-10


class Quadratic(NamedTuple):
    """A log probability, less a constant, in the distance from a reference state."""

    gradient: Array
    precision: Array

    def at(self, distance: Array) -> Array:
        return jnp.sum(distance * (self.gradient - _times(self.precision, distance) / 2))

    def gradient_at(self, distance: Array) -> Array:
        return self.gradient - _times(self.precision, distance)


class Guide(NamedTuple):
    """For one leg, or stacked for all. States are flat vectors."""

    start: Array  # the reference at the leg's start
    end: Array
    later: Quadratic  # the values after the leg, given its end
    shifts: Array  # the mean of the leg's noise given all values, from the reference
    feedback: Array  # their derivative in the leg's start
    limits: Array

    def look_ahead(self, end: Array) -> Array:
        return self.later.at(end - self.end)

    def steering(self, start: Array) -> Array:
        shifts = self.shifts + _times(self.feedback, start - self.start)
        shifts = jnp.clip(shifts, -self.limits, self.limits)
        return jnp.where(jnp.isfinite(shifts), shifts, 0.0)


class _Along(NamedTuple):
    """One leg along the reference path."""

    start: Array
    end: Array
    linear: LinearLeg
    values: Quadratic  # those at the leg's end


def guide_of(legs: LinearLegs, series: State) -> Guide:
    steps = legs.steps
    first, inputs = steps.start(), with_values(steps.course, series)

    def improve(ends: Array, is_first: Array) -> tuple[Array, Guide]:
        def linearise(known: Moments, at: Any) -> tuple[Moments, _Along]:
            (leg, values), end = at
            linear = legs.about(known.mean, leg)
            after = lax.cond(
                is_first,
                lambda: _filtered(steps, known, linear, leg, values),
                lambda: known._replace(mean=end),
            )
            seen = _as_normal(steps, after.mean, leg, values)
            return after, _Along(known.mean, after.mean, linear, seen)

        path = lax.scan(linearise, first, (inputs, ends))[1]
        nothing = Quadratic(jnp.zeros(steps.size), jnp.zeros((steps.size, steps.size)))
        guide, expected = lax.scan(_back, nothing, path, reverse=True)[1]
        ends = path.end + lax.scan(_smoothed, jnp.zeros(steps.size), (path, expected))[1]
        return jnp.where(steps.is_count, jnp.maximum(ends, _LEAST_KEPT * path.end), ends), guide

    unknown = jnp.zeros((len(steps.course.points), steps.size))
    guides = lax.scan(improve, unknown, np.arange(PASSES) == 0)[1]
    return jax.tree.map(lambda values: values[-1], guides)


def _filtered(
    steps: MomentSteps, before: Moments, linear: LinearLeg, leg: Leg, values: State
) -> Moments:
    moments = Moments(linear.mean, _between(linear.slope, before.covariance) + linear.noise)
    for name, given in values.items():
        moments, _ = updated(steps, moments, leg, name, given)
    return moments


def _as_normal(steps: MomentSteps, state: Array, leg: Leg, values: State) -> Quadratic:
    """Each value with a mean that is linear in the state, and the variance that it has there."""
    gradient, precision = jnp.zeros(steps.size), jnp.zeros((steps.size, steps.size))
    for name, given in values.items():
        value = _values(given)
        slopes, (mean, variance) = _expected(steps, name, state, leg, value.shape)
        error = value.ravel() - mean
        usable = jnp.isfinite(error + slopes.sum(axis=1)) & (variance > 0)
        if isinstance(given, WithLate):  # a count so far says less than it seems to
            usable &= given.late.unsettled.ravel() == 0
        scaled = jnp.where(usable, slopes.T / jnp.sqrt(variance), 0.0)
        gradient += _times(scaled, jnp.where(usable, error / jnp.sqrt(variance), 0.0))
        precision += _times(scaled, scaled)
    return Quadratic(gradient, precision)


def _expected(steps: MomentSteps, name: str, state: Array, leg: Leg, shape: Any) -> Any:
    """The derivative of a series' mean in the state, and then its mean and variance."""

    def moments(x: Array) -> tuple[Array, tuple[Array, Array]]:
        found = _distribution(steps.course, name, steps.unravel(x), leg)
        mean = jnp.broadcast_to(jnp.asarray(found.mean, float), shape).ravel()
        return mean, (mean, jnp.broadcast_to(found.variance, shape).ravel())

    return jax.jacfwd(moments, has_aux=True)(state)


def _back(later: Quadratic, leg: _Along) -> tuple[Quadratic, tuple[Guide, Quadratic]]:
    """The values from a leg's end onwards, given its start. `expected` is given its mean end."""
    linear = leg.linear
    expected = _averaged(jax.tree.map(jnp.add, later, leg.values), linear.noise)
    gradient = expected.gradient_at(linear.mean - leg.end)
    earlier = Quadratic(
        _times(linear.slope.T, gradient), _between(linear.slope.T, expected.precision)
    )
    gain = linear.response.T / linear.information[:, None]
    feedback = -_times(linear.slope.T, _times(expected.precision, gain))
    limits = _MOST_SHIFT / jnp.sqrt(linear.information)
    guide = Guide(leg.start, leg.end, later, _times(gain, gradient), feedback, limits)
    return earlier, (guide, expected)


def _smoothed(distance: Array, at: tuple[_Along, Quadratic]) -> tuple[Array, Array]:
    """The mean distance from the reference given all values, at a leg's end from its start."""
    leg, expected = at
    mean = leg.linear.mean - leg.end + _times(leg.linear.slope, distance)
    distance = mean + _times(leg.linear.noise, expected.gradient_at(mean))
    return distance, distance


def _averaged(quadratic: Quadratic, noise: Array) -> Quadratic:
    """Over normal noise, one column of its Cholesky factor at a time. Both may be singular."""

    def over_one(k: Array, carry: tuple[Quadratic, Array]) -> tuple[Quadratic, Array]:
        (gradient, precision), left = carry
        is_new = left[k, k] > _ROUNDING * noise[k, k]
        column = jnp.where(is_new, left[k] / jnp.sqrt(left[k, k]), 0.0)
        pull = _times(precision, column)
        scale = 1 + jnp.sum(column * pull)
        gradient -= pull * jnp.sum(column * gradient) / scale
        precision -= jnp.outer(pull, pull) / scale
        return Quadratic(gradient, precision), left - jnp.outer(column, column)

    return lax.fori_loop(0, len(noise), over_one, (quadratic, noise))[0]


def _times(matrix: Array, vectors: Array) -> Array:
    """The matrix times each vector. Spelled out, so that XLA compiles a small loop whole."""
    return jnp.sum(matrix * vectors[..., None, :], axis=-1)


def _between(matrix: Array, symmetric: Array) -> Array:
    """matrix @ symmetric @ matrix.T"""
    return _times(matrix, _times(symmetric, matrix))
