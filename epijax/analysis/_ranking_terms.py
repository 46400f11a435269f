"""Whether fits give probabilities to the same observations, without which no ranking is fair."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.inference._pointwise import at_terms
from epijax.inference._result import SAMPLE_DIMS
from epijax.inference.storage._stored_data import ATTRIBUTE, fitted_data
from epijax.runtime._errors import DataError, EpijaxError, listing, unknown_name

USE_BACKTEST = "To judge forecasts, compare what `ej.backtest` returns for each."
_MATTERS = 0.01  # a difference in one log-likelihood term, which is 1% of its probability

Fits = Mapping[str, xr.DataTree]


def terms_of(fit: xr.DataTree) -> dict[str, xr.DataArray]:
    """By site, shaped (chain, draw, ...)."""
    held = fit["log_likelihood"].data_vars if "log_likelihood" in fit.children else {}
    return {str(site): terms.transpose(*SAMPLE_DIMS, ...) for site, terms in held.items()}


def shared_series(fits: Fits, chosen: list[str] | None) -> list[str]:
    """The series to score, once they are known to hold the same data in every fit."""
    observed = {name: fit["observed_data"].to_dataset() for name, fit in fits.items()}
    (first, reference), *_ = observed.items()
    names = [str(name) for name in reference] if chosen is None else list(dict.fromkeys(chosen))
    for name, data in observed.items():
        if chosen is None and {*data} != {*reference}:
            raise DataError(
                f"`{first}` was fitted to {listing(reference)}, and `{name}` to {listing(data)}. "
                "Scores of different data cannot be compared. For LOO, name the `series` that "
                "they share."
            )
        for series in names:
            if series not in data:
                raise unknown_name(f"`{name}` was not fitted to", series, "series", data)
            same = _ranges(fits[name], series).equals(_ranges(fits[first], series))
            if not (same and data[series].equals(reference[series])):
                raise DataError(
                    f"`{first}` and `{name}` were fitted to different values or dates of "
                    f"`{series}`. Fit every model to the same data."
                )
    return names


def _ranges(fit: xr.DataTree, series: str) -> xr.DataArray:
    held: Any = fit["ranges"] if "ranges" in fit.children else {}
    return held[series] if series in held else xr.DataArray()  # noqa: SIM401


def refuse_reweighted(fits: Fits, sites: list[str] | None) -> None:
    """Of these sites, or of any. Half a log-likelihood is nearer to 0, and so would always win."""
    for name, fit in fits.items():
        reweighted = fit.attrs.get("reweighted", "").splitlines()
        if found := [site for site in reweighted if sites is None or site in sites]:
            raise EpijaxError(
                f"In `{name}`, the log density of {listing(found)} is scaled, masked or a "
                "`numpyro.factor`. It need not be that of a probability distribution, so it cannot "
                f"be ranked against one. Fit without that. {USE_BACKTEST}"
            )


def refuse_other_observations(fits: Fits, names: list[str]) -> None:
    (first, reference), *_ = fits.items()
    for name, fit in fits.items():
        for series in names:
            if differing := _scored(fit, series) ^ _scored(reference, series):
                raise DataError(
                    f"`{first}` and `{name}` score different values of `{series}`: one of them "
                    f"masks {len(differing)} that the other does not. Give both the same mask, or "
                    "make those values missing (NaN)."
                )


def _scored(fit: xr.DataTree, series: str) -> set[int]:
    """The places of the values that have a term. A likelihood of the whole series has them all."""
    observed = fit["observed_data"].to_dataset()[series]
    places = observed.copy(data=np.arange(observed.size).reshape(observed.shape))
    if (terms := terms_of(fit).get(series)) is not None:
        places = at_terms(places, terms)
    is_observation = observed.notnull().values
    if "tested" in fit.children and series in fit["tested"]:  # a survey of nobody is none
        is_observation &= fit["tested"][series].values != 0
    return {*places.values.flat} & {*np.flatnonzero(is_observation)}


def refuse_other_computed_data(fits: Fits) -> None:
    """A result lacks the values of a site that JAX computed, such as `obs=jnp.log(cases)`."""
    computed = {n: terms_of(fit).keys() - {*fit["observed_data"]} for n, fit in fits.items()}
    (first, reference), *_ = fits.items()
    for name, fit in fits.items():
        if (sites := computed[name] | computed[first]) and (
            computed[name] != computed[first] or not _table(fit).equals(_table(reference))
        ):
            raise DataError(
                f"`{first}` and `{name}` do not both observe {listing(sorted(sites))} in the same "
                "data. Fit every model to the same data."
            )


def _table(fit: xr.DataTree) -> pd.DataFrame:
    data = fitted_data(fit) if ATTRIBUTE in fit["observed_data"].attrs else None
    return pd.DataFrame() if data is None else data.to_dataframe()


def unscored(scores: pd.DataFrame) -> pd.DataFrame:
    """Of a log-likelihood by observation and model, the terms that a model gets for free.

    One that conditions on its first reports gives them exactly 0, as does a masked distribution.
    """
    return (scores == 0).mul(scores.abs().max(axis=1) > _MATTERS, axis=0)


def free_terms(free: pd.DataFrame) -> str:
    counts = free.sum()
    return f"`{counts.idxmax()}` gives {counts.max()} observations a log-likelihood of exactly 0"


def unscored_or_certain(free: pd.DataFrame) -> EpijaxError:
    return EpijaxError(
        f"{free_terms(free)}, and another model does not. If it leaves them out, make them missing "
        "(NaN) for every model. If they are certain, as a count of 0 whose mean is 0, add 1e-9 to "
        f"that mean. {USE_BACKTEST}"
    )
