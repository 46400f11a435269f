"""A source that comes row by row, and which of its first rows is the header."""

from collections.abc import Callable, Iterator, Sequence
from itertools import dropwhile, islice, zip_longest
from operator import itemgetter
from typing import Any

import numpy as np

from epijax.data._reader._cells import is_comment, text, without_footnote
from epijax.data._reader._dates import SERIALS
from epijax.data._reader._kinds import VALUES, Kind, kind, time_unit, usual_kind
from epijax.data._reader._messages import Notes, quoted
from epijax.data._reader._numbers import readings
from epijax.data._reader._table import SAMPLE_ROWS, Batch, Filter, Source
from epijax.runtime._errors import DataError

# A row's number in the file, and its cells.
Row = tuple[int, list[Any]]

_BATCH_ROWS = 256  # few enough to be gone before the garbage collector looks at them
_JUDGED_COLUMNS = 60


class RowSource(Source):
    def __init__(self, read: Callable[[], Iterator[Row]], notes: Notes) -> None:
        first = list(islice((row for row in read() if any(map(text, row[1]))), SAMPLE_ROWS))
        index = _find_header([cells for _, cells in first])
        (self._header_number, header), rows = first[index], [row for _, row in first[index + 1 :]]
        if not rows:
            raise DataError("The table has a header, and no rows of data.")
        super().__init__(header := [""] * _has_row_names(header, rows) + header)
        self._read, self._notes, self.sample = read, notes, list(map(self._padded, rows))
        self._named = max(number for number, cell in enumerate(header, 1) if text(cell))
        self._values_in_a_row = max(map(_values, self.sample))

    def batches(self, names: list[str], filters: list[Filter]) -> Iterator[Batch]:
        kept, getters = self._kept(filters), [itemgetter(self.positions[name]) for name in names]
        while batch := list(islice(kept, _BATCH_ROWS)):
            numbers, rows = zip(*batch, strict=True)
            yield numbers, [len(x) - x.count("") for x in rows], [map(get, rows) for get in getters]

    def _kept(self, filters: list[Filter]) -> Iterator[Row]:
        tests = [(self.positions[each.column], each) for each in filters]
        width, number, short, problem = len(self.names), 0, None, ""
        for number, cells in dropwhile(lambda row: row[0] <= self._header_number, self._read()):
            if len(cells) != width:
                if not cells or is_comment(text(cells[0])) or self._is_long_note(number, cells):
                    continue
                if not short and len(cells) < self._named and self._holds_data(cells):
                    short = number
                    problem = f"Row {number} has {len(cells)} cells, and the header has {width}."
                cells = self._padded(cells)
            for index, keep in tests:
                if not keep[cells[index]]:
                    break
            else:
                yield number, cells
        if short == number:  # its last number may have lost digits too
            raise DataError(f"{problem} The file seems cut short. Complete that row, or remove it.")
        if short and not self._notes.get("short"):
            self._notes.add("short", f"{problem} The last cells of such rows were read as empty.")

    def _padded(self, cells: list[Any]) -> list[Any]:
        return cells[: len(self.names)] + [""] * (len(self.names) - len(cells))

    def _holds_data(self, cells: list[Any]) -> bool:
        return _values(cells) >= self._values_in_a_row

    def _is_long_note(self, number: int, cells: list[Any]) -> bool:
        extra = [label for cell in cells[len(self.names) :] if (label := text(cell))]
        if extra and self._holds_data(cells):
            raise DataError(
                f"Row {number} has {len(cells)} cells, and the header has {len(self.names)}, so "
                f"{quoted(extra[0])} has no column. Put quotation marks around any cell that "
                f"holds {self.separator!r}, or give the header a name for each column."
            )
        return bool(extra)


def _has_row_names(header: list[Any], rows: list[list[Any]]) -> bool:
    """R's `write.table` numbers the rows, and gives that column no place in the header."""
    numbered = (
        len(cells) == len(header) + 1 and cells[0] == str(number) and text(cells[-1])
        for number, cells in enumerate(rows, 1)
    )
    # Days numbered from 1, with an unquoted comma in each count, look the same but for the dates.
    return all(numbered) and Kind.DATE in map(kind, rows[0])


def _values(cells: list[Any]) -> int:
    """Whether a row has no, one or several numbers and dates, which tells data from notes."""
    return len(list(islice((cell for cell in cells if kind(cell) in VALUES), 2)))


def _find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The index of the header among a table's first rows, none of them empty.

    It is the fullest row above the data that has names where the data have numbers and dates.
    """
    if not rows:
        raise DataError("The file is empty.")
    rows = [row[:_JUDGED_COLUMNS] for row in rows]
    kinds = [[kind(cell) for cell in row] for row in rows]
    body = [row for row in kinds if any(each in VALUES for each in row)]
    if not body:
        raise DataError("The table has no rows of data: no cell holds a number or a date.")
    usual = [usual_kind(column) for column in zip_longest(*body, fillvalue=Kind.BLANK)]
    enough = min(2, sum(each in VALUES for each in usual))

    candidates: list[int] = []
    data_above = 0
    for index, row in enumerate(kinds):
        pairs = [(mine, its) for mine, its in zip(row, usual, strict=False) if its in VALUES]
        alike = sum(mine is its for mine, its in pairs)
        # Beside a date or a number, a range is a value. Elsewhere it can name an age group.
        unnamed = (Kind.BLANK, Kind.RANGE) if alike else (Kind.BLANK,)
        names = sum(mine is not its and mine not in unnamed for mine, its in pairs)
        # Columns can be named by numbers, as in `date,01,02`.
        names_time = names > 0 and _names_time(rows[index])
        of_delays = (names > 0 or not index) and Kind.DATE in usual and _counts_delays(rows[index])
        of_times = not candidates and are_successive_times(rows[index])
        if names > alike or names_time or of_delays or of_times:
            candidates.append(index)
        elif alike >= enough:
            # A line of a title can hold numbers too, but starts with words where data have a date.
            data_above += not (row[0] is Kind.TEXT and usual[0] in VALUES)
            # One row above a header can be the date of the export, or the like.
            if data_above > 2 or any(_names(rows[i]) >= alike for i in candidates):
                break
    if not candidates:
        raise DataError("The table has no header. Add a first row with a name for each column.")
    below = [row for row in rows[candidates[-1] + 1 :] if not is_comment(text(row[0]))]
    width = max((_width(row) for row in below if any(kind(c) in VALUES for c in row)), default=0)
    # The commas of a title can make it longer than the header.
    if fitting := [i for i in candidates if _width(rows[i]) == width <= _names(rows[i]) + 1]:
        time = usual.index(Kind.DATE) if Kind.DATE in usual else 0
        outdone = any(_names_time(rows[i]) for i in fitting)
        titles = [i for i in candidates if i < fitting[-1] and _width(rows[i]) > width]
        titles = [i for i in titles if outdone or not _names_time(rows[i][time : time + 1])]
        candidates = [i for i in candidates if i not in titles]
    return max(candidates, key=lambda index: (_merit(rows[index]), index))


def _names(row: Sequence[Any]) -> int:
    """How many different names a row has. Tags such as HXL's `#date` are none."""
    labels = set(map(text, row)) - {""}
    return 0 if all(label.startswith("#") for label in labels) else len(labels)


def _width(row: Sequence[Any]) -> int:
    return max((number for number, cell in enumerate(row, 1) if text(cell)), default=0)


def _names_time(row: Sequence[Any]) -> bool:
    return any(time_unit(text(cell)) for cell in row)


def _counts_delays(row: Sequence[Any]) -> bool:
    """Whether a row has no date, and its numbers run 0, 1, 2, as a triangle's header does."""
    return abs(_first_of_run(row, {1}, {7})) <= 1 and Kind.DATE not in map(kind, row)


def _merit(row: Sequence[Any]) -> int:
    # A row of units can be as full as the header, and a line of a note can have more commas.
    only_names = not any(kind(cell) in VALUES for cell in row)
    return _names(row) + 3 * (only_names and _names_time(row))


def are_successive_times(row: Sequence[Any]) -> bool:
    """Whether a row's numbers are years, or a spreadsheet's days or weeks, one after another."""
    day, year = _first_of_run(row, {1}, {7}), _first_of_run(row, {1})
    return SERIALS[0] <= day <= SERIALS[1] or 1800 < year < 2100


def _first_of_run(row: Sequence[Any], *steps: set[int]) -> float:
    """A row's first number, if it has three or more in one of these steps, and else NaN."""
    numbers = [readings(without_footnote(cell))[0] for cell in row if kind(cell) is Kind.NUMBER]
    return numbers[0] if len(numbers) > 2 and set(np.diff(numbers)) in steps else np.nan
