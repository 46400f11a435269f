"""A page of a round's forecasts, with a panel for each location."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.hubs._columns import END, MODEL, as_dates
from epijax.hubs._dated import dated_forecasts
from epijax.hubs._spelling import NULL
from epijax.output._scale import check_for_log, value_axis
from epijax.output._style import BLUE, caption, dots, plain, small_panels, time_axis, unit_of
from epijax.output._words import Titles
from epijax.runtime._errors import EpijaxError, listing

_MOST_PANELS, _ROWS_SHOWN = 120, 16


def hub(
    forecasts: Any,
    data: Any,
    *,
    target: str | None = None,
    series: str | None = None,
    titles: Mapping[str, str] | None = None,
    log: bool = False,
) -> Figure:
    """Plot one model's forecasts for one round of a hub, with a panel for each location.

    Parameters
    ----------
    forecasts, target, series
        As in `score_hub`.
    data
        The reports, as `score_hub` takes them.
    titles
        By the code of a location, its name.
    log
        Use a log axis, on which zeros still show.
    """
    tasks, quantiles, columns, levels, reports = dated_forecasts(forecasts, data, target, series)
    dims, places = reports.data._dims(reports.series), np.unique(columns)
    ends = pd.DatetimeIndex(as_dates(tasks[END]))
    if (columns < 0).any():
        unknown = map(", ".join, tasks.loc[columns < 0, dims].drop_duplicates().to_numpy())
        raise EpijaxError(f"The data lack {listing(unknown, 5)}. Leave out those forecasts.")
    if len(places) > _MOST_PANELS:
        raise EpijaxError(f"Give forecasts of at most {_MOST_PANELS} locations, not {len(places)}.")
    if pd.MultiIndex.from_arrays([columns, ends]).has_duplicates:
        raise EpijaxError("Give the forecasts of one model for one round.")
    past = reports.until(ends.max(), ends.max())
    past = past[max(past.searchsorted(ends.min()) - _ROWS_SHOWN, 0) :]
    times, values, dates = past.to_numpy(), reports.on(past), ends.to_numpy()
    if log:
        check_for_log(reports.series, values[:, places])
    title, margin = Titles(titles), np.timedelta64(4, "D")
    figure, axes = small_panels(len(places))
    for ax, place in zip(axes, places, strict=True):
        rows = np.flatnonzero(columns == place)
        rows = rows[np.argsort(dates[rows])]
        at = dict(zip(levels, quantiles[rows].T, strict=True))
        at = {level: x for level, x in at.items() if not np.isnan(x).all()}
        middle = at.get(0.5, np.full(len(rows), np.nan))
        bands = _bands(at)
        for (label, band), alpha in zip(bands.items(), (0.18, 0.35), strict=False):
            ax.fill_between(dates[rows], *band, color=BLUE, alpha=alpha, linewidth=0, label=label)
        ax.plot(dates[rows], middle, color=BLUE, label="median", marker="_" * (len(rows) == 1))
        dots(ax, times, values[:, place], 2 * _ROWS_SHOWN)
        name = ", ".join(tasks[dim].iloc[rows[0]] for dim in dims) or reports.series
        ax.set_title(plain(title(name)), fontsize="medium")
        # With each end twice, the quantiles of these five rows are the band's own.
        low, high = next(iter(bands.values()), (middle, middle))
        curve = np.array([low, low, middle, high, high])
        value_axis(ax, [curve], values[:, place], past=0, log=log, small=True)
        ax.set_xlim(np.r_[times, dates].min() - margin, dates.max() + margin)
        time_axis(ax, np.r_[times, dates], small=True)
    constant = [
        tasks[name].iloc[0] for name in tasks if name != MODEL and tasks[name].nunique() == 1
    ]
    caption(figure, plain(", ".join(x for x in constant if x != NULL)) + unit_of(log))
    return figure


def _bands(at: dict[float, np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The central intervals nearest to 95% and to 50%, among those that the levels give."""
    given = {
        100 * (1 - 2 * level): (at[level], at[upper])
        for level in at
        if level < 0.5 and (upper := round(1 - level, 6)) in at
    }
    nearest = [min(given, key=lambda x: abs(x - usual)) for usual in (95, 50) if given]
    return {f"{width:.3g}%": given[width] for width in nearest}
