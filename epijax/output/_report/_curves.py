"""The sections on the past: the fit against the data, and the epidemic behind them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from epijax.output._course import Course
from epijax.output._observed import unsettled
from epijax.output._report import _sketches
from epijax.output._report._figures import over_time
from epijax.output._report._html import (
    Finding,
    Level,
    Section,
    grid,
    left_out,
    paragraph,
    tag,
)
from epijax.output._report._misses import misses
from epijax.output._report._panels import (
    Panel,
    observed_panels,
)
from epijax.output._report._subject import Subject
from epijax.output._scale import wants_log
from epijax.output._style import quantiles

_MOST_TWICE, _MOST_LARGE, _MOST_PANELS = 3, 12, 120


def against_data(subject: Subject) -> Section | None:
    panels = list(observed_panels(subject))
    if not panels:
        return None
    past = _past(panels)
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
    if any(panel.course.final is not None for panel in past):
        text += " The last counts are incomplete, so the bands go with their final values."
        # The check compares like with like: the counts so far, and draws of counts so far.
        past = _past(observed_panels(subject, in_full=False))
    totals = [name for name, x in subject.forecast.draws.items() if x.attrs.get("kind") == "total"]
    if _repeats_data(past):
        text = "This model takes the past reports as given, so only a backtest can check it."
        findings.append(Finding(Level.SKIPPED, f"Not checked: the fit to the data. {text}"))
    elif not totals:  # which are tied to the last report
        pairs: Any = {p.label: (p.course.bounds, *p.course.curves) for p in past if p.course.curves}
        findings += misses(pairs)
    return Section([paragraph(text), *shown], findings)


def _past(panels: Iterable[Panel]) -> list[Panel]:
    return [panel._replace(course=panel.course.rows(0, panel.course.past)) for panel in panels]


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
        tag(
            "figure",
            tag("figcaption", name) + _sketches.series(name, _completed(panel.course), log),
        )
        for panel in panels[:_MOST_PANELS]
        for name in [panel.stratum if one_series else panel.label]
    ]
    units = " or ".join(dict.fromkeys(panel.unit for panel in panels))
    note = f"Each panel shows the {units} on its own{' log' * log} scale."
    if any(panel.course.final is not None for panel in panels):
        note += " An incomplete count is drawn as the 90% interval of its final value."
    return [
        paragraph(note, "note"),
        grid(cards, "strata"),
        left_out(_MOST_PANELS, len(panels), "series and strata"),
    ]


def _completed(course: Course) -> Course:
    """With the interval of each incomplete count as a range, as a sketch has room for no more."""
    if course.final is None or course.data is None:
        return course
    late, (low, median, high) = unsettled(course), quantiles(course.final, [0.05, 0.5, 0.95])
    ends = np.where(late[:, None], np.c_[low, high], course.bounds)
    return course._replace(data=np.where(late, median, course.data), ends=ends)
