"""A series' vintages as a reporting triangle: each count by the step of time and its age then."""

from typing import NamedTuple

import numpy as np

from epijax.data._holidays import Calendar, holidays_between
from epijax.data._observations import Observations
from epijax.data._ranges import is_range
from epijax.data._vintages import Vintages
from epijax.data.late._steps import in_steps, one_offs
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
    one_off: np.ndarray  # (step, stratum): whether it was a restatement, not to be expected again
    silent: np.ndarray  # the same: for how many steps it has had no release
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
        by_step = ("counts", "before", "one_off", "silent", "released", "times", "clock")
        then = self._replace(**{name: getattr(self, name)[first : last + 1] for name in by_step})
        if not then.silent[-1].any():
            return then
        # The steps of a silence were filled in from the release that ended it.
        steps, counts = last + 1 - first, then.counts.copy()
        is_silent = np.arange(steps)[::-1, None] < then.silent[-1]
        for stratum in np.flatnonzero(then.silent[-1]):
            missed = min(then.silent[-1, stratum], steps - 1)
            rows = np.r_[np.full(missed, np.nan), counts[-1 - missed, :, stratum]]
            counts[-1, :, stratum] = rows[: counts.shape[1]]
        return then._replace(
            counts=counts, before=np.where(is_silent[:, None], np.nan, then.before)
        )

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
    rows = data.times + (int(data._first_day) if dated else 0)
    reported = rows[~np.isnan(data[series]).reshape(len(data), -1).all(axis=1)]
    if not reported.size:
        raise DataError(f"`{series}` has no values.")
    vintages = vintages.take(np.isin(vintages.times, reported))
    values, strata, unit = _values(vintages, series)
    step = _step(reported, data.period(series))
    as_of = np.floor(vintages.as_of) if dated and step >= 1 else vintages.as_of
    # Rows are numbered back from the last report, and a row's age is its number less the step's.
    numbers = np.round((reported[-1] - vintages.times) / step).astype(int)
    back, releases = _releases(as_of, numbers, step)

    # Counts may come out less often than their rows, as daily ones do once a week.
    stride = _usual_gap(-back)
    half_life = max(_MEMORY_RELEASES * stride, _MEMORY_DAYS / step * dated)
    gaps, longest_gap = np.r_[0, -np.diff(back)], max(_LONGEST_GAP, 2 * stride)
    # Reporting may have changed in a long gap, but what came before it still counts.
    clock = np.cumsum(np.where(gaps <= longest_gap, gaps, np.minimum(gaps, half_life)))
    kept = clock >= clock[-1] - _HALF_LIVES_KEPT * half_life
    back, releases, clock = back[kept], releases[kept], clock[kept]

    wait = releases[-1] - reported[-1]
    oldest = max(int(((longest or MOST_AGES * step) - wait) / step + 1e-6), 0)
    width = max(min(max(oldest + 1, RECENT_ROWS), numbers.max() + 1), 2)
    snapshots = _snapshots(values, numbers, as_of, releases, back[0] + width)
    steps = in_steps(snapshots, back, width, longest_gap)
    times, reach = releases[-1] - step * steps.back, (width + 2) * step
    return Triangle(
        counts=steps.counts,
        before=steps.before,
        one_off=one_offs(steps.counts, steps.before, stride * step < 7 and dated),
        silent=steps.silent,
        released=np.isin(steps.back, back),
        times=times,
        clock=np.interp(-steps.back, -back, clock),
        step=step,
        wait=wait,
        oldest=oldest,
        half_life=half_life,
        daily=dated and step == 1,
        holidays=_holidays(calendar, dated, times[0] - reach, times[-1] + reach),
        unit=unit,
        strata=strata,
        ages=np.round((reported[-1] - rows) / step).astype(int),
    )


def _values(vintages: Vintages, series: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Those to learn from, as counts; the strata that have any; and their unit."""
    values = vintages.series[series].reshape(len(vintages.times), -1)
    usable = values >= 0
    if series in vintages.ranges:
        usable &= ~is_range(vintages.ranges[series]).reshape(values.shape)
    if not (strata := np.flatnonzero(usable.any(axis=0))).size:
        raise DataError(f"`{series}` has no exact value of 0 or more to learn its revisions from.")
    are_counts = np.all(values[usable] % 1 == 0)
    unit = 1.0 if are_counts else float(values[usable].mean()) / _LEVEL_OF_RATES
    return np.where(usable, values / unit, np.nan)[:, strata], strata, unit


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


def _releases(as_of: np.ndarray, rows: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps before today that had a release, oldest first, and the nearest release to each."""
    dates, release = np.unique(as_of, return_inverse=True)
    newest = np.full(len(dates), rows.max())
    np.minimum.at(newest, release, rows)
    newest, distance = np.minimum.accumulate(newest), (dates[-1] - dates) / step
    # A weekly release that is some days early or late still belongs to its own week.
    back = np.where(np.abs(distance - newest) < 0.9, newest, np.round(distance)).astype(int)
    back = np.minimum.accumulate(back)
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


def _holidays(calendar: Calendar, dated: bool, first: float, last: float) -> np.ndarray:
    if calendar and not dated:
        raise DataError("`holidays` needs dated data, and these have numbers for times.")
    return holidays_between(calendar, first, last) if calendar else np.zeros(0, int)
