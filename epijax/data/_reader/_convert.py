"""Totals to counts and back, days to weeks, and negative counts."""

import numpy as np

from epijax.data._ranges import HIGH, added, is_range, rises, with_exact
from epijax.data._reader._grid import Grid
from epijax.data._reader._messages import Notes, argument, choices, counted
from epijax.data._reader._options import Options
from epijax.data._reader._sums import has_negative_codes
from epijax.data._reader._table import between_first_and_last
from epijax.data._revisions import POLICIES, without_falls
from epijax.data._schedule import infer_schedule, stated_schedule
from epijax.runtime._errors import DataError

# The remainder by 7 of the day number of each system's last weekday.
_LAST_WEEKDAY = {"iso": 3, "mmwr": 2}
_SATURDAY, _SUNDAY = 2, 3
# So many reports are enough to tell a running total from a count.
_TELLING = 14


class NoWholeWeekError(DataError):
    """In an early vintage this is no mistake."""


def convert(grid: Grid, start: float, options: Options, notes: Notes) -> Grid:
    """Apply the options in the one order that makes sense of them all."""
    to_counts, to_totals = (_chosen(grid, options, name) for name in ("to_counts", "to_totals"))
    for name in to_counts:
        if name in to_totals:
            raise DataError(f"`{name}` cannot be turned both into counts and into totals.")
    for name in options.periods.keys() - grid.series.keys():
        raise DataError(f"There is no series `{name}`. {choices(name, 'series', grid.series)}")
    for name in to_counts or (grid.series if options.revisions else []):
        grid = _revised(grid, name, start, options.revisions, notes)
    for name in to_counts:
        grid = _counts(grid, name)
    grid = grid.take(grid.times >= start)
    for name in grid.series:
        grid = _without_negatives(grid, name, options.negatives, notes)
        _check_reported(grid, name, notes)
    if options.weekly:
        grid = _weekly(grid, options.weeks or "iso", notes)
    for name in to_totals:
        grid = _totals(grid, name)
    return grid


def _chosen(grid: Grid, options: Options, option: str) -> list[str]:
    names = getattr(options, option)
    if isinstance(names, bool):
        return list(grid.series) if names else []
    for name in (name for name in names if name not in grid.series):
        raise DataError(f"There is no series `{name}`. {choices(name, 'series', grid.series)}")
    return names


def _with(grid: Grid, name: str, values: np.ndarray) -> Grid:
    return grid._replace(series={**grid.series, name: values})


def _with_ends(grid: Grid, name: str, ends: np.ndarray) -> Grid:
    return grid._replace(ranges={**grid.ranges, name: ends})


def _ends(grid: Grid, name: str) -> np.ndarray:
    """Those of each value of a series with ranges, and 0 where it is missing."""
    ends = with_exact(grid.series[name], grid.ranges[name])
    return np.where(np.isnan(ends), 0.0, ends)


def _reported(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values).reshape(len(values), -1).all(axis=1)


def _changes(values: np.ndarray) -> np.ndarray:
    changes = np.diff(values[_reported(values)], axis=0)
    return changes[~np.isnan(changes)]


def _windows(grid: Grid, name: str) -> np.ndarray | None:
    """The time that each row's count covers, if it can be told."""
    reported = _reported(grid.series[name])
    if name in grid.periods:
        schedule = stated_schedule(name, grid.periods[name], grid.times, reported)
    else:
        schedule = infer_schedule(grid.times, reported, 0 if grid.dated else None)
    return None if schedule.lengths is None else np.array(schedule.lengths)


def _revised(grid: Grid, name: str, start: float, revisions: str | None, notes: Notes) -> Grid:
    totals = grid.series[name].copy()
    if name in grid.ranges:  # a range is no fall if it reaches the total before it
        highest = np.fmax.accumulate(totals, axis=0)
        reaches = is_range(grid.ranges[name]) & (highest <= grid.ranges[name][..., HIGH])
        totals = np.where(reaches & ~np.isnan(totals), highest, totals)
    # Of the totals before the start only the last matters, so earlier falls need no policy.
    earlier = np.flatnonzero(_reported(totals) & (grid.times < start))
    totals[earlier[:-1]] = np.nan
    changes = _changes(totals)
    falls = np.sum(changes < 0)
    if falls >= 5 and falls > np.count_nonzero(changes) / 4:
        raise DataError(
            f"`{name}` falls {falls} times, so it is no running total. Name the series that are, "
            'as in to_counts="NAME", or read only those.'
        )
    kept = without_falls(name, totals, revisions, grid.when)
    if revisions and falls:
        _check_policy(grid, name, totals, revisions, notes)
    return _with(grid, name, kept)


def _check_policy(grid: Grid, name: str, totals: np.ndarray, policy: str, notes: Notes) -> None:
    """One wild total, such as a 0 for no report, makes the wrong policy drop all on one side."""
    kept = {each: without_falls(name, totals, each, grid.when) for each in POLICIES}
    lost = {each: int(np.isnan(x).sum() - np.isnan(totals).sum()) for each, x in kept.items()}
    rows = np.flatnonzero(_reported(totals))
    halved = np.argwhere(totals[rows[1:]] < totals[rows[:-1]] / 2)
    if halved.size and lost[policy] > min(lost.values()):
        notes.add(
            "policy",
            f"`{name}` falls by over half on {grid.when(rows[halved[0, 0] + 1])}, and {policy} "
            f"left out {counted(lost[policy], 'total')}. If that is a slip, and no revision, "
            f"{argument('revisions', min(lost, key=lost.__getitem__))} leaves out "
            f"{min(lost.values())}.",
        )


def _counts(grid: Grid, name: str) -> Grid:
    """The rise since the last report, which can cover several steps. The first has none."""
    totals = grid.series[name]
    rows = np.flatnonzero(_reported(totals))
    counts, lengths = np.full_like(totals, np.nan), np.zeros(len(totals))
    counts[rows[1:]] = np.diff(totals[rows], axis=0)
    lengths[rows[1:]] = np.diff(grid.times[rows])
    if name in grid.ranges:
        of_totals, ends = _ends(grid, name)[rows], np.full_like(grid.ranges[name], np.nan)
        ends[rows[1:]] = rises(of_totals[1:], of_totals[:-1])
        grid = _with_ends(grid, name, ends)
    grid = _with(grid, name, counts)
    grid = grid._replace(periods={k: v for k, v in grid.periods.items() if k != name})
    # A regular series keeps its inferred schedule, which knows of calendar months.
    inferred = _windows(grid, name)
    if len(rows) < 2 or inferred is not None and np.allclose(inferred[rows[1:]], lengths[rows[1:]]):
        return grid
    return grid._replace(periods={**grid.periods, name: lengths})


def _totals(grid: Grid, name: str) -> Grid:
    counts, windows = grid.series[name], _windows(grid, name)
    known = ~np.isnan(counts)
    lost = (between_first_and_last(known) & ~known).reshape(len(counts), -1).any(axis=1)
    for row in np.flatnonzero(lost if windows is None else lost & (windows > 0)):
        raise DataError(
            f"`{name}` is missing on {grid.when(row)}, so its later totals are unknown. Stop "
            f"before then with `end`, or give {argument('periods', {name: 'previous'})} if the "
            "next count takes in the gap."
        )
    if name in grid.ranges:
        grid = _with_ends(grid, name, added(_ends(grid, name), lambda x: x.cumsum(axis=0)))
    return _with(grid, name, np.where(known, np.nancumsum(counts, axis=0), np.nan))


def _without_negatives(grid: Grid, name: str, policy: str | None, notes: Notes) -> Grid:
    values = grid.series[name]
    negative = values < 0
    if name in grid.ranges:
        negative &= ~is_range(grid.ranges[name])
    if policy in ("missing", "zero"):
        return _with(grid, name, np.where(negative, 0.0 if policy == "zero" else np.nan, values))
    if policy is None and negative.any() and has_negative_codes(values):
        first = np.argwhere(negative)[0]
        notes.add(
            "negative",
            f"`{name}` has {counted(int(negative.sum()), 'negative count')}, first "
            f"{values[tuple(first)]:.15g} on {grid.when(first[0])}. They were read as they stand, "
            'so they lower any sum, and a model of counts refuses them. Give negatives="missing", '
            'negatives="zero" or negatives="keep".',
        )
    return grid


def _check_reported(grid: Grid, name: str, notes: Notes) -> None:
    values = grid.series[name]
    days = grid.times[_reported(values)]
    if not days.size:
        notes.add("no values", f"`{name}` has no values in the chosen rows.")
    elif (
        grid.dated
        and name not in grid.periods
        and len(days) >= _TELLING
        and set(days % 7) | {_SATURDAY} == set(range(7)) - {_SUNDAY}
        and np.any(_changes(values) < 0)
    ):
        notes.add(
            "weekends",
            f"`{name}` is never reported on a Sunday, and each count is taken to cover one day. "
            f"Give {argument('periods', {name: 'previous'})} if Monday's takes in the weekend, or "
            f"{argument('periods', {name: 1})} if not.",
        )


def _weekly(grid: Grid, weeks: str, notes: Notes) -> Grid:
    """Sums over the weeks that the counts cover in full, dated by their last days."""
    if not grid.dated or np.any(grid.times % 1):
        raise DataError("Only counts for whole dates can be added up to weeks.")
    ends = grid.times + (_LAST_WEEKDAY[weeks] - grid.times) % 7
    week = ((ends - ends[0]) // 7).astype(int)
    times = np.arange(ends[0], ends[-1] + 1, 7)

    def by_week(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(times), *values.shape[1:]))
        np.add.at(sums, week, values)
        return sums

    series = {}
    for name, values in grid.series.items():
        changes = _changes(values)
        if np.sum(changes > 0) >= _TELLING and np.sum(changes < 0) <= len(changes) / 50:
            notes.add(
                "sum of totals",
                f"`{name}` hardly ever falls. If it is a running total, its weekly sums mean "
                f"nothing: give {argument('to_counts', name)}.",
            )
        windows = _windows(grid, name)
        windows = np.ones(len(week)) if windows is None else windows
        within = np.where(grid.times - windows >= ends - 7, windows, 0)
        covered = by_week((~np.isnan(values).T * within).T)
        series[name] = np.where(covered == 7, by_week(np.nan_to_num(values)), np.nan)
        if _reported(values).any() and not _reported(series[name]).any():
            notes.add(
                "no weeks",
                f"`{name}` covers no week in full, so all its values were left out. If each is "
                f"for a week, give {argument('periods', {name: 7})}, and the `weeks` that end on "
                "its dates.",
            )
    whole = np.flatnonzero(np.any([_reported(values) for values in series.values()], axis=0))
    if not whole.size:
        raise NoWholeWeekError(
            f"The counts cover no {weeks.upper()} week in full, so there are no weekly sums. Weeks "
            'end on Sunday with weeks="iso", and on Saturday with weeks="mmwr".'
        )
    weekly = grid._replace(times=times, series=series, periods=dict.fromkeys(series, 7.0))
    weekly = weekly._replace(ranges={n: added(_ends(grid, n), by_week) for n in grid.ranges})
    return weekly.take(np.arange(whole[0], whole[-1] + 1))
