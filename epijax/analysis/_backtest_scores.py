"""One origin's forecast and its baseline, scored against the later reports."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from epijax.analysis._backtest_rows import offset
from epijax.analysis._draws import cells, curve, labelled, predicted
from epijax.analysis._scores import naive_forecast, scores
from epijax.data._observations import Observations
from epijax.data._ranges import Ranged, censored_alike
from epijax.data._spans import usual_size
from epijax.inference._reported import is_source
from epijax.program._late import learnt_of
from epijax.runtime._errors import DataError

_NAIVE_DRAWS = 4000
_UNSETTLED = 0.05  # a report that is expected to change by more is not scored


def _shares_so_far(data: Observations, name: str) -> np.ndarray:
    """How complete each value is, going by the vintages."""
    try:
        learnt = learnt_of(data, name)
    except DataError:  # each fit meets this refusal too, unless its model makes its own correction
        learnt = None
    return np.ones(data[name].shape) if learnt is None else learnt.shares.share


def unsettled(data: Observations, name: str) -> np.ndarray:
    """The times whose reports are expected to change yet."""
    shares = _shares_so_far(data, name).reshape(len(data), -1).mean(axis=1)
    return data.times[(shares < np.exp(-_UNSETTLED)) | (shares > np.exp(_UNSETTLED))]


def _scaled_up(seen: Observations, name: str) -> np.ndarray:
    """A baseline that took late reports for a fall would be too easy to beat."""
    shares = _shares_so_far(seen, name)
    return seen[name] / np.where(shares > 0, shares, np.nan)


def survey_shares(prediction: Any, seen: Observations, data: Observations) -> dict[str, np.ndarray]:
    """On every row of `data`, the share that was positive in each series that is a survey."""
    shares = {}
    for name in map(str, prediction.children.get("tested", ())):
        tested = _tested(seen, data, name, prediction)
        shares[name] = data[name] / np.where(tested > 0, tested, np.nan)
    return shares


def scored(
    prediction: Any,
    seen: Observations,
    data: Observations,
    pairs: tuple[np.ndarray, np.ndarray],
    shares: dict[str, np.ndarray],
    final: dict[str, np.ndarray],
    generator: np.random.Generator,
) -> Iterator[pd.DataFrame]:
    """A table for each forecaster, series and stratum, over the `final` rows of `data`.

    `pairs` has the rows of `data` to score, and the rows of the prediction that forecast them.
    """
    draws, index, (reports, rows) = predicted(prediction, "backtest"), data._index(), pairs
    origin, times = seen._index()[-1], seen.times + offset(seen, data)
    for name in (name for name in data.names if name in prediction["observed_data"]):
        forecast = curve(draws, name)[:, rows]
        ahead = forecast[forecast.dims[1]].values - seen._index().values[-1]
        ahead = ahead / np.timedelta64(1, "D") if ahead.dtype.kind == "m" else ahead
        kind, step = forecast.attrs.get("kind"), data.period(name)
        so_far = seen[name] if name in shares else _scaled_up(seen, name)
        before, after = np.ones(len(seen)), np.ones(len(data))
        if name not in shares and _are_counts(data, name, kind):
            before, after = _windows(seen, name, step), _windows(data, name, step)
        series = (each.reshape(len(each), -1).T for each in (so_far, data[name]))
        columns = zip(cells(forecast, 2), np.ndindex(data[name].shape[1:]), *series, strict=True)
        for (labels, values), stratum, past, actual in columns:
            if name in shares:  # since surveys differ in size
                sizes = prediction["tested"][name].values[:, *stratum]
                values, actual = values / usual_size(sizes), shares[name][:, *stratum]
                past = past / np.where(sizes > 0, sizes, np.nan)
            kept = (final[name] & ~np.isnan(actual))[reports] & ~np.isnan(values).all(axis=0)
            values = values[:, kept][~np.isnan(values[:, kept]).any(axis=1)]
            if not values.size:
                continue
            later = reports[kept]
            baseline = _rising if kind == "total" else _level
            naive = baseline(times, past / before, data.times[later], step, generator)
            if np.isnan(naive).any():
                continue
            place = {
                "series": labelled(name, labels),
                "origin": origin,
                index.name: index[later],
                "horizon": np.round(ahead[kept], 9),
            }
            for forecaster, paths in (("model", values), ("baseline", naive * after[later])):
                found = scores(actual[later], paths)
                if name in data._ranges and name not in shares:
                    hidden = _censored(paths, data, name, (later, *stratum))
                    quantiles = {key: found[key] for key in ("median", "lower", "upper")}
                    found = scores(actual[later], hidden) | quantiles
                yield pd.DataFrame({"forecaster": forecaster, **place, **found})


def _tested(seen: Observations, data: Observations, name: str, prediction: Any) -> Any:
    """A survey's number tested on every row of `data`, from the column that gave it to the fit."""
    sizes, before = prediction["tested"][name].values, seen.covariates | seen._series
    for column, values in (data.covariates | data._series).items():
        if column != name and is_source(before[column], sizes):
            return np.broadcast_to(values.T, data[name].shape[::-1]).T
    if np.ptp(sizes, axis=0).any():
        raise DataError(
            f"The number tested in later surveys of `{name}` is not known, since no column of the "
            "data holds it. Give it a column, and use that as the binomial's total."
        )
    return np.broadcast_to(sizes[0], data[name].shape)


def _censored(paths: np.ndarray, data: Observations, name: str, place: tuple[Any, ...]) -> Any:
    """Forecasts of some values, as they would have been reported."""
    values, ends = data._ranged(name)
    order = np.r_[place[0], np.setdiff1d(np.arange(len(data)), place[0])], *place[1:]
    draws = np.pad(paths, ((0, 0), (0, len(order[0]) - paths.shape[1])), constant_values=np.nan)
    return censored_alike(draws, Ranged(values[order], ends[order]))[:, : paths.shape[1]]


def _are_counts(data: Observations, name: str, kind: str | None) -> bool:
    """Whether values grow with their windows. Uneven ones that `periods` states are of counts."""
    schedule = data._schedules[name]
    if schedule.lengths is None or kind == "total":
        return False
    return kind == "count" or not (schedule.monthly or data._spans is not None)


def _windows(data: Observations, name: str, step: float) -> np.ndarray:
    """The length of each row's window, in steps. It is 1 where the data do not tell."""
    lengths = np.array(data._schedules[name].lengths or np.zeros(len(data)))
    return np.where(lengths > 0, lengths / step, 1.0)


def _level(
    times: np.ndarray,
    values: np.ndarray,
    later: np.ndarray,
    step: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """Naive draws at the `later` times."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if len(times) < 2:
        return np.array(np.nan)
    ahead = _steps_ahead(times, later, step)
    return _naive_paths(times, values, step, ahead.max(), generator)[:, ahead - 1]


def _rising(
    times: np.ndarray,
    totals: np.ndarray,
    later: np.ndarray,
    step: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """The same for running totals, whose rise for each unit of time stays level."""
    times, totals = times[~np.isnan(totals)], totals[~np.isnan(totals)]
    if len(times) < 3:
        return np.array(np.nan)
    rates, ahead = np.maximum(np.diff(totals), 0) / np.diff(times), _steps_ahead(times, later, step)
    paths = _naive_paths(times[1:], rates, step, ahead.max(), generator)
    mean_rates = paths.cumsum(axis=1)[:, ahead - 1] / ahead
    return totals[-1] + mean_rates * (later - times[-1])


def _steps_ahead(times: np.ndarray, later: np.ndarray, step: float) -> np.ndarray:
    return np.maximum(np.round((later - times[-1]) / step).astype(int), 1)


def _naive_paths(
    times: np.ndarray, values: np.ndarray, step: float, steps: int, generator: np.random.Generator
) -> np.ndarray:
    """A gap of about one step counts as one, so that uneven reports still give past changes."""
    periods = np.r_[0, np.cumsum(np.maximum(np.round(np.diff(times) / step), 1))].astype(int)
    history = np.full(periods[-1] + 1, np.nan)
    history[periods] = values
    return naive_forecast(history, steps, _NAIVE_DRAWS, generator)
