"""Records set out on a time axis, with a row for every time at which a report was due."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data import _ranges
from epijax.data._reader import _limits
from epijax.data._reader._layout import Layout
from epijax.data._reader._messages import Notes, counted
from epijax.data._reader._options import Options
from epijax.data._reader._records import Records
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
    periods: dict[str, Any]
    labels: dict[str, list[str]]
    constants: dict[str, Any]
    ranges: dict[str, np.ndarray]
    as_of: np.ndarray | None = None
    since: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Grid":
        return self._replace(
            times=self.times[rows],
            series={name: values[rows] for name, values in self.series.items()},
            periods={name: p[rows] if np.ndim(p) else p for name, p in self.periods.items()},
            ranges={name: ends[rows] for name, ends in self.ranges.items()},
            since=None if self.since is None else self.since[rows],
        )

    def when(self, row: Any) -> str:
        return describe_time(self.times[row], 0 if self.dated else None)


def parts(records: Records, layout: Layout) -> Iterator[tuple[str, Records]]:
    """The records for each label of the split."""
    codes, labels = records.labels[layout.split[0]]
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        yield labels[codes[rows[0]]], records.take(rows)


def case_axis(records: Records, options: Options) -> np.ndarray:
    """The times of a line list: each day from the first case to the last, or as asked."""
    times = np.unique(records.times)
    if np.any(times % 1):
        raise DataError("The times of a line list must be dates or whole numbers.")
    first = times[0] if np.isinf(records.start) else math.ceil(records.start)
    last = times[-1] if np.isinf(records.end) else math.floor(records.end)
    patterned = records.unit is not None and len(times) >= _PATTERN
    if records.unit == "month" or patterned and _is_monthly(times):
        return _months(times, first, last)
    if records.unit == "week" or patterned and not np.any(np.diff(times) % 7):
        return _steps(first + (times[0] - first) % 7, last, 7)
    if options.weekly and np.isinf(records.start):
        first -= 6  # so that the week of the first case is whole
    return _steps(first, last, 1)


def report_axis(records: Records) -> np.ndarray:
    """The times that the records have, and those missing from between them if they are regular."""
    times = np.unique(records.times)
    _check_length(len(times))
    if records.unit == "month" or records.unit and len(times) > 2 and _is_monthly(times):
        return _months(times, times[0], times[-1])
    if records.unit == "week":
        return _steps(times[0], times[-1], 7)
    schedule = infer_schedule(times, np.ones(len(times), bool), None)
    if schedule.lengths is None:
        return times
    positions = np.r_[0, np.cumsum(np.round(np.diff(times) / schedule.step))]
    _check_length(positions[-1] + 1)
    filled = np.interp(np.arange(positions[-1] + 1), positions, times)
    return filled if np.any(times % 1) else np.round(filled)


def survey_grid(records: Records, layout: Layout, options: Options, notes: Notes) -> Grid:
    """A row for each survey, and none between them."""
    since = records.times if records.since is None else records.since
    turns = np.zeros(len(since)) if records.turns is None else records.turns
    keys = np.stack([records.times, since, turns], axis=1)
    surveys, rows = np.unique(keys, axis=0, return_inverse=True)
    _check_length(len(surveys))
    grid = make_grid(records, surveys[:, 0], layout, options, notes, rows.ravel())
    return grid._replace(since=surveys[:, 1])


def make_grid(
    records: Records,
    times: np.ndarray,
    layout: Layout,
    options: Options,
    notes: Notes,
    rows: np.ndarray | None = None,
) -> Grid:
    """`rows` has each record's place in `times`, where its time alone does not tell."""
    rows = np.searchsorted(times, records.times) if rows is None else rows
    labels = {name: records.labels[name].cells for name in layout.strata}
    shape = (len(times), *map(len, labels.values()))
    strata = math.prod(shape[1:])
    check_values(math.prod(shape) * len(records.values))
    stratum = _combined([records.labels[name].codes for name in labels], shape[1:], records)
    cell = rows * strata + stratum
    part, stratum_of_part = _summed_parts(records, stratum, layout)

    def added(weights: Any) -> np.ndarray:
        return np.bincount(cell, weights, len(times) * strata).reshape(shape)

    series = {name: added(values) for name, values in records.values.items()}
    if not options.line_list:
        expected = np.bincount(stratum_of_part, minlength=strata).reshape(shape[1:])
        for name, values in records.values.items():
            present = added(~np.isnan(values))
            series[name][(present < expected) | (present == 0)] = np.nan
            partial = np.argwhere((present > 0) & (present < expected))
            if partial.size:
                # Without `columns`, a line list would count the rows.
                remedy = "give line_list=True"
                if not options.columns:
                    remedy = "name the series in `columns`, and set `line_list`"
                absent = np.any(added(None) < expected) and not layout.dated_columns
                as_zero = f" If an absent row means no cases, {remedy}." if absent else ""
                notes.add(
                    "partial sums",
                    f"`{name}` is missing in {counted(len(partial), 'sum')}, first on "
                    f"{records.when(times[partial[0, 0]])}, since a part is absent or missing "
                    f"there.{as_zero} For a sum of the other parts alone, use `where`.",
                )
    constants = dict(options.constants)
    for name, values in records.constants.items():
        of_parts = _constant(name, values, part, records)
        sums = np.bincount(stratum_of_part, of_parts, strata)
        constants[name] = np.where(np.bincount(stratum, minlength=strata), sums, np.nan).reshape(
            shape[1:]
        )
    ranges = {name: _ranges.added(ends, added) for name, ends in records.ranges.items()}
    dated = records.unit is not None
    return Grid(times, dated, series, dict(options.periods), labels, constants, ranges)


def check_values(count: int) -> None:
    if count > _limits.VALUES:
        raise DataError(
            f"The data would have over {_limits.VALUES:,} values, which is the limit. Ask for "
            "fewer times, strata or series."
        )


def _combined(codes: list[np.ndarray], sizes: tuple[int, ...], records: Records) -> np.ndarray:
    return np.ravel_multi_index(codes, sizes) if codes else np.zeros(len(records.times), np.intp)


def _summed_parts(
    records: Records, stratum: np.ndarray, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row's stratum and summed labels, and the stratum of each such number."""
    part = pd.factorize(stratum)[0]
    for name in layout.sum_over:
        codes, labels = records.labels[name]
        part = pd.factorize(part * len(labels) + codes)[0]
    stratum_of_part = np.zeros(part.max() + 1, np.intp)
    stratum_of_part[part] = stratum
    return part, stratum_of_part


def _constant(name: str, values: np.ndarray, part: np.ndarray, records: Records) -> np.ndarray:
    known = ~np.isnan(values)
    of_parts = np.full(part.max() + 1, np.nan)
    of_parts[part[known]] = values[known]
    for row in np.flatnonzero(known & (values != of_parts[part]))[:1]:
        raise DataError(
            f"The constant `{name}` is {values[row]:.15g} in row {records.numbers[row]}, and "
            f"{of_parts[part[row]]:.15g} in a later row. Give it as a number."
        )
    return of_parts


def check_jump(records: Records, notes: Notes) -> None:
    """Warn of a date so far from the others that its year is probably mistyped."""
    times = np.unique(records.times)
    if records.unit is None or len(times) < _PATTERN:
        return
    gaps = np.diff(times)
    for gap, stray in ((gaps[0], times[0]), (gaps[-1], times[-1])):
        if gap > max(200, times[-1] - times[0] - gap):
            notes.add(
                "jump",
                f"Row {records.numbers[np.argmax(records.times == stray)]} is for "
                f"{records.when(stray)}, {gap:,.0f} days from any other. If that is a slip, mend "
                "it, or leave it out with `start` or `end`.",
            )


def _is_monthly(times: np.ndarray) -> bool:
    return infer_schedule(times, np.ones(len(times), bool), 0).monthly


def _months(times: np.ndarray, first: float, last: float) -> np.ndarray:
    """The days from `first` to `last` that have the same place in their month as `times` do."""
    days = np.arange(first, last + 1, dtype=float)
    dates, known = as_dates(days), as_dates(times)
    due = dates.is_month_end if known.is_month_end.all() else dates.day == known[0].day
    return np.union1d(days[due], times)


def _steps(first: float, last: float, step: int) -> np.ndarray:
    _check_length((last - first) / step + 1)
    return np.arange(first, last + 1, step, dtype=float)


def _check_length(rows: float) -> None:
    if rows > _limits.TIMES:
        raise DataError(
            f"The data would have {rows:,.0f} times, and the limit is {_limits.TIMES:,}. Look for "
            "a mistyped time, or keep a range with `start` and `end`."
        )
