"""Movements given as a number of people, which their source may not have: totals and events."""

import copy
import graphlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._flows import Event, Flow
from epijax.dynamics.ode._jumps import declared
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._past import margin
from epijax.dynamics.parameters._steps import as_list, joined_times, split_dates
from epijax.runtime._errors import ModelWarning, warn
from epijax.runtime._jaxprs import is_traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._compartments import Compartments


class Transfers:
    """The total flows and events of some compartments, under some parameters."""

    def __init__(self, compartments: "Compartments", parameters: Parameters) -> None:
        self._compartments, self._parameters = compartments, parameters
        flows = compartments.flows
        self.events = {name: flow for name, flow in flows.items() if isinstance(flow, Event)}
        self.totals = _upstream_first(
            {name: flow for name, flow in flows.items() if isinstance(flow, Flow) and flow.total}
        )
        self.times = {name: self._times(name, event) for name, event in self.events.items()}

    def given_parameters(self, parameters: Parameters) -> "Transfers":
        """The same, with its events at the same times, under other parameters."""
        other = copy.copy(self)
        other._parameters = parameters
        return other

    def slopes(self, t: Array, state: State, slopes: State, drivers: State) -> State:
        """The ODE's slopes with the total flows added, and the absolute rate of each."""
        compartments, slopes = self._compartments, dict(slopes)
        for name, flow in self.totals.items():
            amount = self._asked(name, flow.rate, t, state, drivers)
            parts: Any = [amount]
            if flow.source is not None:
                slots = compartments._stages[flow.source]
                held = sum(state[slot] for slot in slots)
                arriving = [jnp.maximum(slopes[slot], 0) for slot in slots]
                # An empty source still passes on whoever arrives.
                passed_on = jnp.minimum(amount, sum(arriving))
                taken = (amount - passed_on) * _taper(
                    held, sum(state[s].sum() for s in compartments._slots)
                )
                stock = [state[slot] for slot in slots]
                pairs = zip(_shares(arriving), _shares(stock), strict=True)
                parts = [passed_on * first + taken * second for first, second in pairs]
            slopes = compartments._moved(slopes, name, parts) | {name: sum(parts[1:], parts[0])}
        return slopes | dict.fromkeys(self.events, jnp.zeros(compartments._shape))

    def impulse(self, t: Array, state: State) -> State:
        """The ODE's state, with its counters, after the events at exactly `t`."""
        for name, event in self.events.items():
            count = jnp.sum(self.times[name] == t)
            amount = jnp.where(count > 0, count * self._asked(name, event.number, t, state, {}), 0)
            state, moved = self._taken(name, amount, state, None)
            if name in state:
                state[name] = state[name] + moved
        return state

    def at_start(self, t0: Any, slots: State, drivers: State, draws: Any) -> State:
        """The state after the events at `t0`, in discrete steps."""
        return self._events(t0 - margin(t0), t0 + margin(t0), slots, drivers, draws)[0]

    def step(
        self, t: Any, span: Any, before: State, slots: State, drivers: State, draws: Any
    ) -> tuple[State, State]:
        """Finish a discrete step that has led from `before` to `slots`, and count who moved."""
        counts = {}
        for name, flow in self.totals.items():
            amount = span * self._asked(name, flow.rate, t, before, drivers, span)
            slots, counts[name] = self._taken(name, amount, slots, draws)
        slots, events = self.between(t, t + span, slots, drivers, draws)
        return slots, counts | events

    def between(
        self, t: Any, end: Any, slots: State, drivers: State, draws: Any
    ) -> tuple[State, State]:
        """The slots after the events later than `t` and up to `end`, and who moved in each."""
        if not self.events:
            return slots, {}
        return self._events(t + margin(t), end + margin(end), slots, drivers, draws)

    def asked(self, t: Any, slots: State, drivers: State) -> State:
        """The people per unit of time that each total flow would move."""
        return {
            name: self._asked(name, flow.rate, t, slots, drivers)
            for name, flow in self.totals.items()
        }

    def given(self, amounts: State, slots: State, draws: Any) -> tuple[State, State]:
        """The slots after each total flow has moved up to its amount, and who moved in each."""
        counts = {}
        for name in self.totals:
            slots, counts[name] = self._taken(name, amounts[name], slots, draws)
        return slots, counts

    def spread(self, asked: State, span: Any, slots: State, slopes: State) -> State:
        """`slopes` with the total flows added, slowed so that their sources last for `span`."""
        if not self.totals:
            return slopes
        span = jnp.where(span > 0, span, 1.0)
        ahead = {slot: people + span * slopes[slot] for slot, people in slots.items()}
        after = self.given({name: span * speed for name, speed in asked.items()}, ahead, None)[0]
        return {slot: slopes[slot] + (after[slot] - ahead[slot]) / span for slot in slots}

    def check_after(self, t0: Any) -> None:
        for name, times in self.times.items():
            fixed = isinstance(times, np.ndarray) and not is_traced(t0)
            if fixed and len(times) and times.max() < float(t0) - margin(float(t0)):
                warn(
                    f"The event `{name}` is over before the model starts at t0={float(t0):g}, so "
                    "it never happens. Start earlier, or put those people in `initial`.",
                    ModelWarning,
                )

    def _times(self, name: str, event: Event) -> Any:
        at, parameters = event.at, self._parameters
        at = at(parameters.at(None, f"The `at` of event `{name}`")) if callable(at) else at
        if isinstance(at, Array):
            return jnp.ravel(at).astype(float)
        return joined_times(*split_dates(as_list(at)), parameters.data)

    def _asked(
        self, name: str, number: Any, t: Any, state: State, drivers: State, span: Any = None
    ) -> Array:
        compartments, place = self._compartments, f"The number of people in `{name}`"
        if callable(number):
            x = Names(compartments._view(state) | drivers, place, "x")
            number = number(t, x, self._parameters.at(t, place, span))
        amount = compartments._leaving(name, number, place)
        # A number read off a compartment may be below zero by a solver's error.
        with declared():
            return jnp.where(amount >= 0, amount, jnp.where(amount > -1e-6, 0.0, jnp.nan))

    def _events(
        self, low: Any, high: Any, slots: State, drivers: State, draws: Any
    ) -> tuple[State, State]:
        counts = {}
        for name, event in self.events.items():

            def asked(t: Array, name: str = name, event: Event = event, x: State = slots) -> Array:
                due = (low < t) & (t <= high)
                return jnp.where(due, self._asked(name, event.number, t, x, drivers), 0.0)

            amount = jax.vmap(asked)(self.times[name]).sum(axis=0)
            slots, counts[name] = self._taken(name, amount, slots, draws)
        return slots, counts

    def _taken(self, name: str, amount: Array, state: State, draws: Any) -> tuple[State, Array]:
        """Move up to `amount`: whole people if there are `draws`, from each stage in proportion."""
        compartments, source = self._compartments, self._compartments.flows[name].source
        rounded: Callable[[Array], Array] = draws.rounded if draws else lambda amount: amount
        amount = rounded(amount)
        parts: list[Array] = []
        if source is not None:
            stock = [jnp.maximum(state[slot], 0) for slot in compartments._stages[source]]
            amount = jnp.where(amount > sum(stock), sum(stock), amount)
            for stage, held in enumerate(stock[:-1]):
                onwards = sum(stock[stage:])
                share = (amount - sum(parts)) * held / jnp.where(onwards > 0, onwards, 1.0)
                parts.append(rounded(share))
        parts.append(amount - sum(parts))
        return compartments._moved(state, name, parts, draws and draws.multinomial), amount


@declared()
def _taper(held: Any, everyone: Any) -> Array:
    """From 1 to 0 over the last person, so that gradients see where the source runs out.

    The square root empties the source in a finite time, after which the solver runs freely.
    """
    last = jnp.clip(1e-3 * everyone, 1e-30, 1.0)
    tapering = (held > 0) & (held < last)
    # It starts just above zero, where its slope would be infinite.
    root = jnp.sqrt(jnp.where(tapering, 1e-5 + (1 - 1e-5) * held / last, 1.0))
    return jnp.where(held > 0, root, 0.0)


def _shares(amounts: list[Array]) -> list[Any]:
    if len(amounts) == 1:
        return [1.0]
    total = sum(amounts)
    return [amount / jnp.where(total > 0, total, 1.0) for amount in amounts]


def _upstream_first(flows: dict[str, Flow]) -> dict[str, Flow]:
    feeders = {
        name: [other for other in flows if other != name and flows[other].target == flow.source]
        for name, flow in flows.items()
    }
    try:
        return {name: flows[name] for name in graphlib.TopologicalSorter(feeders).static_order()}
    except graphlib.CycleError:
        return flows
