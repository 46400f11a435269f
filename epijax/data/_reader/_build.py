"""From the records of a file, or of a part of it, to `Observations`."""

from functools import cached_property

import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.data._ranges import Ranged
from epijax.data._reader import _history
from epijax.data._reader._convert import convert
from epijax.data._reader._grid import (
    Grid,
    case_axis,
    check_jump,
    check_values,
    make_grid,
    report_axis,
    survey_grid,
)
from epijax.data._reader._layout import Layout
from epijax.data._reader._messages import Notes
from epijax.data._reader._new_reports import release_dates, running_sums
from epijax.data._reader._options import Options
from epijax.data._reader._records import Records
from epijax.data._reader._sums import check_no_rates
from epijax.data._reader._totals import check_no_totals
from epijax.data._spans import AGE
from epijax.data._times import as_dates
from epijax.runtime._errors import DataError


class Builder:
    """`values` counts all that it has built."""

    def __init__(self, records: Records, layout: Layout, options: Options, notes: Notes) -> None:
        self._all, self._layout, self._options, self._notes = records, layout, options, notes
        self._axes: dict[bytes | float, np.ndarray] = {}
        self.values = 0
        self._surveys = records.since is not None or options.repeats == "keep"
        needs = {"as_of": records.as_of is not None}
        for name in ("as_of", "line_list", "weekly", "to_counts", "to_totals"):
            if self._surveys and needs.get(name, getattr(options, name)):
                raise DataError(
                    f"`{name}` needs one row for each time, but rows with spans, bands of ages "
                    "and kept `repeats` are each a survey of their own. Leave one or the other out."
                )

    def build(self, records: Records) -> Observations:
        revised = records.as_of is not None
        latest = records
        if revised and not self._options.line_list:
            latest = _history.latest_rows(records)
        if not self._surveys:
            check_jump(latest, self._notes)
        if self._layout.sum_over:
            check_no_totals(latest, self._layout, self._notes)
            check_no_rates(latest, self._layout, self._notes)
        grid = self._grid(latest, np.inf, self._notes)
        if revised:
            grid = self._revised_grid(records)
        self.values += sum(series.size for series in grid.series.values())
        check_values(self.values)
        clock = as_dates if grid.dated else np.asarray
        ranged = {name: Ranged(grid.series[name], ends) for name, ends in grid.ranges.items()}
        return Observations(
            pd.Index(grid.times, name=AGE) if records.by_age else clock(grid.times),
            grid.series | ranged,
            periods=grid.periods,
            labels=grid.labels,
            constants=grid.constants,
            as_of=None if grid.as_of is None else clock(grid.as_of),
            since=None if grid.since is None else clock(grid.since),
            repeats="keep" if self._surveys else None,
        )

    def _revised_grid(self, records: Records) -> Grid:
        if self._options.line_list:
            dates = self._releases
            records = running_sums(records, self._all.times.min(), dates[0])
        else:
            dates = np.unique(np.asarray(records.as_of))
        vintages = _history.known_rows(records, dates)
        # The warnings are those of the last vintage.
        return _history.revised_grid(vintages, lambda rows, date: self._grid(rows, date, Notes()))

    def _grid(self, records: Records, date: float, notes: Notes) -> Grid:
        if self._surveys:
            grid = survey_grid(records, self._layout, self._options, notes)
        else:
            grid = make_grid(records, self._axis(records, date), self._layout, self._options, notes)
        return convert(grid, records.start, self._options, notes)

    def _axis(self, records: Records, date: float) -> np.ndarray:
        """The times of the rows, as of a date."""
        if not self._options.line_list:
            key = np.unique(records.times).tobytes()
            if key not in self._axes:
                self._axes[key] = report_axis(records)
            return self._axes[key]
        # The parts of a line list share their times: a day without a case is a zero in each.
        if date not in self._axes:
            self._axes[date] = self._case_axis(date)
        return self._axes[date]

    def _case_axis(self, date: float) -> np.ndarray:
        """A line list with dates of report runs to the day of its vintage, and no further."""
        cases = self._all
        if cases.as_of is None:
            return case_axis(cases, self._options)
        times, first_reports = self._first_reports
        date = min(date, self._releases[-1])
        # The running week can have cases before it ends.
        end = min(cases.end, times[first_reports <= date].max(initial=date))
        axis = case_axis(cases._replace(times=times, end=end), self._options)
        return axis[axis <= end]

    @cached_property
    def _first_reports(self) -> tuple[np.ndarray, np.ndarray]:
        """Each time in a line list, and the date of its first report."""
        first = pd.Series(self._all.as_of).groupby(self._all.times).min()
        return first.index.to_numpy(), first.to_numpy()

    @cached_property
    def _releases(self) -> np.ndarray:
        return release_dates(self._all, self._options)
