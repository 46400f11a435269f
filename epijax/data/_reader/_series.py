"""The table of the chosen rows, with a column for each series."""

import re

import numpy as np

from epijax.data._reader._cells import is_suppressed, may_be_zero, text, words
from epijax.data._reader._kinds import VALUES, Kind, kind
from epijax.data._reader._layout import Reading, date_of_column
from epijax.data._reader._messages import argument, quoted
from epijax.data._reader._range_cells import is_percentage
from epijax.data._reader._table import Column, Table, between_first_and_last
from epijax.data._reader._values import CELLS, DATES, NO_PERCENT
from epijax.data._spans import names_age
from epijax.runtime._errors import DataError, listing

_FLAG = re.compile(r"flags?|flg|symbols?|footnotes?|qualifier|status")


def read_table(reading: Reading) -> Table:
    """Also narrows `reading.series` to those that turn out to hold numbers."""
    source, options, flags = reading.source, reading.options, _flag_columns(reading)
    names = list(dict.fromkeys([*reading.needed, *flags]))
    table = source.read(names, reading.filters, reading.dated_columns)
    if reading.dated_columns:
        reading.series = dict.fromkeys(reading.series, CELLS)
        return _melted(table, reading.dated_columns, options.marks - {"", *options.missing})
    for name in set(reading.columns) - set(flags) if flags else ():
        later = [flag for flag in flags if source.positions[flag] > source.positions[name]]
        flag = table.columns[later[0] if later else flags[-1]]
        table.columns[name] = _with_flags(table.columns[name], flag, options.marks)
    if not (options.columns or options.line_list):
        _keep_numbers(reading, table, flags)
    return table


def _is_mark(label: str, marks: set[str]) -> bool:
    return bool(label) and (label in marks or may_be_zero(label) or is_suppressed(label))


def _flag_columns(reading: Reading) -> list[str]:
    """The columns without numbers that may say why the cells beside them are empty."""
    source, found = reading.source, []
    for name in source.names if reading.columns else ():
        cells = set(map(text, source.sampled(name)))
        named = any(map(_FLAG.fullmatch, words(name))) and name not in reading.options.columns
        marked = name in reading.unused and any(_is_mark(x, reading.options.marks) for x in cells)
        if (named or marked) and source.kind(name) not in (*VALUES, Kind.RANGE):
            found.append(name)
    return found


def _with_flags(column: Column, flags: Column, marks: set[str]) -> Column:
    """An empty cell takes its flag, unless such flags stand mostly beside numbers."""
    marked = flags.where(lambda label: _is_mark(label, marks))
    empty = column.where(lambda label: label in ("", "NA"))
    if np.sum(marked & empty) <= np.sum(marked & ~empty):
        return column
    codes = np.where(marked & empty, flags.codes + len(column.cells), column.codes)
    return Column(codes, column.cells + flags.cells).take(slice(None))


def _keep_numbers(reading: Reading, table: Table, flags: list[str]) -> None:
    numbers, ranges, missing = list[str](), list[str](), reading.options.missing
    for name in (name for name in reading.columns if name not in flags):
        column, meant = table.columns[name], reading.options.marks - {"", *missing}
        kinds = [Kind.NUMBER if text(cell) in meant else kind(cell) for cell in column.cells]
        blank = column.where(lambda label: label in missing or is_suppressed(label))
        rows = np.bincount(np.array(kinds, int)[column.codes[~blank]], minlength=max(Kind) + 1)
        others = rows[Kind.TEXT] + rows[Kind.DATE]
        # A range is a label in a column of ages. In any other it may be a value.
        others += rows[Kind.RANGE] if names_age(name) else 0
        if rows[Kind.NUMBER] >= max(others, 1):
            numbers.append(name)
        elif rows[Kind.RANGE] and not others:
            # Labels have other ranges besides those under a limit.
            has_lower_end = column.where(re.compile(r"[\d>≥]").match).any()
            (ranges if has_lower_end else numbers).append(name)
    reading.series = {name: name for name in numbers or ranges}
    for name in reading.unused:
        texts = [cell for cell in reading.source.sampled(name) if kind(cell) is Kind.TEXT]
        if sum(map(is_percentage, texts)) > len(texts) / 2:
            problem = f"{quoted(name)} holds percentages, which are not read. {NO_PERCENT}"
            if not reading.series:
                raise DataError(f"{problem}.")
            hint = argument("columns", reading.columns)
            reading.notes.add("percentages", f"{problem}, or give {hint} to do without it.")
    if not reading.series:
        raise DataError(
            f"No column holds a series of numbers; the columns are {listing(reading.source.names)}."
            ' Give line_list=True if each row is a case, or else columns=["COLUMN"].'
        )


def _melted(table: Table, dated: list[str], marks: set[str]) -> Table:
    """A wide table with a row for each cell, less the notes above and below its numbers."""
    cells = table.columns[dated[0]].cells
    codes = np.stack([table.columns.pop(name).codes for name in dated])
    values = [kind(x) in (Kind.NUMBER, Kind.RANGE) or text(x) in marks for x in cells]
    has_number = (np.array(values) | [is_suppressed(text(x)) for x in cells])[codes].any(axis=0)
    if not has_number.any():
        raise DataError("The chosen rows hold no numbers.")
    rows = np.flatnonzero(between_first_and_last(has_number) & (table.filled > 0))
    table = table.take(np.tile(rows, len(dated)))
    dates = np.arange(len(dated)).repeat(len(rows))
    table.columns[CELLS] = Column(codes[:, rows].ravel(), cells)
    table.columns[DATES] = Column(dates, list(map(date_of_column, dated)))
    return table
