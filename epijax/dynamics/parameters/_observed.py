"""Calling a process's `observe`."""

from collections.abc import Mapping
from typing import Any

import jax
from numpyro.distributions import Distribution

from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._row_values import with_row_values
from epijax.dynamics.random._counts import with_poisson_limit
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import Traced

# Before the name of a parameter whose value comes with a state.
HELD = "p."


def distributions_of(
    observe: Any, t: Any, x: Mapping[str, Any], parameters: Parameters
) -> dict[str, Distribution]:
    """What `observe` returns for one state, which may hold the values of some parameters too."""
    if observe is None:
        raise ModelError(
            "The process has no `observe`. Give it one, such as "
            'observe=lambda t, x, p: {"cases": dist.Poisson(x.infection)}.'
        )
    place = "The function `observe`"
    held = {name.removeprefix(HELD): x[name] for name in x if name.startswith(HELD)}
    state = {name: x[name] for name in x if not name.startswith(HELD)}
    with parameters.holding(held):
        series = observe(t, Names(state, place, "x"), with_row_values(parameters, t, place))
    if not isinstance(series, Mapping) or not all(
        isinstance(value, Distribution) for value in series.values()
    ):
        raise ModelError(f"{place} must return a dict with a distribution for each series.")
    return {name: with_poisson_limit(value) for name, value in series.items()}


def reads_of(observe: Any, x: Mapping[str, Any], parameters: Parameters) -> dict[str, set[str]]:
    """For each series of `observe`, the entries of `x` that it reads."""

    def arrays(t: Any, x: Any) -> dict[str, list[Any]]:
        found = distributions_of(observe, t, x, parameters)
        return {name: jax.tree.leaves(value) for name, value in found.items()}

    found = Traced(arrays, 0.0, x).sources(("", {name: name for name in x}))
    return {name: set().union(*sets) - {""} for name, sets in found.items()}
