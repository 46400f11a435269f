"""A run of unusual last days that a random walk has followed, so that the fit hardly misses them.

Each row's growth is its log ratio to the fitted flow of a week before, once the model's own effects
of reporting, such as weekdays, holidays and late reports, are taken out.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

_WEEK = pd.Timedelta(days=7)
# The sd of the change in an epidemic's weekly log growth from one week to the next, at the least.
# A series whose growth has changed by more in the past is held to that.
_USUAL_CHANGE = 0.1
_FAR = 3.0  # standard deviations
_NAMED = 2.0  # standard deviations, past which a day of the run is named
_LEAST_COUNT = 10  # under which the logarithm of a count is far from normal


def sudden_turn(counts: pd.Series, draws: np.ndarray, flows: list[np.ndarray]) -> np.ndarray:
    """For each row, -1 or 1 if it is of a last run far below or above the trend before, else 0.

    `counts` are by date, and NaN unless exact. `draws` are the model's, shaped (draw, row), and
    `flows` are the medians of its flows, of which the counts are taken to report one.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        low, fitted, high = np.log(np.quantile(draws, [0.1, 0.5, 0.9], axis=0))
        noise = (high - low) / (2 * ndtri(0.9))
        fitted = pd.Series(fitted, counts.index).where(fitted >= np.log(_LEAST_COUNT))
        flow = _closest(fitted, [pd.Series(np.log(x), counts.index) for x in flows])
    growth = np.log(counts + 0.5) - fitted + _weekly_change(flow)
    growth = growth.where(np.isfinite(growth) & np.isfinite(noise))
    noise = pd.Series(noise, counts.index).where(growth.notna())

    farthest, signs = _FAR, np.zeros(len(counts))
    for days in range(2, _WEEK.days + 1):
        length = pd.Timedelta(days=days)
        run, week = growth.rolling(length), growth.rolling(_WEEK)
        trend = _earlier(week.median(), length)
        change = run.median() - trend
        # A median's variance is π/2 times that of a mean.
        weight = np.pi / 2 * (1 / run.count() + 1 / _earlier(week.count(), length))
        error = np.sqrt(weight * (noise**2).rolling(_WEEK).mean() + _USUAL_CHANGE**2)
        scores = (change / error).dropna()
        if not len(scores) or scores.index[-1] != counts.index[-1]:
            continue
        past = scores[scores.index <= counts.index[-1] - _WEEK]
        usual = np.fmax(past.abs().median() / ndtri(0.75), 1.0)
        if (size := abs(scores.iloc[-1]) / usual) > farthest:
            side = np.sign(scores.iloc[-1])
            is_far = side * (growth - trend.iloc[-1]) > _NAMED * np.hypot(noise, _USUAL_CHANGE)
            farthest, signs = size, side * (is_far & (counts.index > counts.index[-1] - length))
    return np.asarray(signs)


def _closest(fitted: pd.Series, flows: list[pd.Series]) -> pd.Series:
    """The flow whose weekly changes are most like those of the fitted counts. All are logs."""
    gaps = [_weekly_change(fitted - flow).dropna().abs() for flow in flows]
    return flows[int(np.argmin([gap.median() if len(gap) else np.inf for gap in gaps]))]


def _weekly_change(values: pd.Series) -> pd.Series:
    return values - _earlier(values, _WEEK)


def _earlier(values: pd.Series, length: pd.Timedelta) -> pd.Series:
    """Each date's value of so long before, or NaN if there is no such row."""
    return values.shift(freq=length).reindex(values.index)
