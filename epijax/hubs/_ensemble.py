"""Several models' forecasts as one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from epijax.hubs._files import MODEL, described, read_forecasts, task_columns
from epijax.hubs._tasks import ORIGINS
from epijax.hubs._writing import OUTPUT, write_hub_file
from epijax.runtime._errors import DataError, EpijaxError, listing, unknown_name


def combine_hub(
    forecasts: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    method: Literal["mean", "median"] = "mean",
    weights: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Combine several models' forecasts into an ensemble, in the format of the hubverse.

    Quantiles are combined level by level, over the models that answer each task. Probabilities are
    always averaged, so that they add up to 1. Samples are left out.

    Parameters
    ----------
    forecasts
        Tables from `to_hub`, files or folders, in a list or by the model's name. A file's model is
        otherwise taken from its name.
    path
        A CSV file to write.
    method
        How quantiles are combined. The median resists a model that is far off.
    weights
        By model, its weight in the mean.
    """
    if method not in ("mean", "median") or weights and method == "median":
        raise EpijaxError('`method` is "mean" or "median", and only the mean takes `weights`.')
    if isinstance(forecasts, list | tuple) and all(isinstance(x, pd.DataFrame) for x in forecasts):
        named = any(MODEL in table for table in forecasts)
        forecasts = forecasts if named else dict(enumerate(forecasts))
    table = read_forecasts(forecasts)
    table = table[table["output_type"] != "sample"]
    if table.empty:
        raise DataError("The forecasts have only samples. Export their quantiles too.")
    task = [*task_columns(table), "output_type"]
    keys = [*task, "output_type_id"]
    answers = table.groupby(task)[MODEL].transform("nunique")
    for row in table[table.groupby(keys)[MODEL].transform("size") < answers].head(1)[keys].iloc:
        raise DataError(
            f"Only some models give {described(row)}. Give all the same levels or categories."
        )
    weight = _weights(table[MODEL], weights)
    groups = table.assign(weight=weight, part=weight * table["value"]).groupby(keys, sort=False)
    values = groups["part"].sum() / groups["weight"].sum()
    if method == "median":
        chances = values.index.get_level_values("output_type").isin(["pmf", "cdf"])
        values = values.where(chances, groups["value"].median())
    combined = values.rename("value").reset_index()[[*task[:-1], *OUTPUT]]
    dates: Any = next((combined[name].unique() for name in ORIGINS if name in combined), [])
    combined.attrs["round_id"] = dates[0] if len(dates) == 1 else ""
    if path is not None:
        write_hub_file(combined, Path(path))
    return combined


def _weights(models: pd.Series, weights: Mapping[str, float] | None) -> Any:
    if weights is None:
        return 1.0
    for name in weights.keys() - {*models}:
        raise unknown_name("`weights` names", name, "models", models.unique())
    if wrong := [name for name in models.unique() if not 0 < weights.get(name, 0) < np.inf]:
        raise EpijaxError(f"Give {listing(wrong)} a weight over 0, or leave out the forecasts.")
    return models.map(weights)
