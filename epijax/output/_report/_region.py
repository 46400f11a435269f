"""The little that the page of a batch keeps of each region, so that hundreds fit in memory."""

from dataclasses import replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from markupsafe import Markup

from epijax.analysis._course import Epidemic
from epijax.analysis._draws import interval, times_of
from epijax.data._observations import Observations
from epijax.inference.storage._stored_data import fitted_data
from epijax.output._report import _premises, _sketches
from epijax.output._report._html import Level
from epijax.output._report._misses import misses
from epijax.output._report._panels import Panel, by_series, observed_panels, whole
from epijax.output._report._pattern import broken_pattern
from epijax.output._report._subject import Forecast, Subject
from epijax.output._report._transmission import has_rt
from epijax.output._report._trend import LIKELY, SURE, Shade, Trend, shades, trend_of
from epijax.output._words import with_plain_sites
from epijax.runtime._errors import EpijaxError


class Group(Enum):
    """In the order of the page."""

    GROWING = "Growing"
    PROBABLY_GROWING = "Probably growing"
    UNCLEAR = "Unclear"
    PROBABLY_SHRINKING = "Probably shrinking"
    SHRINKING = "Shrinking"
    IN_DOUBT = "In doubt"
    NO_RECENT_CASE = "No recent case"
    NO_CASE = "No case"
    NO_VALUE = "No value"
    NOT_CONVERGED = "Not converged"
    FAILED = "Failed"


class Plots(NamedTuple):
    times: np.ndarray
    rt: np.ndarray  # the median, and the ends of the 90% interval
    shaded: list[Shade]
    counts: Markup
    unit: str


class Region(NamedTuple):
    name: str
    group: Group
    notes: tuple[str, ...] = ()
    trend: Trend | None = None
    plots: Plots | None = None
    intervals: tuple[str, ...] = ()
    is_corrected: bool = False  # for late reports
    pattern: str = ""  # how its last days break the usual one


def without_cases(name: str, data: Any) -> Region | None:
    """The region, if its data leave nothing to estimate."""
    if not isinstance(data, Observations):
        return None
    return _without_cases(name, [data[series] for series in data.names])


def _without_cases(name: str, series: list[np.ndarray]) -> Region | None:
    if series and all(np.isnan(values).all() for values in series):
        return Region(name, Group.NO_VALUE)
    if series and not any(np.nan_to_num(values).any() for values in series):
        return Region(name, Group.NO_CASE)
    return None


def subject_of(result: Any, data: Any, each: Subject) -> Subject:
    """For a fit or a prediction. `each` has what all regions share."""
    if not isinstance(result, xr.DataTree) or "posterior" not in result.children:
        raise EpijaxError(f"It is {type(result).__name__}, and no fit or prediction.")
    if "posterior_predictive" in result.children and "horizon" in result.attrs:
        subject = replace(each, result=result, data=data)
        subject.forecast = Forecast(Epidemic(result, "report"), "", "", [], {})
        return subject
    if each.model is None:
        raise EpijaxError("Rt needs the `model` that was fitted.")
    # Those that the result keeps have any rows that the batch added.
    is_kept = data is None or isinstance(data, Observations)
    return replace(each, result=result, data=fitted_data(result) if is_kept else data)


def region_of(name: str, subject: Subject) -> Region:
    observed = [x.values.astype(float) for x in subject.group("observed_data").values()]
    if empty := _without_cases(name, observed):
        return empty
    if problems := subject.result.attrs.get("problems"):
        return Region(name, Group.NOT_CONVERGED, (with_plain_sites(problems.splitlines()[0]),))
    epidemic = subject.forecast.epidemic
    if not has_rt(epidemic):
        raise EpijaxError("There is no Rt. Name the flows of new infections as `infections`.")
    if (trend := trend_of(epidemic)) is None:
        raise EpijaxError("Its data are too short to tell Rt on any date.")
    # A prediction has its curves, so the panels need not run the model.
    drawn = replace(subject, model=None)
    drawn.forecast = subject.forecast
    series = by_series(drawn, epidemic.rows)
    so_far = observed_panels(drawn, epidemic.rows, in_full=False)
    found = misses(
        {p.label: (p.course.bounds, p.course.curves[0]) for p in so_far if p.series in series}
    )
    for finding in (finding for finding in found if finding.level == Level.FAILED):
        raise EpijaxError(f"The model does not fit its data. {finding.text}")
    notes = [finding.text for finding in found if finding.level == Level.CAUTION]
    notes += [f"This pools {len(subject.modes)} modes, which may disagree."] * bool(subject.modes)
    pattern = broken_pattern(epidemic.prediction) if trend.has_cases else ""
    return Region(
        name,
        Group.IN_DOUBT if pattern else _group(trend),
        tuple(notes),
        trend,
        _plots(name, epidemic, whole(drawn, next(iter(series.values())))),
        tuple(_premises.intervals(epidemic.rows)),
        bool(_premises.late_reports(epidemic.rows)),
        pattern,
    )


def _group(trend: Trend) -> Group:
    if not trend.has_cases:
        return Group.NO_RECENT_CASE
    odds, is_up = max(trend.chance, 1 - trend.chance), trend.chance > 0.5
    if odds >= SURE:
        return Group.GROWING if is_up else Group.SHRINKING
    if odds >= LIKELY:
        return Group.PROBABLY_GROWING if is_up else Group.PROBABLY_SHRINKING
    return Group.UNCLEAR


def _plots(name: str, epidemic: Epidemic, panel: Panel) -> Plots:
    """Both end at the last report, so that their dates line up."""
    assert panel.course.data is not None
    rows = int(np.flatnonzero(~np.isnan(panel.course.data))[-1]) + 1
    course = panel.course.rows(0, rows)._replace(past=rows)
    numbers = epidemic.rows["Rt"][:, :rows]
    counts = _sketches.series(f"{panel.label} in {name}", course, log=False)
    band = interval(numbers.values, 0.9)
    return Plots(times_of(numbers), band, shades(epidemic), counts, f"{panel.label} ({panel.unit})")
