"""Reading forecasts in the hubverse's format, from any number of files and models."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.hubs._writing import OUTPUT
from epijax.runtime._errors import DataError, listing

MODEL = "model_id"
_SUFFIXES = (".csv", ".csv.gz", ".parquet")


def read_forecasts(given: Any) -> pd.DataFrame:
    """One table, with the column `model_id`. Ids are text, and "NA" where they are null."""
    tables = list(_tables(given, None))
    if not tables:
        raise DataError(f"There is no forecast in {given}. Give CSV or Parquet files of a hub.")
    table = pd.concat(tables, ignore_index=True)
    table = table.fillna(dict.fromkeys(table.columns.drop("value"), "NA"))
    for row in table[table.duplicated(table.columns.drop("value"))].head(1).to_dict("records"):
        raise DataError(
            f"A forecast is given twice: {described(row)}. If they are of different models, name "
            'them, as in {"first": table, "second": other}.'
        )
    return table


def task_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name not in (MODEL, *OUTPUT)]


def described(row: Mapping[Any, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in row.items() if name != "value")


def _tables(given: Any, model: str | None) -> Iterator[pd.DataFrame]:
    if isinstance(given, pd.DataFrame):
        yield _tidy(given, "The table", model, "model")
    elif isinstance(given, Mapping):
        for name, each in given.items():
            yield from _tables(each, str(name))
    elif isinstance(given, list | tuple):
        for each in given:
            yield from _tables(each, model)
    elif not isinstance(given, str | os.PathLike):
        raise DataError(
            f"Give forecasts as what `to_hub` returns or writes, not as {type(given).__name__}."
        )
    elif (path := Path(given).expanduser()).is_dir():
        yield from _tables(sorted(p for p in path.rglob("*") if p.name.endswith(_SUFFIXES)), model)
    else:
        try:
            if path.suffix == ".parquet":
                table = pd.read_parquet(path)
            else:
                table = pd.read_csv(path, dtype=str, keep_default_na=False)
        except ValueError as error:
            raise DataError(f"{path} is not a hub's CSV or Parquet file: {error}") from None
        # Hubs name a file ROUND-TEAM-MODEL.
        name = re.sub(r"^\d{4}-\d\d-\d\d-?|\.(csv|csv\.gz|parquet)$", "", path.name)
        yield _tidy(table, str(path), model, "-".join(name.split("-")[-2:]) or "model")


def _tidy(table: pd.DataFrame, source: str, model: str | None, default: str) -> pd.DataFrame:
    if absent := [name for name in OUTPUT if name not in table]:
        raise DataError(f"{source} has no column {listing(absent)}, so it is no hub's forecast.")
    values = pd.to_numeric(table["value"], errors="coerce").astype(float)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise DataError(f"{source} has the value `{table['value'].iloc[row]}` in row {row + 1}.")
    ids = table.drop(columns="value")
    ids = ids.astype(str).where(ids.notna(), "NA").replace("", "NA")
    # Files differ in how they write a number: 0.5 and 0.500, or 1 and 1.0.
    numbers = {"horizon": slice(None), "output_type_id": ids["output_type"] == "quantile"}
    for name in numbers.keys() & {*ids}:
        written = ids.loc[numbers[name], name]
        ids.loc[numbers[name], name] = written.map({x: _number(x) for x in written.unique()})
    if model or MODEL not in ids:
        ids[MODEL] = model or default
    return ids.assign(value=values)


def _number(text: str) -> str:
    try:
        return np.format_float_positional(round(float(text), 6), trim="-")
    except ValueError:
        return text
