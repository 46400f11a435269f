"""The reports that forecasts are held against, and which of them is each task's."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.data._reader._read import read_data
from epijax.hubs._columns import ID, KIND, MODEL, TIMING, groups
from epijax.hubs._files import open_table
from epijax.hubs._forecasts import with_standard_names
from epijax.hubs._spelling import NULL, as_text, identity, respelt
from epijax.hubs._tasks import ENDS
from epijax.runtime._errors import DataError, listing, unknown_name

# The hubverse's names come first, and then those of hubs that are older than its standard.
_DATES = (*ENDS, "date", "truth_date")
_VALUES = ("oracle_value", "observation", "value")
# For the other output types, an oracle has 0 or 1 for each category.
_OBSERVED_KINDS = ("quantile", "sample", "mean", "median", NULL.lower())


def read_truth(truth: Any, tasks: pd.DataFrame, series: str | None) -> tuple[Observations, str]:
    """The reports for these tasks, which are of one target, and the name of their series."""
    target = tasks["target"].iloc[0] if "target" in tasks else NULL
    if isinstance(truth, str | os.PathLike | pd.DataFrame):
        truth = _from_hub(truth, tasks, target, series)
    if not isinstance(truth, Observations) or truth.dates is None:
        raise DataError(
            "Give the reports as a hub's target data, or as dated `Observations`: "
            'ej.read_data(file, strata="location").'
        )
    if series is None:
        named = [name for name in truth.names if identity(name) == identity(target)]
        if len(options := named or truth.names) > 1:
            raise DataError(f"Choose the `series`; the reports have {listing(truth.names)}.")
        series = options[0]
    truth._check_name(series)
    if truth._has_repeats():
        raise DataError("The reports have several rows for one date. Keep one of each.")
    return truth, series


def strata_of(tasks: pd.DataFrame, truth: Observations, series: str) -> np.ndarray:
    """Each task's column among the series' flattened strata, or -1."""
    dims = truth._dims(series)
    if absent := [dim for dim in dims if dim not in tasks]:
        raise DataError(f"The reports have the strata {listing(absent)}, and the forecasts do not.")
    # A column that follows from the strata, such as a location's name, does no harm.
    stratum = groups(tasks, dims)
    for name in tasks.columns.difference([MODEL, *TIMING, *dims]):
        if tasks[name].where(tasks[name] != NULL).groupby(stratum).nunique().max() > 1:
            raise DataError(
                f"The forecasts differ in `{name}`, and the reports do not. Read the reports "
                f'with strata="{name}", or keep the forecasts for one.'
            )
    columns = np.zeros(len(tasks), int)
    for dim in dims:
        position = _positions(tasks[dim], truth.labels[dim])
        found = (columns >= 0) & (position >= 0)
        columns = np.where(found, columns * len(truth.labels[dim]) + position, -1)
    return columns


def _positions(ids: pd.Series, labels: Iterable[Any]) -> np.ndarray:
    """A label that is spelt just as the id comes before one that differs in case or in zeros."""
    exact = {as_text(label): k for k, label in enumerate(labels)}
    alike = {identity(label): k for label, k in exact.items()}
    found = {text: exact.get(text, alike.get(identity(text), -1)) for text in ids.unique()}
    return ids.map(found).to_numpy(int)


def _from_hub(given: Any, tasks: pd.DataFrame, target: str, series: str | None) -> Observations:
    """From a hub's time series, with any vintages, or from its oracle output."""
    is_table = isinstance(given, pd.DataFrame)
    name = "The table of reports" if is_table else str(given)
    table = with_standard_names(open_table(given if is_table else Path(given).expanduser(), name))
    date = _column(table, _DATES, name)
    value = _column(table, [series] if series else _VALUES, name)
    if "target" in table and target != NULL:
        own = respelt(table["target"], lambda x: identity(as_text(x))) == identity(target)
        if not own.any():
            raise unknown_name(f"{name} has no target", target, "targets", table["target"].unique())
        table = table[own]
    if KIND in table and ID in table:
        table = table[respelt(table[KIND], lambda x: as_text(x).lower()).isin(_OBSERVED_KINDS)]
    ids = [x for x in tasks if x in table and x not in (MODEL, "target", *TIMING, date, value)]
    strata = [x for x in ids if (tasks[x] != NULL).any() or x == "location"]
    strata = [x for x in strata if not _names_locations(table, x)]
    as_of = "as_of" if "as_of" in table else None
    table = table.assign(**{x: respelt(table[x], as_text) for x in strata})
    # An oracle repeats each value for every output type and horizon.
    table = table.drop_duplicates([date, *strata, *filter(None, [as_of]), value])
    table = table.drop(columns=[KIND, ID, "horizon"], errors="ignore")
    try:
        return read_data(
            table, time=date, columns=value, strata=strata or None, as_of=as_of, missing=NULL
        )
    except DataError as error:
        raise DataError(f"{name} must first be read with `ej.read_data`. {error}") from None


def _names_locations(table: pd.DataFrame, name: str) -> bool:
    """Whether a column, such as `location_name`, is one to one with the locations."""
    if "location" not in table or name == "location":
        return False
    pairs = table[["location", name]].drop_duplicates()
    return len(pairs) > 1 and pairs["location"].is_unique and pairs[name].is_unique


def _column(table: pd.DataFrame, names: Iterable[str], source: str) -> str:
    for name in (name for name in names if name in table):
        return name
    raise DataError(
        f"{source} has none of the columns {listing(names)}. Read it with "
        'ej.read_data(file, strata="location"), and give that.'
    )
