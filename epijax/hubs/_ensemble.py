"""Several models' forecasts as one."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from epijax.hubs._agreement import check_same_outputs, check_same_tasks
from epijax.hubs._columns import (
    ID,
    KIND,
    MODEL,
    VALUE,
    first_given,
    groups,
    task_columns,
    under_one_name,
)
from epijax.hubs._forecasts import names_its_models, read_forecasts
from epijax.hubs._levels import at_levels, level_ids, without_samples
from epijax.hubs._spelling import NULL
from epijax.hubs._tasks import ORIGINS
from epijax.hubs._validity import id_order
from epijax.hubs._writing import OUTPUT, write_hub_file
from epijax.runtime._errors import EpijaxError, listing, unknown_name

# The output types that are whole numbers for a count. Its mean is not.
_IN_COUNTS = ["quantile", "median", "sample"]


def combine_hub(
    forecasts: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    method: Literal["mean", "median"] = "mean",
    weights: Mapping[str, float] | None = None,
    quantiles: Sequence[float] | None = None,
) -> pd.DataFrame:
    """Combine several models' forecasts into an ensemble, in the format of the hubverse.

    Quantiles are combined level by level, over the models that answer each task, and are rounded
    if every model gives whole numbers for the target. Probabilities are always averaged, so that
    they add up to 1. A model with only samples counts by their quantiles. The ensemble has no
    samples of its own.

    Parameters
    ----------
    forecasts
        Tables from `to_hub`, files or folders, in a list or by the model's name. A file's model is
        otherwise taken from its name. Files are CSV, Parquet or Arrow.
    path
        A CSV file to write.
    method
        How quantiles are combined. The median resists a model that is far off.
    weights
        By model, its weight in the mean.
    quantiles
        The levels to combine. By default, the models of a task must all have the same.
    """
    if method not in ("mean", "median") or weights and method == "median":
        raise EpijaxError('`method` is "mean" or "median", and only the mean takes `weights`.')
    levels = level_ids(quantiles)
    table = under_one_name(read_forecasts(_numbered(forecasts)), ORIGINS)
    check_same_tasks(table)
    counted = _targets_of_counts(table)
    table = without_samples(at_levels(table, levels) if levels else table, levels)
    check_same_outputs(table)

    combined = _averaged(table, _weights(table[MODEL], weights), method)
    whole = first_given(combined, ["target"]).isin(counted) & combined[KIND].isin(_IN_COUNTS)
    combined[VALUE] = combined[VALUE].mask(whole, combined[VALUE].round())
    if whole.all():
        combined[VALUE] = combined[VALUE].astype("int64")
    rounds = [date for date in first_given(combined, ORIGINS).unique() if date != NULL]
    combined.attrs["round_id"] = rounds[0] if len(rounds) == 1 else ""
    if path is not None:
        write_hub_file(combined, Path(path))
    return combined


def _numbered(forecasts: Any) -> Any:
    """In a list, each table that names no model is a model of its own."""
    if not isinstance(forecasts, list | tuple):
        return forecasts
    return [
        {k: each} if isinstance(each, pd.DataFrame) and not names_its_models(each) else each
        for k, each in enumerate(forecasts)
    ]


def _targets_of_counts(table: pd.DataFrame) -> list[str]:
    rows = table[table[KIND].isin(_IN_COUNTS)]
    target, sampled = first_given(rows, ["target"]), rows[KIND] == "sample"
    unused = sampled & ~sampled.groupby([rows[MODEL], target]).transform("all").astype(bool)
    whole = (unused | (rows[VALUE] % 1 == 0)).groupby(target).all()
    return list(whole.index[whole])


def _averaged(table: pd.DataFrame, weight: Any, method: str) -> pd.DataFrame:
    """Tasks stay in their order, and each has its levels in rising order."""
    task = [*task_columns(table), KIND]
    table = table.assign(weight=weight, part=weight * table[VALUE])
    cell = groups(table, [*task, ID])
    cells = table.groupby(cell)
    combined = table[~cell.duplicated()].reset_index(drop=True)
    combined[VALUE] = cells["part"].sum() / cells["weight"].sum()
    if method == "median":
        chances = combined[KIND].isin(["pmf", "cdf"])
        combined[VALUE] = combined[VALUE].where(chances, cells[VALUE].median())
    combined = combined.iloc[np.lexsort([id_order(combined[ID]), groups(combined, task)])]
    # The sums of two levels can round differently, and hubs refuse a fall of any size.
    rising = combined[KIND].isin(["quantile", "cdf"]) & id_order(combined[ID]).notna()
    highest = combined[VALUE].groupby(groups(combined, task)).cummax()
    combined[VALUE] = combined[VALUE].mask(rising, highest)
    return combined[[*task[:-1], *OUTPUT]].reset_index(drop=True)


def _weights(models: pd.Series, weights: Mapping[str, float] | None) -> Any:
    if weights is None:
        return 1.0
    weights = {str(name): weight for name, weight in weights.items()}
    for name in weights.keys() - {*models.unique()}:
        raise unknown_name("`weights` names", name, "models", models.unique())
    if wrong := [name for name in models.unique() if not 0 < weights.get(name, 0) < np.inf]:
        raise EpijaxError(f"Give {listing(wrong)} a weight over 0, or leave out the forecasts.")
    return models.map(weights)
