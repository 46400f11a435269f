"""A filter's particles under a guide: an auxiliary filter, with steered noise and exact weights.

A particle's ancestor and noise come from a mixture. One part is the bootstrap filter's. In the
other, ancestors are chosen for how well they suit the later data, and the noise is shifted towards
those data. A weight is the bootstrap filter's density over the mixture's, so no guide can raise it
by more than 1 / `_UNGUIDED`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import FastDraws
from epijax.dynamics.random._steered_draws import take_log_ratio, weighed
from epijax.dynamics.stochastic._course import Course, Leg, Particle
from epijax.dynamics.stochastic._linearised import LinearLegs
from epijax.dynamics.stochastic._moments import _flat
from epijax.likelihoods.particle._guide import Guide, guide_of
from epijax.likelihoods.particle._moments import _values

# The bootstrap filter's share. Less gains nothing, and leaves fewer particles for filtered means.
_UNGUIDED = 0.1
_UNLIKELY = 10.0  # a log ratio of the two densities that no unsteered particle reaches


class Steering(NamedTuple):
    """Of each particle, since it was last resampled."""

    log_ratio: Array  # of the guided part's density to the bootstrap filter's
    is_steered: Array  # whether it belongs to the guided part
    shifts: Array  # those that its last leg took


class Guidance:
    """Each method takes all the particles, and one leg's `guide`."""

    def __init__(self, course: Course, series: State, count: int) -> None:
        legs = LinearLegs(course)
        self._course, self._count, self._as_shifts = course, count, legs.as_shifts
        self.guides = guide_of(legs, series)

    def start(self, draws: FastDraws) -> Steering:
        return self._sorted(jnp.zeros(self._count), draws)

    def propose(
        self, particles: Particle, steering: Steering, leg: Leg, guide: Guide, draws: FastDraws
    ) -> tuple[Particle, Steering]:
        """As `Course.advance`, and with the same random numbers."""
        course, span = self._course, (leg.end - leg.start) / jnp.maximum(leg.steps, 1)

        def advance(particle: Particle, before: Steering, index: Array) -> Any:
            shifts, own = guide.steering(_flat(particle)), draws.of(index).fork(leg.number + 1)

            def step(number: Array, carry: tuple[Particle, Array]) -> tuple[Particle, Array]:
                steered = weighed(own, self._as_shifts(shifts), before.is_steered)
                after, _ = course._step(leg, span, steered, number, (carry[0], None))
                return after, carry[1] + take_log_ratio(steered)

            first = course.opened(particle, leg), before.log_ratio
            particle, log_ratio = lax.fori_loop(0, leg.steps, step, first)
            taken = jnp.where(before.is_steered, shifts, 0.0)
            return particle, Steering(log_ratio, before.is_steered, taken)

        return jax.vmap(advance)(particles, steering, jnp.arange(self._count))

    def weigh(self, fits: Array, steering: Steering) -> Array:
        """Log weights, from the log probability of the row given each particle."""
        log_weights = fits - _log_mixture(steering.log_ratio)
        # NaN is no fault of the model where only the steering leads, as to a negative rate.
        is_lost = jnp.isnan(log_weights) & steering.is_steered & ~(steering.log_ratio < _UNLIKELY)
        return jnp.where(is_lost, -jnp.inf, log_weights)

    def look_ahead(self, particles: Particle, weights: Array, guide: Guide) -> tuple[Array, Array]:
        """The weights by which to choose ancestors, and the log ratio that each hands on."""
        ahead = jax.vmap(lambda one: guide.look_ahead(_flat(one)))(particles)
        ahead = jnp.where(weights > 0, ahead, -jnp.inf)
        log_weights = jnp.log(weights / weights.sum())
        log_ratio = ahead - jax.nn.logsumexp(log_weights + ahead)
        # A guide that has failed favours no particle.
        log_ratio = jnp.where(jnp.isnan(log_ratio).any(), 0.0, log_ratio)
        return jnp.exp(log_weights + _log_mixture(log_ratio)), log_ratio

    def offspring(self, log_ratio: Array, ancestors: Array, draws: FastDraws) -> Steering:
        return self._sorted(jnp.take(log_ratio, ancestors, mode="clip"), draws)

    def _sorted(self, log_ratio: Array, draws: FastDraws) -> Steering:
        """Each particle falls to a part of the mixture by that part's chance of choosing it."""
        chance_unguided = _UNGUIDED * jnp.exp(-_log_mixture(log_ratio))
        is_steered = draws.uniform((self._count,)) > chance_unguided
        return Steering(
            log_ratio, is_steered, jnp.zeros((self._count, self.guides.shifts.shape[1]))
        )


def has_values(values: State) -> Any:
    """Whether anything is observed at the end of a leg."""
    return jnp.any(jnp.array([~jnp.isnan(_values(given)).all() for given in values.values()]))


def _log_mixture(log_ratio: Array) -> Array:
    """The mixture's density over the bootstrap filter's."""
    return jnp.logaddexp(np.log(_UNGUIDED), np.log1p(-_UNGUIDED) + log_ratio)
