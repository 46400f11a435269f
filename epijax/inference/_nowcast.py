"""Draws of the final counts, from how earlier ones were revised."""

from typing import Any

import numpy as np
import xarray as xr

from epijax.data._completion import revised_series, shares_of
from epijax.data._holidays import calendar_of
from epijax.data._observations import Observations
from epijax.inference._result import SAMPLE_DIMS, tree
from epijax.runtime._seeds import Seeds


def nowcast(
    data: Observations,
    series: str | None = None,
    *,
    holidays: Any = None,
    longest: float | None = None,
    draws: int = 1000,
    seed: Any = 0,
) -> xr.DataTree:
    """Estimate what the latest counts will be once the late reports are in."""
    series = revised_series(data, series)
    found, index = shares_of(data, series, calendar_of(holidays)), data._index()
    noise = Seeds(seed).generator("nowcast").normal(size=(1, draws, *found.share.shape))
    final = np.round(data[series] / found.share * np.exp(found.sd * noise))
    dims = (index.name, *data._dims(series))
    coords = {index.name: index} | {d: list(x) for d, x in data.labels.items() if d in dims}
    axes = {"chain": [0], "draw": np.arange(draws)}
    attrs = {"kind": "count", "final": 1}
    groups = {
        "posterior_predictive": xr.Dataset(
            {series: ((*SAMPLE_DIMS, *dims), final, attrs)}, axes | coords
        ),
        "observed_data": xr.Dataset({series: (dims, data[series].copy())}, coords),
    }
    return tree(groups, {"horizon": 0, "problems": "", "nowcast": 1})
