"""The draws of one series of a prediction, as whole paths."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.analysis._draws import cells, curve, fitted_rows, predicted
from epijax.data._completion import FINAL
from epijax.runtime._errors import EpijaxError, listing


class Paths(NamedTuple):
    """Strata are flattened into columns."""

    draws: np.ndarray  # (draw, date, column)
    reported: np.ndarray  # (date, column), and NaN where there is no report
    dates: np.ndarray
    reported_rows: int  # how many of the dates are no later than the data's last
    every_date: np.ndarray  # with those that have no draws
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    labels: list[tuple[str, ...]]  # of each column
    are_final: bool  # whether the draws on past dates are of what the reports will end as

    def as_reported(self) -> "Paths":
        """With the reports in place of draws that only replicate them."""
        if self.are_final:
            return self
        return self._replace(draws=np.where(np.isnan(self.reported), self.draws, self.reported))


def paths_of(prediction: xr.DataTree, series: str | None, caller: str, since: Any = None) -> Paths:
    """Leaving out the dates before `since` saves copies of years of draws."""
    if since is not None and isinstance(prediction, xr.DataTree):
        prediction = prediction.sel(date=slice(since, None))
    draws = predicted(prediction, caller)
    if "date" not in draws.coords:
        raise EpijaxError("A hub needs dates, and this prediction has only times.")
    observed: Any = prediction["observed_data"] if "observed_data" in prediction.children else {}
    if series is None:
        if len(names := list(observed)) != 1:
            raise EpijaxError(
                f"Choose the `series` to export; the model observes {listing(names)}."
            )
        series = names[0]
    has_final = series + FINAL in draws and "final_of" in draws[series + FINAL].attrs
    whole = curve(draws, series + FINAL * has_final)
    forecast = whole.dropna("date", how="all").dropna("sample")
    if not forecast.size:
        raise EpijaxError("The prediction has no whole draws. Make more.")
    reported = xr.full_like(forecast[0], np.nan, float)
    if series in observed:
        reported = observed[series].reindex(date=forecast["date"]).transpose(*reported.dims)
    dates = forecast["date"].values
    return Paths(
        draws=forecast.values.reshape(*forecast.shape[:2], -1),
        reported=reported.values.reshape(len(dates), -1),
        dates=dates.astype("datetime64[D]"),
        reported_rows=fitted_rows(prediction, dates),
        every_date=whole["date"].values.astype("datetime64[D]"),
        dims=tuple(map(str, forecast.dims[2:])),
        shape=forecast.shape[2:],
        labels=[labels for labels, _ in cells(forecast, 2)],
        are_final="final_of" in whole.attrs,
    )
