"""The stable steady state of an ODE whose states cannot be negative.

Newton's method alone finds unstable states as readily as stable ones. So a turnover is added, which
replaces the state by a positive starting state at some rate. A fast turnover holds the state at
that start. It is slowed in stages, and Newton's method follows the state as it moves. Since every
state is fed all along, this cannot end where one that is empty would grow (Hofbauer 1990).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

# The first and last turnover, as multiples of the fastest rate. The last is near rounding error.
_FIRST, _LAST = 100.0, 1e-13
# By which one stage slows the turnover. Under the least, the path has come to a turning point.
_LEAST_FACTOR, _FIRST_FACTOR, _MOST_FACTOR = 1.02, 100.0, 1e4
# Newton's method converges quickly once no state changes by more than this share.
_CLOSE = 0.2
_MOST_TRIES = 6  # in one stage
# A usual search takes 10 to 40 steps, and a few more for each stratum that fills on its own.
_MOST_STEPS, _MORE_FOR_A_STATE = 300, 5


class Steady(NamedTuple):
    state: Array
    jacobian: Array
    eigenvalues: Array
    found: Array
    margin: Array  # an eigenvalue that is nearer to zero cannot be told from it


class _Search(NamedTuple):
    start: Array  # what the turnover feeds in
    solved: Array  # the state of the last finished stage
    turnover: Array  # of that stage
    factor: Array  # by which the present stage is slower
    trial: Array
    tries: Array
    steps: Array


def with_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
    return value, jacobian


def find_steady(
    field: Callable[[Array], Array], start: Array, pace: Array, can_empty: Array
) -> Steady:
    """From `start`, for a field whose fastest rate is about `pace`.

    Only the states that `can_empty` may be zero on the way.
    """
    identity, first, last = jnp.eye(len(start)), _FIRST * pace, _LAST * pace
    most = _MOST_STEPS + _MORE_FOR_A_STATE * len(start)

    def step(search: _Search) -> _Search:
        y, turnover = search.trial, search.turnover / search.factor
        slope, jacobian = with_jacobian(field, y)
        stays_empty = (y == 0) & (slope == 0)
        slope = jnp.where(stays_empty, 0.0, slope + turnover * (search.start - y))
        # Relative changes keep small states accurate beside large ones.
        units = jnp.where(y > 0, y, search.start + (search.start == 0))
        factors = lu_factor((turnover * identity - jacobian) * units / units[:, None])
        moved = y + units * lu_solve(factors, slope / units)
        moved = jnp.where(stays_empty | can_empty & (moved < 0), 0.0, moved)

        # A negative determinant means that the step has crossed to a branch of saddles.
        flips = jnp.sum(jnp.diag(factors[0]) < 0) + jnp.sum(factors[1] != np.arange(len(y)))
        valid = jnp.all((moved > 0) | can_empty & (moved == 0)) & (flips % 2 == 0)
        finished = valid & jnp.all(jnp.abs(moved - y) <= _CLOSE * y)
        failed = ~finished & (~valid | (search.tries + 1 >= _MOST_TRIES))
        hopeless = (search.tries == 0) & ~jnp.isfinite(slope).all()

        bolder = jnp.minimum(search.factor ** jnp.where(search.tries < 2, 2.0, 1.0), _MOST_FACTOR)
        factor = jnp.where(finished, bolder, search.factor ** jnp.where(failed, 1 / 3, 1.0))
        # From a turning point the search begins anew, and so follows the ODE past it.
        anew = factor < _LEAST_FACTOR
        solved = jnp.where(finished, moved, search.solved)
        turnover = jnp.where(anew, first, jnp.where(finished, turnover, search.turnover))
        return _Search(
            start=jnp.where(anew, solved, search.start),
            solved=solved,
            turnover=turnover,
            factor=jnp.minimum(jnp.where(anew, _FIRST_FACTOR, factor), 2 * turnover / last),
            trial=jnp.where(failed, solved, moved),
            tries=jnp.where(finished | failed, 0, search.tries + 1),
            steps=jnp.where(hopeless, most, search.steps + 1),
        )

    def going(search: _Search) -> Array:
        return (search.turnover > last) & (search.steps < most)

    zero: Any = jnp.zeros((), int)
    begun = _Search(start, start, first, jnp.asarray(_FIRST_FACTOR), start, zero, zero)
    end = lax.while_loop(going, step, begun)
    found = end.turnover <= last

    # Without any turnover, a line of steady states has an eigenvalue of zero.
    def without_turnover(state: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        slope, jacobian = with_jacobian(field, state)
        moved = state - jnp.linalg.solve(jacobian, slope)
        usable = found & jnp.isfinite(moved).all()
        return jnp.where(usable, jnp.maximum(moved, 0.0), state), (state, jacobian)

    states, jacobians = lax.scan(without_turnover, end.solved, length=2)[1]
    state, jacobian = states[-1], jacobians[-1]
    found &= jnp.isfinite(jacobian).all()
    eigenvalues = jnp.linalg.eigvals(jnp.where(found, jacobian, 0.0))
    return Steady(state, jacobian, eigenvalues, found, 30 * last)
