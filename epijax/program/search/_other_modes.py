"""Modes that the highest candidates do not lead to: broad, low or narrow ones, and images."""

import numpy as np

from epijax.program._target import Target
from epijax.program.search._redrawing import Redrawn
from epijax.program.search._screening import Screen
from epijax.runtime._vectorised import take
from epijax.samplers.optimise._maxima import Maxima
from epijax.samplers.optimise._modes import sign_flips
from epijax.samplers.optimise._objective import is_held

_DEPTH = 30.0  # how many nats under the heaviest mode a point may lie, and still be a start
_MOST_TESTED = 64  # points of a fit, the highest first
_MOST_REDRAWN = 32  # among those
_MOST_SWAPPED = 12  # scalars, of which there are then 66 pairs
_VALLEY = 1.0  # nats; a shallower dip hinders no chain
_SHARES = np.array([0.2, 0.5, 0.8])[:, None, None]  # of the way from a point to a mode


def other_starts(
    target: Target,
    screens: dict[int, Screen],
    modes: dict[int, list[Maxima]],
    redrawn: dict[int, Redrawn],
) -> dict[int, np.ndarray]:
    """By fit, high points that a valley parts from every known mode, the highest first."""
    fits, scalars = list(modes), target.density.scalars[:_MOST_SWAPPED]
    images = [np.vstack([_images(x, screens[fit], scalars) for x in modes[fit]]) for fit in fits]
    points, values = [], []
    for fit, own, found in zip(fits, images, target.log_densities(fits, images), strict=True):
        found = np.append(found, screens[fit].log_densities)
        found[~(found > modes[fit][0].log_density - _DEPTH)] = -np.inf
        own = np.vstack([own, screens[fit].candidates])
        if fit in redrawn:
            rest = _surprising(redrawn[fit], modes[fit])
            own, found = np.vstack([own, rest.positions]), np.append(found, rest.log_densities)
        high = np.argsort(-found, kind="stable")[: min(_MOST_TESTED, np.sum(found > -np.inf))]
        points.append(own[high])
        values.append(found[high])
    parted = are_parted(target, fits, points, values, [modes[fit] for fit in fits])
    return {
        fit: x[apart] for fit, x, apart in zip(fits, points, parted, strict=True) if apart.any()
    }


def _surprising(points: Redrawn, modes: list[Maxima]) -> Redrawn:
    """Those that are far higher than the nearest mode's bell. Each group's best come first."""
    depths = np.maximum(modes[0].log_density - points.log_densities, 0.0)
    on_bell = np.min([mode.distance_to(points.positions) for mode in modes], axis=0) ** 2 / 2
    surprise = on_bell / (depths + 2)
    order = np.lexsort((-surprise, points.group))
    order = order[surprise[order] > 2]
    ranks = np.arange(len(order)) - np.searchsorted(points.group[order], points.group[order])
    return take(points, order[np.lexsort((-surprise[order], ranks))[:_MOST_REDRAWN]])


def are_parted(
    target: Target,
    fits: list[int],
    points: list[np.ndarray],
    values: list[np.ndarray],
    modes: list[list[Maxima]],
) -> list[np.ndarray]:
    """Whether the straight way from each point to each of its modes dips below both its ends.

    A point well above a mode, as on a narrow peak that stands on it, needs no dip.
    """
    ways = [
        np.vstack([x + _SHARES * (mode.position - x) for mode in own]).reshape(-1, x.shape[1])
        for x, own in zip(points, modes, strict=True)
    ]
    parted = []
    for found, ends, own in zip(target.log_densities(fits, ways), values, modes, strict=True):
        lowest = found.reshape(len(own), len(_SHARES), len(ends)).min(axis=1)
        tops = np.array([[mode.log_density] for mode in own])
        # A scale that is held would widen to let a chain through, so each allows as much again.
        depth = _VALLEY * (1 + is_held(own[0].axes).sum())
        joined = (lowest > np.minimum(ends, tops) - depth) & (ends < tops + _VALLEY)
        parted.append(~joined.any(axis=0))
    return parted


def _images(mode: Maxima, screen: Screen, scalars: np.ndarray) -> np.ndarray:
    """The mode with some signs changed, or two scalars swapped, where the bounds allow that."""
    (low, high), position = screen.bounds, mode.position
    flips = sign_flips(tuple((low < 0) & (high > 0) & ~is_held(mode.axes)))
    free = scalars[~is_held(mode.axes)[scalars]]
    first, second = (free[x] for x in np.triu_indices(len(free), 1))
    orders, rows = np.tile(np.arange(len(position)), (len(first), 1)), np.arange(len(first))
    orders[rows, first], orders[rows, second] = second, first
    changed = np.vstack([flips, orders != np.arange(len(position))])
    with np.errstate(all="ignore"):
        values = screen.bounds.constrain(position, np)
        images = np.vstack([np.where(flips, -values, values), values[orders]])
        images = np.where(changed, screen.bounds.unconstrain(images, np)[0], position)
    return images[np.isfinite(images).all(axis=1)]
