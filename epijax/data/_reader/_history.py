"""A file's vintages. Each is built from the rows known by then, as if the file ended there."""

from collections.abc import Callable

import numpy as np

from epijax.data._ranges import with_exact
from epijax.data._reader._convert import NoWholeWeekError
from epijax.data._reader._grid import Grid, check_values
from epijax.data._reader._records import Records
from epijax.data._vintages import rows_differ
from epijax.runtime._errors import DataError

# By series, the values, the ends of any ranges, and the windows of those whose windows vary.
_Columns = dict[tuple[str, str], np.ndarray]


def revised_grid(records: Records, dates: np.ndarray, build: Callable[..., Grid]) -> Grid:
    """The rows that are new or changed in each vintage of what `build` makes."""
    changes: list[tuple[np.ndarray, float, _Columns]] = []
    grid: Grid | None = None
    old_times, old, refusal, size = np.zeros(0), _Columns(), None, 0
    group, order = records.groups(), np.argsort(records.as_of, kind="stable")
    releases = np.split(order, np.searchsorted(records.as_of[order], dates[:-1], side="right"))
    latest = np.full(group.max() + 1, -1)  # the row that holds, for each time and set of labels
    for date, released in zip(dates, releases, strict=True):
        latest[group[released]] = released
        known = records.take(latest[latest >= 0])
        if not np.any(known.times >= records.start):
            continue
        try:
            before, grid = grid, build(known, date)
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
    for name, old in before.constants.items() if before else ():
        new = grid.constants[name]
        if new is not old and np.any((old != new) & ~np.isnan(old)):
            raise DataError(f"The constant `{name}` is revised. Give it as a number.")
