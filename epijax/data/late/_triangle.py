"""A series' vintages as a reporting triangle: each count by the step of time and its age then."""

from typing import NamedTuple

import numpy as np

from epijax.data._holidays import Calendar, holidays_between
from epijax.data._observations import Observations
from epijax.data._ranges import is_range
from epijax.runtime._errors import DataError

MOST_AGES = 100  # in steps; a count is final by then, unless the user gives `longest`
RECENT_ROWS = 56  # that show a series' own trend and scatter: eight of each weekday
_MEMORY_DAYS, _MEMORY_RELEASES = 56, 8  # so that every weekday, or age, is seen eight times
_HALF_LIVES_KEPT = 3  # older releases would have under an eighth of the weight
_LONGEST_GAP = 7  # in steps, between two releases that are compared, unless longer ones are usual
_LEVEL_OF_RATES = 1000.0  # values that are not counts are scaled to this, so chance hardly matters
_MONDAY, _TUESDAY, _SATURDAY, _SUNDAY = 0, 1, 5, 6


class Triangle(NamedTuple):
    """A step is as long as a row. The last is today, and the last row is of age 0 then."""

    counts: np.ndarray  # (step, age, stratum), and NaN where unknown
    before: np.ndarray  # the same rows one step earlier
    released: np.ndarray  # whether a vintage came out at each step
    times: np.ndarray  # of the steps, as day numbers for dated data
    clock: np.ndarray  # steps since the first, without most of any long gap
    step: float
    wait: float  # from the time of the row of age 0 to its step's
    oldest: int  # the age at which a count is final at the latest
    half_life: float  # of what is learnt, in steps
    daily: bool  # and dated, so that there are weekdays
    holidays: np.ndarray  # as day numbers
    unit: float  # the series' own for each one counted here
    strata: np.ndarray  # the places, among the series' own, of those that have values
    ages: np.ndarray  # of the data's rows today; negative for rows after the last report

    def until(self, last: int) -> "Triangle":
        """As it stood at an earlier step."""
        first = int(np.argmax(self.clock > self.clock[last] - 2 * self.half_life))
        by_step = ("counts", "before", "released", "times", "clock")
        return self._replace(**{name: getattr(self, name)[first : last + 1] for name in by_step})

    @property
    def stride(self) -> float:
        """The usual number of steps between releases."""
        return _usual_gap(self.clock[self.released])

    @property
    def compared(self) -> np.ndarray:
        """Where a count is known at a step and the one before."""
        return ~np.isnan(self.counts + self.before)

    def kinds(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kind of the step at each time, numbered from 0 to 6: as a rule, and as it fell.

        For days it is the weekday. A holiday then counts as a day of a weekend, and the two days
        after it as Monday and Tuesday. A longer step is of kind 1 if it holds a holiday.
        """
        if not self.daily:
            earlier, passed = np.searchsorted(self.holidays, [times - self.step, times], "right")
            return np.zeros(times.shape, int), (earlier < passed).astype(int)
        days = np.round(times).astype(int)
        # Day 0, 1970-01-01, was a Thursday.
        weekday = (days + 3) % 7
        today, yesterday, earlier = (
            ((weekday - back) % 7 >= _SATURDAY) | np.isin(days - back, self.holidays)
            for back in range(3)
        )
        cases = [today & yesterday, today, yesterday, earlier]
        return weekday, np.select(cases, [_SUNDAY, _SATURDAY, _MONDAY, _TUESDAY], weekday)


def triangle_of(
    data: Observations, series: str, calendar: Calendar, longest: float | None
) -> Triangle:
    vintages, dated = data._known_vintages(), data._first_day is not None
    assert vintages is not None
    values = vintages.series[series].reshape(len(vintages.times), -1)
    if series in vintages.ranges:
        values = np.where(is_range(vintages.ranges[series]).reshape(values.shape), np.nan, values)
    rows = data.times + (int(data._first_day) if dated else 0)
    reported = rows[~np.isnan(data[series]).reshape(len(data), -1).all(axis=1)]
    if not reported.size:
        raise DataError(f"`{series}` has no values.")
    step = _step(reported, data.period(series))
    as_of = np.floor(vintages.as_of) if dated and step >= 1 else vintages.as_of
    back, releases = _releases(np.unique(as_of), step)

    # Counts may come out less often than their rows, as daily ones do once a week.
    stride = _usual_gap(-back)
    half_life = max(_MEMORY_RELEASES * stride, _MEMORY_DAYS / step * dated)
    gaps = np.r_[0, -np.diff(back)]
    joined = gaps <= max(_LONGEST_GAP, 2 * stride)
    # Reporting may have changed in a long gap, but what came before it still counts.
    clock = np.cumsum(np.where(joined, gaps, np.minimum(gaps, half_life)))
    kept = clock >= clock[-1] - _HALF_LIVES_KEPT * half_life
    back, releases, joined, clock = back[kept], releases[kept], joined[kept], clock[kept]

    # Rows are numbered back from the last report, and a row's age is its number less the step's.
    numbers = np.round((reported[-1] - vintages.times) / step).astype(int)
    wait = releases[-1] - reported[-1]
    oldest = int((MOST_AGES * step if longest is None else longest) / step - wait / step + 1e-6)
    width = min(max(oldest + 1, RECENT_ROWS), numbers.max() + 1)
    on_grid = np.isin(vintages.times, reported)
    unit = _unit(values[on_grid])
    known = np.where(values >= 0, values / unit, np.nan)[on_grid]
    # A grid of two dimensions of strata may be mostly empty.
    strata = ~np.isnan(known).all(axis=0)
    if not strata.any():
        raise DataError(f"`{series}` has no exact value of 0 or more to learn its revisions from.")
    known = known[:, strata]
    snapshots = _snapshots(known, numbers[on_grid], as_of[on_grid], releases, back[0] + width)

    steps = _steps(snapshots, back, clock, joined)
    times = releases[-1] - step * np.array([each.back for each in steps])
    reach = (width + 2) * step
    return Triangle(
        counts=np.array([each.rows[each.back :][:width] for each in steps]),
        before=np.array([each.before[each.back :][:width] for each in steps]),
        released=np.array([each.released for each in steps]),
        times=times,
        clock=np.array([each.clock for each in steps]),
        step=step,
        wait=wait,
        oldest=min(oldest, width - 1),
        half_life=half_life,
        daily=dated and step == 1,
        holidays=_holidays(calendar, dated, times[0] - reach, times[-1] + reach),
        unit=unit,
        strata=np.flatnonzero(strata),
        ages=np.round((reported[-1] - rows) / step).astype(int),
    )


class _Step(NamedTuple):
    back: int  # from today
    clock: float
    rows: np.ndarray
    before: np.ndarray
    released: bool


def _steps(
    snapshots: np.ndarray, back: np.ndarray, clock: np.ndarray, joined: np.ndarray
) -> list[_Step]:
    """What came between two `joined` releases is spread evenly over the steps between them."""
    steps = []
    for i, new in enumerate(snapshots):
        if not (i and joined[i]):
            steps.append(_Step(back[i], clock[i], new, np.full_like(new, np.nan), True))
            continue
        gap, old = back[i - 1] - back[i], snapshots[i - 1]
        between = [old, *(old + (new - old) * passed / gap for passed in range(1, gap)), new]
        for passed in range(1, gap + 1):
            left, rows = gap - passed, between[passed]
            steps.append(
                _Step(back[i] + left, clock[i] - left, rows, between[passed - 1], not left)
            )
    return steps


def _usual_gap(steps: np.ndarray) -> float:
    return float(np.median(np.diff(steps))) if len(steps) > 1 else 1.0


def _step(times: np.ndarray, period: float) -> float:
    """The period, or the least time between rows that come at uneven times."""
    gaps = np.diff(times) / period
    # Months differ from their mean length by under a tenth.
    even = np.all((np.abs(gaps - np.round(gaps)) < 0.1) & (gaps > 0.5))
    if even:
        return period
    whole = np.all(times % 1 == 0)
    return float(np.gcd.reduce(np.diff(times).astype(int)) if whole else np.diff(times).min())


def _releases(dates: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps before today that had a release, oldest first, and the nearest release to each."""
    distance = (dates[-1] - dates) / step
    back = np.round(distance).astype(int)
    order = np.lexsort((np.abs(distance - back), -back))
    nearest = order[np.r_[True, np.diff(back[order]) != 0]]
    return back[nearest], dates[nearest]


def _snapshots(
    values: np.ndarray, rows: np.ndarray, as_of: np.ndarray, releases: np.ndarray, count: int
) -> np.ndarray:
    """The last `count` rows as each release had them. `values` are in order of row and `as_of`."""
    entries = np.flatnonzero(rows < count)
    latest = np.full((len(releases), count), -1)
    np.maximum.at(latest, (np.searchsorted(releases, as_of[entries]), rows[entries]), entries)
    latest = np.maximum.accumulate(latest, axis=0)
    return np.where(latest[..., None] >= 0, values[latest], np.nan)


def _unit(values: np.ndarray) -> float:
    positive = values[values > 0]
    return 1.0 if np.all(positive % 1 == 0) else float(positive.mean()) / _LEVEL_OF_RATES


def _holidays(calendar: Calendar, dated: bool, first: float, last: float) -> np.ndarray:
    if calendar and not dated:
        raise DataError("`holidays` needs dated data, and these have numbers for times.")
    return holidays_between(calendar, first, last) if calendar else np.zeros(0, int)
