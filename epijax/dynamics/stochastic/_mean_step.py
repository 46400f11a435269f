"""What the ODE moves in one step from a particle's state, and how long that step may be."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._variates import in_any_particle

if TYPE_CHECKING:
    from epijax.dynamics.stochastic._adaptive import AdaptiveSteps
    from epijax.dynamics.stochastic._two_moves import Order

# The largest rate of leaving a compartment, times the step. Here one person in seventy would move
# three times in a step, of which two are drawn.
_MOST_HAZARD = 0.5
# The largest share by which a flow may differ from the midpoint rule's. Here an epidemic grows
# by half an e-fold in a step, and the fourth-order rule misses its growth rate by 0.04%.
_MOST_DIFFERENCE = 0.04
# Among fewer cases than this, chance decides whether they die out, and the order of events counts.
# The step is then also held to `_MOST_HAZARD` infections by one case.
_FEW = 10
# The largest share by which time alone may bend a rate within a step. A jump that was not found
# bends it however short the step is, and a smaller one does little harm.
_MOST_BEND = 0.01
# Few cases, and such a jump, shorten the step at most this much, which is enough for an R0 of 20.
_MOST_SHORTENING = 20
# A try shortens the step up to ten times, so this many reach the limit of a float's precision.
_MOST_TRIES = 30
# The classical Runge–Kutta rule. Its ends lie just inside the step, since rates may jump there.
_REACH = np.array([0.0, 0.5, 0.5, 1.0])
_TIMES = np.array([1e-6, 0.5, 0.5, 1 - 1e-6])
_WEIGHTS = np.array([1, 2, 2, 1]) / 6


class MeanStep(NamedTuple):
    span: Array
    amounts: list[Array]  # of each transition; NaN where its rate is negative or NaN
    rates: list[Array]  # of each transition, on average
    slowing: list[Array]  # how many fewer each would move at its last speed than at its first
    asked: State  # by each total flow
    next_span: Array  # to try in the next step


class _Stage(NamedTuple):
    speeds: list[Array]  # people per unit of time, in each transition
    rates: list[Array]
    asked: State


def mean_step(
    steps: "AdaptiveSteps", t: Any, left: Any, guess: Any, state: State, order: "Order"
) -> MeanStep:
    """The longest accurate step, up to `guess`, of those that cut the time `left` evenly.

    Its length rests on the state alone and on no draw, so shortening it biases nothing.
    """
    slots, drivers = steps.split(state)
    by_one = _caused_by_one(steps, t + _TIMES[0] * left, slots, drivers, order)

    def attempt(carry: tuple[MeanStep, Array, Array]) -> tuple[MeanStep, Array, Array]:
        last, accepted, tries = carry
        even = left / jnp.maximum(jnp.ceil(left / last.next_span - 1e-6), 1)
        span = jnp.where(accepted, last.span, even)
        found, accepted = _attempt(steps.during(t, span), t, span, slots, drivers, by_one)
        return found, accepted, tries + 1

    def goes_on(carry: tuple[MeanStep, Array, Array]) -> Array:
        return in_any_particle(~carry[1]) & (carry[2] < _MOST_TRIES)

    zero = jnp.zeros(steps.shape)
    zeros = [zero for _ in steps.compartments._transitions]
    asked = dict.fromkeys(steps.transfers.totals, zero)
    none = MeanStep(jnp.zeros(()), zeros, zeros, zeros, asked, guess)
    return lax.while_loop(goes_on, attempt, (none, jnp.array(False), jnp.array(0)))[0]


def _attempt(
    steps: "AdaptiveSteps", t: Any, span: Array, slots: State, drivers: State, by_one: Array
) -> tuple[MeanStep, Array]:
    """A step of this length, and whether it is short enough."""
    compartments, moves = steps.compartments, steps.compartments._transitions
    still = {slot: jnp.zeros(steps.shape) for slot in slots}

    def stage(slopes: State, at: Any) -> tuple[State, _Stage]:
        reach, now = at[0] * span, t + at[1] * span
        state = {slot: slots[slot] + reach * slopes[slot] for slot in slots}
        seen = {slot: jnp.maximum(people, 0) for slot, people in state.items()}
        rates = compartments._rates(now, seen, steps.parameters, drivers)
        # Where nobody is, a rate such as x.I / x.N may be NaN, and does not count.
        rates = [
            rate if move.source is None else jnp.where(_matters(rate, seen[move.source]), rate, 0)
            for move, rate in zip(moves, rates, strict=True)
        ]
        speeds = compartments._speeds(rates, state)
        asked = steps.transfers.asked(now, seen, drivers)
        slopes = steps.transfers.spread(asked, span, slots, compartments._move(still, speeds))
        return slopes, _Stage(speeds, rates, asked)

    stages = lax.scan(stage, still, (_REACH, _TIMES))[1]
    speeds, rates, asked = jax.tree.map(_weighted, stages)
    first_rates = [rate[0] for rate in stages.rates]

    difference = jnp.zeros(())
    for own in jax.tree.leaves((stages.speeds, stages.asked)):
        speed, midpoint = _weighted(own), own[1]
        # A flow of less than one person is held to the error allowed for one.
        share = span * jnp.abs(speed - midpoint) / jnp.maximum(span * jnp.abs(speed), 1)
        difference = jnp.maximum(difference, share.max())
    hazard = span * _fastest_exit(steps, slots, speeds, rates)
    excess = jnp.maximum(hazard / _MOST_HAZARD, jnp.sqrt(difference / _MOST_DIFFERENCE))
    bend = _bend_in_time(steps, t, span, slots, drivers, speeds)
    wanted = jnp.maximum(span * by_one / _MOST_HAZARD, jnp.sqrt(bend / _MOST_BEND))
    excess = steps.parts * jnp.clip(wanted, excess, _MOST_SHORTENING * excess)

    # No shorter step mends a fault that is there at the start.
    sound = [(rate >= 0) & (rate < jnp.inf) for rate in first_rates]
    given = [*slots.values(), *(amount[0] for amount in stages.asked.values())]
    faulty = ~_everywhere([*sound, *map(jnp.isfinite, given)])
    amounts = [
        jnp.where(ok, jnp.maximum(span * speed, 0), jnp.nan)
        for ok, speed in zip(sound, speeds, strict=True)
    ]
    change = jnp.where(jnp.isnan(excess), 0.1, jnp.clip(0.95 / excess, 0.1, 4.0))
    next_span = jnp.where(faulty | (span == 0), jnp.inf, span * change)
    asked = {name: span * speed for name, speed in asked.items()}
    slowing = [span * (speed[0] - speed[-1]) for speed in stages.speeds]
    found = MeanStep(span, amounts, rates, slowing, asked, next_span)
    return found, (excess <= 1) | faulty | (span == 0)


def _bend_in_time(
    steps: "AdaptiveSteps", t: Any, span: Array, slots: State, drivers: State, speeds: list[Array]
) -> Array:
    """The largest relative second difference over the step of a rate in use, at a fixed state."""

    def rates_at(now: Array) -> list[Array]:
        return steps.compartments._rates(now, slots, steps.parameters, drivers)

    most, rates = jnp.zeros(()), jax.vmap(rates_at)(t + span * np.unique(_TIMES))
    for (first, middle, last), speed in zip(rates, speeds, strict=True):
        bend = jnp.abs(first - 2 * middle + last) / ((first + middle + last) / 3)
        most = jnp.maximum(most, jnp.where((speed > 0) & (bend > 0), bend, 0).max())
    return most


def _caused_by_one(
    steps: "AdaptiveSteps", t: Any, slots: State, drivers: State, order: "Order"
) -> Array:
    """How much faster the flows would be with one more case, wherever cases are few."""
    compartments, most = steps.compartments, jnp.zeros(())
    view, more = compartments._view(slots), dict(slots)
    for name in order.driving:
        more[compartments._stages[name][0]] += view[name] < _FEW
    now, then = (compartments._rates(t, x, steps.parameters, drivers) for x in (slots, more))
    for k in order.driven:
        people = slots.get(compartments._transitions[k].source or "", 1.0)
        rise = (then[k] - now[k]) * people
        most = jnp.maximum(most, jnp.where(rise > 0, rise, 0).max())
    return most


def _matters(rate: Array, people: Array) -> Array:
    return (people > 0) | (rate >= 0) & (rate < jnp.inf)


def _weighted(stages: Array) -> Array:
    return sum((weight * stages[k] for k, weight in enumerate(_WEIGHTS)), jnp.zeros(()))


def _everywhere(conditions: list[Array]) -> Array:
    found = jnp.array(True)
    for condition in conditions:
        found &= condition.all()
    return found


def _fastest_exit(
    steps: "AdaptiveSteps", slots: State, speeds: list[Array], rates: list[Array]
) -> Array:
    """The largest rate of leaving a slot that holds someone, or that someone may reach."""
    moves, fastest = steps.compartments._transitions, jnp.zeros(())
    for slot, people in slots.items():
        if exits := [k for k, move in enumerate(moves) if move.source == slot]:
            in_use = (people > 0) | (sum(speeds[k] for k in exits) != 0)
            fastest = jnp.maximum(fastest, jnp.where(in_use, sum(rates[k] for k in exits), 0).max())
    return fastest
