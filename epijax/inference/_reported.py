"""What predictions need of how a series was reported: its ranges and its numbers tested."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.data._observations import Observations
from epijax.data._ranges import UNCENSORED, censored_alike
from epijax.data._spans import usual_size
from epijax.inference._names import Naming
from epijax.program._sites import Sites

if TYPE_CHECKING:
    import xarray as xr

# Windows that differ by more than months do.
_UNEVEN = 1.2


def with_usual_sizes(data: Any, fitted: Sites) -> Any:
    """The data, with the usual number tested wherever that is not known, as in a forecast."""
    original, series = fitted.trace.data, fitted.trace.series.values()
    if not isinstance(data, Observations) or original is None:
        return data
    totals = [each.tested for each in series if each.tested is not None]

    def filled(columns: Mapping[str, Any], before: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: np.where(np.isnan(values), usual_size(before[name]), values)
            for name, values in columns.items()
            if any(is_source(before[name], total) for total in totals) and np.isnan(values).any()
        }

    observed = {each.name for each in series}
    unobserved = {name: data[name] for name in data.names if name not in observed}
    columns = filled(unobserved, original._series)
    covariates = filled(data.covariates, original.covariates)
    if columns or covariates:
        data = data._with_series(columns)
        data.covariates = data.covariates | covariates
    return data


def is_source(column: np.ndarray, total: np.ndarray) -> bool:
    """Whether a column of the data gave this total, to one stratum or to all."""
    spread = column.reshape(column.shape + (1,) * (total.ndim - column.ndim))
    fits = spread.ndim == total.ndim and column.shape == total.shape[: column.ndim]
    return fits and np.array_equal(np.broadcast_to(spread, total.shape), total, equal_nan=True)


def uneven_windows(
    data: Any, fitted: Sites, draws: "xr.Dataset", stored: Naming
) -> dict[str, "xr.Dataset"]:
    """The group `windows`, with the time that each count covers where that varies."""
    import xarray as xr

    windows = xr.Dataset()
    for site, series in fitted.trace.series.items():
        own = data if series.data is fitted.trace.data and isinstance(data, Observations) else None
        if own is None or own._spans is not None or (name := stored(site)) not in draws:
            continue
        lengths = np.array(own._schedules[series.name].lengths or [0.0])
        lengths = np.where(lengths > 0, lengths, np.nan)
        counts = draws[name].attrs.get("kind") != "total" and np.isfinite(lengths).any()
        if counts and np.nanmax(lengths) > _UNEVEN * np.nanmin(lengths):
            windows[name] = xr.DataArray(lengths, [own._index()])
    return {"windows": windows} if windows else {}


def censor(draws: "xr.Dataset", fitted: Sites, stored: Naming) -> "xr.Dataset":
    """With each series that has ranges censored as its data are, and uncensored beside it."""
    for site, series in fitted.trace.series.items():
        if series.name in series.data._ranges and (name := stored(site)) in draws:
            values, rows = draws[name].values.astype(float), len(series.data)
            values[:, :, :rows] = censored_alike(
                values[:, :, :rows], series.data._ranged(series.name)
            )
            uncensored = draws[name].assign_attrs(same_as=name)
            draws = draws.assign(
                {name: draws[name].copy(data=values), name + UNCENSORED: uncensored}
            )
    return draws
