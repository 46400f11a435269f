"""R0 under rates that repeat: the periodic threshold of Bacaër and Guernaoui (2006).

It is the λ for which a few infected, who follow dx/dt = (F(t) / λ − V(t)) x among the uninfected,
neither grow nor decline from one period to the next. Any whole period gives the same λ.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.compartments._settling import Settling, earlier_jumps
from epijax.dynamics.ode._ode import State, solve_states
from epijax.dynamics.ode._periods import find_periods
from epijax.dynamics.ode._solver import Solver, adaptive_steps, differentiated_forwards
from epijax.dynamics.parameters._past import PHASES, declared_periods, just_before
from epijax.runtime._errors import silenced
from epijax.runtime._jaxprs import Traced, gradient_only, without_gradient

if TYPE_CHECKING:
    from epijax.dynamics.compartments._next_generation import NextGeneration

# A step of Newton's of this size in log λ leaves an error of about its square.
_LAST_STEP, _MOST_STEPS = 1e-3, 30
# Periods that do not divide the longest are compared over up to this many of it.
_MOST_MULTIPLE = 4
# Of shares of the infected that add up to 1. A group may fall this far behind and still catch up.
_SMALLEST_SHARE = 1e-12


def period_of(system: Settling) -> Any:
    """The time after which the rates repeat, or None if nothing in them does."""
    state = system.state(system.guess)
    with system.parameters.watching() as read:
        rates = Traced(lambda t: system.rates(t, state), 0.0)
    periods = [period for value in read.values() for period in declared_periods(value)]
    if not (periods := periods + find_periods(rates)):
        return None
    own = lax.stop_gradient(jnp.array(periods))
    # A cosine whose frequency is 0 has no period, and any will then do.
    own = jnp.where(own > 0, own, jnp.where(own.max() > 0, own.max(), 1.0))
    multiples = own.max() * np.arange(1.0, _MOST_MULTIPLE + 1)
    turns = multiples[:, None] / own
    # Where none fits, as with weeks in a year, a part of the short period is left over.
    return multiples[jnp.argmax(jnp.all(jnp.abs(turns - jnp.round(turns)) < 1e-6, axis=1))]


def periodic_threshold(
    generation: "NextGeneration",
    slots: State,
    drivers: State,
    end: Any,
    period: Any,
    solver: Solver,
    uninfected: Callable[[Array, State], State] | None = None,
) -> Array:
    """Over the period up to `end`, in which `slots` change at any rates `uninfected`."""
    compartments, parameters = generation.compartments, generation.parameters
    # F and V compare amounts without jumping. A function as `jumps` tells the solver so.
    jumps = earlier_jumps(solver, parameters, period)
    solver = replace(solver, atol=_SMALLEST_SHARE, jumps=lambda p: jumps)
    identity, end = jnp.eye(generation.size), jnp.asarray(just_before(end), float)

    def changes(t: Array, slots: State, infected: Array) -> tuple[Array, Array]:
        """F(t) and V(t), each times the matrix `infected`."""
        view = compartments._view(slots)
        amounts = {name: view[name] for name in compartments.names}
        return generation.gains_and_losses(t, amounts, drivers, infected)

    def growth(log_number: Array) -> Array:
        """The logarithm of the spectral radius of the monodromy matrix."""

        def slopes(t: Array, state: State) -> State:
            shares, present = state["shares"], slots | {n: state[f"x.{n}"] for n in moving}
            gains, losses = changes(t, present, shares)
            change = gains * jnp.exp(-log_number) - losses
            # The total is kept apart as a logarithm, since a season can multiply it by 1e100.
            rate = change.sum() / shares.sum()
            others = uninfected(t, present) if uninfected else {}
            own = {"shares": change - rate * shares, "log total": rate}
            return own | {f"x.{name}": others[name] for name in moving}

        moving = list(slots) if uninfected else []
        first = {f"x.{name}": slots[name] for name in moving}
        first |= {"shares": identity / len(identity), "log total": jnp.log(1.0 * len(identity))}
        with silenced(), adaptive_steps():  # the process's own solve gives any warnings
            path, ok = solve_states(slopes, first, end - period, end[None], parameters, solver)
        return jnp.where(ok, path["log total"][0] + jnp.log(_radius(path["shares"][0])), jnp.nan)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        with differentiated_forwards():
            value, slope = jax.jvp(growth, (state[0],), (1.0,))
        return state[0] - value / slope, slope, jnp.abs(value / slope), state[3] + 1

    def search() -> tuple[Array, Array]:
        times = end - period * PHASES
        gains, losses = jax.vmap(changes, (0, None, None))(times, slots, identity)
        mean = _radius(gains.mean(axis=0) @ jnp.linalg.inv(losses.mean(axis=0)))
        # The growth is convex in log λ (Kingman 1961), so Newton's method converges from anywhere.
        first: Any = jnp.log(mean), jnp.array(-1.0), jnp.where(mean > 0, jnp.inf, 0.0), 0
        found, slope, step, _ = lax.while_loop(
            lambda state: (state[2] > _LAST_STEP) & (state[3] < _MOST_STEPS), improve, first
        )
        return jnp.where(step <= _LAST_STEP, found, jnp.nan), slope

    found, slope = without_gradient(search)
    # By the implicit function theorem, a step of Newton's from the solution has its gradient.
    return jnp.exp(found - gradient_only(growth(found)) / slope)


def _radius(matrix: Array) -> Array:
    """The spectral radius of a matrix of entries that are 0 or more, with its gradient.

    Most eigenvalues of a monodromy matrix are zero together, where those of `eigvals` have none.
    """
    if len(matrix) == 1:
        return matrix[0, 0]

    def squared(_: Any, power: Array) -> Array:
        power = power @ power
        return power / power.sum()

    # Adding to the diagonal keeps the powers from alternating, as between hosts and vectors.
    fixed = jnp.abs(lax.stop_gradient(matrix))
    shift = jnp.where(fixed.max() > 0, fixed.max(), 1.0)
    power = lax.fori_loop(0, 40, squared, fixed / shift + jnp.eye(len(matrix)))
    left, right = power.sum(axis=0), power.sum(axis=1)
    return left @ matrix @ right / (left @ right)
