"""Metropolis on a population's mixture: independent moves, near moves, and moves of the rest.

Every proposal leaves the approximation as it is, so each is accepted by its importance weight.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.methods._fit_state import Approximation, FitState
from epijax.methods.approximation._hard_parameters import followed
from epijax.methods.kernels._kernel import LoopKernel, iterated
from epijax.program._target import needed_gradient
from epijax.runtime._seeds import NO_KEY
from epijax.runtime._vectorised import Vectorised, take
from epijax.samplers import _random
from epijax.samplers.approximate import _student
from epijax.samplers.approximate._mixture import to_standard
from epijax.samplers.kernels._crank_nicolson import moved, moved_standard, varied

MOVES = 12  # in an iteration, so that few draws are kept in vain
_SHORTEST, _LONGEST = 0.1, 2.0  # steps of the rest; those over 1 are independent draws


class Chain(NamedTuple):
    point: Any  # of the hard parameters
    standard: Any  # of the rest's transport


class _Visit(NamedTuple):
    """A chain with all that has been worked out there."""

    chain: Chain
    log_terms: Any  # of the hard parameters' proposal
    rest: Any  # a position, whose hard coordinates are still to be filled in
    shift: Any  # of the rest, as they follow the hard parameters
    rest_log_weight: Any  # its part of the importance weight
    log_weight: Any
    row: Any


class MixtureMetropolis(LoopKernel):
    name, description = "mixture", "Metropolis on a tempered population's mixture"
    usual_warmup = 32  # chains start at members of the population
    most_growth = 2.0

    def blank(self) -> Chain:
        chains, real = self.options.chains, self.density.origin.dtype
        return Chain(*np.zeros((2, chains, self.target.dimension), real))

    def shared(self, fit: FitState) -> Approximation:
        return fit.approximation

    def start(self, fits: Sequence[FitState], positions: Sequence[np.ndarray | None]) -> list[Any]:
        states = []
        for fit, given in zip(fits, positions, strict=True):
            (rest, *_, hard), state = fit.approximation, self.blank()
            assert hard is not None
            points = state.point[:, : len(hard.index)]
            if given is None:
                points[:] = np.resize(hard.population.points, points.shape)
            else:
                points[:] = hard.points_of(given)
                if step := hard.newton_step:
                    start = np.where(
                        np.isin(np.arange(len(step.start)), hard.index), given, step.start
                    )
                    given = given - (followed(self.target, fit, start, step) - start)
                given = given.copy()
                given[:, hard.index] = rest.transports.mean[0, hard.index]
                state.standard[:] = to_standard.each([(rest, given)])[0][1]
            states.append(state)
        return states

    def _loop(self, capacity: int, in_lanes: bool) -> Vectorised:
        terms, width, density = self.density.terms, self.density.record_size, self.density

        def step(key: Array, chain: Chain, _: Array, shared: Any, arguments: Any) -> Any:
            def gradient(position: Array) -> Array:
                return needed_gradient(density, self.name)(position, jnp.ones(()), arguments)[1]

            at = lambda x: terms(x, NO_KEY, arguments), gradient
            return _iteration(*at, width, key, chain, shared)

        chunk = iterated(jax.random.key_data, step, capacity, in_lanes)
        return self._compiled((type(self), in_lanes), chunk, small_operations=True)


def _iteration(
    terms: Any, gradient: Any, width: int, key: Array, chain: Chain, approximation: Approximation
) -> tuple[Chain, dict[str, Array]]:
    """Its first move only evaluates the chain's own place, so the density is traced once."""
    rest, hard = take(approximation.mixture.transports, 0), approximation.hard
    assert hard is not None
    proposal, size = hard.population.proposal, len(hard.index)
    has_rest = size < len(chain.standard)
    keys = _random.words(key, 4 * (MOVES + 1)).reshape(-1, 2, 2)

    def move_hard(at: _Visit, key: Array, step: Array) -> _Visit:
        point = moved(proposal, at.chain.point[:size], at.log_terms, key, step)
        point = jnp.where(jnp.isfinite(point).all(), point, at.chain.point[:size])  # out of bounds
        chain = at.chain._replace(point=at.chain.point.at[:size].set(point))
        return at._replace(chain=chain, log_terms=proposal.log_terms(point))

    def move_rest(at: _Visit, key: Array, step: Array) -> _Visit:
        standard = moved_standard(at.chain.standard, key, step)
        position, log_jacobian = rest.forward(standard)
        # The transport's own hard coordinates are spare, and get a normal density of their own.
        spare = (position - rest.mean)[hard.index] * jnp.diag(rest.inverse_root)[hard.index]
        log_weight = log_jacobian - jnp.sum(spare**2) / 2 - _student.log_density(standard)
        chain = at.chain._replace(standard=standard)
        return at._replace(chain=chain, rest=position, rest_log_weight=log_weight)

    def move(number: Array, carry: Any) -> Any:
        at, accepted, failures = carry
        own = keys[number]
        uniforms = _random.uniforms(own[0], 2)
        # Of each three moves, the first is independent and the second near.
        kind = (number + 2) % 3
        step = jnp.where(kind == 0, 1.0, varied(hard.population.step, uniforms[0]))
        if has_rest:
            length = jnp.minimum(_SHORTEST * (_LONGEST / _SHORTEST) ** uniforms[0], 1.0)
            step = jnp.where(kind == 2, length, step) * (number > 0)
            new = lax.cond(kind == 2, move_rest, move_hard, at, own[1], step)
        else:
            new = jax.tree.map(
                lambda *x: jnp.where(number > 0, *x), move_hard(at, own[1], step), at
            )
        values, log_jacobian = hard.compression.forward(new.chain.point[:size], jnp)
        if newton := hard.newton_step:
            start, stays = jnp.asarray(newton.start).at[hard.index].set(values), kind == 2
            shift = lax.cond(
                stays & (number > 0), lambda: at.shift, lambda: newton.along(gradient(start), jnp)
            )
            new = new._replace(shift=shift)
        found = terms(position := (new.rest + new.shift).at[hard.index].set(values))
        log_weight = found.log_density + log_jacobian + new.rest_log_weight
        log_weight -= jax.nn.logsumexp(new.log_terms)
        failed = ~(log_weight < jnp.inf)
        row = {"position": position, "record": found.record, "lp": found.log_density}
        new = new._replace(log_weight=jnp.where(failed, -jnp.inf, log_weight), row=row)
        is_new = jnp.any(position != at.row["position"])
        moves = is_new & (jnp.log(uniforms[1]) < new.log_weight - at.log_weight) | (number == 0)
        at = jax.tree.map(lambda *x: jnp.where(moves, *x), new, at)
        return at, accepted + moves, failures + failed

    zero, none = jnp.zeros(()), np.int32(0)
    row = {"position": chain.standard, "record": jnp.zeros(width), "lp": zero}
    first = _Visit(
        chain,
        proposal.log_terms(chain.point[:size]),
        chain.standard,
        0 * chain.standard,
        zero,
        zero,
        row,
    )
    at, accepted, failures = lax.fori_loop(0, MOVES + 1, move, (first, none, none))
    statistics = {"acceptance_rate": (accepted - 1) / MOVES, "evaluations": none + MOVES + 1}
    return at.chain, at.row | statistics | {"failures": failures}
