"""The flat baseline: the last report that a round could know, with the spread of past changes."""

import numpy as np
import pandas as pd

from epijax.analysis._scores import naive_forecast
from epijax.hubs._columns import END, as_dates, first_given
from epijax.hubs._periods import Reports, timing_of
from epijax.hubs._spelling import NULL
from epijax.hubs._tasks import ORIGINS
from epijax.runtime._errors import DataError, listing
from epijax.runtime._seeds import Seeds

_DRAWS = 2000
_DAY = pd.Timedelta(days=1)


def flat_quantiles(
    tasks: pd.DataFrame, columns: np.ndarray, reports: Reports, levels: np.ndarray
) -> np.ndarray:
    """Shaped (task, level), and NaN for a date that was already reported or has no past."""
    origins, ends = as_dates(first_given(tasks, ORIGINS)), as_dates(tasks[END])
    if origins.isna().all():
        raise DataError(f"Give a `baseline`: the forecasts have none of {listing(ORIGINS)}.")
    rounds = pd.DataFrame({"origin": origins, "last": _last_known(tasks, reports.period)})
    vintages = reports.data.vintages
    first_vintage = None if vintages is None else vintages.index.get_level_values("as_of").min()
    quantiles = np.full((len(tasks), len(levels)), np.nan)
    for (origin, last), rows in rounds.groupby(["origin", "last"]).indices.items():
        known = reports
        if first_vintage is not None and first_vintage <= origin:
            known = reports._replace(data=reports.data.as_of(origin))
        dates = known.until(last, ends.iloc[rows[0]])
        if len(dates) < 2:
            continue
        periods = _periods((dates - dates[0]).days, reports)
        values = known.on(dates)
        history = np.full((periods[-1] + 1, values.shape[1]), np.nan)
        history[periods] = values
        ahead = _periods((ends.iloc[rows] - dates[-1]).dt.days, reports)
        for column in np.unique(columns[rows][ahead > 0]):
            own = (columns[rows] == column) & (ahead > 0)
            generator = Seeds(0).generator("baseline")  # the same, whatever else is scored
            paths = naive_forecast(history[:, column], ahead[own].max(), _DRAWS, generator)
            quantiles[rows[own]] = np.quantile(paths, levels, axis=0).T[ahead[own] - 1]
    return quantiles


def _last_known(tasks: pd.DataFrame, period: float) -> pd.Series:
    """The last date whose report each task's round could have seen.

    A `reference_date` ends the first week that is not yet reported. An `origin_date` or
    `forecast_date` may be that of the last report. Either way nothing after horizon 0 is known:
    RespiCast's horizon 1 ends three days before its round, and is reported after it.
    """
    origins = as_dates(first_given(tasks, ORIGINS))
    last = origins.mask(first_given(tasks, ["reference_date"]) != NULL, origins - _DAY)
    step = np.nan_to_num(timing_of(tasks).step, nan=period)
    horizons = pd.to_numeric(first_given(tasks, ["horizon"]), errors="coerce")
    # Half a step later, as months vary in length.
    horizon_0 = as_dates(tasks[END]) - pd.to_timedelta(np.ceil((horizons - 0.5) * step), unit="D")
    return last.mask(horizon_0 < last, horizon_0)


def _periods(days: pd.Index | pd.Series, reports: Reports) -> np.ndarray:
    return np.round(days.to_numpy() / reports.period).astype(int)
