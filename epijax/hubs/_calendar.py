"""Which report each horizon of a round stands for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._times import day_number, is_date
from epijax.hubs._tasks import HubTarget, HubTask, allowed_in, horizons_in
from epijax.runtime._errors import EpijaxError

# Hubs that are dated on the Sunday or Monday after a Saturday's report count that week as ahead.
_START_OF_PERIOD_DAYS = 2


class Calendar(NamedTuple):
    """The dates of a series' reports, counted in reporting periods from `zero`."""

    zero: np.datetime64
    period: str
    days: int

    def date_of(self, horizon: int) -> np.datetime64:
        if self.period != "month":
            return self.zero + np.timedelta64(horizon * self.days, "D")
        zero = pd.Timestamp(self.zero)
        step = pd.offsets.MonthEnd(horizon) if zero.is_month_end else pd.DateOffset(months=horizon)
        return as_day(zero + step, "zero")

    def horizon_by(self, date: np.datetime64) -> int:
        """That of the last report on or before a date."""
        if self.period != "month":
            return int((date - self.zero).astype(int) // self.days)
        months = int((date.astype("M8[M]") - self.zero.astype("M8[M]")).astype(int))
        return months - int(self.date_of(months) > date)

    def has(self, date: np.datetime64) -> bool:
        return bool(self.date_of(self.horizon_by(date)) == date)

    def rows(self, dates: np.ndarray) -> dict[int, int]:
        """By horizon, the row of its date."""
        return {self.horizon_by(date): row for row, date in enumerate(dates) if self.has(date)}


def as_day(date: Any, argument: str) -> np.datetime64:
    if not is_date(date):
        raise EpijaxError(f"Write `{argument}` as YYYY-MM-DD, not {date!r}.")
    return np.datetime64(int(day_number(date)), "D")


def calendar_of(
    dates: np.ndarray,
    reported: int,
    reference: np.datetime64,
    hub: HubTarget | None,
    horizon_zero: Any = None,
) -> Calendar:
    """The calendar of a round, for a series whose first `reported` dates are those of its data."""
    reports = _reports(dates, reported)
    last = dates[max(reported - 1, 0)]
    if hub:
        hub.check_period(reports.period)
        _check_ends(reports, hub)
    if horizon_zero is not None:
        zero = as_day(horizon_zero, "horizon_zero")
    elif hub and not reports.has(reference):
        zero = _zero_between_reports(reports, last, reference, hub.tasks)
    else:
        zero = reference
    if not reports.has(zero):
        raise EpijaxError(
            f"No report falls on {zero}, the date of horizon 0; the nearest is on "
            f"{dates[np.abs(dates - zero).argmin()]}. Give a report's date as `horizon_zero`, or "
            'read the data in other weeks (weeks="mmwr" ends on Saturday).'
        )
    return reports._replace(zero=zero)


def _reports(dates: np.ndarray, reported: int) -> Calendar:
    gaps = np.diff(dates).astype(int)
    # A report without draws must not double the period.
    recent = gaps[max(min(reported - 1, len(gaps) - 2), 0) :]
    days = int(recent.min()) if len(gaps) else 1
    if 28 <= days <= 31 and np.any(gaps[-2:] % 28):
        return Calendar(dates[-1], "month", days)
    return Calendar(dates[-1], {1: "day", 7: "week"}.get(days, f"{days} days"), days)


def _listed_dates(tasks: list[HubTask], name: str) -> list[np.datetime64]:
    return sorted(as_day(date, name) for date in allowed_in(tasks, name) if is_date(date))


def _check_ends(reports: Calendar, hub: HubTarget) -> None:
    ends = _listed_dates(hub.tasks, "target_end_date")
    if ends and not any(map(reports.has, ends)):
        theirs, ours = (f"{pd.Timestamp(day):%A} {day}" for day in (ends[-1], reports.zero))
        raise EpijaxError(
            f"The hub forecasts dates such as {theirs}, but the series has dates such as {ours}. "
            'If the data date each period by its first day, read them with dated_by="start". To '
            'add days up to weeks that end on Saturday, give weeks="mmwr".'
        )


def _zero_between_reports(
    reports: Calendar, last: np.datetime64, reference: np.datetime64, tasks: list[HubTask]
) -> np.datetime64:
    """The date of horizon 0, in a round that is dated between two reports.

    A `tasks.json` does not state it, and hubs differ. It is the report after the round's date, the
    one before it, or the one before that if the last has not yet been published. The dates that
    the hub lists tell which, if they are just those that its rounds and horizons reach.
    """
    before = reports.horizon_by(reference)
    horizons = horizons_in(tasks)
    if not horizons:
        return reports.date_of(before)
    rounds = [reports.horizon_by(date) for date in _listed_dates(tasks, "reference_date")]
    rounds = rounds or [before]
    ends = {reports.horizon_by(date) for date in _listed_dates(tasks, "target_end_date")}
    reached = {
        shift: {each + shift + horizon for each in rounds for horizon in horizons}
        for shift in (-1, 0, 1)
    }
    for shift in (shift for shift in reached if reached[shift] == ends):
        return reports.date_of(before + shift)

    possible = [shift for shift in reached if reached[shift] <= ends] or list(reached)
    # An origin or forecast date counts from the last report that was published by then.
    if tasks[0].column("reference_date") != "reference_date" or min(horizons) > 0:
        if (reference - reports.date_of(before)).astype(int) <= _START_OF_PERIOD_DAYS:
            possible = [0] if 0 in possible else [*possible, 0]
        elif reports.horizon_by(last) == before - 1 or ends and min(ends) == min(rounds) - 1:
            possible = [-1] if -1 in possible else [*possible, -1]
    if len(possible) > 1:
        dates = " or ".join(str(reports.date_of(before + shift)) for shift in sorted(possible))
        raise EpijaxError(
            f"The round of {reference} is dated between two reports, and the hub's tasks do not "
            f"tell whether horizon 0 ends on {dates}. Look it up in the hub's guide, and give it "
            "as `horizon_zero`."
        )
    return reports.date_of(before + possible[0])
