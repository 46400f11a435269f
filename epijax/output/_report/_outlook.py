"""The sections on what lies ahead: the forecast, and the scenarios."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes

from epijax.analysis._averted import compared
from epijax.analysis._draws import of_all
from epijax.output._final_counts import LEVELS
from epijax.output._report._curves import gallery
from epijax.output._report._figures import figure, over_time
from epijax.output._report._html import Finding, Level, Section, folded, grid, paragraph, table
from epijax.output._report._panels import (
    RECENT_ROWS,
    Panel,
    by_series,
    chance_of_rise,
    next_row,
    observed_panels,
    whole,
)
from epijax.output._report._subject import Subject
from epijax.output._report._transmission import has_rt, transmission
from epijax.output._scenarios import draw_scenarios
from epijax.output._style import quantiles
from epijax.output._words import day, percent, ranged, span

BASELINE = "No change"
_MOST_SERIES, _MOST_UNFOLDED = 6, 12


class Effect(NamedTuple):
    """Each draw's total of one count, without a scenario and under it."""

    scenario: str
    counted: str
    period: str
    without: np.ndarray
    under: np.ndarray

    @property
    def change(self) -> np.ndarray:
        """In whole people, unless the model counts in shares or thousands."""
        change = self.under - self.without
        return np.round(change) if np.nanmedian(self.without) > 20 else change

    @property
    def share(self) -> np.ndarray:
        return (self.under - self.without) / np.where(self.without == 0, np.nan, self.without)


def forecast(subject: Subject) -> Section | None:
    if subject.model is None or not subject.timed:
        return None
    if reason := subject.forecast.no_horizon:
        return Section([paragraph(f"This model cannot run past its data. {reason}")])
    panels = [p for p in observed_panels(subject) if p.course.curves and len(ahead(p))]
    if not panels:
        return None
    text = (
        f"What the model expects up to {day(panels[0].course.times[-1])}. The bands allow for the "
        "parameters and for chance, but not for any change that the model does not describe."
    )
    leading = by_series(subject)
    brief = table(_at_a_glance([p.weekly() for p in panels if p.series in leading]), "words")
    parts = [brief if len(panels) <= _MOST_UNFOLDED else folded("Each one in brief", brief)]
    if len(panels) == 1:  # the page opens with its weeks, so here are its days
        parts += gallery([panels[0]._replace(summable=False).recent()])
    else:
        parts += gallery([panel.recent() for panel in panels])
    numbers = pd.concat(map(_quantiles, panels)).rename_axis("series")
    return Section([paragraph(text), *parts, folded("The forecast in numbers", table(numbers))])


def ahead(panel: Panel) -> np.ndarray:
    """The rows that are forecast."""
    due = panel.course.due
    return due[due >= panel.course.past]


def last_report(panel: Panel) -> tuple[int, float] | None:
    data = panel.course.data
    if data is None or not len(rows := np.flatnonzero(~np.isnan(data))):
        return None
    return int(rows[-1]), float(data[rows[-1]])


def _at_a_glance(panels: list[Panel]) -> pd.DataFrame:
    rows = []
    for panel in panels:
        coming = ahead(panel)
        cells = {"": panel.label}
        for row in panel.course.due[: -len(coming)][-1:]:
            cells[f"reported {panel.when(row, year=False)}"] = panel.reported(row)
        for row in (next_row(panel.course), coming[-1]):
            cells[f"forecast {panel.when(row, year=False)}"] = panel.forecast(row)
        if panel.unit != "running total":
            cells[f"chance of a rise {panel.when(next_row(panel.course), year=False)}"] = str(
                chance_of_rise(panel.course)
            )
        rows.append(cells)
    frame = pd.DataFrame(rows).set_index("").fillna("–")
    return frame[sorted(frame, key=lambda name: "rfc".index(str(name)[0]))]


def _quantiles(panel: Panel) -> pd.DataFrame:
    rows, times = ahead(panel), panel.course.times
    values = quantiles(panel.course.curves[0][:, rows], list(LEVELS.values()))
    columns = {"date" if times.dtype.kind == "M" else "time": times[rows]}
    return pd.DataFrame(columns | dict(zip(LEVELS, values, strict=True)), [panel.label] * len(rows))


def scenarios(subject: Subject) -> Section | None:
    if not subject.scenarios:
        return None
    text = (
        "Each scenario is compared with no change under the same parameters, so the difference is "
        "often surer than either curve. Numbers are medians, with 90% intervals."
    )
    columns = ["scenario", "counting", "with no change", "under it", "difference", "as a share"]
    rows = [
        [
            effect.scenario,
            f"{effect.counted}, {effect.period}",
            *map(ranged, (effect.without, effect.under, effect.change)),
            ranged(effect.share, percent),
        ]
        for effect in effects(subject)
    ]
    parts = [paragraph(text)]
    parts += [table(pd.DataFrame(rows, columns=columns).set_index("scenario"), "words")] * bool(
        rows
    )
    # The page opens with the first series.
    figures = [lead_figure(subject, name) for name in list(by_series(subject))[1:_MOST_SERIES]]
    parts.append(grid([*figures, *_spread_figures(subject)]))
    findings = [
        Finding(Level.CAUTION, f"In the scenario `{label}`: {warning}")
        for label, alternative in subject.alternatives.items()
        for warning in alternative.warnings
    ]
    return Section(parts, findings)


def effects(subject: Subject) -> Iterator[Effect]:
    """For each scenario, that on each series of counts, and then on the infections."""
    before, baseline = by_series(subject, even=False), subject.forecast.epidemic
    for label, (changed, start, _) in subject.alternatives.items():
        after = by_series(subject, changed.rows, even=False)
        for name in list(before)[:_MOST_SERIES]:
            one, other = whole(subject, before[name]), whole(subject, after[name])
            times, due = one.course.times, one.course.due
            if one.summable and len(rows := due[due >= start]):
                first = times[rows[0]]
                if times.dtype.kind == "M" and len(rows) < len(due):  # a count's window ends on it
                    first = min(first, times[due[-len(rows) - 1]] + np.timedelta64(1, "D"))
                totals = (x.course.curves[0][:, rows].sum(axis=1) for x in (one, other))
                yield Effect(label, one.label, span(first, times[rows[-1]]), *totals)
        if has_rt(baseline):
            flows = [compared(baseline, changed, name) for name in baseline.infections]
            without, under = (
                np.sum([of_all(x) for x in totals], axis=0)
                for totals in list(zip(*flows, strict=True))[1:]
            )
            yield Effect(label, "infections", span(*flows[0][0].ends), without, under)


def lead_figure(subject: Subject, series: str) -> Markup:
    """A series as a whole: its recent past, its forecast and any scenarios."""
    panel = whole(subject, by_series(subject)[series])
    if not subject.scenarios:
        panel = panel.recent() if len(ahead(panel)) else panel.legible()
        return over_time(panel.label, panel.unit, panel.course)
    others = (
        whole(subject, by_series(subject, x.epidemic.rows)[series])
        for x in subject.alternatives.values()
    )
    return _compared(subject, [panel, *others])


def _spread_figures(subject: Subject) -> Iterator[Markup]:
    """Rt and the new infections under each scenario."""
    each = [subject.forecast.epidemic, *(x.epidemic for x in subject.alternatives.values())]
    if has_rt(each[0]):
        for panels in zip(*map(transmission, each), strict=True):
            yield _compared(subject, list(panels))


def _compared(subject: Subject, panels: list[Panel]) -> Markup:
    """`panels` are the baseline's, and then each scenario's."""
    rows = subject.forecast.draws
    times: Any = rows["date" if "date" in rows.dims else "time"].values if subject.timed else []
    first = min(other.start for other in subject.alternatives.values())
    if not panels[0].series:  # on the process's own time, which has more points than rows
        first = min(first, max(len(subject.data) - RECENT_ROWS, 0)) if subject.timed else 0
    since = times[min(len(times) - 1, first)] if len(times) else None
    panels = [panel.recent(since) for panel in panels]
    labels = (textwrap.fill(label, 50) for label in (BASELINE, *subject.scenarios))
    courses = {label: panel.course for label, panel in zip(labels, panels, strict=True)}

    def draw(ax: Axes) -> None:
        draw_scenarios(ax, courses, log=False, few=True)
        ax.set_ylabel(panels[0].unit)

    return figure(f"{panels[0].label}, with 90% intervals", draw)
