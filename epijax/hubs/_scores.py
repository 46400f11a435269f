"""A hub's forecasts, scored against what was reported."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epijax.analysis._scores import interval_scores
from epijax.data._ranges import are_counts, bounds
from epijax.hubs._baseline import flat_quantiles
from epijax.hubs._columns import END, MODEL, TIMING, as_dates, described, first_given
from epijax.hubs._dated import BASELINE, Dated, dated_forecasts
from epijax.hubs._levels import level_ids
from epijax.hubs._periods import Reports, is_about
from epijax.hubs._tasks import ORIGINS
from epijax.runtime._errors import DataError, DataWarning, EpijaxError, listing, warn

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
    log_offset
        What was added to each value for `log_wis`.
    """

    scores: pd.DataFrame
    log_offset: float = 1.0

    @property
    def summary(self) -> pd.DataFrame:
        groups = self.scores.groupby(MODEL)
        table = pd.DataFrame({"tasks": groups.size()})
        for name in _SCORES:
            both = self.scores.dropna(subset=[name, f"baseline_{name}"]).groupby(MODEL)
            table[name] = groups[name].mean()
            table[f"relative_{name}"] = both[name].sum() / both[f"baseline_{name}"].sum()
        return table.join(groups[list(_COVERAGES)].mean())

    def __repr__(self) -> str:
        return self.summary.to_string(float_format=_rounded)

    def _repr_html_(self) -> str:
        return self.summary.to_html(float_format=_rounded)


def score_hub(
    forecasts: Any,
    truth: Any,
    *,
    baseline: Any = None,
    target: str | None = None,
    series: str | None = None,
    quantiles: Sequence[float] | None = None,
    log_offset: float | None = None,
) -> HubScores:
    """Score forecasts in the hubverse's format by the weighted interval score.

    Each task with a date that `truth` reports is scored, from its quantiles, or else its samples.

    Parameters
    ----------
    forecasts
        Tables from `to_hub`, files or folders, in a list or by the model's name. A file's model is
        otherwise taken from its name. Files are CSV, Parquet or Arrow.
    truth
        The reports: a hub's target data or oracle output, as a file or a table, or `Observations`
        whose strata are named as the hub's columns are, such as `location`. Daily counts are added
        up for a weekly target of incidence.
    baseline
        One model's forecasts, given in the same way. The default stays at the last report that
        each round could know, with the spread of past changes.
    target, series
        Which of the forecasts' targets to score against which series, if there are several.
    quantiles
        The levels to score. By default, the forecasts must all have the same.
    log_offset
        What is added to each value before its logarithm is taken. The default is 1 for counts,
        and otherwise a unit of the reports' last decimal place, such as 0.0001.
    """
    if log_offset is not None and not 0 < log_offset < np.inf:
        raise EpijaxError(f"`log_offset` must be a number over 0, not {log_offset!r}.")
    given = forecasts if baseline is None else [forecasts, {BASELINE: baseline}]
    dated = dated_forecasts(given, truth, target, series, level_ids(quantiles), same_levels=True)
    reports = dated.reports
    offset = log_offset or default_offset(np.asarray(reports.data[reports.series]))
    dated, observed = _reported(dated)

    is_model = (dated.tasks[MODEL] != BASELINE).to_numpy()
    ours, observed_by_ours = dated.take(is_model), observed[is_model]
    if baseline is None:
        rival = flat_quantiles(ours.tasks, ours.columns, reports, ours.levels)
    else:
        rival = _matched(ours, dated.take(~is_model))
    if np.isnan(rival).all():
        warn("The baseline answers none of these tasks, so no score is relative.", DataWarning)
    scores = _scores(ours, observed_by_ours, offset)
    rivals = _scores(ours._replace(quantiles=rival), observed_by_ours, offset)
    scores |= {f"baseline_{name}": rivals[name] for name in _SCORES}
    return HubScores(ours.tasks.assign(observed=observed_by_ours, **scores), offset)


def default_offset(values: np.ndarray) -> float:
    """The step in which values are reported: 1 for counts, and 0.001 for proportions like 0.011.

    With 1, the logarithm of a proportion would be the proportion itself. With this, a percentage
    and its proportion get the same score.
    """
    positive = values[values > 0]
    if not np.any(positive % 1):
        return 1.0
    # Values that were never rounded count as if they had three digits. A smaller offset would let
    # a single quantile of 0 decide the score.
    most_decimals = max(2 - int(np.floor(np.log10(np.median(positive)))), 0)
    for decimals in range(most_decimals):
        if np.allclose(positive, positive.round(decimals), rtol=1e-6, atol=0):
            return 10.0**-decimals
    return 10.0**-most_decimals


def _reported(dated: Dated) -> tuple[Dated, np.ndarray]:
    """The forecasts that have a report, and those reports."""
    tasks, columns, reports = dated.tasks, dated.columns, dated.reports
    data, is_model = reports.data, (tasks[MODEL] != BASELINE).to_numpy()
    observed = reports.of(tasks, columns)
    kept = ~np.isnan(observed)
    unknown = tasks.loc[is_model & (columns < 0), data._dims(reports.series)].drop_duplicates()
    unknown_names = listing(map(", ".join, unknown.to_numpy()), 5)
    if not (is_model & (columns >= 0)).any():
        labels = listing(next(iter(data.labels.values())), 5)
        raise DataError(f"The forecasts are for {unknown_names}, and the reports for {labels}.")
    if not kept[is_model].any():
        raise DataError(
            f"No forecast is of a date and place that is reported. The forecasts run from "
            f"{tasks[END].min()} to {tasks[END].max()}, and the reports from "
            f"{data._when(0)} to {data._when(-1)}. Check the day on which their weeks end."
        )
    _check_in_step(tasks[columns >= 0], reports)
    if len(unknown):
        warn(f"The reports lack {unknown_names}, which is not scored.", DataWarning)
    if unscored := sorted({*tasks[MODEL][is_model]} - {*tasks[MODEL][kept]}):
        warn(f"No task of {listing(unscored)} is reported, so it has no score.", DataWarning)
    return dated.take(kept), observed[kept]


def _check_in_step(tasks: pd.DataFrame, reports: Reports) -> None:
    """A forecast whose period ends inside that of a report would never be scored."""
    whole, ends = is_about(reports.windows(), reports.period), as_dates(tasks[END])
    if not whole.any():
        return
    dates, windows = reports.data._index()[whole], reports.windows()[whole]
    following = np.minimum(dates.searchsorted(ends), len(dates) - 1)
    early = (dates[following] - pd.DatetimeIndex(ends)).days
    between = ~ends.isin(reports.data._index()).to_numpy()
    for row in np.flatnonzero(between & (early > 0) & (early < windows[following]))[:1]:
        task = tasks.iloc[row]
        raise DataError(
            f"`{task[MODEL]}` forecasts a period that ends on {task[END]}, and the report for that "
            f"day ends on {dates[following[row]]:%Y-%m-%d}. Check the day on which its weeks end."
        )


def _matched(ours: Dated, baseline: Dated) -> np.ndarray:
    """The baseline's quantiles for each of our tasks, or NaN."""
    both = (ours.tasks, baseline.tasks)
    has_rounds = all(as_dates(first_given(tasks, ORIGINS)).notna().all() for tasks in both)
    when = ORIGINS if has_rounds else ["horizon"]
    own, theirs = (
        pd.MultiIndex.from_arrays([x.columns, x.tasks[END], first_given(x.tasks, when)])
        for x in (ours, baseline)
    )
    for _, task in baseline.tasks[theirs.duplicated()].head(1).iterrows():
        raise DataError(
            f"The baseline has several forecasts for {described(task)}. Give it, and the other "
            f"forecasts, the hub's own columns for dates: {listing(TIMING)}."
        )
    return pd.DataFrame(baseline.quantiles, theirs).reindex(own).to_numpy()


def _scores(dated: Dated, observed: np.ndarray, offset: float) -> dict[str, np.ndarray]:
    """NaN for a task without quantiles."""
    quantiles = _within_ranges(dated, observed)
    answered = ~np.isnan(quantiles).any(axis=1)
    scores = {name: np.full(len(observed), np.nan) for name in _SCORES}
    reported, values = observed[answered], quantiles[answered]
    scores["wis"][answered] = interval_scores(reported, values, dated.levels)["wis"]
    # log(1 + x / offset) and log(x + offset) differ by a constant. A quantile under 0 counts as 0.
    scaled = reported / offset, np.maximum(values, 0) / offset
    scores["log_wis"][answered] = interval_scores(*scaled, dated.levels)["log_wis"]
    for name, levels in _COVERAGES.items():
        low, high = pd.DataFrame(quantiles, columns=dated.levels).reindex(columns=levels).T.values
        covered = (low <= observed) & (observed <= high)
        scores[name] = np.where(np.isnan(low + high), np.nan, covered)
    return scores


def _within_ranges(dated: Dated, observed: np.ndarray) -> np.ndarray:
    """A quantile within a reported range, such as `<5`, is no miss."""
    data, series = dated.reports.data, dated.reports.series
    if series not in data._ranges:
        return dated.quantiles
    rows = data._index().get_indexer(as_dates(dated.tasks[END]))
    ends = data._ranges[series].reshape(len(data), -1, 4)[rows, dated.columns]
    low, high = bounds(ends, are_counts(*data._ranged(series))).T
    within = (low[:, None] <= dated.quantiles) & (dated.quantiles <= high[:, None])
    return np.where(within, observed[:, None], dated.quantiles)


def _rounded(score: float) -> str:
    """Three decimal places, or three digits for the small scores of a proportion."""
    return f"{score:.3g}" if 0 < score < 0.1 else f"{score:.3f}"
