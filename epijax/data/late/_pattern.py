"""By how much a count changes at each step: a chain ladder whose factors share what they learn.

The reports that a step adds to a count, over the count before it, are the step's odds. They are a
product of factors. Each factor is what came over what the others expected, in a group of steps,
ages and strata. Removals, which revise a count down, have odds of their own.
"""

from typing import NamedTuple

import numpy as np

from epijax.data.late._neighbours import factor, nearness
from epijax.data.late._triangle import Triangle

KINDS = 7
_RECENT = 3.0  # the half-life, in releases, of the recent pace of reporting
_SWEEPS = 2  # each factor is found again once the others are known
_BURST = 3.0  # one step's reports count for at most this many times the usual in the recent pace


class Odds(NamedTuple):
    usual: np.ndarray  # (age today, steps ahead, stratum)
    pace: np.ndarray  # (age today, stratum): how each row has lately run beside the usual


def changes_of(triangle: Triangle, ages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts before each step, and what it added and removed. All are 0 where unknown."""
    before = triangle.before[:, :ages]
    change = triangle.counts[:, :ages] - before
    known = ~np.isnan(change) & ~triangle.one_off[:, None]
    change = np.where(known, change, 0.0)
    return np.where(known, before, 0.0), np.maximum(change, 0), np.maximum(-change, 0)


def odds_of(triangle: Triangle, before: np.ndarray, came: np.ndarray) -> Odds:
    """The odds of all later steps of the rows that are under way, from what `came` so far."""
    steps, ages, strata = came.shape
    if not came.any():
        return Odds(np.zeros((ages, ages - 1, strata)), np.ones((ages, strata)))
    near, back = nearness(ages), triangle.clock[-1] - triangle.clock
    weights = 0.5 ** (back / triangle.half_life)
    times = np.r_[triangle.times, triangle.times[-1] + triangle.step * np.arange(1, ages)]
    _, kinds = triangle.kinds(times)
    common = _common_odds(triangle, times, before.sum(axis=2), came.sum(axis=2), weights, near)

    # A count that was 0 then adds little, though its odds have no bound.
    came = came / (1 + common[:steps, :, None])
    due = before * (common / (1 + common))[:steps, :, None]
    own = np.ones((KINDS, ages, strata))
    if strata > 1:
        by_kind = np.eye(KINDS)[kinds[:steps]].T * weights
        sums = [np.tensordot(by_kind, x, 1) for x in (came, due)]
        own *= factor(near @ sums[0].sum(axis=0), near @ sums[1].sum(axis=0))
        own *= factor(near @ sums[0], near @ (sums[1] * own))
        due = due * own[kinds[:steps]]

    # A stratum that is silent today has the steps of its silence still ahead of it.
    age, ahead = np.arange(ages)[:, None], np.arange(1, ages)
    usual = np.zeros((ages, ages - 1, strata))
    for missed in np.unique(triangle.silent[-1]):
        step, later = np.maximum(steps - 1 - missed + ahead, 0), age - missed + ahead
        under_way, later = (age >= missed) & (later < ages), np.clip(later, 0, ages - 1)
        odds = (common[step, later] * under_way)[..., None] * own[kinds[step], later]
        usual = np.where(triangle.silent[-1] == missed, odds, usual)
    return Odds(usual, _pace(came, due, 0.5 ** (back / (_RECENT * triangle.stride)), near))


def _common_odds(
    triangle: Triangle,
    times: np.ndarray,
    before: np.ndarray,
    came: np.ndarray,
    weights: np.ndarray,
    near: np.ndarray,
) -> np.ndarray:
    """Those of all strata together, by step and age, for the past steps and those to come."""
    steps, ages = came.shape
    came, before = weights[:, None] * came, weights[:, None] * before
    # Half a report keeps the odds finite where the first counts are always 0.
    by_age = came.sum(axis=0) / (before.sum(axis=0) + 0.5)
    odds = np.tile(by_age, (len(times), 1))
    age = np.tile(np.arange(ages), (len(times), 1))
    usual, kinds = triangle.kinds(times)
    _, of_row = triangle.kinds(times[:, None] - triangle.wait - triangle.step * age)
    of_step = np.broadcast_to(kinds[:, None], age.shape)

    def sums(groups: np.ndarray) -> list[np.ndarray]:
        """What came and what was due, by kind and age, weighted as in a logistic regression."""
        past, cells = odds[:steps], (groups * ages + age)[:steps].ravel()
        terms = came / (1 + past), before * past / (1 + past)
        return [np.bincount(cells, x.ravel(), KINDS * ages).reshape(KINDS, ages) for x in terms]

    if (usual != kinds).any():
        speed = factor(*(x.sum(axis=1) for x in sums(of_step)))
        lost = _steps_lost(triangle, times, speed[usual] - speed[kinds], ages)
        odds = np.interp(np.maximum(age - lost, np.minimum(age, 1)), age[0], by_age)
    for _ in range(_SWEEPS):
        for groups, joined in ((of_step, near), (of_row, near), (of_step, np.eye(ages))):
            if groups.any():
                odds *= factor(*(x @ joined for x in sums(groups)))[groups, age]
    return odds


def _steps_lost(triangle: Triangle, times: np.ndarray, lost: np.ndarray, ages: int) -> np.ndarray:
    """By step and age, how far holidays have put a row's reports back. They come later instead."""
    so_far = np.cumsum(lost)
    born = times[:, None] - triangle.step * np.arange(ages)
    return (so_far - lost)[:, None] - np.interp(born, times, so_far, left=0.0)


def _pace(came: np.ndarray, due: np.ndarray, weights: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The latest steps' reports over the usual, for all strata together and then for each."""
    recent = weights > 0.01
    came, due, weights = near @ came[recent], near @ due[recent], weights[recent]
    came = np.minimum(came, _BURST * (due + np.sqrt(due) + 1))
    came, due = np.tensordot(weights, came, 1), np.tensordot(weights, due, 1)
    pace = factor(came.sum(axis=1, keepdims=True), due.sum(axis=1, keepdims=True))
    return pace * factor(came, due * pace) if came.shape[1] > 1 else pace
