"""What an optimiser may ask of the log densities that it maximises side by side.

Each has `axes`: a square root of a guess at its covariance. Gradients are taken along those, so
they are well scaled whatever the units. A coordinate is held fixed by zeros in its row and column.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# (the numbers of n rows, positions shaped (n, m, d)) -> an array shaped (n, m, ...)
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]

# From positions to the log prior, the log Jacobian and the log-likelihood, along a last axis
Terms = Callable[[np.ndarray], np.ndarray]


class Objective(NamedTuple):
    values: Evaluate  # NaN where an evaluation failed
    gradients: Evaluate | None  # the value and then the gradient; None if differences must do
    nearby: Evaluate | None = None  # as `gradients`, but only very near each row's first position

    @property
    def differenced(self) -> bool:
        return self.gradients is None

    def for_rows(self, chosen: np.ndarray) -> "Objective":
        """One whose rows are these of its own, perhaps repeated."""

        def renumbered(evaluate: Any) -> Any:
            return evaluate and (lambda rows, positions: evaluate(chosen[rows], positions))

        return Objective(*map(renumbered, self))

    def evaluate(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """At the points of stencils, for `along_axes`."""
        return (self.gradients or self.values)(rows, points)

    def along(
        self, rows: np.ndarray, positions: np.ndarray, axes: np.ndarray, near: np.ndarray
    ) -> np.ndarray:
        """The gradients along the axes, at (n, m, d) positions with log densities `near` these."""
        steps, axes = difference_step(near, np)[:, None], axes[:, None]
        points = stencil(positions, axes, steps, self.differenced)
        found = self.evaluate(rows, points.reshape(len(rows), -1, positions.shape[-1]))
        with np.errstate(invalid="ignore", over="ignore"):
            if self.differenced:
                values, gradients = along_axes(found.reshape(points.shape[:-1]), axes, steps, True)
            else:
                values, gradients = found[..., 0], found[..., 1:] @ axes[:, 0]
        return np.where(np.isfinite(values)[..., None], gradients, np.nan)

    def around(self, rows: np.ndarray, at: Any, moves: np.ndarray) -> np.ndarray:
        """As `along`, after short moves from the position of each row of `at`."""
        if self.nearby is None:
            return self.along(rows, at.position[:, None] + moves, at.axes, at.log_density)
        points = at.position[:, None] + np.hstack([0 * moves[:, :1], moves])
        cheaper = self._replace(gradients=self.nearby)
        return cheaper.along(rows, points, at.axes, at.log_density)[:, 1:]


def of_one_point(value_and_gradient: Callable[[np.ndarray], tuple[Any, np.ndarray]]) -> Objective:
    """For a function that takes one position at a time."""

    def gradients(_: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda x: np.append(*value_and_gradient(x)), -1, positions)

    return Objective(lambda rows, positions: gradients(rows, positions)[..., 0], gradients)


def difference_step(log_density: Any, xp: Any = jnp) -> Any:
    """In standard deviations. It balances rounding against the curvature, with room for solvers."""
    eps = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
    size = xp.where(xp.isfinite(log_density), xp.abs(log_density), 0.0)
    return xp.minimum(4 * xp.sqrt(eps * (100 + size)), 0.1)


def stencil(position: Any, axes: Any, step: Any, differenced: bool) -> Any:
    """The points that a gradient needs, along a new axis before the last."""
    if not differenced:
        return position[..., None, :]
    size = position.shape[-1]
    return position[..., None, :] + step[..., None, None] * (np.eye(size + 1, size, -1) @ axes.mT)


def along_axes(found: Any, axes: Any, step: Any, differenced: bool) -> tuple[Any, Any]:
    """The value and the gradient, from the evaluations at one stencil."""
    if differenced:
        return found[..., 0], (found[..., 1:] - found[..., :1]) / step[..., None]
    return found[0, 0], found[0, 1:] @ axes


def is_held(axes: Any) -> Any:
    return ~axes.any(axis=-1)


def completed(axes: Any) -> Any:
    """With 1 on the diagonal for each held coordinate, so that it has an inverse."""
    return axes + is_held(axes)[..., None] * np.eye(axes.shape[-1])


def spread(points: np.ndarray) -> np.ndarray:
    """A standard deviation for each coordinate of (..., n, d) points, whatever their tails."""
    ordered = np.sort(np.nan_to_num(points), axis=-2)
    quarter = (points.shape[-2] - 1) // 4
    with np.errstate(over="ignore"):
        widths = (ordered[..., -1 - quarter, :] - ordered[..., quarter, :]) / 1.349
    return np.where((widths > 0) & (widths < 1e300), widths, 1.0)
