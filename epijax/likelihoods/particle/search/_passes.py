"""Compiled passes through the data: IF2's, with perturbed parameters, and plain filters."""

import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import FastDraws, NotedDraws
from epijax.dynamics.stochastic._course import Course, Particle
from epijax.dynamics.stochastic._simulate import PERTURBING, RESAMPLING
from epijax.likelihoods.particle._blocks import interact
from epijax.likelihoods.particle._bootstrap import Settings, Weights, filter_loop, run_filter
from epijax.likelihoods.particle._resampling import systematic
from epijax.likelihoods.particle._rows import log_weight, observed, with_values
from epijax.likelihoods.particle.search._space import Space
from epijax.runtime._compile import Program, call_once, remembered
from epijax.runtime._errors import ModelError, check_memory, silenced
from epijax.runtime._jaxprs import Traced
from epijax.runtime._private import default_device

_PULL = 0.1  # of each block's copy of a shared parameter towards their mean, at each row


class Pass(NamedTuple):
    swarm: Any  # (particle, block, coordinate)
    terms: Any  # (row, block)
    means: Any  # (leg, block, coordinate)
    samples: Any  # one particle of each leg


class Passes:
    """`course_of` gives the course under values of the estimated parameters, by name.

    Each pass takes a group of starts, along the first axis of its arguments. Only plain filters
    are ever `guided`.
    """

    def __init__(
        self,
        course_of: Callable[[State], Course],
        course: Course,
        data: Observations,
        space: Space,
        guided: bool,
    ) -> None:
        self._course_of, self.course, self.data, self.space = course_of, course, data, space
        self._guided = guided
        self.series, self.legs = observed(course, data), len(course.points)

        def probe(values: State, t: Array, span: Array, state: State) -> Any:
            own, first, later = course_of(values), NotedDraws(t), NotedDraws(t)
            flows = {
                name: jnp.broadcast_to(-span, own.dynamics.shape) for name in own.dynamics.flows
            }
            moved = own.dynamics.step(t, span, state, later)
            start = own.dynamics.start(own.t0, first)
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

    def if2(self, swarms: Any, walks: Any, initial_steps: Any, bounds: Any, seeds: Any) -> Pass:
        """One pass of IF2, in which each swarm stays between its two `bounds`.

        `walks` and `initial_steps` are the roots of the perturbations at each row and at t0.
        """
        states = sum(x.size for x in self.course.blank.values())
        check_memory(6 * swarms[..., 0, 0].size * (states + swarms[0, 0].size), "particles")
        return self._run("if2", self._if2, swarms, walks, initial_steps, bounds, seeds)

    def filters(self, points: np.ndarray, particles: int, seeds: np.ndarray) -> np.ndarray:
        """The terms (point, row, block) of a filter at each point."""
        return np.asarray(
            self._run(("filter", particles), partial(self._filter, particles), points, seeds)
        )

    def blocks_interact(self, point: np.ndarray) -> bool:
        blocks = self.space.blocks
        return bool(blocks.dim and call_once(lambda x: interact(self.own(x), blocks), point))

    def fingerprint(self) -> str:
        """Of all that a filter computes. It may change with any release of any library."""
        point = np.zeros((self.space.rows, self.space.size))
        with silenced():
            traced = Traced(partial(self._filter, 2), point, np.uint64(0), self.series)
        return traced.lasting_fingerprint

    def outline(self) -> list[Any]:
        """What `signature` does not see: the distributions' names, the steps and the windows."""
        # Sorted, since the order of a distribution's fields differs between processes.
        names = sorted(
            name for kind in self._kinds for name in re.findall(r"(\w+)'>", kind) or [kind]
        )
        course = self.course
        return [names, course.dynamics.dt, list(course.counters), dict(course.starts)]

    def signature(self, times: np.ndarray) -> np.ndarray:
        """Numbers that tell this model from another at these times, under any release."""

        def at(number: Array, t: Array) -> Array:
            point = jnp.cos(number + np.arange(self.space.size)) * np.ones((self.space.rows, 1))
            state = {name: 3 + x + number for name, x in self.course.zeros().items()}
            span = jnp.minimum(self.course.dynamics.dt, 1.0)
            found = jax.tree.leaves(self.probe(self.space.values(point), t, span, state))
            return sum(jnp.nansum(jnp.arcsinh(jnp.asarray(x, float))) for x in found) + span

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
        return (
            self.probe.fingerprint(),
            self._kinds,
            bounds,
            space.blocks,
            shapes,
            layout,
            self._guided,
        )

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

    def _if2(
        self,
        swarm: Array,
        walk: Array,
        initial_step: Array,
        bounds: Array,
        seed: Array,
        series: State,
    ) -> Any:
        """Ionides and others (2015); with blocks, Ionides, Ning and Wheeler (2024)."""
        course, blocks, shared = self.course, self.space.blocks, self.space.shared
        draws, everyone = FastDraws(seed), jnp.arange(len(swarm))

        def perturbed(swarm: Array, root: Array, number: Any) -> Array:
            noise = draws.fork(PERTURBING).fork(number).sample(dist.Normal().expand(swarm.shape))
            return jnp.clip(swarm + jnp.einsum("pbj,bij->pbi", noise, root), *bounds)

        def propose(pairs: Any, at: Any) -> Any:
            def move(point: Array, particle: Particle, index: Array) -> Particle:
                return self.own(point).advance(particle, at[0], draws.of(index))

            swarm = perturbed(pairs[0], walk, at[0].number + 1)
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

        swarm = perturbed(swarm, initial_step, 0)
        first = jax.vmap(lambda x, index: self.own(x).start(draws.of(index)))(swarm, everyone)
        legs = with_values(course, series)
        (swarm, _), _, (terms, *path) = filter_loop((swarm, first), legs, propose, weigh, resample)
        return Pass(swarm, course.on_rows(terms), *path)

    def _filter(self, particles: int, point: Array, seed: Array, series: State) -> Array:
        settings = Settings(particles, blocks=self.space.blocks, guided=self._guided)
        terms = run_filter(self.own(point), series, FastDraws(seed).key(), settings).terms
        return terms.reshape(len(terms), -1)


def refuse_moving_start(names: Any) -> None:
    for name in sorted(names):
        raise ModelError(
            f"`t0` reads `{name}`, but all particles must start together. Estimate the size of "
            "the initial state instead, or use `ej.fit`."
        )
