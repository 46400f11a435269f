"""The times at which a prediction follows each process, whenever the data were seen."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.data._observations import Observations
from epijax.data._times import as_dates, as_times
from epijax.inference._predicted import Entry
from epijax.program._likelihood import ProcessClock, running
from epijax.program._request import OwnTime
from epijax.program._sites import time_dim
from epijax.runtime._errors import EpijaxError
from epijax.runtime._jaxprs import is_traced

# Enough points to draw one wave, and to place its peak to about a thousandth.
_LEAST_POINTS = 128
# A grid has a point in each unit of time up to this many, which is over ten years of days.
_MOST_UNITS = 4096
# A wave that falls below this share within two steps on both sides is too sharp for a parabola to
# give its peak to 1%.
_SHOULDER = 0.7
# A random path is rough, so its counts tell the same: such a wave has over this share of its people
# in one step. Among many people that is no chance.
_MOST_IN_A_STEP, _MANY = 0.2, 100
# A few draws from a wide prior can be too sharp for any grid.
_MOST_UNRESOLVED = 0.1


def asked_times(times: Any, data: Any, clocks: Sequence[ProcessClock]) -> np.ndarray | None:
    """Users' `times` on the axis of `data`."""
    if times is None:
        return None
    if not np.size(times):
        return np.zeros(0)
    if data is None or not clocks:
        raise EpijaxError(
            "`times` needs a model that runs compartments, an ODE or a renewal process over the "
            "rows of its data. For later rows of any other model, give a `horizon`."
        )
    numbers, dated = as_times(np.atleast_1d(times))
    if dated != (data._first_day is not None):
        raise EpijaxError(f"Give `times` as {'numbers' if dated else 'dates'}, like the data's.")
    if not np.isfinite(numbers).all() or np.any(np.diff(numbers) <= 0):
        raise EpijaxError("`times` must be finite and in increasing order, with none twice.")
    return numbers - int(data._first_day or 0)


def usual_step(data: Observations, start: float, clocks: Sequence[ProcessClock]) -> float:
    """A power of two, so that the grid holds whole numbers, but none under a process's own step."""
    span = data.times[-1] - start
    if span <= 0:
        return 1.0
    step = min(2.0 ** math.floor(math.log2(span / _LEAST_POINTS)), 1.0)
    return max(step, min(clock.step for clock in clocks), fitting_step(span, _MOST_UNITS))


def usual_points(
    data: Observations, clocks: Sequence[ProcessClock], asked: np.ndarray | None
) -> int:
    """The size of the grid, as far as it is known before any draw is made."""
    start = min([data.times[0], *(float(c.start) for c in clocks if not is_traced(c.start))])
    return len(own_time(data, start, usual_step(data, start, clocks), asked, clocks).times)


def fitting_step(span: float, points: int) -> float:
    """The least power of two that covers `span` in this many points."""
    return 2.0 ** math.ceil(math.log2(span / points)) if span > 0 else 0.0


def own_time(
    data: Observations,
    start: float,
    step: float,
    asked: np.ndarray | None,
    clocks: Sequence[ProcessClock],
) -> OwnTime:
    """A grid from `start` to the last row, with the rows, the times asked for, and any jumps."""
    end = data.times[-1]
    grid = np.r_[start, step * np.arange(math.floor(start / step) + 1, math.ceil(end / step))]
    times = np.union1d(data.times, [] if asked is None else asked)
    # A peak may lie at a jump, or just before an event. Whole steps have no time between them.
    exact = [clock for clock in clocks if not clock.step]
    jumps = np.array([time for clock in exact for time in (*clock.jumps, *clock.events)])
    before = np.array([time - step / 100 for clock in exact for time in clock.events])
    for more in (jumps, before, grid):
        # A point that all but meets another would leave a cell too short to divide by.
        nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, more)]
        new = (np.abs(more - nearest) > 1e-4 * step) & (start <= more) & (more < end)
        times = np.union1d(times, more[new])
    return OwnTime(data, times, step)


def unresolved(
    values: Mapping[str, np.ndarray], entries: Mapping[str, Entry], own: OwnTime
) -> list[str]:
    """The curves whose peaks are too sharp for the grid. `values` go by (draw, time)."""
    found = []
    for name, entry in entries.items() if len(own.times) > 2 else ():
        if not entry.peaks:
            continue
        total = _over_strata(values[running(name)]) if running(name) in values else None
        if entry.peaks == "random" and total is not None:
            sharp = _is_sudden(total)
        else:
            sharp = _is_sharp(curve := _over_strata(values[name]), own)
            if total is not None:  # which also shows a wave that lies between two points
                means = np.diff(total) / np.diff(own.times)
                sharp |= _SHOULDER * means.max(axis=1) > curve.max(axis=1) + 1e-6
        found += [name] * bool(sharp.mean() > _MOST_UNRESOLVED)
    return found


def _is_sudden(total: np.ndarray) -> np.ndarray:
    """Whether a large share of each draw's count falls between two points before the last."""
    counts = np.diff(total)
    return (total[:, -1] > _MANY) & (counts[:, :-1].max(axis=1) > _MOST_IN_A_STEP * total[:, -1])


def _over_strata(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.reshape(*values.shape[:2], -1).sum(axis=2))


def _is_sharp(curve: np.ndarray, own: OwnTime) -> np.ndarray:
    """Whether each draw falls steeply on both sides of its highest point."""
    top, draws = curve.argmax(axis=1), np.arange(len(curve))
    sides = own.times[top] + own.step * np.array([[-2.0], [2.0]])
    rows = np.searchsorted((own.times[1:] + own.times[:-1]) / 2, sides)
    return curve[draws, rows].max(axis=0) < _SHOULDER * curve[draws, top]


def index_of(own: OwnTime) -> pd.Index:
    first_day = own.axis._first_day
    if first_day is None:
        return pd.Index(own.times, name="time")
    return as_dates(int(first_day) + own.times)


def course_groups(
    course: xr.Dataset, own: OwnTime, asked: np.ndarray | None
) -> dict[str, xr.Dataset]:
    """`course` at the times asked for, or else on whole days, and the whole grid if it is finer."""
    shown = own.times
    if asked is not None:
        shown = asked
    elif own.axis._first_day is not None:
        shown = own.times[(own.times % 1 == 0) | np.isin(own.times, own.axis.times)]
    attrs = {"asked": int(asked is not None)}
    if len(shown) == len(own.times):
        return {"course": course.assign_attrs(attrs)}
    public = course[[name for name in course.data_vars if not str(name).startswith("_")]]
    rows = {time_dim(own.axis): np.searchsorted(own.times, shown)}
    return {"course": public.isel(rows).assign_attrs(attrs), "fine_course": course}
