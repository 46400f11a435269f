"""Whole people for the amounts of a mean step, each of whom may move twice in it.

Every chance is an expected amount over the people expected to be at risk, so the mean is the
ODE's. The order of the draws gives each pair of events its chance, to second order in the step,
and that decides whether a few cases die out:

1. Those present move by the rates that no other compartment acts on, such as recovery.
2. They move by the other rates, such as infection. Whoever has just recovered, or has just become
   infectious, counts for half the step.
3. Those who have arrived may move on, and the new cases infect, each for half the step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epijax.dynamics.compartments._compartments import Compartments
from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import Draws
from epijax.dynamics.stochastic._mean_step import MeanStep
from epijax.runtime._vector_math import log


class Order(NamedTuple):
    """The transitions, by number, that are drawn in each of the three rounds."""

    own: list[int]
    driven: list[int]
    again: list[int]
    driving: list[str]  # the compartments that the rates of `driven` read


def order_of(compartments: Compartments, reads: dict[str, set[str]]) -> Order:
    """`reads` has the compartments, and N, that the rate of each flow reads."""
    moves, flows = compartments._transitions, compartments.flows
    others = {name: read - {flows[name].source} for name, read in reads.items()}
    driven = [k for k, move in enumerate(moves) if move.flow and others[move.flow]]
    filled = {flows[name].target for name, read in others.items() if read}
    entered = {move.target for name in flows for move in compartments._moves(name)}
    entered |= {move.target for move in moves}
    again = [
        k
        for k, move in enumerate(moves)
        if move.source in entered - {None} or k in driven and others[str(move.flow)] & filled
    ]
    driving = [name for name in compartments.names if any(name in read for read in others.values())]
    return Order([k for k in range(len(moves)) if k not in driven], driven, again, driving)


class _Tally:
    """Where people are as the step goes on: those who were drawn, or their expectation."""

    def __init__(self, compartments: Compartments, slots: State, rates: list[Array], split: Any):
        self._compartments, self._start, self._split = compartments, slots, split
        self.slots = slots
        self.stayed = dict(slots)
        self.rates = self.earlier_rates = rates
        self.amounts: list[Any] = [0.0] * len(rates)
        self.arrived: State = {}

    def move(self, amounts: dict[int, Array]) -> None:
        moves = [self._compartments._transitions[k] for k in amounts]
        self.slots = self._compartments._passed(self.slots, moves, [*amounts.values()], self._split)
        for k, amount in amounts.items():
            self.amounts[k] += amount

    def update_rates(self, rates_of: Callable[[State], list[Array]], driven: list[int]) -> None:
        """Take these transitions' rates halfway between the step's start and the present state."""
        if not driven:
            return
        rates = rates_of({slot: (self._start[slot] + x) / 2 for slot, x in self.slots.items()})
        self.earlier_rates = self.rates
        # A negative rate is refused at the start of the next step, if it lasts.
        self.rates = [
            jnp.where(rates[k] > 0, rates[k], 0.0) if k in driven else rate
            for k, rate in enumerate(self.rates)
        ]

    def second_speeds(self, k: int) -> tuple[Any, Any, Any]:
        """A transition's people per unit of time: arrivals, by a risen rate, and everyone."""
        source, rate = self._compartments._transitions[k].source, self.rates[k]
        people, arrived = (1, 0) if source is None else (self.slots[source], self.arrived[source])
        rise = jnp.maximum(rate - self.earlier_rates[k], 0)
        return rate * arrived / 2, rise * people, rate * people


class TwoMoves:
    """One step of one particle. Call `first`, and then `second`.

    `rates_of` gives the rates of a state at the middle of the step. `noise` has the gamma factor
    of each transition that has one.
    """

    def __init__(
        self,
        compartments: Compartments,
        order: Order,
        slots: State,
        mean: MeanStep,
        rates_of: Callable[[State], list[Array]],
        noise: dict[int, Array],
        draws: Draws,
    ) -> None:
        self._moves, self._order, self._start = compartments._transitions, order, slots
        self._mean, self._rates_of, self._noise, self._draws = mean, rates_of, noise, draws
        self.drawn = _Tally(compartments, slots, mean.rates, draws.multinomial)
        self.expected = _Tally(compartments, slots, mean.rates, None)

    def first(self) -> None:
        """Move those who were there at the start."""
        for group in (self._order.own, self._order.driven):
            pairs = {k: self._first_amounts(k) for k in group}
            for side, tally in enumerate((self.drawn, self.expected)):
                tally.move({k: pair[side] for k, pair in pairs.items()})
                tally.update_rates(self._rates_of, self._order.driven)
        for tally in (self.drawn, self.expected):
            tally.arrived = jax.tree.map(jnp.subtract, tally.slots, tally.stayed)

    def second(self) -> None:
        """Move the rest of each expected amount."""
        people, left = self.drawn.slots, dict(self.drawn.slots)
        unspent, amounts = dict(people), {}
        for k in self._order.again:
            wanted, source = self._second_mean(k), self._moves[k].source
            if source is None:
                amounts[k] = self._draws.poisson(wanted)
                continue
            chance = jnp.minimum(_ratio(wanted, unspent[source]), 1.0)
            amounts[k] = self._draws.binomial(left[source], chance)
            left[source] -= amounts[k]
            unspent[source] *= 1 - chance
        self.drawn.move(amounts)

    def _first_amounts(self, k: int) -> tuple[Array, Array]:
        """A transition's drawn amount, and its expectation."""
        drawn, expected, span = self.drawn, self.expected, self._mean.span
        source, mean = self._moves[k].source, self._mean.amounts[k]
        if k in self._order.again:
            mean = jnp.minimum(mean, expected.rates[k] * self._time_at_risk(source))
        at_risk = 1.0 if source is None else expected.stayed[source]
        each = _ratio(mean, at_risk)
        if k in self._order.driven:
            scaled = each * _ratio(drawn.rates[k], expected.rates[k])
            each = jnp.where(expected.rates[k] > 0, scaled, span * drawn.rates[k] + 0 * mean)
        if source is None:
            return self._draws.poisson(each * self._noise.get(k, 1.0)), mean
        chance = jnp.minimum(each, 1.0)
        if k in self._noise:  # which multiplies the hazard
            hazard = -log(jnp.maximum(1 - chance, 1e-300))
            chance = 1 - jnp.exp(-jnp.maximum(hazard, chance) * self._noise[k])
        amount = self._draws.binomial(drawn.stayed[source], chance)
        mean = jnp.minimum(mean, at_risk)
        drawn.stayed[source] -= amount
        expected.stayed[source] -= mean
        return amount, mean

    def _time_at_risk(self, source: str | None) -> Array:
        """The time that those who start in `source` spend there, all together."""
        span = self._mean.span
        if source is None:
            return span
        pairs = zip(self._moves, self._mean.rates, strict=True)
        hazard = span * sum(rate for move, rate in pairs if move.source == source)
        return self._start[source] * span / (1 + hazard / 2)

    def _second_mean(self, k: int) -> Array:
        """The mean of a transition's second amount, given the first moves."""
        span, noise = self._mean.span, self._noise.get(k, 1.0)
        rest = jnp.maximum(self._mean.amounts[k] - self.expected.amounts[k], 0)
        arrivals, rise, everyone = self.expected.second_speeds(k)
        explained = jnp.minimum(rest, span * (arrivals + rise))
        for_new, for_all = _ratio(explained, arrivals + rise), _ratio(rest - explained, everyone)
        arrivals, rise, everyone = self.drawn.second_speeds(k)
        # The new cases behind a risen rate have had the noise already.
        return for_new * (noise * arrivals + rise) + for_all * noise * everyone


def _ratio(part: Array, whole: Any) -> Array:
    """0 where `whole` is, unless `part` is NaN."""
    return part / jnp.where(whole > 0, whole, jnp.inf)
