"""A hub's forecasts, scored against what was reported."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epijax.analysis._scores import HUB_LEVELS, interval_scores, naive_forecast
from epijax.data._observations import Observations
from epijax.data._ranges import are_counts, bounds
from epijax.hubs._files import MODEL, described, read_forecasts, task_columns
from epijax.hubs._tasks import ENDS, ORIGINS
from epijax.runtime._errors import DataError, DataWarning, listing, unknown_name, warn
from epijax.runtime._seeds import Seeds

_SCORES = ["wis", "log_wis"]
_COVERAGES = {"coverage_50": (0.25, 0.75), "coverage_95": (0.025, 0.975)}


@dataclass(frozen=True, eq=False, repr=False)
class HubScores:
    """What `score_hub` returns.

    Attributes
    ----------
    scores
        A row for each model and task, with the baseline's scores beside the model's.
    summary
        The mean scores by model. A `relative` score is the ratio of the model's sum to the
        baseline's, over the tasks that both answer: under 1 beats the baseline.
    """

    scores: pd.DataFrame

    @property
    def summary(self) -> pd.DataFrame:
        groups = self.scores.groupby(MODEL)
        table = pd.DataFrame({"tasks": groups.size()})
        both = self.scores.dropna(subset="baseline_wis").groupby(MODEL)
        for name in _SCORES:
            table[name] = groups[name].mean()
            table[f"relative_{name}"] = both[name].sum() / both[f"baseline_{name}"].sum()
        return table.join(groups[list(_COVERAGES)].mean())

    def __repr__(self) -> str:
        return self.summary.to_string(float_format="{:.3f}".format)

    def _repr_html_(self) -> str:
        return self.summary.to_html(float_format="{:.3f}".format)


def score_hub(
    forecasts: Any,
    truth: Observations,
    *,
    baseline: Any = None,
    target: str | None = None,
    series: str | None = None,
) -> HubScores:
    """Score forecasts in the hubverse's format by the weighted interval score.

    Each task with a date that `truth` reports is scored, from its quantiles, or else its samples.

    Parameters
    ----------
    forecasts
        Tables from `to_hub`, files or folders, in a list or by the model's name. A file's model is
        otherwise taken from its name.
    truth
        The reports. Their strata must be named as the hub's columns are, such as `location`.
    baseline
        One model's forecasts, given in the same way. The default stays at the last report before
        each reference date, as known then, with the spread of past changes.
    target, series
        Which of the forecasts' targets to score against which series, if there are several.
    """
    table = dated_quantiles(read_forecasts(forecasts), target)
    series = truth_series(truth, series)
    scored = _scored(table, truth, series)
    tasks = list(table.index.names[1:])
    if baseline is None:
        rival = _flat(scored[tasks].drop_duplicates(), truth, series)
    else:
        target = table.index.get_level_values("target")[0] if "target" in tasks else None
        rival = dated_quantiles(read_forecasts({"baseline": baseline}), target)
    rivals = _scored(rival, truth, series).rename(columns={n: f"baseline_{n}" for n in _SCORES})
    if {*rival.index.names} != {*table.index.names}:
        raise DataError(f"The baseline must have the forecasts' columns, {listing(tasks)}.")
    scored = scored.merge(rivals[[*tasks, *(f"baseline_{n}" for n in _SCORES)]], "left", on=tasks)
    if scored["baseline_wis"].isna().all():
        warn("The baseline answers none of these tasks, so no score is relative.", DataWarning)
    return HubScores(scored)


def dated_quantiles(table: pd.DataFrame, target: str | None) -> pd.DataFrame:
    """A row for each model and task of one target, and a column for each level."""
    table = table.rename(columns=dict.fromkeys(ENDS, ENDS[0]))
    if ENDS[0] not in table:
        raise DataError(f"The forecasts need a column for the date, {listing(ENDS)}.")
    table = table[table["output_type"].isin(["quantile", "sample"]) & (table[ENDS[0]] != "NA")]
    targets = table["target"].unique() if "target" in table else []
    if target is None and len(targets) > 1:
        raise DataError(f"Choose the `target`; the forecasts have {listing(targets)}.")
    if target is not None:
        if target not in targets:
            raise unknown_name("No quantiles by date are of", target, "targets", targets)
        table = table[table["target"] == target]
    if table.empty:
        raise DataError("The forecasts have no quantiles or samples by date.")
    keys, sampled = [MODEL, *task_columns(table)], table["output_type"] == "sample"
    levels = pd.to_numeric(table.loc[~sampled, "output_type_id"], errors="coerce")
    for level in table.loc[~sampled, "output_type_id"][~levels.between(0, 1)][:1]:
        raise DataError(f"The level of a quantile must be from 0 to 1, not `{level}`.")
    wide = table[~sampled].assign(level=levels).pivot(index=keys, columns="level", values="value")
    paths = table[sampled].set_index(keys)["value"]
    if len(paths := paths[~paths.index.isin(wide.index)]):
        wide = pd.concat([wide, paths.groupby(keys).quantile(np.array(HUB_LEVELS)).unstack()])
    wide = wide.sort_index(axis=1)
    falls = (wide < wide.cummax(axis=1) - 1e-6 * (1 + wide.abs())).any(axis=1)
    for task in wide.index[falls][:1]:
        raise DataError(f"The quantiles fall for {described(dict(zip(keys, task, strict=True)))}.")
    return wide


def truth_series(truth: Any, series: str | None) -> str:
    if not isinstance(truth, Observations) or truth.dates is None:
        raise DataError(
            'Give the reports as dated `Observations`: ej.read_data(file, strata="location").'
        )
    if series is None and len(truth.names) > 1:
        raise DataError(f"Choose the `series`; the reports have {listing(truth.names)}.")
    return truth.names[0] if series is None else series


def strata_of(tasks: pd.DataFrame, truth: Observations, series: str) -> np.ndarray:
    """Each task's column among the series' flattened strata, or -1."""
    dims = truth._dims(series)
    if absent := [dim for dim in dims if dim not in tasks]:
        raise DataError(f"The reports have the strata {listing(absent)}, and the forecasts do not.")
    dates = [name for name in (*ORIGINS, *ENDS, "horizon") if name in tasks]
    others = tasks.columns.drop([MODEL, *dates, *dims], errors="ignore")
    if varying := [name for name in others if tasks[name].nunique() > 1]:
        raise DataError(
            f"The forecasts differ in {listing(varying)}, and the reports do not. Read the reports "
            f'with strata="{varying[0]}", or keep the forecasts for one.'
        )
    if not dims:
        return np.zeros(len(tasks), int)
    cells = pd.MultiIndex.from_product([list(map(str, truth.labels[dim])) for dim in dims])
    return cells.get_indexer(pd.MultiIndex.from_frame(tasks[dims]))


def _scored(wide: pd.DataFrame, truth: Observations, series: str) -> pd.DataFrame:
    tasks = wide.index.to_frame(index=False)
    columns = strata_of(tasks, truth, series)
    if (columns < 0).any():
        unknown = tasks.loc[columns < 0, truth._dims(series)].agg(", ".join, axis=1).unique()
        warn(f"The reports lack {listing(unknown, 5)}, which is not scored.", DataWarning)
    rows = truth._index().get_indexer(as_dates(tasks[ENDS[0]]))
    observed = truth[series].reshape(len(truth), -1)[rows, columns]
    kept = (rows >= 0) & (columns >= 0) & ~np.isnan(observed)
    if not kept.any() and wide.index.get_level_values(MODEL)[:1].tolist() not in ([], ["baseline"]):
        raise DataError(
            f"No forecast is of a date and place that is reported. The forecasts run from "
            f"{tasks[ENDS[0]].min()} to {tasks[ENDS[0]].max()}, and the reports from "
            f"{truth._when(0)} to {truth._when(-1)}. Check the day on which their weeks end."
        )
    wide, observed = wide[kept], observed[kept]
    if series in truth._ranges:  # a quantile within a reported range is no miss
        ends = truth._ranges[series].reshape(len(truth), -1, 4)[rows[kept], columns[kept]]
        low, high = bounds(ends, are_counts(*truth._ranged(series))).T
        within = wide.ge(low, axis=0) & wide.le(high, axis=0)
        wide = wide.mask(within, np.broadcast_to(observed[:, None], wide.shape))
    found = interval_scores(observed, wide.to_numpy(float), wide.columns.to_numpy(float))
    for name, ends in _COVERAGES.items():
        low, high = wide.reindex(columns=ends).to_numpy().T
        found[name] = np.where(np.isnan(low + high), np.nan, (low <= observed) & (observed <= high))
    return tasks[kept].assign(observed=observed, **found).reset_index(drop=True)


def as_dates(text: pd.Series) -> pd.Series:
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    for wrong in text[dates.isna()][:1]:
        raise DataError(f"Write `{text.name}` as YYYY-MM-DD, not `{wrong}`.")
    return dates


def _flat(tasks: pd.DataFrame, truth: Observations, series: str) -> pd.DataFrame:
    """The naive forecast's quantiles."""
    if not (origin := next((name for name in ORIGINS if name in tasks), None)):
        raise DataError(f"Give a `baseline`: the forecasts have none of {listing(ORIGINS)}.")
    quantiles, step = np.full((len(tasks), len(HUB_LEVELS)), np.nan), truth.period(series)
    generator, vintages = Seeds(0).generator("baseline"), truth.vintages
    ends, columns = as_dates(tasks[ENDS[0]]).to_numpy(), strata_of(tasks, truth, series)
    for date, rows in tasks.groupby(as_dates(tasks[origin])).indices.items():
        dated = vintages is not None and vintages.index.get_level_values("as_of").min() <= date
        known = truth.as_of(date) if dated else truth
        before = known._index() < date
        if before.sum() < 2:
            continue
        periods = np.round((known.times[before] - known.times[0]) / step).astype(int)
        history = np.full((periods[-1] + 1, known[series][0].size), np.nan)
        history[periods] = known[series][before].reshape(len(periods), -1)
        days = (ends[rows] - known._index()[before][-1].to_datetime64()) / np.timedelta64(1, "D")
        ahead = np.round(days / step).astype(int)
        for column in np.unique(columns[rows][ahead > 0]):
            own = (columns[rows] == column) & (ahead > 0)
            paths = naive_forecast(history[:, column], ahead.max(), 2000, generator)
            quantiles[rows[own]] = np.quantile(paths[:, ahead[own] - 1], HUB_LEVELS, axis=0).T
    index = pd.MultiIndex.from_frame(tasks.assign(**{MODEL: "baseline"}))
    return pd.DataFrame(quantiles, index, HUB_LEVELS).dropna()
