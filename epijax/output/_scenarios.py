"""One curve under several scenarios, on one pair of axes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from epijax.output._course import Course
from epijax.output._marks import draw_data
from epijax.output._scale import value_axis
from epijax.output._style import (
    COLOURS,
    line_width,
    mark_forecast,
    plain,
    quantiles,
    time_axis,
)

# So that a page printed in grey still tells them apart.
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))


def draw_scenarios(ax: Axes, courses: Mapping[str, Course], log: bool, few: bool = False) -> None:
    """Each median and 90% band. The first course is drawn on top, and gives the data."""
    first, shared = next(iter(courses.values())), None
    for number, ((label, course), colour) in enumerate(zip(courses.items(), COLOURS, strict=False)):
        rows = course.due[np.argsort(course.middles[course.due], kind="stable")]
        times, band = course.middles[rows], quantiles(course.curves[0][:, rows], [0.05, 0.5, 0.95])
        # Bands laid on one another turn grey. So each starts where it leaves the first, and of
        # three or more only the first is filled.
        start = 0
        if shared is None:
            shared = band
        elif shared.shape == band.shape:
            start = max(int(np.argmin(np.isclose(band, shared, rtol=1e-4).all(axis=0))) - 1, 0)
        edges = times[start:], *band[::2, start:]
        if number == 0 or len(courses) == 2:
            ax.fill_between(*edges, color=colour, alpha=0.18, linewidth=0)
        else:
            ax.fill_between(*edges, facecolor=(colour, 0.05), edgecolor=colour, linewidth=0.5)
        ax.plot(
            times,
            band[1],
            color=colour,
            linewidth=1.2 * line_width(ax, len(times)),
            linestyle=_DASHES[number % len(_DASHES)],
            zorder=2 - 0.01 * number,
            label=plain(label),
        )
    data = None if first.data is None else draw_data(ax, first)
    if 0 < first.past < len(first.times):
        mark_forecast(ax, first.times[first.past - 1], first.times[-1])
    curves = [course.curves[0] for course in courses.values()]
    value_axis(ax, curves, data, past=first.past, log=log)
    time_axis(ax, first.times, few=few, along=first.along)
