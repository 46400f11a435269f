"""Tables of a result, and CSV files in which users' names stay text."""

import arviz_stats as azs
import numpy as np
import pandas as pd
import xarray as xr

from epijax.inference._storage import write_table as write_table


def summary_table(result: xr.DataTree) -> pd.DataFrame:
    """ArviZ's summary of the posterior, unrounded, with central 90% intervals."""
    with np.errstate(all="ignore"):
        table = azs.summary(result, ci_prob=0.9, ci_kind="eti", round_to="none")
    return table.rename_axis("parameter")
