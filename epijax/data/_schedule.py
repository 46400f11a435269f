"""When a series reports, and the window of time that each report covers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._times import as_dates, as_times
from epijax.runtime._errors import DataError, EpijaxError
from epijax.runtime._limits import MOST_REPORTS

# Times in years are rounded in files, so steps that differ by this share are equal.
_SLACK = 0.02
# This many equal long gaps in a row are a change of period, not missing reports.
_CHANGE_OF_PERIOD = 4


class Schedule(NamedTuple):
    """Hashable, because it is part of the structure of an `Observations`.

    `lengths` has each row's window, and 0 where no report is due. It is None where the data do
    not tell. `step` spaces the reports of a forecast, unless they go by calendar month.
    """

    lengths: tuple[float, ...] | None
    step: float
    monthly: bool = False


def schedule_of(
    name: str,
    period: Any,
    times: np.ndarray,
    reported: np.ndarray,
    first_day: int | None,
    spans: tuple[float, ...] | None,
) -> Schedule:
    """That of a series, whose rows may share their times, or have `spans`."""
    if np.ndim(period):
        return stated_schedule(name, period, times, reported)
    distinct, rows = np.unique(times, return_inverse=True)
    reported = np.bincount(rows, reported) > 0
    if period is None:
        found = infer_schedule(distinct, reported, first_day)
    else:
        found = stated_schedule(name, period, distinct, reported)
    if period is None and spans is not None:
        # A dated span takes in its first day.
        lengths = np.array(spans) + (first_day is not None)
        return Schedule(tuple(lengths.tolist()) if lengths.all() else None, found.step)
    return found._replace(lengths=found.lengths and tuple(found.lengths[row] for row in rows))


def infer_schedule(times: np.ndarray, reported: np.ndarray, first_day: int | None) -> Schedule:
    """The schedule that the reported rows imply. A series with no report follows the rows."""
    at = np.flatnonzero(reported)
    # With under three reports, the empty rows may be missing values or lie in a longer window.
    if len(at) == 1 or len(at) == 2 and at[1] - at[0] > 1:
        return Schedule(None, float(np.median(np.diff(times))) if len(times) > 1 else 1.0)
    rows = times[reported] if len(at) else times
    gaps = np.diff(rows)
    if not gaps.size:
        return Schedule(None, 1.0)
    if first_day is not None and _is_monthly(as_dates(first_day + rows)):
        return _monthly(times, as_dates(first_day + rows), first_day)
    multiples = gaps / gaps.min()
    whole = np.round(multiples)
    if (
        np.abs(multiples - whole).max() > _SLACK
        or np.mean(whole == 1) < 0.25
        or _changes_period(whole)
    ):
        return Schedule(None, float(np.median(gaps)))
    return _periodic(times, rows, float(f"{gaps.sum() / whole.sum():.12g}"))


def stated_schedule(name: str, period: Any, times: np.ndarray, reported: np.ndarray) -> Schedule:
    """The schedule for a user's `periods` entry: a length, a length per row, or "previous"."""
    rows = times[reported] if reported.any() else times
    if isinstance(period, str):
        if period != "previous" or len(rows) < 2:
            raise DataError(
                f"The period of `{name}` is {period!r}. Give a number, one number for each row, "
                'or "previous" (which needs two reports).'
            )
        gaps = np.diff(rows)
        period = np.zeros(len(times))
        period[np.isin(times, rows)] = np.r_[gaps[0], gaps]
    lengths = np.nan_to_num(np.asarray(period, dtype=float))
    if lengths.shape not in ((), times.shape) or not np.all(
        np.broadcast_to(lengths, times.shape)[np.isin(times, rows)] > 0
    ):
        raise DataError(f"The period of `{name}` must be one positive number, or one for each row.")
    if lengths.ndim == 0:
        return _periodic(times, rows, float(lengths))
    lengths = np.maximum(lengths, 0)
    return Schedule(tuple(lengths.tolist()), float(np.median(lengths[lengths > 0])))


def future_reports(
    schedule: Schedule, times: np.ndarray, end: float, first_day: int | None
) -> dict[float, float]:
    """The window's length for each report due after the last row, up to `end`."""
    if schedule.lengths is not None and not any(schedule.lengths):  # cut off before its first
        return {}
    last = times[-1] if schedule.lengths is None else times[np.flatnonzero(schedule.lengths)[-1]]
    steps = (end - last) / (28 if schedule.monthly else schedule.step) + _SLACK
    if steps >= MOST_REPORTS + 1:
        raise EpijaxError(
            f"The `horizon` spans {steps:,.0f} reports; the limit is {MOST_REPORTS:,}. It is in "
            "the data's units of time, which are days for dated data."
        )
    count = int(steps)
    if schedule.monthly and first_day is not None:
        due = as_dates(first_day + times[np.flatnonzero(schedule.lengths or ())])
        months = [_add_months(due[-1], k, due.is_month_end.all()) for k in range(count + 1)]
        edges = as_times(months)[0] - first_day
    else:
        # The median of uneven gaps can be a half, and rows of whole days stay so.
        whole = first_day is not None and not np.any(times % 1)
        edges = last + (np.ceil(schedule.step) if whole else schedule.step) * np.arange(count + 1)
    return {
        round(float(time), 10): float(length)
        for time, length in zip(edges[1:], np.diff(edges), strict=True)
        if times[-1] + _SLACK * length < time <= end + _SLACK * length
    }


def _periodic(times: np.ndarray, reports: np.ndarray, period: float) -> Schedule:
    previous = reports[np.maximum(np.searchsorted(reports, times, side="right") - 1, 0)]
    phase = (times - previous) / period
    due = np.abs(phase - np.round(phase)) <= _SLACK
    return Schedule(tuple(np.where(due, period, 0.0).tolist()), period)


def _changes_period(multiples: np.ndarray) -> bool:
    if len(multiples) < _CHANGE_OF_PERIOD:
        return False
    runs = np.lib.stride_tricks.sliding_window_view(multiples, _CHANGE_OF_PERIOD)
    return bool(np.any((runs[:, 0] > 2) & (np.ptp(runs, axis=1) == 0)))


def _is_monthly(dates: pd.DatetimeIndex) -> bool:
    months = np.diff(dates.year * 12 + dates.month)
    return months.min() == 1 and (dates.is_month_end.all() or dates.day.nunique() == 1)


def _add_months(date: pd.Timestamp, months: int, month_ends: bool) -> pd.Timestamp:
    return date + (pd.offsets.MonthEnd(months) if month_ends else pd.DateOffset(months=months))


def _monthly(times: np.ndarray, reports: pd.DatetimeIndex, first_day: int) -> Schedule:
    dates = as_dates(first_day + times)
    month_ends = reports.is_month_end.all()
    due = dates.is_month_end if month_ends else dates.day == reports[0].day
    lengths = [float((date - _add_months(date, -1, month_ends)).days) for date in dates]
    return Schedule(tuple(np.where(due, lengths, 0.0).tolist()), 365.25 / 12, monthly=True)
