"""The stable cycle of a periodic ODE: a state to which one period leads back.

The unknowns are logarithms. That keeps states positive, and a state that is nearly empty but grows
is then no solution. Broyden's method takes most steps, each for one plain solve. Newton's takes
the others, and gives the Floquet multipliers. Where they end on no stable cycle, the ODE runs on
for some periods, and they try again from there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax.dynamics.ode._steady import with_jacobian

_LONGEST_STEP = 4.0  # in any logarithm
# Newton's steps in one attempt: enough to cross from the floor to a whole population, and converge.
_MOST_NEWTON = 18
_MOST_BROYDEN = 12  # between two of them
# Before its nth repeat, the ODE runs for n times this many periods.
_PERIODS, _MOST_REPEATS = 25, 3
# An unstable cycle is left by a change of this share, which is too small to set off an outbreak.
_NUDGE = 0.1
# A last step of Newton's of this size leaves an error of about its square.
_LAST_STEP = 1e-3


class Cycle(NamedTuple):
    logs: Array
    inverse: Array  # turns a change in the mismatch into the change of `logs` that undoes it
    multiplier: Array  # the largest, of the last cycle that was found, or else 0
    stable: Array
    running: Array  # the logarithms where the ODE's own run has got to


class _Search(NamedTuple):
    cycle: Cycle
    periods: Array  # to run before the next step
    mismatch: Array
    steps: Array
    repeats: Array


def find_cycle(
    mismatch: Callable[[Array], Array],
    start: Array,
    jacobian: Array,
    guess: Array,
    floor: Array,
    rtol: float,
) -> Cycle:
    """Where `mismatch`, the change in the logarithms over one period, is zero.

    `start` and `floor` are logarithms; a state at its floor that declines counts as empty.
    `jacobian` is roughly that of `mismatch` at `start`. An unstable cycle is left towards `guess`.
    """
    identity, tolerance = jnp.eye(len(start)), 10 * rtol

    def is_empty(logs: Array, change: Array) -> Array:
        return (logs <= floor) & (change <= 0)

    def moved(logs: Array, step: Array) -> Array:
        return jnp.maximum(logs + step / jnp.maximum(_size(step) / _LONGEST_STEP, 1.0), floor)

    def plain_steps(logs: Array, inverse: Array, periods: Array) -> Array:
        """Run the ODE for `periods`, or with none, take Broyden's steps while they help."""
        runs = periods > 0

        def step(state: Any) -> Any:
            best, least, trial, inverse, count, _ = state
            change = mismatch(trial)
            change = jnp.where(is_empty(trial, change), 0.0, change)
            taken, expected = trial - best, inverse @ (least - change)
            updated = inverse + jnp.outer(taken - expected, taken @ inverse) / (taken @ expected)
            inverse = jnp.where(jnp.isfinite(updated).all(), updated, inverse)
            helped = runs | (count == 0) | (change @ change < least @ least)
            best, least = jnp.where(helped, trial, best), jnp.where(helped, change, least)
            onwards = jnp.where(
                runs, jnp.maximum(best + least, floor), moved(best, inverse @ least)
            )
            more = jnp.where(runs, count + 1 < periods, helped & (count < _MOST_BROYDEN))
            more &= _size(change) > tolerance
            return best, least, onwards, inverse, count + 1, more

        first = logs, jnp.zeros_like(logs), logs, inverse, 0, True
        best, least, onwards, *_ = lax.while_loop(lambda state: state[-1], step, first)
        return jnp.where(_size(least) <= tolerance, onwards, best)

    def newton_step(search: _Search) -> _Search:
        cycle = search.cycle
        logs = plain_steps(cycle.logs, cycle.inverse, search.periods)
        running = jnp.where(search.periods > 0, logs, cycle.running)
        change, jacobian = with_jacobian(mismatch, logs)
        # The monodromy matrix, in relative changes.
        monodromy = jnp.exp(change)[:, None] * (jacobian + identity)
        empty = is_empty(logs, change)
        size = _size(jnp.where(empty, 0.0, change))
        # A solver's error is not smooth, above all where a rate jumps, so progress can end early.
        close = (size <= tolerance) | (size <= 100 * tolerance) & (size > search.mismatch / 2)
        # The damping bounds the step of a nearly empty state, whose growth hardly depends on it.
        matrix = jnp.where(empty[:, None], identity, size / _LONGEST_STEP * identity - jacobian)
        inverse = jnp.linalg.inv(matrix) * ~empty
        step = inverse @ change
        found = close & (_size(step) <= _LAST_STEP)
        logs = moved(logs, step)

        multiplier = lax.cond(found, _largest_eigenvalue, lambda _: cycle.multiplier, monodromy)
        stable = found & (jnp.abs(multiplier) < 1 + tolerance)
        again = ~stable & (found | ~jnp.isfinite(size) | (search.steps + 1 >= _MOST_NEWTON))
        towards = guess / jnp.exp(logs) - 1
        nudged = logs + jnp.log1p(_NUDGE * towards / jnp.maximum(_size(towards), 1e-9))
        running = jnp.where(found & (search.repeats == 0), jnp.maximum(nudged, floor), running)
        repeats = search.repeats + again
        return _Search(
            Cycle(jnp.where(again, running, logs), inverse, multiplier, stable, running),
            periods=jnp.where(again, _PERIODS * repeats, 0),
            mismatch=jnp.where(again, jnp.inf, size),
            steps=jnp.where(again, 0, search.steps + 1),
            repeats=repeats,
        )

    def going(search: _Search) -> Array:
        usable = jnp.isfinite(search.cycle.logs).all()
        return ~search.cycle.stable & usable & (search.repeats <= _MOST_REPEATS)

    zero = jnp.zeros((), int)
    first = Cycle(start, -jnp.linalg.inv(jacobian), jnp.array(0j), jnp.array(False), start)
    begun = _Search(first, zero, jnp.array(jnp.inf), zero, zero)
    return lax.while_loop(going, newton_step, begun).cycle


def periods_to_repeat(mismatch: Callable[[Array], Array], logs: Array, floor: Array) -> Array:
    """After how many periods a long run from `logs` repeats: up to 16, and 0 if it does not."""

    def period(logs: Array, _: None) -> tuple[Array, Array]:
        return (jnp.maximum(logs + mismatch(logs), floor),) * 2

    run = lax.scan(period, logs, length=600)[1]
    gaps = jax.vmap(_size)(run[-2:-18:-1] - run[-1])
    return jnp.where(gaps.min() < _LAST_STEP, jnp.argmax(gaps < _LAST_STEP) + 1, 0)


def _size(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def _largest_eigenvalue(matrix: Array) -> Array:
    eigenvalues = jnp.linalg.eigvals(jnp.nan_to_num(matrix))
    return eigenvalues[jnp.argmax(jnp.abs(eigenvalues))]
