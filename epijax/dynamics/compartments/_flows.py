"""The ways in which people move: at a rate, or at an instant."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from epijax.runtime._errors import ModelError, unknown_name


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
    shared_noise
        True gives all strata the same draw, as weather would. One or more dimensions, such as
        `"age"`, share it among their labels only: each town then has one draw for all its ages.
    stages
        The shape of an Erlang wait with the same mean, 1 / `rate`. Flows with stages that leave
        one source share the wait, and its other flows act at every stage.
    total
        Whether `rate` is the number of people per unit of time, such as doses a day. The flow
        stops while its source is empty.
    to
        The stratum that people move to, along one dimension: `{"age": "next"}`, which the last
        group does not leave, or `{"region": weights}` with a row for each origin.
    """

    source: str | None
    target: str | None
    rate: Callable[[Any, Any, Any], Any]
    _: KW_ONLY
    noise: float | Callable[[Any, Any, Any], Any] | None = None
    shared_noise: bool | str | Sequence[str] = False
    stages: int = 1
    total: bool = False
    to: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Event:
    """A movement of people at an instant. It stands among the flows, and is counted like one.

    Parameters
    ----------
    source, target
        Compartments, or None for outside. No more people move than the source holds.
    number
        How many people move, or a function of `(t, x, p)` that says so.
    at
        One or more times or dates, or a function of `p` that returns them. The state at such a
        time is the state after the event. With a `dt`, it comes at the end of its step.
    to
        The stratum that people move to, as for a `Flow`.
    """

    source: str | None
    target: str | None
    number: Any
    _: KW_ONLY
    at: Any
    to: Mapping[str, Any] | None = None


def check_flow(name: str, flow: Any, compartments: tuple[str, ...]) -> None:
    if not isinstance(flow, Event) and not (isinstance(flow, Flow) and callable(flow.rate)):
        raise ModelError(f'Declare `{name}` as ej.Flow("source", "target", lambda t, x, p: rate).')
    what = f"The flow `{name}`"
    for end in (flow.source, flow.target):
        if end is not None and end not in compartments:
            raise unknown_name(f"{what} names", end, "compartments", compartments)
    if flow.to is not None and None in (flow.source, flow.target):
        raise ModelError(f"{what} has `to`, so it needs both a source and a target.")
    if flow.to is None and flow.source == flow.target:
        raise ModelError(
            f"{what} has the same source and target. To move people between strata, give `to`."
        )
    if isinstance(flow, Event):
        return
    if not isinstance(flow.stages, int | np.integer) or not 1 <= flow.stages <= MOST_STAGES:
        raise ModelError(
            f"{what} needs `stages` as a whole number from 1 to {MOST_STAGES}, not {flow.stages}."
        )
    if not isinstance(flow.total, bool | np.bool_):
        raise ModelError(f"{what} needs `total=True`, and the number as its rate.")
    if flow.stages > 1 and (flow.source is None or flow.total):
        raise ModelError(f"{what} has `stages`, so it needs a source and a rate per head.")
    if flow.total and flow.noise is not None:
        raise ModelError(f"{what} is a total, which cannot have `noise`.")
    if not isinstance(flow.shared_noise, bool | np.bool_ | str | list | tuple):
        raise ModelError(
            f"{what} needs `shared_noise` as True, or as the dimensions that share it, such as "
            f'"age", not {flow.shared_noise!r}. The intensity goes in `noise`.'
        )
    if flow.shared_noise and flow.noise is None:
        raise ModelError(f"{what} has `shared_noise`, so it needs an intensity: `noise=0.1`.")


def reachable(starts: Iterable[Any], moves: Sequence[tuple[Any, Any]]) -> set[Any]:
    """The compartments to which `moves` lead from `starts`, with the starts."""
    found = set(starts)
    while more := {target for source, target in moves if source in found} - found:
        found |= more
    return found


MOST_STAGES = 50
