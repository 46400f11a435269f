"""What the commands say of a posterior with separate modes."""

import re
import warnings
from typing import Any

import epijax as ej


def print_modes(result: Any) -> None:
    """After the pooled table of a fit or a forecast, that of each mode."""
    if (modes := result["sample_stats"].get("mode")) is None or modes.min() == modes.max():
        return
    with warnings.catch_warnings(action="ignore", category=ej.ConvergenceWarning):  # said already
        table = ej.summary(result, by="mode")
    # As in the warning that this replaces, a few stray draws are no mode.
    if (count := (modes.to_series().value_counts(normalize=True) >= 0.01).sum()) < 2:
        return
    print(f"\nThe table above pools {count} separate modes. Each on its own:")
    print(table.to_string(float_format="{:.4g}".format), flush=True)


def without_python_advice(message: str) -> str:
    """The commands print the table by mode themselves."""
    return re.sub(r' `ej\.summary\([^`]*by="mode"\)` shows them apart[^.]*\.', "", message)
