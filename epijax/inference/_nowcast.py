"""Draws of the final counts, from how earlier ones were revised."""

from typing import Any

import numpy as np
import xarray as xr

from epijax.data._completion import revised_series
from epijax.data._holidays import calendar_of
from epijax.data._observations import Observations
from epijax.data.late._learnt import learn
from epijax.inference._result import SAMPLE_DIMS, tree
from epijax.runtime._errors import EpijaxError, check_count, check_memory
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
    """Estimate what the latest counts will be once the late reports are in.

    It learns from how earlier counts were revised, and needs no model of the epidemic. Each draw
    is of all rows and strata together, so its sums over them are draws of those sums.

    Parameters
    ----------
    data
        Data with vintages: see `as_of` and `triangle` in `read_data`.
    series
        The default is the only series.
    holidays
        A country's or a region's code, such as `"DE"` or `"DE-BY"`, or a list of dates.
    longest
        Take a count as final this long after its date, in units of time: days, for dated data.
        By default it is followed for as long as counts have changed, up to 100 rows.
    draws, seed
        How many draws, and an integer or a JAX key.

    Returns
    -------
    A prediction, for `summary`, `plot.predictive` and `save`. Its group `posterior_predictive`
    holds the final counts, and `observed_data` those so far. A missing value stays missing.
    """
    series = revised_series(data, series)
    so_far = data[series]
    check_count("draws", draws)
    check_memory(draws * so_far.size, "`draws`, or read the data with a later `start`")
    if longest is not None and (isinstance(longest, str) or not 0 < longest < np.inf):
        raise EpijaxError(f"`longest` must be a positive length of time, not {longest!r}.")
    learnt, index = learn(data, series, calendar_of(holidays), longest), data._index()
    final = np.tile(so_far.reshape(len(data), -1).astype(float), (draws, 1, 1))
    places = np.s_[:, learnt.rows[:, None], learnt.strata]
    changes = learnt.changes(draws, Seeds(seed).generator("nowcast"))
    # No more can be removed than there is.
    final[places] = np.maximum(final[places] + changes, np.minimum(final[places], 0))
    final = final.reshape(1, draws, *so_far.shape)
    dims = (index.name, *data._dims(series))
    coords = {index.name: index} | {d: list(x) for d, x in data.labels.items() if d in dims}
    axes = {"chain": [0], "draw": np.arange(draws)}
    attrs = {"kind": "count", "final": 1}
    groups = {
        "posterior_predictive": xr.Dataset(
            {series: ((*SAMPLE_DIMS, *dims), final, attrs)}, axes | coords
        ),
        "observed_data": xr.Dataset({series: (dims, so_far.copy())}, coords),
    }
    # The draws of a settled row are all alike, so a file packed by rows is many times smaller.
    by_row = (1, draws, 1, *so_far.shape[1:])
    groups["posterior_predictive"][series].encoding.update(
        zlib=True, complevel=1, chunksizes=by_row
    )
    return tree(groups, {"horizon": 0, "problems": "", "nowcast": 1})
