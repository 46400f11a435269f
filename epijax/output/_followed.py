"""Compartments, flows and Rt as they are drawn: on the process's own time."""

import numpy as np
import xarray as xr

from epijax.analysis._course import Epidemic
from epijax.analysis._draws import fitted_rows, times_of, total
from epijax.output._course import Course


def followed(epidemic: Epidemic, curve: xr.DataArray) -> Course:
    """A curve of `epidemic`, added up over any strata, across its rows or the times asked for.

    What comes before those is left out, as it may be years of burn-in.
    """
    times, draws = times_of(curve), total(curve).astype(float)
    if curve.dims[1] in ("date", "time"):
        frame = epidemic.rows[curve.dims[1]].values if epidemic.asked is None else epidemic.asked
        shown = times >= frame[0]
        if epidemic.asked is not None:
            shown &= times <= frame[-1]
        if np.sum(shown) > 1:
            times, draws = times[shown], draws[:, shown]
    return Course(times, draws, None, fitted_rows(epidemic.prediction, times))
