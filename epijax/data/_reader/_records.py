"""The chosen rows of a table, read as times, labels and numbers."""

from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._ranges import is_range, with_exact
from epijax.data._reader import _period_starts, _time_checks
from epijax.data._reader._cells import text
from epijax.data._reader._dates import stamp
from epijax.data._reader._labels import BLANK, check_filters, check_not_dates, read_labels
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import quoted
from epijax.data._reader._series import read_table
from epijax.data._reader._table import Column, groups_of, joined
from epijax.data._reader._time_columns import combine_times, read_times
from epijax.data._reader._values import DATES, Values
from epijax.data._spans import age_bands, has_bands, names_age
from epijax.data._times import FIRST_DAY, LAST_DAY, day_number, describe_time
from epijax.runtime._errors import DataError, unknown_name


class Records(NamedTuple):
    """The arrays have an entry for each row."""

    numbers: np.ndarray  # in the file
    times: np.ndarray
    unit: str | None  # that of the dates, or None for plain numbers
    labels: dict[str, Column]  # whose codes follow the order that the labels are to have
    values: dict[str, np.ndarray]
    ranges: dict[str, np.ndarray]  # the ends of every value of the series that have any
    constants: dict[str, np.ndarray]
    start: float  # with `end`, the times that were asked for, or infinite
    end: float
    as_of: Any  # None, or the date from which each row was known
    since: Any  # None, or the start of each row's span

    @property
    def first(self) -> np.ndarray:
        """The values of the first series."""
        return next(iter(self.values.values()))

    def take(self, rows: np.ndarray) -> "Records":
        return self._replace(
            numbers=self.numbers[rows],
            times=self.times[rows],
            labels={name: Column(c.codes[rows], c.cells) for name, c in self.labels.items()},
            values={name: values[rows] for name, values in self.values.items()},
            ranges={name: ends[rows] for name, ends in self.ranges.items()},
            constants={name: values[rows] for name, values in self.constants.items()},
            as_of=None if self.as_of is None else self.as_of[rows],
            since=None if self.since is None else self.since[rows],
        )

    def groups(self, *more: Any) -> np.ndarray:
        """Equal for rows with the same time, span and labels, and the same in `more`."""
        columns = [self.since, *(column.codes for column in self.labels.values()), *more]
        return groups_of(self.times, *(column for column in columns if column is not None))

    def latest(self) -> np.ndarray:
        """The rows that no later one revises."""
        order = np.argsort(self.as_of, kind="stable")
        return np.sort(order[~pd.Index(self.groups()[order]).duplicated(keep="last")])

    def filled(self) -> np.ndarray:
        """The rows with a value that is neither blank nor zero."""
        return np.any([np.nan_to_num(values) != 0 for values in self.values.values()], axis=0)

    def when(self, time: float) -> str:
        return describe_time(time, None if self.unit is None else 0)


def read_records(reading: Reading) -> Records:
    """With `report_delay`, their `as_of` still holds the delays."""
    options, whole = reading.options, read_table(reading)
    check_filters(reading.filters, options, reading.notes)
    check_not_dates(None, reading.columns, reading.notes)
    for name in options.limits.keys() - reading.series.keys():
        raise unknown_name("`limits` names", name, "series", reading.series)
    for name in options.markers.keys() & reading.series.keys():
        raise DataError(f"The limit of `{name}` is a range, as only that of a marker can be.")
    times, unit, since = _times(reading, Values(reading, whole))
    start, end = _bound(options.start, -np.inf, unit), _bound(options.end, np.inf, unit)
    # The first count is the rise from the total before it.
    keep = (times >= (-np.inf if options.to_counts else start)) & (times <= end)
    for name in reading.as_of:
        keep &= ~whole.columns[name].where(options.missing.__contains__)
    if not (keep & (times >= start)).any():
        first, last = (describe_time(f(times), 0 if unit else None) for f in (np.nanmin, np.nanmax))
        raise DataError(f"No row is between `start` and `end`: they run {first} to {last}.")
    table = whole.take(keep)
    cells, as_of, since = Values(reading, table), None, None if since is None else since[keep]
    if unit and not (reading.since or options.repeats == "keep"):
        _time_checks.refuse_stray_date(times[keep], table.numbers, start, end)
    for name in reading.as_of + reading.delay:
        as_of = cells.exact(name) if reading.delay else _other_times(cells, name, unit, True)
    for name in reading.since:
        since = _other_times(cells, name, unit, False)
        for number in table.numbers[since > times[keep]]:
            raise DataError(f"Row {number} starts after it ends. Swap `since` and `time`.")
    read = {name: cells.series(name, c, whole, times) for name, c in reading.series.items() if c}
    return Records(
        numbers=table.numbers,
        times=times[keep],
        unit=unit,
        labels={name: read_labels(reading, name, table.columns[name]) for name in reading.groups},
        values={n: read[n].values if n in read else np.ones(keep.sum()) for n in reading.series},
        ranges={name: with_exact(*x) for name, x in read.items() if is_range(x.ends).any()},
        constants={name: cells.exact(column) for name, column in reading.constants.items()},
        start=start,
        end=end,
        as_of=as_of,
        since=since,
    )


def _times(reading: Reading, cells: Values) -> tuple[np.ndarray, str | None, Any]:
    """Each row's time or NaN, their unit, and for bands of ages their starts."""
    options, table, names = reading.options, cells.table, reading.time or [DATES]
    column, since, unit = table.columns[names[0]], None, None

    def place(code: int) -> str:
        return f"Row {table.numbers[column.first_row(code)]}" if reading.time else "The header"

    if len(names) > 1:
        codes, parts = joined([table.columns[name] for name in names])
        column = Column(codes, list(map(" ".join, parts)))
        values, unit = combine_times(names, parts, place, options.weeks)
    elif names_age(names[0]) and has_bands(column.cells):
        remedy = "Give the age at which it ends as `end`, such as 90."
        starts, values = age_bands(column.cells, _bound(options.end, np.inf, None), remedy)
        since = starts[column.codes]
    else:
        others = reading.source.sampled(names[0]) if reading.time else []
        dates = read_times(names[0], column.cells, others, place, options)
        values, unit = dates or (cells.plain(names[0]), None)
    times = values[column.codes]
    timed = ((times >= FIRST_DAY) & (times <= LAST_DAY)) if unit else ~np.isnan(times)
    timed &= ~column.where(options.missing.__contains__)
    for row in () if reading.time else np.flatnonzero(~timed):
        raise DataError(f"The column {quoted(column.label(row))} is not dated like the others.")
    if not (timed.size and timed.all()):
        _time_checks.check_untimed_rows(reading, table, column, timed)
    if unit == "day":
        _time_checks.refuse_swapped_days(times[timed], table.numbers[timed])
        if options.dated_by == "start":
            times[timed] = _period_starts.period_ends(times[timed], options.periods)
        elif not (options.dated_by or reading.since):
            name = reading.time[0] if len(reading.time) == 1 else ""
            _period_starts.refuse_starts(times[timed], reading.source, name)
    return np.where(timed, times, np.nan), unit, since


def _other_times(cells: Values, name: str, unit: str | None, with_clock: bool) -> np.ndarray:
    """A second column of times. Their time of day orders two releases on one day."""
    column, place = cells.table.columns[name], partial(cells.place, name)
    # The format of the times need not be that of this column.
    options, others = copy(cells.options), cells.reading.source.sampled(name)
    for form in (options.date_format, None):
        options.date_format = form
        dates = read_times(name, column.cells, others, place, options)
        if unit is None or dates and not np.isnan(dates[0]).all():
            break
    values = dates[0] if dates else cells.plain(name)
    for code in np.flatnonzero(np.isnan(values) | ((dates is None) != (unit is None))).tolist():
        raise DataError(
            f"{place(code)} has {quoted(text(column.cells[code]) or BLANK)}. Like the times, it "
            f"must be a {'date' if unit else 'number'}. An `as_of` in `missing` leaves its row out."
        )
    clock = [each.clock if with_clock and (each := stamp(text(x))) else 0 for x in column.cells]
    return np.where(values % 1, values, values + clock)[column.codes]


def _bound(given: Any, default: float, unit: str | None) -> float:
    if given is None:
        return default
    if unit is None:
        try:
            return float(given)
        except (TypeError, ValueError):
            raise DataError("The times are numbers, so `start` and `end` must be too.") from None
    day = day_number(text(given))
    # A last date takes in its whole day.
    return np.nextafter(day + 1, day) if default > 0 and day % 1 == 0 else day
