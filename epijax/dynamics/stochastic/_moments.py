"""The mean and covariance of a stochastic process, from its own step: a linear noise approximation.

The step is run with `NormalDraws`, so stages, strata, delays and gamma noise need no code here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from epijax.dynamics.random._normal_draws import NormalDraws
from epijax.dynamics.stochastic._adaptive import MOST_STEPS, AdaptiveSteps
from epijax.dynamics.stochastic._course import Course, Leg, Particle

_MOST_SPELLED_OUT = 16


class Moments(NamedTuple):
    """Of a particle, as one flat vector."""

    mean: Array
    covariance: Array
    slope: Array | None = None  # if wanted: the mean's derivative in where it started


class MomentSteps:
    """For compartments or a renewal process. `unravel` makes a particle of a flat vector."""

    def __init__(self, course: Course) -> None:
        self.course, dynamics = course, course.dynamics
        shapes = jax.eval_shape(lambda: course.start(NormalDraws()))
        blank = jax.tree.map(lambda x: np.zeros(x.shape), shapes)
        self.size = sum(x.size for x in jax.tree.leaves(blank))
        self.unravel: Callable[[Array], Particle] = ravel_pytree(blank)[1]
        drivers = dynamics.visible(blank.state).keys() - {*dynamics.counted}
        state = {name: np.full(x.shape, name not in drivers) for name, x in blank.state.items()}
        marks = Particle(state, jax.tree.map(lambda x: x == 0, blank.counts))
        self.is_count = np.concatenate([x.ravel() for x in jax.tree.leaves(marks)])

    def start(self) -> Moments:
        none = Moments(jnp.zeros(self.size), jnp.zeros((self.size, self.size)))
        return self._through(lambda _, draws: self.course.start(draws), none)

    def advance(self, moments: Moments, leg: Leg) -> Moments:
        """At the end of `leg`."""
        moments = self._opened(moments, leg)
        if isinstance(self.course.dynamics, AdaptiveSteps):
            return self._in_own_steps(moments, leg)
        span = (leg.end - leg.start) / jnp.maximum(leg.steps, 1)

        def step(number: Array, moments: Moments) -> Moments:
            return self._step(moments, leg._replace(start=leg.start + number * span), span)

        return lax.fori_loop(0, leg.steps, step, moments)

    def _opened(self, moments: Moments, leg: Leg) -> Moments:
        kept = _flat(self.course.opened(self.unravel(jnp.ones(self.size)), leg))
        mean, covariance, slope = moments
        slope = None if slope is None else kept[:, None] * slope
        return Moments(kept * mean, jnp.outer(kept, kept) * covariance, slope)

    def _in_own_steps(self, moments: Moments, leg: Leg) -> Moments:
        """Each of the default's shorter steps has its own noise, so they are taken one by one."""
        dynamics: Any = self.course.dynamics
        longest = (leg.end - leg.start) / jnp.maximum(leg.steps, 1)

        def step(carry: Any) -> Any:
            t, guess, count, moments = carry
            mean = dynamics.mean_step(t, leg.end - t, guess, self.unravel(moments.mean).state)
            reached = jnp.where(mean.span < leg.end - t, t + mean.span, leg.end)
            moments = self._step(moments, leg._replace(start=t), mean.span)
            return reached, jnp.minimum(mean.next_span, longest), count + 1, moments

        first = jnp.asarray(leg.start, float), jnp.asarray(longest, float), 0, moments
        t, _, _, moments = lax.while_loop(
            lambda x: (x[0] < leg.end) & (x[2] < MOST_STEPS) & (leg.steps > 0), step, first
        )
        return moments._replace(
            mean=jnp.where((t < leg.end) & (leg.steps > 0), jnp.nan, moments.mean)
        )

    def _step(self, moments: Moments, leg: Leg, span: Any) -> Moments:
        def step(particle: Particle, draws: NormalDraws) -> Particle:
            return self.course._step(leg, span, draws, 0, (particle, None))[0]

        return self._through(step, moments)

    def _through(self, step: Callable[[Particle, Any], Particle], moments: Moments) -> Moments:
        counting, size = NormalDraws(), self.size
        jax.eval_shape(lambda x: step(self.unravel(x), counting), moments.mean)

        def moved(both: Array) -> tuple[Array, Array]:
            after = _flat(step(self.unravel(both[:size]), NormalDraws(both[size:])))
            return after, after

        both = jnp.concatenate([moments.mean, jnp.zeros(counting.used)])
        slopes, mean = jax.jacfwd(moved, has_aux=True)(both)
        # A rate such as I ** 0.97 has no derivative where nobody is infected.
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
        own, noise = slopes[:, :size], slopes[:, size:]
        covariance = _dot(_dot(own, moments.covariance), own.T) + _dot(noise, noise.T)
        return Moments(
            mean, covariance, None if moments.slope is None else _dot(own, moments.slope)
        )


def _flat(particle: Particle) -> Array:
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(particle)])


def _dot(a: Array, b: Array) -> Array:
    """Spelled out where it is small, as XLA then compiles the whole loop: seven times as fast."""
    return (a[:, :, None] * b).sum(axis=1) if len(a) <= _MOST_SPELLED_OUT else a @ b
