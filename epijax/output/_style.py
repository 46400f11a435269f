"""What all plots share: colours that suit colour-blind readers, panels and time axes."""

import math
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK)


def panels(count: int, *, most_columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of this many axes."""
    columns = min(count, most_columns if count != 4 else 2)
    rows = math.ceil(count / columns)
    size = (7.0, 4.0) if count == 1 else (4.2 * columns if columns > 1 else 7.0, 2.9 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    axes = list(grid.flat[:count])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def time_axis(ax: Axes, times: Any) -> None:
    """Label the horizontal axis, with short dates where `times` are dates."""
    dated = np.asarray(times).dtype.kind == "M"
    if dated:
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    ax.set_xlabel("date" if dated else "time")


def bands(ax: Axes, times: Any, draws: np.ndarray, colour: str = BLUE) -> None:
    """The median and the central 50% and 90% of `draws`, shaped (draw, time). NaN is skipped."""
    known = ~np.isnan(draws).all(axis=0)
    times = np.asarray(times)[known]
    low, lower, median, upper, high = np.nanpercentile(
        draws[:, known], [5, 25, 50, 75, 95], axis=0
    ).reshape(5, -1)
    ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0, label="90%")
    ax.fill_between(times, lower, upper, color=colour, alpha=0.35, linewidth=0, label="50%")
    ax.plot(times, median, color=colour, label="median")


def plain(text: object) -> str:
    """Users' text, which Matplotlib must not read as mathematics, nor hide for a leading `_`."""
    return " " * str(text).startswith("_") + str(text).replace("$", r"\$")
