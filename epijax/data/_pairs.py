"""Cases counted by the dates of two events, such as onset and report."""

from typing import NamedTuple

import numpy as np

from epijax.data._observations import Observations
from epijax.runtime._errors import DataError, listing


class Pairs(NamedTuple):
    """Each entry of `first`, `second` and `cases` is a pair of windows, and the cases in it.

    Times are whole days, and a window holds its start but not its end. No second event before the
    first of `edges`, or after the last, could have been seen.
    """

    first: np.ndarray  # when the window of the first event starts
    width: int  # of those windows
    second: np.ndarray  # the second event is from edges[second] to edges[second + 1]
    edges: np.ndarray
    cases: np.ndarray
    names: tuple[str, str]  # of the two events
    dated: bool
    left_out: dict[str, float]  # the cases that are not counted, by reason

    @property
    def shortest(self) -> np.ndarray:
        """The days from the start of the first window to the start of the second."""
        return self.edges[self.second] - self.first

    @property
    def longest(self) -> np.ndarray:
        """The same to the end of the second."""
        return self.edges[self.second + 1] - self.first

    def lag_of(self, longest: np.ndarray) -> np.ndarray:
        """The days from the middle of one window to the middle of the other."""
        return longest - (self.width + np.diff(self.edges).min()) // 2


def pairs_of_vintages(data: Observations, series: str | None, as_of: float) -> Pairs:
    """What each vintage adds to a row came since the vintage before. `as_of` is a day number."""
    vintages = data._known_vintages()
    if vintages is None:
        raise DataError(
            "These `Observations` have no vintages, so they hold one date for each case. Give the "
            "line list itself, or read it with the column of the second date as `as_of`."
        )
    if series is None and len(data.names) > 1:
        raise DataError(f"Choose a series with `count`; the data have {listing(data.names)}.")
    series = series or data.names[0]
    width = data.period(series)
    if width % 1 or np.any(vintages.times % 1) or data._schedules[series].monthly:
        raise DataError(f"A delay needs rows of whole days or weeks, which `{series}` has not.")
    known = np.floor(vintages.as_of) <= as_of
    issues, issue = np.unique(np.floor(vintages.as_of[known]), return_inverse=True)
    times, row = np.unique(vintages.times[known], return_inverse=True)
    if len(issues) < 2:
        raise DataError("A delay needs two vintages or more. Give more, or a later `as_of`.")
    values = vintages.series[series][known]
    totals = np.nansum(values.reshape(len(values), -1), axis=1)

    # A row holds until it is revised.
    latest = np.full((len(times), len(issues)), -1)
    np.maximum.at(latest, (row, issue), np.arange(len(totals)))
    so_far = np.append(totals, 0.0)[np.maximum.accumulate(latest, axis=1)]
    # A case that was later withdrawn never counted.
    so_far = np.minimum.accumulate(so_far[:, ::-1], axis=1)[:, ::-1]
    # The first vintage does not tell when its cases came.
    added = np.diff(so_far, axis=1)
    rows, second = np.nonzero(added)
    return Pairs(
        first=(times[rows] + 1 - width).astype(int),
        width=int(width),
        second=second,
        edges=issues.astype(int) + 1,
        cases=added[rows, second],
        names=(data._index().name, "report"),
        dated=data.dates is not None,
        left_out={"in the first vintage": so_far[:, 0].sum()},
    )
