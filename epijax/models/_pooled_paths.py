"""The distribution of `pooled`'s series: its past forecasts' errors, and paths into the future."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

from epijax.models._pooled_course import MEMORY, USUAL_VOLATILITY, Course, State, course_of
from epijax.models._pooled_data import WEEK, Series
from epijax.models._pooled_ensemble import REPLAYED, Ensemble, ensemble_of
from epijax.models._pooled_predictors import BLOCK, predictors

# Errors are symmetric in this power of a value. In its log, erratic data give absurd upper limits.
_POWER = 0.25
_HIGHEST_LEVEL = math.log(1000)  # a path is cut at this many usual peaks
_LEAST_SPREAD = 0.01  # or a series that never changes would have no posterior
_LONGEST_DRIFT = 26  # weeks, after which a silent location is no further from the others
_PATTERNS = 6  # recent weeks from which the days of a future week take their pattern


class Known(NamedTuple):
    """All that is known before the fit. Arrays are shaped (date, location), to the last report."""

    places: np.ndarray  # which of the data's locations have a value, and so are held here
    series: Series  # corrected for revisions, and with gaps filled
    doubt: np.ndarray  # the standard deviation of each value's log
    last_doubts: np.ndarray  # the same for the last weeks, from which a path starts
    course: Course
    ensemble: Ensemble
    missed: int  # zeros that were taken for missed reports
    shared: float  # the correlation between the errors of two locations
    patterns: np.ndarray | None  # of daily data: (week, day, location), each over the week's mean


def known_of(series: Series, doubt: np.ndarray, history: Sequence[Course]) -> Known:
    places = np.flatnonzero(~np.isnan(series.values).all(axis=0))
    series, doubt, last = series.only(places), doubt[:, places], series.dates[-1]
    weekly = series.weekly(last)
    course = course_of(weekly.values, weekly.dates, weekly.labels)
    ensemble = ensemble_of(course, history)
    # Over a gap, a location drifts from the others as a random walk.
    week = np.arange(len(course.dates))[:, None]
    silent = week - np.maximum.accumulate(np.where(course.known, week, -1), axis=0)
    volatility = np.maximum(course.states.volatility, USUAL_VOLATILITY)
    drift = volatility * np.sqrt(np.clip(silent, 1, _LONGEST_DRIFT))
    weeks, gaps = course.dates.searchsorted(series.dates), np.isnan(series.values)
    filled = np.where(gaps, course.scale.value(course.levels)[weeks], series.values)
    doubts = np.where(course.known, series._replace(values=doubt).weekly(last).values, drift)
    return Known(
        places,
        series._replace(values=filled),
        np.where(gaps, drift[weeks], doubt),
        np.pad(doubts, ((MEMORY, 0), (0, 0)), "edge")[-MEMORY:],
        course,
        ensemble,
        int(np.sum(~course.known & (weekly.values == 0))),
        _correlation(course, ensemble),
        None if series.step == WEEK else _patterns(filled),
    )


def _correlation(course: Course, ensemble: Ensemble) -> float:
    """From the variance of each week's summed errors, two weeks ahead."""
    weights = course.weights[:-2] * course.known[2:]
    weights[:-REPLAYED] = 0
    errors = weights * (course.levels[2:] - course.levels[:-2] - ensemble.changes[:-2, :, 1])
    pairs = np.sum(weights.sum(axis=1) ** 2) - np.sum(weights**2)
    if pairs < 1 or not errors.any():
        return 0.0
    covariance = (np.sum(errors.sum(axis=1) ** 2) - np.sum(errors**2)) / pairs
    return float(np.clip(covariance / (np.sum(errors**2) / np.sum(weights**2)), 0, 1))


def _patterns(days: np.ndarray) -> np.ndarray:
    """The last weeks' values over their centred weekly means, which leaves weekday and noise."""
    means = pd.DataFrame(days).rolling(WEEK, center=True).mean().to_numpy()
    ratios = np.divide(days, means, out=np.ones_like(days), where=means > 0)
    half, weeks = WEEK // 2, min(_PATTERNS, len(days) // WEEK - 1)
    recent = ratios[-half - weeks * WEEK : -half].reshape(weeks, WEEK, -1)
    return np.roll(recent, -half, axis=1)  # so that each starts on the first day to come


def _spread(params: Any, ahead: Any, cases: Any, volatility: Any, xp: Any) -> Any:
    """The scale of the error in a level, `ahead` weeks on."""
    horizon, smallness = xp.log(ahead), xp.log((1 / cases + 0.01) / 0.03)
    unrest = xp.log((volatility + 0.03) / USUAL_VOLATILITY)
    return _LEAST_SPREAD + params["spread"] * jnp.exp(
        params["by_horizon"] * horizon
        + (params["by_smallness"] - params["smallness_fade"] * horizon) * smallness
        + (params["by_volatility"] - params["volatility_fade"] * horizon) * unrest
    )


class Forecasts(dist.Distribution):
    """The density of each value given earlier weeks, and draws of the final and future values.

    `dates` are those of the data's rows, and `so_far` their values as reported.
    """

    support = dist.constraints.nonnegative
    draws_final_counts = True  # so a prediction shows them beside those so far
    pytree_aux_fields = ("_known", "_params", "_dates", "_so_far")

    def __init__(
        self, known: Known, params: Any, dates: pd.DatetimeIndex, so_far: np.ndarray
    ) -> None:
        self._known, self._params, self._dates, self._so_far = known, params, dates, so_far
        super().__init__(batch_shape=so_far.shape, validate_args=False)

    @property
    def mean(self) -> Any:
        """The values around which the probability of a range is summed."""
        return np.nan_to_num(self._so_far)

    def log_prob(self, value: Any) -> Array:
        course, changes = self._known.course, self._known.ensemble.changes
        weeks, scale = course.dates.get_indexer(self._dates), course.scale
        rows = np.flatnonzero(weeks >= max(len(course.dates) - REPLAYED, 0))
        cells, table = np.ix_(rows, self._known.places), self._so_far.reshape(len(weeks), -1)
        so_far = table[cells]
        # Each week is forecast once. The locations take turns, so that every week is an origin.
        week, place = weeks[rows, None], np.arange(len(course.labels))
        ahead = (week + place) % BLOCK + 1
        origin = np.maximum(week - ahead, 0), place
        scored = course.known[week, place] & ~np.isnan(so_far) & (course.weights[origin] > 0)
        start, change = course.levels[origin], changes[*origin, ahead - 1]
        cases, volatility = scale.cases(start + change / 2), course.states.volatility[origin]
        spread = _spread(self._params, ahead, cases, volatility, np)

        # The week's corrected value moves with the reported one, or with that of its last day.
        moved = jnp.where(scored, jnp.reshape(value, table.shape)[cells] - so_far, 0)
        final = scale.value(course.levels[week, place]) + moved * self._known.series.step / WEEK
        final = jnp.maximum(final, 0)
        miss = scale.level(final, jnp) - start - change
        error, df = jnp.expm1(_POWER * miss) / _POWER, 2 + self._params["tail"]
        terms = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(np.pi * df) / 2
        terms -= (df + 1) / 2 * jnp.log(1 + (error / spread) ** 2 / df)
        terms += _POWER * miss - jnp.log(spread * (final + scale.offset))
        whole = jnp.zeros(table.shape).at[cells].set(jnp.where(scored, terms, 0.0))
        return whole.reshape(self.batch_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            keys = jax.random.split(key, sample_shape[0])
            return jax.vmap(partial(self.sample, sample_shape=sample_shape[1:]))(keys)
        series = self._known.series
        rows = np.maximum((self._dates - series.dates[0]).days // series.step, 0).to_numpy()
        values = _path(self._known, self._params, rows[-1] + 1 - len(series.dates), key)[rows]
        nothing = jnp.full(self._so_far.reshape(len(rows), -1).shape, np.nan)
        values = nothing.at[:, self._known.places].set(values)
        are_counts = not np.any(np.nan_to_num(self._so_far) % 1)
        return (jnp.round(values) if are_counts else values).reshape(self.batch_shape)


def _path(known: Known, params: Any, further: int, key: Array) -> Array:
    """One draw of every final value, and of at least so many `further` ones."""
    series, course, scale = known.series, known.course, known.course.scale
    blocks, places = max(-(-further * series.step // (WEEK * BLOCK)), 0), len(series.labels)
    normal_key, tail_key, pattern_key = jax.random.split(key, 3)
    normals = jax.random.normal(normal_key, (places + blocks * BLOCK * (places + 1),))
    revised, shocks = normals[:places], normals[places:].reshape(blocks, BLOCK, places + 1)

    def drawn(values: np.ndarray, doubt: np.ndarray) -> Array:
        return jnp.maximum(values + (values + scale.unit) * jnp.expm1(doubt * revised), 0)

    past = drawn(series.values, known.doubt)
    if not blocks:
        return past

    # Each week's error is a Student t. They add up as a random walk, and locations share a part.
    df = 2 + params["tail"]
    shocks = shocks.cumsum(axis=1) / np.sqrt(np.arange(1, BLOCK + 1))[:, None]
    shocks = known.shared**0.5 * shocks[..., :1] + (1 - known.shared) ** 0.5 * shocks[..., 1:]
    shocks *= jnp.sqrt(df / jax.random.chisquare(tail_key, df, (blocks, 1, places)))
    state = State(*(each[-1] for each in course.states))
    values = drawn(scale.value(state.levels), known.last_doubts)
    state = state._replace(levels=scale.level(values, jnp))
    weeks = scale.value(_levels(known, params, state, shocks), jnp)
    if known.patterns is None:
        return jnp.concatenate([past, weeks])
    return jnp.concatenate([past, _days(values[-1], weeks, known.patterns, pattern_key)])


def _levels(known: Known, params: Any, state: State, shocks: Array) -> Array:
    """The levels of the weeks to come. Each block of them goes on from the one before."""
    ensemble, scale = known.ensemble, known.course.scale
    places = ensemble.places._replace(shares=ensemble.places.shares[-1])
    ahead = np.arange(1, BLOCK + 1)[:, None]

    def block(state: State, given: tuple[Array, ...]) -> tuple[State, Array]:
        day, is_first, errors = given
        columns = jnp.concatenate(list(predictors(state, day, places, jnp).values()), axis=-1)
        start, change = state.levels[-1], ensemble.coefficients @ columns.T
        change += is_first * ensemble.led
        cases = scale.cases(start + change / 2, jnp)
        errors *= _spread(params, ahead, cases, state.volatility, jnp)
        levels = start + change + jnp.log(jnp.maximum(1 + _POWER * errors, 0)) / _POWER
        levels = jnp.clip(levels, scale.level(0), _HIGHEST_LEVEL)
        for level in levels:
            state = state.after(level, jnp)
        return state, levels

    origins = pd.date_range(known.course.dates[-1], periods=len(shocks), freq=f"{WEEK * BLOCK}D")
    given = origins.day_of_year.to_numpy(), np.arange(len(shocks)) == 0, shocks
    return jax.lax.scan(block, state, given)[1].reshape(-1, len(scale.peak))


def _days(last: Array, weeks: Array, patterns: np.ndarray, key: Array) -> Array:
    """Daily values: linear between the middles of the weeks, times a recent week's pattern."""
    means = jnp.concatenate([last[None], weeks, weeks[-1:]])
    away = ((np.arange(WEEK) - WEEK // 2) / WEEK)[:, None]
    nearest = jnp.where(away < 0, means[:-2, None], means[2:, None])
    smooth = weeks[:, None] + np.abs(away) * (nearest - weeks[:, None])
    chosen = jax.random.choice(key, patterns, (len(weeks),))
    return (smooth * chosen).reshape(-1, weeks.shape[1])
