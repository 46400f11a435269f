"""Rows without a time, or with one that is out of place. Data are never dropped unsaid."""

import re

import numpy as np

from epijax.data._reader._cells import is_comment, is_marker, is_total, loose, text
from epijax.data._reader._dates import month_number
from epijax.data._reader._kinds import Kind, kind
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, counted, quoted
from epijax.data._reader._numbers import readings
from epijax.data._reader._table import Column, Table, between_first_and_last
from epijax.data._times import as_dates, describe_time
from epijax.runtime._errors import DataError, listing

_MOST_TOTALS = 20
# The days from one row to the next: daily with or without weekends, weekly, fortnightly, uneven.
_STEPS = ((1, 2, 3), (7,), (14,), tuple(range(1, 11)))
_STRAY_DAYS = 200  # a slip in the year moves a date by more than this


def check_untimed_rows(reading: Reading, whole: Table, time: Column, timed: np.ndarray) -> None:
    """Refuse, or warn of, the rows that hold data but are not `timed`."""
    options, names, rows = reading.options, listing(reading.time), ~timed & (whole.filled > 0)
    if not (timed | rows).any():
        raise DataError("The table has no rows of data.")
    table, time, inside = whole.take(rows), time.take(rows), between_first_and_last(timed)[rows]
    if not timed.any():
        first = np.argmax(time.where(bool))
        raise DataError(
            f"Row {table.numbers[first]} has {quoted(time.label(first))}, which is no date or "
            f'time, in {names}. Name another column, as in time="COLUMN", or give '
            'date_format="CODES" (those of strptime). Dates must lie between 1678 and 2261.'
        )
    empty, prose = ~time.where(bool), time.where(_is_prose)
    header = time.where(lambda label: loose(label) == loose(" ".join(reading.time)))
    # A note above or below a line list fills fewer cells than a case does.
    width = len(reading.source.names)
    note = prose & (table.filled < np.clip(width, 2, 3)) | empty & (table.filled == 1) & (width > 2)
    has_data = ~header & (inside | ~note) & (not reading.columns)
    passed = time.where(lambda x: is_total(x) or is_comment(x) or x in options.missing)
    for name in reading.columns:
        column = table.columns[name]
        has_data |= column.where(lambda label: kind(label) in (Kind.NUMBER, Kind.RANGE))
        renamed = column.where(lambda x, own=name: kind(x) is Kind.TEXT and loose(x) != loose(own))
        for number in table.numbers[renamed & inside & (prose | header) & ~passed]:
            raise DataError(f"Row {number} looks like the header of another table. Keep one table.")
    has_data &= ~passed
    last = np.flatnonzero(has_data & empty & ~inside)[:_MOST_TOTALS]
    if last.size:
        has_data[last] = ~_are_totals(reading, whole, np.flatnonzero(rows)[last], timed)

    excused = time.where(is_marker) | (empty & options.line_list) | ((prose | empty) & ~inside)
    for row in np.flatnonzero(has_data & ~excused):
        problem = "no time" if empty[row] else f"{quoted(time.label(row))}, which is no date,"
        raise DataError(
            f"Row {table.numbers[row]} has {problem} in {names}. Write it as the other rows do, "
            f"or give {argument('missing', time.label(row)[:100])} to leave such rows out."
        )
    for row in np.flatnonzero(has_data)[:1]:
        reading.notes.add(
            "no time",
            f"Left out {counted(has_data.sum(), 'row')} with no time in {names}, first row "
            f"{table.numbers[row]}; {argument('missing', time.label(row)[:100])} confirms that.",
        )


def _is_prose(label: str) -> bool:
    """Whether text has a word that no date would have."""
    if not any(map(str.isdigit, label)):
        return bool(label)
    word = re.search(r"[^\W\d_]{3,}", label)
    return not label[0].isdigit() and word is not None and month_number(word[0]) is None


def _are_totals(reading: Reading, table: Table, rows: np.ndarray, timed: np.ndarray) -> np.ndarray:
    """Whether each of a few rows says that it is a total, or holds the sum of a column."""
    whole_rows = reading.source.rows(set(table.numbers[rows].tolist()))
    totals = np.array([any(is_total(text(cell)) for cell in row) for row in whole_rows])
    for codes, cells in (table.columns[name] for name in reading.columns):
        values = np.array([readings(cell) for cell in cells])[codes]
        totals |= np.isclose(values[rows], np.nansum(values[timed], axis=0)).any(axis=1)
    return totals


def refuse_stray_date(times: np.ndarray, numbers: np.ndarray, start: float, end: float) -> None:
    """A date so far from the others that its year is probably mistyped, unless it was asked for."""
    days = np.unique(times)
    gaps = np.diff(days)
    if len(days) < 5 or not np.any(gaps % 7):  # another year would have another weekday
        return
    for gap, stray, bound in ((gaps[0], days[0], start), (gaps[-1], days[-1], end)):
        if gap > max(_STRAY_DAYS, days[-1] - days[0] - gap) and np.isinf(bound):
            raise DataError(
                f"Row {numbers[np.argmax(times == stray)]} is for {describe_time(stray, 0)}, "
                f"{gap:,.0f} days from any other. Mend its year, or give `start` and `end` to say "
                "which dates are wanted."
            )


def refuse_swapped_days(times: np.ndarray, numbers: np.ndarray) -> None:
    """Dates whose day and month were swapped, in a file that is otherwise in order."""
    rows = np.flatnonzero(np.diff(np.floor(times), prepend=np.nan) != 0)
    days = np.floor(times[rows])
    if len(days) < 4 or np.abs(np.diff(days)).max() < 20:
        return
    dates = as_dates(days)
    months = ((dates.year - 1970) * 12 + dates.day - 1).to_numpy().astype("datetime64[M]")
    swapped = months.astype("datetime64[D]").astype(float) + dates.month.to_numpy() - 1
    swapped[(dates.day > 12) | (dates.day == dates.month)] = np.nan
    for steps in (sign * np.array(steps) for steps in _STEPS for sign in (1, -1)):
        for at in np.flatnonzero(_misplaced(days, swapped, steps)):
            raise DataError(
                f"Row {numbers[rows[at]]} is for {describe_time(days[at], 0)}, where the order of "
                f"the file calls for {describe_time(swapped[at], 0)}. Its day and month were "
                "probably swapped by a spreadsheet, as may be those of other days up to the 12th. "
                "Read the file that this was made from or, if the dates are right, sort by them."
            )


def _misplaced(days: np.ndarray, swapped: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The dates that fit between their neighbours only when swapped."""
    pairs = (days, days), (swapped, swapped), (days, swapped), (swapped, days)
    written, both, enters, leaves = (np.isin(b[1:] - a[:-1], steps) for a, b in pairs)
    # Some dates must be beyond doubt: the first of each month looks like a run of swapped days.
    certain = written.any() or any(as_dates(days).day > 12)
    in_order = certain and np.mean(written | both | enters | leaves) >= 0.7
    anchored = np.r_[written, False] | np.r_[False, written]
    backward = np.diff(days) * steps[0] < 0
    run = np.r_[False, enters] & np.r_[both, False] | np.r_[False, both] & np.r_[leaves, False]
    lone = np.r_[True, enters] & np.r_[leaves, True]
    out_of_order = np.r_[False, backward] | np.r_[backward, False]
    return in_order & ~anchored & (run | lone & out_of_order)
