"""The likelihood of a delay, where both events are known only to the day or the week.

It is that of Park and others (2024): each case's second date, given its first date and that the
second fell within the time that the data cover.
"""

import numpy as np

from epijax.data._pairs import Pairs
from epijax.dynamics.parameters._delay import Delay

_PARTS = 2  # of a day, within each of which first events come at an even rate
# The chance of any one date through a slip of the pen. It keeps a delay of a year, where a week is
# usual, from deciding the fit. It is too small to matter where the distribution has any mass.
MISTAKEN = 1e-9
# Past the delay of this share of the cases, little more arrives. Longer times of follow-up are
# rounded to steps of 10% there, so that a list of years costs no more than one of months.
_NEARLY_ALL, _ROUNDING = 0.99, 1.1


class DelayLikelihood:
    """Its methods take a `Delay` whose mean and sd are columns, and return a row for each."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        # The cases of each window of first events, with zeros for the empty windows between.
        self.starts = np.arange(pairs.first.min(), pairs.first.max() + 1, pairs.width)
        self.cohorts = np.bincount((pairs.first - self.starts[0]) // pairs.width, pairs.cases)
        spans = np.column_stack([pairs.shortest, pairs.longest])
        spans, entry = np.unique(spans, axis=0, return_inverse=True)
        self._cases = np.bincount(entry.ravel(), pairs.cases)
        usual = spans[np.searchsorted(self._cases.cumsum(), _NEARLY_ALL * self._cases.sum()), 1]
        opened, closed = (edge - self.starts for edge in pairs.edges[[0, -1]])
        steps = np.ceil(np.log(np.maximum(closed / usual, 1.0)) / np.log(_ROUNDING))
        rounded = np.round(usual * _ROUNDING**steps).astype(int)
        closed = np.where((closed > usual) & (opened <= 0), rounded, closed)
        # Each is a pair of rows: from and to, as places in `_times`.
        ends = np.maximum(np.hstack([spans.T, [opened, closed]]), 0)
        self._times, places = np.unique(ends, return_inverse=True)
        self._spans, self._watched = np.hsplit(places.reshape(ends.shape), [len(spans)])

    def log_likelihood(self, delay: Delay) -> np.ndarray:
        by_part = self._by_part(delay, self._times)
        arrived = self._arrived(by_part, self._times, self._growth(by_part))
        chance, seen = _between(arrived, self._spans), _between(arrived, self._watched)
        return np.log(chance) @ self._cases - np.log(seen) @ self.cohorts

    def growth(self, delay: Delay) -> np.ndarray:
        """The daily growth rate of the first events."""
        return self._growth(self._by_part(delay, self._times))

    def arrived(self, delay: Delay, times: np.ndarray) -> np.ndarray:
        """The share of a window's cases whose second event is within `times` of its start."""
        return self._arrived(self._by_part(delay, times), times, self.growth(delay))

    def expected(self, delay: Delay) -> np.ndarray:
        """For one delay, the cases that should have been seen with each of `Pairs.longest`."""
        edges = self.pairs.edges
        times = np.arange(edges[-1] - self.starts[0] + 1)
        arrived, expected = self.arrived(delay, times)[0], np.zeros(len(times))
        for cohort in np.flatnonzero(self.cohorts):
            ends = np.maximum(edges - self.starts[cohort], 0)
            chances = np.maximum(np.diff(arrived[ends]), 0.0)
            np.add.at(expected, ends[1:], self.cohorts[cohort] * chances / chances.sum())
        return expected

    def _by_part(self, delay: Delay, times: np.ndarray) -> np.ndarray:
        """As `arrived`, for the first events of each part of the window, along a last axis."""
        since = _PARTS * times[:, None] - np.arange(_PARTS * self.pairs.width + 1)
        needed, places = np.unique(np.append(0, np.maximum(since, 0)), return_inverse=True)
        areas = np.pad(delay._area(needed[1:] / _PARTS), [(0, 0), (1, 0)])
        return -_PARTS * np.diff(areas[:, places[1:].reshape(since.shape)])

    def _arrived(self, by_part: np.ndarray, times: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """In a growing epidemic, more first events fall late in their window than early."""
        parts = by_part.shape[-1]
        # A little steeper, to make up for the even rate within each part.
        slope = growth / (1 - parts**-2.0)
        weights = np.exp(slope[:, None] * np.arange(parts) / _PARTS)
        weights /= weights.sum(axis=1, keepdims=True)
        return np.einsum("dtp,dp->dt", by_part, weights) + MISTAKEN * times

    def _growth(self, by_part: np.ndarray) -> np.ndarray:
        """From the ratio of each window's cases to those of the one before (Mantel–Haenszel).

        It allows for the share of each that has been seen, which in turn depends a little on it.
        """
        growth = np.zeros(len(by_part))
        for _ in range(2):
            seen = _between(self._arrived(by_part, self._times, growth), self._watched)
            weights = seen[:, :-1] / (seen[:, :-1] + seen[:, 1:])
            later, earlier = weights @ self.cohorts[1:], (1 - weights) @ self.cohorts[:-1]
            growth = np.log((later + 0.5) / (earlier + 0.5)) / self.pairs.width
        return growth


def _between(arrived: np.ndarray, places: np.ndarray) -> np.ndarray:
    # Rounding error must not leave a chance at 0.
    return np.maximum(arrived[:, places[1]] - arrived[:, places[0]], MISTAKEN / 2)
