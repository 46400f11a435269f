"""Forecasts from earlier dates, scored against what was then reported."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from epijax.analysis._draws import cells, curve, labelled, predicted
from epijax.analysis._scores import naive_forecast, scores
from epijax.data._observations import Observations
from epijax.data._ranges import Ranged, censored_alike
from epijax.data._spans import usual_size
from epijax.data._wrong_type import not_observations
from epijax.dynamics.parameters._completeness import Replay
from epijax.dynamics.parameters._steps import as_list
from epijax.inference._fit import fit, uninterrupted
from epijax.inference._predict import predict
from epijax.inference._reported import is_source
from epijax.inference.batch._origins import Origins
from epijax.program._late import learnt_of
from epijax.program._method import Options
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    ConvergenceWarning,
    DataError,
    EpijaxError,
    EpijaxWarning,
    check_count,
    listing,
    warn,
)
from epijax.runtime._progress import progress_bar
from epijax.runtime._seeds import Seeds

_NAIVE_DRAWS = 4000
_UNSETTLED = 0.05  # a report that is expected to change by more is not scored
_MEANS = ["crps", "wis", "log_wis", "coverage_50", "coverage_90"]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns.

    Attributes
    ----------
    scores
        A row for each `forecaster` ("model" or "baseline"), `series`, `origin` and later report.
        `lower` and `upper` enclose 90%, and `converged` tells whether the fit passed its checks.
    summary
        The mean scores by series and horizon. A `relative` score under 1 beats the baseline.
    data
        The data.
    failed
        By origin, why it gave no forecast: an error, or Ctrl-C.
    """

    scores: pd.DataFrame
    data: Observations
    failed: dict[str, str] = field(default_factory=dict)
    _shares: dict[str, np.ndarray] = field(default_factory=dict)  # of the series that are surveys

    @property
    def summary(self) -> pd.DataFrame:
        if self.scores.empty:
            return pd.DataFrame()
        pooled = self.scores.assign(horizon="all")
        groups = pd.concat([self.scores, pooled]).groupby(
            ["forecaster", "series", "horizon"], sort=False
        )
        means = groups[_MEANS].mean(skipna=False)
        model, baseline = means.loc["model"], means.loc["baseline"]
        table = pd.DataFrame({"forecasts": groups.size().loc["model"]})
        for name in ("crps", "wis", "log_wis"):
            table[name], table[f"relative_{name}"] = model[name], model[name] / baseline[name]
        table[["coverage_50", "coverage_90"]] = model[["coverage_50", "coverage_90"]]
        table["baseline_coverage_90"] = baseline["coverage_90"]
        order = pd.factorize(table.index.get_level_values("series"))[0]
        return table.iloc[np.argsort(order, kind="stable")]

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.summary.to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{self.summary.to_html(float_format='{:.3g}'.format)}"

    def _title(self) -> str:
        converged = self.scores.groupby("origin")["converged"].all()
        failed = f"; {(~converged).sum()} fits failed their checks" * (not converged.all())
        failed += f"; {len(self.failed)} more gave no forecast" * bool(self.failed)
        return f"Backtest from {len(converged)} origin{'s' * (len(converged) > 1)}{failed}"


@on_cpu
def backtest(
    model: Callable[..., Any],
    data: Observations,
    *,
    origins: int | Sequence[Any],
    horizon: float,
    window: float | None = None,
    sampler: str | Callable[..., Any] = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    ess: int | None = None,
    thin: int = 1,
    seed: Any = 0,
    device: Any = None,
    progress: bool = True,
    dry_run: bool = False,
) -> Backtest:
    """Fit to the data up to each origin, forecast, and score against the later data.

    A naive baseline is scored beside the model: the last value, with the spread of past changes.
    If an origin raises an error, or after Ctrl-C, the others are returned with a warning. Rows that
    the vintages or the model's `completeness` call incomplete are not scored. A survey is scored as
    shares, and against a range, forecasts are censored as the data were.

    Parameters
    ----------
    origins
        The last time or date that each fit sees. A whole number takes that many, one `horizon`
        apart, the last of them one `horizon` before the data end. Where the data have
        vintages, each fit sees them as they stood on that day, and is scored against the last. The
        baseline is corrected for late reports too.
    horizon
        How far to forecast, from the last row that a fit sees, in units of time: days, for dated
        data.
    window
        Fit only the rows within this length of time before each origin. Fits of one length share
        their compiled code. The model must be able to start in mid-epidemic.
    sampler, chains, warmup, draws, ess, thin, seed, device, progress
        As in `fit`.
    dry_run
        Only check the origins, the horizon and the window. Nothing is fitted or scored.
    """
    if not isinstance(data, Observations):
        raise not_observations(data, "`backtest`")
    known = known_at(data, origins, horizon)
    reach = np.inf if window is None else window * (1 - 1e-6)
    if not all(then.times[-1] - then.times[-2] < reach for then in known.values()):
        raise EpijaxError(f"window={window} holds under two rows. It is in units of time.")
    if dry_run:
        return Backtest(pd.DataFrame(columns=["origin", "converged"]), data)
    options: dict[str, Any] = {"sampler": sampler, "chains": chains, "warmup": warmup, "ess": ess}
    options |= {"draws": draws, "thin": thin, "device": device, "seed": seed, "progress": False}
    generator = Seeds(seed).generator("baseline")
    unsettled = {name: _unsettled(data, name) for name in data.names}
    windows = {origin: _window(then, reach) for origin, then in known.items()}
    together = Origins(model, windows, horizon, Options(**options, start=None, checkpoint=None))

    shares: dict[str, np.ndarray] = {}

    def from_origin(origin: str) -> tuple[list[pd.DataFrame], str]:
        """The scores of one forecast, and its fit's problems."""
        seen = windows[origin]
        replay = Replay(data, _offset(seen, data) if data._vintages is None else None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            if shared := together.forecast(origin):
                result, prediction = shared
            else:
                result = uninterrupted(fit(replay.of(model), seen, **options))
                prediction = predict(
                    replay.of(model), seen, result, horizon=horizon, times=[], seed=seed
                )
        final = {n: ~np.isin(data.times, [*replay.incomplete, *unsettled[n]]) for n in data.names}
        for name in map(str, prediction.children.get("tested", ())):
            tested = _tested(seen, data, name, prediction)
            shares[name] = data[name] / np.where(tested > 0, tested, np.nan)
        scored = _scored(prediction, seen, horizon, data, shares, final, generator)
        converged = bool(result.attrs["converged"])
        return [table.assign(converged=converged) for table in scored], result.attrs["problems"]

    tables: list[pd.DataFrame] = []
    troubles, errors = {}, dict[str, BaseException]()
    with progress_bar(progress, "origins", len(known)) as bar:
        for number, origin in enumerate(known):
            try:
                scored, troubles[origin] = from_origin(origin)
                tables += scored
            except Exception as error:
                errors[origin] = error
            except KeyboardInterrupt as stop:
                if not tables:
                    raise
                errors |= dict.fromkeys(list(known)[number:], stop)
                break
            bar.update(1)
    if not tables:
        _raise_first(errors)
    failed = {
        origin: "Interrupted." if isinstance(error, KeyboardInterrupt) else _described(error)
        for origin, error in errors.items()
    }
    if failed:
        warn(
            f"The origins {listing(failed)} gave no forecast, so the scores are of the others "
            f"alone. The first: {next(iter(failed.values()))}",
            EpijaxWarning,
        )
    if troubles := {origin: problems for origin, problems in troubles.items() if problems}:
        warn(
            f"The fits up to {listing(troubles)} failed their checks, and are scored all the same. "
            f"The first: {next(iter(troubles.values()))}",
            ConvergenceWarning,
        )
    table = pd.concat(tables).sort_values(["horizon"], kind="stable")
    return Backtest(table.reset_index(drop=True), data, failed, shares)


def _window(known: Observations, reach: float) -> Observations:
    """The last rows. Late reports are still learnt from all that was known."""
    window = known._rows(slice(int(np.searchsorted(known.times, known.times[-1] - reach)), None))
    window._vintages = known._vintages
    return window


def _described(error: BaseException) -> str:
    return str(error) if isinstance(error, EpijaxError) else f"{type(error).__name__}: {error}"


def _raise_first(errors: dict[str, BaseException]) -> NoReturn:
    for origin, error in errors.items():
        if isinstance(error, EpijaxError):
            raise type(error)(f"At the origin {origin}: {error}") from None
        raise error
    raise DataError(
        "No series of the model has two reports before an origin and a complete one after."
    )


def known_at(data: Observations, origins: Any, horizon: float) -> dict[str, Observations]:
    """What each fit sees, by its origin."""
    if not 0 < horizon < np.inf:
        raise EpijaxError(f"`horizon` must be a positive length of time, not {horizon}.")
    data._extended(horizon)  # which refuses one past the limit
    times, slack = data.times, 1e-6 * horizon
    if isinstance(origins, int | np.integer):
        check_count("origins", origins)
        origins = times[-1] - horizon * np.arange(min(origins, len(times)), 0, -1)
    if not (wanted := sorted(float(data.time(when)) for when in as_list(origins))):
        raise EpijaxError("Give one of the `origins` at least.")
    known = {}  # of origins that see the same rows, the last
    for when in wanted:
        if data._vintages is None:
            then = data._rows(slice(max(int(np.searchsorted(times, when + slack)), 1)))
        else:
            then = data.as_of(when)
        after = int(np.searchsorted(times, (last := then.times[-1] + _offset(then, data)) + slack))
        if len(then) < 2 or after == len(times):
            raise EpijaxError(
                f"Each origin needs two rows up to it and one after, and the data run from "
                f"{data._when(0)} to {data._when(-1)}. Give fewer `origins`, or others."
            )
        if times[after] - last > 1.02 * horizon:
            raise EpijaxError(
                f"The data have no row within horizon={horizon:g} of the origin "
                f"{then._when(-1)}. The horizon is in units of time, not in rows."
            )
        known[then._when(-1)] = then
    return known


def _offset(part: Observations, whole: Observations) -> int:
    """The time in `whole` of the time 0 of `part`."""
    return 0 if whole._first_day is None else int(part._first_day - whole._first_day)


def _shares_so_far(data: Observations, name: str) -> np.ndarray:
    """How complete each value is, going by the vintages."""
    try:
        learnt = learnt_of(data, name)
    except DataError:  # each fit meets this refusal too, unless its model makes its own correction
        learnt = None
    return np.ones(data[name].shape) if learnt is None else learnt.shares.share


def _unsettled(data: Observations, name: str) -> np.ndarray:
    """The times whose reports are expected to change yet."""
    shares = _shares_so_far(data, name).reshape(len(data), -1).mean(axis=1)
    return data.times[(shares < np.exp(-_UNSETTLED)) | (shares > np.exp(_UNSETTLED))]


def _scaled_up(seen: Observations, name: str) -> np.ndarray:
    """A baseline that took late reports for a fall would be too easy to beat."""
    shares = _shares_so_far(seen, name)
    return seen[name] / np.where(shares > 0, shares, np.nan)


def _scored(
    prediction: Any,
    seen: Observations,
    horizon: float,
    data: Observations,
    shares: dict[str, np.ndarray],
    final: dict[str, np.ndarray],
    generator: np.random.Generator,
) -> Iterator[pd.DataFrame]:
    """A table for each forecaster, series and stratum, over the `final` rows of `data`."""
    draws, index = predicted(prediction, "backtest"), data._index()
    origin, times = seen._index()[-1:], seen.times + _offset(seen, data)
    within = slice(len(seen), len(seen._extended(horizon)))  # a padded prediction goes further
    for name in (name for name in data.names if name in prediction["observed_data"]):
        forecast = curve(draws, name)[:, within]
        ahead = forecast[forecast.dims[1]].values - origin.values[0]
        ahead = ahead / np.timedelta64(1, "D") if ahead.dtype.kind == "m" else ahead
        step = data.period(name)
        rows = np.abs(data.times - times[-1] - ahead[:, None]).argmin(axis=1)
        reported = final[name][rows] & (np.abs(data.times[rows] - times[-1] - ahead) <= 0.02 * step)
        so_far = seen[name] if name in shares else _scaled_up(seen, name)
        series = (each.reshape(len(each), -1).T for each in (so_far, data[name]))
        columns = zip(cells(forecast, 2), np.ndindex(data[name].shape[1:]), *series, strict=True)
        for (labels, values), stratum, past, actual in columns:
            if name in shares:  # since surveys differ in size
                sizes = prediction["tested"][name].values[:, *stratum]
                values, actual = values / usual_size(sizes), shares[name][:, *stratum]
                past = past / np.where(sizes > 0, sizes, np.nan)
            kept = reported & ~np.isnan(actual[rows]) & ~np.isnan(values).all(axis=0)
            values = values[:, kept][~np.isnan(values[:, kept]).any(axis=1)]
            if not values.size:
                continue
            later, totals = data.times[rows[kept]], forecast.attrs.get("kind") == "total"
            naive = _baseline(times, past, later, step, totals, generator)
            if np.isnan(naive).any():
                continue
            place = {
                "series": labelled(name, labels),
                "origin": origin[0],
                index.name: index[rows[kept]],
                "horizon": np.round(ahead[kept], 9),
            }
            for forecaster, paths in (("model", values), ("baseline", naive)):
                found = scores(actual[rows[kept]], paths)
                if name in data._ranges and name not in shares:
                    hidden = _censored(paths, data, name, (rows[kept], *stratum))
                    quantiles = {key: found[key] for key in ("median", "lower", "upper")}
                    found = scores(actual[rows[kept]], hidden) | quantiles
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


def _baseline(
    times: np.ndarray,
    values: np.ndarray,
    later: np.ndarray,
    step: float,
    totals: bool,
    generator: np.random.Generator,
) -> np.ndarray:
    """Naive draws at the `later` times. For running totals, it is their rise that stays level."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if len(times) < 2:
        return np.array(np.nan)
    periods = np.round((times - times[0]) / step).astype(int)
    history = np.full(periods[-1] + 1, np.nan)
    history[periods] = values
    ahead = np.maximum(np.round((later - times[-1]) / step).astype(int), 1)
    if not totals:
        return naive_forecast(history, ahead.max(), _NAIVE_DRAWS, generator)[:, ahead - 1]
    rises = naive_forecast(np.maximum(np.diff(history), 0), ahead.max(), _NAIVE_DRAWS, generator)
    return values[-1] + rises.cumsum(axis=1)[:, ahead - 1]
