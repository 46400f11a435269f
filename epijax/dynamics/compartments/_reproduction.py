"""Reproduction numbers at one state, and over a cycle of seasons."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._compartments import Compartments
from epijax.dynamics.compartments._equilibrium import Endemic, checked_period
from epijax.dynamics.compartments._initial import endemic_start
from epijax.dynamics.compartments._next_generation import NextGeneration, spectral_radius
from epijax.dynamics.compartments._periodic import period_of, periodic_threshold
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._settled import Cause
from epijax.dynamics.compartments._settling import Settling
from epijax.dynamics.compartments._unsettled import refuse_wrong_period
from epijax.dynamics.ode._ode import State, fitted_to, timeline
from epijax.dynamics.ode._solver import Solver
from epijax.dynamics.parameters._labels import by_stratum
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._past import PHASES, in_the_past, just_before
from epijax.runtime._compile import jitted
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ModelError, unknown_name
from epijax.runtime._jaxprs import Traced, is_traced


@on_cpu
def reproduction_number(
    compartments: Compartments,
    state: Mapping[str, Any],
    params: Mapping[str, Any],
    *,
    infections: str | Sequence[str],
    t: Any = 0.0,
    period: Any = None,
) -> Array:
    """The number of people that one case infects, from the ODE's next-generation matrix.

    It works inside a model, and has gradients. For every draw of a fit, and for Rt on every date,
    give `infections` to `predict`.

    Parameters
    ----------
    compartments
        The model.
    state
        The people in each compartment, and any drivers. Those left out are 0. With everyone
        susceptible the result is R0.
    params
        The values that `p` offers, by name.
    infections
        The flows that are new infections.
    t
        The time or date at which the rates are read.
    period
        The time after which seasonal rates repeat. With everyone susceptible, the result is then
        the R0 of the whole cycle, which is over 1 if the disease can invade. Parameters that do not
        repeat stay at their value at `t`.
    """
    if not isinstance(compartments, Compartments) or not isinstance(state, Mapping):
        raise ModelError('Call it as ej.reproduction_number(sir, {"S": 1000}, params, ...).')
    times, parameters, _ = timeline(t[None] if is_traced(t) else [t], params, None)
    parameters.match(compartments.strata)
    amounts, drivers = amounts_and_drivers(compartments, state)
    generation = NextGeneration(compartments, parameters, infections, drivers)
    for name in drivers.keys() - generation.drivers_read:
        raise unknown_name("`state` names", name, "compartments", compartments.names)
    if (period := checked_period(period)) is None:
        number = spectral_radius(generation.matrix(times[0], amounts, drivers))
    else:
        number = _over_period(generation, compartments._spread(amounts), drivers, times[0], period)
    if not is_traced(number) and not np.isfinite(number):
        raise ModelError(
            "The reproduction number is undefined here. Check that there are people, and "
            "that the infected leave each compartment at a positive rate."
            + (" Check too that the rates repeat with this `period`." if period else "")
        )
    return number


def basic_number(
    process: Process,
    parameters: Parameters,
    generation: "NextGeneration",
    t0: Any,
    free_state: State,
    drivers: State,
) -> tuple[Array | None, Any]:
    """R0, if the rates repeat or the process starts from an equilibrium, and any period.

    Otherwise it is None, and R0 is the number at `t0` in `free_state`, which has each compartment.
    """
    compartments, endemic = process.compartments, endemic_start(process, parameters, t0)
    slots = compartments._spread({name: free_state[name] for name in compartments.names})
    if endemic is None:
        past = in_the_past(parameters, t0, None)
        if (period := period_of(Settling(compartments, past, slots, drivers))) is None:
            return None, None
        generation = generation.under(in_the_past(parameters, t0, period))
        return periodic_threshold(generation, slots, drivers, t0, period, process._solver), period

    # Without the disease, births and deaths may give another population than with it.
    period, past, infections = endemic.period, endemic.system().parameters, generation.infections
    system = Settling(compartments, past, slots, drivers, infections)
    has_seasons = period is not None and system.reads_time()
    own_period = period if has_seasons else None
    free = Endemic(process, parameters, t0, own_period, slots, drivers, infections)
    # There is none if only the disease keeps the population from growing.
    exists = free.cause == Cause.NONE
    slots = {name: jnp.where(exists, free.slots[name], slots[name]) for name in slots}
    generation = generation.under(past)
    if period is None:
        view = compartments._view(slots)
        amounts = {name: view[name] for name in compartments.names}
        matrix = generation.matrix(just_before(t0), amounts, drivers)
        return spectral_radius(matrix, differentiable=False), None

    def uninfected(t: Array, slots: State) -> State:
        slopes = system.slopes(t, slots)
        return {name: exists * slopes[name] for name in slots}

    changes = uninfected if has_seasons else None
    number = periodic_threshold(generation, slots, drivers, t0, period, process._solver, changes)
    return number, period


def _over_period(
    generation: "NextGeneration", slots: State, drivers: State, t: Any, period: Any
) -> Array:
    """The periodic threshold, and NaN if the rates do not repeat with `period`."""

    def number() -> Array:
        past = in_the_past(generation.parameters, t, period)
        system = Settling(generation.compartments, past, slots, drivers)
        refuse_wrong_period(system.varying(), period, "`reproduction_number`")
        found = periodic_threshold(generation.under(past), slots, drivers, t, period, Solver())
        times = t - period * PHASES
        return jnp.where(system.differs(times, times - period), jnp.nan, found)

    return jitted(Traced(number))()


def amounts_and_drivers(
    compartments: Compartments, state: Mapping[str, Any]
) -> tuple[State, State]:
    amounts = {}
    for name in compartments.names:
        what = f"The value of `{name}`"
        value = by_stratum(state.get(name, 0.0), compartments.strata, what)
        amounts[name] = fitted_to(value, compartments._shape, what)
    return amounts, {
        name: jnp.asarray(x, float) for name, x in state.items() if name not in amounts
    }
