"""Totals to counts and back, and days to weeks."""

import numpy as np

from epijax.data._ranges import HIGH, added, is_range, rises, with_exact
from epijax.data._reader._grid import Grid
from epijax.data._reader._messages import argument, choices
from epijax.data._reader._options import Options
from epijax.data._reader._table import between_first_and_last
from epijax.data._revisions import without_falls
from epijax.data._schedule import infer_schedule, stated_schedule
from epijax.runtime._errors import DataError

# The remainder by 7 of the day number of each system's last weekday.
_LAST_WEEKDAY = {"iso": 3, "mmwr": 2}


class NoWholeWeekError(DataError):
    """In an early vintage this is no mistake."""


def convert(grid: Grid, start: float, options: Options) -> Grid:
    """Apply the options in the one order that makes sense of them all. It changes the grid."""
    to_counts, to_totals = chosen(grid, options.to_counts), chosen(grid, options.to_totals)
    for name in {*to_counts, *to_totals, *options.periods} - grid.series.keys():
        raise DataError(f"There is no series `{name}`. {choices(name, 'series', grid.series)}")
    for name in set(to_counts) & set(to_totals):
        raise DataError(f"`{name}` cannot be turned both into counts and into totals.")
    for name in to_counts or (grid.series if options.revisions else []):
        totals = running_totals(grid, name, start)
        grid.series[name] = without_falls(name, totals, options.revisions, grid.when)
    for name in to_counts:
        _to_counts(grid, name)
    grid = grid.take(grid.times >= start)
    if options.weekly:
        grid = _weekly(grid, options.weeks or "iso")
    for name in to_totals:
        _to_totals(grid, name)
    return grid


def chosen(grid: Grid, names: bool | list[str]) -> list[str]:
    return list(grid.series) if names is True else names or []


def reported(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values).reshape(len(values), -1).all(axis=1)


def running_totals(grid: Grid, name: str, start: float) -> np.ndarray:
    """Without the falls that need no policy."""
    totals = grid.series[name].copy()
    if name in grid.ranges:  # a range is no fall if it reaches the total before it
        highest = np.fmax.accumulate(totals, axis=0)
        reaches = is_range(grid.ranges[name]) & (highest <= grid.ranges[name][..., HIGH])
        totals = np.where(reaches & ~np.isnan(totals), highest, totals)
    # Of the totals before the start only the last matters.
    totals[np.flatnonzero(reported(totals) & (grid.times < start))[:-1]] = np.nan
    return totals


def _ends(grid: Grid, name: str) -> np.ndarray:
    """Those of each value of a series with ranges, and 0 where it is missing."""
    ends = with_exact(grid.series[name], grid.ranges[name])
    return np.where(np.isnan(ends), 0.0, ends)


def _windows(grid: Grid, name: str) -> np.ndarray:
    """The time that each row's count covers, or NaN if it cannot be told."""
    rows = reported(grid.series[name])
    if name in grid.periods:
        schedule = stated_schedule(name, grid.periods[name], grid.times, rows)
    else:
        schedule = infer_schedule(grid.times, rows, 0 if grid.dated else None)
    return np.array(schedule.lengths or [np.nan] * len(rows))


def _to_counts(grid: Grid, name: str) -> None:
    """The rise since the last report, which can cover several steps. The first has none."""
    totals = grid.series[name]
    rows = np.flatnonzero(reported(totals))
    if name in grid.ranges:
        ends, grid.ranges[name] = _ends(grid, name)[rows], np.full_like(grid.ranges[name], np.nan)
        grid.ranges[name][rows[1:]] = rises(ends[1:], ends[:-1])
    grid.series[name], lengths = np.full_like(totals, np.nan), np.zeros(len(totals))
    grid.series[name][rows[1:]] = np.diff(totals[rows], axis=0)
    lengths[rows[1:]] = np.diff(grid.times[rows])
    # A regular series keeps its inferred schedule, which knows of calendar months.
    grid.periods.pop(name, None)
    if not np.allclose(_windows(grid, name)[rows[1:]], lengths[rows[1:]]):
        grid.periods[name] = lengths


def _to_totals(grid: Grid, name: str) -> None:
    counts, known = grid.series[name], ~np.isnan(grid.series[name])
    lost = (between_first_and_last(known) & ~known).reshape(len(counts), -1).any(axis=1)
    for row in np.flatnonzero(lost & (_windows(grid, name) != 0)):
        raise DataError(
            f"`{name}` is missing on {grid.when(row)}, so its later totals are unknown. Stop "
            f"before then with `end`, or give {argument('periods', {name: 'previous'})} if the "
            "next count takes in the gap."
        )
    if name in grid.ranges:
        grid.ranges[name] = added(_ends(grid, name), lambda ends: ends.cumsum(axis=0))
    grid.series[name] = np.where(known, np.nancumsum(counts, axis=0), np.nan)


def _weekly(grid: Grid, weeks: str) -> Grid:
    """Sums over the weeks that the counts cover in full, dated by their last days."""
    if not grid.dated or np.any(grid.times % 1):
        raise DataError("Only counts for whole dates can be added up to weeks.")
    ends = grid.times + (_LAST_WEEKDAY[weeks] - grid.times) % 7
    times, series = np.arange(ends[0], ends[-1] + 1, 7), {}

    def by_week(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(times), *values.shape[1:]))
        np.add.at(sums, np.searchsorted(times, ends), values)
        return sums

    for name, values in grid.series.items():
        windows = np.nan_to_num(_windows(grid, name), nan=1.0)
        within = np.where(grid.times - windows >= ends - 7, windows, 0)
        covered = by_week((~np.isnan(values).T * within).T)
        series[name] = np.where(covered == 7, by_week(np.nan_to_num(values)), np.nan)
    whole = np.flatnonzero(np.any([reported(values) for values in series.values()], axis=0))
    if not whole.size:
        raise NoWholeWeekError(
            f"The counts cover no {weeks.upper()} week in full, so there are no weekly sums. Weeks "
            'end on Sunday with weeks="iso", and on Saturday with weeks="mmwr".'
        )
    ranges = {name: added(_ends(grid, name), by_week) for name in grid.ranges}
    weekly = Grid(times, True, series, ranges, dict.fromkeys(series, 7.0), grid.constants)
    return weekly.take(np.arange(whole[0], whole[-1] + 1))
