"""Whether the course of each series fits what it is taken for: counts, or running totals."""

import numpy as np

from epijax.data._reader._convert import chosen, reported, running_totals
from epijax.data._reader._grid import Grid
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, counted
from epijax.data._revisions import POLICIES, without_falls
from epijax.runtime._errors import DataError

_SATURDAY, _SUNDAY, _MONDAY = 2, 3, 4  # the remainders by 7 of their day numbers
_TELLING = 14  # reports, which are enough to tell a running total from a count
_WITH_WEEKEND = 1.5  # a Monday that takes in the weekend has two to three times a weekday's count


def check_series(grid: Grid, start: float, reading: Reading) -> None:
    options = reading.options
    running = chosen(grid, options.to_counts or bool(options.revisions))
    for name, values in grid.series.items():
        values = running_totals(grid, name, start) if name in running else values
        changes = np.diff(values[reported(values)], axis=0)
        rises, falls = np.sum(changes > 0), np.sum(changes < 0)
        if name in running and falls >= 5 and falls > (rises + falls) / 4:
            raise DataError(
                f"`{name}` falls {falls} times, so it is no running total. Name the series that "
                'are, as in to_counts="NAME", or read only those.'
            )
        if name in running and falls and options.revisions:
            _check_policy(grid, name, values, options.revisions)
        if name in chosen(grid, options.to_counts) or name in grid.periods:
            continue
        if options.weekly and rises >= _TELLING and falls <= np.sum(changes == changes) / 50:
            raise DataError(
                f"`{name}` hardly ever falls, and the weekly sums of a running total mean nothing. "
                f"Give {argument('to_counts', name)} if it is one, or "
                f"{argument('periods', {name: 1})} if each value is a day's count."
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
    if len(weekdays) < _TELLING or set(weekdays) | {_SATURDAY} != set(range(7)) - {_SUNDAY}:
        return
    message = (
        f"`{name}` is never reported on a Sunday. Give {argument('periods', {name: 'previous'})} "
        f"if Monday's count takes in the weekend, or {argument('periods', {name: 1})} if not."
    )
    mondays, others = values[weekdays == _MONDAY], values[weekdays != _MONDAY]
    if np.nanmean(mondays) > _WITH_WEEKEND * np.nanmean(others):
        raise DataError(f"{message} It is higher than those of other days.")
    reading.notes.add(
        "weekends", f"{message} It is like the others, so it was taken for one day's."
    )
