"""Users' arrays, as floats with a row for each time."""

from typing import Any

import numpy as np
import pandas as pd

from epijax.data._published_zeros import as_published
from epijax.data._ranges import Ranged, is_range, settled, under_limit
from epijax.data._reader._dates import ORDERS, stamp
from epijax.data._reader._numbers import readings
from epijax.data._reader._range_cells import is_undetected, read_cells, written_range
from epijax.data._times import as_dates, as_times, describe_time
from epijax.runtime._errors import DataError


class Columns:
    """Reads the arrays that were given with `times`, and puts their rows in `order`."""

    def __init__(self, times: Any, order: np.ndarray, labels: list[tuple[Any, ...]]) -> None:
        self._index = times.index if isinstance(times, pd.Series) else None
        self._times, self._dated = as_times(times)
        self._order, self._labels = order, labels
        self._first_dates: np.ndarray | None = None

    def read(self, name: str, values: Any) -> np.ndarray:
        if isinstance(values, pd.DataFrame):
            values = self._by_label(values)
        index = _first_index(values)
        try:
            if isinstance(values, pd.Series | pd.DataFrame):
                values = values.to_numpy(dtype=float, na_value=np.nan)
            array: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"`{name}` must hold numbers, and NaN where missing: {error}."
            ) from None
        for row, *_ in np.argwhere(np.isinf(np.atleast_1d(array))):
            raise DataError(f"`{name}` is infinite in row {row + 1}. Use NaN for a missing value.")
        if index is not None and (rows := self._rows_by_date(name, index)) is not None:
            array = np.concatenate([array, np.full_like(array[:1], np.nan)])[rows]
        if array.shape[:1] != self._order.shape:
            raise DataError(
                f"`{name}` has the shape {array.shape}, but there are {len(self._order)} times. "
                "Its first axis must be time."
            )
        return array[self._order]

    def series(self, name: str, given: Any, limit: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Its values, and the ends of its ranges if it has any."""
        undetected: Any = False
        if isinstance(given, Ranged):
            found = Ranged(self.read(name, given.values), given.ends[self._order])
        elif _holds_ranges(given):
            found, undetected = self._read_cells(name, given)
            found = as_published(found) if limit is None else found
        elif limit is None:
            return self.read(name, given), None
        else:
            values = self.read(name, given)
            found = Ranged(values, np.full((*values.shape, 4), np.nan))
        limit = self._limit(name, np.nan if limit is None else limit, found.values.shape)
        for row, *_ in np.argwhere(undetected & np.isnan(limit))[:1]:
            raise DataError(
                f"`{name}` is under a limit of detection in row {self._order[row] + 1}, and that "
                f'limit is not known. Give it, as in limits={{"{name}": 0.5}}.'
            )
        values, ends = settled(under_limit(found, limit, undetected))
        return values, ends if is_range(ends).any() else None

    def _read_cells(self, name: str, given: Any) -> tuple[Ranged, np.ndarray]:
        """The cells as ranges, and which of them are undetected."""
        cells = np.asarray(given, dtype=object)
        # Each cell's number is matched to the times, as its value would be.
        places: Any = np.arange(cells.size).reshape(cells.shape)
        if isinstance(given, pd.DataFrame):
            places = pd.DataFrame(places, given.index, given.columns)
        elif isinstance(given, pd.Series):
            places = pd.Series(places, given.index)
        places = np.nan_to_num(self.read(name, places), nan=-1).astype(int)
        flat = [*cells.ravel(), None]
        values, ends = read_cells(flat, lambda all, _: np.array([readings(x)[0] for x in all]))
        undetected = np.array(list(map(is_undetected, flat)))
        for cell, unread in zip(flat, np.isnan(values) & ~undetected, strict=True):
            if unread and not pd.isna(cell) and cell != "nan":
                raise DataError(
                    f'`{name}` must hold numbers, ranges such as "<5", and NaN where missing, '
                    f"not {cell!r}."
                )
        return Ranged(values[places], ends[places]), undetected[places]

    def _limit(self, name: str, limit: Any, shape: tuple[int, ...]) -> np.ndarray:
        if np.ndim(limit):
            limit = self.read(f"limits['{name}']", limit)
        try:
            return np.broadcast_to(np.asarray(limit, float).T, shape[::-1]).T
        except ValueError:
            raise DataError(
                f"The limit of `{name}` must be a number, or one for each row or each value."
            ) from None

    def period(self, name: str, period: Any) -> Any:
        return self.read(name, period) if np.shape(period) == self._order.shape else period

    def _by_label(self, table: pd.DataFrame) -> pd.DataFrame:
        for names in self._labels:
            if len(names) == table.shape[1] and set(names) == set(table.columns):
                return table[list(names)] if table.columns.is_unique else table
        return table

    def _rows_by_date(self, name: str, index: pd.Index) -> np.ndarray | None:
        """For each time, the row with its date or -1. None pairs them by position."""
        of_one_table = self._index is not None and index.equals(self._index)
        if of_one_table:
            return None
        times, dates = self._times, index_dates(index)
        if dates is None and self._dated:
            dates = _written_dates(index, times)
        if dates is None:
            # Row numbers have no name, so an index with one may hold the times themselves.
            named = index.name is not None and index.is_unique and not self._dated
            return (
                index.get_indexer(pd.Index(times)) if named and set(index) == set(times) else None
            )
        if not self._dated:
            self._check_in_step(name, dates)
            return None
        if isinstance(index, pd.PeriodIndex):
            times = as_times(as_dates(times).to_period(index.freq).start_time)[0]
        if np.array_equal(dates, times):
            return None
        unasked, absent = np.setdiff1d(dates, times), np.setdiff1d(times, dates)
        if unasked.size and absent.size:
            problem = f"has no row for {describe_time(absent[0], 0)}, and has other dates instead"
        elif not (index.is_unique and len(np.unique(times)) == len(times)):
            problem = "has other dates than the times, and some come twice"
        else:
            return pd.Index(dates).get_indexer(pd.Index(times))
        raise DataError(
            f"The index of `{name}` {problem}. Give it the dates of the times, or give an array "
            "whose rows are in their order."
        )

    def _check_in_step(self, name: str, dates: np.ndarray) -> None:
        """Numbers as times can stand for dates only if both run the same way, in every series."""
        if dates.shape != self._order.shape:
            return
        first = self._first_dates = dates if self._first_dates is None else self._first_dates
        if np.any(np.diff(dates[self._order]) < 0) or not np.array_equal(dates, first):
            raise DataError(
                f"The times are numbers, and the dates in the index of `{name}` are in another "
                "order, or are not those of the other series. Give dates as the times."
            )


def _holds_ranges(values: Any) -> bool:
    if getattr(getattr(values, "dtype", None), "kind", "") in ("f", "i", "u", "b"):
        return False
    cells = np.asarray(values, dtype=object).ravel()
    return any(written_range(cell) or is_undetected(cell) for cell in cells)


def _first_index(values: Any) -> pd.Index | None:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.index
    dims = getattr(values, "dims", None)  # of xarray
    return getattr(values, "indexes", {}).get(dims[0]) if dims else None


def _written_dates(index: pd.Index, times: np.ndarray) -> np.ndarray | None:
    """Dates such as 01/03/2020, with day and month in the order that best fits the times."""
    stamps = [stamp(label) if isinstance(label, str) else None for label in index]
    ways = [np.array([s.days.get(o, np.nan) if s else np.nan for s in stamps]) for o in ORDERS]
    whole = [days for days in ways if not np.isnan(days).any()]
    return max(
        whole, key=lambda d: (np.array_equal(d, times), np.isin(d, times).sum()), default=None
    )


def index_dates(index: pd.Index) -> np.ndarray | None:
    """The day numbers of an index, if it holds dates."""
    if isinstance(index, pd.PeriodIndex):
        index = index.start_time
    try:
        numbers, dated = as_times(index)
    except (TypeError, ValueError):
        return None
    return numbers if dated else None
