"""A density of two parameters, summed over a grid that narrows to where its mass is.

Each value of the first parameter has a range of its own for the second, so the grid follows a thin
or curved ridge. It is all NumPy, and compiles nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

_SEARCH_POINTS, _FINAL_POINTS = 16, 40
_NEGLIGIBLE = 12.0  # a fall in log density, which a normal one reaches at 4.9 sd
_MOST_NARROWINGS = 12  # each but the last at least halves a range

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Grid(NamedTuple):
    """`log_mass[i, j]` is that of the cell around `x[i]` and `y[i, j]`."""

    x: np.ndarray
    y: np.ndarray
    log_mass: np.ndarray

    @property
    def log_total(self) -> float:
        return float(logsumexp(self.log_mass))

    @property
    def mode(self) -> tuple[float, float]:
        row, column = np.unravel_index(np.argmax(self.log_mass), self.y.shape)
        return self.x[row], self.y[row, column]

    def draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Shaped (draw, 2). Each is anywhere in its cell."""
        cells = generator.choice(self.y.size, count, p=softmax(self.log_mass.ravel()))
        row, column = np.unravel_index(cells, self.y.shape) + generator.uniform(
            -0.5, 0.5, (2, count)
        )
        x = self.x[0] + row * (self.x[1] - self.x[0])
        low, high = (np.interp(x, self.x, self.y[:, end]) for end in (0, -1))
        return np.column_stack([x, low + (high - low) * column / (self.y.shape[1] - 1)])


def grid_of(
    log_density: LogDensity, x_range: tuple[float, float], y_range: tuple[float, float]
) -> Grid:
    """`log_density` takes two flat arrays of one length."""

    def grid_at(x: np.ndarray, points: int) -> Grid:
        def along_y(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return log_density(np.repeat(x[rows], y.shape[1]), y.ravel()).reshape(y.shape)

        y, values = _narrowed(along_y, np.tile(y_range, (len(x), 1)), points)
        return Grid(x, y, values + np.log((x[1] - x[0]) * (y[:, 1:2] - y[:, :1])))

    def marginal(x: np.ndarray, _: np.ndarray) -> np.ndarray:
        return logsumexp(grid_at(x[0], 0).log_mass, axis=1)[None]

    x = _narrowed(marginal, np.array([x_range]), 0)[0][0]
    return grid_at(np.linspace(x[0], x[-1], _FINAL_POINTS), _FINAL_POINTS)


def _narrowed(
    log_density: LogDensity, ranges: np.ndarray, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `ranges`, points across its mass and their values.

    `log_density` takes rows of points, and the numbers of those rows. With no `points`, those of
    the search are returned.
    """
    ranges, active = ranges.astype(float), np.arange(len(ranges))
    places, values = np.zeros((2, len(ranges), _SEARCH_POINTS))
    for _ in range(_MOST_NARROWINGS):
        places[active] = _across(ranges[active], _SEARCH_POINTS)
        values[active] = log_density(places[active], active)
        inside = values[active] > values[active].max(axis=1, keepdims=True) - _NEGLIGIBLE
        low = np.maximum(inside.argmax(axis=1) - 1, 0)
        high = _SEARCH_POINTS - 1 - np.maximum(inside[:, ::-1].argmax(axis=1) - 1, 0)
        ranges[active] = np.column_stack([places[active, low], places[active, high]])
        active = active[high - low < _SEARCH_POINTS / 2]
        if not active.size:
            break
    if points:
        places = _across(ranges, points)
        values = log_density(places, np.arange(len(ranges)))
    return places, values


def _across(ranges: np.ndarray, points: int) -> np.ndarray:
    return np.linspace(ranges[:, 0], ranges[:, 1], points, axis=1)
