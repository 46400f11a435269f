"""Small tables in the hubverse's format."""

import numpy as np
import pandas as pd

import epijax as ej

WEEKS = pd.date_range(end="2025-02-01", periods=20, freq="W-SAT")


def forecast(*values, ids=(0.25, 0.5, 0.75), kind="quantile", horizons=(0,), days=7, **columns):
    """The same values at each horizon of the round of 2025-01-11."""
    rows = [
        {"reference_date": "2025-01-11", "target": "wk inc flu hosp", "horizon": horizon}
        | {"location": "01", "target_end_date": str(np.datetime64("2025-01-11") + days * horizon)}
        | columns
        | {"output_type": kind, "output_type_id": name, "value": value}
        for horizon in horizons
        for name, value in zip(ids, values, strict=True)
    ]
    return pd.DataFrame(rows)


def samples(*values, **columns):
    return forecast(*values, ids=range(len(values)), kind="sample", **columns)


def reports(values, dates=WEEKS, **options):
    values = np.broadcast_to(values, len(dates))[:, None]
    return ej.Observations(dates, {"cases": values}, labels={"location": ["01"]}, **options)
