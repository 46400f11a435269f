"""The columns of a table of forecasts, once it has been read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.hubs._spelling import NULL
from epijax.hubs._tasks import ENDS, ORIGINS
from epijax.hubs._writing import OUTPUT
from epijax.runtime._errors import DataError

MODEL = "model_id"
KIND, ID, VALUE = OUTPUT
END = ENDS[0]
TIMING = (*ORIGINS, *ENDS, "horizon")


def task_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name not in (MODEL, *OUTPUT)]


def groups(table: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """For each row, the number of its combination of these columns, in order of appearance."""
    if not columns:
        return pd.Series(0, table.index)
    return table.groupby(list(columns), sort=False).ngroup()


def first_given(table: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """In each row, the first of these columns that the table has and that is not null."""
    found = pd.Series(NULL, table.index, name=next((n for n in names if n in table), names[0]))
    for name in (name for name in names if name in table):
        found = found.where(found != NULL, table[name])
    return found


def under_one_name(table: pd.DataFrame, synonyms: Sequence[str]) -> pd.DataFrame:
    """Join columns that differ only in name, unless some row needs two of them."""
    names = [name for name in table if name in synonyms]
    if len(names) < 2 or (table[names] != NULL).sum(axis=1).max() > 1:
        return table
    return table.assign(**{names[0]: first_given(table, names)}).drop(columns=names[1:])


def as_dates(text: pd.Series) -> pd.Series:
    """Null dates are NaT."""
    dates = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce")
    for wrong in text[dates.isna() & (text != NULL)].head(1):
        raise DataError(f"Write `{text.name}` as YYYY-MM-DD, not `{wrong}`.")
    return dates


def days_between(start: pd.Series, end: pd.Series) -> pd.Series:
    """NaN where either is no date."""
    first, last = (pd.to_datetime(x, format="%Y-%m-%d", errors="coerce") for x in (start, end))
    return (last - first) / np.timedelta64(1, "D")


def described(row: Mapping[Any, Any] | pd.Series) -> str:
    """A row's task, for messages."""
    named = [f"{name} {x}" for name, x in row.items() if name not in (MODEL, *OUTPUT) and x != NULL]
    return ", ".join(named) or "its task"
