"""The distinct modes of many log densities. Each has a row of an objective, and some candidates."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, islice

import numpy as np

from epijax.runtime._vectorised import unstack
from epijax.samplers.optimise._bfgs import ascend
from epijax.samplers.optimise._maxima import Effort, Maxima, maximise
from epijax.samplers.optimise._objective import Objective

MOST_MODES = 16
_NEGLIGIBLE = 25.0  # nats under the highest point, from where no width makes up for it
_LEAST_MASS = np.log(1e-4)  # of the heaviest mode's; a few thousand draws would not visit it
_SAME = 2.0  # standard deviations between two maxima, within which one bell covers both
_MOST_FLIPS = 64
_WORK_OF_STARTS = 1e6  # in steps of one particle; the runs then take about half a minute
_ROUGH = 0.01  # nats, for a first run; the Hessians that follow finish it


def start_count(dimension: int, work: float = 0.0) -> int:
    """On the SIR study the best 16 draws always reach the mode, and the best 4 half the time.

    A run costs more with each parameter, and with the `work` of an evaluation, where that is known.
    """
    return int(np.clip(min(160 // dimension, _WORK_OF_STARTS / max(work, 1)), 4, 16))


def thorough(dimension: int) -> Effort:
    """Each Hessian costs d gradients, and BFGS needs about d steps to learn one by itself."""
    if dimension <= 20:
        return Effort(1e-4, hessians=16, steps=60, span=0.1, central=True, mismatch=1.5, stalls=9)
    return Effort(1e-4, hessians=20, steps=30, span=0.01, central=False, mismatch=4.0)


def optimise_from(
    objective: Objective,
    owners: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
    units: np.ndarray,
) -> dict[int, list[Maxima]]:
    """Each owner's distinct maxima, the highest first. `units` has a row for each owner.

    Runs are compared before their Hessians are taken, as most end at one point.
    """
    steps = 100 + 10 * min(starts.shape[1], 20)
    ends = ascend(objective, owners, starts, axes, _ROUGH, steps)
    sds, kept = np.linalg.norm(ends.axes, axis=-1), []
    for own in np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1):
        own = own[np.argsort(-ends.log_density[own], kind="stable")]
        own = own[ends.log_density[own] > ends.log_density[own[0]] - _NEGLIGIBLE]
        while len(own):
            kept.append(best := own[0])
            near = np.abs(ends.position[own] - ends.position[best]) <= 0.3 * sds[best]
            own = own[~near.all(axis=1)]
    owners, effort = owners[kept], thorough(starts.shape[1])
    maxima = maximise(
        objective.for_rows(owners), ends.position[kept], ends.axes[kept], effort, units[owners]
    )
    return by_owner(owners, maxima)


def by_owner(owners: np.ndarray, maxima: Maxima) -> dict[int, list[Maxima]]:
    found: dict[int, list[Maxima]] = {}
    for owner, maximum in zip(owners.tolist(), unstack(maxima), strict=True):
        found.setdefault(owner, []).append(maximum)
    return {owner: sorted(own, key=lambda x: -x.log_density) for owner, own in found.items()}


def distinct(maxima: Sequence[Maxima]) -> list[Maxima]:
    """Those that are modes and may hold some of the mass, the heaviest first. Earlier ones stay."""
    modes: list[Maxima] = []
    for one in maxima:
        if one.settled and not any(is_same(one, other) for other in modes):
            modes.append(one)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes[:MOST_MODES] if mode.log_mass >= modes[0].log_mass + _LEAST_MASS]


def is_same(one: Maxima, other: Maxima) -> bool:
    return one.distance_to(other.position) < _SAME and other.distance_to(one.position) < _SAME


@lru_cache(64)
def sign_flips(free: tuple[bool, ...]) -> np.ndarray:
    """Subsets of the free coordinates, as rows of a mask: all of them, then the smallest first."""
    indices = np.flatnonzero(free)
    sizes = [len(indices), *range(1, len(indices))] if len(indices) else []
    subsets = (subset for size in sizes for subset in combinations(indices, size))
    masks = [np.isin(np.arange(len(free)), subset) for subset in islice(subsets, _MOST_FLIPS)]
    return np.array(masks, bool).reshape(-1, len(free))
