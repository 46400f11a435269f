"""The table of `epijax rt`, as a file and on the terminal."""

from typing import Any

import epijax as ej

_NO_CASES, _NO_VALUES = "no cases", "no values"
_FIGURES = ("Rt", "growth_rate", "doubling_time", "infections")


def lacks(data: Any) -> str:
    """The `basis` of data that leave nothing to estimate, and "" for any others."""
    import numpy as np

    if not isinstance(data, ej.Observations):
        return ""
    values = np.concatenate([np.ravel(data[name]) for name in data.names])
    if np.isnan(values).all():
        return _NO_VALUES
    return "" if np.nan_to_num(values).any() else _NO_CASES


def without_rt(data: "ej.Observations", basis: str) -> Any:
    """The usual rows and columns, blank but for their `basis`."""
    import pandas as pd

    columns = [name + end for name in _FIGURES for end in ("", "_lower", "_upper")]
    table = pd.DataFrame(index=data.to_dataframe().index, columns=columns, dtype=float)
    return table.assign(chance_growing=float("nan"), basis=basis, converged=None)


def on_own_rows(table: Any, data: "ej.Observations", horizon: float) -> Any:
    """Any rows that the batch added to these data are a forecast, as far as one was asked for."""
    import pandas as pd

    last = data.to_dataframe().index[-1]
    end = last + (horizon if data.dates is None else pd.Timedelta(days=horizon))
    table = table[table.index <= end]
    return table.assign(basis=table["basis"].mask(table.index > last, "forecast"))


def verdicts(table: Any) -> Any:
    """Each region's last row of which the data can tell, with the surest growth first."""
    told = table[table["basis"].isin(["data", _NO_CASES, _NO_VALUES])]
    last = told.groupby(level=0, sort=False).tail(1).copy()
    last.loc[last["basis"] != "data", "Rt":"chance_growing"] = float("nan")
    return last.sort_values(["chance_growing", "Rt"], ascending=False, kind="stable")


def show(table: Any) -> None:
    shown = table[[]].copy()
    for name, style in (("Rt", ".2f"), ("growth_rate", ".1%"), ("infections", ",.0f")):
        rows = table[[name, f"{name}_lower", f"{name}_upper"]].values
        shown[name] = ["{1:{0}} ({2:{0}} to {3:{0}})".format(style, *row) for row in rows]
    shown["doubling_time"] = table["doubling_time"].map("{:.1f}".format)
    shown["chance_growing"] = table["chance_growing"].map("{:.0%}".format)
    shown.loc[table["Rt"].isna()] = ""
    shown["basis"] = table["basis"].mask(table["converged"].eq(False), "not converged")
    print(shown.to_string())
    print(
        "Medians and 90% intervals. Growth is per day. A negative doubling time is a halving time.",
        flush=True,
    )
