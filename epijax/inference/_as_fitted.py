"""Fits that took data with vintages as final, as those of earlier releases did."""

import functools
from collections.abc import Callable
from typing import Any

from epijax.program._corrections import note_correction

# An attribute of every fit that has looked at its data's vintages.
VINTAGES_USED = "vintages_used"
_UNCORRECTED = (
    "This fit took the latest values of `{series}` as final, though the data have vintages, so "
    "these results do too. Fit again to correct them for late reports."
)


def took_as_final(result: Any, data: Any) -> bool:
    has_vintages = getattr(data, "_vintages", None) is not None
    return has_vintages and result is not None and VINTAGES_USED not in result.attrs


def as_fitted(model: Callable[..., Any], data: Any, result: Any) -> Callable[..., Any]:
    """The model, without a correction that its fit did not make."""
    if not callable(model) or not took_as_final(result, data):
        return model

    @functools.wraps(model)
    def uncorrected(data: Any) -> Any:
        note_correction(None, warning=_UNCORRECTED)
        return model(data)

    return uncorrected
