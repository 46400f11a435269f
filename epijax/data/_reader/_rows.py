"""A source that comes row by row, with its header somewhere near the top."""

from collections.abc import Callable, Iterator
from itertools import dropwhile, islice
from operator import itemgetter
from typing import Any

from epijax.data._reader._cells import is_comment, text
from epijax.data._reader._header import find_header
from epijax.data._reader._kinds import VALUES, Kind, kind
from epijax.data._reader._messages import Notes, quoted
from epijax.data._reader._table import SAMPLE_ROWS, Batch, Filter, Source
from epijax.runtime._errors import DataError

# A row's number in the file, and its cells.
Row = tuple[int, list[Any]]

_BATCH_ROWS = 256  # few enough to be gone before the garbage collector looks at them


class RowSource(Source):
    def __init__(self, read: Callable[[], Iterator[Row]], notes: Notes) -> None:
        first = list(islice((row for row in read() if any(map(text, row[1]))), SAMPLE_ROWS))
        index = find_header([cells for _, cells in first])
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
