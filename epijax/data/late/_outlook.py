"""What is expected of each row that is under way, from the triangle at its last step."""

from typing import NamedTuple

import numpy as np

from epijax.data.late._neighbours import PRIOR_REPORTS
from epijax.data.late._pattern import KINDS, changes_of, odds_of
from epijax.data.late._triangle import RECENT_ROWS, Triangle

_NOTHING_YET = 1e9  # as odds
_LEAST_KEPT = 0.01  # of a count in one step, so that shares stay finite
_LEAST_SCATTER = 0.02**2  # of a row around its forecast from earlier ones, so its own count counts


class Parts(NamedTuple):
    """Parts of each row's final count, by age today and stratum."""

    so_far: np.ndarray
    to_come: np.ndarray  # additions and removals, stacked
    soon: np.ndarray  # the same, within a given number of steps


class Expected(NamedTuple):
    share: np.ndarray  # reported so far
    size: np.ndarray  # the final count's rate
    size_variance: np.ndarray  # relative
    to_come: np.ndarray
    soon: np.ndarray


class Outlook(NamedTuple):
    counts: np.ndarray  # so far
    parts: Parts
    forecast: np.ndarray  # of each row, from the rows before it
    scatter: float  # the relative variance of the rows' rates around their forecasts

    def expected(self, noise: float) -> Expected:
        """With this `noise` of a row's share: the more, the less its own count is believed."""
        parts, share, known = self.parts, self.parts.so_far, ~np.isnan(self.counts)
        # A gamma prior on the rate meets a count with Poisson noise, and the noise of its share.
        worth = known / (1 + noise * self.forecast * (1 - share) ** 2)
        shape = 1 / self.scatter + worth * np.nan_to_num(self.counts)
        size = shape / (1 / (self.scatter * self.forecast) + worth * share)
        # Reports are removed from those that came, however far these were from the rate.
        added = parts.to_come[0]
        of = np.array([size, (np.nan_to_num(self.counts) + size * added) / (share + added)])
        return Expected(share, size, 1 / shape, of * parts.to_come, of * parts.soon)


def outlook_of(triangle: Triangle, ages: int, steps: int) -> Outlook:
    """For rows of so many `ages`. `soon` is the next so many `steps`."""
    before, added, removed = changes_of(triangle, ages)
    up, down = odds_of(triangle, before, added), odds_of(triangle, before, removed)
    unseen = _unseen_odds(triangle, up.usual)
    parts = _parts(up.usual * up.pace[:, None] + unseen, down.usual, steps)
    counts = _counts_up_to_oldest(triangle)[: max(ages, RECENT_ROWS)]
    share = np.ones(counts.shape)
    share[:ages] = parts.so_far
    forecast, scatter = _from_earlier_rows(triangle, counts, share)
    return Outlook(counts[:ages], parts, forecast[:ages], scatter)


def _counts_up_to_oldest(triangle: Triangle) -> np.ndarray:
    """Today's counts, but for rows past the oldest age, which are as they stood at that age."""
    counts = triangle.counts[-1].copy()
    rows = triangle.oldest + np.round((triangle.times[-1] - triangle.times) / triangle.step)
    if (steps := np.flatnonzero(rows < len(counts))).size:
        rows, then = rows[steps].astype(int), triangle.counts[steps, triangle.oldest]
        counts[rows] = np.where(np.isnan(then), counts[rows], then)
    return counts


def youngest_seen(triangle: Triangle) -> int:
    """The least age at which a count was seen and then seen again."""
    return int(np.argmax(triangle.compared.any(axis=(0, 2)))) - 1


def _unseen_odds(triangle: Triangle, odds: np.ndarray) -> np.ndarray:
    """For rows younger than any that were seen before, such as a week that has not ended."""
    unseen, first = np.zeros_like(odds), min(youngest_seen(triangle), len(odds) - 2)
    for age in range(first):
        passed = np.clip(1 + age + triangle.wait / triangle.step, 1e-6, 1)
        # A row that has ended still has as much ahead of it as the youngest that was seen.
        unseen[age, first - 1 - age] = 1 / passed - 1 if passed < 1 else odds[first, 0]
    # Nothing at all has come for the rows that began in a silence.
    unseen[:, 0] += _NOTHING_YET * (np.arange(len(odds))[:, None] < triangle.silent[-1])
    return unseen


def _parts(up: np.ndarray, down: np.ndarray, steps: int) -> Parts:
    growth = np.maximum(1 + up - down, _LEAST_KEPT)
    # The share that is in before each step ahead.
    reached = 1 / np.cumprod(growth[:, ::-1], axis=1)[:, ::-1]
    moved = np.array([up, 1 + up - growth]) * reached
    return Parts(reached[:, 0], moved.sum(axis=2), moved[:, :, :steps].sum(axis=2))


def _from_earlier_rows(
    triangle: Triangle, counts: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each row's final count as the rows before it foretell it, and the scatter around that."""
    share = np.where(np.isnan(counts), 0.0, share)
    counts, age = np.nan_to_num(counts), np.arange(len(counts))
    total = counts.sum(axis=1)
    # Large strata tell most of how complete the total is.
    sizes = counts.sum(axis=0) / (share.sum(axis=0) + 1e-9) + 1e-9
    seen = share @ sizes / sizes.sum()
    span, older = 7 if triangle.daily else 2, age - age[:, None]

    def level(weights: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return (weights @ total + 1) / (weights @ seen + 1 / (total.mean() + 1))

    effect = np.ones(len(counts))
    if triangle.daily:
        by_kind = np.eye(KINDS)[triangle.kinds(triangle.times[-1] - triangle.wait - age)[1]]
        due = level(np.abs(older) <= span // 2, seen) * seen
        effect = by_kind @ ((total @ by_kind + span) / (due @ by_kind + span))

    last, previous = (older > 0) & (older <= span), (older > span) & (older <= 2 * span)
    growth = np.log(level(last, seen * effect) / level(previous, seen * effect)) / span
    # Few counts show no trend.
    fewest = np.minimum(last @ total, previous @ total)
    growth *= fewest / (fewest + PRIOR_REPORTS) * (previous.sum(axis=1) == span)
    weights = (older > 0) * 0.5 ** (2 * np.abs(older) / span)
    trend = np.exp(-growth[:, None] * np.clip(older, 0, 2 * span))
    exposure = (weights * trend) @ (share * effect[:, None])
    forecast = effect[:, None] * (weights @ counts + 0.25) / (exposure + 1e-9)
    # Without earlier rows, a row has only its own count.
    alone = exposure < 0.05
    forecast = np.where(alone, (counts + 0.25) / np.maximum(share, 0.01), forecast)

    due = forecast * share
    weight = (
        (~alone & (share > 0)) * 0.5 ** (age / (4 * span))[:, None] / (due + PRIOR_REPORTS) ** 2
    )
    excess = np.sum(weight * ((counts - due) ** 2 - due))
    # One more row, off by half, keeps a few from passing for certainty. It fades among many.
    rows = np.sum(weight * due**2)
    scatter = (excess + 0.25 / (rows + 1)) / (rows + 1 / (rows + 1))
    return forecast, max(float(scatter), _LEAST_SCATTER)
