"""Forecasts from earlier dates, scored against what was then reported."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from epijax.analysis._backtest_rows import known_at, last_rows, offset, rows_ahead
from epijax.analysis._backtest_scores import scored, survey_shares, unsettled
from epijax.data._observations import Observations
from epijax.data._wrong_type import not_observations
from epijax.dynamics.parameters._completeness import Replay
from epijax.inference.batch._origins import Forecast, Origin, Origins
from epijax.methods._lookup import method_for
from epijax.program._method import Options
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    ConvergenceWarning,
    DataError,
    EpijaxError,
    EpijaxWarning,
    ModelError,
    listing,
    warn,
)
from epijax.runtime._progress import progress_bar
from epijax.runtime._seeds import Seeds

_MEANS = ["crps", "wis", "log_wis", "coverage_50", "coverage_90"]
_INTERRUPTED = "Interrupted."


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
    interrupted
        Whether Ctrl-C ended the backtest.
    """

    scores: pd.DataFrame
    data: Observations
    failed: dict[str, str] = field(default_factory=dict)
    _shares: dict[str, np.ndarray] = field(default_factory=dict)  # of the series that are surveys

    @property
    def interrupted(self) -> bool:
        return _INTERRUPTED in self.failed.values()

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
    out: str | os.PathLike[str] | None = None,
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

    Each later report is forecast over its own window of time, such as a Monday's three days. A
    naive baseline is scored beside the model: the last value, with the spread of past changes.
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
    out
        A folder that keeps each origin's fit, as in `fit_many`. Running again fits only what is
        missing or has changed, and gives the scores of an unbroken run.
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
    options = Options(
        sampler=sampler,
        chains=chains,
        warmup=warmup,
        draws=draws,
        ess=ess,
        thin=thin,
        start=None,
        seed=seed,
        device=device,
        checkpoint=None,
        progress=False,
    )
    method_for(options)
    if not callable(model):
        raise ModelError(f"The model must be a function of the data, not {type(model).__name__}.")
    to_fit, pairs, replays = {}, {}, {}
    for name, then in known.items():
        seen = last_rows(then, reach)
        rows, reports, places = rows_ahead(seen, data, horizon)
        replays[name] = Replay(data, offset(seen, data) if data._vintages is None else None)
        to_fit[name], pairs[name] = Origin(seen, rows, replays[name].of(model)), (reports, places)
    changing = {name: unsettled(data, name) for name in data.names}
    shares: dict[str, np.ndarray] = {}

    def score(origin: str, forecast: Forecast) -> list[pd.DataFrame]:
        seen, incomplete = to_fit[origin].seen, replays[origin].incomplete
        final = {n: ~np.isin(data.times, [*incomplete, *changing[n]]) for n in data.names}
        shares.update(survey_shares(forecast.prediction, seen, data))
        generator = Seeds(seed).generator(f"baseline {origin}")
        found = scored(forecast.prediction, seen, data, pairs[origin], shares, final, generator)
        return [table.assign(converged=bool(forecast.result.attrs["converged"])) for table in found]

    tables: dict[str, list[pd.DataFrame]] = {}
    troubles, errors = {}, dict[str, BaseException]()
    with (
        progress_bar(progress, "origins", len(known)) as bar,
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        closing(Origins(model, to_fit, options, out).forecasts()) as forecasts,
    ):
        try:
            for name, forecast in forecasts:
                try:
                    if isinstance(forecast, BaseException):
                        raise forecast
                    tables[name] = score(name, forecast)
                    troubles[name] = forecast.result.attrs["problems"]
                except Exception as error:
                    errors[name] = error
                bar.update(1)
        except KeyboardInterrupt as stop:
            if not any(tables.values()):
                raise
            errors = {name: errors.get(name, stop) for name in known if name not in tables}
    errors = {name: errors[name] for name in known if name in errors}
    if not any(tables.values()):
        _raise_first(errors)
    failed = {name: _described(error) for name, error in errors.items()}
    _warn(failed, {name: troubles[name] for name in known if troubles.get(name)})
    table = pd.concat(table for name in known for table in tables.get(name, ()))
    table = table.sort_values(["horizon"], kind="stable")
    return Backtest(table.reset_index(drop=True), data, failed, shares)


def _warn(failed: dict[str, str], troubles: dict[str, str]) -> None:
    if failed:
        warn(
            f"The origins {listing(failed)} gave no forecast, so the scores are of the others "
            f"alone. The first: {next(iter(failed.values()))}",
            EpijaxWarning,
        )
    if troubles:
        warn(
            f"The fits up to {listing(troubles)} failed their checks, and are scored all the same. "
            f"The first: {next(iter(troubles.values()))}",
            ConvergenceWarning,
        )


def _described(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return _INTERRUPTED
    return str(error) if isinstance(error, EpijaxError) else f"{type(error).__name__}: {error}"


def _raise_first(errors: dict[str, BaseException]) -> NoReturn:
    for origin, error in errors.items():
        if isinstance(error, EpijaxError):
            raise type(error)(f"At the origin {origin}: {error}") from None
        raise error
    raise DataError(
        "No series of the model has two reports before an origin and a complete one after."
    )
