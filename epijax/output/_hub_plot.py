"""A page of a round's forecasts, with a panel for each location."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.data._observations import Observations
from epijax.hubs._files import MODEL, read_forecasts
from epijax.hubs._scores import as_dates, dated_quantiles, strata_of, truth_series
from epijax.hubs._tasks import ENDS
from epijax.output._scale import check_for_log, value_axis
from epijax.output._style import BLUE, caption, dots, plain, small_panels, time_axis, unit_of
from epijax.output._words import Titles
from epijax.runtime._errors import EpijaxError

_MOST_PANELS, _ROWS_SHOWN = 120, 16


def hub(
    forecasts: Any,
    data: Observations,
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
        The reports.
    titles
        By the code of a location, its name.
    log
        Use a log axis, on which zeros still show.
    """
    wide = dated_quantiles(read_forecasts(forecasts), target)
    series, tasks = truth_series(data, series), wide.index.to_frame(index=False)
    columns, dates = strata_of(tasks, data, series), as_dates(tasks[ENDS[0]]).to_numpy()
    dims, places = data._dims(series), np.unique(columns)
    if (columns < 0).any() or not len(places) <= _MOST_PANELS:
        raise EpijaxError(f"Give forecasts of at most {_MOST_PANELS} locations, all in the data.")
    if pd.MultiIndex.from_arrays([columns, dates]).has_duplicates:
        raise EpijaxError("Give the forecasts of one model for one round.")
    times, reports = data._index().to_numpy(), data[series].reshape(len(data), -1)
    shown = slice(
        max(np.searchsorted(times, dates.min()) - _ROWS_SHOWN, 0), np.sum(times <= dates.max())
    )
    if log:
        check_for_log(series, reports[shown])
    title, margin = Titles(titles), np.timedelta64(4, "D")
    figure, axes = small_panels(len(places))
    for ax, place in zip(axes, places, strict=True):
        rows = np.flatnonzero(columns == place)
        rows = rows[np.argsort(dates[rows])]
        at = wide.iloc[rows].reindex(columns=[0.025, 0.25, 0.5, 0.75, 0.975]).to_numpy().T
        for low, alpha, label in ((0, 0.18, "95%"), (1, 0.35, "50%")):
            style: Any = {"color": BLUE, "alpha": alpha, "linewidth": 0, "label": label}
            ax.fill_between(dates[rows], at[low], at[-1 - low], **style)
        ax.plot(dates[rows], at[2], color=BLUE, label="median")
        dots(ax, times[shown], reports[shown, place], 2 * _ROWS_SHOWN)
        ax.set_title(plain(title(", ".join(tasks[dim].iloc[rows[0]] for dim in dims) or series)),
                     fontsize="medium")  # fmt: skip
        # With each end twice, the quantiles of these five rows are the band's own.
        value_axis(ax, [at[[0, 0, 2, 4, 4]]], reports[shown, place], past=0, log=log, small=True)
        ax.set_xlim(min(times[shown.start], dates.min()) - margin, dates.max() + margin)
        time_axis(ax, times, small=True)
    about = [tasks[name].iloc[0] for name in tasks if name != MODEL and tasks[name].nunique() == 1]
    caption(figure, plain(", ".join(about)) + unit_of(log))
    return figure
