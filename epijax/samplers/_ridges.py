"""Directions in which a likelihood does not change, found from its gradients at several points."""

from typing import Literal, NamedTuple

import numpy as np

_LEAST_PART = 0.1  # of a unit direction, for a parameter to count as moving along it


class Ridges(NamedTuple):
    """The ridges of one kind.

    A product stays fixed along a straight line in log|θ|, and a sum along one in θ.
    """

    kind: Literal["product", "sum"]
    involved: np.ndarray  # (d,) whether each parameter moves along a ridge
    directions: np.ndarray  # (ridges, d) unit vectors, in log|θ| or in θ


def find_ridges(
    values: np.ndarray,
    gradients: np.ndarray,
    kind: Literal["product", "sum"],
    tolerance: float = 1e-4,
) -> Ridges:
    """Find the directions that are at right angles to the gradient at every point.

    The answer does not depend on units. A parameter that the likelihood ignores is on no ridge.

    Parameters
    ----------
    values, gradients : (n, d) arrays
        Several times d points, a tenth or so apart, and the log likelihood's gradient at each.
        Rows that are not finite are skipped.
    tolerance : float
        The largest singular value of a ridge, as a share of the largest of all.
    """
    dimension = values.shape[1]
    with np.errstate(all="ignore"):
        rows = gradients * values if kind == "product" else gradients
    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
    involved = np.zeros(dimension, bool)
    if len(rows) < 2 * dimension:
        return Ridges(kind, involved, np.zeros((0, dimension)))

    units = np.median(np.abs(rows), axis=0)
    used = units > 0
    rows = rows[:, used] / units[used]
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    _, singular_values, axes = np.linalg.svd(rows, full_matrices=False)
    null = axes[singular_values < tolerance * singular_values.max(initial=0)]
    involved[used] = np.linalg.norm(null, axis=0) > _LEAST_PART
    directions = np.zeros((len(null), dimension))
    directions[:, used] = null / units[used]
    return Ridges(kind, involved, directions / np.linalg.norm(directions, axis=1, keepdims=True))
