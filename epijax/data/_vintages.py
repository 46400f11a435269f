"""What was known of each time, from each date on."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epijax.data._times import describe_time
from epijax.runtime._errors import DataError


@dataclass(frozen=True, eq=False)
class Vintages:
    """Rows in order of time and then of `as_of`, each holding until the next for its time.

    Dates are day numbers. `periods` are as `Observations` takes them. All vintages compare equal,
    so that they cause no compiling as part of a pytree's structure. Traced data therefore hold
    `WITHHELD` in their place: a trace is shared with other data, whose vintages differ.
    """

    times: np.ndarray
    as_of: np.ndarray
    series: dict[str, np.ndarray] = field(default_factory=dict)
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    periods: dict[str, Any] = field(default_factory=dict)
    ranges: dict[str, np.ndarray] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vintages)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Vintages"

    def take(self, rows: np.ndarray) -> "Vintages":
        return replace(
            self,
            times=self.times[rows],
            as_of=self.as_of[rows],
            series={name: values[rows] for name, values in self.series.items()},
            covariates={name: values[rows] for name, values in self.covariates.items()},
            periods={name: p[rows] if np.ndim(p) else p for name, p in self.periods.items()},
            ranges={name: ends[rows] for name, ends in self.ranges.items()},
        )

    def changes(self) -> "Vintages":
        """Without the rows that repeat the one before."""
        lengths = [period for period in self.periods.values() if np.ndim(period)]
        columns = [self.times, *self.series.values(), *self.covariates.values(), *lengths]
        columns += self.ranges.values()
        return self.take(np.r_[True, rows_differ((x[1:], x[:-1]) for x in columns)])

    def latest(self) -> "Vintages":
        """The last row of each time, up to the last time of which anything is known."""
        last = self.take(np.r_[np.diff(self.times) > 0, True])
        columns = [*last.series.values(), *last.covariates.values()]
        known = np.flatnonzero(rows_differ((x, np.nan) for x in columns))
        last = last.take(np.arange(known[-1] + 1)) if known.size else last
        # A vintage may state no windows where an earlier or later one does.
        stated = {n: p for n, p in last.periods.items() if not np.ndim(p) or np.any(p > 0)}
        return replace(last, periods=stated)


WITHHELD = Vintages(np.zeros(0), np.zeros(0))


def rows_differ(pairs: Iterable[tuple[np.ndarray, Any]]) -> np.ndarray:
    """The rows in which any pair of arrays differs. Missing values are equal."""
    unequal = ((a != b) & ~(np.isnan(a) & np.isnan(b)) for a, b in pairs)
    return np.any([each.any(axis=tuple(range(1, each.ndim))) for each in unequal], axis=0)


def vintage_order(times: np.ndarray, as_of: np.ndarray, dated: bool) -> np.ndarray:
    for row in np.flatnonzero(~np.isfinite(as_of)):
        raise DataError(f"Row {row + 1} has no `as_of`. Give it one, or drop the row.")
    order = np.lexsort((as_of, times))
    for position in np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(as_of[order]) == 0)):
        first, second = order[position : position + 2]
        when, known = (describe_time(x[first], 0 if dated else None) for x in (times, as_of))
        raise DataError(
            f"Rows {first + 1} and {second + 1} are both for {when} as of {known}. Keep one."
        )
    return order
