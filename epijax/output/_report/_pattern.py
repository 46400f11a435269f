"""Whether the last days break the pattern that the model found in the rest of the data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, ndtr, ndtri

from epijax.analysis._draws import is_walk, moment
from epijax.output._report._sudden_turn import sudden_turn

_LAST = 7  # days, or rows where there are no dates. Earlier ones hardly move the verdict.
_LEAST_EARLIER = 7  # rows, without which there is no usual pattern
_LEVEL = 0.005  # of each of the two tests of the misses
_NAMED = 2.0  # standard deviations, past which a day of a flagged week is named
# The spread of the draws is read at this quantile, as a model's outer tails may be long on purpose.
_SHOULDER = 0.9
_MOST_DRAWS = 1000


class Break(NamedTuple):
    """The times at which a series lay far below, and far above, what the model expected."""

    series: str
    low: np.ndarray
    high: np.ndarray


def broken_pattern(prediction: xr.DataTree) -> str:
    """What to tell a reader if the last days are unusual, or "" if they are not."""
    found = breaks(prediction)
    if not found:
        return ""
    return (
        f"The last days break the usual pattern: {'; '.join(map(_described, found))}. A holiday or "
        "a fault in reporting can do that, as can a sudden real change, so the trend and the "
        "forecast are in doubt."
    )


def breaks(prediction: xr.DataTree) -> list[Break]:
    """Of each series whose last days are unusual. A series with strata is judged by its total."""
    if not {"posterior_predictive", "observed_data"} <= prediction.children.keys():
        return []
    drawn = prediction["posterior_predictive"].data_vars
    names = [
        str(name)
        for name, observed in prediction["observed_data"].data_vars.items()
        if name in drawn and _is_comparable(observed, drawn[str(name)])
    ]
    found = []
    for name in names:
        observed = prediction["observed_data"][name]
        times = np.asarray(observed[str(observed.dims[0])])
        least, most, draws = _totals(prediction, name)
        scores = _scores(least, most, draws)
        if not (scored := np.isfinite(scores)).any():
            continue
        signs = np.zeros(scored.sum())
        if flows := _flows_that_walk(prediction, name):
            counts = pd.Series(np.where(least == most, least, np.nan), times)[scored]
            signs = sudden_turn(counts, draws[:, scored], [flow[scored] for flow in flows])
        times, scores = times[scored], scores[scored]
        # A fit that has turned misses the usual days, so its misses would name the wrong ones.
        if not signs.any():
            signs = np.sign(scores) * unusual_rows(scores, _recent(times), _LEVEL / len(names))
        if signs.any():
            found.append(Break(name, times[signs < 0], times[signs > 0]))
    return found


def unusual_rows(scores: np.ndarray, recent: np.ndarray, level: float) -> np.ndarray:
    """Those of the recent rows to name, if one is far off or they are far off together."""
    earlier = scores[~recent]
    if len(earlier) < _LEAST_EARLIER:
        return np.zeros(len(scores), bool)
    # Where the model misses on most days, such a miss is usual.
    usual = max(np.median(np.abs(earlier)) / ndtri(0.75), 1.0)
    sizes, count = np.where(recent, np.abs(scores) / usual, 0.0), recent.sum()
    one_is_far = 2 * count * ndtr(-sizes.max()) < level
    all_are_far = chdtrc(count, sizes @ sizes) < level
    return (one_is_far or all_are_far) & (sizes >= min(_NAMED, sizes.max()))


def _is_comparable(observed: xr.DataArray, drawn: xr.DataArray) -> bool:
    """Running totals are tied to their reports, and final counts are meant to exceed them."""
    over_time = observed.dims[:1] in (("date",), ("time",))
    by_age = observed.attrs.get("along", "time") != "time"
    other = drawn.attrs.get("kind") == "total" or drawn.attrs.get("final")
    return over_time and not by_age and not other


def _flows_that_walk(prediction: Any, name: str) -> list[np.ndarray]:
    """The median of each flow on a series' rows, if it has dated counts and the model a walk."""
    observed, drawn = prediction["observed_data"][name], prediction["posterior_predictive"]
    sites = prediction["posterior"].data_vars if "posterior" in prediction.children else ()
    is_count = drawn[name].attrs.get("kind") == "count"
    is_dated = observed.dims[0] == "date" and observed.indexes["date"].is_unique
    if not (is_count and is_dated and any(map(is_walk, sites))):
        return []
    flows = [x for x in drawn.data_vars.values() if x.attrs.get("kind") in ("flow", "infection")]
    totals = [x.values.reshape(-1, x.shape[2], np.prod(x.shape[3:], dtype=int)) for x in flows]
    return [np.nanmedian(x[:, : len(observed)].sum(axis=-1), axis=0) for x in totals]


def _recent(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "M" and len(times):
        return times > times[-1] - np.timedelta64(_LAST, "D")
    return np.arange(len(times)) >= len(times) - _LAST


def _totals(prediction: Any, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least and the most that each row's total can be, and its draws, shaped (draw, row)."""
    observed = prediction["observed_data"][name].values
    observed = observed.reshape(len(observed), -1)
    least = most = observed
    if "ranges" in prediction.children and name in prediction["ranges"].data_vars:
        ends = prediction["ranges"][name].values.reshape(*observed.shape, 2)
        least, most = (np.where(np.isnan(end), observed, end) for end in np.moveaxis(ends, -1, 0))
    draws = prediction["posterior_predictive"][name].values[:, :, : len(observed)]
    draws = draws.reshape(-1, *observed.shape)
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]

    known = ~np.isnan(observed)
    least, most, draws = (np.where(known, x, 0.0).sum(axis=-1) for x in (least, most, draws))
    # A draw whose solve failed is NaN.
    return least, most, draws[np.isfinite(draws).all(axis=1)]


def _scores(least: np.ndarray, most: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """How many standard deviations each row lies from its draws. NaN where they do not vary."""
    if not len(draws):
        return np.full(len(least), np.nan)
    varies = np.ptp(draws, axis=0) > 0
    if np.all(draws == np.round(draws)):
        # A count stands for all up to the next, or a run of zeros would have no spread.
        draws, most = draws + np.linspace(0, 1, len(draws))[:, None], most + 1
    if np.all(draws >= 0):
        # The cube root of a skewed amount is nearly normal (Wilson and Hilferty, 1931).
        least, most, draws = map(np.cbrt, (least, most, draws))
    low, middle, high = np.quantile(draws, [1 - _SHOULDER, 0.5, _SHOULDER], axis=0)
    distance = np.clip(middle, least, most) - middle
    spread = np.where(distance < 0, middle - low, high - middle) / ndtri(_SHOULDER)
    return distance / np.where(varies & (spread > 0), spread, np.nan)


def _described(found: Break) -> str:
    sides = [
        f"{side} than expected on {_listed(times)}"
        for side, times in (("lower", found.low), ("higher", found.high))
        if len(times)
    ]
    return f"`{found.series}` was {', and '.join(sides)}"


def _listed(times: np.ndarray) -> str:
    *first, last = map(moment, times)
    return f"{', '.join(first)} and {last}" if first else last
