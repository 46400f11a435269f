"""The columns of a table as numbers, with a meaning for each cell that holds none."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epijax.data._published_zeros import may_hide_zero, tops_without_zero, without_zero
from epijax.data._ranges import Ranged, is_range, under_limit
from epijax.data._reader import _range_cells
from epijax.data._reader._cells import is_marker, is_suppressed, may_be_zero, text, without_footnote
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, counted, quoted
from epijax.data._reader._numbers import is_number, read_numbers, readings, shown_mark
from epijax.data._reader._table import Table, groups_of
from epijax.runtime._errors import DataError

# The columns that a wide table is melted into. `text` never returns a control character.
DATES, CELLS = "\0dates", "\0cells"
NO_PERCENT = "Take the percent signs out, and divide by 100 if the model expects shares"
_FEW_CASES = 10  # a series that falls this low can well have a zero


class Values:
    def __init__(self, reading: Reading, table: Table) -> None:
        self.reading, self.options, self.table = reading, reading.options, table
        texts = {cell for row in reading.source.sample for cell in row if isinstance(cell, str)}
        self._marks = self.options.decimal, shown_mark(texts), reading.source.separator

    def place(self, name: str, code: int) -> str:
        row = self.table.columns[name].first_row(code)
        column = self.table.columns[DATES].label(row) if name == CELLS else name
        return f"Row {self.table.numbers[row]} of {quoted(column)}"

    def plain(self, name: str) -> np.ndarray:
        """A column's distinct cells, with NaN for all that are no number."""
        cells = list(map(without_footnote, self.table.columns[name].cells))
        return self._parsed(name, cells, range(len(cells)))

    def exact(self, name: str) -> np.ndarray:
        """The rows of a column of constants, limits or delays."""
        values, ends = self._rows(name, has_limit=False)
        for code in self.table.columns[name].codes[is_range(ends)]:
            raise DataError(f"{self.place(name, code)} has a range, as only a series can. Mend it.")
        return values

    def series(self, series: str, name: str, whole: Table, times: np.ndarray) -> Ranged:
        """The rows of a series. `whole` and its `times` take in those outside `start` and `end`."""
        column, limit = self.table.columns[name], self.options.limits.get(series)
        read = self._rows(name, has_limit=limit is not None)
        limits = self.exact(self.reading.limits[series]) if isinstance(limit, str) else limit
        undetected = column.where(self._is_undetected)
        for code in column.codes[undetected & np.isnan(np.asarray(limits, float))]:
            raise DataError(
                f"{self._cell(name, code)}, and no limit of detection. Give it as a number or as "
                f"the column that holds it, as in {argument('limits', {series: 0.5})}."
            )
        if limit is not None:
            return under_limit(read, np.asarray(limits, float), undetected)
        if not may_hide_zero(read.ends).any():
            return read
        # Rows outside `start` and `end` may hold anything, but show too whether `<5` can be 0.
        codes, cells = whole.columns[name]
        values, ends = self._meant(cells, lambda x, _: np.fmax(*np.array([*map(readings, x)]).T))
        rows = np.argsort(times, kind="stable")[: np.sum(~np.isnan(times))]
        strata = groups_of(0 * rows, *(whole.columns[n].codes[rows] for n in self.reading.groups))
        in_order = Ranged(values[codes[rows]], ends[codes[rows]])
        return without_zero(read, tops_without_zero(in_order, strata))

    def _cell(self, name: str, code: int) -> str:
        return f"{self.place(name, code)} has {quoted(text(self.table.columns[name].cells[code]))}"

    def _is_undetected(self, label: str) -> bool:
        return _range_cells.is_undetected(label) and label not in self.options.marks

    def _parsed(self, name: str, numbers: list[Any], codes: Any) -> np.ndarray:
        return read_numbers(numbers, lambda index: self.place(name, codes[index]), *self._marks)

    def _meant(self, cells: list[Any], parse: Callable[..., np.ndarray]) -> Ranged:
        """With the meanings that `limits`, `missing` and `zeros` give to some cells."""
        options = self.options
        meanings = dict.fromkeys(options.missing, "") | dict.fromkeys(options.zeros, 0)
        meanings |= options.markers
        meant = [meanings.get(text(cell), cell) for cell in cells] if meanings else cells
        return _range_cells.read_cells(meant, parse)

    def _rows(self, name: str, has_limit: bool) -> Ranged:
        codes, cells = self.table.columns[name]
        values, ends = self._meant(cells, partial(self._parsed, name))
        unread = {code: text(cells[code]) for code in np.flatnonzero(np.isnan(values)).tolist()}
        markers = {code: x for code, x in unread.items() if x and x not in self.options.marks}
        markers = {code: x for code, x in markers.items() if not self._is_undetected(x)}
        for code, label in markers.items():
            if problem := _problem(label, cells, has_limit):
                raise DataError(self._cell(name, code) + problem)
        if markers:
            self._note_markers(name, markers, values[~is_range(ends)])
        noted = [at for at, cell in enumerate(cells) if without_footnote(cell) is not cell]
        noted = [code for code in noted if text(cells[code]) not in self.options.marks]
        for code in (code for code in noted if not is_range(ends[code])):
            problem = f"{self._cell(name, code)}, which was read as {values[code]:.15g}."
            self.reading.notes.add("footnote", f"{problem} See the file's note on it.")
        return Ranged(values[codes], ends[codes])

    def _note_markers(self, name: str, markers: dict[int, str], values: np.ndarray) -> None:
        rows, labels = np.bincount(self.table.columns[name].codes), [*markers.values()][:5]
        self.reading.notes.add(
            "markers",
            f"{self._cell(name, min(markers))}, one of {counted(sum(rows[[*markers]]), 'value')} "
            "marked as missing: "
            + ", ".join(f"{quoted(markers[code])} ({rows[code]:,})" for code in [*markers][:5])
            + f". They are left out; {argument('missing', labels)} confirms that. If they stand "
            f"for zero, give {argument('zeros', labels)}.",
        )
        # A file that writes 0 has no need of a mark for it. A point or `None` more often means
        # "missing", so it is in doubt only among small counts.
        known = values[~np.isnan(values)]
        small = not np.any(known % 1) and known.min(initial=np.inf) < _FEW_CASES
        for code, label in markers.items() if np.all(known != 0) else ():
            if may_be_zero(label) and (small or label[0] in "-–—−‒―‐"):
                self.reading.notes.add(
                    "zero or missing",
                    f"{self._cell(name, code)} in it or in its flag, and the column has no 0. To "
                    f"leave out zeros would bias a fit upwards. Give {_either(label)}",
                )


def _either(label: str) -> str:
    missing, zeros = (argument(name, label[:100]) for name in ("missing", "zeros"))
    return f"{missing} if it means no data, or {zeros} if it means zero."


def _problem(label: str, cells: list[Any], has_limit: bool) -> str:
    """Why a cell with no number cannot be taken for missing, or nothing if it can."""
    if (suppressed := is_suppressed(label)) or _range_cells.may_be_undetected(label):
        below = [text(c) for c in cells if (x := _range_cells.written_range(c)) and x.low is None]
        as_range = argument("limits", {label: below[0] if below else "<5"})
        if suppressed:
            bias = "a suppressed value. To leave out small values would bias a fit upwards"
            return f", {bias}. Give its range, as in {as_range}, or {_either(label)}"
        if has_limit or below:
            meaning = argument("zeros", label) if has_limit else as_range
            return f". Give {meaning} if it means not detected. Otherwise give {_either(label)}"
    if is_marker(label):
        return ""
    other_mark = " with the decimal mark of the other cells" if is_number(label) else ""
    remedy = NO_PERCENT if _range_cells.is_percentage(label) else "Mend it, or read other `columns`"
    return f", which is no number{other_mark}. {remedy}. Or give {_either(label)}"
