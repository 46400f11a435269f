"""Matplotlib figures of one panel each, so that the page can reflow them to any width."""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable, Sequence

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.output._course import Course
from epijax.output._marks import draw_bands, draw_data
from epijax.output._report._trend import Shade
from epijax.output._scale import value_axis
from epijax.output._style import BLACK, mark_forecast, plain, time_axis, unit_of
from epijax.output._words import short

_LETTERS = 60  # in a line of a legend
_NO_UNIT, _AXIS_LETTERS = "value", 28  # an axis without a unit gets the start of the curve's name
_STYLE = {
    "svg.fonttype": "none",  # the browser's fonts cover every script
    "svg.hashsalt": "epijax",
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": "small",
}


def figure(caption: str, draw: Callable[[Axes], None]) -> Markup:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = Figure(figsize=(4.8, 3.0))
        # Fixed margins take half the time of a layout engine.
        ax = canvas.add_axes((0.2, 0.16, 0.77, 0.74))
        ax.yaxis.set_major_formatter(lambda value, _: short(value))
        draw(ax)
        ax.set_title("")  # the caption stands in for it
        if (unit := ax.get_ylabel()).startswith(_NO_UNIT):
            name = caption.partition(",")[0][:_AXIS_LETTERS]
            ax.set_ylabel(plain(name) + unit.removeprefix(_NO_UNIT))
        height = _legend(canvas, ax)
        text = io.StringIO()
        canvas.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    # XML forbids most control characters.
    svg = re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text.getvalue())
    return Markup(
        '<figure><figcaption>{0}</figcaption><img alt="Plot of {0}" width="480" height="{2:.0f}" '
        'src="data:image/svg+xml;base64,{1}"></figure>'
    ).format(caption, base64.b64encode(svg.encode(errors="replace")).decode(), 100 * height)


def _legend(canvas: Figure, ax: Axes) -> float:
    """Put the legend above the axes. Returns the height that the figure then needs."""
    handles = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    labels = list(handles)
    letters = [min(len(label) + 5, _LETTERS) for label in labels]
    columns = len(labels) if sum(letters) <= _LETTERS else max(1, _LETTERS // max(letters))
    lines = len(labels) + sum(label.count("\n") for label in labels)
    height = 2.82 + 0.19 * math.ceil(lines / max(columns, 1))
    canvas.set_size_inches(4.8, height)
    ax.set_position((0.2, 0.48 / height, 0.77, 2.22 / height))
    if labels:
        ax.legend(handles.values(), labels, loc="lower right", bbox_to_anchor=(1.02, 1),
                  ncols=columns, columnspacing=0.9, handlelength=1.4,
                  handletextpad=0.4, borderaxespad=0.1)  # fmt: skip
    return height


def over_time(
    caption: str,
    unit: str,
    course: Course,
    *,
    level: float | None = None,
    log: bool = False,
    shaded: Sequence[Shade] = (),
) -> Markup:
    """Bands for the draws, points for the data, and a line at any `level`."""

    def draw(ax: Axes) -> None:
        times, shown = course.times, course.data
        if course.draws is not None and not np.isnan(course.draws).all():
            draw_bands(ax, course)
        if course.data is not None:
            shown = draw_data(ax, course)
        if 0 < course.past < len(times):
            mark_forecast(ax, times[course.past - 1], times[-1])
        for label, colour, first, last in shaded:
            ax.axvspan(max(first, times[0]), last, color=colour, alpha=0.18, lw=0, label=label)
        if level is not None:
            ax.axhline(level, color=BLACK, linewidth=0.8)
            shown = np.array([level])
        value_axis(ax, course.curves, shown, past=course.past, log=log)
        time_axis(ax, times, few=True, along=course.along)
        ax.set_ylabel(unit + unit_of(log))

    return figure(caption, draw)
