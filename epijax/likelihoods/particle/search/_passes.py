"""Compiled passes through the data: with wandering parameters, or for a gradient."""

import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import FastDraws, NotedDraws
from epijax.dynamics.stochastic._course import Course, Particle
from epijax.dynamics.stochastic._simulate import PERTURBING, RESAMPLING
from epijax.dynamics.stochastic._state_space import StateSpaceSteps
from epijax.likelihoods.particle._blocks import interact
from epijax.likelihoods.particle._bootstrap import Weights, filter_loop
from epijax.likelihoods.particle._resampling import systematic
from epijax.likelihoods.particle._rows import log_weight, observed, with_values
from epijax.likelihoods.particle.search._space import Space
from epijax.runtime._compile import Program, call_once, remembered
from epijax.runtime._errors import ModelError, check_memory, listing, silenced
from epijax.runtime._jaxprs import Traced
from epijax.runtime._private import default_device

_PULL = 0.1  # of each block's copy of a shared parameter towards their mean, at each row
_DISCOUNT = 0.97  # MOP-α's α: how much of a particle's history its gradient keeps from row to row


class Wandered(NamedTuple):
    swarm: Any  # (particle, block, coordinate)
    terms: Any  # (row, block)
    means: Any  # (leg, block, coordinate)
    samples: Any  # one particle of each leg


class Passes:
    """`course_of` gives the course under values of the estimated parameters, by name.

    Each pass takes a group of starts, along the first axis of its arguments.
    """

    def __init__(
        self, course_of: Callable[[State], Course], course: Course, data: Observations, space: Space
    ) -> None:
        self._course_of, self.course, self.data, self.space = course_of, course, data, space
        self.series, self.legs = observed(course, data), len(course.points)

        def probe(values: State, t: Array, span: Array, state: State) -> Any:
            own, first, later = course_of(values), NotedDraws(t), NotedDraws(t)
            flows = {
                name: jnp.broadcast_to(-span, own.dynamics.shape) for name in own.dynamics.flows
            }
            moved = own.dynamics.step(t, span, state, later)
            start = own.dynamics.start(own.t0, first)
            self.smooth = (
                first.smooth and later.smooth and isinstance(own.dynamics, StateSpaceSteps)
            )
            for distribution in own.dynamics.distributions(t, state, flows).values():
                later.note(distribution)
            self._kinds = (*first.kinds, *later.kinds)
            return [own.t0, (start, first.arrays), (moved, later.arrays)]

        values = jax.eval_shape(space.values, np.zeros((space.rows, space.size)))
        with silenced():
            self.probe = Traced(probe, values, 0.0, 0.0, course.blank)
        labels = {name: name for name in values}, "", "", dict.fromkeys(course.blank, "")
        parts = (set().union(*jax.tree.leaves(x)) for x in self.probe.sources(labels))
        timing, _, later = (part - {""} for part in parts)
        refuse_moving_start(timing)
        self.initial = ~space.mask(later)  # the coordinates that only the initial state reads

    def wander(self, swarms: Any, walks: Any, kicks: Any, fences: Any, seeds: Any) -> Wandered:
        """One pass of IF2. `walks` and `kicks` are the roots of the steps at each row and at t0.

        A swarm stays between the two `fences`.
        """
        states = sum(x.size for x in self.course.blank.values())
        check_memory(6 * swarms[..., 0, 0].size * (states + swarms[0, 0].size), "particles")
        return self._run("wander", self._wander, swarms, walks, kicks, fences, seeds)

    def slopes(self, points: Any, particles: int, seeds: Any) -> tuple[Any, Any]:
        """The terms, and the gradient of their sum in each leg's own copy of the point."""
        return self._run(("slopes", particles), partial(self._slopes, particles), points, seeds)

    @property
    def differentiable(self) -> bool:
        return remembered((self._key, "differentiable"), self._has_gradient)

    def _has_gradient(self) -> bool:
        point = np.zeros((self.space.rows, self.space.size))
        try:
            with silenced():
                return self.smooth and bool(
                    jax.eval_shape(partial(self._slopes, 2), point, np.uint64(0), self.series)
                )
        except (TypeError, ValueError, NotImplementedError):  # as of a sampler's rejection loop
            return False

    def blocks_interact(self, point: np.ndarray) -> bool:
        blocks = self.space.blocks
        return bool(blocks.dim and call_once(lambda x: interact(self.own(x), blocks), point))

    def refuse_shared_elements(self, point: np.ndarray) -> None:
        """A vector as long as there are units may yet serve them all, as weekdays' effects do."""
        space, own = self.space, self.space.mask(self.space.by_block)

        def reaches_others(x: Array) -> Array:
            return interact(
                self.own(x), space.blocks, lambda half: self.own(x + 0.1 * half[:, None] * own)
            )

        reaches = own.any() and bool(call_once(reaches_others, point))
        if reaches and not self.blocks_interact(point):
            raise ModelError(
                f"With `blocks`, {listing(sorted(space.by_block))} must have an element for each "
                f"`{space.blocks.dim}`, but an element acts on other units too. Estimate shared "
                "elements under names of their own."
            )

    def outline(self) -> list[Any]:
        """What `signature` does not see: the distributions' names, the steps and the windows."""
        # Sorted, since the order of a distribution's fields differs between processes.
        names = sorted(
            name for kind in self._kinds for name in re.findall(r"(\w+)'>", kind) or [kind]
        )
        course = self.course
        return [names, course.dynamics.dt, list(course.counters), dict(course.starts)]

    def signature(self) -> np.ndarray:
        """Numbers that tell this model from another, under any release."""

        def at(number: Array, t: Array) -> Array:
            point = jnp.cos(number + np.arange(self.space.size)) * np.ones((self.space.rows, 1))
            state = {name: 3 + x + number for name, x in self.course.zeros().items()}
            span = jnp.minimum(self.course.dynamics.dt, 1.0)
            found = jax.tree.leaves(self.probe(self.space.values(point), t, span, state))
            return sum(jnp.nansum(jnp.arcsinh(jnp.asarray(x, float))) for x in found) + span

        times = self.course.times
        return np.asarray(call_once(jax.vmap(at), np.arange(len(times)) % 5.0, times))

    @cached_property
    def _key(self) -> Any:
        space, course = self.space, self.course
        bounds = Traced(space.values, np.zeros((space.rows, space.size))).fingerprint()
        shapes = tuple(np.shape(x) for x in jax.tree.leaves(self.series))
        layout = (
            jax.tree.structure(self.data),
            course.dynamics.dt,
            course.counters,
            repr(course.flows),
        )
        return self.probe.fingerprint(), self._kinds, bounds, space.blocks, shapes, layout

    def _run(self, name: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        def grouped(series: State, *arguments: Any) -> Any:
            if len(arguments[0]) > 1:
                return jax.vmap(lambda *own: function(*own, series))(*arguments)
            return jax.tree.map(lambda x: x[None], function(*(x[0] for x in arguments), series))

        key = self._key, name, arguments[0].shape, default_device()
        with silenced():
            program = remembered(
                key, lambda: Program(grouped, self.series, *arguments, vectorised=True)
            )
        return program.ready()(self.series, *arguments)

    def own(self, point: Array) -> Course:
        return self._course_of(self.space.values(point))

    def _wander(
        self, swarm: Array, walk: Array, kick: Array, fence: Array, seed: Array, series: State
    ) -> Any:
        """Ionides and others (2015); with blocks, Ionides, Ning and Wheeler (2024)."""
        course, blocks, shared = self.course, self.space.blocks, self.space.shared
        draws, everyone = FastDraws(seed), jnp.arange(len(swarm))

        def nudged(swarm: Array, root: Array, number: Any) -> Array:
            noise = draws.fork(PERTURBING).fork(number).sample(dist.Normal().expand(swarm.shape))
            return jnp.clip(swarm + jnp.einsum("pbj,bij->pbi", noise, root), *fence)

        def propose(pairs: Any, at: Any) -> Any:
            def move(point: Array, particle: Particle, index: Array) -> Particle:
                return self.own(point).advance(particle, at[0], draws.of(index))

            swarm = nudged(pairs[0], walk, at[0].number + 1)
            return swarm, jax.vmap(move)(swarm, pairs[1], everyone)

        def weigh(pairs: Any, at: Any) -> Array:
            return jax.vmap(lambda x, one: log_weight(self.own(x), one, at[0], at[1], blocks))(
                *pairs
            )

        def resample(pairs: Any, weights: Weights, at: Any) -> Any:
            own = draws.fork(RESAMPLING).fork(at[0].number)
            ancestors = blocks.each(systematic, weights.plain, own)
            rows = ancestors.reshape(len(ancestors), -1, 1)
            swarm = jnp.take_along_axis(pairs[0], rows, 0, mode="clip")
            means = swarm.mean(axis=0)
            if shared.any():
                swarm += _PULL * shared * (means.mean(axis=0) - means)
            record = weights.term.reshape(-1), means, swarm[at[0].number * 7919 % len(swarm)]
            return (swarm, blocks.taken(pairs[1], ancestors)), None, record

        swarm = nudged(swarm, kick, 0)
        first = jax.vmap(lambda x, index: self.own(x).start(draws.of(index)))(swarm, everyone)
        legs = with_values(course, series)
        (swarm, _), _, (terms, *path) = filter_loop((swarm, first), legs, propose, weigh, resample)
        return Wandered(swarm, course.on_rows(terms), *path)

    def _slopes(self, particles: int, point: Array, seed: Array, series: State) -> Any:
        """MOP-α (Tan, Hooker and Ionides 2024). The first copy is that of the initial state."""
        course, blocks = self.course, self.space.blocks
        draws, everyone = FastDraws(seed), jnp.arange(particles)

        @jax.checkpoint
        def propose(particles: Particle, at: Any) -> Particle:
            own = self.own(at[2])
            return jax.vmap(lambda x, i: own.advance(x, at[0], draws.of(i), True))(
                particles, everyone
            )

        def weigh(particles: Particle, at: Any) -> Array:
            own = self.own(at[2])
            return jax.vmap(lambda one: log_weight(own, one, at[0], at[1], blocks))(particles)

        def resample(particles: Particle, weights: Weights, at: Any) -> Any:
            own = draws.fork(RESAMPLING).fork(at[0].number)
            ancestors = blocks.each(systematic, lax.stop_gradient(weights.plain), own)
            # The weights that are carried on all equal 1, and only their gradients differ.
            logs = jnp.take_along_axis(weights.logs, ancestors, 0, mode="clip")
            carried = _DISCOUNT * (logs - lax.stop_gradient(logs))
            return blocks.taken(particles, ancestors), carried - carried.mean(axis=0), weights.term

        def height(copies: Array) -> tuple[Array, Array]:
            own = self.own(copies[0])
            first = jax.vmap(lambda index: own.start(draws.of(index)))(everyone)
            legs, even = (
                (*with_values(course, series), copies[1:]),
                jnp.zeros((particles, *blocks.shape)),
            )
            terms = filter_loop(first, legs, propose, weigh, resample, even)[2]
            return terms.sum(), course.on_rows(terms).reshape(len(course.rows), -1)

        return jax.grad(height, has_aux=True)(jnp.tile(point, (self.legs + 1, 1, 1)))[::-1]


def refuse_moving_start(names: Any) -> None:
    for name in sorted(names):
        raise ModelError(
            f"`t0` reads `{name}`, but all particles must start together. Estimate the size of "
            "the initial state instead, or use `ej.fit`."
        )
