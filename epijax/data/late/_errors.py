"""The model's own past errors: how noisy the shares are, and how far it may be off."""

from typing import NamedTuple

import numpy as np

from epijax.data.late._neighbours import PRIOR_REPORTS, nearness
from epijax.data.late._outlook import Outlook, outlook_of
from epijax.data.late._pattern import changes_of
from epijax.data.late._triangle import Triangle

_MOST_REPLAYS = 21  # each costs a fit, and those of adjacent days say much the same
_MEMORY_RELEASES = 14  # the half-life of an error: twice each weekday, or a season of weeks
_NOISES = (0.0, 0.01, 0.03, 0.1, 0.3)
_PRIOR_VARIANCE = 0.3**2  # of what is to come, relative; it has the weight of one replay
_LARGEST_MISS = 2.0  # times what was due; more is a surprise, which would else set the spread
# A stratum's pace shifts further over a row's whole wait than recent replays can have seen.
# Without this factor on its variance, 95% intervals of German states covered 87% under Omicron.
_LASTING_SHIFTS = 2.0


class Replay(NamedTuple):
    """A nowcast at an earlier step, and the additions and removals that have come since."""

    outlook: Outlook
    came: np.ndarray
    restated: np.ndarray  # the net change by one-offs, which is not in `came`
    known: np.ndarray
    weight: float


class Spread(NamedTuple):
    """Relative variances of the additions and removals to come, by age and stratum."""

    common: np.ndarray  # to all rows and strata
    by_stratum: np.ndarray  # common to a stratum's rows
    own: np.ndarray


def replays_of(triangle: Triangle, ages: int) -> list[Replay]:
    """Nowcasts at recent releases, each from what was known then."""
    moved = _usual_and_restated(triangle, ages)
    compared = triangle.compared[:, :ages]
    # The first releases are left for the earliest replay to learn from.
    learnt = np.cumsum(compared.any(axis=(1, 2)))
    enough = learnt >= max(min(7 if triangle.daily else 2, learnt[-1] // 2), 1)
    back = triangle.clock[-1] - triangle.clock
    half_life = min(_MEMORY_RELEASES * triangle.stride, triangle.half_life)
    recent = back <= 3 * half_life
    steps = np.flatnonzero(triangle.released & enough & recent)[-2::-1]
    replays = []
    for step in steps[:: -(-len(steps) // _MOST_REPLAYS) or 1]:
        came, known = np.zeros_like(moved[:, 0]), np.ones(compared.shape[1:], bool)
        # A replay is followed up to today, or to a long gap in the vintages.
        since = min(int(np.argmin(np.r_[np.diff(learnt[step:]), 0])), ages - 1)
        for ahead in range(1, since + 1):
            came[:, :-ahead] += moved[:, step + ahead, ahead:]
            known[:-ahead] &= compared[step + ahead, ahead:]
        # What came since a silence is partly of the steps before the replay.
        known &= triangle.silent[step] == 0
        # A one-off may be a slip, and a nowcast from it says nothing of the usual errors.
        known &= ~triangle.one_off[step]
        if since:
            outlook = outlook_of(triangle.until(step), ages, since)
            weight = 0.5 ** (back[step] / half_life)
            replays.append(Replay(outlook, came[:2] * known, came[2] * known, known, weight))
    return replays


def _usual_and_restated(triangle: Triangle, ages: int) -> np.ndarray:
    """Each step's additions and removals, with average ones for a one-off, and the rest of that."""
    before, *moved = changes_of(triangle, ages)
    average = np.sum(moved, axis=1, keepdims=True) / (before.sum(axis=0) + 0.5)
    before, after = triangle.before[:, :ages], triangle.counts[:, :ages]
    added, removed = np.where(triangle.one_off[:, None], average * np.minimum(before, after), moved)
    return np.nan_to_num([added, removed, after - before - added + removed])


def best_noise(replays: list[Replay]) -> float:
    """The noise of a share with which the replays would have missed least."""

    def missed(noise: float) -> float:
        total = 0.0
        for outlook, came, _, known, weight in replays:
            due = outlook.expected(noise).soon[0] * known
            # Chance moves the square root of any count by about as much.
            total += weight * np.sum((np.sqrt(came[0] + 0.25) - np.sqrt(due + 0.25)) ** 2)
        return total

    return min(_NOISES, key=missed)


def _usual_miss(came: np.ndarray, due: np.ndarray) -> np.ndarray:
    """The part of a miss that is no surprise."""
    return np.minimum(came - due, _LARGEST_MISS * (due + np.sqrt(due) + 1))


def surprises_of(replays: list[Replay], noise: float, shape: tuple[int, ...]) -> np.ndarray:
    """By replay, age and stratum, the revisions far beyond those due, as shares of their rows."""
    sizes = []
    for outlook, came, restated, known, _ in replays:
        expected = outlook.expected(noise)
        due = expected.soon * known
        added, removed = came - due - _usual_miss(came, due)
        sizes.append((added - removed + restated) / (expected.size + PRIOR_REPORTS))
    # An empty row that was filled in later does not show that a full one could grow manyfold.
    return np.minimum(sizes or [np.zeros(shape)], 1)


def spread_of(replays: list[Replay], noise: float, shape: tuple[int, ...]) -> Spread:
    """By the method of moments: errors that rows or strata share show in their products."""
    ages, strata = shape
    found = [each.outlook.expected(noise) for each in replays]
    # By replay, additions or removals, age and stratum.
    layout = (len(replays), 2, ages, strata)
    known = np.reshape([each.known for each in replays], (-1, 1, ages, strata))
    due = np.reshape([each.soon for each in found], layout) * known
    whole = np.reshape([each.to_come for each in found], layout)
    chance = due + np.reshape([each.size_variance for each in found], known.shape) * due**2
    miss = _usual_miss(np.reshape([each.came for each in replays], layout), due)
    recency = np.reshape([each.weight for each in replays], (-1, 1, 1, 1))
    near = nearness(ages)
    smooth = near / near.sum(axis=1, keepdims=True)

    def variance(products: np.ndarray, due: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Products of errors over those of what was due, with each stratum drawn to the others."""
        weight = recency / (size + PRIOR_REPORTS) ** 2
        top, bottom = (smooth @ np.sum(weight * x, axis=0) for x in (products, due))
        all_top, all_bottom = (x.sum(axis=-1, keepdims=True) for x in (top, bottom))
        # Errors smaller than those of chance in all the replays' reports cannot be seen.
        reports = smooth @ np.sum(recency * size, axis=0).sum(axis=-1, keepdims=True)
        seen = np.maximum(all_top / (all_bottom + 1e-12), 1 / (reports + PRIOR_REPORTS))
        # A geometric mean lets very regular reporting outweigh the prior.
        pooled = seen * (_PRIOR_VARIANCE / seen) ** (1 / (all_bottom + 1))
        if top.shape[-1] == 1:
            return pooled
        # The others together weigh as much as an average stratum, and one replay more.
        others = all_bottom / top.shape[-1] + 1
        return np.maximum((top + others * pooled) / (bottom + others), 0)

    def between_rows(x: np.ndarray) -> np.ndarray:
        return (near @ x) ** 2 - near**2 @ x**2

    def between_strata(x: np.ndarray) -> np.ndarray:
        sums = near @ x
        return sums.sum(axis=-1, keepdims=True) ** 2 - (sums**2).sum(axis=-1, keepdims=True)

    shared = variance(between_rows(miss), between_rows(due), near @ whole)
    common = shared
    if strata > 1:
        total = (near @ whole).sum(axis=-1, keepdims=True)
        common = np.minimum(variance(between_strata(miss), between_strata(due), total), shared)
    each = variance(miss**2 - chance, due**2, whole)
    return Spread(common, _LASTING_SHIFTS * (shared - common), np.maximum(each - shared, 0))
