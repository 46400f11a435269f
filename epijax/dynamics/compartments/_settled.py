"""The state or cycle that compartments settle into, with gradients, or why there is none."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.compartments._settling import Settling, Totals, for_the_past
from epijax.dynamics.ode._cycle import find_cycle, periods_to_repeat
from epijax.dynamics.ode._solver import Solver, differentiated_forwards
from epijax.dynamics.ode._steady import Steady, find_steady
from epijax.dynamics.parameters._past import PHASES, Repeating, just_before
from epijax.runtime._jaxprs import gradient_only, without_gradient

# Shares of a population: under the first a slot is empty, and a cycle's search stops at the second.
_NOBODY, _FLOOR = 1e-14, 1e-17
# Populations that all end under this share of the guess have died out.
_EXTINCT = 1e-7
# The rate at which totals are drawn to those of the guess, as a share of the fastest rate.
_RESTORING = 1e-3
# Even times in a period, over which the rates are averaged for a start.
_EVEN = (np.arange(16) + 0.5) / 16
# How long before the start the rates must be the same, in whatever unit time has.
_AGES = np.geomspace(1e-3, 1e4, 64)


class Cause(IntEnum):
    """Why there is no equilibrium."""

    NONE = 0
    INVALID = 1  # the guess or a rate is negative or NaN
    VARIES = 2  # the rates are not constant, or do not repeat with the period
    GROWS = 3
    DIES_OUT = 4
    NEUTRAL = 5  # where it ends depends on the way there
    UNSTABLE = 6
    NOT_FOUND = 7
    NO_SEASONS = 8  # there is a period, and the only parameters that vary do not repeat with it


class Settled(NamedTuple):
    vector: Array  # NaN unless `cause` is none
    cause: Array
    longest: Array  # the longest step in which an explicit solver is stable there
    last: Array  # where the search ended
    eigenvalue: Array  # the least stable, or the largest multiplier of a cycle


class _Start(NamedTuple):
    """The steady state under the mean rates."""

    totals: Totals
    pace: Array
    steady: Steady
    sizes: Array
    cause: Array
    longest: Array


def steady_state(system: Settling, t0: Any) -> Settled:
    times = jnp.asarray(just_before(t0), float)[None]

    def search() -> tuple[_Start, Array]:
        start = _start(system, times, t0 - _AGES, times)
        return start, jnp.linalg.inv(start.steady.jacobian)

    start, inverse = without_gradient(search)
    steady, field = start.steady, _restored(system, times, start.totals, start.pace)
    vector, usable = steady.state, start.cause == Cause.NONE
    # By the implicit function theorem, a step of Newton's from the solution has its gradient.
    # The second step gives it second derivatives too.
    for _ in range(2):
        vector -= jnp.where(usable, inverse, 0.0) @ field(vector)
    worst = steady.eigenvalues[jnp.argmax(steady.eigenvalues.real)]
    return Settled(_cleaned(vector, start, usable), start.cause, start.longest, steady.state, worst)


def stable_cycle(system: Settling, t0: Any, period: Any, solver: Solver) -> Settled:
    start = without_gradient(lambda: _cycle_start(system, t0, period))
    mismatch, floor = _mismatch(system, start, t0, period, solver), jnp.log(_FLOOR * start.sizes)
    # Seasons can mend the mean rates' other faults.
    hopeless = _is_among(start.cause, Cause.INVALID, Cause.VARIES, Cause.NEUTRAL, Cause.NO_SEASONS)

    def search() -> Any:
        steady = _is_among(start.cause, Cause.NONE, Cause.UNSTABLE)
        first = jnp.where(steady, start.steady.state, start.totals.start)
        first = jnp.where(first > _NOBODY * start.sizes, first, jnp.exp(floor) / 2)
        jacobian = _exponential(period * start.steady.jacobian) * first / first[:, None]
        jacobian = jnp.where(steady, jacobian, 0.0) - jnp.eye(len(first))
        logs = jnp.where(hopeless, jnp.nan, jnp.maximum(jnp.log(first), floor))
        with differentiated_forwards():
            return find_cycle(mismatch, logs, jacobian, system.guess, floor, solver.rtol)

    cycle = without_gradient(search)
    # The search's correction could make up for a total that the seasons do change.
    drift = start.totals.correction @ lax.stop_gradient(system.guess - jnp.exp(cycle.logs))
    balanced = jnp.all(start.totals.absent | (jnp.abs(drift) < 1e3 * solver.rtol))
    cause = _first_cause(
        (hopeless, start.cause),
        (cycle.stable & _is_extinct(system, jnp.exp(cycle.logs)), Cause.DIES_OUT),
        (cycle.stable & balanced, Cause.NONE),
        (_is_among(start.cause, Cause.GROWS, Cause.DIES_OUT), start.cause),
        (jnp.abs(cycle.multiplier) > 1, Cause.UNSTABLE),
        (True, Cause.NOT_FOUND),
    )
    usable = cause == Cause.NONE
    # By the implicit function theorem, as for a steady state.
    change = gradient_only(mismatch(jnp.where(usable, cycle.logs, jnp.nan)))
    vector = jnp.exp(cycle.logs + jnp.where(usable, cycle.inverse, 0.0) @ change)
    last = jnp.exp(cycle.running)
    return Settled(_cleaned(vector, start, usable), cause, start.longest, last, cycle.multiplier)


def periods_in_cycle(system: Settling, t0: Any, period: Any, solver: Solver, last: Array) -> Array:
    """How many periods a long run from `last` takes to repeat, or 0 if it does not."""
    start = _cycle_start(system, t0, period)
    mismatch = _mismatch(system, start, t0, period, solver)
    return periods_to_repeat(mismatch, jnp.log(last), jnp.log(_FLOOR * start.sizes))


def _cycle_start(system: Settling, t0: Any, period: Any) -> _Start:
    earlier = t0 - period * PHASES
    start = _start(system, t0 - period * _EVEN, earlier, earlier - period)
    tables = [value for value in system.varying().values() if isinstance(value, Repeating)]
    if not tables:
        return start
    # A table of seasons that is too short to be seen to repeat must not pass for a constant.
    are_held = ~jnp.any(jnp.array([table.repeats for table in tables]))
    no_seasons = are_held & ~system.differs(earlier, earlier[:1])
    return start._replace(cause=jnp.where(no_seasons, Cause.NO_SEASONS, start.cause))


def _start(system: Settling, times: Array, some: Any, same: Any) -> _Start:
    """Under the mean rates of `times`. The rates at the times `some` must be those at `same`."""
    pace = system.pace(times[0])
    totals = system.totals(times, pace)
    varies = system.differs(some, same)
    invalid = ~jnp.all(system.guess >= 0) | ~jnp.isfinite(pace)

    begin = jnp.where(invalid | varies, jnp.nan, totals.start)
    field = _restored(system, times, totals, pace)
    steady = find_steady(field, begin, pace, system.can_empty | totals.absent)
    growth, sizes = steady.eigenvalues.real.max(), system.sizes(system.guess)
    # Without a steady state, the search ends with the population as large as its turnover allows.
    grows = jnp.any(system.sizes(steady.state) > 1e3 * sizes)
    cause = _first_cause(
        (invalid, Cause.INVALID),
        (varies, Cause.VARIES),
        (_is_extinct(system, steady.state), Cause.DIES_OUT),
        (steady.found & (growth < -steady.margin), Cause.NONE),
        (steady.found & (growth > steady.margin), Cause.UNSTABLE),
        (grows, Cause.GROWS),
        (steady.found, Cause.NEUTRAL),
        (True, Cause.NOT_FOUND),
    )
    sizes = jnp.where(cause == Cause.NONE, jnp.maximum(sizes, system.sizes(steady.state)), sizes)
    # Tsit5 is stable up to 3.5 over the largest eigenvalue.
    fastest = jnp.where(steady.found, jnp.abs(steady.eigenvalues).max(), pace)
    return _Start(totals, pace, steady, sizes, cause, 3 / fastest)


def _restored(system: Settling, times: Array, totals: Totals, pace: Array) -> Callable[..., Array]:
    """The mean field, which also draws the totals to those of the guess. So its root is single."""

    @jax.jit  # so that it is traced once
    def field(vector: Array) -> Array:
        empty = totals.absent | system.can_empty & (vector <= 0)
        slopes = system.mean_field(times, jnp.where(empty, 0.0, vector))
        pull = vector * (totals.correction @ (system.guess - vector))
        stays_empty = totals.absent | empty & (slopes <= _NOBODY * pace * system.guess.sum())
        return jnp.where(
            stays_empty, -_RESTORING * pace * vector, slopes + _RESTORING * pace * pull
        )

    return field


def _mismatch(
    system: Settling, start: _Start, t0: Any, period: Any, solver: Solver
) -> Callable[[Array], Array]:
    """The change in the logarithms over the period before `t0`, with the totals drawn back."""
    solver = for_the_past(solver, system.parameters, period, start.longest)
    floor, totals = _FLOOR * start.sizes, start.totals

    def mismatch(logs: Array) -> Array:
        vector = jnp.exp(logs)
        empty = totals.absent | system.can_empty & (vector < 2 * floor)
        end = jnp.asarray(just_before(t0), float)
        path, ok = system.solve(jnp.where(empty, 0.0, vector), end - period, end[None], solver)
        after = jnp.maximum(system.vector(path), 1e-3 * floor)
        pull = jnp.where(totals.absent, 0.0, totals.correction @ (system.guess - vector))
        return jnp.where(ok, jnp.log(after) - logs + pull, jnp.nan)

    return mismatch


def _cleaned(vector: Array, start: _Start, usable: Array) -> Array:
    """With exact zeros, since a later rise in transmission would make an outbreak of any trace."""
    return jnp.where(usable, jnp.where(vector < _NOBODY * start.sizes, 0.0, vector), jnp.nan)


def _is_extinct(system: Settling, vector: Array) -> Array:
    return jnp.all(vector < _EXTINCT * system.sizes(system.guess))


def _is_among(cause: Array, *causes: Cause) -> Array:
    return jnp.any(cause == np.array(causes))


def _first_cause(*cases: tuple[Any, Any]) -> Array:
    cause = jnp.zeros((), int)
    for holds, own in reversed(cases):
        cause = jnp.where(holds, own, cause)
    return cause


def _exponential(matrix: Array) -> Array:
    """A rough matrix exponential, by 1,024 implicit steps. `expm` is slow to compile."""
    step = jnp.linalg.inv(jnp.eye(len(matrix)) - matrix / 2**10)
    return lax.fori_loop(0, 10, lambda _, power: power @ power, step)
