"""Compartments, flows and Rt as they are drawn: on the process's own time."""

import numpy as np
import xarray as xr

from epijax.analysis._course import Epidemic
from epijax.analysis._draws import fitted_rows, times_of, total
from epijax.analysis._endemic import is_endemic
from epijax.output._course import Course


def followed(epidemic: Epidemic, curve: xr.DataArray) -> Course:
    """A curve of `epidemic`, added up over any strata, across any times that were asked for.

    An endemic disease is drawn from the first row, since what comes before may be a burn-in.
    """
    times, draws = times_of(curve), total(curve).astype(float)
    # Rounding error is not to fill the axis of a steady state.
    if np.allclose(draws, draws[:, -1:], rtol=1e-9, atol=1e-13, equal_nan=True):
        draws = np.round(draws, 9)
    if curve.dims[1] in ("date", "time"):
        first = epidemic.rows[curve.dims[1]].values[0]
        if epidemic.asked is not None:
            shown = (epidemic.asked[0] <= times) & (times <= epidemic.asked[-1])
        else:  # at the very start, a flow has had no time to pass
            shown = (times >= first) | ((times > times[0]) & (not is_endemic(epidemic)))
        if np.sum(shown) > 1:
            times, draws = times[shown], draws[:, shown]
    return Course(times, draws, None, fitted_rows(epidemic.prediction, times))
