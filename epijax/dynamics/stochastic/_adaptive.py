"""The default step of a process: as short as its rates need, and with the ODE's mean."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax.dynamics.ode._jumps import find_jumps
from epijax.dynamics.ode._ode import State, listed_jumps
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._past import margin
from epijax.dynamics.random._draws import NotedDraws
from epijax.dynamics.random._steered_draws import add_log_ratio, take_log_ratio
from epijax.dynamics.random._variates import in_any_particle
from epijax.dynamics.stochastic._euler import EulerSteps
from epijax.dynamics.stochastic._mean_step import MeanStep, mean_step
from epijax.dynamics.stochastic._path import Recording
from epijax.dynamics.stochastic._two_moves import Order, TwoMoves, order_of
from epijax.runtime._jaxprs import Traced

# In one unit of time. With time in years, that allows for stays of a quarter of an hour.
MOST_STEPS = 100_000
# What else to add up like a flow, from the states before and after a step, and its length.
Areas = Callable[[State, State, Any], State]


class Progress(NamedTuple):
    """How far a particle has come."""

    t: Array
    state: State
    passed: State
    owed: State  # the part of a person that each total flow has yet to move
    guess: Array  # of the next step's length
    steps: Array
    recording: Recording | None
    log_ratio: Array  # of the draws, if they are steered


class AdaptiveSteps(EulerSteps):
    """Each particle cuts a step into its own shorter ones, by its own state and parameters.

    They also end where a rate jumps, at events, and at the whole times at which drivers are
    redrawn. With `parts` over 1 they are that many times shorter.
    """

    def step(self, t: Any, span: Any, state: State, draws: Any) -> tuple[State, State]:
        if isinstance(draws, NotedDraws):
            # The plain step reads all that this one does, and is much quicker to trace.
            draws.kinds.append("adaptive")
            draws.arrays.extend(self._listed_jumps())
            return self.plain_step(t, span, state, draws)
        return self.followed(t, span, state, draws, None, lambda *_: {})[:2]

    def plain_step(self, t: Any, span: Any, state: State, draws: Any) -> tuple[State, State]:
        return super().step(t, span, state, draws)

    def mean_step(self, t: Any, left: Any, guess: Any, state: State) -> MeanStep:
        """The next of the shorter steps from this state."""
        return mean_step(self, t, left, guess, state, self._traced_rates(state)[1])

    def followed(
        self, t: Any, span: Any, state: State, draws: Any, recording: Recording | None, areas: Areas
    ) -> tuple[State, State, Recording | None]:
        """`step`, with each of the shorter ones added to `recording`, and their `areas` summed."""
        t, end = jnp.asarray(t, float), jnp.asarray(t + span, float)
        rates, order = self._traced_rates(state)
        jumps = self._jumps(rates, t)
        # One offset for all the shorter steps, so that a whole number of doses stays exact.
        owed = {name: draws.uniform(self.shape) for name in self.transfers.totals}
        passed = dict.fromkeys(self.flows, jnp.zeros(self.shape)) | areas(state, state, 0.0)
        longest = jnp.asarray(self.dt / self.parts)
        first = Progress(t, state, passed, owed, longest, jnp.array(0), recording, jnp.zeros(()))

        def to_next_stop(carry: tuple[Array, Array, Progress]) -> tuple[Array, Array, Progress]:
            number, start, progress = carry
            whole = jnp.floor(start + margin(start)) + 1
            stop = jnp.min(jumps, where=jumps > start + margin(start), initial=jnp.inf)
            stop = jnp.minimum(stop, whole) if self.process._drivers else stop
            stop = jnp.where(stop < end - margin(end), stop, end)
            own = draws.fork(number)
            progress = lax.while_loop(
                lambda progress: in_any_particle(progress.t < stop),
                lambda progress: self._shorter_step(progress, stop, order, own, areas),
                progress._replace(steps=jnp.array(0)),
            )
            if self.process._drivers:
                progress = self._with_drivers(progress, stop, stop >= whole - margin(whole), own)
            return number + 1, stop, progress

        carry = jnp.array(0), t, first
        if jumps.size or self.process._drivers:
            last = lax.while_loop(lambda carry: carry[1] < end, to_next_stop, carry)[2]
        else:
            last = to_next_stop(carry)[2]
        add_log_ratio(draws, last.log_ratio)
        return last.state, last.passed, last.recording

    def moved(
        self, t: Any, mean: MeanStep, totals: State, state: State, order: Order, draws: Any
    ) -> tuple[State, State]:
        """The slots after the flows with a rate and these `totals`, and the count of each."""
        slots, drivers = self.split(state)
        middle, compartments = t + mean.span / 2, self.compartments
        rates_of = partial(compartments._rates, middle, parameters=self.parameters, extras=drivers)
        noise = self._noise(middle, mean.span, slots, drivers, rates_of, draws)
        moves = TwoMoves(compartments, order, slots, mean, rates_of, noise, draws)
        moves.first()
        moves.drawn.slots, counts = self.transfers.given(totals, moves.drawn.slots, draws)
        moves.expected.slots, _ = self.transfers.given(mean.asked, moves.expected.slots, None)
        moves.second()
        return moves.drawn.slots, counts | compartments._count(moves.drawn.amounts)

    def _shorter_step(
        self, progress: Progress, stop: Array, order: Order, draws: Any, areas: Areas
    ) -> Progress:
        """One step towards `stop`. A particle that is there already takes one of no length."""
        t, state, passed, owed, guess, steps, recording, log_ratio = progress
        (slots, drivers), draws, left = self.split(state), draws.fork(steps), stop - t
        mean = mean_step(self, t, left, guess, state, order)
        reached = jnp.where(mean.span < left, t + mean.span, stop)

        owed = jax.tree.map(jnp.add, owed, mean.asked)
        totals = jax.tree.map(jnp.floor, owed)
        owed = jax.tree.map(jnp.subtract, owed, totals)
        slots, counts = self.moved(t, mean, totals, state, order, draws)
        before_events = self.visible(slots | drivers)
        slots, events = self.transfers.between(t, reached, slots, drivers, draws)
        queues, reports = self.queues.step(t, mean.span, state, counts | events)

        # Rates too fast to follow end the run with NaN, which `nan_error` explains.
        lost = (steps >= MOST_STEPS) & (reached < stop)
        slots = {slot: jnp.where(lost, jnp.nan, people) for slot, people in slots.items()}
        state = slots | queues | drivers
        if recording is not None:
            bends = self._bends(mean, counts, recording.latest[0], before_events)
            recording = recording.after(reached, before_events, counts | reports, bends)
            recording = recording.at_once(self.visible(state), events)
        spent = areas(progress.state, state, mean.span)
        passed = jax.tree.map(jnp.add, passed, counts | events | reports | spent)
        guess = jnp.where(left > 0, jnp.minimum(mean.next_span, self.dt / self.parts), guess)
        reached = jnp.where(lost, stop, reached)
        log_ratio += jnp.where(left > 0, take_log_ratio(draws), 0.0)
        return Progress(reached, state, passed, owed, guess, steps + 1, recording, log_ratio)

    def _bends(self, mean: MeanStep, counts: State, before: State, after: State) -> State:
        """How far each compartment and flow is above a straight line, halfway through a step.

        Those who moved are spread over the step as the ODE spreads them, which keeps a peak.
        """
        compartments = self.compartments
        amounts, slowing = compartments._count(mean.amounts), compartments._count(mean.slowing)
        slots, flows = dict.fromkeys(compartments._slots, jnp.zeros(self.shape)), {}
        for name, amount in amounts.items():
            # Hermite's cubic gives the eighth. Beyond a quarter, a total would fall.
            share = jnp.where(amount > 0, slowing[name] / (8 * amount), 0).clip(-0.25, 0.25)
            flows[name] = share * counts[name]
            slots = compartments._passed(slots, compartments._moves(name)[:1], [flows[name]], None)
        view = compartments._view(slots)
        # No compartment may dip below zero.
        return flows | {
            name: jnp.maximum(view[name], -(before[name] + after[name]) / 4)
            for name in compartments.names
        }

    def _with_drivers(self, progress: Progress, t: Array, due: Array, draws: Any) -> Progress:
        slots, old = self.split(progress.state)
        new = self.redrawn(t, slots, old, draws)
        state = progress.state | {name: jnp.where(due, new[name], old[name]) for name in old}
        recording = progress.recording and progress.recording.at_once(self.visible(state), {})
        log_ratio = progress.log_ratio + jnp.where(due, take_log_ratio(draws), 0.0)
        return progress._replace(state=state, recording=recording, log_ratio=log_ratio)

    def _noise(
        self,
        t: Any,
        span: Array,
        slots: State,
        drivers: State,
        rates_of: Callable[..., list[Array]],
        draws: Any,
    ) -> dict[int, Array]:
        """The gamma factor of each transition that has one."""
        factors = self.noise(t, jnp.where(span > 0, span, 1.0), slots, drivers, draws, None)
        moves, flows = self.compartments._transitions, self.compartments._rated
        found = {k: factors[move.flow] for k, move in enumerate(moves) if move.flow in factors}
        if any(flows[name].stages > 1 for name in factors):
            # The move to the next stage shares the noise of the flows that end the stay.
            plain, noisy = rates_of(slots), rates_of(slots, factors=factors)
            for k in (k for k, move in enumerate(moves) if move.flow is None):
                found[k] = jnp.where(plain[k] > 0, noisy[k] / plain[k], 1.0)
        return found

    def _jumps(self, rates: Traced, t: Array) -> Array:
        """The times of the events, and those at which a rate may jump in a step from `t`."""
        breaks = [varying.breaks for varying in self.parameters.varying.values()]
        written = find_jumps(rates).within(t, self.dt)
        times = (*breaks, *self.transfers.times.values(), *written, *self._listed_jumps())
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, times)])

    def _listed_jumps(self) -> list[Array]:
        return [jnp.asarray(x, float) for x in listed_jumps(self.process._solver, self.parameters)]

    def _traced_rates(self, state: State) -> tuple[Traced, Order]:
        """The rates and total flows, and the order of the draws, from what each rate reads."""
        compartments = self.compartments
        reads: dict[str, set[str]] = {name: set() for name in compartments._rated}

        def read_rates(t: Array, slots: State, drivers: State) -> State:
            view = compartments._view(slots) | drivers
            rates = self.transfers.asked(t, slots, drivers)
            for name, flow in compartments._rated.items():

                def look_up(key: str, read: set[str] = reads[name]) -> Array:
                    read.update({key} - drivers.keys())
                    return view[key]

                place = f"The rate of flow `{name}`"
                rate = flow.rate(t, Names(view, place, "x", look_up), self.parameters.at(t, place))
                rates[name] = compartments._leaving(name, rate, place)
            return rates

        return Traced(read_rates, jnp.zeros(()), *self.split(state)), order_of(compartments, reads)
