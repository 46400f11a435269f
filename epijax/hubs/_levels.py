"""Bringing models to the same quantile levels, from their quantiles or else their samples."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epijax.analysis._scores import HUB_LEVELS
from epijax.hubs._columns import (
    ID,
    KIND,
    MODEL,
    VALUE,
    described,
    first_given,
    groups,
    task_columns,
)
from epijax.hubs._spelling import as_number
from epijax.runtime._errors import DataError, EpijaxError, listing


def level_ids(quantiles: Sequence[float] | None) -> list[str] | None:
    """The user's choice of levels, spelt as in a table."""
    if quantiles is None:
        return None
    levels = pd.to_numeric(pd.Series(np.ravel(quantiles)), errors="coerce")
    if levels.empty or not levels.between(0, 1).all():
        raise EpijaxError(f"`quantiles` must be levels from 0 to 1, not {quantiles!r}.")
    return list(dict.fromkeys(as_number(str(level)) for level in sorted(levels)))


def at_levels(table: pd.DataFrame, levels: list[str]) -> pd.DataFrame:
    """The table without its other quantiles. Each forecast of quantiles must have all of these."""
    quantiles = table[table[KIND] == "quantile"]
    forecast = groups(quantiles, [MODEL, *task_columns(table)])
    short = quantiles[ID].isin(levels).groupby(forecast).transform("sum") < len(levels)
    for index, row in quantiles[short].head(1).iterrows():
        given = {*quantiles.loc[forecast == forecast[index], ID]}
        absent = [level for level in levels if level not in given]
        raise DataError(
            f"`{row[MODEL]}` lacks the quantile levels {listing(absent, 6)} for {described(row)}. "
            f"Models are comparable only on the same levels. {shared_levels_hint(quantiles)}"
        )
    return table[(table[KIND] != "quantile") | table[ID].isin(levels)]


def shared_levels_hint(quantiles: pd.DataFrame) -> str:
    forecasts = groups(quantiles, [MODEL, *task_columns(quantiles)]).nunique()
    counts = quantiles[ID].value_counts()
    shared = ", ".join(sorted(counts.index[counts == forecasts], key=float))
    return (
        "Leave it out" + f", or use those that all have: quantiles=[{shared}]" * bool(shared) + "."
    )


def without_samples(table: pd.DataFrame, levels: list[str] | None) -> pd.DataFrame:
    """Where a model has samples and no quantiles for a task, they are summarised as others' are.

    Other samples are dropped. If no model has quantiles for the task, the levels are `levels`, or
    else those of the target's other tasks, or else the usual 23.
    """
    stated = table[table[KIND] != "sample"]
    task = groups(table, task_columns(table))
    forecast = groups(table.assign(task=task), [MODEL, "task"])
    quantiles = table[table[KIND] == "quantile"]
    samples = table[(table[KIND] == "sample") & ~forecast.isin(forecast[quantiles.index])]
    if samples.empty:
        return stated

    target = first_given(table, ["target"])
    target_levels = quantiles[ID].groupby(target).unique()
    usual_levels = [as_number(str(level)) for level in HUB_LEVELS]
    outputs = stated[[KIND, ID]].assign(task=task[stated.index])
    outputs = outputs[outputs["task"].isin(task[samples.index])].drop_duplicates()
    task_outputs = defaultdict(list)
    for kind, name, each in outputs.itertuples(index=False):
        task_outputs[each].append((kind, name))
    own = stated.loc[forecast[stated.index].isin(forecast[samples.index]), KIND]
    own_kinds = {*zip(forecast[own.index], own, strict=True)}

    rows = []
    for each, draws in samples[VALUE].groupby(forecast[samples.index]):
        first = draws.index[0]
        wanted = [x for x in task_outputs[task[first]] if (each, x[0]) not in own_kinds]
        if all(kind != "quantile" for kind, _ in wanted):
            default = levels or target_levels.get(target[first], usual_levels)
            wanted += [("quantile", level) for level in default]
        rows += [(first, *output) for output in _summaries(draws.to_numpy(), wanted)]
    summaries = pd.DataFrame(rows, columns=["row", KIND, ID, VALUE])
    tasks = table.loc[summaries.pop("row")].reset_index(drop=True)
    return pd.concat([stated, tasks.assign(**summaries)], ignore_index=True)


def _summaries(draws: np.ndarray, wanted: list[tuple[str, str]]) -> list[tuple[str, str, float]]:
    """The probabilities of categories do not follow from draws of a number, and are left out."""
    levels = [level for kind, level in wanted if kind == "quantile"]
    quantiles = np.quantile(draws, np.array(levels, float))
    found = [("quantile", level, x) for level, x in zip(levels, quantiles, strict=True)]
    for kind, name in wanted:
        if kind in ("mean", "median"):
            found.append((kind, name, draws.mean() if kind == "mean" else np.median(draws)))
        elif kind == "cdf" and np.isfinite(threshold := pd.to_numeric(name, errors="coerce")):
            found.append((kind, name, np.mean(draws <= threshold)))
    return found
