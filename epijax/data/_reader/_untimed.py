"""Rows without a time: notes and totals are passed over, and data are never dropped unsaid."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epijax.data._reader._cells import is_marker, is_total, loose, text
from epijax.data._reader._dates import month_number
from epijax.data._reader._header import is_comment
from epijax.data._reader._kinds import Kind, kind
from epijax.data._reader._messages import Notes, argument, counted, quoted
from epijax.data._reader._numbers import is_number, readings
from epijax.data._reader._options import Options
from epijax.data._reader._table import Column, Source, Table, between_first_and_last
from epijax.runtime._errors import DataError, listing

_MOST_TOTALS = 20


def check_untimed_rows(
    source: Source,
    table: Table,
    names: list[str],
    time: Column,
    times: np.ndarray,
    series: list[str],
    options: Options,
    notes: Notes,
) -> None:
    """Refuse, or warn of, the rows that hold data but have NaN in `times`."""
    timed = ~np.isnan(times)
    rows = np.flatnonzero(~timed & (table.filled > 0))
    time = time.take(rows)
    labels = Column(time.codes, [text(cell).strip() for cell in time.cells])
    inside = between_first_and_last(timed)[rows]

    def where(test: Callable[[Any], Any], column: Column = labels) -> np.ndarray:
        return np.array([bool(test(cell)) for cell in column.cells], bool)[column.codes]

    empty, marked, prose = where(lambda label: not label), where(is_marker), where(_is_prose)
    header = where(lambda label: loose(label) == loose(" ".join(names)))
    has_data = np.zeros(len(rows), bool)
    for name in series:
        cells = table.columns[name].take(rows)
        has_data |= where(lambda cell: is_number(cell) or kind(cell) is Kind.RANGE, cells)
        other = where(partial(_is_other_name, name), cells)
        for row in rows[other & inside & (prose | header)][:1]:
            notes.add(
                "second table",
                f"Row {table.numbers[row]} looks like the header of another table, and the rows "
                "below it were read as part of the first. If they are not, remove them.",
            )
    if not series:
        # A note above or below a line list fills fewer cells than a case does.
        filled, width = table.filled[rows], len(source.names)
        note = (prose & (filled < min(max(width, 2), 3))) | (empty & (filled == 1) & (width > 2))
        has_data = ~header & (inside | ~note)
    has_data &= ~where(lambda label: is_total(label) or label in options.missing)
    has_data &= ~where(lambda label: is_comment([label]))
    if timed.any():
        last = np.flatnonzero(has_data & empty & ~inside)[:_MOST_TOTALS]
        has_data[last] = ~_are_totals(source, table, rows[last], timed, series)

    excused = marked | (empty & options.line_list) | ((prose | empty) & ~inside)
    refused = np.flatnonzero(has_data & ~excused if timed.any() else has_data)
    if refused.size or not timed.any():
        if not rows.size:
            raise DataError("The table has no rows of data.")
        first = refused[0] if refused.size else 0
        label = labels.label(first)
        problem = f"{quoted(label)}, which is no date or time," if label else "no time"
        raise DataError(
            f"Row {table.numbers[rows[first]]} has {problem} in {listing(names)}. "
            + (
                f"Write it as the other rows do, or give {argument('missing', label[:100])} to "
                "leave such rows out."
                if timed.any()
                else 'Name another column, as in time="COLUMN", or say how the dates are written, '
                'with date_format="CODES" (those of strptime). They must lie between 1678 and 2261.'
            )
        )
    if has_data.any():
        first = np.argmax(has_data)
        notes.add(
            "no time",
            f"Left out {counted(has_data.sum(), 'row')} with no time in {listing(names)}, first "
            f"row {table.numbers[rows[first]]}; {argument('missing', labels.label(first)[:100])} "
            "confirms that.",
        )


def _is_other_name(name: str, cell: Any) -> bool:
    return kind(cell) is Kind.TEXT and loose(text(cell)) != loose(name)


def _is_prose(label: str) -> bool:
    """Whether text has a word that no date would have."""
    found = re.findall(r"[^\W\d_]{3,}", label)
    if not any(map(str.isdigit, label)):
        return bool(label)
    return not label[0].isdigit() and any(month_number(word) is None for word in found[:1])


def _are_totals(
    source: Source, table: Table, rows: np.ndarray, timed: np.ndarray, series: list[str]
) -> np.ndarray:
    """Whether each of a few rows says that it is a total, or holds the sum of a column."""
    whole_rows = source.rows(set(table.numbers[rows].tolist())) if rows.size else []
    totals = np.array([any(is_total(text(c)) for c in row) for row in whole_rows], bool)
    for name in series if rows.size else []:
        codes, cells = table.columns[name]
        values = np.array([readings(cell) for cell in cells])[codes]
        totals |= np.isclose(values[rows], np.nansum(values[timed], axis=0)).any(axis=1)
    return totals
