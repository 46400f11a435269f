"""Whether `<5` can be a zero. Many agencies publish their zeros, and hide only 1 to 4."""

import numpy as np
import pandas as pd

from epijax.data._ranges import LEAST, LOW, MOST, Ranged, is_range

_SHOWN, _NONE, _HIDDEN = -1, 0, 1


def may_hide_zero(ends: np.ndarray) -> np.ndarray:
    """Which ranges are written as `<5` is, and hold a count other than zero."""
    return np.isneginf(ends[..., LOW]) & (ends[..., MOST] >= 1)


def tops_without_zero(series: Ranged, strata: np.ndarray) -> list[float]:
    """The greatest count in each range that hides no zero, such as 4 for `<5`.

    The series has one axis, in order of time, and `strata` numbers the stratum of each value.
    A zero tells of the rule only where that rule was in force. So the nearest small counts of its
    stratum, before and after it, must not be shown as they are.
    """
    exact = np.where(is_range(series.ends), np.nan, series.values)
    zeros, below = exact == 0, may_hide_zero(series.ends)
    if not zeros.any() or np.any(np.nan_to_num(exact) % 1):
        return []
    found = []
    for top in np.unique(series.ends[below, MOST]).tolist():
        hidden, shown = below & (series.ends[:, MOST] == top), (exact >= 1) & (exact <= top)
        small = pd.Series(np.select([hidden, shown], [_HIDDEN, _SHOWN], np.nan)).groupby(strata)
        before, after = (x.fillna(_NONE).to_numpy()[zeros] for x in (small.ffill(), small.bfill()))
        if not shown.any() or np.any(before + after >= _HIDDEN):
            found.append(top)
    return found


def without_zero(series: Ranged, tops: list[float]) -> Ranged:
    """With those ranges starting at a count of 1. As measurements, they stay as they are."""
    ends = series.ends.copy()
    ends[may_hide_zero(ends) & np.isin(ends[..., MOST], tops), LEAST] = 1
    return series._replace(ends=ends)


def as_published(series: Ranged) -> Ranged:
    """A series of shape (time, *strata), with no zero in its ranges if it publishes its zeros."""
    values, ends = series
    strata = np.tile(np.arange(values[0].size), len(values))
    flat = Ranged(values.ravel(), ends.reshape(-1, 4))
    return without_zero(series, tops_without_zero(flat, strata))
