"""Reading the epidemic itself from a prediction, apart from the dates on which it was seen."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.analysis._draws import by_sample, curve, moment, predicted, times_of
from epijax.data._times import as_dates, as_times, day_number, is_date
from epijax.program._late import IN_FULL
from epijax.program._likelihood import running
from epijax.runtime._errors import EpijaxError

FLOWS = ("flow", "infection")


class Span(NamedTuple):
    """From one instant to another, as numbers. A date's instant is the end of its day."""

    start: float
    end: float
    dated: bool

    def __str__(self) -> str:
        return f"from {moment(self.ends[0])} to {moment(self.ends[1])}"

    @property
    def ends(self) -> np.ndarray:
        """The first and last dates or times."""
        if not self.dated:
            return np.array([self.start, self.end])
        return as_dates(np.array([min(np.ceil(self.start + 0.5), self.end), self.end])).values


class Epidemic:
    """A prediction's curves, on the finest grid that it has of each.

    A curve that is not in its course, such as a series, is on the data's rows.
    """

    def __init__(self, prediction: Any, caller: str) -> None:
        self.prediction, self.rows = prediction, predicted(prediction, caller)
        groups = [name for name in ("fine_course", "course") if name in prediction.children]
        self.course = by_sample(prediction[groups[0]].to_dataset()) if groups else xr.Dataset()
        self.infections = [
            str(name) for name, x in self.rows.items() if x.attrs.get("kind") == "infection"
        ]

    @property
    def asked(self) -> np.ndarray | None:
        """The `times` that `predict` was given."""
        if "course" not in self.prediction.children or not self.prediction["course"].attrs["asked"]:
            return None
        return self.prediction["course"]["date" if self.dated else "time"].values

    @property
    def dated(self) -> bool:
        return "date" in self.rows.dims

    @property
    def unit(self) -> str:
        """That of a flow."""
        return "a day" if self.dated else "for each unit of time"

    def __contains__(self, name: str) -> bool:
        return name in self.course or name in self.rows

    def __getitem__(self, name: str) -> xr.DataArray:
        """Draws shaped (sample, time, *strata). A flow is the number for each unit of time."""
        if name in self.course:
            return curve(self.course, name)
        values = self.on_rows(name)
        if values.attrs.get("kind") in FLOWS and values.shape[1] > 1:
            gaps = np.diff(as_times(times_of(values))[0])
            return values.copy(data=values.values / _along_time(np.r_[gaps[0], gaps], values))
        return values

    def on_rows(self, name: str) -> xr.DataArray:
        """A series is at full size, so that reports which are late today show no fall."""
        values = curve(self.rows, name)
        if name + IN_FULL in self.rows:
            return values.copy(data=curve(self.rows, name + IN_FULL).values)
        return values

    def require_course(self, caller: str) -> None:
        if self.prediction.attrs.get("course_left_out"):
            raise EpijaxError(
                f"`{caller}` needs the epidemic between the data's rows, which `times=[]` left "
                "out. Predict again without it."
            )

    def is_flow(self, name: str) -> bool:
        return self[name].attrs.get("kind") in FLOWS

    def new_infections(self) -> xr.DataArray:
        """For each unit of time, over all flows of infection and all strata."""
        flows: Any = sum(self[n].sum(self[n].dims[2:], skipna=False) for n in self.infections)
        return flows

    def added_up(self, name: str, span: Span) -> xr.DataArray:
        """The people who passed through a flow, or the time that they spent in a compartment."""
        so_far = self.so_far(name)
        return at(so_far, span.end) - at(so_far, span.start)

    def so_far(self, name: str) -> xr.DataArray:
        """The same, from the start to each time."""
        if running(name) in self.course:
            return curve(self.course, running(name))
        values = self[name]
        heights = values.values
        if name in self.course:  # nobody is there before the process starts
            heights = np.where(np.isnan(heights[:, -1:]), heights, np.nan_to_num(heights))
        means = heights[:, 1:] if self.is_flow(name) else (heights[:, 1:] + heights[:, :-1]) / 2
        areas = means * _along_time(np.diff(as_times(times_of(values))[0]), values)
        return values.copy(data=np.cumsum(np.insert(areas, 0, 0.0, axis=1), axis=1))

    def span(self, name: str, start: Any = None, end: Any = None) -> Span:
        """The part of a curve between users' times or dates. Both dates count in full."""
        times = times_of(self[name])
        numbers, dated = as_times(times)
        whole = f"the prediction runs from {moment(times[0])} to {moment(times[-1])}"

        def number(when: Any) -> float:
            if is_date(when) != dated or not (dated or isinstance(when, Real)):
                raise EpijaxError(f"Give {when!r} as a {'date' if dated else 'number'}: {whole}.")
            found = day_number(when) if dated else float(when)
            if not numbers[0] <= found <= numbers[-1]:
                raise EpijaxError(f"Nothing can be counted from or to {when}: {whole}.")
            return found

        first = numbers[0] if start is None else max(number(start) - dated, numbers[0])
        last = numbers[-1] if end is None else number(end)
        if start is not None and first >= last:
            raise EpijaxError(f"No time lies from {start} to {end}. Give a later `end`.")
        return Span(first, last, dated)


def at(values: xr.DataArray, times: Any) -> xr.DataArray:
    """A curve at one time or several, as numbers, in straight lines between its own."""
    own, axis = as_times(times_of(values))[0], values.dims[1]
    place = np.interp(times, own, np.arange(len(own)))
    bare = values.drop_vars([axis])
    low, high = (bare.isel({axis: side(place).astype(int)}) for side in (np.floor, np.ceil))
    share = xr.DataArray(place % 1, dims=[axis] * np.ndim(place))
    return low + (high - low) * share


def _along_time(numbers: np.ndarray, like: xr.DataArray) -> np.ndarray:
    return numbers.reshape(-1, *[1] * (like.ndim - 2))
