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
# Months vary in length, and a holiday can move a weekly report by a day.
_SAME_LENGTH = 0.15
_HALFWAY = 7**-0.5  # from one day's share of a week to the whole, on a log scale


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
    summed: bool = False  # whether several reports make up one period

    def windows(self) -> np.ndarray:
        """The days that each row covers: 0 if no report is due, and NaN if the data do not tell."""
        lengths = self.data._schedules[self.series].lengths
        return np.full(len(self.data), np.nan) if lengths is None else np.array(lengths)

    def on(self, ends: pd.DatetimeIndex) -> np.ndarray:
        """The values of the periods that end on these dates, shaped (date, stratum), or NaN."""
        values = np.asarray(self.data[self.series], float).reshape(len(self.data), -1)
        windows, dates = self.windows(), self.data._index()
        if not self.summed:
            whole = np.isnan(windows) | is_about(windows, self.period)
            return pd.DataFrame(values[whole], dates[whole]).reindex(ends).to_numpy()
        sums = np.full((len(ends), values.shape[1]), np.nan)
        for row, end in enumerate(ends):
            before_end = (end - dates).days.to_numpy()
            inside = (windows > 0) & (before_end >= 0) & (before_end + windows <= self.period)
            if windows[inside].sum() == self.period:
                sums[row] = values[inside].sum(axis=0)
        return sums

    def of(self, tasks: pd.DataFrame, columns: np.ndarray) -> np.ndarray:
        """Each task's report, or NaN. `columns` has its stratum, or -1."""
        rows, ends = pd.factorize(as_dates(tasks[END]))
        return np.where(columns >= 0, self.on(pd.DatetimeIndex(ends))[rows, columns], np.nan)

    def until(self, last: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
        """The ends of the reported periods up to `last`, in step with one that ends on `end`."""
        dates = pd.DatetimeIndex(self.data._index()[self.data._due(self.series)])
        if _are_shorter(np.diff(dates) / np.timedelta64(1, "D"), self.period).any():
            dates = dates[(end - dates).days % round(self.period) == 0]
        return dates[dates <= last]


def is_about(days: np.ndarray, period: float) -> np.ndarray:
    return np.abs(days - period) <= _SAME_LENGTH * period


def _are_shorter(days: np.ndarray, period: float) -> np.ndarray:
    return (days < period) & ~is_about(days, period)


def reports_for(
    tasks: pd.DataFrame, columns: np.ndarray, middles: np.ndarray, data: Observations, series: str
) -> Reports:
    """`columns` has each task's stratum, and `middles` a typical value of its forecast."""
    period, step = timing_of(tasks).period, data.period(series)
    if np.isnan(period):
        weeks = Reports(data, series, _WEEK, summed=True)
        if step == 1 and _share_of_sums(weeks, tasks, columns, middles) > _HALFWAY:
            raise DataError(
                "The reports are daily, but the forecasts are nearer to their weekly sums, and no "
                'horizon shows their period. Put "weekly" or "daily" in the name of the `target`.'
            )
        return Reports(data, series, step)

    # The reports' step is the more exact: the forecasts may span only February.
    reports = Reports(data, series, step if data._schedules[series].monthly else period)
    windows = _windows_near(reports, as_dates(tasks[END]))
    shorter = windows[_are_shorter(windows, period)]
    if not shorter.size:
        if windows.size and not is_about(windows, period).any():
            raise DataError(_mismatch(period, float(np.median(windows)), series))
        return reports
    summed = reports._replace(summed=True)
    # Forecasts that are nearer to single reports than to their sums are of rolling sums.
    if not _adds_up(summed, tasks) or _share_of_sums(summed, tasks, columns, middles) < _HALFWAY:
        raise DataError(_mismatch(period, float(np.median(shorter)), series))
    return summed


def _windows_near(reports: Reports, ends: pd.Series) -> np.ndarray:
    """Those of the reports that the forecasts span, or else of all. Reporting can change."""
    data = reports.data
    # Where the data do not tell a report's window, it is at most the time since the one before.
    since = np.minimum(np.diff(data.times, prepend=-np.inf), reports.period)
    windows = np.where(np.isnan(reports.windows()), since, reports.windows())
    start = ends.min() - pd.Timedelta(days=reports.period)
    near = (windows > 0) & (data._index() > start) & (data._index() <= ends.max())
    return windows[near if near.any() else windows > 0]


def _adds_up(reports: Reports, tasks: pd.DataFrame) -> bool:
    """New cases add up to a week. Rates, running totals and people in hospital do not."""
    data, series = reports.data, reports.series
    counts = series not in data._ranges and not np.any(np.nan_to_num(data[series]) % 1)
    tiled = reports.period == _WEEK and not np.isnan(reports.windows()).any()
    return counts and tiled and bool(_INCIDENT.search(_target_name(tasks)))


def _share_of_sums(
    weeks: Reports, tasks: pd.DataFrame, columns: np.ndarray, middles: np.ndarray
) -> float:
    """The forecasts as a share of the weeks' sums: about 1/7 if they are of single reports."""
    sums = weeks.of(tasks, columns)
    known = ~np.isnan(sums)
    return middles[known].sum() / total if (total := sums[known].sum()) > 0 else np.nan


def _mismatch(period: float, window: float, series: str) -> str:
    names = {1: "daily", _WEEK: "weekly"}
    forecasts, reports = (names.get(x, f"for periods of {x:g} days") for x in (period, window))
    problem = f"The forecasts are {forecasts}, and the reports {reports}."
    if window > period:
        return (
            f"{problem} Give reports of the forecasts' period, or state theirs with `periods` "
            "if some are absent. If the target is weekly, and only its horizons are in days, "
            'put "weekly" in its name.'
        )
    return (
        f"{problem} If the reports add up to the forecasts' period, give their sums: `read_data` "
        "has weekly=True and `weeks`. If each can be compared as it stands, as a rolling sum or "
        f'the number in hospital can, read them with periods={{"{series}": {period:g}}}.'
    )


def _target_name(tasks: pd.DataFrame) -> str:
    return identity(first_given(tasks, ["target"]).iloc[0])
