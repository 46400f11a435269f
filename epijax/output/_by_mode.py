"""Estimates within each mode, and their Monte Carlo errors.

A mode's draws are no Markov chains of equal length, so R-hat and the bulk and tail ESS do not
apply to them. Each error here is instead ArviZ's, of a mean over the whole chains.
"""

import arviz_stats as azs
import numpy as np
import pandas as pd
import xarray as xr
from arviz_base import dataset_to_dataframe
from arviz_stats.base import array_stats

from epijax.inference._modes import in_mode, modes_of
from epijax.inference._result import SAMPLE_DIMS

_LEAST_DRAWS = 20  # in a mode, for an error of its mean


def share_of(inside: np.ndarray) -> dict[str, float]:
    """The columns `share` and `mcse_share`, from a mode's indicator, shaped (chain, draw)."""
    if inside.all():
        return {"share": 1.0, "mcse_share": 0.0}
    with np.errstate(all="ignore"):
        error = array_stats.mcse(inside.astype(float), chain_axis=0, draw_axis=1, method="mean")
    return {"share": float(inside.mean()), "mcse_share": float(error) if error > 0 else np.nan}


def estimates_in(result: xr.DataTree, mode: int) -> pd.DataFrame:
    """The mean, sd and central 90% interval of each parameter, and the error of the mean."""
    posterior = result["posterior"].to_dataset()
    inside = xr.DataArray(modes_of(result) == mode, dims=SAMPLE_DIMS)
    own = in_mode(result, mode)["posterior"].to_dataset()
    with np.errstate(all="ignore"):
        table = azs.summary(own, kind="stats", ci_prob=0.9, ci_kind="eti", round_to="none")
        table["mcse_mean"] = np.nan
        if inside.sum() >= _LEAST_DRAWS:
            # The mean is a ratio of two means over the chains. This is its delta-method term.
            influence = (posterior - own.mean(SAMPLE_DIMS)).where(inside, 0.0) / inside.mean()
            errors = azs.mcse(influence, sample_dims=SAMPLE_DIMS, method="mean")
            table["mcse_mean"] = _column(errors)
    return table.rename_axis("parameter")


def _column(values: xr.Dataset) -> pd.Series:
    """With the labels of ArviZ's tables."""
    return dataset_to_dataframe(values.expand_dims(summary=[0]), sample_dims=["summary"]).iloc[0]
