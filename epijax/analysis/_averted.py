"""The difference that a scenario makes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._course import FLOWS, Epidemic, Span, at
from epijax.analysis._draws import (
    cells,
    interval,
    labelled,
    of_all,
    pass_on_problems,
    times_of,
)
from epijax.data._times import as_times
from epijax.runtime._errors import EpijaxError, listing


def averted(
    baseline: xr.DataTree,
    scenario: xr.DataTree,
    names: str | Sequence[str] | None = None,
    *,
    prob: float = 0.9,
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """Tabulate how many fewer cases a scenario has, comparing each draw with its own pair.

    Parameters
    ----------
    baseline, scenario
        Two results of `predict` that differ in `scenario` alone.
    names
        What to add up over time. The default is each flow, and each series that counts one. A
        compartment adds up to person-days.
    prob
        The probability inside each central interval.
    start, end
        The first and last dates to count, or the times between which to count. By default counts
        run from the scenario's start to the end of the prediction. A series counts its rows
        in that span, both ends included.

    Returns
    -------
    A row for each name, and for each of its strata. `baseline` and `scenario` are median totals.
    `averted`, `lower` and `upper` describe their difference, which is negative where the scenario
    has more, and the `share` columns the same as a share of the baseline.
    """
    one, other = Epidemic(baseline, "averted"), Epidemic(scenario, "averted")
    one.require_course("averted")
    _check_paired(one, other)
    pass_on_problems(scenario)
    if names is None:
        names = _summable(one, other)
        if not names:
            raise EpijaxError("The prediction has no flows. Give the `names` to add up.")
    rows = {}
    totals: Sequence[xr.DataArray]
    for name in [names] if isinstance(names, str) else names:
        if one[name].attrs.get("kind") == "total":
            raise EpijaxError(f"`{name}` is a running total. Add up `{name}_new` instead.")
        if name in one.course:
            totals = compared(one, other, name, start, end)[1:]
        else:
            totals = _of_rows(one, other, name, start, end)
        without, under = map(of_all, totals)
        rows[name] = _difference(without, under, prob)
        for (labels, without), (_, under) in zip(*(cells(x, 1) for x in totals), strict=True):
            rows[labelled(name, labels)] = _difference(without, under, prob)
    columns = [
        "baseline",
        "scenario",
        "averted",
        "lower",
        "upper",
        "share",
        "share_lower",
        "share_upper",
    ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("name")


def _earliest(one: Epidemic, other: Epidemic, attribute: str) -> float:
    """Of the two predictions' scenarios, since a baseline may have one too."""
    return min(each.prediction.attrs.get(attribute, np.inf) for each in (one, other))


def _summable(one: Epidemic, other: Epidemic) -> list[str]:
    """Each flow, and each series of counts that has a row under the scenario."""
    first = _earliest(one, other, "scenario_row")
    names = []
    for name, values in one.rows.items():
        kind = (one.course if name in one.course else one.rows)[name].attrs.get("kind")
        reached = name in one.course or values.ndim > 1 and first < values.shape[1]
        is_own = not values.attrs.keys() & {"same_as", "final_of"}
        if kind in ("count", *FLOWS) and reached and is_own:
            names.append(str(name))
    return names


def compared(
    one: Epidemic, other: Epidemic, name: str, start: Any = None, end: Any = None
) -> tuple[Span, xr.DataArray, xr.DataArray]:
    """The span that is counted, and a curve's totals without a scenario and under it."""
    span = one.span(name, start, end)
    if start is not None:
        return span, one.added_up(name, span), other.added_up(name, span)
    begins = _earliest(one, other, "scenario_start")
    if begins >= span.end:
        raise EpijaxError(f"No time lies from the scenario's start to {end}. Give a later `end`.")
    without, under = one.so_far(name), other.so_far(name)
    # The two are the same until then, and only a run without the change is smooth across it.
    before: Any = at(without, begins) if begins > span.start else 0.0
    if one.is_flow(name):  # within a random step, the pair may have had fewer by then
        before = np.minimum(before, at(under, span.end))
    span = span._replace(start=max(begins, span.start))
    return span, at(without, span.end) - before, at(under, span.end) - before


def _of_rows(
    one: Epidemic, other: Epidemic, name: str, start: Any, end: Any
) -> tuple[xr.DataArray, ...]:
    pair, span = [each.on_rows(name) for each in (one, other)], one.span(name, start, end)
    times, dated = as_times(times_of(pair[0]))
    if start is None:
        first = _earliest(one, other, "scenario_row")
        inside = np.arange(len(times)) >= first
    else:
        inside = times >= (as_times([start])[0][0] if dated else start)
    inside &= times <= span.end
    if not inside.any():
        begin = "the scenario's start" if start is None else start
        raise EpijaxError(
            f"No row of `{name}` lies from {begin} to {'the end' if end is None else end}. Give a "
            "later `end`, or predict with a longer `horizon`."
        )
    inside &= ~np.isnan(pair[0].values).reshape(*pair[0].shape[:2], -1).all(axis=(0, 2))
    return tuple(x[:, inside].sum([x.dims[1]], skipna=False) for x in pair)


def _difference(without: np.ndarray, under: np.ndarray, prob: float) -> list[float]:
    fewer = without - under
    share = fewer / np.where(without == 0, np.nan, without)
    medians = [interval(totals, prob)[0] for totals in (without, under)]
    return [*medians, *interval(fewer, prob), *interval(share, prob)]


def _check_paired(one: Epidemic, other: Epidemic) -> None:
    baseline, scenario = one.prediction, other.prediction
    if not any("scenario" in tree.attrs for tree in (baseline, scenario)):
        raise EpijaxError("Neither prediction has a scenario. Give `predict` one for the second.")
    if "scenario" not in scenario.attrs:
        raise EpijaxError("Give the baseline first, and then the prediction with the scenario.")
    axis = "date" if one.dated else "time"
    rows: Any = [each.rows.coords.get(axis) for each in (one, other)]
    ends: Any = [each.course[axis].values[-1:] if each.course else () for each in (one, other)]
    same = {
        "horizon": np.array_equal(*rows),
        "times": np.array_equal(*ends),
        "draws": one.rows.sizes["sample"] == other.rows.sizes["sample"],
        "seed": baseline.attrs.get("seed") == scenario.attrs.get("seed"),
        "result": baseline.attrs.get("pairing") == scenario.attrs.get("pairing"),
    }
    if different := [name for name, equal in same.items() if not equal][:1]:
        raise EpijaxError(
            f"The predictions differ in {listing(different)}, so their draws are not pairs. Make "
            "both with the same arguments but for `scenario`."
        )
