"""From releases to steps of time, without the silences and restatements that teach nothing."""

from typing import NamedTuple

import numpy as np

from epijax.data.late._neighbours import PRIOR_REPORTS, nearness

_BUSY = 20  # a stratum that had this many reports in a step, on average, has none only in a silence
_LAST_RELEASES = 7  # over which that average is taken
_LEAST_TO_JUDGE = 5  # releases, or three times as many where they differ by weekday
_FAR_BEYOND = 2  # a one-off is this many times the others' largest


class Steps(NamedTuple):
    back: np.ndarray  # from today
    counts: np.ndarray
    before: np.ndarray
    silent: np.ndarray


def in_steps(snapshots: np.ndarray, back: np.ndarray, ages: int, longest_gap: float) -> Steps:
    """What came between a stratum's releases is spread evenly over the steps between them.

    `snapshots` are by release, row and stratum, and the releases were `back` steps ago.
    """
    between = [np.arange(a - 1, b, -1) for a, b in zip(back, back[1:], strict=False)]
    steps = np.union1d(back, [x for gap in between if len(gap) < longest_gap for x in gap])
    steps, strata = steps[::-1].astype(int), np.arange(snapshots.shape[2])
    spoke, release = _spoke(snapshots, back), np.arange(len(back))[:, None]
    latest = np.maximum.accumulate(np.where(spoke, release, 0))
    coming = np.minimum.accumulate(np.where(spoke, release, len(back))[::-1])[::-1]
    coming = np.r_[coming, np.full((1, len(strata)), len(back))]

    counts = np.full((len(steps), ages, len(strata)), np.nan)
    before, silent = counts.copy(), np.zeros((len(steps), len(strata)), int)
    earlier, was_known = snapshots[0], np.zeros(len(strata), bool)
    for place, step in enumerate(steps):
        passed = np.searchsorted(-back, -step, "right")
        first = latest[passed - 1]
        silent[place] = back[first] - step
        last = np.where(silent[place] > 0, np.minimum(coming[passed], len(back) - 1), first)
        gap = back[first] - back[last]
        known = (silent[place] == 0) | ((coming[passed] < len(back)) & (gap <= longest_gap))
        old, new = snapshots[first, :, strata].T, snapshots[last, :, strata].T
        rows = np.where(known, old + (new - old) * silent[place] / np.maximum(gap, 1), old)
        counts[place] = rows[step : step + ages]
        if place and steps[place - 1] == step + 1:
            before[place] = np.where(known & was_known, earlier[step : step + ages], np.nan)
        earlier, was_known = rows, known
    return Steps(steps, counts, before, silent)


def _spoke(snapshots: np.ndarray, back: np.ndarray) -> np.ndarray:
    """By release and stratum. A small stratum may have no news by chance, and that is a release."""
    news = np.nansum(np.abs(np.nan_to_num(snapshots[1:]) - np.nan_to_num(snapshots[:-1])), axis=1)
    rows = np.sum(~np.isnan(snapshots), axis=1)
    spoke, usual = np.ones(rows.shape, bool), np.zeros(rows.shape[1])
    for release, (came, gap) in enumerate(zip(news, -np.diff(back), strict=True), 1):
        # Other strata that have a new row show that one was due.
        has_row = rows[release] > rows[release - 1]
        quiet = (came == 0) & ((usual >= _BUSY) | (has_row.any() & ~has_row))
        spoke[release] = ~quiet & (came.any() | (usual.sum() < _BUSY))
        usual += spoke[release] * (came / gap - usual) / min(release, _LAST_RELEASES)
    return spoke


def one_offs(counts: np.ndarray, before: np.ndarray, by_weekday: bool) -> np.ndarray:
    """By step and stratum, where the counts changed far more than at that stratum's other steps.

    A place that once restates its whole season would else be expected to do so at every age.
    """
    change = np.nan_to_num(counts - before)
    one_off = np.zeros(change[:, 0].shape, bool)
    least = _LEAST_TO_JUDGE * (3 if by_weekday else 1)
    if (steps := np.sum(~np.isnan(counts + before).all(axis=(1, 2)))) < least:
        return one_off
    near = nearness(counts.shape[1])
    size = near @ np.nan_to_num(np.maximum(counts, before)) + 1
    for moved in (near @ np.maximum(change, 0), near @ np.maximum(-change, 0)):
        # A longer history can hold two one-offs.
        rank = -2 if steps < 2 * least else -3
        others = np.partition(moved / size, rank, axis=0)[rank]
        one_off |= (moved > _FAR_BEYOND * others * size + PRIOR_REPORTS).any(axis=1)
    return one_off
