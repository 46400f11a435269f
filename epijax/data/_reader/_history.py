"""A file's vintages. Each is built from the rows known by then, as if the file ended there."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from epijax.data._ranges import with_exact
from epijax.data._reader._convert import NoWholeWeekError
from epijax.data._reader._grid import Grid, check_values
from epijax.data._reader._records import Records
from epijax.data._reader._repeats import row_keys
from epijax.data._vintages import rows_differ
from epijax.runtime._errors import DataError

# By series, the values, the ends of any ranges, and the windows of those whose windows vary.
_Columns = dict[tuple[str, str], np.ndarray]


def latest_rows(records: Records) -> Records:
    """The last revision of each time and set of labels."""
    assert records.as_of is not None
    order = np.argsort(records.as_of, kind="stable")
    replaced = row_keys(records).iloc[order].duplicated(keep="last").to_numpy()
    return records.take(np.sort(order[~replaced]))


def known_rows(records: Records, dates: np.ndarray) -> Iterator[tuple[float, Records]]:
    """Each of these dates, and the latest rows then."""
    assert records.as_of is not None
    keys = row_keys(records)
    key = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    order = np.argsort(records.as_of, kind="stable")
    ends = np.searchsorted(records.as_of[order], dates, side="right")
    latest = np.full(key.max() + 1, -1)
    for date, rows in zip(dates, np.split(order, ends[:-1]), strict=True):
        latest[key[rows]] = rows
        yield date, records.take(latest[latest >= 0])


def revised_grid(
    vintages: Iterator[tuple[float, Records]], build: Callable[[Records, float], Grid]
) -> Grid:
    """The rows that are new or changed in each vintage of what `build` makes."""
    changes: list[tuple[np.ndarray, float, _Columns]] = []
    grid: Grid | None = None
    old_times, old, refusal, size = np.zeros(0), _Columns(), None, 0
    for date, records in vintages:
        if not np.any(records.times >= records.start):
            continue
        try:
            before, grid = grid, build(records, date)
            _check_constants(before, grid)
        except NoWholeWeekError as error:
            if grid is not None:
                raise
            refusal = error
            continue
        except DataError as error:
            raise DataError(f"As of {records.when(date)}: {error}") from None
        times = np.union1d(old_times, grid.times)
        new = {("series", name): values for name, values in grid.series.items()}
        new |= {("ranges", n): with_exact(grid.series[n], x) for n, x in grid.ranges.items()}
        new |= {("periods", name): p for name, p in grid.periods.items() if np.ndim(p)}
        new = {key: _placed(new.get(key), grid.times, times) for key in old | new}
        was = {key: _placed(values, old_times, times) for key, values in old.items()}
        rows = rows_differ((values, was.get(key, np.nan)) for key, values in new.items())
        rows |= _placed(old_times, old_times, times) != times
        changes.append((times[rows], date, {key: values[rows] for key, values in new.items()}))
        old_times, old = times, new
        check_values(size := size + sum(values.size for values in changes[-1][2].values()))
    if grid is None:
        raise refusal or DataError("No vintage has a row between `start` and `end`.")
    joined = {
        key: np.concatenate([each.get(key, np.full(len(at), np.nan)) for at, _, each in changes])
        for key in old
    }
    return grid._replace(
        times=np.concatenate([at for at, _, _ in changes]),
        as_of=np.concatenate([np.full(len(at), date) for at, date, _ in changes]),
        series={name: joined["series", name] for name in grid.series},
        ranges={name: joined["ranges", name] for name in grid.ranges},
        periods=grid.periods | {name: x for (kind, name), x in joined.items() if kind == "periods"},
    )


def _placed(values: np.ndarray | None, times: np.ndarray, axis: np.ndarray) -> np.ndarray:
    if values is None:
        return np.full(len(axis), np.nan)
    if len(times) == len(axis):
        return values
    placed = np.full((len(axis), *values.shape[1:]), np.nan)
    placed[np.searchsorted(axis, times)] = values
    return placed


def _check_constants(before: Grid | None, grid: Grid) -> None:
    """One constant serves every vintage, so a revised one would tell of the future."""
    constants: dict[str, Any] = before.constants if before else {}
    for name, old in constants.items():
        new = grid.constants[name]
        if new is not old and np.any((old != new) & ~np.isnan(old)):
            raise DataError(f"The constant `{name}` is revised. Give it as a number.")
