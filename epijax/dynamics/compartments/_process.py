"""Compartments with a start and a way of observing them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from epijax.dynamics.compartments._clock import clock_of
from epijax.dynamics.compartments._equations import Equations, Solution, passed
from epijax.dynamics.compartments._initial import (
    check_initial,
    mean_start,
    solver_from,
    with_the_past,
)
from epijax.dynamics.compartments._reports import check_delays
from epijax.dynamics.compartments._solved_course import SolvedCourse
from epijax.dynamics.ode._ode import State, finished, own_times
from epijax.dynamics.ode._solver import Solver
from epijax.dynamics.parameters._observed import distributions_of, reads_of
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._reporting import Delayed
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._compartments import Compartments


@dataclass(frozen=True, eq=False, repr=False)
class Process:
    """What `Compartments.process` returns, to be fitted or simulated."""

    compartments: "Compartments"
    _initial: Any
    _observe: Callable[[Any, Any, Any], Mapping[str, Any]] | None
    _drivers: Callable[[Any, Any, Any], Mapping[str, Any]] | None
    _t0: Any
    _dt: float | None
    _solver: Solver
    _delayed: dict[str, Delayed] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self._dt is not None and not self._dt > 0:
            raise ModelError(f"`dt` must be positive, not {self._dt}.")
        if not isinstance(self._solver, Solver):
            raise ModelError("Give `solver` as ej.Solver(...), which takes a Diffrax solver too.")
        check_initial(self)
        check_delays(self)

    def __repr__(self) -> str:
        return f"Process of {self.compartments!r}"

    def _repr_html_(self) -> str:
        return self.compartments._repr_html_()

    @property
    def _step(self) -> float:
        """The time after which drivers are redrawn."""
        return 1.0 if self._dt is None else self._dt

    @property
    def _flows(self) -> tuple[str, ...]:
        """All that is counted over a window: flows, events and delayed flows."""
        return (*self.compartments.flows, *self._delayed)

    def _distributions(self, t: Any, x: State, parameters: Parameters) -> dict[str, Distribution]:
        """What `observe` returns for one state: the compartments' view, flows and drivers."""
        return distributions_of(self._observe, t, x, parameters)

    def _reads(self, parameters: Parameters, drivers: State | None = None) -> dict[str, set[str]]:
        """For each series, the compartments, flows and drivers that its distribution reads."""
        compartments = self.compartments
        parameters.match(compartments.strata)
        blank = jax.ShapeDtypeStruct(compartments._shape, jnp.result_type(float))
        x: dict[str, Any] = dict.fromkeys((*compartments.names, "N", *self._flows), blank)
        x.update(drivers or {})
        return reads_of(self._observe, x, parameters)

    def _refuse_drivers(self, method: str) -> None:
        if self._drivers is not None:
            raise ModelError(
                f"`{method}` cannot run a process with `drivers`. Put `ej.random_walk` in the "
                "parameters, which does the same job there, or use `observe_filtered`."
            )

    def _solved(
        self, parameters: Parameters, t0: Any, times: Any, flows: Iterable[str]
    ) -> Solution:
        """The ODE's solution at `times`, with the totals of `flows` since `t0`."""
        equations = Equations(self.compartments, parameters)
        equations.transfers.check_after(t0)
        start, solver = mean_start(self, parameters, t0), solver_from(self, parameters, t0)
        return equations.solve(start, t0, times, solver, flows)

    def _path(self, parameters: Parameters, t0: Any, times: Any) -> State:
        """The ODE's compartments at `times`, and each flow since the time before."""
        compartments, own = self.compartments, own_times(times)
        before = 2 * times[0] - times[1] if len(times) > 1 else t0
        first = jnp.where(before > t0, before, t0)[None]
        if own is None:
            solution = self._solved(parameters, t0, jnp.append(first, times), compartments.flows)
            course = None
        else:  # one solve gives a prediction's course too
            grid = jnp.concatenate([first, times, jnp.maximum(own, t0)])
            order = jnp.argsort(grid)
            slots, totals, ok = self._solved(parameters, t0, grid[order], compartments.flows)
            found = jax.tree.map(lambda values: values[jnp.argsort(order)], (slots, totals))
            ok &= t0 <= times[0]
            solution, fine = (
                Solution._make([*jax.tree.map(itemgetter(rows), found), ok])
                for rows in (slice(-len(own)), slice(-len(own), None))
            )
            fine = fine._replace(totals=with_the_past(self, parameters, t0, own, fine.totals))
            course = SolvedCourse(self, parameters, t0, fine, own, own).course()
        view = compartments._view(solution.slots)
        path = {name: view[name][1:] for name in compartments.names}
        xp: Any = jnp if is_traced((times, t0)) else np
        totals = with_the_past(self, parameters, t0, xp.append(before, times), solution.totals)
        path |= {name: passed(total[:-1], total[1:]) for name, total in totals.items()}
        clock = clock_of(self, parameters, t0)
        return finished(path, solution.ok, times, clock, compartments.strata, course)
