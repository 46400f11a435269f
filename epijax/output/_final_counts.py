"""The final counts of a nowcast or of a prediction with late reports, beside those so far."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._draws import cells, labelled
from epijax.data._completion import FINAL
from epijax.data._reader._cells import is_total
from epijax.runtime._errors import EpijaxError

LEVELS = {"median": 0.5, "5%": 0.05, "25%": 0.25, "75%": 0.75, "95%": 0.95}
ALL = "all"  # the label of the total over strata
_WEEK = 7
# Cases of unknown age or place keep a published total a little above the sum of its parts.
_UNKNOWN_SHARE = 0.02


def is_nowcast(tree: xr.DataTree) -> bool:
    return bool(tree.attrs.get("nowcast"))


def final_of(draws: xr.Dataset, name: str) -> xr.DataArray | None:
    """The draws of a series' final counts, if some of its reports are late."""
    final = draws.get(name + FINAL, draws.get(name))
    return final if final is not None and "final_of" in final.attrs else None


def nowcast_table(draws: xr.Dataset, observed: xr.Dataset, weekly: bool) -> pd.DataFrame:
    """By series and date, the counts that are not yet final. Any total comes before its strata."""
    tables = {}
    for name, so_far in observed.items():
        dates = so_far.get_index(so_far.dims[0])
        by_week = weekly and _is_daily(dates)
        for label, final, known in _with_total(str(name), draws[name], so_far):
            if by_week:
                final, known = _last_days(final, dates), _last_days(known, dates)
            tables[label] = unsettled_rows(final, known, dates, least=1)
    return pd.concat(tables, names=["series"])


def unsettled_rows(
    final: np.ndarray, so_far: np.ndarray, dates: pd.Index, least: int = 0
) -> pd.DataFrame:
    """The reports from the first whose 90% interval holds more than its count so far."""
    rows = np.flatnonzero(~np.isnan(so_far) & ~np.isnan(final[:, : len(so_far)]).all(axis=0))
    quantiles = np.nanquantile(final[:, rows], list(LEVELS.values()), axis=0).reshape(
        len(LEVELS), -1
    )
    table = pd.DataFrame(quantiles.T, dates[rows], list(LEVELS))
    table.insert(0, "so_far", so_far[rows])
    is_open = ~np.isclose(quantiles, so_far[rows]).all(axis=0)
    is_open[len(rows) - least :] = True
    return table[np.maximum.accumulate(is_open)]


def _with_total(
    name: str, final: xr.DataArray, so_far: xr.DataArray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The label, the draws and the counts so far of each stratum that has any value."""
    strata = [
        (labelled(name, labels), draws, known)
        for (labels, draws), (_, known) in zip(cells(final, 2), cells(so_far, 1), strict=True)
        if not np.isnan(known).all()
    ]
    if len(strata) > 1 and not _holds_a_total(so_far):
        _, draws, known = zip(*strata, strict=True)
        yield labelled(name, (ALL,)), np.sum(draws, axis=0), np.sum(known, axis=0)
    yield from strata


def _holds_a_total(so_far: xr.DataArray) -> bool:
    """Whether a stratum takes in others, as the nation does in a file of regions."""
    for axis, dim in enumerate(so_far.dims[1:], 1):
        if any(is_total(str(label)) for label in so_far[dim].values):
            return True
        counts = np.moveaxis(np.nan_to_num(so_far.values), axis, -1)
        counts = counts.reshape(len(counts), -1, counts.shape[-1])
        if any(_largest_is_sum(counts[:, other]) for other in range(counts.shape[1])):
            return True
    return False


def _largest_is_sum(counts: np.ndarray) -> bool:
    """Whether, date by date, the other columns add up to the largest once, or twice."""
    sizes = counts.sum(axis=0)
    largest = counts[:, sizes.argmax()]
    rest, parts = counts.sum(axis=1) - largest, np.count_nonzero(sizes) - 1
    # Twice, where the nation is divided both by region and by age. Each has two parts or more.
    misses = [np.abs(rest / ways - largest).sum() for ways in (1, 2) if parts >= 2 * ways]
    return any(miss < _UNKNOWN_SHARE * largest.sum() for miss in misses)


def _is_daily(dates: pd.Index) -> bool:
    """Rows that are weeks already need no sums."""
    gaps = np.diff(dates.values) / np.timedelta64(1, "D") if dates.dtype.kind == "M" else None
    if gaps is None or not len(gaps) or np.any(gaps % _WEEK) and gaps.min() != 1:
        raise EpijaxError('by="week" needs dated counts for each day. Leave out `by`.')
    return bool(gaps.min() == 1)


def _last_days(values: np.ndarray, dates: pd.Index) -> np.ndarray:
    """Along the last axis, the sum of the seven days to each date. NaN if one is absent."""
    sums = np.full(values.shape, np.nan)
    if len(dates) >= _WEEK:
        spans = dates.values[_WEEK - 1 :] - dates.values[: 1 - _WEEK]
        weeks = np.lib.stride_tricks.sliding_window_view(values, _WEEK, axis=-1).sum(axis=-1)
        sums[..., _WEEK - 1 :] = np.where(spans == np.timedelta64(_WEEK - 1, "D"), weeks, np.nan)
    return sums
