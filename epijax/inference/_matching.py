"""Whether a model and data are those of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from epijax.inference._as_fitted import as_fitted
from epijax.inference._names import naming
from epijax.inference.storage._stored_data import fitted_data
from epijax.program._density import Density
from epijax.program._sites import discover
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ModelError, listing, silenced


@on_cpu
def check_model(result: xr.DataTree, model: Callable[..., Any], data: Any = None) -> None:
    """Raise a `ModelError` unless a result is of this model, as far as the result can tell.

    It serves before predicting from a stored fit. `data` default to those that the result keeps.
    """
    data = fitted_data(result) if data is None else data
    model = as_fitted(model, data, result)
    with silenced():
        sites = discover(model, data)
    posterior, observed, statistics = (
        {name: np.asarray(x) for name, x in result[group].items()}
        if group in result.children
        else {}
        for group in ("posterior", "observed_data", "sample_stats")
    )
    stored = naming(sites)
    last = {name: x[-1, -1] for name, x in posterior.items()}
    draw = {name: last.get(stored(name)) for name in sites.latent}
    if wrong := [n for n, x in draw.items() if x is None or x.shape != sites.latent[n].shape]:
        raise ModelError(f"The fit has no {listing(wrong)} of the model's shape.")
    for name, values in sites.values.items():
        if not np.array_equal(observed.get(stored(name), ()), values, equal_nan=True):
            raise ModelError(f"The fit was made to other values of `{name}`.")
    # These likelihoods rest on random numbers that the result does not keep.
    if sites.trace.traits.random or sites.trace.is_simulated_first or "lp" not in statistics:
        return
    with silenced():
        density = Density(model, data)
    now, then = (
        density.evaluate(density.unconstrain(draw)[None]).log_density[0],
        statistics["lp"][-1, -1],
    )
    if np.isfinite(now) and abs(now - then) > 0.01 + 1e-5 * abs(then):
        raise ModelError(
            f"Its log density at the last draw is {now:.2f}, and the fit's was {then:.2f}, so "
            "a prior, a setting or the data differ."
        )
