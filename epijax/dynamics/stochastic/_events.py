"""Gillespie's (1977) direct method, in place of the Euler-multinomial draws of a step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import NotedDraws
from epijax.dynamics.stochastic._adaptive import AdaptiveSteps
from epijax.dynamics.stochastic._euler import EulerSteps
from epijax.dynamics.stochastic._mean_step import MeanStep
from epijax.dynamics.stochastic._two_moves import Order

MOST_EVENTS = 20_000_000  # in one step


class EventSteps(EulerSteps):
    """Rates follow the state from event to event. Time, drivers and noise are held for a step."""

    def flowed(
        self, t: Any, span: Any, slots: State, drivers: State, draws: Any
    ) -> tuple[State, list[Array]]:
        if isinstance(draws, NotedDraws):
            # The plain step reads all that the events do.
            return super().flowed(t, span, slots, drivers, draws)

        def rates_of(slots: State, noise: Any) -> list[Array]:
            return self.rates(t, span, slots, drivers, noise)

        return _one_by_one(self, rates_of, span, slots, draws)


class AdaptiveEventSteps(AdaptiveSteps):
    """The same in the default steps, with the time held at the middle of each."""

    def moved(
        self, t: Any, mean: MeanStep, totals: State, state: State, order: Order, draws: Any
    ) -> tuple[State, State]:
        (slots, drivers), middle = self.split(state), t + mean.span / 2

        def rates_of(slots: State, noise: Any) -> list[Array]:
            factors = self.noise(middle, mean.span, slots, drivers, noise, None)
            return self.compartments._rates(middle, slots, self.parameters, drivers, None, factors)

        # The totals move at the middle of the step too.
        half = mean.span / 2

        def half_step(slots: State, second: Any) -> tuple[State, State]:
            own = source.fork(second)
            due = {name: second * amount for name, amount in totals.items()}
            slots, counts = self.transfers.given(due, slots, own)
            slots, amounts = _one_by_one(self, rates_of, half, slots, own, noise)
            return slots, counts | self.compartments._count(amounts)

        noise, source = draws.split(), draws.split()
        slots, counts = lax.scan(half_step, slots, jnp.arange(2))
        return slots, {name: halves.sum(axis=0) for name, halves in counts.items()}


def _one_by_one(
    steps: EulerSteps,
    rates_of: Callable[[State, Any], list[Array]],
    span: Any,
    slots: State,
    draws: Any,
    noise: Any = None,
) -> tuple[State, list[Array]]:
    """The slots after `span`, and each transition's amount. `rates_of` draws from `noise`."""
    compartments, moves = steps.compartments, steps.compartments._transitions
    if not moves:
        return slots, []
    noise, events = noise or draws.split(), draws.split()

    def happen(carry: Any) -> Any:
        number, elapsed, slots, totals = carry
        # The same fork gives the same noise at each event.
        rates = rates_of(slots, noise.fork(0))
        people = jnp.stack([slots.get(move.source, jnp.ones(steps.shape)) for move in moves])
        speeds = jnp.where(people == 0, 0.0, people * jnp.stack(rates))
        edges, own = jnp.cumsum(speeds.ravel()), events.fork(number)
        elapsed -= jnp.log(own.uniform()) / edges[-1]
        chosen = jnp.argmax(edges > own.uniform() * edges[-1])
        amounts = ((jnp.arange(len(edges)) == chosen) & (elapsed < span)).reshape(speeds.shape)
        valid = jnp.all(speeds >= 0) & (edges[-1] < jnp.inf) & (number < MOST_EVENTS)
        amounts = jnp.where(valid, amounts, jnp.nan)
        slots = compartments._move(slots, list(amounts), own.multinomial)
        return number + 1, jnp.where(valid, elapsed, jnp.inf), slots, totals + amounts

    first = 0, 0.0, slots, jnp.zeros((len(moves), *steps.shape))
    _, _, slots, totals = lax.while_loop(lambda carry: carry[1] < span, happen, first)
    return slots, list(totals)
