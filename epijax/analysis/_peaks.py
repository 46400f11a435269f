"""The time and size of a curve's highest point."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.analysis._course import Span
from epijax.analysis._draws import interval, moment, times_of, total
from epijax.data._times import as_dates, as_times
from epijax.runtime._errors import EpijaxError, ModelWarning, warn

# A curve that stays over this share of its height has no peak but a solver's error.
_LEVEL = 0.9999


class Peaks(NamedTuple):
    """Those of each draw, with the end of its first step, the last time, and if it is level."""

    when: np.ndarray
    sizes: np.ndarray
    first: np.ndarray
    last: float
    level: np.ndarray


def peak_rows(
    curve: xr.DataArray, name: str, unit: str, span: Span, prob: float, recurs: bool = False
) -> dict[str, list[Any]]:
    """Two rows for `outcomes`. A curve that `recurs` has no last peak to wait for."""
    when, sizes, first, last, level = peaks(curve, name, span)
    end = as_dates(np.array([last])).values[0] if span.dated else last
    remarks = f", {span}" * recurs
    if not recurs and (rising := np.mean(when == last)) > (1 - prob) / 2:
        remarks += f", still rising in {rising:.0%} of draws"
        warn(
            f"In {rising:.0%} of draws `{name}` is highest on the last row, {moment(end)}, so its "
            "peak may be later and higher than shown. Predict with a longer `horizon`.",
            ModelWarning,
        )
    if not recurs and (falling := np.mean(when <= first)) > (1 - prob) / 2:
        remarks += f", at the start in {falling:.0%} of draws"
    moments: Any = interval(when, prob)
    if span.dated:
        moments = [day.date() for day in as_dates(np.round(moments))]
    if recurs and level.all():
        moments, remarks = [np.nan] * 3, f", which is level {span}"
    return {
        "peak_time": [*moments, f"of {name}{remarks}"],
        "peak_size": [*interval(sizes, prob), f"of {name} {unit}".strip() + remarks],
    }


def peaks(curve: xr.DataArray, name: str, span: Span) -> Peaks:
    values, times = _defined(total(curve), as_times(times_of(curve))[0], span, name)
    # At the very start a flow may have had no time to pass.
    first = np.minimum(np.isfinite(values).argmax(axis=1) + 1, len(times) - 1)
    level = np.nanmin(values, axis=1) >= _LEVEL * np.nanmax(values, axis=1)
    return Peaks(*_highest(values, times), times[first], times[-1], level)


def _defined(
    values: np.ndarray, times: np.ndarray, span: Span, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Without the times at which nothing is due, and the draws whose solve failed."""
    # A span of dates starts at the end of the day before its first.
    later = times >= span.start + (span.dated and span.start > times[0])
    due = ~np.isnan(values).all(axis=0) & later & (times <= span.end)
    values = values[:, due].astype(float)
    if not values.size:
        raise EpijaxError(f"`{name}` has no value {span}. See the warnings of `predict`.")
    # A draw may have started later than others.
    unborn = np.logical_and.accumulate(np.isnan(values), axis=1)
    whole = ~(np.isnan(values) & ~unborn).any(axis=1) & ~unborn[:, -1]
    if not whole.any():
        raise EpijaxError(f"Every draw of `{name}` holds NaN. See the warnings of `predict`.")
    return values[whole], times[due]


def _highest(values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's highest point: on the parabola through the top three, where it is rounded."""
    top = np.nanargmax(values, axis=1)
    when, sizes = times[top], np.nanmax(values, axis=1)
    if np.array_equal(values, np.round(values), equal_nan=True):  # counts of people
        return when, sizes
    draws = np.flatnonzero((top > 1) & (top < len(times) - 2))
    near = top[draws, None] + np.arange(-2, 3)
    around = times[near]
    slopes = np.diff(values[draws[:, None], near]) / np.diff(around)
    bends = np.diff(slopes) / (around[:, 2:] - around[:, :-2])
    # At a sudden change, such as a lockdown, a parabola would overshoot.
    rounded = (bends < 0).all(axis=1)
    draws, bend = draws[rounded], bends[rounded, 1]
    slope = slopes[rounded, 1] + bend * (around[rounded, 2] - around[rounded, 1])
    when[draws] -= slope / (2 * bend)
    sizes[draws] -= slope**2 / (4 * bend)
    return when, sizes
