"""Records set out on a time axis, with a row for every time at which a report was due."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data import _ranges
from epijax.data._reader import _limits
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import Notes, counted
from epijax.data._reader._records import Records
from epijax.data._reader._table import groups_of
from epijax.data._schedule import infer_schedule
from epijax.data._times import as_dates, describe_time
from epijax.runtime._errors import DataError

# So many dates on one weekday, or one day of the month, are no accident.
_PATTERN = 5


class Grid(NamedTuple):
    """What an `Observations` is built from. Dated times are day numbers."""

    times: np.ndarray
    dated: bool
    series: dict[str, np.ndarray]
    ranges: dict[str, np.ndarray]
    periods: dict[str, Any]
    constants: dict[str, Any]
    as_of: np.ndarray | None = None
    since: np.ndarray | None = None  # of surveys, whose rows are all kept

    def take(self, rows: np.ndarray) -> "Grid":
        return self._replace(
            times=self.times[rows],
            series={name: values[rows] for name, values in self.series.items()},
            ranges={name: ends[rows] for name, ends in self.ranges.items()},
            periods={name: p[rows] if np.ndim(p) else p for name, p in self.periods.items()},
        )

    def when(self, row: Any) -> str:
        return describe_time(self.times[row], 0 if self.dated else None)


def case_axis(times: np.ndarray, unit: str | None, first: float, last: float) -> np.ndarray:
    """The times of a line list: each day from `first` to `last`, or each week or month."""
    times = np.unique(times)
    if np.any(times % 1):
        raise DataError("The times of a line list must be dates or whole numbers.")
    first, last = math.ceil(first), math.floor(last)
    patterned = unit is not None and len(times) >= _PATTERN
    if unit == "month" or patterned and _is_monthly(times):
        days, known = _steps(first, last, 1), as_dates(times)
        ends = known.is_month_end.all()
        return days[as_dates(days).is_month_end if ends else as_dates(days).day == known[0].day]
    if unit == "week" or patterned and not np.any(np.diff(times) % 7):
        return _steps(first + (times[0] - first) % 7, last, 7)
    return _steps(first, last, 1)


def report_axis(times: np.ndarray, unit: str | None) -> np.ndarray:
    """These distinct times, and those missing from between them if they are regular."""
    _check_length(len(times))
    if unit in ("week", "month") or unit and len(times) > 2 and _is_monthly(times):
        return case_axis(times, "week" if unit == "week" else "month", times[0], times[-1])
    schedule = infer_schedule(times, np.ones(len(times), bool), None)
    if schedule.lengths is None:
        return times
    positions = np.r_[0, np.cumsum(np.round(np.diff(times) / schedule.step))]
    _check_length(positions[-1] + 1)
    filled = np.interp(np.arange(positions[-1] + 1), positions, times)
    return filled if np.any(times % 1) else np.round(filled)


def survey_grid(records: Records, reading: Reading, notes: Notes) -> Grid:
    """A row for each survey, and none between them."""
    since = records.times if records.since is None else records.since
    turns = pd.Series(since).groupby(records.groups()).cumcount()  # of those that share a time
    surveys, rows = np.unique(np.c_[records.times, since, turns], axis=0, return_inverse=True)
    _check_length(len(surveys))
    grid = make_grid(records, surveys[:, 0], rows.ravel(), reading, notes)
    return grid._replace(since=surveys[:, 1])


def make_grid(
    records: Records, times: np.ndarray, rows: np.ndarray, reading: Reading, notes: Notes
) -> Grid:
    """`rows` has each record's place in `times`."""
    options, strata = reading.options, [records.labels[name] for name in reading.strata]
    shape = (len(times), *(len(column.cells) for column in strata))
    check_values(math.prod(shape) * len(records.values))
    cell = np.ravel_multi_index([rows, *(column.codes for column in strata)], shape)
    stratum = cell % math.prod(shape[1:])
    # A part is a stratum and a set of the labels that are summed over.
    part = groups_of(stratum, *(records.labels[name].codes for name in reading.sum_over))
    stratum_of_part = stratum[np.unique(part, return_index=True)[1]]

    def added(weights: Any) -> np.ndarray:
        return np.bincount(cell, weights, math.prod(shape)).reshape(shape)

    def by_stratum(weights: Any) -> np.ndarray:
        return np.bincount(stratum_of_part, weights, math.prod(shape[1:])).reshape(shape[1:])

    series = {name: added(values) for name, values in records.values.items()}
    parts = by_stratum(None)
    for name in () if options.line_list else series:
        present = added(~np.isnan(records.values[name]))
        series[name][(present < parts) | (present == 0)] = np.nan
        if (partial := np.argwhere((present > 0) & (present < parts))).size:
            # Without `columns`, a line list would count the rows.
            remedy = "give line_list=True" if options.columns else "set `columns` and `line_list`"
            absent = np.any(added(None) < parts) and not reading.dated_columns
            notes.add(
                "partial sums",
                f"`{name}` is missing in {counted(len(partial), 'sum')}, first on "
                f"{records.when(times[partial[0, 0]])}, since a part is absent or missing there. "
                + (f"If an absent row means no cases, {remedy}. " if absent else "")
                + "For a sum of the other parts alone, use `where`.",
            )
    constants = dict(options.constants)
    for name, values in records.constants.items():
        of_parts = pd.Series(values).groupby(part).first()
        constants[name] = np.where(parts, by_stratum(of_parts), np.nan)
    ranges = {name: _ranges.added(ends, added) for name, ends in records.ranges.items()}
    return Grid(times, records.unit is not None, series, ranges, dict(options.periods), constants)


def check_constants(records: Records, summed: bool) -> None:
    """One serves every time and vintage of a group. A revised one would tell of the future."""
    group = groups_of(0 * records.numbers, *(column.codes for column in records.labels.values()))
    for name, values in records.constants.items():
        last = pd.Series(values).groupby(group).transform("last").to_numpy()
        varies = (values != last) & ~np.isnan(values)
        for row in np.flatnonzero(varies | (values < 0) & summed):
            problem = f"{last[row]:.15g} in a later row" if varies[row] else "would lower a sum"
            raise DataError(
                f"The constant `{name}` is {values[row]:.15g} in row {records.numbers[row]}, and "
                f"{problem}. Mend it, or give it as a number."
            )


def check_values(count: int) -> None:
    _limits.check(count, _limits.VALUES, "The data would have {} values", "Ask for fewer strata.")


def _is_monthly(times: np.ndarray) -> bool:
    return infer_schedule(times, np.ones(len(times), bool), 0).monthly


def _steps(first: float, last: float, step: int) -> np.ndarray:
    _check_length((last - first) / step + 1)
    return np.arange(first, last + 1, step, dtype=float)


def _check_length(rows: float) -> None:
    remedy = f"It spans {rows:,.0f} times. Look for a mistyped one, or give `start` and `end`."
    _limits.check(rows, _limits.TIMES, "The series would have {} rows", remedy)
