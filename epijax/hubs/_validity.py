"""The rules that a forecast must keep, as the hubverse's own validation has them."""

import numpy as np
import pandas as pd

from epijax.hubs._columns import (
    ID,
    KIND,
    MODEL,
    VALUE,
    days_between,
    described,
    first_given,
    groups,
    task_columns,
)
from epijax.hubs._tasks import ENDS, ORIGINS
from epijax.runtime._errors import DataError

# The rounding error of single precision, as a share of a forecast's largest value.
_ARITHMETIC = 1e-6
# Five probabilities that are rounded to two decimal places can miss 1 by this much.
_ROUNDED_SUM = 0.02 + _ARITHMETIC
# Months, quarters and years vary in length by up to three days.
_SHORTEST_MONTH, _MONTH_SLACK = 28, 3


def validated(table: pd.DataFrame) -> pd.DataFrame:
    """The table, without the errors of rounding. Any greater error is refused."""
    forecast = groups(table, [MODEL, *task_columns(table), KIND])
    _check_once(table, forecast)
    _check_ranges(table)
    _check_horizons(table)
    values = table[VALUE].copy()
    values.update(_rising(table, forecast))
    values.update(_adding_up(table, forecast))
    return table.assign(**{VALUE: values})


def _check_once(table: pd.DataFrame, forecast: pd.Series) -> None:
    twice = pd.DataFrame({"forecast": forecast, ID: table[ID]}).duplicated()
    for _, row in table[twice].head(1).iterrows():
        raise DataError(
            f"A forecast of `{row[MODEL]}` is given twice: the {row[KIND]} {row[ID]} for "
            f"{described(row)}. If they are of different models, name them, as in "
            '{"first": table, "second": other}.'
        )


def _check_ranges(table: pd.DataFrame) -> None:
    quantiles = table[table[KIND] == "quantile"].drop_duplicates(ID)
    levels = pd.to_numeric(quantiles[ID], errors="coerce")
    for _, row in quantiles[~levels.between(0, 1)].head(1).iterrows():
        raise DataError(
            f"The level of a quantile must be from 0 to 1, and `{row[MODEL]}` has `{row[ID]}`."
        )
    possible = table[VALUE].between(-_ARITHMETIC, 1 + _ARITHMETIC)
    for _, row in table[table[KIND].isin(["pmf", "cdf"]) & ~possible].head(1).iterrows():
        raise DataError(
            f"`{row[MODEL]}` gives the probability {row[VALUE]:g} for {described(row)}. "
            "Probabilities must be from 0 to 1, and those of a `pmf` must add up to 1."
        )


def _rising(table: pd.DataFrame, forecast: pd.Series) -> pd.Series:
    """The quantiles and cumulative probabilities, each at least the one before."""
    rows = table[table[KIND].isin(["quantile", "cdf"])]
    order = id_order(rows[ID]).dropna().sort_values(kind="stable").index
    values, forecast = rows.loc[order, VALUE], forecast[order]
    highest = values.groupby(forecast).cummax()
    slack = _ARITHMETIC * values.abs().groupby(forecast).transform("max")
    for _, row in table.loc[order[values < highest - slack][:1]].iterrows():
        what = "quantiles" if row[KIND] == "quantile" else "cumulative probabilities"
        raise DataError(
            f"The {what} fall for {described(row)}: `{row[MODEL]}` gives {row[VALUE]:g} at "
            f"{row[ID]}, after {highest[row.name]:g}. Mend that forecast, or leave it out."
        )
    return highest


def id_order(ids: pd.Series) -> pd.Series:
    """Levels, thresholds and dates as numbers. Other ids have no order that a table shows."""
    codes, distinct = pd.factorize(ids)
    texts = pd.Series(distinct)
    days = days_between(pd.Series("1970-01-01", texts.index), texts)
    return pd.Series(
        pd.to_numeric(texts, errors="coerce").fillna(days).to_numpy()[codes], ids.index
    )


def _adding_up(table: pd.DataFrame, forecast: pd.Series) -> pd.Series:
    """The probabilities of categories, scaled to add up to 1."""
    values = table.loc[table[KIND] == "pmf", VALUE].clip(lower=0)
    totals = values.groupby(forecast[values.index]).transform("sum")
    for _, row in table.loc[values.index[(totals - 1).abs() > _ROUNDED_SUM][:1]].iterrows():
        raise DataError(
            f"The probabilities of `{row[MODEL]}` add up to {totals[row.name]:g}, and not to 1, "
            f"for {described(row)}. Mend that forecast, or leave it out."
        )
    return values / totals


def _check_horizons(table: pd.DataFrame) -> None:
    """In one round, each horizon of a target is one date, and horizons are equal steps apart.

    Hubs differ in where horizon 0 lies, so the models are held only to each other.
    """
    if "horizon" not in table:
        return
    names = [name for name in table if name in ("target", *ORIGINS, "horizon", *ENDS)]
    rows = table[[MODEL, *names]].drop_duplicates(names)
    rows = rows.assign(origin=first_given(rows, ORIGINS), end=first_given(rows, ENDS))
    rows["steps"] = pd.to_numeric(rows["horizon"], errors="coerce")
    rows["days"] = days_between(rows["origin"], rows["end"])
    rows = rows.dropna().sort_values(["steps", "days"])
    for _, own in rows.groupby([first_given(rows, ["target"]), "origin"]):
        own = own.drop_duplicates(["steps", "days"])
        if not _in_equal_steps(own["steps"].to_numpy(), own["days"].to_numpy()):
            dates = [f"{x.horizon} on {x.end} in `{x.model_id}`" for x in own.itertuples()]
            where = described(own.iloc[0][[x for x in names if x in ("target", *ORIGINS)]])
            raise DataError(
                f"The horizons disagree with their dates for {where}. They end: "
                f"{'; '.join(dates[:8])}. Count the horizons as the hub does, or mend the dates."
            )


def _in_equal_steps(horizons: np.ndarray, days: np.ndarray) -> bool:
    if not (np.diff(horizons) > 0).all() or not (np.diff(days) > 0).all():
        return False
    lengths = np.diff(days) / np.diff(horizons)
    slack = _MONTH_SLACK * (lengths[1:] >= _SHORTEST_MONTH)
    return bool((np.abs(np.diff(lengths)) <= slack).all())
