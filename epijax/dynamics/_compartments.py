"""Compartments and the flows between them: the one declaration behind every method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from epijax._errors import ModelError, listing, unknown_name
from epijax.dynamics._names import Names
from epijax.dynamics._ode import State, finished, fitted_to, timeline
from epijax.dynamics._parameters import Parameters
from epijax.dynamics._process import Process
from epijax.dynamics._solver import Solver


@dataclass(frozen=True)
class Flow:
    """A movement of people from `source` to `target`.

    Parameters
    ----------
    source, target
        Compartments. A `source` of None makes an inflow, and a `target` of None an outflow.
    rate
        A function of `(t, x, p)`: the rate per head of the source, or an inflow's absolute rate.
    noise
        The intensity σ of gamma white noise on the rate: a number or a function of `(t, x, p)`.
        Each step of length h multiplies the rate by a draw of mean 1 and variance σ²/h, one for
        each stratum. An ODE uses the mean.
    """

    source: str | None
    target: str | None
    rate: Callable[[Any, Any, Any], Any]
    _: KW_ONLY
    noise: float | Callable[[Any, Any, Any], Any] | None = None


class Transition(NamedTuple):
    """A flow as the solvers see it, between slots of the state. `flow` is what it counts as."""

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
        Each `Flow`, by name.
    strata
        The labels of each dimension, such as `{"age": ["young", "old"]}`. Every compartment is
        then an array with an axis for each.
    exclude
        Compartments that `x.N` leaves out, such as the dead.
    """

    def __init__(
        self,
        names: Sequence[str],
        flows: Mapping[str, Flow],
        *,
        strata: Mapping[str, Sequence[Any]] | None = None,
        exclude: Sequence[str] = (),
    ) -> None:
        self.names, self.flows = tuple(names), dict(flows)
        self.strata = {dim: tuple(labels) for dim, labels in (strata or {}).items()}
        self._exclude = (exclude,) if isinstance(exclude, str) else tuple(exclude)
        self._check()
        self._shape = tuple(len(labels) for labels in self.strata.values())
        self._slots = self.names
        self._transitions = tuple(
            Transition(name, flow.source, flow.target) for name, flow in self.flows.items()
        )

    def process(
        self,
        initial: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
        observe: Callable[[Any, Any, Any], Mapping[str, Any]] | None = None,
        *,
        drivers: Callable[[Any, Any, Any], Mapping[str, Any]] | None = None,
        t0: Any = None,
        dt: float = 1.0,
        solver: Solver | None = None,
    ) -> Process:
        """Add a start and a way of observing, to make something that can be fitted.

        Parameters
        ----------
        initial
            Numbers or distributions by compartment, or a function of `p` that returns them. An
            ODE uses their means. Compartments left out start at 0.
        observe
            A function of `(t, x, p)` that returns a distribution for each series. There a flow's
            name gives the number that passed through it in the observation's own window.
        drivers
            A function of `(t, x, p)` that returns the next value or distribution of each extra
            state. Only the stochastic methods take drivers.
        t0
            The start: a time, a date or a function of `p`. It defaults to the first time.
        dt
            The longest step of the stochastic methods.
        solver
            A `Solver`, for the ODE.
        """
        return Process(self, initial, observe, drivers, t0, dt, solver or Solver())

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
        process = self.process(initial, solver=solver)
        path, ok = process._path(parameters, start, times)
        return finished(path, ok, times, self.strata)

    def __repr__(self) -> str:
        lines = [f"Compartments {', '.join(self.names)}"]
        lines += [f"  by {dim}: {listing(labels, 6)}" for dim, labels in self.strata.items()]
        for name, flow in self.flows.items():
            lines.append(f"  {name}: {flow.source or 'outside'} -> {flow.target or 'outside'}")
        return "\n".join(lines)

    # The methods below serve the ODE and the discrete steps alike. A state holds an array of
    # shape `_shape` for each slot.

    def _spread(self, amounts: Mapping[str, Array]) -> State:
        """The state that holds these amounts, given for every compartment."""
        return {name: amounts[name] for name in self.names}

    def _view(self, state: State) -> State:
        """Each compartment, and N. Leading axes are kept."""
        view = {name: state[name] for name in self.names}
        counted = [view[name] for name in self.names if name not in self._exclude]
        return {**view, "N": sum(counted[1:], counted[0])}

    def _rates(
        self, t: Any, state: State, parameters: Parameters, extras: State, span: Any = None
    ) -> list[Array]:
        """Each transition's rate, at `t` or for a discrete step of length `span` from there."""
        view, rates = {**self._view(state), **extras}, []
        for name, flow in self.flows.items():
            place = f"The rate of flow `{name}`"
            rate = flow.rate(t, Names(view, place, "x"), parameters.at(t, place, span))
            rates.append(fitted_to(rate, self._shape, place))
        return rates

    def _move(self, state: State, amounts: Sequence[Array]) -> State:
        """The state after these amounts pass through the transitions. Leading axes are kept."""
        moved = dict(state)
        for transition, amount in zip(self._transitions, amounts, strict=True):
            if transition.source is not None:
                moved[transition.source] = moved[transition.source] - amount
            if transition.target is not None:
                moved[transition.target] = moved[transition.target] + amount
        return moved

    def _count(self, amounts: Sequence[Array]) -> State:
        """The amount of each flow, from those of the transitions."""
        pairs = zip(self._transitions, amounts, strict=True)
        return {transition.flow: amount for transition, amount in pairs if transition.flow}

    def _derivatives(self, t: Array, state: State, parameters: Parameters) -> State:
        """The rate of change of each slot, and the absolute rate of each flow."""
        rates = self._rates(t, state, parameters, {})
        amounts = [
            rate if transition.source is None else rate * state[transition.source]
            for transition, rate in zip(self._transitions, rates, strict=True)
        ]
        still = {slot: jnp.zeros(self._shape) for slot in self._slots}
        return {**self._move(still, amounts), **self._count(amounts)}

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
        for dim, labels in self.strata.items():
            if not labels or len(set(labels)) < len(labels):
                raise ModelError(f"The strata `{dim}` need distinct labels; got {listing(labels)}.")
        for name, flow in self.flows.items():
            if not isinstance(flow, Flow) or not callable(flow.rate):
                raise ModelError(
                    f'Declare `{name}` as ej.Flow("source", "target", lambda t, x, p: rate).'
                )
            for end in (flow.source, flow.target):
                if end is not None and end not in self.names:
                    raise unknown_name(f"The flow `{name}` names", end, "compartments", self.names)
            if flow.source == flow.target:
                raise ModelError(f"The flow `{name}` has the same source and target.")
