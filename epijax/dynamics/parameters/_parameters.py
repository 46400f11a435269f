"""A model's parameters, some of which may vary in time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.data._holidays import Calendar
from epijax.data._observations import Observations
from epijax.data._times import is_date
from epijax.dynamics.ode._jumps import declared
from epijax.dynamics.parameters._labels import (
    Axis,
    Strata,
    check_same_order,
    is_labelled,
    matched,
    spanned,
    unlabelled,
)
from epijax.dynamics.parameters._names import Names
from epijax.program._likelihood import Labelled
from epijax.program._request import current_request
from epijax.runtime._errors import DataError, ModelError, ModelWarning, listing, nearest, warn
from epijax.runtime._jaxprs import is_traced


class TimeVarying(ABC):
    """An entry of `params` that users' functions see as its value at their own time."""

    @property
    def ends_with_data(self) -> bool:
        """Whether it is drawn only as far as the rows go, and cannot be asked for more."""
        return False

    @property
    def by_row(self) -> bool:
        """Whether it describes each row of the data, and means nothing between them."""
        return False

    @property
    def calendar(self) -> Calendar:
        """The holidays on which it differs, which late reports then allow for too."""
        return ()

    @property
    def unchanged(self) -> Any:
        """The parameter as the model gave it, without any scenario."""
        return self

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

    def check_from(self, first: float, data: Observations | None) -> None:  # noqa: B027
        """Refuse to run, once placed, if it is not known from the first time asked for."""

    def match(self, strata: Strata) -> None:  # noqa: B027
        """Put any labelled tables that it holds in the order of the strata."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ByLabel(TimeVarying):
    """A parameter whose `levels` came from labelled tables, yet to be matched to the strata."""

    varying: Any
    axes: tuple[Axis, ...] = field(metadata={"static": True})

    def __call__(self, t: Any) -> Any:
        raise ModelError("Labels are matched to the strata in `params`. Read this through `p`.")


def as_time(when: Any, data: Observations | None) -> Any:
    """A number as it is, and a date as a time of `data`."""
    if is_date(when) and data is None:
        raise DataError(f"The times are not dates, so {when} has no time. Give a number.")
    return when if data is None else data.time(when)


class Parameters:
    """Users' `params`, placed on the time axis of `data`, for a model that runs up to `end`.

    Any scenario changes them, unless they are `factual`.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        data: Observations | None,
        end: float,
        factual: bool = False,
    ) -> None:
        if not isinstance(params, Mapping):
            raise ModelError(
                f'Give the parameters as a dict, such as {{"beta": 0.5}}, not {type(params)}.'
            )
        scenario = current_request().scenario
        values = scenario(dict(params)) if scenario and not factual else params
        self.data, self.given, self.end = data, dict(params), end
        self.values: dict[str, Any] = {}
        self._axes: dict[str, tuple[Axis, ...]] = {}
        for name, value in values.items():
            if isinstance(value, ByLabel):
                value, self._axes[name] = value.varying, value.axes
            elif is_labelled(value):
                value, self._axes[name] = unlabelled(value, f"The parameter `{name}`")
            self.values[name] = _placed(name, value, data, end)
        self._matrices: set[str] = set()
        self._unread = dict.fromkeys(self.values)
        self._watched: dict[str, TimeVarying] = {}
        self._held: Mapping[str, Any] = {}
        self.doubts: dict[str, Any] = {}  # warnings that rest on estimates, and whether each holds
        self.fault = ""  # why a solve on plain numbers failed

    def replaced(self, values: Mapping[str, Any]) -> "Parameters":
        """A copy with some other values, for a check. What it reads does not count as read."""
        other = copy.copy(self)
        other.values, other._unread, other._watched = self.values | dict(values), {}, {}
        return other

    def doubt(self, holds: Any, message: str) -> None:
        """Warn now if that is known, and else after the fit."""
        if is_traced(holds):
            self.doubts.setdefault(message, holds)
        elif holds:
            warn(message, ModelWarning)

    def match(self, strata: Strata) -> None:
        """Put labelled tables in the order of the strata, and check the data's labels."""
        if self.data is not None:
            check_same_order(self.data.labels, strata)
        for varying in self.varying.values():
            varying.match(strata)
        while self._axes:
            name, axes = self._axes.popitem()
            value, what = self.values[name], f"The parameter `{name}`"
            if len(axes) == 2 and set(axes[0].labels or ()) == set(axes[1].labels or ()):
                self._matrices.add(name)
            if isinstance(value, TimeVarying):
                table: Any = value
                self.values[name] = replace(table, levels=matched(table.levels, axes, strata, what))
            else:
                self.values[name] = matched(value, axes, strata, what)

    def at(self, t: Any, place: str, span: Any = None) -> Names:
        """`p` at time `t`, or for a discrete step of length `span` from there."""

        def look_up(name: str) -> Any:
            self._unread.pop(name, None)
            value = self.values[name]
            if not isinstance(value, TimeVarying):
                return value
            if t is None:
                raise ModelError(f"{place} reads `p.{name}`, which varies in time.")
            self._watched[name] = value
            if name in self._held:
                return self._held[name]
            with declared():
                return value(t) if span is None else value.average(t, span)

        return Names(self.values, place, "p", look_up)

    def time(self, when: Any, place: str) -> Any:
        """A time given as a number, a date, or a function of `p`."""
        return as_time(when(self.at(None, place)) if callable(when) else when, self.data)

    @property
    def varying(self) -> dict[str, TimeVarying]:
        return {name: v for name, v in self.values.items() if isinstance(v, TimeVarying)}

    def by_time(self, times: np.ndarray, strata: Strata) -> dict[str, Labelled]:
        """Each parameter that varies in time, and is no larger than a compartment."""
        found = {
            name: spanned(jax.vmap(value)(times), strata)
            for name, value in self.varying.items()
            if name not in self._matrices
        }
        return {name: labelled for name, labelled in found.items() if labelled is not None}

    @contextmanager
    def watching(self) -> Iterator[dict[str, TimeVarying]]:
        """Collect the parameters that vary in time and are read inside the block."""
        self._watched = {}
        try:
            yield self._watched
        finally:
            self._watched = {}

    @contextmanager
    def holding(self, values: Mapping[str, Any]) -> Iterator[None]:
        """Inside the block, these parameters that vary in time have these values."""
        before, self._held = self._held, {**self._held, **values}
        try:
            yield
        finally:
            self._held = before

    def check_from(self, first: float) -> None:
        for name, value in self.varying.items():
            with _naming(name):
                value.check_from(first, self.data)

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


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise type(error)(f"In the parameter `{name}`: {error}") from None


def _placed(name: str, value: Any, data: Observations | None, end: float) -> Any:
    if isinstance(value, TimeVarying):
        with _naming(name):
            return value.on(data, end)
    # Indexing a NumPy array or a list by a traced value would fail.
    return jnp.asarray(value) if isinstance(value, list) or type(value) is np.ndarray else value
