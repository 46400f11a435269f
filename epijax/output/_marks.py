"""A course on its axes: bands for the draws, and the data as points, ranges or shares."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv

from epijax.output._course import Course
from epijax.output._observed import unsettled
from epijax.output._style import BLACK, BLUE, GREY, VERMILION, bands, dots, quantiles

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
    late = unsettled(course)
    dots(ax, at, np.where(ranged | late, np.nan, course.data), len(course.due))
    if late.any():
        shown += _draw_final(ax, course, late)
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


def _draw_final(ax: Axes, course: Course, late: np.ndarray) -> list[np.ndarray]:
    """The counts so far as hollow dots, and the final ones with their 90% intervals."""
    assert course.data is not None and course.final is not None
    at, rows = course.middles[: len(late)][late], len(course.due)
    low, median, high = quantiles(course.final[:, late], [0.05, 0.5, 0.95])
    hollow = {"color": GREY, "markerfacecolor": "white", "markeredgewidth": 0.8}
    dots(ax, at, course.data[late], rows, **hollow, label="so far")
    ax.vlines(at, low, high, color=VERMILION, linewidth=1)
    dots(ax, at, median, rows, color=VERMILION, label="final, 90%")
    return [low, high]


def draw_so_far(ax: Axes, course: Course) -> np.ndarray:
    """A nowcast's data, as bars under its bands."""
    assert course.data is not None
    style: Any = {"color": GREY, "alpha": 0.35, "linewidth": 0, "zorder": 0.9}
    gaps = np.diff(course.times) if len(course.times) > 1 else None
    width = 0.8 if gaps is None else 0.8 * gaps.min()
    ax.bar(course.times, course.data, width, **style, label="reported so far")
    return np.r_[0, course.data]


def _intervals(course: Course) -> list[np.ndarray]:
    """Clopper and Pearson's exact interval of each share. That of a range spans its ends' own."""
    assert course.tested is not None
    tested, tail = course.tested[: len(course.bounds)], (1 - _LEVEL) / 2
    least, most = np.round(course.bounds.T * tested)
    lower = np.where(least == 0, 0.0, betaincinv(least, tested - least + 1, tail))
    upper = np.where(most == tested, 1.0, betaincinv(most + 1, tested - most, 1 - tail))
    return [lower, upper]
