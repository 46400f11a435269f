"""The period that a forecast covers, and the reports that make it up.

A hub's table does not state the period. It shows in the step from one horizon to the next, or in
a target's name such as "wk inc flu hosp".
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.hubs._columns import END, as_dates, days_between, first_given
from epijax.hubs._spelling import identity
from epijax.hubs._tasks import ORIGINS
from epijax.runtime._errors import DataError

_WEEK = 7.0
_WEEKLY = re.compile(r"\b(wk|weeks?|weekly)\b")
_DAILY = re.compile(r"\bdaily\b")
_INCIDENT = re.compile(r"\b(inc|incident|incidence|new)\b")
_SAME_LENGTH = 0.11  # the longest month is that much longer than the shortest


class Timing(NamedTuple):
    """In days: what one forecast covers, and the step between horizons. NaN if nothing shows it."""

    period: float
    step: float


def timing_of(tasks: pd.DataFrame) -> Timing:
    origin, name = first_given(tasks, ORIGINS), _target_name(tasks)
    horizons = pd.to_numeric(first_given(tasks, ["horizon"]), errors="coerce")
    ends = pd.DataFrame({"origin": origin, "horizon": horizons, "end": as_dates(tasks[END])})
    rounds = ends.drop_duplicates(["origin", "end"]).sort_values("end").groupby("origin")
    gaps = rounds["end"].diff() / np.timedelta64(1, "D")
    steps = gaps / rounds["horizon"].diff()
    step = steps[np.isfinite(steps) & (steps > 0)].median()
    if np.isnan(step):  # each round has one horizon, which may count from the round's date
        step = (days_between(origin, tasks[END]) / horizons)[lambda x: x.isin([1, _WEEK])].median()
    if _DAILY.search(name):
        return Timing(1.0, step)
    # Some hubs count the horizons of a weekly target in days.
    if _WEEKLY.search(name) and (gaps.dropna() % _WEEK == 0).all():
        return Timing(_WEEK, step)
    return Timing(step if horizons.notna().any() else gaps.min(), step)


class Reports(NamedTuple):
    """A series by the forecasts' period."""

    data: Observations
    series: str
    period: float
    summed: bool  # whether several reports make up one period

    def on(self, ends: pd.DatetimeIndex) -> np.ndarray:
        """The values of the periods that end on these dates, shaped (date, stratum), or NaN."""
        values = np.asarray(self.data[self.series], float).reshape(len(self.data), -1)
        if not self.summed:
            return pd.DataFrame(values, self.data._index()).reindex(ends).to_numpy()
        windows, dates = self.data.period(self.series, by_row=True), self.data._index()
        sums = np.full((len(ends), values.shape[1]), np.nan)
        for row, end in enumerate(ends):
            before_end = (end - dates).days.to_numpy()
            inside = (windows > 0) & (before_end >= 0) & (before_end + windows <= self.period)
            if windows[inside].sum() == self.period:
                sums[row] = values[inside].sum(axis=0)
        return sums

    def until(self, last: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
        """The ends of all periods up to `last`, in step with one that ends on `end`."""
        dates = self.data._index()
        in_step = (end - dates).days % self.period == 0
        own = in_step if self.summed else self.data._due(self.series)
        return pd.DatetimeIndex(dates[own & (dates <= last)])


def reports_for(
    tasks: pd.DataFrame, columns: np.ndarray, middles: np.ndarray, data: Observations, series: str
) -> Reports:
    """`columns` has each task's stratum, and `middles` a typical value of its forecast."""
    period, schedule = timing_of(tasks).period, data._schedules[series]
    windows = np.array(schedule.lengths or np.diff(data.times))
    windows = windows[windows > 0]
    if schedule.lengths is None:  # the time between reports only bounds their windows
        windows = np.minimum(windows, period)
    if np.isnan(period) or np.allclose(windows, period, rtol=_SAME_LENGTH):
        return Reports(data, series, schedule.step if np.isnan(period) else period, summed=False)
    summed = Reports(data, series, period, summed=True)
    if not _adds_up(summed, tasks) or _are_sums_already(summed, tasks, columns, middles):
        raise DataError(_mismatch(period, float(np.median(windows)), series))
    return summed


def _adds_up(reports: Reports, tasks: pd.DataFrame) -> bool:
    """New cases add up to a week. Rates, running totals and people in hospital do not."""
    data, series = reports.data, reports.series
    values, windows = data[series], data._schedules[series].lengths
    counts = series not in data._ranges and not np.any(values[~np.isnan(values)] % 1)
    fit = windows is not None and max(windows) <= reports.period and reports.period % _WEEK == 0
    return counts and fit and bool(_INCIDENT.search(_target_name(tasks)))


def _are_sums_already(
    reports: Reports, tasks: pd.DataFrame, columns: np.ndarray, middles: np.ndarray
) -> bool:
    """Whether the forecasts are nearer to single reports, as they are to rolling 7-day sums."""
    rows, ends = pd.factorize(as_dates(tasks[END]))
    sums = reports.on(pd.DatetimeIndex(ends))[rows, columns]
    known = (columns >= 0) & ~np.isnan(sums)
    # On a log scale, this is halfway from the sum to one of its parts.
    parts = reports.period / reports.data.period(reports.series)
    return bool(middles[known].sum() < sums[known].sum() / np.sqrt(parts))


def _mismatch(period: float, window: float, series: str) -> str:
    names = {1: "daily", _WEEK: "weekly"}
    forecasts, reports = (names.get(x, f"for periods of {x:g} days") for x in (period, window))
    problem = f"The forecasts are {forecasts}, and the reports {reports}."
    if window > period:
        return f"{problem} Give reports of the forecasts' period, or state theirs with `periods`."
    return (
        f"{problem} If the reports add up to the forecasts' period, give their sums: `read_data` "
        "has weekly=True and `weeks`. If each can be compared as it stands, as a rolling sum or "
        f'the number in hospital can, read them with periods={{"{series}": {period:g}}}.'
    )


def _target_name(tasks: pd.DataFrame) -> str:
    return identity(first_given(tasks, ["target"]).iloc[0])
