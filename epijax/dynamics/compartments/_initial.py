"""The state in which a process starts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from epijax.dynamics.ode._ode import State, fitted_to
from epijax.dynamics.parameters._labels import by_stratum
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.random._draws import Draws, drawn
from epijax.runtime._errors import ModelError, unknown_name
from epijax.runtime._jaxprs import is_traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._process import Process


def initial_values(process: "Process", parameters: Parameters, t0: Any) -> dict[str, Any]:
    """A number or distribution for every compartment, and for each driver."""
    given, names, strata = process._initial, process.compartments.names, process.compartments.strata
    parameters.match(strata)
    if callable(given):
        given = given(parameters.at(t0, "The function `initial`"))
        _check_values(process, given)
    return dict.fromkeys(names, 0.0) | {
        name: by_stratum(value, strata, f"The initial value of `{name}`")
        for name, value in given.items()
    }


def mean_start(process: "Process", parameters: Parameters, t0: Any) -> State:
    """The ODE's first state, by slot."""
    compartments, values = process.compartments, initial_values(process, parameters, t0)
    means = {}
    for name in compartments.names:
        mean = values[name].mean if isinstance(values[name], Distribution) else values[name]
        means[name] = fitted_to(mean, compartments._shape, f"The initial value of `{name}`")
    return compartments._spread(means)


def drawn_start(
    process: "Process", parameters: Parameters, t0: Any, draws: Draws
) -> tuple[State, State]:
    """One particle's first state in whole people, by slot, and its drivers."""
    compartments, shape = process.compartments, process.compartments._shape
    amounts, drivers = {}, {}
    for name, value in initial_values(process, parameters, t0).items():
        if name in compartments.names:
            what = f"The initial value of `{name}`"
            amount = fitted_to(drawn(value, draws, shape), shape, what)
            amounts[name] = jnp.where(amount >= 0, draws.whole(amount), jnp.nan)
        elif name == "N" or name in process._flows:
            raise unknown_name("`initial` names", name, "compartments", compartments.names)
        else:
            drivers[name] = jnp.asarray(drawn(value, draws), float)
    return compartments._spread(amounts), drivers


def check_initial(process: "Process") -> None:
    """Refuse what is wrong with `initial` whatever the parameters are."""
    if not callable(process._initial):
        _check_values(process, process._initial)


def _check_values(process: "Process", given: Any) -> None:
    names = process.compartments.names
    if not isinstance(given, Mapping):
        raise ModelError('`initial` must be or return a dict, such as {"S": 999, "I": 1}.')
    for name, value in given.items():
        if name not in names:
            if process._drivers is None:
                raise unknown_name("`initial` names", name, "compartments", names)
        elif not (
            callable(process._initial)
            or isinstance(value, Distribution | Mapping)
            or is_traced(value)
            or np.all(np.asarray(value) >= 0)
        ):
            raise ModelError(f"The initial value of `{name}` is {value}; it must be 0 or more.")
