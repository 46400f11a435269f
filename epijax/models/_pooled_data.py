"""From users' data to all that `pooled` knows before it is fitted."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import epijax as ej
from epijax.models import _growth as growth
from epijax.models._growth import BLOCK

_LEAST_WEEKS, _YEAR = 10, 52
_PEAK = 0.99  # the quantile that is a location's usual peak
_WIDTH_OF_90 = 3.29  # of a normal distribution's central 90%, in sds


class Known(NamedTuple):
    """Arrays are shaped (week, location), up to the last week with a report."""

    last_date: pd.Timestamp
    scale: growth.Scale
    course: growth.Course
    coefficients: growth.Coefficients
    counts: np.ndarray  # corrected for revisions, and with gaps filled
    doubt: np.ndarray  # the standard deviation of each count's log
    # Each count is forecast once, from 1 to BLOCK weeks before, for the likelihood.
    scored: np.ndarray
    ahead: np.ndarray
    start: np.ndarray  # the level then
    volatility: np.ndarray
    expected: np.ndarray  # the level forecast
    revision: np.ndarray  # the corrected level, less the reported one
    shared: float  # the correlation between the errors of two locations


class Weekly(NamedTuple):
    """A series on a grid without gaps."""

    name: str
    dates: pd.DatetimeIndex
    values: np.ndarray  # (week, location)
    rows: np.ndarray  # the week of each of the data's rows
    labels: list[Any]

    def up_to(self, weeks: int) -> "Weekly":
        return self._replace(dates=self.dates[:weeks], values=self.values[:weeks])


def weekly(data: Any, what: str) -> Weekly:
    if not isinstance(getattr(data, "names", None), tuple):
        raise ej.DataError(
            f"{what} must be `Observations`, not {type(data).__name__}. `ej.read_data` makes them "
            "from a file or a DataFrame."
        )
    name = data.names[0]
    if len(data.names) > 1 or data[name].ndim > 2:
        raise ej.DataError(
            f"{what} must hold one series, with at most one dimension of strata. Choose one, with "
            f'columns={{"cases": "{name}"}}, and give the column of locations as `strata`.'
        )
    if data.dates is None or data.period(name) != 7 or np.any(data.times % 7 != data.times[0]):
        raise ej.DataError(
            f"{what} must be dated, with weeks that all end on the same day. Add up daily counts "
            "with weekly=True."
        )
    rows = (data.times // 7).astype(int)
    values = np.full((rows[-1] + 1, data[name][0].size), np.nan)
    values[rows] = np.asarray(data[name]).reshape(len(data), -1)
    dates = pd.date_range(data.dates[0], periods=len(values), freq="7D")
    labels = [x for x in data.labels.values() if len(x) == values.shape[1]]
    return Weekly(name, dates, values, rows, list(labels[0] if labels else range(values.shape[1])))


def reported(series: Weekly) -> Weekly:
    """The weeks up to the last report, checked."""
    values = series.values
    for week, place in np.argwhere((values < 0) | (values % 1 > 0))[:1]:
        where = f" for {series.labels[place]}" * (values.shape[1] > 1)
        raise ej.DataError(
            f"`{series.name}` is {values[week, place]:g}{where} on {series.dates[week].date()}, "
            'but this model needs counts. Round them, or read the data with negatives="missing".'
        )
    weeks = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(weeks) < _LEAST_WEEKS:
        raise ej.DataError(
            f"`{series.name}` has {len(weeks)} weeks of counts; this model needs {_LEAST_WEEKS}."
        )
    for place in np.flatnonzero(np.isnan(values).all(axis=0)):
        raise ej.DataError(
            f"`{series.name}` has no count for {series.labels[place]}. Leave it out."
        )
    return series.up_to(weeks[-1] + 1)


def with_revisions(data: ej.Observations, series: Weekly) -> tuple[Weekly, np.ndarray, np.ndarray]:
    """The counts that tell anything, what each will end as, and the sd of the log of that."""
    final, doubt = series.values.copy(), np.zeros_like(series.values)
    shares = None if data.vintages is None else ej.learn_revisions(data)
    if shares is not None and ((shares["share"] != 1) | (shares["sd"] > 0)).any():
        weeks = series.dates.get_indexer(shares["date"].values)
        share = shares["share"].values.reshape(len(weeks), -1)
        draws = ej.nowcast(data)["posterior_predictive"][series.name]
        counts = np.asarray(draws.sel(date=shares["date"])).reshape(-1, *share.shape)
        # Quantiles, since the rare draws near 0 would set an sd of logs.
        low, high = np.quantile(np.log1p(counts), [0.05, 0.95], axis=0)
        # A count of which nothing is due is forecast, as a missing one is.
        final[weeks] = np.where(share > 0, counts.mean(axis=0), np.nan)
        doubt[weeks] = np.where(np.isnan(final[weeks]), 0.0, (high - low) / _WIDTH_OF_90)
        ej.assumption(
            f"The recent values of `{series.name}` are corrected for late reports, as the vintages "
            "show them."
        )
    series = reported(series._replace(values=np.where(np.isnan(final), np.nan, series.values)))
    return series, final[: len(series.dates)], doubt[: len(series.dates)]


def learnt(series: Weekly, counts: np.ndarray, doubt: np.ndarray, history: Weekly | None) -> Known:
    scale = growth.Scale(np.nanquantile(counts, _PEAK, axis=0) + 1)
    course = growth.course_of(counts, series.dates.day_of_year.to_numpy(), scale)
    earlier = None if history is None else _earlier_course(history, series, scale)
    coefficients = growth.coefficients(course, earlier)

    # The locations take turns, so that every week serves as an origin.
    week, place = np.indices(counts.shape)
    ahead = np.asarray((week + place) % BLOCK + 1)
    origin = np.maximum(week - ahead, 0), place
    scored = course.known & (course.weights[origin] > 0)
    forecasts = course.predictors @ coefficients.mean.T + course.levels[..., None]
    # Over a gap, a location drifts from the others as a random walk.
    stale = week - np.maximum.accumulate(np.where(course.known, week, -1), axis=0)
    drift = np.maximum(np.median(course.states.volatility), 0.15) ** 2 * np.minimum(stale, 26)
    return Known(
        last_date=series.dates[-1],
        scale=scale,
        course=course,
        coefficients=coefficients,
        counts=np.where(course.known, counts, scale.count(course.levels)),
        doubt=np.sqrt(doubt**2 + drift),
        scored=scored,
        ahead=ahead,
        start=course.levels[origin],
        volatility=course.states.volatility[origin],
        expected=forecasts[*origin, ahead - 1],
        revision=np.nan_to_num(course.levels - scale.level(series.values)),
        shared=_correlation(course, forecasts),
    )


def _earlier_course(history: Weekly, series: Weekly, scale: growth.Scale) -> growth.Course:
    """The history, as the counts of locations with the series' usual peaks."""
    # Later weeks were not known, as at an early origin of a backtest.
    history = history.up_to(int(np.sum(history.dates <= series.dates[-1])))
    places = np.flatnonzero(np.sum(history.values > 0, axis=0) >= _YEAR)
    if not places.size:
        raise ej.DataError(
            f"The `history` has under a year of values over 0 up to {series.dates[-1].date()}. "
            "Give earlier seasons, or no `history`."
        )
    if len(series.dates) < _YEAR:
        warnings.warn(
            f"The `history` is matched to `{series.name}` by their usual peaks, which "
            f"{len(series.dates)} weeks may not show. Give a year of counts, or no `history`.",
            ej.ModelWarning,
            stacklevel=2,
        )
    peaks = dict(zip(series.labels, scale.peak, strict=True))
    peak = np.array([peaks.get(history.labels[i], np.median(scale.peak)) for i in places])
    values = history.values[:, places]
    values = values / np.nanquantile(values, _PEAK, axis=0) * peak
    return growth.course_of(values, history.dates.day_of_year.to_numpy(), growth.Scale(peak))


def _correlation(course: growth.Course, forecasts: np.ndarray) -> float:
    """From the variance of each week's summed errors, two weeks ahead."""
    weights = course.weights[:-2] * course.known[2:]
    errors = weights * (course.levels[2:] - forecasts[:-2, :, 1])
    pairs = np.sum(weights.sum(axis=1) ** 2) - np.sum(weights**2)
    if pairs < 1 or not errors.any():
        return 0.0
    covariance = (np.sum(errors.sum(axis=1) ** 2) - np.sum(errors**2)) / pairs
    return float(np.clip(covariance / (np.sum(errors**2) / np.sum(weights**2)), 0, 1))
