"""The sections on the past: the fit against the data, and the epidemic behind them."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup

from epijax.analysis._draws import cells, fitted_rows
from epijax.analysis._outcomes import outcomes
from epijax.analysis._rt_table import total
from epijax.output._course import Course
from epijax.output._report import _sketches
from epijax.output._report._figures import over_time
from epijax.output._report._html import (
    Finding,
    Level,
    Section,
    cell,
    folded,
    grid,
    left_out,
    paragraph,
    table,
    tag,
)
from epijax.output._report._misses import misses
from epijax.output._report._panels import (
    Panel,
    new_infections,
    observed_panels,
    since_last,
    times_of,
)
from epijax.output._report._subject import Subject
from epijax.output._scale import wants_log
from epijax.output._words import day, percent, rounded, span
from epijax.program._likelihood import EFFECTIVE_SIZE
from epijax.runtime._errors import silenced

_MOST_TWICE, _MOST_LARGE, _MOST_PANELS = 3, 12, 120
_MOST_HIDDEN = 9
_OUTCOMES = {"peak_time": "time of the peak", "peak_size": "size of the peak"}
_SAID: dict[str, Callable[[float], str]] = {
    "R0": "{:.2f}".format,
    "Rt": "{:.2f}".format,
    "attack_rate": percent,
    "peak_size": rounded,
}


def against_data(subject: Subject) -> Section | None:
    panels = list(observed_panels(subject))
    if not panels:
        return None
    past = [panel._replace(course=panel.course.rows(0, panel.course.past)) for panel in panels]
    if len(past) <= _MOST_TWICE:
        shown = [grid(figure for panel in past for figure in _views(panel))]
    else:
        shown = gallery([panel.legible() for panel in past], may_log=True)
    if subject.model is None:
        return Section([paragraph("These are the data. Fitted curves need the model."), *shown])
    text = "The bands hold 50% and 90% of new data simulated from the fitted model."
    findings = [Finding(Level.CAUTION, warning) for warning in subject.forecast.warnings]
    caveats = dict.fromkeys(one.caveat for one in subject.traced.sites.trace.likelihoods)
    text = " ".join([text, *filter(None, caveats)])
    totals = [name for name, x in subject.forecast.draws.items() if x.attrs.get("kind") == "total"]
    if _repeats_data(past):
        text = "This model takes the past reports as given, so only a backtest can check it."
        findings.append(Finding(Level.SKIPPED, f"Not checked: the fit to the data. {text}"))
    elif not totals:  # which are tied to the last report
        pairs: Any = {p.label: (p.course.bounds, *p.course.curves) for p in past if p.course.curves}
        findings += misses(pairs)
    return Section([paragraph(text), *shown], findings)


def _repeats_data(panels: Sequence[Panel]) -> bool:
    """Whether every draw equals most of the data, zeros aside."""
    same = [
        (draws == course.data).all(axis=0)[np.nan_to_num(course.data) != 0]
        for course in (panel.course for panel in panels if panel.unit != "running total")
        for draws in course.curves
        if course.data is not None
    ]
    return 2 * sum(map(np.sum, same)) > sum(map(len, same))


def _views(panel: Panel) -> list[Markup]:
    """A linear axis shows the peaks, and a log axis the quiet times between them."""
    plain, log = panel.legible(), _wants_log(panel)
    views = [over_time(plain.label, plain.unit, plain.course)]
    if log or plain is not panel:
        views.append(over_time(panel.label, panel.unit, panel.course, log=log))
    return views


def _wants_log(panel: Panel) -> bool:
    return panel.course.data is not None and wants_log(panel.course.data)


def gallery(panels: Sequence[Panel], may_log: bool = False) -> list[Markup]:
    """A figure for each panel, or a small sketch where they are many."""
    log = may_log and sum(map(_wants_log, panels)) > len(panels) / 2
    log = log and not any(np.any(np.less(p.course.data, 0)) for p in panels)  # type: ignore[arg-type]
    if len(panels) <= _MOST_LARGE:
        return [grid(over_time(p.label, p.unit, p.course, log=log) for p in panels)]
    one_series = len({panel.series for panel in panels}) == 1
    cards = [
        tag("figure", tag("figcaption", name) + _sketches.series(name, panel.course, log))
        for panel in panels[:_MOST_PANELS]
        for name in [panel.stratum if one_series else panel.label]
    ]
    units = " or ".join(dict.fromkeys(panel.unit for panel in panels))
    return [
        paragraph(f"Each panel shows the {units} on its own{' log' * log} scale.", "note"),
        grid(cards, "strata"),
        left_out(_MOST_PANELS, len(panels), "series and strata"),
    ]


def epidemic(subject: Subject) -> Section | None:
    if subject.model is None:
        return _hidden_curves(subject, subject.group("states"), None)
    forecast = subject.forecast
    draws, parts = forecast.draws, []
    told = ["informed", "attack_rate", "stratum_attack_rate", *subject.group("observed_data")]
    if "Rt" in draws and (new := new_infections(draws)) is not None:
        times = times_of(draws["Rt"])
        past = fitted_rows(forecast.prediction, times)
        rt, infections = (Course(times, x, None, past) for x in (draws["Rt"].values, new))
        shown = [
            over_time("Reproduction number", "Rt", rt, level=1.0),
            over_time("New infections", since_last(times), infections),
        ]
        parts += [table(_outcomes(subject), "words"), grid(shown)]
        told.append("Rt")
    elif forecast.no_rt:
        parts.append(paragraph(f"There is no Rt. {forecast.no_rt}", "note"))
    elif subject.compartments:
        parts.append(paragraph("For Rt, name the flows of new infections as `infections`.", "note"))
    others = draws.drop_vars([*told, *(n for n, x in draws.items() if "kind" in x.attrs)],
                             errors="ignore")  # fmt: skip
    if hidden := _hidden_curves(subject, others, forecast.prediction):
        parts.append(folded("Hidden states", Markup("").join(hidden.parts)))
    return Section(parts) if parts else None


def _outcomes(subject: Subject) -> pd.DataFrame:
    with silenced():  # the table itself tells of a peak that is still to come
        figures = outcomes(subject.forecast.prediction)
    rows, counted = [], since_last(times_of(subject.forecast.draws["Rt"]))
    unit = counted.removeprefix("count")
    for name, *values, about in figures.itertuples():
        head, _, labels = name.removesuffix("]").partition("[")
        text = "{} ({} to {})".format(*map(_SAID.get(head, cell), values))
        if head == "peak_time" and not isinstance(values[0], float):
            median, first, last = values
            text = f"{day(median)} ({span(first, last).removesuffix(f' {median.year}')})"
        label = subject.title(_OUTCOMES.get(head, head.replace("_", " ")), *labels.split(", "))
        about = re.sub(r"\d{4}-\d\d-\d\d(?!T)", lambda date: day(date[0]), about)
        if head.startswith("peak"):  # which is always that of the new infections
            what = f"new infections{unit}" if head == "peak_size" else "of new infections"
            about = what + "".join(about.partition(", ")[1:])
        rows.append([label.removesuffix(", "), text, about])
    return pd.DataFrame(rows, columns=["", "median (90% interval)", "about"]).set_index("")


def _hidden_curves(subject: Subject, draws: xr.Dataset, prediction: Any) -> Section | None:
    names = [
        str(name)
        for name, values in draws.items()
        if values.dims[1:2] in (("date",), ("time",))
        and not str(name).startswith(("_", EFFECTIVE_SIZE))
        and "same_as" not in values.attrs
    ]
    if not names:
        return None
    compartments = {name for each in subject.compartments for name in each.names}
    figures = []
    for name in names[:_MOST_HIDDEN]:
        values, times = draws[name], times_of(draws[name])
        past = len(times) if prediction is None else fitted_rows(prediction, times)
        if name in compartments:
            caption, unit = subject.title(name) + ", all strata" * (values.ndim > 2), "number"
            shown = total(values)
        else:  # rates do not add up
            labels, shown = next(cells(values, 2))
            caption, unit = subject.title(name, *labels), "value"
        figures.append(over_time(caption, unit, Course(times, shown.astype(float), None, past)))
    return Section([grid(figures, "small"), left_out(_MOST_HIDDEN, len(names), "curves")])
