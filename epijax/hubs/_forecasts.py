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
from epijax.hubs._tasks import ENDS
from epijax.hubs._validity import validated
from epijax.hubs._writing import OUTPUT
from epijax.hubs._written_dates import certain_dates, ordered_dates
from epijax.runtime._errors import DataError, listing, unknown_name

_KINDS = ("mean", "median", "quantile", "cdf", "pmf", "sample")
_CATEGORICAL = ["cdf", "pmf"]
_NUMBERED = ["quantile", *_CATEGORICAL]  # the ids of samples are each model's own
_THREE_PARTS = re.compile(r"\w+([-/. ])\w+\1\d")
_MODEL_PARTS = ("team_abbr", "model_abbr")
_STANDARD = {
    identity(x): x for x in (MODEL, "model", *_MODEL_PARTS, *OUTPUT, *TIMING, "target", "location")
}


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


def names_its_models(table: pd.DataFrame) -> bool:
    return any(identity(str(name)) in ("model id", "model", "model abbr") for name in table)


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
    ids = ids[(ids != NULL).any(axis=1)].copy()  # a spreadsheet may leave empty rows
    if ids.empty:
        raise DataError(f"{source.name} has no rows. Leave it out.")
    values = pd.to_numeric(table.loc[ids.index, VALUE], errors="coerce").astype(float)
    for row in ids.index[~np.isfinite(values)][:1]:
        raise DataError(
            f"{source.name} has the value `{table.loc[row, VALUE]}` in row {row + 1}. Give a "
            "number, or leave out that task."
        )
    _respell(ids, KIND, {kind: kind.lower() for kind in ids[KIND].unique()})
    for kind in sorted({*ids[KIND].unique()} - {*_KINDS}):
        place = f"{source.name} has the type"
        raise DataError(str(unknown_name(place, kind, "output types", _KINDS)))
    for name in ids.columns.intersection(TIMING):  # elsewhere, "None" may be a scenario
        _respell(ids, name, {text: NULL for text in _ids(ids, name) if text == "None"})
    for name in ids.columns.intersection(["horizon", ID]):
        _respell(ids, name, {text: as_number(text) for text in ids[name].unique()}, _NUMBERED)
    ids[ID] = ids[ID].mask(ids[KIND].isin(["mean", "median"]), NULL)
    return _with_model(ids, source).assign(**{VALUE: values})


def _with_model(ids: pd.DataFrame, source: Source) -> pd.DataFrame:
    team, model = _MODEL_PARTS
    if team in ids and model in ids:
        ids = ids.assign(**{MODEL: ids[team] + "-" + ids[model]}).drop(columns=[team, model])
    if MODEL not in ids:  # scoringutils and older hubs call it `model`
        ids = ids.rename(columns={"model": MODEL})
    if source.model or MODEL not in ids:
        ids = ids.assign(**{MODEL: source.model or source.default_model})
    return ids


def _with_iso_dates(opened: list[Source]) -> list[pd.DataFrame]:
    written = [_written_dates(source.table) for source in opened]
    certain = certain_dates({text for own in written for texts in own.values() for text in texts})
    known = {*certain.values(), *(source.round_date for source in opened if source.round_date)}
    for source, own in zip(opened, written, strict=True):
        uncertain = set().union(*own.values()) - certain.keys()
        dates = certain | ordered_dates(uncertain, known, source.name)
        for name, texts in own.items():
            _respell(source.table, name, {text: dates.get(text, text) for text in texts})
    return [source.table for source in opened]


def _written_dates(table: pd.DataFrame) -> dict[str, list[str]]:
    """By column, the ids that may be dates. The categories of a peak's week are dates too."""
    texts = {name: _ids(table, name) for name in table if identity(name).endswith(" date")}
    return texts | {ID: [text for text in _ids(table, ID) if _THREE_PARTS.match(text)]}


def _with_agreed_ids(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    names = agreed_spellings(table.columns for table in tables)
    tables = [table.rename(columns=names) for table in tables]
    for name in {*names.values()} - {MODEL, KIND, VALUE, *TIMING}:
        having = [table for table in tables if name in table]
        spellings = agreed_spellings(_ids(table, name) for table in having)
        for table in having:
            _respell(table, name, spellings)
    return tables


def _ids(table: pd.DataFrame, name: str) -> list[str]:
    """A column's distinct ids. Of `output_type_id`, only the categories."""
    ids = table[name][table[KIND].isin(_CATEGORICAL)] if name == ID else table[name]
    return list(ids.unique())


def _respell(
    table: pd.DataFrame, name: str, spellings: dict[str, str], kinds: list[str] = _CATEGORICAL
) -> None:
    """In place. `output_type_id` changes only in rows of these `kinds`."""
    if changes := {old: new for old, new in spellings.items() if old != new}:
        changed = respelt(table[name], lambda text: changes.get(text, text))
        table[name] = changed.where(table[KIND].isin(kinds), table[name]) if name == ID else changed
