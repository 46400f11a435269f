"""Running totals as agencies publish them, checked and cut to the reports that can be used."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epijax.data._observations import Observations
from epijax.data._revisions import without_falls
from epijax.likelihoods._checks import refuse_any
from epijax.runtime._errors import DataError, DataWarning, ModelError, warn

# Revisions are rare. Daily counts fall on about half of the days on which they change.
_MOST_FALLS = 0.2
# Chance gives seven such counts within 1 of each other about once in 50,000 weeks.
_TOO_EVEN = 30


def checked_totals(name: str, data: Observations, revisions: str | None) -> np.ndarray:
    """The totals, with NaN where they are missing or the policy for revisions drops them."""
    totals = np.asarray(data[name])
    if totals.ndim != 1:
        raise ModelError(
            f"`{name}` has strata of shape {totals.shape[1:]}, but a running total is one series. "
            "Add the strata up, or give each a series of its own."
        )
    refuse_any(
        data._is_range(name),
        name,
        data,
        "running totals are scored together, which needs each one exactly. Read such cells as "
        "`missing`: the next total still holds their cases. Or fit the rises, with to_counts=True.",
    )
    if data._spans is not None or data._has_repeats():
        raise DataError(f"The running total `{name}` needs one row for each time, with no span.")
    refuse_any(totals < 0, name, data, "a running total is never negative.")
    changes = np.diff(totals[~np.isnan(totals)])
    falls = np.sum(changes < 0)
    if falls >= 3 and falls > _MOST_FALLS * np.count_nonzero(changes):
        raise DataError(
            f"`{name}` falls at {falls} of its {len(changes)} steps, so it looks like daily counts "
            "and not a running total. Add them up, by reading the data with to_totals=True, or "
            "fit them as counts, with `observe_ode` or `observe_filtered`."
        )
    return without_falls(name, totals, revisions, data._when)


def base_row(name: str, totals: np.ndarray, data: Observations, since: Any, lead: int) -> int:
    """The row from whose total the rise is counted, or -1 to count from the process's start."""
    reported = np.flatnonzero(~np.isnan(totals))
    if since is None:
        # What was reported by the time the process starts cannot be its doing.
        return int(reported[0]) if lead == 0 and reported.size else -1
    earlier = reported[data.times[reported] <= data.time(since) + 1e-9]
    if not earlier.size:
        raise DataError(
            f"`since` is {since}, but `{name}` has no total by then to count from. "
            "Give a later time, or leave `since` out."
        )
    return int(earlier[-1])


def check_enough(name: str, rises: np.ndarray, data: Observations, base: int) -> None:
    """`rises` are the totals less that of the row `base`, with NaN up to there."""
    after = f" after {data._when(base)}" if base >= 0 else ""
    count = np.sum(~np.isnan(rises))
    if count < 2:
        raise DataError(f"`{name}` has {count} totals{after}; a fit takes at least two.")
    if not np.nanmax(rises) > 0:
        raise DataError(f"`{name}` never rises{after}, so there is nothing to fit.")


def warn_if_fractions(name: str, totals: np.ndarray, data: Observations) -> None:
    """The simulations count people, so rates or smoothed totals would get the wrong errors."""
    for row in np.flatnonzero(np.abs(totals - np.round(totals)) > 1e-6)[:1]:
        warn(
            f"`{name}` is {totals[row]:g} on {data._when(row)}, but its errors are taken to be "
            "those of a count. Give whole numbers of people, not rates or smoothed totals.",
            DataWarning,
        )


def warn_if_spread(name: str, totals: np.ndarray, data: Observations) -> None:
    """A weekly count spread evenly over its days would pass for seven precise reports."""
    if len(totals) < 8:
        return
    weeks = sliding_window_view(np.diff(totals), 7)
    for row in np.flatnonzero((np.ptp(weeks, axis=1) <= 1) & (weeks[:, 0] >= _TOO_EVEN))[:1]:
        warn(
            f"`{name}` rises by the same amount at each step from {data._when(row)} to "
            f"{data._when(row + 7)}, as if one count had been spread over them. Keep only the "
            "totals that were really reported, and make the others missing (NaN).",
            DataWarning,
        )
