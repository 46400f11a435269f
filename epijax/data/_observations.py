"""Observed series on one time axis."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from epijax.data._columns import Columns
from epijax.data._display import as_html, as_text
from epijax.data._ranges import Ranged, described, is_range, terms_needed
from epijax.data._row_times import row_times
from epijax.data._schedule import Schedule, future_reports, schedule_of
from epijax.data._spans import quadrature
from epijax.data._times import (
    as_dates,
    day_number,
    describe_time,
    is_date,
)
from epijax.data._vintages import WITHHELD, Vintages
from epijax.runtime._errors import DataError, listing, unknown_name
from epijax.runtime._jaxprs import is_traced


@jax.tree_util.register_pytree_node_class
class Observations:
    """Series of counts or measurements at shared times.

    `data["cases"]` is a series, `"cases" in data` tells whether there is one, and `len(data)` is
    the number of times. It is a pytree: values, ranges, constants, covariates and the first date
    are leaves, so new data of the same shape and time steps reuse compiled code.

    Parameters
    ----------
    times
        Numbers or dates, in any order. Dates become days since the first date. For a survey by
        age, bands such as `"5-9"`, or a pandas object named `age`.
    series
        Arrays of shape (time, *strata) by name, with NaN where a value is missing. A pandas
        object with dates as its index is matched to the times by date. A value may be a range:
        text such as `"<5"` or `"1-9"`, or a `pandas.Interval`. `data[name]` then holds a number in
        that range, and likelihoods score the range itself. Among exact zeros, `"<5"` is 1 to 4.
    periods
        By series, the window that each count covers: a length, a length for each row, or
        `"previous"` for the time since the series' last report. Regular series need none.
    labels
        The labels of each dimension of strata, in the order of the axes.
    constants
        Numbers or arrays by name, such as a population.
    covariates
        By name, arrays with one row for each time.
    as_of
        For data that were revised, the date from which each row was known. A time can then have
        several rows, and the data hold the latest of each.
    limits
        By series, a limit of detection: a number, or one for each row or each value. Of values at
        or below it, only that is known.
    since
        For surveys, the time at which each one's fieldwork began. `times` has its end.
    repeats
        `"keep"` lets several rows have one time, as surveys can. Each is an observation of its own.

    Attributes
    ----------
    constants, covariates
        As given, each as a dict of arrays.
    """

    _vintages: Vintages | None = None
    _spans: tuple[float, ...] | None = None  # how long before its time each row began
    _axis = ""  # "age", where the times are ages
    _unit: str | None = None  # that of times without dates
    _averaged = False  # whether a model has called `average`

    def __init__(
        self,
        times: Any,
        series: Mapping[str, Any],
        *,
        periods: Mapping[str, Any] | None = None,
        labels: Mapping[str, Sequence[Any]] | None = None,
        constants: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        as_of: Any = None,
        limits: Mapping[str, Any] | None = None,
        since: Any = None,
        repeats: str | None = None,
    ) -> None:
        when = row_times(times, since, as_of, repeats)
        self._spans, self._axis, self._unit = when.spans, when.axis, when.unit
        if not isinstance(series, Mapping) or not series:
            raise DataError('Give the series as a dict, such as {"cases": counts}.')
        for argument, given in (("periods", periods or {}), ("limits", limits or {})):
            if not isinstance(given, Mapping):
                raise DataError(f"Give `{argument}` as a dict by series, not as {given!r}.")
            for name in given.keys() - series.keys():
                raise unknown_name(f"`{argument}` names", name, "series", series)
        self._labels = tuple((dim, tuple(names)) for dim, names in (labels or {}).items())
        self.constants: dict[str, Any] = {k: np.array(v) for k, v in (constants or {}).items()}
        columns = Columns(when.given, when.order, [names for _, names in self._labels])
        read = {n: columns.series(n, values, (limits or {}).get(n)) for n, values in series.items()}
        rows = (
            {name: values for name, (values, _) in read.items()},
            {name: columns.read(name, values) for name, values in (covariates or {}).items()},
            {name: columns.period(name, period) for name, period in (periods or {}).items()},
            {name: ends for name, (_, ends) in read.items() if ends is not None},
        )
        if when.as_of is None:
            self._set_rows(when.times, when.dated, *rows)
        else:
            self._set_vintages(Vintages(when.times, when.as_of, *rows).changes(), when.dated)

    def _set_rows(
        self,
        times: np.ndarray,
        dated: bool,
        series: dict[str, Any],
        covariates: dict[str, Any],
        periods: dict[str, Any],
        ranges: dict[str, np.ndarray],
    ) -> None:
        self._first_day: Any = np.int64(np.floor(times[0])) if dated else None
        self._times = tuple((times - (self._first_day if dated else 0)).tolist())
        self._series, self.covariates = series, covariates
        self._ranges = {name: ends for name, ends in ranges.items() if is_range(ends).any()}
        self._terms = {name: terms_needed(ends) for name, ends in self._ranges.items()}
        self._schedules = {name: self._schedule(name, periods.get(name)) for name in series}
        for name in series:
            self._dims(name)

    def _set_vintages(self, vintages: Vintages, dated: bool) -> None:
        self._vintages, last = vintages, vintages.latest()
        self._set_rows(last.times, dated, last.series, last.covariates, last.periods, last.ranges)

    @property
    def times(self) -> np.ndarray:
        """The times as floats: days since the first date, for dated data."""
        return np.array(self._times)

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        """The dates, or None."""
        return None if self._first_day is None else as_dates(int(self._first_day) + self.times)

    @property
    def time_unit(self) -> str | None:
        """What the times count: `"day"`, `"week"`, `"month"` or `"year"`, or None if unknown.

        Dates count days. Numbers go by the name of their column, or of their pandas object.
        """
        return self._unit if self._first_day is None else "day"

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the series."""
        return tuple(self._series)

    @property
    def labels(self) -> dict[str, tuple[Any, ...]]:
        """The labels of each dimension of strata."""
        return dict(self._labels)

    @property
    def vintages(self) -> pd.DataFrame | None:
        """Each revision of the series, or None for data that were built without `as_of`.

        The index is the date (or time) and `as_of`, and the columns are those of `to_dataframe`.
        There is a row only where a value is new or has changed.
        """
        if (vintages := self._known_vintages()) is None:
            return None
        axes = [vintages.times, vintages.as_of]
        index = pd.MultiIndex.from_arrays(
            axes if self._first_day is None else list(map(as_dates, axes)),
            names=[self._index().name, "as_of"],
        )
        return pd.DataFrame(self._columns(vintages.series, vintages.ranges), index=index)

    def as_of(self, date: Any) -> "Observations":
        """The data as they stood at the end of a day, or at a time, with the vintages until then.

        The rows end at the last date of which anything was known.
        """
        if (vintages := self._known_vintages()) is None:
            raise DataError(
                "The data have no vintages. Read them with the column that dates each revision as "
                "`as_of`; or, to drop the later dates alone, with `end`."
            )
        dated = self._first_day is not None
        moment = float(self.time(date)) + (int(self._first_day) if dated else 0)
        known = (
            vintages.as_of < moment + 1 if dated and moment % 1 == 0 else vintages.as_of <= moment
        )
        if not known.any():
            first = describe_time(vintages.as_of.min(), 0 if dated else None)
            raise DataError(f"Nothing was known as of {date}: the first vintage is of {first}.")
        data = copy.copy(self)
        data.constants = copy.deepcopy(self.constants)
        data._set_vintages(vintages.take(known), dated)
        return data

    def time(self, date: Any) -> Any:
        """The time of a date. A number is returned as it is. This works inside a model."""
        if not is_date(date):
            return date
        if self._first_day is None:
            raise DataError(f"The data have no dates, so {date} has no time. Give a number.")
        return day_number(date) - self._first_day

    def period(self, name: str, *, by_row: bool = False) -> Any:
        """The usual time between the reports of a series. This works inside a model.

        With `by_row` it is the length of each row's own window, and 0 where no report is due.
        """
        self._check_name(name)
        return self.times - self._window_starts(name) if by_row else self._schedules[name].step

    def average(self, curve: Callable[[Any], Any]) -> Any:
        """The mean of a curve over each row's fieldwork or band of ages. This works inside a model.

        `curve` takes one time or age, and is written with `jax.numpy`. It returns a number, or an
        array with one for each stratum. A row without a span gets the curve's value at its time.
        """
        rule = quadrature(self._span_starts(), self.times)
        self._averaged = True
        return rule.means(jax.vmap(curve)(rule.times))

    def to_dataframe(self, *, periods: bool = False) -> pd.DataFrame:
        """A row for each time, and a column for each series and stratum.

        With `periods`, a series whose windows vary has their lengths in a column `NAME (period)`.
        Ranges are text, such as `<5`. The start of each row's span is in a column `since`.
        """
        columns = self._columns(self._series, self._ranges)
        if self._spans is not None:
            columns = {"since": self._since().to_numpy()} | columns
        for name, schedule in self._schedules.items():
            lengths = schedule.lengths or ()
            varies = not schedule.monthly and len(set(lengths) - {0.0}) > 1
            if periods and varies and self._spans is None:
                columns[f"{name} (period)"] = np.where(self._due(name), lengths, np.nan)
        return pd.DataFrame(columns, index=self._index())

    def to_string(self) -> str:
        """What a notebook shows, as plain text: a summary, and the first and last rows."""
        return as_text(self)

    def __getitem__(self, name: str) -> Any:
        self._check_name(name)
        return self._series[name]

    def __contains__(self, name: object) -> bool:
        return name in self._series

    def __len__(self) -> int:
        return len(self._times)

    def __repr__(self) -> str:
        if self._traced():
            return f"Observations({listing(self.names)})"
        lines = [f"Observations: {len(self)} rows, {self._when(0)} to {self._when(-1)}"]
        for name, values in self._series.items():
            present, spacing = int(np.sum(~np.isnan(values))), self._spacing(name)
            ranges = int(np.sum(self._is_range(name)))
            known = f"{present} values" + f" ({ranges} as ranges)" * bool(ranges)
            lines.append(f"  {name}: {known}, {self._skipped(name)} missing, {spacing}")
        if self._vintages is not None and len(dates := np.unique(self._vintages.as_of)):
            origin = None if self._first_day is None else 0
            first, last = (describe_time(dates[end], origin) for end in (0, -1))
            lines.append(f"  vintages: {len(dates)}, as of {first} to {last}")
        return "\n".join(lines)

    def _spacing(self, name: str) -> str:
        schedule = self._schedules[name]
        if self._spans is not None:
            return "each over its span"
        if schedule.lengths is None:
            return "no clear period"
        if self._first_day is None:
            return f"every {schedule.step:g}"
        if schedule.monthly:
            return "every month"
        return "every day" if schedule.step == 1 else f"every {schedule.step:g} days"

    def _repr_html_(self) -> str | None:
        return None if self._traced() else as_html(self)

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves = (list(self._series.values()), self._first_day, self.constants, self.covariates)
        rows = self._times, self._spans, self._axis, self._unit
        by_series = tuple(self._schedules.items()), tuple(self._terms.items())
        return (*leaves, self._ranges), (*rows, *by_series, self._labels, self._vintages)

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Observations":
        data = object.__new__(cls)
        data._times, data._spans, data._axis, data._unit = structure[:4]
        schedules, terms, data._labels, vintages = structure[4:]
        data._vintages = WITHHELD if vintages is not None and is_traced(leaves) else vintages
        values, data._first_day, data.constants, data.covariates, data._ranges = leaves
        data._schedules, data._terms = dict(schedules), dict(terms)
        data._series = dict(zip(data._schedules, values, strict=True))
        return data

    # The methods below serve the rest of the package.

    def _check_name(self, name: str) -> None:
        if name not in self._series:
            raise unknown_name("The data have no series", name, "series", self._series)

    def _known_vintages(self) -> Vintages | None:
        if self._vintages is WITHHELD:
            raise DataError("Vintages do not pass into compiled code. Read them outside `jax.jit`.")
        return self._vintages

    def _columns(self, series: dict[str, Any], ranges: dict[str, Any]) -> dict[str, np.ndarray]:
        """A column for each series and stratum."""
        columns = {}
        for name, values in series.items():
            if name in ranges:
                values, ranged = values.astype(object), is_range(ranges[name])
                values[ranged] = list(map(described, ranges[name][ranged]))
            axes = [
                self.labels.get(dim, range(size))
                for dim, size in zip(self._dims(name), values.shape[1:], strict=True)
            ]
            for index in np.ndindex(values.shape[1:]):
                cell = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
                columns[f"{name}[{cell}]" if index else name] = np.asarray(values)[:, *index]
        return columns

    def _traced(self) -> bool:
        return is_traced(self)

    def _when(self, row: int | np.integer) -> str:
        """A row's date or time, for messages."""
        if self._axis:
            start, end = self._span_starts()[row], self._times[row]
            return f"{self._axis} " + f"{start:g} to " * bool(start < end) + f"{end:g}"
        dated = self._first_day is not None and not self._traced()
        return describe_time(self._times[row], int(self._first_day) if dated else None)

    def _index(self) -> pd.Index:
        """The dates, named "date", or else the times, named "time"."""
        return pd.Index(self.times, name="time") if self.dates is None else self.dates

    def _span_starts(self) -> np.ndarray:
        """When each row began, which is its own time if it has no span."""
        return self.times - np.array(self._spans or 0.0)

    def _since(self) -> pd.Index:
        """The same, as dates if the data have them."""
        starts = self._span_starts()
        return pd.Index(starts) if self.dates is None else as_dates(int(self._first_day) + starts)

    def _starts_in_time(self, t0: Any) -> Any:
        """Whether a process has begun by the start of every span. A known `t0` must have."""
        starts = self._span_starts()
        if not is_traced(t0) and t0 > starts.min():
            raise DataError(
                f"The span that ends on {self._when(np.argmin(starts))} starts at time "
                f"{starts.min():g}, before the process does. Give the process that `t0`, or an "
                "earlier one."
            )
        return t0 <= starts.min()

    def _has_repeats(self) -> bool:
        return len(set(self._times)) < len(self)

    def _is_range(self, name: str) -> Any:
        """Which of a series' values are ranges."""
        if name not in self._ranges:
            return np.zeros(self[name].shape, bool)
        return is_range(self._ranges[name])

    def _ranged(self, name: str) -> Ranged:
        return Ranged(np.asarray(self[name]), np.asarray(self._ranges[name]))

    def _dims(self, name: str) -> list[str]:
        """The names of a series' axes after time: the labelled dimensions that fit, in order."""
        shape = self[name].shape[1:]
        if not self._labels:
            return [f"{name}_dim_{axis}" for axis in range(len(shape))]
        remaining = iter(self._labels)
        dims = [next((d for d, names in remaining if len(names) == size), "") for size in shape]
        if "" in dims:
            sizes = {dim: len(names) for dim, names in self._labels}
            raise DataError(f"`{name}` has strata of shape {shape}, but `labels` has {sizes}.")
        return dims

    def _due(self, name: str) -> np.ndarray:
        """The rows on which a series is expected to report."""
        lengths = self._schedules[name].lengths
        return np.ones(len(self), bool) if lengths is None else np.array(lengths) > 0

    def _skipped(self, name: str) -> int:
        """How many of a series' expected values are missing."""
        return int(np.isnan(self[name])[self._due(name)].sum())

    def _row_starts(self) -> np.ndarray:
        """Where the time since the row before starts. The first is as long as the second."""
        times = self.times
        return np.r_[2 * times[0] - times[1] if len(times) > 1 else times[0] - 1, times[:-1]]

    def _window_starts(self, name: str) -> np.ndarray:
        """Where each row's window starts. It is empty on rows where no report is due."""
        lengths = self._schedules[name].lengths
        if lengths is None:
            raise DataError(
                f"The reports of `{name}` are too few or too uneven to tell the window that each "
                f'count covers. Build the data with periods={{"{name}": 7}} (the length of a '
                f'window), or periods={{"{name}": "previous"}} (since the last report).'
            )
        times = self.times
        starts = times - np.array(lengths)
        # A start that misses a row by rounding alone is that row.
        closest = times[np.searchsorted((times[1:] + times[:-1]) / 2, starts)]
        return np.where(np.abs(closest - starts) <= 0.02 * np.array(lengths), closest, starts)

    def _with_series(self, series: Mapping[str, Any]) -> "Observations":
        """A copy with other values in some series, on the same schedule. They may be traced."""
        data = copy.copy(self)
        data._series = {**self._series, **series}
        return data

    def _rows(self, rows: slice) -> "Observations":
        """A copy of some rows, on the same schedule. Dated times count from its first date."""
        data = self._with_series({name: values[rows] for name, values in self._series.items()})
        data._times, data._spans = self._times[rows], self._spans and self._spans[rows]
        data._ranges = {name: ends[rows] for name, ends in self._ranges.items()}
        if self._vintages is not None and self._vintages is not WITHHELD:
            times = self._vintages.times - (0 if self._first_day is None else int(self._first_day))
            data._vintages = self._vintages.take(np.isin(times, data._times))
        if self._first_day is not None:
            days = int(data._times[0])
            data._first_day = self._first_day + days
            data._times = tuple(time - days for time in data._times)
        data.covariates = {name: values[rows] for name, values in self.covariates.items()}
        data._schedules = {
            name: old._replace(lengths=old.lengths and old.lengths[rows])
            for name, old in self._schedules.items()
        }
        return data

    def _extended(self, horizon: float) -> "Observations":
        """A copy with a missing row for each report due within `horizon` of the last row."""
        first_day = None if self._first_day is None else int(self._first_day)
        reports = {
            name: future_reports(schedule, self.times, self._times[-1] + horizon, first_day)
            for name, schedule in self._schedules.items()
        }
        return self._with_rows(sorted(set().union(*reports.values())), reports)

    def _with_empty_row(self, time: float) -> "Observations":
        """A copy with a last row on which nothing is due, so that a process runs until then."""
        return self._with_rows([float(time)], dict.fromkeys(self._schedules, {}))

    def _with_rows(
        self, future: list[float], reports: Mapping[str, Mapping[float, float]]
    ) -> "Observations":
        """With missing rows at later times. `reports` has each series' windows among them."""

        def pad(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.full((len(future), *values.shape[1:]), np.nan)])

        data = self._with_series({name: pad(values) for name, values in self._series.items()})
        data._times = self._times + tuple(future)
        data._spans = self._spans and self._spans + (0.0,) * len(future)
        data._ranges = {name: pad(ends) for name, ends in self._ranges.items()}
        data.covariates = {name: pad(values) for name, values in self.covariates.items()}
        data._schedules = {
            name: old._replace(
                lengths=old.lengths
                and old.lengths + tuple(reports[name].get(t, 0.0) for t in future)
            )
            for name, old in self._schedules.items()
        }
        return data

    def _schedule(self, name: str, period: Any) -> Schedule:
        reported = ~np.isnan(self._series[name]).reshape(len(self), -1).all(axis=1)
        return schedule_of(name, period, self.times, reported, self._first_day, self._spans)
