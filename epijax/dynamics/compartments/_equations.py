"""The ODE of some compartments, with a running total for any of their flows."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from epijax.dynamics.compartments._transfers import Transfers
from epijax.dynamics.ode._ode import State, solve_states
from epijax.dynamics.ode._solver import Solver
from epijax.dynamics.parameters._parameters import Parameters

if TYPE_CHECKING:
    from epijax.dynamics.compartments._compartments import Compartments


class Solution(NamedTuple):
    """Each slot and the running total of some flows, by time, and whether the solve succeeded."""

    slots: State
    totals: State
    ok: Array


class Equations:
    """The ODE of `compartments` under some parameters."""

    def __init__(self, compartments: "Compartments", parameters: Parameters) -> None:
        self.compartments, self.parameters = compartments, parameters
        parameters.match(compartments.strata)
        self.transfers = Transfers(compartments, parameters)

    def slopes(self, t: Array, slots: State) -> State:
        """The rate of change of each slot, and the people that each flow moves per unit of time."""
        rates = self.compartments._rates(t, slots, self.parameters, {})
        return self.transfers.slopes(t, slots, self.compartments._slopes(rates, slots), {})

    def solve(
        self, initial: State, t0: Any, times: Any, solver: Solver, flows: Iterable[str] = ()
    ) -> Solution:
        """From the slots `initial` at `t0`, where the totals of `flows` are 0."""
        compartments = self.compartments
        counters = {name: jnp.zeros(compartments._shape) for name in flows}

        def slopes(t: Array, state: State) -> State:
            found = self.slopes(t, state)
            return {name: found[name] for name in state}

        def rates(t: Array, state: State) -> State:
            found = compartments._rates(t, state, self.parameters, {})
            return {
                m.flow: x for m, x in zip(compartments._transitions, found, strict=True) if m.flow
            }

        path, ok = solve_states(
            slopes,
            initial | counters,
            t0,
            times,
            self.parameters,
            solver,
            impulse=self.transfers.impulse,
            breaks=list(self.transfers.times.values()),
            rates=rates,
        )
        # Initial values that depend on parameters can go negative; that is no epidemic.
        for values in initial.values():
            ok &= jnp.all(values >= 0)
        return Solution({n: path[n] for n in initial}, {n: path[n] for n in counters}, ok)


def passed(before: Array, after: Array) -> Array:
    """The difference of two running totals, without the negatives that solver error leaves."""
    change = after - before
    return jnp.where((change < 0) & (change > -1e-6 * (1 + jnp.abs(after))), 0.0, change)
