"""A prediction laid out like a fit's log-likelihood, for ArviZ's leave-one-out checks."""

from collections.abc import Mapping

import xarray as xr

from epijax.runtime._errors import EpijaxError


def at_observations(groups: Mapping[str, xr.Dataset], result: xr.DataTree) -> dict[str, xr.Dataset]:
    """The groups that change: each has one entry for each real observation."""
    if "log_likelihood" not in result.children:
        raise EpijaxError(
            "`pointwise` needs a term of the log-likelihood for each observation, and this fit has "
            "none: its likelihood is of the whole series at once."
        )
    terms, draws = result["log_likelihood"].to_dataset(), groups["posterior_predictive"]
    if draws.sizes["draw"] > terms.sizes["draw"]:
        raise EpijaxError("With `pointwise`, `draws` can be no more than the fit has.")
    changed = {"log_likelihood": terms.sel(draw=draws["draw"])}
    for group in ("observed_data", "posterior_predictive"):
        held = groups[group]
        seen = {name: at_terms(held[name], terms[name]) for name in terms if name in held}
        changed[group] = xr.Dataset(seen)
    return changed


def at_terms(series: xr.DataArray, terms: xr.DataArray) -> xr.DataArray:
    """The terms of a series with gaps carry their places, as `cases_date` and the like."""
    places = {
        dim: terms[key] for dim in series.dims if (key := f"{terms.name}_{dim}") in terms.coords
    }
    dims = list(places)
    if (row := f"{terms.name}_row") in terms.coords:  # which tells apart surveys on one date
        series = series.isel({dims[0]: terms[row].variable})
        del places[dims[0]]
    return series.sel(places).drop_vars(dims)
