"""The state in which a process starts."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import validation_enabled
from numpyro.distributions import Distribution

from epijax.dynamics.compartments._equilibrium import Endemic, Equilibrium
from epijax.dynamics.compartments._settling import populations
from epijax.dynamics.ode._ode import State, fitted_to
from epijax.dynamics.ode._solver import Solver, limited
from epijax.dynamics.parameters._labels import by_stratum
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._past import just_before
from epijax.dynamics.random._draws import Draws, drawn
from epijax.program._trace import ModelTrace
from epijax.runtime._errors import ModelError, silenced, unknown_name
from epijax.runtime._jaxprs import is_traced
from epijax.runtime._private import active_handlers, get_opaque_trace_state

if TYPE_CHECKING:
    from epijax.dynamics.compartments._process import Process


# An equilibrium is found once for a run's parameters. It is valid only within its own trace.
_found: WeakKeyDictionary[Parameters, dict[Any, Any]] = WeakKeyDictionary()
# So that a function `initial` is not called again just to ask.
_without_equilibrium: WeakSet["Process"] = WeakSet()


def initial_values(process: "Process", parameters: Parameters, t0: Any) -> dict[str, Any]:
    """A number or distribution for every compartment, and for each driver."""
    values, endemic = _start(process, parameters, t0)
    if endemic is None:
        return values
    view = process.compartments._view(endemic.slots)
    return values | {name: view[name] for name in process.compartments.names}


def given_values(process: "Process", parameters: Parameters, t0: Any) -> tuple[dict[str, Any], Any]:
    """The same as users gave them, which is the guess of an `Equilibrium`, and that or None."""
    given, names, strata = process._initial, process.compartments.names, process.compartments.strata
    parameters.match(strata)
    place, computed = "The function `initial`", callable(given)
    given = given(parameters.at(t0, place)) if computed else given
    wanted = given if isinstance(given, Equilibrium) else None
    if wanted is not None:
        given, computed = wanted.guess, computed or callable(wanted.guess)
        if callable(given):
            given = given(parameters.at(None if t0 is None else just_before(t0), place))
    if computed:
        _check_values(process, given, computed=True)
    values = dict.fromkeys(names, 0.0) | {
        name: by_stratum(value, strata, f"The initial value of `{name}`")
        for name, value in given.items()
    }
    return values, wanted


def endemic_start(process: "Process", parameters: Parameters, t0: Any) -> Endemic | None:
    """The equilibrium in which the process starts, if it does. Its past is then known."""
    if process in _without_equilibrium:
        return None
    return _start(process, parameters, t0)[1]


def mean_start(process: "Process", parameters: Parameters, t0: Any) -> State:
    """The ODE's first state, by slot."""
    values, endemic = _start(process, parameters, t0)
    return _means(process, values)[0] if endemic is None else endemic.slots


def solver_from(process: "Process", parameters: Parameters, t0: Any) -> Solver:
    """The process's solver, with the limit on its steps that an equilibrium needs."""
    endemic = endemic_start(process, parameters, t0)
    return process._solver if endemic is None else limited(process._solver, endemic.longest)


def with_the_past(
    process: "Process", parameters: Parameters, t0: Any, times: Any, totals: State
) -> State:
    """Running totals that are 0 up to `t0`, made negative before it if the past is known."""
    endemic = endemic_start(process, parameters, t0)
    if endemic is None or not totals:
        return totals
    # The times are in order, so the earlier ones come first.
    count = len(times) if is_traced((times, t0)) else int(np.sum(np.asarray(times) < float(t0)))
    if not count:
        return totals
    passed = endemic.passed(totals, jnp.maximum(t0 - times[:count], 0.0))
    return {name: total.at[:count].add(-passed[name]) for name, total in totals.items()}


def why_no_equilibrium(trace: ModelTrace, run_again: Callable[[], ModelTrace]) -> str:
    """The cause of a failed solve, if it lies in an equilibrium of the model that gave `trace`.

    In compiled code a failure is only NaN, so `run_again` must run that draw on plain numbers.
    """
    if not any(one.parameters in _found for one in trace.likelihoods if one.parameters):
        return ""
    with silenced(), validation_enabled(False):
        held = [one.parameters for one in run_again().likelihoods if one.parameters]
    return next((parameters.fault for parameters in held if parameters.fault), "")


def drawn_start(
    process: "Process", parameters: Parameters, t0: Any, draws: Draws
) -> tuple[State, State]:
    """One particle's first state in whole people, by slot, and its drivers."""
    compartments, shape = process.compartments, process.compartments._shape
    values, endemic = _start(process, parameters, t0)
    amounts, drivers = {}, {}
    for name, value in values.items():
        if name in compartments.names:
            what = f"The initial value of `{name}`"
            amount = fitted_to(drawn(value, draws, shape), shape, what)
            amounts[name] = jnp.where(amount >= 0, draws.whole(amount), jnp.nan)
        elif name == "N" or name in process._flows:
            raise unknown_name("`initial` names", name, "compartments", compartments.names)
        else:
            drivers[name] = jnp.asarray(drawn(value, draws), float)
    if endemic is None:
        return compartments._spread(amounts), drivers
    return _whole_people(process, endemic.slots, draws), drivers


def _whole_people(process: "Process", slots: State, draws: Draws) -> State:
    """Each slot rounded up or down, so that each population keeps its size in each stratum."""
    names, whole = np.array(list(slots)), dict[str, Any]()
    groups = populations(process.compartments, list(slots))
    for group in np.unique(groups):
        own = names[groups == group].tolist()
        amounts = jnp.stack([slots[name] for name in own], axis=-1)
        counts = jnp.diff(draws.whole(jnp.cumsum(amounts)), prepend=0.0).reshape(amounts.shape)
        whole |= {name: jnp.maximum(counts[..., k], 0.0) for k, name in enumerate(own)}
    return {name: whole[name] for name in slots}


def _start(
    process: "Process", parameters: Parameters, t0: Any
) -> tuple[dict[str, Any], Endemic | None]:
    values, wanted = given_values(process, parameters, t0)
    if wanted is None:
        _without_equilibrium.add(process)
        return values, None
    known, key = _found.setdefault(parameters, {}), (process, None if is_traced(t0) else float(t0))
    trace, endemic = known.get(key, (None, None))
    if endemic is None or is_traced(endemic.slots) and trace != get_opaque_trace_state():
        with jax.ensure_compile_time_eval():
            guess, drivers = _means(process, values)
        # The copy keeps `_found` from holding on to its own key.
        endemic = Endemic(process, parameters.replaced({}), t0, wanted.period, guess, drivers)
        if fault := endemic.fault():
            parameters.fault = fault
            if not active_handlers():
                raise ModelError(fault)
        known[key] = get_opaque_trace_state(), endemic
    return values, endemic


def _means(process: "Process", values: Mapping[str, Any]) -> tuple[State, State]:
    """The slots, and the drivers."""
    compartments = process.compartments
    means = {name: x.mean if isinstance(x, Distribution) else x for name, x in values.items()}
    amounts = {
        name: fitted_to(means.pop(name), compartments._shape, f"The initial value of `{name}`")
        for name in compartments.names
    }
    return compartments._spread(amounts), {name: jnp.asarray(x, float) for name, x in means.items()}


def check_initial(process: "Process") -> None:
    """Refuse what is wrong with `initial` whatever the parameters are."""
    given = process._initial
    given = given.guess if isinstance(given, Equilibrium) else given
    if not callable(given):
        _check_values(process, given, computed=False)


def _check_values(process: "Process", given: Any, computed: bool) -> None:
    names = process.compartments.names
    if not isinstance(given, Mapping):
        raise ModelError('`initial` must be or return a dict, such as {"S": 999, "I": 1}.')
    for name, value in given.items():
        if name not in names:
            if process._drivers is None:
                raise unknown_name("`initial` names", name, "compartments", names)
        elif not (
            computed
            or isinstance(value, Distribution | Mapping)
            or is_traced(value)
            or np.all(np.asarray(value) >= 0)
        ):
            raise ModelError(f"The initial value of `{name}` is {value}; it must be 0 or more.")
