"""The shares of late reports, as a table."""

from typing import Any

import numpy as np
import xarray as xr

from epijax.data._completion import revised_series
from epijax.data._holidays import calendar_of
from epijax.data._observations import Observations
from epijax.program._corrections import note_correction
from epijax.program._late import learnt_of
from epijax.runtime._errors import DataError

_LEAST_ROWS = 4  # so that a table shows where the last reports are final


def learn_revisions(
    data: Observations, series: str | None = None, *, holidays: Any = None
) -> xr.Dataset:
    """Estimate how complete the latest reports are, from how earlier ones were revised.

    These are the shares by which `nowcast` and every fit correct them. A model that calls this
    function makes the correction itself, and its likelihood makes none.

    Parameters
    ----------
    data
        Data with vintages: see `as_of` in `read_data`.
    series
        The default is the only series.
    holidays
        As in `nowcast`.

    Returns
    -------
    By date (or time) and stratum, for the last reports: `share`, the reported count over the final
    one, and `sd`, the standard deviation of that share's log, which includes the chance in small
    counts. A share of 0 says that no report is due yet, and one over 1 that the count will fall.
    """
    series = revised_series(data, series)
    reported = np.flatnonzero(~np.isnan(data[series]).reshape(len(data), -1).all(axis=1))
    if not reported.size:
        raise DataError(f"`{series}` has no values.")
    note_correction(series)
    share, sd = np.ones(data[series].shape), np.zeros(data[series].shape)
    first = reported[-_LEAST_ROWS:][0]
    if learnt := learnt_of(data, series, calendar_of(holidays)):
        share = learnt.shares.share
        # Even with a known chance of a report, a count so far is only a sample of the final one.
        sampling = np.abs(1 - share) / (np.nan_to_num(data[series]).clip(0) + 1)
        sd = np.sqrt(learnt.shares.sd**2 + sampling * (share > 0) * learnt.is_count)
        first = min(first, np.argwhere(learnt.shares.unsettled)[0, 0])
    rows, index = reported[reported >= first], data._index()
    dims = (index.name, *data._dims(series))
    coords = {index.name: index[rows]}
    coords |= {dim: list(labels) for dim, labels in data.labels.items() if dim in dims}
    return xr.Dataset({"share": (dims, share[rows]), "sd": (dims, sd[rows])}, coords)
