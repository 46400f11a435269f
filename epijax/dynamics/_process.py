"""Compartments with a start and a way of observing them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from epijax._errors import ModelError, unknown_name
from epijax._jaxprs import Traced, is_traced
from epijax.dynamics._names import Names
from epijax.dynamics._ode import State, fitted_to, solve_states
from epijax.dynamics._parameters import Parameters
from epijax.dynamics._solver import Solver

if TYPE_CHECKING:
    from epijax.dynamics._compartments import Compartments


@dataclass(frozen=True, eq=False, repr=False)
class Process:
    """What `Compartments.process` returns, to be fitted or simulated."""

    compartments: "Compartments"
    _initial: Any
    _observe: Callable[[Any, Any, Any], Mapping[str, Any]] | None
    _drivers: Callable[[Any, Any, Any], Mapping[str, Any]] | None
    _t0: Any
    _dt: float
    _solver: Solver

    def __post_init__(self) -> None:
        if not self._dt > 0:
            raise ModelError(f"`dt` must be positive, not {self._dt}.")
        if not isinstance(self._solver, Solver):
            raise ModelError("Give `solver` as ej.Solver(...), which takes a Diffrax solver too.")
        if not callable(self._initial):
            self._check_initial(self._initial)

    def __repr__(self) -> str:
        return f"Process of {self.compartments!r}"

    def _initial_values(self, parameters: Parameters, t0: Any) -> dict[str, Any]:
        """A number or distribution for every compartment, and for each driver."""
        given = self._initial
        if callable(given):
            given = given(parameters.at(t0, "The function `initial`"))
            self._check_initial(given)
        return {**dict.fromkeys(self.compartments.names, 0.0), **given}

    def _initial_means(self, parameters: Parameters, t0: Any) -> State:
        compartments, means = self.compartments, {}
        for name, value in self._initial_values(parameters, t0).items():
            mean = value.mean if isinstance(value, Distribution) else value
            means[name] = fitted_to(mean, compartments._shape, f"The initial value of `{name}`")
        return compartments._spread(means)

    def _distributions(self, t: Any, x: State, parameters: Parameters) -> dict[str, Distribution]:
        """What `observe` returns for one state: the compartments' view, flows and drivers."""
        if self._observe is None:
            raise ModelError(
                "The process has no `observe`. Give it one, such as "
                'observe=lambda t, x, p: {"cases": dist.Poisson(x.infection)}.'
            )
        place = "The function `observe`"
        series = self._observe(t, Names(x, place, "x"), parameters.at(t, place))
        if not isinstance(series, Mapping) or not all(
            isinstance(value, Distribution) for value in series.values()
        ):
            raise ModelError(f"{place} must return a dict with a distribution for each series.")
        return dict(series)

    def _reads(self, parameters: Parameters, drivers: State | None = None) -> dict[str, set[str]]:
        """For each series, the compartments, flows and drivers that its distribution reads."""
        compartments = self.compartments
        blank = jax.ShapeDtypeStruct(compartments._shape, jnp.result_type(float))
        x = {**dict.fromkeys((*compartments.names, "N", *compartments.flows), blank)}
        x.update(drivers or {})

        def arrays(t: Array, x: State) -> dict[str, list[Any]]:
            series = self._distributions(t, x, parameters)
            return {name: jax.tree.leaves(value) for name, value in series.items()}

        sources = Traced(arrays, 0.0, x).sources(("", {name: name for name in x}))
        return {name: set().union(*sets) - {""} for name, sets in sources.items()}

    def _refuse_drivers(self, method: str) -> None:
        if self._drivers is not None:
            raise ModelError(
                f"`{method}` cannot run a process with `drivers`. Put `ej.random_walk` in the "
                "parameters, which does the same job there, or use `observe_filtered`."
            )

    def _totals(
        self, parameters: Parameters, t0: Any, times: Any, flows: Iterable[str]
    ) -> tuple[State, State, Array]:
        """The ODE's view at `times`, the totals of `flows` since `t0`, and whether it solved."""
        compartments = self.compartments
        initial = self._initial_means(parameters, t0)
        counters = {name: jnp.zeros(compartments._shape) for name in flows}

        def field(t: Array, state: State) -> State:
            slopes = compartments._derivatives(t, state, parameters)
            return {name: slopes[name] for name in state}

        path, ok = solve_states(field, initial | counters, t0, times, parameters, self._solver)
        # Initial values that depend on parameters can go negative; that is no epidemic.
        for values in initial.values():
            ok &= jnp.all(values >= 0)
        return compartments._view(path), {name: path[name] for name in counters}, ok

    def _path(self, parameters: Parameters, t0: Any, times: Any) -> tuple[State, Array]:
        """The ODE's compartments at `times`, and each flow since the time before."""
        compartments = self.compartments
        before = 2 * times[0] - times[1] if len(times) > 1 else t0
        grid = jnp.concatenate([jnp.where(before > t0, before, t0)[None], jnp.asarray(times)])
        view, totals, ok = self._totals(parameters, t0, grid, compartments.flows)
        path = {name: view[name][1:] for name in compartments.names}
        return path | {name: passed(total[:-1], total[1:]) for name, total in totals.items()}, ok

    def _check_initial(self, given: Any) -> None:
        names = self.compartments.names
        if not isinstance(given, Mapping):
            raise ModelError('`initial` must be or return a dict, such as {"S": 999, "I": 1}.')
        for name, value in given.items():
            if name not in names:
                if self._drivers is None:
                    raise unknown_name("`initial` names", name, "compartments", names)
            elif not (
                callable(self._initial)
                or isinstance(value, Distribution)
                or is_traced(value)
                or np.all(np.asarray(value) >= 0)
            ):
                raise ModelError(f"The initial value of `{name}` is {value}; it must be 0 or more.")


def passed(before: Array, after: Array) -> Array:
    """The difference of two running totals, without the negatives that solver error leaves."""
    change = after - before
    return jnp.where((change < 0) & (change > -1e-6 * (1 + jnp.abs(after))), 0.0, change)
