"""The observed series of a fit, stratum by stratum and as a whole, with their predictions."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.analysis._draws import cells, times_of
from epijax.output._course import Course, adds_up, ranges_of
from epijax.output._observed import as_reported, evened, uncensored, unsettled, with_final
from epijax.output._report._subject import Subject
from epijax.output._words import chance, day, percent, ranged, rounded

RECENT_ROWS, _RECENT_WEEKS = 42, 13
RATE = "mean count"
LONG = 70  # days, past which weekly sums read better than days


class Panel(NamedTuple):
    """One stratum of a series, or all of them added up."""

    series: str
    label: str
    course: Course
    unit: str
    summable: bool = False
    stratum: str = ""

    def weekly(self) -> "Panel":
        """Daily counts by the week, if that leaves a last week of data, and any forecast."""
        course = self.course
        if not (self.summable and course.is_daily):
            return self
        weeks = course.weekly()
        lost = course.past < len(course.times) and weeks.past == len(weeks.times)
        if lost or not weeks.past or np.isnan(weeks.data).mean() > 0.5:  # type: ignore[arg-type]
            return self
        return self._replace(course=weeks, unit="count a week") if len(weeks.due) else self

    def legible(self) -> "Panel":
        """By the week, if the days would crowd a small figure."""
        return self.weekly() if self.course.past > LONG else self

    def recent(self, since: Any = None) -> "Panel":
        """The last rows of the data, back to `since` at least, and the forecast."""
        course = (panel := self.legible()).course
        weekly = len(course.gaps) and np.median(course.gaps) == 7
        past = course.due[course.due < course.past][-(_RECENT_WEEKS if weekly else RECENT_ROWS) :]
        first = past[0] if len(past) else 0
        if since is not None:
            first = min(first, max(np.searchsorted(course.times, since) - 4, 0))
        return panel._replace(course=course.rows(int(first)))

    def forecast(self, row: int | np.integer) -> str:
        """A row's median and interval. A survey's are percentages."""
        say = rounded if self.course.tested is None else percent
        return ranged(self.course.curves[0][:, row], say)

    def reported(self, row: int | np.integer) -> str:
        """A row's value or range in the data, and its final value if that is still to come."""
        if self.course.final is None or not unsettled(self.course)[row]:
            return self._so_far(row)
        final = ranged(
            self.course.final[:, row], rounded if self.course.tested is None else percent
        )
        return f"{self._so_far(row)} so far, expected to end at {final}"

    def _so_far(self, row: int | np.integer) -> str:
        low, high = self.course.bounds[row]
        say = _in_full if self.course.tested is None else percent
        if not low < high:
            return say(low)
        if np.isinf(low) or np.isinf(high):
            return f"up to {say(high)}" if np.isinf(low) else f"{say(low)} or more"
        return f"{say(low)} to {say(high)}"

    def when(self, row: int | np.integer, year: bool = True) -> str:
        """The time that a row describes, as in "for the week to 3 March 2020"."""
        time, gaps = day(self.course.times[row], year), self.course.gaps
        if self.course.times.dtype.kind != "M":
            return f"at {time}"
        if self.unit == "count a week" or len(gaps) and np.median(gaps) == 7:
            return f"for the week to {time}"
        return f"for {time}"


def _in_full(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 else rounded(value)


def observed_panels(
    subject: Subject, draws: xr.Dataset | None = None, even: bool = True, in_full: bool = True
) -> Iterator[Panel]:
    """The default `draws` are those of the forecast, if there is a model.

    With `even`, counts in windows of uneven length are given for each unit of time. Without
    `in_full`, a series with late reports is drawn as it stands today, as its data are.
    """
    if draws is None:
        draws = xr.Dataset() if subject.model is None else subject.forecast.draws
    group = subject.group("observed_data")
    for name, observed in group.items():
        series, fitted, past = str(name), draws.get(name), len(observed) if observed.ndim else 0
        if not past:
            continue
        if fitted is not None and fitted.dims[1:] != observed.dims:
            fitted = None
        fitted = None if fitted is None else uncensored(draws, series)
        times = observed[observed.dims[0]].values if fitted is None else times_of(fitted)
        if times.dtype.kind not in "Mfiu":
            times = np.arange(len(times))
        unit = _unit(subject, draws, series, observed.values.astype(float))
        # Unless the model says that it counts events, a series may be a prevalence.
        summable = fitted is not None and adds_up(draws, series, observed=())
        for index, (labels, data) in zip(
            np.ndindex(observed.shape[1:]), cells(observed, 1), strict=True
        ):
            values = None if fitted is None else fitted.values[..., *index].astype(float)
            course = Course(times, values, data.astype(float), past)
            if in_full and fitted is not None:
                course = with_final(course, draws, series, partial(_stratum, index))
            course = as_reported(course, subject.result, series, index)
            if course.tested is not None:
                unit, summable = "share", False
            elif (
                even
                and fitted is not None
                and (rates := evened(course, subject.forecast.prediction, series))
            ):
                course, unit, summable = rates, f"{RATE} {subject.forecast.epidemic.unit}", False
            label = subject.title(name, *labels)
            yield Panel(series, label, course, unit, summable, subject.title(*labels))
        # Totals hide what their rises show.
        if (rises := draws.get(f"{series}_new")) is not None and unit == "running total":
            new = Course(times, rises.values, np.diff(observed.values, prepend=np.nan), past)
            if in_full:
                new = with_final(new, draws, f"{series}_new", partial(_stratum, ()))
            label = f"new {subject.title(name)}"
            yield Panel(f"{series}_new", label, new, since_last(times), summable=True)


def _stratum(index: tuple[int, ...], curve: xr.DataArray) -> np.ndarray:
    return curve.isel(dict(zip(curve.dims[2:], index, strict=True))).values


def by_series(
    subject: Subject, draws: xr.Dataset | None = None, even: bool = True
) -> dict[str, list[Panel]]:
    """The panels that have predictions. Running totals give way to their rises."""
    found: dict[str, list[Panel]] = {}
    for panel in observed_panels(subject, draws, even):
        if panel.course.draws is not None and len(panel.course.due):
            found.setdefault(panel.series, []).append(panel)
    return {
        name: panels
        for name, panels in found.items()
        if not (panels[0].unit == "running total" and f"{name}_new" in found)
    }


def whole(subject: Subject, panels: list[Panel]) -> Panel:
    """The one panel that speaks for a series' strata."""
    first, data = panels[0], np.array([panel.course.data for panel in panels])
    sizes = np.nansum(np.abs(data), axis=1)
    # Rates do not add up, and a file of regions often has the nation among them.
    separate = subject.compartments or first.unit != "count"  # as the strata of a process are
    has_total = not separate and len(panels) > 2 and sizes.max() > 0.49 * sizes.sum()
    if len(panels) == 1 or has_total or first.unit == "value":
        return panels[int(sizes.argmax())]
    label = f"{subject.title(first.series)} in all groups"
    course = _together([panel.course for panel in panels])
    return first._replace(label=label, course=course, stratum="")


def _together(courses: list[Course]) -> Course:
    """The sum of counts, or the share of all who were tested."""
    first = courses[0]
    weights, tested = np.ones((len(courses), len(first.times))), None
    if first.tested is not None:
        sizes = np.nan_to_num(np.array([course.tested for course in courses]))
        tested = np.where(sizes.any(axis=0), sizes.sum(axis=0), np.nan)
        weights = sizes / tested

    def total(parts: list[Any]) -> Any:
        """Of arrays whose last axis is time. A stratum in which nobody was tested adds nothing."""
        each = zip(parts, weights[:, : parts[0].shape[-1]], strict=True)
        return sum(np.where(weight == 0, 0.0, weight * part) for part, weight in each)

    ends = None if first.ends is None else ranges_of(total([c.bounds.T for c in courses]).T)
    draws, data = total([c.curves[0] for c in courses]), total([c.data for c in courses])
    final = None if first.final is None else total([c.final for c in courses])
    return first._replace(draws=draws, data=data, ends=ends, tested=tested, final=final)


def next_row(course: Course) -> int:
    """The forecast to hold against the last report: of daily ones, that of the same weekday."""
    ahead = course.due[course.due >= course.past]
    return int(ahead[6 if course.is_daily and len(ahead) >= 7 else 0])


class Rise(NamedTuple):
    """The chances that a forecast is above and below the last report, which may be a range."""

    above: float = np.nan
    below: float = np.nan
    from_range: bool = False

    @property
    def lean(self) -> float:
        """Near 1 for a sure rise, and near 0 for a sure fall. A tie counts as half."""
        if self.from_range:  # a forecast within the range could be either, so claim the least
            return float(np.clip(0.5, self.above, 1 - self.below))
        return (self.above + 1 - self.below) / 2

    @property
    def is_hidden(self) -> bool:
        """Whether the forecast most likely lies within the range of the last report."""
        return self.from_range and self.above + self.below < 0.5

    def __str__(self) -> str:
        if self.is_hidden:
            return "cannot be told"
        most = 1 - self.below if self.from_range else self.above
        return " to ".join(dict.fromkeys([chance(self.above), chance(most)]))


def chance_of_rise(course: Course) -> Rise:
    """That the report on `next_row` exceeds the last, once that is final. NaN without both."""
    before, ahead = course.due[course.due < course.past], course.due[course.due >= course.past]
    if not len(before) or not len(ahead) or course.data is None:
        return Rise()
    draws, (low, high) = course.curves[0][:, next_row(course)], course.bounds[before[-1]]
    known = ~np.isnan(draws)
    draws = draws[known]
    if not len(draws) or np.isnan(low):
        return Rise()
    if course.final is not None and unsettled(course)[before[-1]]:
        last = course.final[known, before[-1]]
        return Rise(float(np.mean(draws > last)), float(np.mean(draws < last)))
    return Rise(float(np.mean(draws > high)), float(np.mean(draws < low)), bool(low < high))


def _unit(subject: Subject, draws: xr.Dataset, series: str, values: np.ndarray) -> str:
    """What a series measures, as far as the model tells."""
    attrs = draws[series].attrs if series in draws else {}
    kind = (draws[attrs["same_as"]].attrs if "same_as" in attrs else attrs).get("kind")
    if kind == "count" and subject.timed and series in subject.data:
        schedule = subject.data._schedules[series]
        if schedule.monthly:
            return "count a month"
        lengths = set(schedule.lengths or ()) - {0.0}
        return _per(lengths, subject.data.dates is not None)
    if kind == "count":
        return since_last(times_of(draws[series]))
    if kind == "total":
        return "running total"
    return "count" if np.array_equal(values, np.round(values), equal_nan=True) else "value"


def since_last(times: np.ndarray) -> str:
    dated = times.dtype.kind == "M"
    gaps = np.diff(times) / (np.timedelta64(1, "D") if dated else 1)
    return _per(set(np.round(gaps, 9).tolist()), dated)


def _per(lengths: set[float], dated: bool) -> str:
    if len(lengths) != 1:
        return "count in each window"
    (length,) = lengths
    if dated:
        return {1.0: "count a day", 7.0: "count a week"}.get(length, f"count in {length:g} days")
    return "count per unit of time" if length == 1 else f"count in {length:g} units of time"
