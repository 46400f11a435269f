"""Compartments and the flows between them: the one declaration behind every method."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from epijax.dynamics.compartments._diagram import as_html, described
from epijax.dynamics.compartments._flows import Event, Flow, check_flow
from epijax.dynamics.compartments._noise import Noise
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._routes import Route, Split
from epijax.dynamics.ode._ode import State, fitted_to, timeline
from epijax.dynamics.ode._solver import Solver
from epijax.dynamics.parameters._labels import by_stratum, checked_strata
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._reporting import Delayed
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ModelError, listing, unknown_name


class Transition(NamedTuple):
    """A flow with a rate as the solvers see it, between slots of the state.

    `flow` is what it counts as, and None for the move to the next stage of a stay.
    """

    flow: str | None
    source: str | None
    target: str | None


class Compartments:
    """Named compartments and the flows between them.

    Parameters
    ----------
    names
        The compartments.
    flows
        Each `Flow` or `Event`, by name.
    strata
        The labels of each dimension, such as `{"age": ["young", "old"]}`. Every compartment is
        then an array with an axis for each. Tables of pandas or xarray in `params` and `initial`
        are matched to them by label.
    exclude
        Compartments that `x.N` leaves out, such as the dead.
    """

    def __init__(
        self,
        names: Sequence[str],
        flows: Mapping[str, Flow | Event],
        *,
        strata: Mapping[str, Sequence[Any]] | None = None,
        exclude: Sequence[str] = (),
    ) -> None:
        self.names, self.flows = tuple(names), dict(flows)
        self.strata = checked_strata(strata)
        self._exclude = (exclude,) if isinstance(exclude, str) else tuple(exclude)
        self._check()
        self._shape = tuple(len(labels) for labels in self.strata.values())
        self._routes = {
            name: Route(flow.to, self.strata, name)
            for name, flow in self.flows.items()
            if flow.to is not None
        }
        self._rated = {
            name: flow
            for name, flow in self.flows.items()
            if isinstance(flow, Flow) and not flow.total
        }
        self._noises = {
            name: Noise(name, flow, self.strata)
            for name, flow in self._rated.items()
            if flow.noise is not None
        }
        self._stages = {name: self._stages_of(name) for name in self.names}
        self._slots = tuple(slot for slots in self._stages.values() for slot in slots)
        self._transitions = (
            *(move for name in self._rated for move in self._moves(name)),
            *(
                Transition(None, *pair)
                for slots in self._stages.values()
                for pair in itertools.pairwise(slots)
            ),
        )

    def process(
        self,
        initial: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
        observe: Callable[[Any, Any, Any], Mapping[str, Any]] | None = None,
        *,
        drivers: Callable[[Any, Any, Any], Mapping[str, Any]] | None = None,
        delayed: Mapping[str, Delayed] | None = None,
        t0: Any = None,
        dt: float | None = None,
        solver: Solver | None = None,
    ) -> Process:
        """Add a start and a way of observing, to make something that can be fitted.

        Parameters
        ----------
        initial
            Numbers or distributions by compartment, or a function of `p` that returns them. An
            ODE uses their means. Compartments left out start at 0, and so do strata left out of
            a dict by label. People start at the beginning of a stay with stages.
        observe
            A function of `(t, x, p)` that returns a distribution for each series. There a flow's
            name gives the number that passed through it in the observation's own window.
        drivers
            A function of `(t, x, p)` that returns the next value or distribution of each extra
            state, once in each `dt` or else unit of time. Only the stochastic methods take drivers.
        delayed
            Each `Delayed` flow, by the name under which `observe` reads it.
        t0
            The start: a time, a date or a function of `p`. It defaults to the first time.
        dt
            For a model that moves in whole steps, their length. Delays are rounded to it too.
            Without it, a stochastic model runs in continuous time, in steps that follow its rates.
        solver
            A `Solver`, for the ODE. Random steps without `dt` stop at its `jumps` too.
        """
        return Process(
            self, initial, observe, drivers, t0, dt, solver or Solver(), dict(delayed or {})
        )

    @on_cpu
    def solve(
        self,
        initial: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
        times: Any,
        params: Mapping[str, Any],
        *,
        t0: Any = None,
        solver: Solver | None = None,
    ) -> State:
        """Solve the ODE, and return each compartment and flow with time as its first axis.

        A flow is the number that passed since the time before. The first window is as long as
        the second, and never reaches back past `t0`. The arguments are as in `solve_ode`.
        """
        times, parameters, start = timeline(times, params, t0)
        return self.process(initial, solver=solver)._path(parameters, start, times)

    def __repr__(self) -> str:
        lines = [f"Compartments {', '.join(self.names)}"]
        lines += [f"  by {dim}: {listing(labels, 6)}" for dim, labels in self.strata.items()]
        for name, flow in self.flows.items():
            kind = described(flow)
            arrow = f"{flow.source or 'outside'} -> {flow.target or 'outside'}"
            lines.append(f"  {name}: {arrow}" + f" ({kind})" * (kind != "per head"))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(self)

    # The methods below serve the ODE and the discrete steps alike. A state holds an array of
    # shape `_shape` for each slot.

    def _spread(self, amounts: Mapping[str, Array]) -> State:
        """The state that holds these amounts, given for every compartment."""
        return {
            slot: jnp.zeros_like(amounts[name]) if stage else amounts[name]
            for name, slots in self._stages.items()
            for stage, slot in enumerate(slots)
        }

    def _view(self, state: State) -> State:
        """Each compartment, and N. Leading axes are kept."""
        view = {name: _sum(state[slot] for slot in slots) for name, slots in self._stages.items()}
        return {**view, "N": _sum(view[name] for name in self.names if name not in self._exclude)}

    def _rates(
        self,
        t: Any,
        state: State,
        parameters: Parameters,
        extras: State,
        span: Any = None,
        factors: State | None = None,
    ) -> list[Array]:
        """Each transition's rate, at `t` or for a discrete step of length `span` from there.

        `factors` multiply the rates of some flows. Totals and events are left to `Transfers`.
        """
        view, rates = {**self._view(state), **extras}, {}
        if self.strata:  # so that x.I / x.N is 0 where nobody lives
            view["N"] += jnp.finfo(jnp.result_type(float)).tiny ** (1 / 3)
        progress: dict[Any, list[Array]] = {}
        for name, flow in self._rated.items():
            place = f"The rate of flow `{name}`"
            rate = flow.rate(t, Names(view, place, "x"), parameters.at(t, place, span))
            rates[name] = self._leaving(name, rate, place)
            if factors and name in factors:
                rates[name] *= factors[name]
            if flow.stages > 1:
                rates[name] *= flow.stages
                progress.setdefault(flow.source, []).append(rates[name])
        onwards = {
            slot: _sum(exits) for source, exits in progress.items() for slot in self._stages[source]
        }
        return [
            onwards[str(move.source)] if move.flow is None else rates[move.flow]
            for move in self._transitions
        ]

    def _leaving(self, flow: str, value: Any, place: str) -> Array:
        """A flow's rate or number in each stratum: 0 where there is nowhere to go."""
        value = fitted_to(by_stratum(value, self.strata, place), self._shape, place)
        return jnp.where(self._routes[flow].open, value, 0.0) if flow in self._routes else value

    def _move(self, state: State, amounts: Sequence[Array], split: Split | None = None) -> State:
        """The state after these amounts pass through the transitions. Leading axes are kept."""
        return self._passed(state, self._transitions, amounts, split)

    def _moved(
        self, state: State, flow: str, amounts: Sequence[Array], split: Split | None = None
    ) -> State:
        """The same for one total flow or event, with an amount for each stage of its source."""
        return self._passed(state, self._moves(flow), amounts, split)

    def _count(self, amounts: Sequence[Array]) -> State:
        """The amount of each flow with a rate, from those of the transitions."""
        pairs = list(zip(self._transitions, amounts, strict=True))
        return {
            name: _sum(amount for move, amount in pairs if move.flow == name)
            for name in self._rated
        }

    def _speeds(self, rates: Sequence[Array], state: State) -> list[Array]:
        """The people that each transition moves per unit of time, at these rates."""
        return [
            rate if transition.source is None else rate * state[transition.source]
            for transition, rate in zip(self._transitions, rates, strict=True)
        ]

    def _slopes(self, rates: Sequence[Array], state: State) -> State:
        """The rate of change of each slot, and the absolute rate of each flow with a rate."""
        speeds = self._speeds(rates, state)
        still = {slot: jnp.zeros(self._shape) for slot in self._slots}
        return {**self._move(still, speeds), **self._count(speeds)}

    def _passed(
        self,
        state: State,
        moves: Sequence[Transition],
        amounts: Sequence[Array],
        split: Split | None,
    ) -> State:
        moved = dict(state)
        for move, amount in zip(moves, amounts, strict=True):
            if move.source is not None:
                moved[move.source] = moved[move.source] - amount
            if move.flow in self._routes:
                amount = self._routes[move.flow].arrivals(amount, split)
            if move.target is not None:
                moved[move.target] = moved[move.target] + amount
        return moved

    def _moves(self, name: str) -> list[Transition]:
        """A flow's transitions: from the end of a stay that it times, and else from every stage."""
        flow = self.flows[name]
        sources = (None,) if flow.source is None else self._stages[flow.source]
        entry = None if flow.target is None else self._stages[flow.target][0]
        if isinstance(flow, Flow) and flow.stages > 1:
            return [Transition(name, sources[-1], entry)]
        same = flow.source == flow.target
        return [Transition(name, slot, slot if same else entry) for slot in sources]

    def _stages_of(self, name: str) -> tuple[str, ...]:
        timed = {
            own: flow.stages
            for own, flow in self._rated.items()
            if flow.source == name and flow.stages > 1
        }
        if len(set(timed.values())) > 1:
            raise ModelError(
                f"The flows {listing(timed)} end the same stay in `{name}`, so they need the same "
                f"`stages`. For stays that differ, split `{name}` in two."
            )
        count = max(timed.values(), default=1)
        return (name,) if count == 1 else tuple(f"{name} (stage {k + 1})" for k in range(count))

    def _check(self) -> None:
        taken = {"N"}
        for name in (*self.names, *self.flows):
            if not isinstance(name, str) or name in taken:
                raise ModelError(
                    f"Compartments and flows need distinct names, and `N` is their total. "
                    f"Rename `{name}`."
                )
            taken.add(name)
        for name in self._exclude:
            if name not in self.names:
                raise unknown_name("`exclude` names", name, "compartments", self.names)
        if not set(self.names) - set(self._exclude):
            raise ModelError("Give at least one compartment that counts towards `N`.")
        for name, flow in self.flows.items():
            check_flow(name, flow, self.names)


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
