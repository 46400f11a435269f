"""Files that date a week or a month by its first day. A count is dated by its last."""

from typing import Any

import numpy as np
import pandas as pd

from epijax.data._reader import _kinds
from epijax.data._reader._cells import text
from epijax.data._reader._dates import MONDAY, ORDERS, SUNDAY, stamp
from epijax.data._reader._messages import argument
from epijax.data._reader._table import Source
from epijax.data._schedule import infer_schedule
from epijax.data._times import as_dates, as_times
from epijax.runtime._errors import DataError

_YEAR_AND_WEEK = r"^(?:19|20)\d\d\D{0,3}(\d\d?)"


def period_ends(times: np.ndarray, periods: dict[str, Any]) -> np.ndarray:
    """The last day of the period that starts on each date."""
    days, rows = np.unique(times, return_inverse=True)
    schedule = infer_schedule(days, np.ones(len(days), bool), 0)
    stated = {period for period in periods.values() if isinstance(period, int | float)}
    if (months := 1 if schedule.monthly else _months_apart(days)) and not stated:
        return as_times(as_dates(days) + pd.DateOffset(months=months))[0][rows] - 1
    if len(stated) != 1 and schedule.lengths is None:
        raise DataError(
            "The dates are too few or too uneven to tell where each period ends. Give its length "
            "in `periods`, or the column of last days as `time`."
        )
    return times + max(np.round(stated.pop() if len(stated) == 1 else schedule.step) - 1, 0)


def refuse_starts(times: np.ndarray, source: Source, name: str) -> None:
    """`name` is that of the column of dates, or empty if they have no one column."""
    days = np.unique(times)
    if len(days) < 2 or np.diff(days).min() < 2:
        return
    months, remedy = _months_apart(days), 'dated_by="start" to move the dates to those days'
    regular = months or np.gcd.reduce(np.diff(days).astype(int)) >= 5
    if end := name and end_column(source, name):
        sign, remedy = f"`{name}` has the first day of each period", argument("time", end)
    elif regular and _kinds.names_a_start(name):
        sign = f"`{name}` is named as the first day of each period"
    elif _kinds.names_an_end(name):
        return
    elif week := name and _week_opened(source, name, days):
        sign = f"`{name}` has the first day of each week in `{week}`"
    elif months in (1, 3) and len(days) > 2:
        sign = "Each date is the first of a month"
    else:
        return
    raise DataError(
        f"{sign}, and a count is dated by the last day of its period. Give {remedy}, or "
        'dated_by="end" if each value is for the date itself or for the period that ends on it.'
    )


def end_column(source: Source, start: str) -> str | None:
    """The column whose dates end the periods that start on those of this one."""
    starts = _sampled_days(source, start)
    for name in source.names:
        published = _kinds.names_a_vintage(name) or "report" in name.lower()
        if published and not _kinds.names_an_end(name):
            continue
        named = _kinds.names_an_end(name) and _kinds.names_a_start(start)
        for pairs in np.stack([starts, _sampled_days(source, name)], axis=-1):
            first, last = np.unique(pairs[~np.isnan(pairs).any(axis=1)], axis=0).T
            tiled = np.isin(first[1:] - last[:-1], (0, 1))
            if len(first) > 1 and np.all(last - first > 1) and (named or tiled.mean() > 0.7):
                return name
    return None


def _week_opened(source: Source, name: str, days: np.ndarray) -> str | None:
    """A column of numbered weeks that start on these dates: ISO's on Mondays, MMWR's on Sundays."""
    if (weekdays := set(days % 7)) not in ({MONDAY}, {SUNDAY}):
        return None
    dates = max(_sampled_days(source, name), key=lambda order: np.sum(order % 7 == days[0] % 7))
    rows = dates % 7 == days[0] % 7
    iso = as_dates(dates[rows]).isocalendar().week.to_numpy(int)
    # A week of either system is numbered by its fourth day.
    opened = (as_dates(dates[rows] + 3).day_of_year.to_numpy() + 6) // 7
    for other in (other for other in source.names if other != name):
        pattern = r"(\d\d?)" if _kinds.mentions(other, "week") else _YEAR_AND_WEEK
        labels = pd.Series(list(map(text, source.sampled(other))))[rows]
        weeks = labels.str.extract(f"{pattern}$")[0].to_numpy(float)
        agree = weeks.size > 0 and all(weeks == opened)
        # A Sunday also ends an ISO week, and in some years that has the same number.
        if agree and (weekdays == {MONDAY} or any(weeks != iso) or "mmwr" in other.lower()):
            return other
        if weekdays == {MONDAY} and _kinds.time_unit(other) == "week" and any(weeks > 0):
            return other
    return None


def _sampled_days(source: Source, name: str) -> np.ndarray:
    """Shaped (order of day, month and year; row)."""
    stamps = [stamp(text(cell)) for cell in source.sampled(name)]
    return np.array([[x and x.days.get(order) for x in stamps] for order in ORDERS], float)


def _months_apart(days: np.ndarray) -> int:
    """The least number of months between dates that are all the first of a month, or else 0."""
    dates = as_dates(days)
    return 0 if any(dates.day != 1) else int(np.gcd.reduce(np.diff(dates.year * 12 + dates.month)))
