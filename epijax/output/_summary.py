"""Tables of a result, and CSV files in which users' names stay text."""

import os
from typing import Any

import arviz_stats as azs
import numpy as np
import pandas as pd
import xarray as xr

from epijax._files import replacing
from epijax.data._display import spreadsheet_text


def summary_table(result: xr.DataTree) -> pd.DataFrame:
    """ArviZ's summary of the posterior, unrounded, with central 90% intervals."""
    with np.errstate(all="ignore"):
        table = azs.summary(result, ci_prob=0.9, ci_kind="eti", round_to="none")
    return table.rename_axis("parameter")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table with its index, whole or not at all."""

    def safe(cell: Any) -> Any:
        return spreadsheet_text(cell) if isinstance(cell, str) else cell

    with replacing(path) as temporary:
        table.reset_index().rename(columns=safe).map(safe).to_csv(temporary, index=False)
