"""Modes that climbs from the highest candidates miss: broad, low ones, and mirror images."""

from collections.abc import Callable
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from epijax.samplers._charts import Chart
from epijax.samplers._modes import Mode

_LEAST_MASS = 1e-4  # of the heaviest mode's, by Laplace's approximation
_MOST_MODES = 16
_MOST_TRIED = 64
_MOST_VAIN_CLIMBS = 4
_DEPTH = 30.0  # how many nats under the heaviest mode a point may lie, and still be climbed from


class Terrain(NamedTuple):
    """What a survey may ask of a density. Positions come as (n, d) arrays."""

    chart: Chart  # a plain one, with the parameters' bounds
    log_density: Callable[[np.ndarray], np.ndarray]
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    climb: Callable[[np.ndarray], list[Mode]]  # from one position


def more_modes(
    terrain: Terrain, modes: list[Mode], candidates: np.ndarray, heights: np.ndarray
) -> list[Mode]:
    """All the modes that may hold some of the mass, the heaviest first."""
    modes = _weighty(modes)
    modes = _weighty(_climb_apart(terrain, modes, candidates, heights))
    either_sign = (terrain.chart.low < 0) & (terrain.chart.high > 0)
    flips, mirrored = sign_flips(either_sign), 0
    while len(flips) and mirrored < min(len(modes), _MOST_MODES):
        position = modes[mirrored].position
        opposite, _ = terrain.chart.unconstrained(-terrain.chart.parameters(position)[0])
        images = np.where(flips, opposite, position)
        if len(images := images[np.isfinite(images).all(axis=1)]):
            modes = _climb_apart(terrain, modes, images, terrain.log_density(images))
        mirrored += 1
    return _weighty(modes)


def sign_flips(free: np.ndarray) -> np.ndarray:
    """Subsets of the free coordinates, as rows of a mask: all of them, then the smallest first."""
    indices = np.flatnonzero(free)
    sizes = [len(indices), *range(1, len(indices))] if len(indices) else []
    subsets = (subset for size in sizes for subset in combinations(indices, size))
    masks = [np.isin(np.arange(len(free)), subset) for subset in islice(subsets, _MOST_TRIED)]
    return np.array(masks, bool).reshape(-1, len(free))


def _weighty(modes: list[Mode]) -> list[Mode]:
    modes = sorted(modes, key=lambda mode: -mode.log_mass)[:_MOST_MODES]
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass + np.log(_LEAST_MASS)]


def _climb_apart(
    terrain: Terrain, modes: list[Mode], positions: np.ndarray, heights: np.ndarray
) -> list[Mode]:
    """Climb from the high positions that a valley parts from every known mode."""
    high = np.flatnonzero(heights > modes[0].log_density - _DEPTH)
    waiting = high[np.argsort(-heights[high])][:_MOST_TRIED]
    modes, unchecked, vain = list(modes), list(modes), 0
    while vain < _MOST_VAIN_CLIMBS:
        while unchecked and len(waiting):
            waiting = waiting[
                _parted(terrain, unchecked.pop(), positions[waiting], heights[waiting])
            ]
        if not len(waiting) or len(modes) >= 2 * _MOST_MODES:
            break
        climbed, waiting = terrain.climb(positions[waiting[0]]), waiting[1:]
        unchecked = [new for new in climbed if not any(_same(new, old) for old in modes)]
        modes += unchecked
        vain += not unchecked
    return modes


def _parted(terrain: Terrain, mode: Mode, positions: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Whether the straight way from each position to the mode dips below both its ends."""
    shares = np.array([0.2, 0.5, 0.8])[:, None, None]
    way = (positions + shares * (mode.position - positions)).reshape(-1, positions.shape[1])
    lowest = terrain.log_density(way).reshape(len(shares), -1).min(axis=0)
    return ~(lowest > np.minimum(heights, mode.log_density) - 1)


def _same(one: Mode, other: Mode) -> bool:
    offset = one.position - other.position
    return all(offset @ np.linalg.solve(mode.covariance, offset) < 1 for mode in (one, other))
