"""The members of `pooled`'s ensemble, and their weights.

Each member is a prior on the coefficients of one regression, whose posterior is normal. So a
weighted mean of the members' forecasts is the forecast of the mean of their coefficients.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from epijax.models._pooled_course import Course
from epijax.models._pooled_predictors import BLOCK, Places, leads, places_of, predictors

REPLAYED = 104  # weeks of past forecasts: two of every season, and few enough to be quick
_AHEAD = np.arange(1, BLOCK + 1)
_SHARED = 0.3  # the variance of a week's common shock, over a location's own
# Prior standard deviations of a coefficient for one week ahead: of the history's, of the series'
# around the history's, and of the series' where there is no history.
_VAGUE, _DEPARTURE, _ALONE = 0.5, 0.03, 0.2
_HALF_TRUSTED = 0.2  # the share of a wave's fall after which the regressions have half the weight
_KEENNESS = 10  # so a member whose errors over two years were 7% larger has half its weight


class Member(NamedTuple):
    weight: float  # before its errors are known
    from_trend: bool  # whether it corrects the damped trend, or else a flat line
    with_history: bool
    kinds: tuple[str, ...]  # of the predictors whose coefficients it learns


_BASIC = ("growth", "stage", "leads")
# The last two are for a history that misleads, and for waves that keep to no season.
_REGRESSIONS = (
    Member(1.0, True, True, (*_BASIC, "calendar", "turning")),
    Member(1.0, False, True, (*_BASIC, "calendar", "peak")),
    Member(0.2, True, False, (*_BASIC, "calendar", "turning")),
    Member(0.2, True, False, (*_BASIC, "turning")),
)


class Ensemble(NamedTuple):
    places: Places
    # The change in level forecast from each week, by what had been learnt until then. It is shaped
    # (week, location, weeks ahead), and holds only for the weeks that were replayed.
    changes: np.ndarray
    coefficients: np.ndarray  # (weeks ahead, predictor), as they are now, without the leads'
    led: np.ndarray  # (weeks ahead, location): what other signals add to the last week's forecast


def ensemble_of(course: Course, history: Sequence[Course]) -> Ensemble:
    places = places_of(course)
    kinds = _predictors(course, places)
    own = sum(each.shape[-1] for each in kinds.values())
    none = np.zeros((*course.levels.shape, 0))
    kinds["leads"] = np.concatenate([none, *(leads(course, x, places) for x in history)], axis=-1)
    columns = np.concatenate(list(kinds.values()), axis=-1)

    # The regressions are fitted again every few weeks, so that past forecasts are out of sample.
    fitted = course.dates[::-1][: REPLAYED + BLOCK + 1 : BLOCK][::-1]
    evidence = _evidence(course, columns, fitted)
    earlier = np.zeros_like(evidence)
    kept = np.r_[:own, -1]
    for signal in history:
        its = np.concatenate(list(_predictors(signal, places_of(signal)).values()), axis=-1)
        earlier[..., kept[:, None], kept] += _evidence(signal, its, fitted)
    members = np.array([_posterior_mean(x, kinds, earlier, evidence) for x in _REGRESSIONS])
    first_wave = np.eye(BLOCK, columns.shape[-1], BLOCK)
    latest_fit = fitted.searchsorted(course.dates, side="right")

    def replayed(coefficients: np.ndarray) -> np.ndarray:
        return columns @ np.concatenate([first_wave[None], coefficients])[latest_fit].swapaxes(1, 2)

    learnt = np.tensordot(_weights(course, np.array([replayed(x) for x in members])), members, 1)
    # A regression that has seen only a rise would carry it on for ever.
    waves = sum(map(_waves_seen, [course, *history]))
    trust = waves / (waves + _HALF_TRUSTED)
    coefficients = trust * learnt + (1 - trust) * first_wave
    now = coefficients[-1]
    led = now[:, own:] @ kinds["leads"][-1].T
    return Ensemble(places, replayed(coefficients), now[:, :own], led)


def _weights(course: Course, changes: np.ndarray) -> np.ndarray:
    """Of the regressions, by the absolute errors of their replayed forecasts."""
    errors = np.full(len(changes), 1e-9)
    for ahead in _AHEAD:
        growth = course.levels[ahead:] - course.levels[:-ahead]
        # Scores are taken of values and of their logs. The root of the value lies between them.
        weights = (course.weights * np.exp(course.levels / 2))[:-ahead] * course.known[ahead:]
        misses = weights * np.abs(growth - changes[:, :-ahead, :, ahead - 1])
        errors += misses[:, -REPLAYED:].sum(axis=(1, 2))
    power = _KEENNESS * min(len(course.dates) / REPLAYED, 1)
    weights = [x.weight for x in _REGRESSIONS] * (errors.min() / errors) ** power
    return weights / weights.sum()


def _predictors(course: Course, places: Places) -> dict[str, np.ndarray]:
    return predictors(course.states, course.dates.day_of_year.to_numpy(), places, np)


def _waves_seen(course: Course) -> float:
    """All the falls of the locations' common curve, over its highest value."""
    growth = np.sum(np.diff(course.levels, axis=0) * course.shares[1:], axis=1)
    curve = uniform_filter1d(np.exp(np.r_[0, growth.cumsum()]), BLOCK, mode="nearest")
    return np.maximum(-np.diff(curve), 0).sum() / curve.max()


def _evidence(course: Course, columns: np.ndarray, dates: pd.DatetimeIndex) -> np.ndarray:
    """Sums of products of the predictors and, last, the growth, over the variance of its noise.

    They are of the growth seen up to each date, and shaped (date, weeks ahead, column, column).
    """
    size = columns.shape[-1] + 1
    sums = np.zeros((len(dates), BLOCK, size, size))
    for ahead in _AHEAD:
        growth = course.levels[ahead:] - course.levels[:-ahead]
        rows = np.concatenate([columns[:-ahead], growth[..., None]], axis=-1)
        weights = course.weights[:-ahead] * course.known[ahead:]
        # The damped trend's errors, of which a regression leaves about 70%, and two of usual size.
        errors = 0.7 * np.sum(weights * (growth - rows[..., ahead - 1]) ** 2) + 0.1 * ahead
        # Successive origins overlap, so that each week's growth is counted `ahead` times.
        noise = ahead * errors / (np.count_nonzero(weights) + 2)
        # Generalised least squares, since the locations share a shock each week.
        shared = np.sqrt(_SHARED / (1 + _SHARED * weights.sum(axis=1, keepdims=True)))
        totals = shared * np.einsum("tl,tlk->tk", weights, rows)
        rows *= np.sqrt(weights)[..., None]
        ends = course.dates[ahead:].searchsorted(dates, side="right")
        for date, weeks in enumerate(map(slice, np.r_[0, ends[:-1]], ends)):
            new = rows[weeks].reshape(-1, size)
            sums[date, ahead - 1] = (new.T @ new - totals[weeks].T @ totals[weeks]) / noise
    return sums.cumsum(axis=0)


def _posterior_mean(
    member: Member, kinds: Mapping[str, np.ndarray], earlier: np.ndarray, evidence: np.ndarray
) -> np.ndarray:
    """Shaped (date, weeks ahead, predictor). The history's posterior is the series' prior."""
    free = np.concatenate([np.full(x.shape[-1], kind in member.kinds) for kind, x in kinds.items()])
    start = member.from_trend * np.eye(BLOCK, len(free))
    at, unit = np.flatnonzero(free), _AHEAD[:, None, None] * np.eye(free.sum())

    def parts(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X'X, and X'y for the growth that the member's start leaves."""
        rows = sums[..., at, :]
        return rows[..., at], rows[..., -1:] - rows[..., :-1] @ start[..., None]

    precision, pull = np.linalg.inv(_ALONE**2 * unit), np.zeros((len(at), 1))
    if member.with_history and earlier.any():
        products, moments = parts(earlier)
        covariance = np.linalg.inv(np.linalg.inv(_VAGUE**2 * unit) + products)
        precision = np.linalg.inv(covariance + _DEPARTURE**2 * unit)
        pull = precision @ (covariance @ moments)
    products, moments = parts(evidence)
    mean = np.tile(start, (len(evidence), 1, 1))
    mean[..., at] += np.linalg.solve(precision + products, pull + moments)[..., 0]
    return mean
