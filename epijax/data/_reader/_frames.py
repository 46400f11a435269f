"""Sources whose columns have types: DataFrames and Parquet files."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet

from epijax.data._reader._table import SAMPLE_ROWS, Batch, Filter, Opener, Source
from epijax.runtime._errors import DataError

_BATCH_CELLS = 500_000
_NO_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__|nan")


class FrameSource(Source):
    """`frames(positions, rows)` gives those columns, so many rows at a time."""

    def __init__(self, header: Iterable[Any], frames: Callable[..., Iterator[Any]]) -> None:
        super().__init__(["" if _NO_NAME.fullmatch(str(name)) else _cell(name) for name in header])
        self._frames = frames
        self.sample = self.rows(range(1, SAMPLE_ROWS + 1))
        if not self.sample:
            raise DataError("The table has no rows of data.")

    def batches(self, names: list[str], filters: list[Filter]) -> Iterator[Batch]:
        needed = list(dict.fromkeys([*names, *(each.column for each in filters)]))
        first, rows = 1, max(SAMPLE_ROWS, _BATCH_CELLS // max(1, len(needed)))
        for frame in self._frames([self.positions[name] for name in needed], rows):
            frame = frame.set_axis(needed, axis=1).set_axis(range(first, first + len(frame)))
            first += len(frame)
            for keep in filters:
                frame = frame[np.fromiter(map(keep.__getitem__, _cells(frame[keep.column])), bool)]
            filled = np.full(len(frame), len(self.names))
            yield frame.index, filled, [_cells(frame[name]) for name in names]


def frame_source(table: pd.DataFrame | pd.Series) -> FrameSource:
    frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        unnamed = "time" if frame.index.dtype.kind == "f" else ""
        names = [unnamed if name is None else name for name in frame.index.names]
        # An index can be a copy of a column.
        index = frame.index.to_frame(index=False).set_axis(names, axis="columns")
        index = index.loc[:, [name not in list(frame.columns) for name in names]]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis="columns")

    def frames(positions: list[int], rows: int) -> Iterator[pd.DataFrame]:
        return (frame.iloc[first : first + rows, positions] for first in range(0, len(frame), rows))

    return FrameSource(frame.columns, frames)


def parquet_source(open_file: Opener) -> FrameSource:
    @contextmanager
    def opened() -> Iterator[Any]:
        try:
            with open_file() as file:
                yield pyarrow.parquet.ParquetFile(file)
        except (pyarrow.ArrowException, OSError) as error:
            raise DataError(f"The Parquet file cannot be read ({error}). Fetch it again.") from None

    def frames(positions: list[int], rows: int) -> Iterator[pd.DataFrame]:
        with opened() as file:
            wanted = [file.schema_arrow.names[position] for position in positions]
            for batch in file.iter_batches(rows, columns=wanted):
                yield batch.select(wanted).replace_schema_metadata().to_pandas()

    with opened() as file:
        return FrameSource(file.schema_arrow.names, frames)


def _cells(column: pd.Series) -> np.ndarray:
    """Each distinct value is converted once."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # lists and the like
        codes, values = pd.factorize(column.map(str))
    return np.fromiter([*map(_cell, values.tolist()), ""], object)[codes]  # -1 is a missing value


def _cell(value: Any) -> Any:
    return value.end_time.date() if isinstance(value, pd.Period) else value
