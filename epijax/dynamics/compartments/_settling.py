"""Compartments as the search for their equilibrium sees them: one vector, and its fixed totals."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from epijax.dynamics.compartments._flows import Flow
from epijax.dynamics.compartments._transfers import Transfers
from epijax.dynamics.ode._ode import State, listed_jumps, solve_states
from epijax.dynamics.ode._solver import Solver, adaptive_steps, limited
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.runtime._errors import silenced
from epijax.runtime._jaxprs import Traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._compartments import Compartments

# The search starts with at least this share of its population in each slot. With less it takes
# several times as many steps. With more it could pass over the stable state nearest to the guess.
_SEED = 1e-3
# A total whose rate of change is under this share of its flows is constant but for rounding.
_CONSTANT = 1e-10
# Rates that differ by less than this share count as the same: a period may be given to six digits.
_SAME = 1e-4
_TIME = ""  # which is the name of no slot


class Totals(NamedTuple):
    """The sums of slots that no flow changes, such as a closed population."""

    correction: Array  # turns a difference of states into the relative change that evens them
    absent: Array  # the slots of a total that is zero
    start: Array  # a state with the totals of the guess, in which no other slot is empty


class Settling:
    """The ODE of `compartments` without events, and without the slots that only count.

    A vector holds the other slots, one after another. `guess` has every slot, and `drivers` stay
    as they are. The flows in `without` are stopped.
    """

    def __init__(
        self,
        compartments: "Compartments",
        parameters: Parameters,
        guess: State,
        drivers: State,
        without: Sequence[str] = (),
    ) -> None:
        self.compartments, self.parameters = compartments, parameters
        self._given, self._drivers = guess, drivers
        self._factors: Any = dict.fromkeys(without, 0.0)
        self._transfers = Transfers(compartments, parameters)
        counters = self._counters()
        self.slots = [slot for slot in compartments._slots if slot not in counters]
        self.guess = self.vector(guess)
        drained = [f.source for f in self._transfers.totals.values() if f.source is not None]
        self.can_empty = np.repeat(
            [any(slot in compartments._stages[name] for name in drained) for slot in self.slots],
            np.prod(compartments._shape, dtype=int),
        )

    def vector(self, state: State) -> Array:
        return jnp.stack([state[slot] for slot in self.slots]).ravel()

    def state(self, vector: Array) -> State:
        """Every slot."""
        parts = vector.reshape(len(self.slots), *self.compartments._shape)
        return self._given | dict(zip(self.slots, parts, strict=True))

    def slopes(self, t: Any, state: State) -> State:
        """The rate of change of each slot, and the people that each flow moves per unit of time."""
        rated = self.compartments._slopes(self.rates(t, state), state)
        return self._transfers.slopes(t, state, rated, self._drivers)

    def field(self, t: Any, vector: Array) -> Array:
        return self.vector(self.slopes(t, self.state(vector)))

    def mean_field(self, times: Any, vector: Array) -> Array:
        return jax.vmap(self.field, (0, None))(times, vector).mean(axis=0)

    def rates(self, t: Any, state: State) -> list[Array]:
        compartments = self.compartments
        return compartments._rates(t, state, self.parameters, self._drivers, None, self._factors)

    def varying(self) -> dict[str, TimeVarying]:
        """The parameters that vary in time and that a flow reads."""
        with self.parameters.watching() as read:
            jax.eval_shape(lambda t: self.slopes(t, self._given), 0.0)
        return read

    def reads_time(self) -> bool:
        return _TIME in self._read()

    def differs(self, times: Any, others: Any) -> Array:
        """Whether the rates at `times` are not those at `others`, as far as they are defined."""
        state = self.state(self.arbitrary(1)[0])
        both = jnp.concatenate(jnp.broadcast_arrays(times, others))
        slopes = jax.vmap(lambda t: self.slopes(t, state))(both)
        flows = jnp.stack([slopes[name] for name in self.compartments.flows], axis=1)
        first, second = jnp.split(flows, 2)
        sizes = jnp.max(jnp.abs(flows), axis=0, where=jnp.isfinite(flows), initial=0.0)
        return jnp.any(jnp.abs(first - second) > _SAME * sizes)

    def solve(
        self, vector: Array, begin: Any, times: Any, solver: Solver, flows: Iterable[str] = ()
    ) -> tuple[State, Array]:
        """The slots and the totals of `flows` at `times`, and whether the solve succeeded."""
        state = self.state(vector)
        initial = {slot: state[slot] for slot in self.slots}
        initial |= {name: jnp.zeros(self.compartments._shape) for name in flows}

        def slopes(t: Array, state: State) -> State:
            found = self.slopes(t, self._given | state)
            return {name: found[name] for name in state}

        with silenced(), adaptive_steps():  # the process's own solve gives any warnings
            return solve_states(slopes, initial, begin, times, self.parameters, solver)

    def sizes(self, vector: Array) -> Array:
        """For each slot, the size of its population in its stratum. It is never zero."""
        groups = populations(self.compartments, self.slots)
        sizes = (groups[:, None] == groups) @ vector.reshape(len(self.slots), -1)
        sizes = jnp.where(sizes > 0, sizes, sizes.mean(axis=1, keepdims=True))
        sizes = jnp.where(sizes > 0, sizes, sizes.mean())
        return jnp.where(sizes > 0, sizes, 1.0).ravel()

    def arbitrary(self, count: int) -> Array:
        """Vectors of about the guess's size, with people in every slot."""
        shares = np.random.default_rng(0).uniform(0.05, 1.0, (count, self.guess.size))
        return self.sizes(self.guess) * shares / len(self.slots)

    def pace(self, t: Any) -> Array:
        """The fastest rate per head."""
        rates = self.rates(t, self.state(self.arbitrary(1)[0]))
        pairs = zip(self.compartments._transitions, rates, strict=True)
        per_head = [jnp.max(jnp.abs(rate)) for move, rate in pairs if move.source is not None]
        fastest = jnp.max(jnp.array([0.0, *per_head]))
        return jnp.where(fastest == 0, 1.0, fastest)

    def totals(self, times: Any, pace: Array) -> Totals:
        """Found from the slopes at many states, since births may or may not balance deaths."""
        sizes, states = self.sizes(self.guess), self.arbitrary(2 * self.guess.size + 4)
        # A slot such as the bacteria in water may fill up far beyond its guess.
        larger = jnp.maximum(jnp.nan_to_num(self.field(times[0], states[0])) / pace / sizes, 1.0)
        seeded = jnp.maximum(self.guess, _SEED * sizes)
        sizes, states = sizes * larger, states * larger
        slopes = jnp.nan_to_num(jax.vmap(self.mean_field, (None, 0))(times, states))
        # Slow slots count as much as fast ones, short of magnifying mere rounding error.
        speeds = jnp.linalg.norm(slopes, axis=0) / sizes
        units = sizes * (speeds + 1e-4 * speeds.max() + (speeds.max() == 0))
        _, changes, directions = jnp.linalg.svd(slopes / units, full_matrices=False)
        constant = changes < _CONSTANT
        weights = jnp.where(constant[:, None], directions / units, 0.0)

        overlap = (weights * seeded) @ weights.T + jnp.diag(1.0 * ~constant)
        correction = weights.T @ jnp.linalg.solve(overlap, weights)
        kept = 1 + correction @ (self.guess - seeded)
        # Only a total of zero takes back the whole seed.
        absent = (kept < 1e-5) & (self.guess == 0)
        return Totals(correction, absent, jnp.where(absent, 0.0, seeded * kept))

    def _counters(self) -> list[str]:
        """The compartments that nobody leaves and no rate reads, such as the dead."""
        compartments = self.compartments
        flows = [flow for flow in compartments.flows.values() if isinstance(flow, Flow)]
        ends = [
            name
            for name in compartments.names
            if not any(flow.source == name != flow.target for flow in flows)
        ]
        if not ends or len(ends) == len(compartments.names):
            return []
        read = self._read()
        return [name for name in ends if name not in read]

    def _read(self) -> set[str]:
        """The slots that the flows which are not stopped read, and `_TIME` if they read that."""

        def rates(t: Any, state: State) -> list[Array]:
            pairs = zip(self.compartments._transitions, self.rates(t, state), strict=True)
            per_head = [rate for move, rate in pairs if move.flow not in self._factors]
            return per_head + list(self._transfers.asked(t, state, self._drivers).values())

        labels = _TIME, {slot: slot for slot in self._given}
        return set().union(*Traced(rates, 0.0, self._given).sources(labels))


def populations(compartments: "Compartments", slots: Sequence[str]) -> np.ndarray:
    """A number for each slot, which is the same for those that flows join."""
    home = {slot: name for name, own in compartments._stages.items() for slot in own}
    pairs = {(flow.source, flow.target) for flow in compartments.flows.values()}
    joined = [[home[a] == home[b] or (home[a], home[b]) in pairs for b in slots] for a in slots]
    return connected_components(np.array(joined), directed=False)[1]


def for_the_past(solver: Solver, parameters: Parameters, period: Any, longest: Any) -> Solver:
    """`solver` for the period before the start, in steps no longer than `longest`."""
    earlier = earlier_jumps(solver, parameters, period)
    jumps: Any = (lambda p: earlier) if callable(solver.jumps) else earlier
    return limited(replace(solver, atol=None, jumps=jumps), longest)


def earlier_jumps(solver: Solver, parameters: Parameters, period: Any) -> list[Array]:
    """The jumps that users have listed, each one period earlier."""
    return [jnp.asarray(time, float) - period for time in listed_jumps(solver, parameters)]
