"""One curve over time with its data, as plots and the report draw it."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.runtime._errors import EpijaxError

_DAY = np.timedelta64(1, "D")


class Course(NamedTuple):
    """`draws` are shaped (draw, time). The first `past` rows are no later than the data.

    Where the data are ranges, `ends` has them, shaped (row, 2). A survey's values are shares of
    the number `tested` at each time, and its rows may run `since` earlier times. Where reports
    are late, `final` has draws of what the data will be, shaped (draw, row).
    """

    times: np.ndarray
    draws: np.ndarray | None
    data: np.ndarray | None
    past: int
    ends: np.ndarray | None = None
    tested: np.ndarray | None = None
    since: np.ndarray | None = None
    along: str = "time"
    final: np.ndarray | None = None

    @property
    def bounds(self) -> np.ndarray:
        """The least and the greatest that each value of the data can be, shaped (row, 2)."""
        assert self.data is not None
        exact = np.stack([self.data, self.data], axis=1)
        return exact if self.ends is None else np.where(np.isnan(self.ends), exact, self.ends)

    @property
    def middles(self) -> np.ndarray:
        """Where to draw each row: at the middle of its span."""
        if self.since is None:
            return self.times
        starts = np.r_[self.since, self.times[len(self.since) :]]
        return starts + (self.times - starts) / 2

    @property
    def curves(self) -> list[np.ndarray]:
        return [] if self.draws is None else [self.draws]

    @property
    def due(self) -> np.ndarray:
        """The rows on which there is a value."""
        values = self.data[None] if self.draws is None and self.data is not None else self.draws
        assert values is not None
        return np.flatnonzero(~np.isnan(values).all(axis=0))

    @property
    def gaps(self) -> np.ndarray:
        """The days between values. There are none without dates."""
        dated = self.times.dtype.kind == "M"
        return np.diff(self.times[self.due]) / _DAY if dated else np.zeros(0)

    @property
    def is_daily(self) -> bool:
        return bool(len(self.gaps) and np.median(self.gaps) == 1 and not (self.gaps % 1).any())

    def rows(self, start: int, stop: int | None = None) -> "Course":
        by_row = {
            name: getattr(self, name) for name in ("times", "data", "ends", "tested", "since")
        }
        return self._replace(
            draws=None if self.draws is None else self.draws[:, start:stop],
            final=None if self.final is None else self.final[:, start:stop],
            past=max(self.past - start, 0),
            **{name: values[start:stop] for name, values in by_row.items() if values is not None},
        )

    def weekly(self) -> "Course":
        """Sums of daily counts, dated by their last day. A week that lacks a day has none.

        One week ends with the data, so that none mixes reports with forecasts.
        """
        end = self.times[self.past - 1] if self.past else self.times[0] - _DAY
        weeks = np.ceil((self.times - end) / _DAY / 7).astype(int)
        # After an absent row, a count may cover more than its own day.
        single = np.r_[True, np.diff(self.times) == _DAY]
        whole = [w for w in np.unique(weeks) if np.sum(single & (weeks == w)) == 7]
        rows = np.flatnonzero(np.isin(weeks, whole)).reshape(-1, 7)
        past = int(np.sum(np.less_equal(whole, 0)))
        draws = None if self.draws is None else self.draws[:, rows].sum(axis=2)
        data = None if self.data is None else self.data[rows[:past]].sum(axis=1)
        ends = None if self.ends is None else ranges_of(self.bounds[rows[:past]].sum(axis=1))
        final = None if self.final is None else self.final[:, rows[:past]].sum(axis=2)
        return Course(self.times[rows[:, -1]], draws, data, past, ends, final=final)


def ranges_of(bounds: np.ndarray) -> np.ndarray:
    """Bounds as `ends`, which are NaN for an exact value."""
    return np.where(bounds[:, :1] < bounds[:, 1:], bounds, np.nan)


def adds_up(draws: xr.Dataset, name: str, observed: Any) -> bool:
    """Whether a curve counts new events, so that its values can be added over time."""
    attrs = draws[name].attrs
    kind = (draws[attrs["same_as"]].attrs if "same_as" in attrs else attrs).get("kind")
    if kind or name not in observed:
        return kind in ("count", "flow", "infection")
    # A process marks its counts. Without one, only the user knows what a series is.
    return not any("kind" in values.attrs for values in draws.values())


def by_week(course: Course, name: str, summable: bool) -> Course:
    """What `weekly=True` asks for. Counts that are weekly already stay as they are."""
    if not summable or course.tested is not None:
        raise EpijaxError(
            f"`{name}` does not count new events, so its weekly sum would mean nothing. Choose "
            "other `names`, or leave out `weekly`."
        )
    if len(course.gaps) and not (course.gaps % 7).any():
        return course
    if not course.is_daily or not len((weeks := course.weekly()).due):
        raise EpijaxError(f"`weekly` needs dated, daily counts, and `{name}` has no whole week.")
    return weeks
