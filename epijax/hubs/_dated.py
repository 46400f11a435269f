"""One target's forecasts by date, as quantiles, beside the reports: what scores and plots need."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.hubs._columns import END, ID, KIND, MODEL, VALUE, first_given, task_columns
from epijax.hubs._forecasts import read_forecasts
from epijax.hubs._levels import at_levels, without_samples
from epijax.hubs._periods import Reports, reports_for
from epijax.hubs._spelling import NULL, identity
from epijax.hubs._tasks import ENDS
from epijax.hubs._truth import read_truth, strata_of
from epijax.runtime._errors import DataError, DataWarning, listing, unknown_name, warn

# The name of the model that `score_hub` is given as `baseline`. A hub's names have no `=`.
BASELINE = "baseline="


class Dated(NamedTuple):
    tasks: pd.DataFrame  # a row for each model and task
    quantiles: np.ndarray  # (task, level)
    columns: np.ndarray  # each task's stratum in the reports, or -1
    levels: np.ndarray
    reports: Reports

    def take(self, rows: np.ndarray) -> "Dated":
        tasks = self.tasks[rows].reset_index(drop=True)
        return Dated(tasks, self.quantiles[rows], self.columns[rows], self.levels, self.reports)


def dated_forecasts(
    given: Any,
    truth: Any,
    target: str | None,
    series: str | None,
    levels: list[str] | None = None,
    same_levels: bool = False,
) -> Dated:
    """With `same_levels`, every task has `levels`, or else all that any model gives."""
    table = read_forecasts(given, partial(_of_target, target=target))
    if same_levels:
        quantiles = table[table[KIND] == "quantile"]
        # A baseline may have more levels than the models. Models with only samples take its levels.
        stated = quantiles[quantiles[MODEL] != BASELINE]
        levels = levels or sorted((stated if len(stated) else quantiles)[ID].unique(), key=float)
        table = at_levels(table, levels)
    table = without_samples(table, levels)
    wide = table.pivot(index=[MODEL, *task_columns(table)], columns=ID, values=VALUE)
    wide = wide.rename(columns=float).sort_index(axis=1)
    tasks = wide.index.to_frame(index=False)
    data, series = read_truth(truth, tasks, series)
    columns = strata_of(tasks, data, series)
    reports = reports_for(tasks, columns, wide.median(axis=1).to_numpy(), data, series)
    return Dated(tasks, wide.to_numpy(float), columns, wide.columns.to_numpy(float), reports)


def _of_target(table: pd.DataFrame, target: str | None) -> pd.DataFrame:
    if not table.columns.isin(ENDS).any():
        raise DataError(f"The forecasts need a column for the date, {listing(ENDS)}.")
    table = table if END in table else table.rename(columns=dict.fromkeys(ENDS, END))
    names = first_given(table, ["target"])
    usable = table[KIND].isin(["quantile", "sample"]) & (table[END] != NULL)
    targets = names[usable & (table[MODEL] != BASELINE)].unique()
    if not len(targets):
        raise DataError("The forecasts have no quantiles or samples by date.")
    if target is None and len(targets) > 1:
        raise DataError(f"Choose the `target`; the forecasts have {listing(targets)}.")
    chosen = [name for name in targets if target is None or identity(name) == identity(target)]
    if not chosen:
        raise unknown_name("No quantiles by date are of", target, "targets", targets)
    own = names.isin([chosen[0], NULL]) | (table[MODEL] == BASELINE) & (chosen[0] == NULL)
    models, answering = ({*table.loc[rows, MODEL].unique()} for rows in (own, own & usable))
    if BASELINE not in answering and (table[MODEL] == BASELINE).any():
        raise DataError(f"The baseline has no quantiles or samples by date for `{chosen[0]}`.")
    if left_out := sorted(models - answering):
        warn(
            f"{listing(left_out)} has no quantiles or samples by date, and is left out.",
            DataWarning,
        )
    table = table[own & usable]
    return table.assign(target=chosen[0]) if chosen[0] != NULL else table
