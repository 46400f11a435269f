"""What goes into one run of a model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epijax.data._observations import Observations
from epijax.runtime._private import get_opaque_trace_state


class OwnTime(NamedTuple):
    """The times at which a prediction wants each process that runs on the rows of `axis`.

    They hold those rows, and a grid whose points are `step` apart.
    """

    axis: Observations
    times: np.ndarray
    step: float = 0.0


@dataclass(frozen=True)
class Request:
    """It is no message, since NumPyro's `scan` and `cond` keep handlers out of their bodies."""

    data: Any = None
    key: Any = None  # fresh for each evaluation
    prepared: Mapping[str, Any] = field(default_factory=dict)  # made before sampling, by call
    forward_mode: bool = False  # the caller differentiates in forward mode, or not at all
    outline: bool = False  # only shapes and checks are wanted, so no solver is traced
    fixed_steps: bool = False  # of solvers, so that many evaluations can run side by side
    predicting: bool = False  # draw the observations afresh
    original: Observations | None = None  # `data` without the rows of a forecast
    fitted: Observations | None = None  # the same, where the prediction is from a posterior
    kept: Mapping[str, Any] = field(default_factory=dict)  # with that posterior draw
    scenario: Callable[[dict[str, Any]], dict[str, Any]] | None = None  # changes `p`
    own: OwnTime | None = None
    level: Any = None  # of JAX's tracing as the model began, and None under a foreign sampler

    def own_time(self, data: Observations) -> OwnTime:
        """That of a process on the rows of `data`: only those rows, if it is on another axis."""
        if self.own is not None and data._index().equals(self.own.axis._index()):
            return self.own
        return OwnTime(data, data.times)

    @property
    def nested(self) -> bool:
        """Whether the model is now inside a `vmap`, a `scan` or their like, of its own."""
        return self.level is not None and self.level != get_opaque_trace_state()


_current = ContextVar("epijax_request", default=Request())  # noqa: B039 (it is frozen)
current_request = _current.get


@contextmanager
def asking(request: Request) -> Iterator[None]:
    token = _current.set(replace(request, level=get_opaque_trace_state()))
    try:
        yield
    finally:
        _current.reset(token)


def under(variable: ContextVar[Any], value: Any, model: Callable[..., Any]) -> Callable[..., Any]:
    """The model, with this variable set while it runs."""

    def run(*data: Any) -> Any:
        token = variable.set(value)
        try:
            return model(*data)
        finally:
            variable.reset(token)

    return run
