"""Reading forecasts in the hubverse's format, from any number of files and models.

Every function that takes forecasts reads them here. What comes out has a column `model_id`,
finite values, and ids that are text, in one spelling, and "NA" where they are null.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epijax.hubs._columns import ID, KIND, MODEL, TIMING, VALUE, under_one_name
from epijax.hubs._files import Source, sources
from epijax.hubs._spelling import NULL, agreed_spellings, as_number, as_text, identity, respelt
from epijax.hubs._tasks import ENDS, ORIGINS
from epijax.hubs._validity import validated
from epijax.hubs._writing import OUTPUT
from epijax.hubs._written_dates import certain_dates, ordered_dates
from epijax.runtime._errors import DataError, listing, unknown_name

_KINDS = ("mean", "median", "quantile", "cdf", "pmf", "sample")
_MODEL_PARTS = ("team_abbr", "model_abbr")
_STANDARD = {identity(x): x for x in (MODEL, *_MODEL_PARTS, *OUTPUT, *TIMING, "target", "location")}


def read_forecasts(
    given: Any, select: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table
) -> pd.DataFrame:
    """One valid table. `select` takes the rows of interest, so that only they must be valid."""
    opened = [source._replace(table=_as_text(source)) for source in sources(given)]
    if not opened:
        raise DataError("There is no forecast. Give tables, or CSV, Parquet or Arrow files.")
    tables = _with_agreed_ids(_with_iso_dates(opened))
    table = pd.concat(tables, ignore_index=True)
    table = table.fillna(dict.fromkeys(table.columns.drop(VALUE), NULL))
    return validated(select(under_one_name(table, ENDS)).reset_index(drop=True))


def with_standard_names(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=lambda name: _STANDARD.get(identity(name), name))


def _as_text(source: Source) -> pd.DataFrame:
    """All that can be settled from one table alone."""
    table = with_standard_names(source.table)
    if absent := [name for name in OUTPUT if name not in table]:
        raise DataError(
            f"{source.name} has no column {listing(absent)}, so it is no hub's forecast. Its "
            f"columns are {listing(table.columns, 10)}."
        )
    ids = pd.DataFrame({name: respelt(table[name], as_text) for name in table if name != VALUE})
    ids = ids[(ids != NULL).any(axis=1)]  # a spreadsheet may leave empty rows
    if ids.empty:
        raise DataError(f"{source.name} has no rows. Leave it out.")
    values = pd.to_numeric(table.loc[ids.index, VALUE], errors="coerce").astype(float)
    for row in ids.index[~np.isfinite(values)][:1]:
        raise DataError(
            f"{source.name} has the value `{table.loc[row, VALUE]}` in row {row + 1}. Give a "
            "number, or leave out that task."
        )
    ids[KIND] = respelt(ids[KIND], str.lower)
    for kind in sorted({*ids[KIND].unique()} - {*_KINDS}):
        raise DataError(
            str(unknown_name(f"{source.name} has the type", kind, "output types", _KINDS))
        )
    for name in ids.columns.intersection(TIMING):
        ids[name] = respelt(ids[name], {"None": NULL})
    if "horizon" in ids:
        ids["horizon"] = respelt(ids["horizon"], as_number)
    numbered = ids[KIND].isin(["quantile", "cdf", "pmf"])
    ids.loc[numbered, ID] = respelt(ids.loc[numbered, ID], as_number)
    ids.loc[ids[KIND].isin(["mean", "median"]), ID] = NULL
    return _with_model(ids, source).assign(**{VALUE: values})


def _with_model(ids: pd.DataFrame, source: Source) -> pd.DataFrame:
    team, model = _MODEL_PARTS
    if team in ids and model in ids:
        ids = ids.assign(**{MODEL: ids[team] + "-" + ids[model]}).drop(columns=[team, model])
    if source.model or MODEL not in ids:
        ids = ids.assign(**{MODEL: source.model or source.default_model})
    return ids


def _with_iso_dates(opened: list[Source]) -> list[pd.DataFrame]:
    written = [_written_dates(source.table) for source in opened]
    certain = certain_dates(set().union(*written))
    known = {*certain.values(), *(source.round_date for source in opened if source.round_date)}
    for source, texts in zip(opened, written, strict=True):
        table = source.table
        dates = certain | ordered_dates(texts - certain.keys(), known, source.name)
        for name, rows in _date_cells(table).items():
            table.loc[rows, name] = respelt(table.loc[rows, name], dates)
    return [source.table for source in opened]


def _written_dates(table: pd.DataFrame) -> set[str]:
    return {x for name, rows in _date_cells(table).items() for x in table.loc[rows, name].unique()}


def _date_cells(table: pd.DataFrame) -> dict[str, Any]:
    """By column, the rows that may hold a date. The categories of a peak's week are dates too."""
    cells: dict[str, Any] = {x: slice(None) for x in table if x in (*ORIGINS, *ENDS)}
    categories = table.loc[table[KIND].isin(["pmf", "cdf"]), ID]
    dated = [text for text in categories.unique() if re.match(r"\w+([-/. ])\w+\1\d", text)]
    return cells | {ID: categories.index[categories.isin(dated)]}


def _with_agreed_ids(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    names = agreed_spellings(table.columns for table in tables)
    tables = [table.rename(columns=names) for table in tables]
    for name in {*names.values()} - {MODEL, KIND, VALUE, *TIMING}:
        # The ids of samples are each model's own, and levels are numbers already.
        cells = [
            (table, table[KIND].isin(["pmf", "cdf"]) if name == ID else slice(None))
            for table in tables
            if name in table
        ]
        spellings = agreed_spellings(table.loc[rows, name].unique() for table, rows in cells)
        for table, rows in cells:
            table.loc[rows, name] = respelt(table.loc[rows, name], spellings)
    return tables
