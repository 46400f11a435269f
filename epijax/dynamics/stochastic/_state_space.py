"""Any hidden Markov process, given by its step."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from epijax.dynamics.ode._ode import State, fitted_to
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._row_values import with_row_values
from epijax.dynamics.random._counts import with_poisson_limit
from epijax.dynamics.random._draws import Draws, drawn
from epijax.runtime._errors import ModelError, listing, unknown_name


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """A hidden Markov process, for `simulate`, `particle_filter` and `observe_filtered`.

    Each function sees one state, and returns a dict of values or distributions. `initial` and
    `step` may call `numpyro.sample` for a draw that they need twice.

    Parameters
    ----------
    initial
        Each state at `t0`, or a function of `p` that returns them.
    step
        A function of `(t, x, p)` that moves the state `x` at time `t` to the next observation.
        States that it leaves out stay as they are. With `dt`, it is a function of `(t, x, p, h)`
        that moves the state to time `t + h`.
    observe
        A function of `(t, x, p)` that returns a distribution for each series.
    t0
        The start. It defaults to the first time; from an earlier one, steps lead there.
    dt
        The longest step. The time between two rows is then cut into equal steps.
    counters
        States that start again from zero after each row, such as the deaths of one month.
    """

    initial: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]
    step: Callable[..., Mapping[str, Any]]
    observe: Callable[[Any, Any, Any], Mapping[str, Any]]
    _: KW_ONLY
    t0: Any = None
    dt: float | None = None
    counters: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.dt is not None and not self.dt > 0:
            raise ModelError(f"`dt` must be positive, not {self.dt}.")
        arguments = ("t", "x", "p", "h")[: 3 if self.dt is None else 4]
        try:
            inspect.signature(self.step).bind(*arguments)
        except TypeError:
            raise ModelError(
                f"`step` must be a function of ({', '.join(arguments)}). It gets the step's length "
                "`h` only where the model has a `dt`."
            ) from None
        if isinstance(self.counters, str):
            object.__setattr__(self, "counters", (self.counters,))


class StateSpaceSteps:
    """A `StateSpaceModel` with its parameters, in the form of `EulerSteps`."""

    counted: tuple[str, ...] = ()
    flows: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()

    def __init__(self, model: StateSpaceModel, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters
        self.dt, self.counters = model.dt or np.inf, tuple(model.counters)
        self.bins: dict[str, Any] = {}
        self.strata: dict[str, tuple[Any, ...]] = {}

    def given(self, parameters: Parameters) -> "StateSpaceSteps":
        return StateSpaceSteps(self.model, parameters)

    def start(self, t0: Any, draws: Draws) -> State:
        given, place = self.model.initial, "The function `initial`"
        if callable(given):
            given = _called(given, draws, self.parameters.at(t0, place))
        if not isinstance(given, Mapping) or not given:
            raise ModelError('`initial` must be or return a dict, such as {"level": 0.0}.')
        for name in set(self.counters) - given.keys():
            raise unknown_name("`counters` names", name, "states that `initial` starts", given)
        return {name: jnp.asarray(drawn(value, draws), float) for name, value in given.items()}

    def step(self, t: Any, span: Any, state: State, draws: Draws) -> tuple[State, State]:
        place = "The function `step`"
        p = self.parameters.at(t, place, span)
        length = () if self.model.dt is None else (span,)
        given = _called(self.model.step, draws, t, Names(state, place, "x"), p, *length)
        if not isinstance(given, Mapping):
            raise ModelError(f"{place} must return a dict with the keys {listing(state)}.")
        moved = dict(state)
        for name, value in given.items():
            if name not in state:
                raise unknown_name(f"{place} returns", name, "states", state)
            shape = state[name].shape
            moved[name] = fitted_to(drawn(value, draws, shape), shape, f"The next `{name}`")
        return moved, {}

    def visible(self, state: State) -> State:
        return state

    def reads(self, state: Any) -> dict[str, set[str]]:
        names: list[str] = []
        jax.eval_shape(lambda t, x: names.extend(self.distributions(t, x, {})), 0.0, state)
        return {name: set(state) for name in names}

    def distributions(self, t: Any, state: State, flows: State) -> dict[str, Distribution]:
        place = "The function `observe`"
        p = with_row_values(self.parameters, t, place)
        series = self.model.observe(t, Names(state, place, "x"), p)
        if not isinstance(series, Mapping) or not all(
            isinstance(value, Distribution) for value in series.values()
        ):
            raise ModelError(f"{place} must return a dict with a distribution for each series.")
        return {name: with_poisson_limit(value) for name, value in series.items()}


class _Drawing(Messenger):
    """Answers `numpyro.sample` from a particle's own draws."""

    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample":
            return
        if msg["is_observed"]:
            raise ModelError(
                f"The site `{msg['name']}` is observed inside `initial` or `step`, where it would "
                "be ignored. Put it in `observe`."
            )
        msg["value"] = self._draws.sample(msg["fn"].expand_by(msg["kwargs"]["sample_shape"]))


def _called(function: Callable[..., Any], draws: Draws, *arguments: Any) -> Any:
    with numpyro.handlers.block(), _Drawing(draws):
        return function(*arguments)
