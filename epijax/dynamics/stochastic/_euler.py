"""The Euler-multinomial step of a process, for one particle."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from epijax.dynamics.compartments._initial import drawn_start
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._reports import Queues
from epijax.dynamics.compartments._transfers import Transfers
from epijax.dynamics.ode._ode import State, fitted_to
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.random._draws import Draws, NotedDraws, drawn
from epijax.runtime._errors import ModelError, listing, unknown_name


class EulerSteps:
    """A process with its parameters. A state holds each slot, queue and driver, as floats.

    With `parts` over 1 each step is cut into that many, and the drivers are still redrawn once.
    """

    def __init__(self, process: Process, parameters: Parameters, parts: int = 1) -> None:
        self.process, self.parameters, self.parts = process, parameters, parts
        self.compartments = process.compartments
        self.dt = process._step
        self.strata = self.compartments.strata
        self.shape = self.compartments._shape
        self.counted = self.compartments.names
        self.flows = process._flows
        parameters.match(self.strata)
        self.transfers = Transfers(self.compartments, parameters)
        self.queues = Queues(process, parameters)
        self.bins = self.queues.bins

    def given(self, parameters: Parameters) -> "EulerSteps":
        return type(self)(self.process, parameters, self.parts)

    def start(self, t0: Any, draws: Draws) -> State:
        slots, drivers = drawn_start(self.process, self.parameters, t0, draws)
        queues = self.queues.start(t0, slots, drivers)
        self.transfers.check_after(t0)
        return self.transfers.at_start(t0, slots, drivers, draws) | queues | drivers

    def step(self, t: Any, span: Any, state: State, draws: Draws) -> tuple[State, State]:
        """The state after a step from `t`, and the number that passed through each flow."""
        slots, drivers = self.split(state)
        passed: State = {}
        for part in range(self.parts):
            length = span / self.parts
            now = t + part * length
            moved, amounts = self.flowed(now, length, slots, drivers, draws)
            slots, counts = self.transfers.step(now, length, slots, moved, drivers, draws)
            counts |= self.compartments._count(amounts)
            passed = jax.tree.map(jnp.add, passed, counts) if passed else counts
        queues, reports = self.queues.step(t, span, state, passed)
        return slots | queues | self.redrawn(t + span, slots, drivers, draws), passed | reports

    def flowed(
        self, t: Any, span: Any, slots: State, drivers: State, draws: Draws
    ) -> tuple[State, list[Array]]:
        """The slots after the flows with a rate, and the amount of each transition."""
        amounts = self._amounts(t, span, slots, drivers, draws)
        return self.compartments._move(slots, amounts, draws.multinomial), amounts

    def split(self, state: State) -> tuple[State, State]:
        """The slots, and the drivers."""
        slots = {name: state[name] for name in self.compartments._slots}
        return slots, {
            name: value for name, value in state.items() if name not in slots | self.bins
        }

    def visible(self, state: State) -> State:
        """The compartments and drivers. Leading axes are kept."""
        slots, drivers = self.split(state)
        view = self.compartments._view(slots)
        return {name: view[name] for name in self.compartments.names} | drivers

    def reads(self, state: Any) -> dict[str, set[str]]:
        """For each series, the names that its distribution reads."""
        if self.process._observe is None:
            return {}
        return self.process._reads(self.parameters, self.split(state)[1])

    def distributions(self, t: Any, state: State, flows: State) -> dict[str, Distribution]:
        slots, drivers = self.split(state)
        unread = dict.fromkeys(self.flows, jnp.zeros(self.shape))
        x = self.compartments._view(slots) | unread | flows | drivers
        return self.process._distributions(t, x, self.parameters)

    def rates(self, t: Any, span: Any, slots: State, drivers: State, draws: Draws) -> list[Array]:
        """Each transition's rate for one step, with its noise."""
        factors = self.noise(t, span, slots, drivers, draws, span)
        return self.compartments._rates(t, slots, self.parameters, drivers, span, factors)

    def noise(
        self, t: Any, span: Any, slots: State, drivers: State, draws: Draws, averaged: Any
    ) -> State:
        """The factor of each flow with noise. Parameters are `averaged` over that span, if any."""
        factors = {}
        for name, sigma in self.intensities(t, slots, drivers, averaged).items():
            size = span / jnp.where(sigma == 0, 1.0, sigma * jnp.abs(sigma))
            factor = jnp.where(sigma == 0, 1.0, draws.gamma(size) / size)
            factors[name] = jnp.broadcast_to(factor, self.shape)
        return factors

    def intensities(self, t: Any, slots: State, drivers: State, averaged: Any) -> State:
        """σ of each flow with noise, with an axis of length 1 where strata share one draw."""
        compartments, found = self.compartments, {}
        for name, noise in compartments._noises.items():
            sigma: Any = compartments._rated[name].noise
            if callable(sigma):
                x = Names(compartments._view(slots) | drivers, noise.place, "x")
                sigma = sigma(t, x, self.parameters.at(t, noise.place, averaged))
            if not noise.shared:  # it may be anything, even NaN, where there is nowhere to go
                sigma = compartments._leaving(name, sigma, noise.place)
            found[name] = noise.intensity(sigma)
        return found

    def redrawn(self, t: Any, slots: State, drivers: State, draws: Draws) -> State:
        if self.process._drivers is None:
            return drivers
        place = "The function `drivers`"
        x = Names(self.compartments._view(slots) | drivers, place, "x")
        given = self.process._drivers(t, x, self.parameters.at(t, place))
        if not isinstance(given, Mapping):
            raise ModelError(f"{place} must return a dict with the keys {listing(drivers)}.")
        for name in given.keys() - drivers.keys():
            raise unknown_name(f"{place} returns", name, "drivers that `initial` starts", drivers)
        for name in drivers.keys() - given.keys():
            known = [*self.compartments.names, *given]
            raise unknown_name("`initial` names", name, "compartments and drivers", known)
        return {
            name: fitted_to(drawn(given[name], draws, old.shape), old.shape, f"The driver `{name}`")
            for name, old in sorted(drivers.items())
        }

    def _amounts(
        self, t: Any, span: Any, slots: State, drivers: State, draws: Draws
    ) -> list[Array]:
        rates = self.rates(t, span, slots, drivers, draws)
        amounts: dict[int, Array] = {}
        exits: dict[str, list[int]] = {}
        for index, transition in enumerate(self.compartments._transitions):
            if transition.source is None:
                amounts[index] = draws.poisson(rates[index] * span)
            else:
                exits.setdefault(transition.source, []).append(index)
        for source, indices in exits.items():
            shares = _competing(slots[source], [rates[i] for i in indices], span, draws)
            amounts.update(zip(indices, shares, strict=True))
        return [amounts[index] for index in range(len(rates))]


def _competing(people: Array, rates: list[Array], span: Any, draws: Draws) -> list[Array]:
    """How many leave by each of several exits. A negative rate gives NaN."""
    if isinstance(draws, NotedDraws):  # what follows never changes, and is slow to trace
        return [draws.binomial(people, rate) for rate in rates]
    rates = [jnp.where(rate >= 0, rate, jnp.nan) for rate in rates]
    onwards = [sum(rates[k + 1 :], rates[k]) for k in range(len(rates))]
    left = draws.binomial(people, _leaving(onwards[0] * span))
    amounts = []
    for rate, total in zip(rates[:-1], onwards, strict=False):
        amounts.append(draws.binomial(left, rate / jnp.where(total > 0, total, 1.0)))
        left = left - amounts[-1]
    return [*amounts, left]


def _leaving(hazard: Array) -> Array:
    """1 − exp(−hazard), at a third of the cost of `expm1`."""
    series = hazard * (1 - hazard * (1 / 2 - hazard * (1 / 6 - hazard * (1 / 24))))
    return jnp.where(hazard < 1e-3, series, 1 - jnp.exp(-hazard))
