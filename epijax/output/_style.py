"""What all plots share: colours that suit colour-blind readers, panels and time axes."""

import math
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK)
_MOST_ROWS = 120  # across a figure of the usual width


def panels(count: int, *, most_columns: int = 3, length: int = 0) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of this many axes, wide enough for series of this `length`."""
    columns = min(count, most_columns if count != 4 else 2)
    if wide := length * min(count, 2) > _MOST_ROWS:
        columns = 1 if count <= 3 else 2
    rows = math.ceil(count / columns)
    width = 10.0 + 2 * (columns - 1) if wide else 4.2 * columns if columns > 1 else 7.0
    size = width, 4.0 if count == 1 else 2.9 * rows
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    axes = list(grid.flat[:count])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def small_panels(count: int) -> tuple[Figure, list[Axes]]:
    """A page of small axes, as for each state of a country, with room for a title and a legend."""
    across = min(count, 4 if count <= 24 else 6)
    down = math.ceil(count / across)
    width, height = max(2.7 * across, 7.0), 1.9 * down + 1.1
    # Matplotlib's own layout would take longer than the fit.
    margins = {"left": 0.8 / width, "right": 0.985, "bottom": 0.8 / height, "top": 1 - 0.8 / height}
    figure = plt.figure(figsize=(width, height))
    grid = figure.add_gridspec(down, across, hspace=0.5, wspace=0.33, **margins)
    axes = [figure.add_subplot(grid[cell]) for cell in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
    return figure, axes


def caption(figure: Figure, title: str) -> None:
    """A title above the panels, and one legend below them, where it hides nothing."""
    found: dict[tuple[str, type], Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        found |= {(text, type(x)): x for text, x in zip(labels, handles, strict=True)}
    labels = [text for text, _ in found]
    width, height = figure.get_size_inches()
    columns = max(1, int(width / (0.45 + 0.05 * max(map(len, labels), default=0))))
    legend = figure.axes[0].legend(
        found.values(),
        labels,
        loc="lower center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=figure.transFigure,
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
    if engine := figure.get_layout_engine():
        legend.set_in_layout(False)
        # A notebook crops a figure to what is laid out, which would cut the legend off.
        figure.add_artist(Rectangle((0.5, 0), 0.01, 0.01, color="none"))
        room = (0.1 + 0.2 * math.ceil(len(found) / columns)) / height
        engine.set(rect=(0, room, 1, 1 - room))  # type: ignore[call-arg]
    if title:
        figure.suptitle(title, **({} if engine else {"y": 1 - 0.15 / height}))


def time_axis(
    ax: Axes, times: Any, small: bool = False, few: bool = False, along: str = "time"
) -> None:
    """Label the horizontal axis, with short dates where `times` are dates.

    A `small` axis has `few` ticks. Neither it nor one of dates has a title.
    """
    dated = np.asarray(times).dtype.kind == "M"
    few = few or small
    if dated:
        locator = mdates.AutoDateLocator(minticks=2 if few else 3, maxticks=5 if few else 7)
        # Its own choice for a month crowds the 29th against the 1st.
        locator.intervald[mdates.DAILY] = [1, 2, 7, 14] if not small else [1, 7, 14]
        locator.intervald[mdates.MONTHLY] = [1, 2, 3, 6]
        formatter = mdates.ConciseDateFormatter(locator, show_offset=not small)
        formatter.formats[2], formatter.zero_formats[2] = "%d %b", "%d %b"
        formatter.offset_formats[2] = "%Y"
        if not small:  # a bare year among the months is not read as January
            formatter.zero_formats[1] = "%b\n%Y"
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(formatter)
    elif not small:
        ax.set_xlabel(along)


def bands(ax: Axes, times: Any, draws: np.ndarray, colour: str = BLUE) -> None:
    """The median and the central 50% and 90% of `draws`, shaped (draw, time). NaN is skipped."""
    known = ~np.isnan(draws).all(axis=0)
    times = np.asarray(times)[known]
    low, lower, median, upper, high = quantiles(draws[:, known], [0.05, 0.25, 0.5, 0.75, 0.95])
    ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0, label="90%")
    ax.fill_between(times, lower, upper, color=colour, alpha=0.35, linewidth=0, label="50%")
    ax.plot(times, median, color=colour, linewidth=line_width(ax, len(times)), label="median")


def quantiles(draws: np.ndarray, levels: list[float]) -> np.ndarray:
    """Shaped (level, time), and NaN where every draw is."""
    found, gaps = np.full((len(levels), draws.shape[1]), np.nan), np.isnan(draws)
    whole, some = ~gaps.any(axis=0), gaps.any(axis=0) & ~gaps.all(axis=0)
    found[:, whole] = np.quantile(draws[:, whole], levels, axis=0)  # the faster of the two
    if some.any():
        found[:, some] = np.nanquantile(draws[:, some], levels, axis=0)
    return found


def dots(ax: Axes, times: Any, values: np.ndarray, among: int | None = None, **more: Any) -> None:
    """The data, in dots that shrink as `among` rows crowd the axis."""
    size = float(np.clip(0.8 * _room(ax, among or len(values)), 1.7, 4.5))
    style: Any = {"markersize": size, "markeredgewidth": 0, "color": BLACK, "label": "data"}
    ax.plot(times[: len(values)], values, "o", **style | more)


def line_width(ax: Axes, rows: int) -> float:
    return float(np.clip(0.35 * _room(ax, rows), 1.0, 1.8))


def _room(ax: Axes, rows: int) -> float:
    """The width of a row, in points."""
    return ax.bbox.width * 72 / ax.figure.dpi / max(rows, 1)


def mark_forecast(ax: Axes, end: Any, last: Any) -> None:
    """Shade the time after the data."""
    ax.axvline(end, color=GREY, linestyle=":", linewidth=1)
    ax.axvspan(end, last, color=BLACK, alpha=0.06, linewidth=0, zorder=0, label="forecast")


def unit_of(log: bool, weekly: bool = False) -> str:
    """What follows a curve's name on its axis."""
    return " per week" * bool(weekly) + " (log scale)" * bool(log)


def plain(text: object) -> str:
    """Users' text, which Matplotlib must not read as mathematics, nor hide for a leading `_`."""
    return " " * str(text).startswith("_") + str(text).replace("$", r"\$")
