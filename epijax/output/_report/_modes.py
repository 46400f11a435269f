"""The section on separate modes, which the rest of the page pools."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes

from epijax.analysis._course import Epidemic
from epijax.inference._modes import Element, modes_of, separating, with_draws
from epijax.inference._predict import predict
from epijax.output._by_mode import share_of
from epijax.output._marks import draw_data
from epijax.output._report._figures import figure
from epijax.output._report._html import (
    Finding,
    Level,
    Section,
    grid,
    joined,
    left_out,
    paragraph,
    table,
    tag,
)
from epijax.output._report._outlook import ahead
from epijax.output._report._panels import (
    Panel,
    by_series,
    whole,
)
from epijax.output._report._sketches import densities_by_mode
from epijax.output._report._subject import Subject
from epijax.output._report._transmission import has_rt, transmission
from epijax.output._scale import value_axis
from epijax.output._style import BLACK, COLOURS, mark_forecast, quantiles, time_axis
from epijax.output._words import percent, rounded
from epijax.runtime._errors import silenced

_MOST_MODES = len(COLOURS) - 1  # black is for the data
_MOST_COLUMNS, _MOST_CARDS, _MOST_SERIES = 3, 12, 4
_DRAWS = 400  # of each mode's curves
_LINES = ("-", "--", "-.", ":")  # modes often fit alike, and their medians then overlap


def modes(subject: Subject) -> Section | None:
    if not subject.modes:
        return None
    labels, shown = modes_of(subject.result), list(subject.modes)[:_MOST_MODES]
    elements = separating(subject.result, _MOST_CARDS)
    cards = [_card(subject, element, [labels == n for n in shown]) for element in elements]
    parts = [
        paragraph(
            "Separate sets of parameter values explain these data. The other sections pool them, "
            "so a median or an interval there may describe none of them. A mode's share of the "
            "draws estimates its posterior probability, which depends on the priors."
        ),
        table(_places(subject, labels, elements[:_MOST_COLUMNS]), "words"),
        paragraph(
            "Shares have their Monte Carlo error. Parameters are medians with 90% intervals, and "
            "those that differ most between the modes come first. Each mode's density is drawn "
            "to the same height, whatever its share.",
            "note",
        ),
        left_out(len(shown), len(subject.modes), "modes in the figures"),
        _key(subject, shown),
        grid(cards, "cards"),
        left_out(len(cards), len(subject.summary), "quantities"),
    ]
    if subject.model is not None and (curves := list(_curves(subject, labels, shown))):
        parts += [paragraph("Each mode's curves have their median and 90% band."), grid(curves)]
    text = (
        f"This page pools {len(subject.modes)} separate modes of the posterior. The section "
        '"Modes" shows them apart.'
    )
    return Section(parts, [Finding(Level.CAUTION, text)])


def _places(subject: Subject, labels: np.ndarray, elements: list[Element]) -> pd.DataFrame:
    rows, meanings = {}, subject.meanings
    for number in subject.modes:
        share, error = share_of(inside := labels == number).values()
        rows[number] = [f"{percent(share)} ± {rounded(100 * error, 2)}%"] + [
            meanings.estimate(site, own) if len(own := _finite(draws[inside])) else "–"
            for site, _, draws in elements
        ]
    columns = ["share", *(meanings.label(element.name) for element in elements)]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("mode")


def _finite(draws: np.ndarray) -> np.ndarray:
    return draws[np.isfinite(draws)]


def _name(subject: Subject, number: int) -> str:
    return f"mode {number} ({percent(subject.modes[number])})"


def _key(subject: Subject, shown: list[int]) -> Markup:
    entry = Markup('<span><span style="color: {}">■</span> {}</span>')
    pairs = zip(COLOURS, shown, strict=False)
    return tag("p", joined(entry.format(colour, _name(subject, n)) for colour, n in pairs), "key")


def _card(subject: Subject, element: Element, members: list[np.ndarray]) -> Markup:
    samples = [_finite(element.draws[inside]) for inside in members]
    if not all(map(len, samples)):
        return Markup()
    label, scale = subject.meanings.label(element.name), subject.meanings.scale(element.site)
    return tag("figure", tag("figcaption", label) + densities_by_mode(label, samples, scale))


def _curves(subject: Subject, labels: np.ndarray, shown: list[int]) -> Iterator[Markup]:
    """Each series' fit and forecast, and then Rt and the new infections."""
    each = _predictions(subject, labels, shown)
    names = [_name(subject, number) for number in shown]
    series = [by_series(subject, epidemic.rows) for epidemic in each]
    for name in [name for name in series[0] if all(name in own for own in series)][:_MOST_SERIES]:
        panels = [whole(subject, own[name]).legible() for own in series]
        # Apart, as a forecast's height would flatten the fit.
        yield _overlaid(names, [x._replace(course=x.course.rows(0, x.course.past)) for x in panels])
        if len(ahead(panels[0])):
            recent = [x.recent()._replace(label=f"Forecast of {x.label}") for x in panels]
            yield _overlaid(names, recent)
    if has_rt(each[0]):
        rt, infections = zip(*map(transmission, each), strict=True)
        yield _overlaid(names, list(rt), 1.0)
        yield _overlaid(names, list(infections))


def _predictions(subject: Subject, labels: np.ndarray, shown: list[int]) -> list[Epidemic]:
    """A chain for each mode compiles once, and gives a light mode as many draws as a heavy one."""
    assert subject.model is not None
    members = [np.flatnonzero(labels == number) for number in shown]
    chosen = np.array([own[np.arange(_DRAWS) * len(own) // _DRAWS] for own in members])
    options: dict[str, Any] = subject.forecast.options | {"draws": chosen.size}
    with silenced():  # the pooled forecast has given its warnings
        prediction = predict(
            subject.model, subject.data, with_draws(subject.result, chosen), **options
        )
    return [Epidemic(prediction.isel(chain=[row]), "report") for row in range(len(shown))]


def _overlaid(names: list[str], panels: list[Panel], level: float | None = None) -> Markup:
    first = panels[0].course

    def draw(ax: Axes) -> None:
        for row, (name, panel) in enumerate(zip(names, panels, strict=True)):
            course, colour = panel.course, COLOURS[row]
            rows = course.due[np.argsort(course.middles[course.due], kind="stable")]
            times = course.middles[rows]
            low, median, high = quantiles(course.curves[0][:, rows], [0.05, 0.5, 0.95])
            ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(times, median, _LINES[row % len(_LINES)], color=colour, label=name)
        data = None if first.data is None else draw_data(ax, first)
        if 0 < first.past < len(first.times):
            mark_forecast(ax, first.times[first.past - 1], first.times[-1])
        if level is not None:
            ax.axhline(level, color=BLACK, linewidth=0.8)
        included = data if level is None else np.array([level])
        value_axis(ax, [panel.course.curves[0] for panel in panels], included, past=first.past)
        time_axis(ax, first.times, few=True)
        ax.set_ylabel(panels[0].unit)

    return figure(f"{panels[0].label}, by mode", draw)
