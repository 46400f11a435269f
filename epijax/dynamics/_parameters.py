"""A model's parameters, some of which may vary in time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from epijax._errors import DataError, ModelError, ModelWarning, listing, nearest, warn
from epijax.data._observations import Observations
from epijax.data._times import is_date
from epijax.dynamics._names import Names
from epijax.dynamics._run import current_run


class TimeVarying(ABC):
    """An entry of `params` that users' functions see as its value at their own time."""

    @abstractmethod
    def __call__(self, t: Any) -> Any:
        """The value at one time."""

    def average(self, t: Any, span: Any) -> Any:
        """The value for a discrete step from `t` to `t + span`."""
        return self(t)

    @property
    def breaks(self) -> Any:
        """The times at which it jumps, where an ODE solver must stop."""
        return jnp.zeros(0)

    def on(self, data: Observations | None, end: float) -> "TimeVarying":
        """The same with its dates as times of `data`, checked to be known up to time `end`."""
        return self


def as_time(when: Any, data: Observations | None) -> Any:
    """A number as it is, and a date as a time of `data`."""
    if is_date(when) and data is None:
        raise DataError(f"The times are not dates, so {when} has no time. Give a number.")
    return when if data is None else data.time(when)


class Parameters:
    """Users' `params`, placed on the time axis of `data`, for a model that runs up to `end`."""

    def __init__(self, params: Mapping[str, Any], data: Observations | None, end: float) -> None:
        if not isinstance(params, Mapping):
            raise ModelError(
                f'Give the parameters as a dict, such as {{"beta": 0.5}}, not {type(params)}.'
            )
        run = current_run()
        values = run.scenario(dict(params)) if run and run.scenario else params
        self.data = data
        self.values = {name: _placed(value, data, end) for name, value in values.items()}
        self._unread = dict.fromkeys(self.values)

    def at(self, t: Any, place: str, span: Any = None) -> Names:
        """`p` at time `t`, or for a discrete step of length `span` from there."""

        def look_up(name: str) -> Any:
            self._unread.pop(name, None)
            value = self.values[name]
            if not isinstance(value, TimeVarying):
                return value
            if t is None:
                raise ModelError(f"{place} reads `p.{name}`, which varies in time.")
            return value(t) if span is None else value.average(t, span)

        return Names(self.values, place, "p", look_up)

    def time(self, when: Any, place: str) -> Any:
        """A time given as a number, a date, or a function of `p`."""
        return as_time(when(self.at(None, place)) if callable(when) else when, self.data)

    @property
    def breaks(self) -> list[Any]:
        return [value.breaks for value in self.values.values() if isinstance(value, TimeVarying)]

    def check_all_read(self) -> None:
        """A parameter that nothing reads keeps its prior, which is rarely what was meant."""
        read = [name for name in self.values if name not in self._unread]
        for name in self._unread:
            if guess := nearest(name, read, cutoff=0.8):
                raise ModelError(
                    f"Nothing reads the parameter `{name}`; the process reads {listing(read)}. "
                    f"Did you mean `{guess}`? If not, leave it out of the parameters."
                )
        if self._unread:
            warn(
                f"The process never reads {listing(self._unread)}; it reads {listing(read)}. "
                "Use them in a rate, or leave them out of the parameters.",
                ModelWarning,
            )


def _placed(value: Any, data: Observations | None, end: float) -> Any:
    if isinstance(value, TimeVarying):
        return value.on(data, end)
    # Indexing a NumPy array or a list by a traced value would fail.
    return jnp.asarray(value) if isinstance(value, list) or type(value) is np.ndarray else value
