"""Matplotlib figures of one panel each, so that the page can reflow them to any width."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.output._style import BLACK, GREY, bands, time_axis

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
        ax = canvas.add_axes((0.18, 0.16, 0.79, 0.74))
        ax.yaxis.set_major_formatter(lambda value, _: _short(value))
        draw(ax)
        ax.set_title("")  # the caption stands in for it
        ax.legend(loc="lower right", bbox_to_anchor=(1.02, 1), ncols=5, columnspacing=0.9,
                  handlelength=1.2, handletextpad=0.4, borderaxespad=0.1)  # fmt: skip
        text = io.StringIO()
        canvas.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    # XML forbids most control characters.
    svg = re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text.getvalue())
    return Markup(
        '<figure><figcaption>{0}</figcaption><img alt="Plot of {0}" width="480" height="300" '
        'src="data:image/svg+xml;base64,{1}"></figure>'
    ).format(caption, base64.b64encode(svg.encode(errors="replace")).decode())


def over_time(
    caption: str,
    unit: str,
    times: np.ndarray,
    draws: np.ndarray | None = None,
    *,
    data: np.ndarray | None = None,
    end: Any = None,
    level: float | None = None,
) -> Markup:
    """Bands for `draws`, shaped (draw, time), and points for `data`, which may end earlier."""

    def draw(ax: Axes) -> None:
        if draws is not None and not np.isnan(draws).all():
            bands(ax, times, draws)
        shown = np.zeros(0) if data is None else data
        size = 3.5 if len(shown) < 100 else 2
        label = "_" if data is None else "data"
        ax.plot(times[: len(shown)], shown, "o", color=BLACK, markersize=size, label=label)
        if end is not None:
            ax.axvline(end, color=GREY, linestyle=":", label="data end")
        if level is not None:
            ax.axhline(level, color=BLACK, linewidth=0.8)
        time_axis(ax, times)
        ax.set_ylabel(unit)

    return figure(caption, draw)


def _short(value: float) -> str:
    for size, letter in ((1e9, "bn"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if letter == 'k' else size):.5g}{letter}"
    return f"{value:.5g}"
