"""Totals to counts and back, and days to weeks, where the course of a series allows it."""

import numpy as np

from epijax.data._ranges import HIGH, added, is_range, rises, with_exact
from epijax.data._reader._dates import MONDAY, SATURDAY, SUNDAY
from epijax.data._reader._grid import Grid
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, choices, counted
from epijax.data._reader._options import Options
from epijax.data._reader._table import between_first_and_last
from epijax.data._revisions import POLICIES, without_falls
from epijax.data._schedule import infer_schedule, stated_schedule
from epijax.runtime._errors import DataError

_LAST_WEEKDAY = {"iso": SUNDAY, "mmwr": SATURDAY}
_TELLING = 14  # reports, which are enough to tell a running total from a count
_WITH_WEEKEND = 1.5  # a Monday that takes in the weekend has two to three times a weekday's count


class NoWholeWeekError(DataError):
    """In an early vintage this is no mistake."""


def convert(grid: Grid, start: float, options: Options) -> Grid:
    """Apply the options in the one order that makes sense of them all. It changes the grid."""
    to_counts, to_totals = _chosen(grid, options.to_counts), _chosen(grid, options.to_totals)
    for name in {*to_counts, *to_totals, *options.periods} - grid.series.keys():
        raise DataError(f"There is no series `{name}`. {choices(name, 'series', grid.series)}")
    for name in set(to_counts) & set(to_totals):
        raise DataError(f"`{name}` cannot be turned both into counts and into totals.")
    for name in to_counts or (grid.series if options.revisions else []):
        totals = _running_totals(grid, name, start)
        grid.series[name] = without_falls(name, totals, options.revisions, grid.when)
    for name in to_counts:
        _to_counts(grid, name)
    grid = grid.take(grid.times >= start)
    if options.weekly:
        grid = _weekly(grid, options.weeks or "iso")
    for name in to_totals:
        _to_totals(grid, name)
    return grid


def _chosen(grid: Grid, names: bool | list[str]) -> list[str]:
    return list(grid.series) if names is True else names or []


def reported(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values).reshape(len(values), -1).all(axis=1)


def _running_totals(grid: Grid, name: str, start: float) -> np.ndarray:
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


def check_series(grid: Grid, start: float, reading: Reading) -> None:
    options = reading.options
    running = _chosen(grid, options.to_counts or bool(options.revisions))
    for name, values in grid.series.items():
        values = _running_totals(grid, name, start) if name in running else values
        changes = np.diff(values[reported(values)], axis=0)
        rises, falls = np.sum(changes > 0), np.sum(changes < 0)
        if name in running and falls >= 5 and falls > (rises + falls) / 4:
            raise DataError(
                f"`{name}` falls {falls} times, so it is no running total. Name the series that "
                'are, as in to_counts="NAME", or read only those.'
            )
        if name in running and falls and options.revisions:
            _check_policy(grid, name, values, options.revisions)
        if name in _chosen(grid, options.to_counts) or name in grid.periods:
            continue
        if options.weekly and rises >= _TELLING and falls <= np.sum(changes == changes) / 50:
            raise DataError(
                f"`{name}` hardly ever falls, and the weekly sums of a running total mean nothing. "
                f"Give {argument('to_counts', name)} if it is one, "
                f"{argument('periods', {name: 1})} if it is a day's count; or read other `columns`."
            )
        if grid.dated and falls:
            _check_weekends(grid, name, reading)


def _check_policy(grid: Grid, name: str, totals: np.ndarray, policy: str) -> None:
    """One wild total, such as a 0 for no report, makes the wrong policy drop all on one side."""
    kept = {each: without_falls(name, totals, each, grid.when) for each in POLICIES}
    lost = {each: int(np.isnan(x).sum() - np.isnan(totals).sum()) for each, x in kept.items()}
    rows, best = np.flatnonzero(reported(totals)), min(lost, key=lost.__getitem__)
    halved = np.argwhere(totals[rows[1:]] < totals[rows[:-1]] / 2)
    if halved.size and lost[policy] > lost[best]:
        raise DataError(
            f"`{name}` falls by over half on {grid.when(rows[halved[0, 0] + 1])}, so {policy} "
            f"would leave out {counted(lost[policy], 'total')}. If that is a slip, give "
            f"{argument('revisions', best)}. If it is a revision, `start` after that date."
        )


def _check_weekends(grid: Grid, name: str, reading: Reading) -> None:
    rows = reported(grid.series[name])
    weekdays, values = grid.times[rows] % 7, grid.series[name][rows]
    if len(weekdays) < _TELLING or set(weekdays) | {SATURDAY} != set(range(7)) - {SUNDAY}:
        return
    message = (
        f"`{name}` is never reported on a Sunday. Give {argument('periods', {name: 'previous'})} "
        f"if Monday's count takes in the weekend, or {argument('periods', {name: 1})} if not."
    )
    mondays, others = values[weekdays == MONDAY], values[weekdays != MONDAY]
    if np.nanmedian(mondays) > _WITH_WEEKEND * np.nanmedian(others):
        raise DataError(f"{message} It is higher than those of other days.")
    reading.notes.add("weekends", f"{message} It is no higher, so it was taken for one day's.")
