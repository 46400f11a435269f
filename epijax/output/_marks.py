"""A course on its axes: bands for the draws, and the data as points, ranges or shares."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv

from epijax.output._course import Course
from epijax.output._style import BLACK, BLUE, GREY, bands, dots

_LEVEL = 0.95  # of a share's interval, as surveys report it


def draw_bands(ax: Axes, course: Course, colour: str = BLUE) -> None:
    order = np.argsort(course.middles, kind="stable")
    bands(ax, course.middles[order], course.curves[0][:, order], colour)


def draw_data(ax: Axes, course: Course) -> np.ndarray:
    """Returns the values that the vertical axis must reach."""
    assert course.data is not None
    at, (low, high) = course.middles[: len(course.data)], course.bounds.T
    ranged = np.zeros(len(at), bool) if course.ends is None else ~np.isnan(course.ends[:, 0])
    shown = [course.data]
    if course.tested is not None:
        lower, upper = _intervals(course)
        shown += [lower, upper]
        ax.vlines(at, lower, upper, color=BLACK, linewidth=0.8, label=f"{_LEVEL:.0%} interval")
    if course.since is not None:
        ends = course.times[: len(at)]
        ax.hlines(course.data, course.since, ends, color=GREY, linewidth=0.8)
    dots(ax, at, np.where(ranged, np.nan, course.data), len(course.due))
    if (closed := ranged & np.isfinite(low + high)).any():
        bar: Any = {"color": GREY, "linewidth": 1.8, "alpha": 0.8, "capstyle": "projecting"}
        ax.vlines(at[closed], low[closed], high[closed], **bar, label="range")
        shown += [low[closed], high[closed]]
    hollow: Any = {"color": BLACK, "markersize": 4.5, "markerfacecolor": "white", "linestyle": ""}
    for rows, limits, marker, label in (
        (np.isneginf(low), high, "v", "below"),
        (np.isposinf(high), low, "^", "above"),
    ):
        if rows.any():
            ax.plot(at[rows], limits[rows], marker=marker, **hollow, label=label)
    return np.concatenate(shown)


def _intervals(course: Course) -> list[np.ndarray]:
    """Clopper and Pearson's exact interval of each share. That of a range spans its ends' own."""
    assert course.tested is not None
    tested, tail = course.tested[: len(course.bounds)], (1 - _LEVEL) / 2
    least, most = np.round(course.bounds.T * tested)
    lower = np.where(least == 0, 0.0, betaincinv(least, tested - least + 1, tail))
    upper = np.where(most == tested, 1.0, betaincinv(most + 1, tested - most, 1 - tail))
    return [lower, upper]
