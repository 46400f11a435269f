"""A weekly series as `pooled` sees it: levels without a unit, and what is known after each week.

Values are shaped (week, location). A level is the log of a value over the location's usual peak,
both with an offset, so that locations and signals of any size and unit can be compared.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MEMORY = 6  # weeks of levels that the predictors read
RECENT_DECAY = 0.95  # about the length of a wave: 20 weeks
USUAL_VOLATILITY = 0.15  # of influenza in a middling US state
_TOTAL_DECAY, _USUAL_DECAY, _VOLATILITY_DECAY = 0.9, 0.98, 0.5 ** (1 / 6)
_PEAK = 0.99  # the quantile that is a location's usual peak
_LARGE = 3000  # cases in a peak week, past which a location is no less noisy
_TOO_MANY_TO_VANISH = 30  # cases: even after a fall to a fifth, 0 has a chance of 1 in 400
_LEAST_WEEKS = 4  # of a location, before its growth is known well enough to learn from


class State(NamedTuple):
    """What is known after a week. Any leading axes are weeks, and the last is locations."""

    levels: Any  # (..., MEMORY, location), the latest last
    total: Any  # a fading mean of the values, in usual peaks: how much of the wave has passed
    recent: Any  # a mean of the levels that fades over a wave
    usual: Any  # and one that fades over a year
    volatility: Any  # a fading mean of the surprises in weekly growth

    def after(self, level: Any, xp: Any) -> "State":
        last, before = self.levels[-1], self.levels[-2]
        surprise = xp.abs(level - last - (last - before) / 2)
        return State(
            xp.concatenate([self.levels[1:], level[None]]),
            _TOTAL_DECAY * self.total + (1 - _TOTAL_DECAY) * xp.exp(level),
            RECENT_DECAY * self.recent + (1 - RECENT_DECAY) * level,
            _USUAL_DECAY * self.usual + (1 - _USUAL_DECAY) * level,
            _VOLATILITY_DECAY * self.volatility + (1 - _VOLATILITY_DECAY) * surprise,
        )


class Scale(NamedTuple):
    """Between each location's values and its levels."""

    peak: np.ndarray
    unit: np.ndarray  # what one case would add to a value, if its noise were Poisson

    @property
    def offset(self) -> np.ndarray:
        return self.unit + 0.01 * self.peak

    def level(self, values: Any, xp: Any = np) -> Any:
        return xp.log((values + self.offset) / (self.peak + self.offset))

    def value(self, level: Any, xp: Any = np) -> Any:
        return xp.maximum(xp.exp(level) * (self.peak + self.offset) - self.offset, 0)

    def cases(self, level: Any, xp: Any = np) -> Any:
        """The Poisson count that is as noisy as a value at this level."""
        return xp.exp(level) * (self.peak + self.offset) / self.unit


class Course(NamedTuple):
    """A series' weeks, with gaps filled."""

    dates: pd.DatetimeIndex
    labels: list[str]
    scale: Scale
    known: np.ndarray
    states: State
    shares: np.ndarray  # of the locations in each week's common trend
    weights: np.ndarray  # of each week as an origin; 0 where it cannot be one

    @property
    def levels(self) -> np.ndarray:
        return self.states.levels[:, -1]


def scale_of(values: np.ndarray) -> Scale:
    """Both parts are proportional to the values, so that no forecast depends on their unit."""
    positive = values[values > 0]
    least = positive.min() if positive.size else 1.0
    peak = np.nanquantile(values, _PEAK, axis=0)
    is_empty = peak == 0
    peak = np.where(is_empty, least, peak)
    # Third differences remove the wave, and leave the noise. The root of a Poisson count has a
    # variance of 1/4, so they have one of 20/4, and a mean size of sqrt(2 / pi) of their sd.
    noise = np.abs(np.diff(np.sqrt(values), 3, axis=0)) / np.sqrt(5 * 2 / np.pi)
    telling = noise > 0  # which a gap or a run of zeros is not
    guess = np.sqrt(peak / 300)  # counted as one week, for series that are too short to tell
    mean = (np.where(telling, noise, 0).sum(axis=0) + guess) / (telling.sum(axis=0) + 1)
    return Scale(peak, np.where(is_empty, least, mean**2))


def missed_reports(values: np.ndarray) -> np.ndarray:
    """The zeros that follow a week too large for a wave to end so."""
    large = values >= _TOO_MANY_TO_VANISH * scale_of(values).unit
    return (values == 0) & np.r_[np.zeros_like(large[:1]), large[:-1]]


def course_of(values: np.ndarray, dates: pd.DatetimeIndex, labels: list[str]) -> Course:
    values = np.where(missed_reports(values), np.nan, values)
    scale, known = scale_of(values), ~np.isnan(values)
    precision = np.sqrt(np.minimum(scale.peak / scale.unit, _LARGE))
    shares = np.where(known | ~known.any(axis=1, keepdims=True), precision, 0)
    shares /= shares.sum(axis=1, keepdims=True)
    levels = np.maximum(_filled(scale.level(values), precision), scale.level(0))
    first = levels[0]
    volatility = np.full_like(first, USUAL_VOLATILITY)
    states = [State(np.tile(first, (MEMORY, 1)), np.exp(first), first, first, volatility)]
    for level in levels[1:]:
        states.append(states[-1].after(level, np))
    stacked = State(*map(np.array, zip(*states, strict=True)))
    cases = scale.cases(levels)
    # At 30 cases, a week's chance variation is about as large as its real changes.
    weights = cases / (cases + 30) * known * (known.cumsum(axis=0) >= _LEAST_WEEKS)
    # Erratic weeks count for less, by the square of their spread.
    weights *= (0.25 / (0.1 + stacked.volatility)) ** 2
    return Course(dates, labels, scale, known, stacked, shares, weights)


def _filled(levels: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A location that does not report moves as the others do, and meets its next report."""
    changes = np.diff(levels, axis=0)
    weights = ~np.isnan(changes) * precision
    moves = np.nansum(changes * weights, axis=1) / np.maximum(weights.sum(axis=1), 1e-9)
    common, weeks = np.r_[0, moves.cumsum()], np.arange(len(levels))
    filled = levels.copy()
    for place, own in enumerate(levels.T - common):
        gaps = np.isnan(own)
        filled[gaps, place] = common[gaps] + np.interp(weeks[gaps], weeks[~gaps], own[~gaps])
    return filled
