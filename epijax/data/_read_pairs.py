"""From a line list with two columns of dates to `Pairs`."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epijax.data._pairs import Pairs
from epijax.data._reader._cells import is_marker, text
from epijax.data._reader._kinds import Kind
from epijax.data._reader._labels import check_filters
from epijax.data._reader._messages import Notes, argument, counted, quoted
from epijax.data._reader._numbers import read_numbers
from epijax.data._reader._open import open_source
from epijax.data._reader._options import Options, checked_options
from epijax.data._reader._read import read_data
from epijax.data._reader._sums import count_columns
from epijax.data._reader._table import Filter, Source, Table
from epijax.data._reader._time_columns import read_times
from epijax.data._times import as_dates, day_number, describe_time, is_date
from epijax.runtime._errors import DataError, DataWarning, listing, unknown_name, warn

_READING = (
    *("where", "start", "end", "missing", "weeks", "dated_by", "date_format", "decimal", "sheet"),
    "encoding",
)
# So many cases fall on one weekday by chance less than once in 2,000 times.
_LEAST_WEEKLY = 5
# A few negative delays are slips of the pen. More mean that the second event can come first.
_MOST_NEGATIVE = 0.05
# A gap in the second dates is no lull if it is longer than a week of holidays, and as long a time
# before it has this many times the cases of all the time after it.
_LONGEST_LULL, _SUDDEN_FALL = 10, 20


class _Dates(NamedTuple):
    """A column: each row's day or NaN, and the reader's unit, which is None for plain numbers."""

    name: str
    days: np.ndarray
    unit: str | None


def read_pairs(
    given: Any,
    names: tuple[str | None, str | None],
    count: str | None,
    as_of: Any,
    reading: Mapping[str, Any],
) -> Pairs:
    """`reading` has arguments of `read_data`."""
    for name in reading.keys() - set(_READING):
        raise unknown_name("`fit_delay` has no argument", name, "arguments for reading", _READING)
    defaults = {n: x.default for n, x in inspect.signature(read_data).parameters.items()}
    del defaults["source"]
    options, notes = checked_options({**defaults, **reading, "line_list": True}), Notes()
    source = open_source(given, options.sheet, options.encoding, notes)
    columns = _date_columns(source, names)
    count = count and source.find(count, "to take the number of cases from")
    filters = [Filter(source.find(c, "to select by"), v) for c, v in options.where.items()]
    table = source.read([*columns, *filter(None, [count])], filters)
    check_filters(filters, options, notes)
    first, second = (_dates(name, columns, source, table, options) for name in columns)
    if names == (None, None) and np.sum(second.days < first.days) > np.sum(
        second.days > first.days
    ):
        first, second = second, first
    others = [name for name in source.names if name not in columns]
    for unused in count_columns(source, others) if count is None else ():
        raise DataError(
            f"`{unused}` seems to hold the number of cases in each row. Give "
            f"{argument('count', unused)} if it does, or {argument('count', '')} if each row is "
            "one case."
        )
    cases = _cases(count, source, table, options) if count else 1.0 * (table.filled > 0)
    pairs = _paired(first, second, cases, table.numbers, as_of, options, notes)
    for message in notes.messages():
        warn(message, DataWarning)
    return pairs


def day_of(when: Any, dated: bool, name: str) -> float:
    """The day number of a date that a user gave as the argument `name`."""
    if dated and is_date(when):
        return float(np.floor(day_number(when)))
    if dated or not text(when).lstrip("-").isdecimal():
        wanted = "a date, such as 2020-03-31" if dated else "a whole number"
        raise DataError(f"Like the times of the data, `{name}` must be {wanted}; got {when!r}.")
    return float(text(when))


def _date_columns(source: Source, names: tuple[str | None, str | None]) -> list[str]:
    named = [source.find(name, "to take dates from") for name in names if name is not None]
    dates = [n for n in source.names if source.kind(n) is Kind.DATE]
    if names == (None, None) and len(dates) == 2:
        return dates
    if len(set(named)) < 2:
        raise DataError(
            "Name the two columns of dates: `first` for the earlier event, and `second` for the "
            f"later one. The columns are {listing(source.names)}."
        )
    return named


def _dates(name: str, both: list[str], source: Source, table: Table, options: Options) -> _Dates:
    column = table.columns[name]
    labels = map(text, column.cells)
    known = [i for i, x in enumerate(labels) if x and not is_marker(x) and x not in options.missing]
    if not known:
        raise DataError(f"The column {quoted(name)} has no date.")
    cells = [column.cells[code] for code in known]

    def place(index: int) -> str:
        return f"Row {table.numbers[column.first_row(known[index])]} of {quoted(name)}"

    # Either column can show the order of day and month.
    others = [cell for each in both for cell in table.columns[each].cells]
    read = read_times(name, cells, others, place, options)
    values, unit = read or (_numbers(cells, place, source, options), None)
    for index in np.flatnonzero(np.isnan(values) | (values % 1 != 0))[:1].tolist():
        label = text(cells[index])
        raise DataError(
            f"{place(index)} has {quoted(label)}, which is no date or whole day. Write it as the "
            f"other rows do, or give {argument('missing', label[:100])} to leave such rows out."
        )
    days = np.full(len(column.cells), np.nan)
    days[known] = values
    return _Dates(name, days[column.codes], unit)


def _numbers(cells: list[Any], place: Any, source: Source, options: Options) -> np.ndarray:
    return read_numbers(
        cells, place, stated=options.decimal, elsewhere=None, separator=source.separator
    )


def _cases(name: str, source: Source, table: Table, options: Options) -> np.ndarray:
    column = table.columns[name]

    def place(code: int) -> str:
        return f"Row {table.numbers[column.first_row(code)]} of {quoted(name)}"

    values = _numbers(column.cells, place, source, options)
    values[[text(cell) in options.missing for cell in column.cells]] = 0.0
    cases = np.where(table.filled > 0, values[column.codes], 0.0)
    for row in np.flatnonzero(~(cases >= 0) | (cases % 1 != 0))[:1]:
        label = column.label(row)
        raise DataError(
            f"Row {table.numbers[row]} of {quoted(name)} has {quoted(label)}, which is no number "
            f"of cases. Mend it, or give {argument('missing', label[:100])} to leave such rows out."
        )
    return cases


def _paired(
    first: _Dates,
    second: _Dates,
    cases: np.ndarray,
    numbers: np.ndarray,
    as_of: Any,
    options: Options,
    notes: Notes,
) -> Pairs:
    dated = first.unit is not None
    if dated != (second.unit is not None):
        raise DataError(f"Only one of `{first.name}` and `{second.name}` holds dates. Give two.")
    width, step = _width(first, cases), _width(second, cases)
    begins, follows = _window_starts(first, second, (width, step), options.dated_by)

    # These bounds are those of the whole list, whichever first dates are kept.
    seen = ~np.isnan(follows) & (cases > 0)
    if not seen.any():
        raise DataError(f"No case has a date in `{second.name}`.")
    opened, closed = follows[seen].min(), follows[seen].max() + step
    if as_of is None:
        _check_last_date(second, cases, step)
    else:  # a week that had not ended by then is left out
        closed = opened + (day_of(as_of, dated, "as_of") + 1 - opened) // step * step
    if options.start is not None:
        cases = np.where(first.days < day_of(options.start, dated, "start"), 0.0, cases)
    if options.end is not None:
        cases = np.where(first.days > day_of(options.end, dated, "end"), 0.0, cases)

    left_out, negative = {}, follows + step <= begins
    _check_negative(first, second, cases * negative, cases[seen].sum(), numbers, notes)
    for reason, rows in (
        (f"with no {first.name}", np.isnan(begins)),
        (f"with no {second.name}", np.isnan(follows)),
        ("with a negative delay", negative),
        ("that came later", follows >= closed),
    ):
        left_out[reason] = cases[rows].sum()
        cases = np.where(rows, 0.0, cases)

    # Rows with the same two dates become one entry.
    kept = cases > 0
    edges = np.arange(opened, closed + 1, step).astype(int)
    keys = begins[kept] * len(edges) + (follows[kept] - opened) // step
    keys, entry = np.unique(keys.astype(int), return_inverse=True)
    starts, windows = np.divmod(keys, max(len(edges), 1))
    totals, names = np.bincount(entry, cases[kept]), (first.name, second.name)
    return Pairs(starts, width, windows, edges, totals, names, dated, left_out)


def _width(column: _Dates, cases: np.ndarray) -> int:
    """The days that one date stands for."""
    known = ~np.isnan(column.days)
    days = np.unique(column.days[known])
    telling = len(days) > 1 and cases[known].sum() >= _LEAST_WEEKLY
    monthly = column.unit == "month"
    if column.unit == "day" and telling:
        monthly = len(set(as_dates(days).day)) == 1 or as_dates(days).is_month_end.all()
    if monthly:
        raise DataError(f"`{column.name}` gives only the month. A delay needs days or weeks.")
    return 7 if column.unit == "week" or telling and len(set(days % 7)) == 1 else 1


def _window_starts(
    first: _Dates, second: _Dates, widths: tuple[int, int], dated_by: str | None
) -> list[np.ndarray]:
    columns = list(zip((first, second), widths, strict=True))
    unclear = [column.name for column, width in columns if width > 1 and column.unit != "week"]
    if unclear and dated_by is None:
        # Weeks that are dated alike are as far apart either way. To take each date for its week's
        # start is the safe side: a week that may not have ended by `as_of` is then left out.
        alike = len(unclear) == 2 and (np.nanmin(first.days) - np.nanmin(second.days)) % 7 == 0
        if not alike:
            raise DataError(
                f"All dates of `{unclear[0]}` fall on one weekday, so they stand for weeks. Give "
                'dated_by="start" if each is the first day of its week, or dated_by="end" if it is '
                "the last."
            )
    by_start = unclear if dated_by != "end" else []
    return [column.days - (column.name not in by_start) * (width - 1) for column, width in columns]


def _check_last_date(second: _Dates, cases: np.ndarray, step: int) -> None:
    """One mistaken date far ahead would hide that the long delays are still to come."""
    known = ~np.isnan(second.days) & (cases > 0)
    days, entry = np.unique(second.days[known], return_inverse=True)
    totals, gaps = np.append(0.0, np.bincount(entry, cases[known]).cumsum()), np.diff(days)
    before = totals[1:-1] - totals[np.searchsorted(days, days[:-1] - gaps)]
    after = totals[-1] - totals[1:-1]
    for gap in np.flatnonzero((gaps > _LONGEST_LULL + step) & (before >= _SUDDEN_FALL * after))[:1]:
        origin = None if second.unit is None else 0
        end, last = (describe_time(day, origin) for day in (days[gap], days[-1]))
        raise DataError(
            f"The dates of `{second.name}` break off on {end}, but for "
            f"{counted(int(after[gap]), 'case')} up to {last}. Give the date on which the list was "
            f"drawn up, as in {argument('as_of', end.removeprefix('time '))}."
        )


def _check_negative(
    first: _Dates,
    second: _Dates,
    negative: np.ndarray,
    total: float,
    numbers: np.ndarray,
    notes: Notes,
) -> None:
    if not negative.any():
        return
    problem = (
        f"`{second.name}` is before `{first.name}` in {counted(int(negative.sum()), 'case')} of "
        f"{total:,.0f}, first in row {numbers[np.argmax(negative > 0)]}"
    )
    if negative.sum() > max(_MOST_NEGATIVE * total, 1):
        raise DataError(
            f"{problem}, and a delay cannot be negative. If the columns are the wrong way round, "
            "swap `first` and `second`. If those dates are mistaken, mend or remove the rows."
        )
    notes.add("negative", f"{problem}. They were left out, as mistaken dates.")
