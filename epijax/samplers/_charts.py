"""Coordinates in which a ridge is straight.

A sampler's position u is unconstrained, and a bounded parameter is a function θ(u). Where only a
product of parameters is determined, the ridge is straight in log|θ|, with one branch for each
choice of signs. Where only a sum is determined, it is straight in θ.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit


class Points(NamedTuple):
    """Points in a chart. Both fields are NumPy or JAX arrays of shape (..., d)."""

    coordinates: Any
    positive: Any  # the sign that a logarithm dropped; True where none did


class Chart(NamedTuple):
    """For each coordinate, its parameter's bounds, and whether to use log|θ|, θ or else u.

    Any bounds give a valid change of variables. Those of the model give a useful one.
    """

    low: np.ndarray
    high: np.ndarray
    logged: np.ndarray
    linear: np.ndarray

    @classmethod
    def plain(cls, dimension: int, low: Any = -np.inf, high: Any = np.inf) -> "Chart":
        """The chart that leaves positions as they are."""
        none = np.zeros(dimension, bool)
        return cls(np.full(dimension, low, float), np.full(dimension, high, float), none, none)

    @property
    def signed(self) -> np.ndarray:
        """The coordinates that have a branch on each side of zero."""
        return self.logged & (self.low < 0)

    def parameters(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """θ and dθ/du, by NumPyro's transforms."""
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        cases = [below & above, below, above]
        with np.errstate(all="ignore"):
            gap, share, width = np.exp(positions), expit(positions), self.high - self.low
            values = [self.low + width * share, self.low + gap, self.high - gap]
            slopes = [width * share * expit(-positions), gap, -gap]
        return np.select(cases, values, positions), np.select(cases, slopes, 1.0)

    def unconstrained(self, values: Any, xp: Any = np) -> tuple[Any, Any]:
        """u and log|du/dθ|. Neither is finite outside the bounds."""
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        with np.errstate(all="ignore"):
            lower = xp.where(below, xp.log(values - self.low), 0.0)
            upper = xp.where(above, xp.log(self.high - values), 0.0)
            log_width = xp.where(below & above, xp.log(self.high - self.low), 0.0)
            bounded = xp.where(below, lower - upper, upper)
            return xp.where(below | above, bounded, values), log_width - lower - upper

    def points(self, positions: np.ndarray) -> Points:
        """Positions, as seen in this chart."""
        values, _ = self.parameters(positions)
        logs = np.log(np.maximum(np.abs(values), np.finfo(float).tiny))
        coordinates = np.select([self.logged, self.linear], [logs, values], positions)
        return Points(coordinates, ~self.signed | (values > 0))

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """The derivative of each coordinate by its position."""
        values, slopes = self.parameters(positions)
        with np.errstate(all="ignore"):
            return np.select([self.logged, self.linear], [slopes / values, slopes], 1.0)

    def positions(self, points: Points, xp: Any = np) -> tuple[Any, Any]:
        """The positions of points, and the log Jacobian, which is -inf outside the bounds."""
        coordinates, changed = points.coordinates, self.logged | self.linear
        with np.errstate(all="ignore"):
            sizes = xp.exp(coordinates)
            values = xp.where(self.logged, xp.where(points.positive, sizes, -sizes), coordinates)
            positions, log_slopes = self.unconstrained(values, xp)
            log_slopes = log_slopes + xp.where(self.logged, coordinates, 0.0)
            inside = xp.isfinite(positions)
            log_slopes = xp.where(changed, xp.where(inside, log_slopes, -np.inf), 0.0)
        positions = xp.where(changed, xp.where(inside, positions, 0.0), coordinates)
        return positions, xp.sum(log_slopes, axis=-1)
