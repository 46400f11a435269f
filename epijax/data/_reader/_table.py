"""Sources of cells, and the rows and columns that are kept of them."""

import abc
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._reader import _limits
from epijax.data._reader._cells import label_key, loose, text
from epijax.data._reader._kinds import Kind, kind, usual_kind
from epijax.data._reader._messages import argument, choices, quoted
from epijax.runtime._errors import DataError

SAMPLE_ROWS = 200
_REMEMBERED_LABELS = 200_000
_KEEP_FEWER = 'Keep fewer, with where={"COLUMN": "VALUE"} or columns="COLUMN".'

# Each call opens a file's bytes at their start.
Opener = Callable[[], Any]
# Of some rows: their numbers in the file, how many cells each fills, and each column's cells.
Batch = tuple[Any, Any, list[Any]]


class Column(NamedTuple):
    """Row i holds `cells[codes[i]]`, so that each distinct cell is stored and read once."""

    codes: np.ndarray
    cells: list[Any]

    def take(self, rows: Any) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(codes.astype(np.int32), [self.cells[code] for code in used])

    def where(self, test: Callable[..., Any]) -> np.ndarray:
        """Whether each row's text passes a test."""
        return np.array([bool(test(text(cell))) for cell in self.cells], bool)[self.codes]

    def label(self, row: Any) -> str:
        return text(self.cells[self.codes[row]])

    def first_row(self, code: Any) -> int:
        return int(np.argmax(self.codes == code))


class Table(NamedTuple):
    """`numbers` has each row's number in the file, and `filled` how many cells it has there."""

    columns: dict[str, Column]
    numbers: np.ndarray
    filled: np.ndarray

    def take(self, rows: np.ndarray) -> "Table":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Table(columns, self.numbers[rows], self.filled[rows])


def between_first_and_last(marked: np.ndarray) -> np.ndarray:
    """The rows from the first that is marked to the last."""
    return np.maximum.accumulate(marked) & np.maximum.accumulate(marked[::-1])[::-1]


def groups_of(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Numbers from 0, in the order of the rows, that are equal where all these columns are."""
    groups = pd.factorize(first)[0]
    for column in others:
        groups = pd.factorize(groups * len(column) + pd.factorize(column)[0])[0]
    return groups


def joined(columns: list[Column]) -> Column:
    """Several columns as one, whose cells are lists of labels."""
    codes = groups_of(*(column.codes for column in columns))
    rows = np.unique(codes, return_index=True)[1]
    return Column(codes, [[column.label(row) for column in columns] for row in rows])


class Filter(dict[Any, bool]):
    """One entry of `where`. `filter[cell]` says whether to keep a row, and remembers the cell."""

    def __init__(self, column: str, wanted: Sequence[str]) -> None:
        self.column, self.wanted = column, wanted
        self._wanted = frozenset(map(label_key, wanted))

    def __missing__(self, cell: Any) -> bool:
        keep = label_key(text(cell)) in self._wanted
        if keep or len(self) < _REMEMBERED_LABELS:
            self[cell] = keep
        return keep

    def check_found(self, earlier: list["Filter"]) -> None:
        found = {label_key(text(cell)) for cell, kept in self.items() if kept}
        for value in (value for value in self.wanted if label_key(value) not in found):
            among = argument("where", {each.column: each.wanted for each in earlier})
            raise DataError(
                f"No row has {quoted(value)} in `{self.column}`"
                + (f", among those with {among}. " if earlier else ". ")
                + choices(value, "values", dict.fromkeys(map(text, self)))
            )


class Source(abc.ABC):
    """A table whose first rows are known, and which can be read through as often as needed."""

    sample: list[list[Any]]
    separator: str | None = None

    def __init__(self, header: list[Any]) -> None:
        _limits.check(len(header), _limits.COLUMNS, "The table has {} columns", "Keep fewer.")
        names = [text(cell).removeprefix("" if at else "# ") for at, cell in enumerate(header)]
        uses = Counter(names)
        self.names = [
            f"column {number}" if not name else name if uses[name] == 1 else f"{name} ({number})"
            for number, name in enumerate(names, 1)
        ]
        self.positions = {name: index for index, name in enumerate(self.names)}

    @abc.abstractmethod
    def batches(self, names: list[str], filters: list[Filter]) -> Iterator[Batch]:
        """These columns of the rows that pass every filter."""

    def sampled(self, name: str) -> list[Any]:
        return [row[self.positions[name]] for row in self.sample]

    def kind(self, name: str) -> Kind:
        return usual_kind(map(kind, self.sampled(name)))

    def find(self, name: str, purpose: str) -> str:
        """The column that a user means by `name`, whatever its case and spacing."""
        found = [column for column in self.names if loose(column) == loose(name)]
        if name not in found and len(found) != 1:
            valid = choices(name, "columns", self.names)
            raise DataError(f"There is no column {quoted(name)} {purpose}. {valid}")
        return name if name in found else found[0]

    def rows(self, wanted: Collection[int]) -> list[list[Any]]:
        """Every cell of a few rows, in the order of the file."""
        batches = self.batches(self.names, [])
        rows = (row for numbers, _, cells in batches for row in zip(numbers, *cells, strict=True))
        return list(islice((cells for number, *cells in rows if number in wanted), len(wanted)))

    def read(self, names: list[str], filters: list[Filter], pooled: Sequence[str] = ()) -> Table:
        """The `pooled` columns share one list of cells."""
        codes: dict[str, dict[Any, int]] = {name: defaultdict(count().__next__) for name in names}
        codes |= dict.fromkeys(pooled, defaultdict(count().__next__))
        blocks, size = [np.zeros((len(names) + 2, 0), np.int32)], 0
        for numbers, filled, columns in self.batches(names, filters):
            size += len(numbers) * len(names)
            _limits.check(size, _limits.KEPT_CELLS, "The chosen rows hold {} cells", _KEEP_FEWER)
            coded = [[*map(codes[n].__getitem__, x)] for n, x in zip(names, columns, strict=True)]
            blocks.append(np.array([numbers, filled, *coded], np.int32))
        for index, each in enumerate(filters):
            each.check_found(filters[:index])
        numbers, filled, *rows = np.concatenate(blocks, axis=1)
        pool = list(codes[pooled[0]]) if pooled else []
        cells = [pool if name in pooled else list(codes[name]) for name in names]
        return Table(dict(zip(names, map(Column, rows, cells), strict=True)), numbers, filled)
