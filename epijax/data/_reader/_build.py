"""`Observations` from records. Each vintage is built as if the file ended there."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.data._ranges import Ranged, with_exact
from epijax.data._reader import _grid
from epijax.data._reader._convert import NoWholeWeekError, check_series, convert, reported
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import Notes, argument
from epijax.data._reader._records import Records
from epijax.data._reader._releases import running_sums
from epijax.data._reader._totals import without_totals
from epijax.data._times import as_dates
from epijax.data._vintages import rows_differ
from epijax.runtime._errors import DataError

# By series, the values, the ends of any ranges, and the windows of those whose windows vary.
_Columns = dict[tuple[str, str], np.ndarray]


class Builder:
    """`values` counts all that it has built."""

    def __init__(self, records: Records, reading: Reading) -> None:
        self._all, self._reading, self._options = records, reading, reading.options
        self._surveys = records.since is not None or self._options.repeats == "keep"
        self._report_axis = cache(lambda times: _grid.report_axis(np.array(times), records.unit))
        self._case_axis = cache(self._case_times)
        self.values = 0
        for name in ("as_of", "report_delay", "line_list", "weekly", "to_counts", "to_totals"):
            if self._surveys and getattr(self._options, name):
                raise DataError(
                    f"`{name}` needs one row for each time, but rows with spans, bands of ages "
                    "and kept `repeats` are each a survey of their own. Leave one or the other out."
                )
        if self._options.line_list and records.as_of is not None:
            self._first_reports = pd.Series(records.as_of).groupby(records.times).min()
            dates = np.unique(records.as_of)
            # Each day is a vintage, or each week or month if reports come so.
            axis = (dates, records.unit and "day", dates[0], dates[-1])
            self._releases = dates if np.any(dates % 1) else _grid.case_axis(*axis)

    def build(self, records: Records) -> Observations:
        reading, options, notes = self._reading, self._options, self._reading.notes
        records = without_totals(records, reading.sum_over, reading)
        _grid.check_constants(records, bool(reading.sum_over))
        revised = records.as_of is not None and not options.line_list
        grid = self._grid(records.take(records.latest()) if revised else records, np.inf, notes)
        check_series(grid, records.start, reading)
        grid = convert(grid, records.start, options)
        for name in (name for name, values in grid.series.items() if not reported(values).any()):
            hint = f" If it is weekly already, give {argument('periods', {name: 7})}."
            problem = f"covers no week in full.{hint}" if options.weekly else "has no values."
            notes.add("no values", f"In the chosen rows, `{name}` {problem}")
        if records.as_of is not None and not options.final:
            grid = self._revised_grid(records)
        self.values += sum(series.size for series in grid.series.values())
        _grid.check_values(self.values)
        # The name of plain times can tell that they are ages, or weeks.
        name = reading.time[0] if reading.time else "year"  # a wide table's plain times are years
        clock = as_dates if grid.dated else lambda times: pd.Index(times, name=name)
        return Observations(
            clock(grid.times),
            grid.series | {name: Ranged(grid.series[name], x) for name, x in grid.ranges.items()},
            periods=grid.periods,
            labels={name: records.labels[name].cells for name in reading.strata},
            constants=grid.constants,
            as_of=None if grid.as_of is None else clock(grid.as_of),
            since=None if grid.since is None else clock(grid.since),
            repeats="keep" if self._surveys else None,
        )

    def _revised_grid(self, records: Records) -> _grid.Grid:
        dates = self._releases if self._options.line_list else np.unique(records.as_of)
        if self._options.line_list:
            records = running_sums(records, self._all.times.min(), dates[0])

        def vintage(rows: Records, date: float) -> _grid.Grid:
            # The checks and the warnings are those of the last vintage.
            return convert(self._grid(rows, date, Notes()), rows.start, self._options)

        return _changes(records, dates, vintage)

    def _grid(self, records: Records, date: float, notes: Notes) -> _grid.Grid:
        if self._surveys:
            return _grid.survey_grid(records, self._reading, notes)
        if self._options.line_list:  # its parts share their times: a day without a case is a zero
            axis = self._case_axis(date)
        else:
            axis = self._report_axis(tuple(np.unique(records.times).tolist()))
        rows = np.searchsorted(axis, records.times)
        return _grid.make_grid(records, axis, rows, self._reading, notes)

    def _case_times(self, date: float) -> np.ndarray:
        cases = self._all
        lead_in = 6 if self._options.weekly else 0  # so that the week of the first case is whole
        first = cases.start if cases.start > -np.inf else cases.times.min() - lead_in
        if cases.as_of is None:
            last = cases.end if cases.end < np.inf else cases.times.max()
            return _grid.case_axis(cases.times, cases.unit, first, last)
        # It runs to the day of its vintage, but the running week can have cases before it ends.
        date, times = min(date, self._releases[-1]), self._first_reports.index.to_numpy()
        last = min(cases.end, times[self._first_reports <= date].max(initial=date))
        return _grid.case_axis(times, cases.unit, first, last)


def _changes(records: Records, dates: np.ndarray, build: Callable[..., _grid.Grid]) -> _grid.Grid:
    """The rows that are new or changed in each vintage of what `build` makes."""
    changes: list[tuple[np.ndarray, float, _Columns]] = []
    grid: _grid.Grid | None = None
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
            grid = build(known, date)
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
        _grid.check_values(size := size + sum(values.size for values in changes[-1][2].values()))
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
