"""A fitted delay against the cases that it was fitted to."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from epijax.dynamics.parameters._delay import Delay
from epijax.output._style import BLACK, BLUE, GREY, bands, caption, panels, plain
from epijax.runtime._errors import EpijaxError

_CURVES = 400
_SHOWN = 0.995  # of the cases, so that a thin tail does not take up the axis


def delay(fitted: Delay | xr.DataTree) -> Figure:
    """Plot what `fit_delay` returned, or its `result`.

    The left panel has the cases by the days between their dates, against what the fit expects to
    have been seen by now. The right one has the delay itself, which the cases seen fall short of.
    """
    result: Any = fitted.result if isinstance(fitted, Delay) else fitted
    if "delay_fit" not in getattr(result, "children", ()):
        raise EpijaxError("`delay` plots what `ej.fit_delay` returns, and not a sum with it.")
    estimate, attrs = Delay.from_fit(result), result.attrs
    cases, expected = result["observed_data"]["cases"], result["delay_fit"]["expected"].values
    lags, cases = cases["delay"].values, cases.values
    step = np.diff(lags).min(initial=7)
    seen = cases.cumsum() / cases.sum()
    last = max(lags[np.searchsorted(seen, _SHOWN)] + step, estimate.mean + 3 * estimate.sd)
    figure, (left, right) = panels(2)
    figure.set_figheight(3.8)

    left.bar(lags, cases, 0.85 * step, color=GREY, alpha=0.5, label="cases seen")
    left.plot(lags, expected, "o-", color=BLUE, markersize=3, label="expected of them")
    left.set(xlabel="days between the dates", ylabel="cases", xlim=(lags[0] - step, last))

    days = np.linspace(0, last, 200)
    means, sds = (np.ravel(result["posterior"][x])[:_CURVES] for x in ("delay_mean", "delay_sd"))
    make = getattr(Delay, estimate.family)
    bands(right, days, np.array([make(*pair).cdf(days) for pair in zip(means, sds, strict=True)]))
    # Dates so many days apart are, on average, less than half a window more apart in time.
    right.plot(lags + step / 2, seen, "o", color=BLACK, markersize=3, label="of the cases seen")
    right.set(xlabel="days", ylabel="share ended", xlim=(0, last), ylim=(0, 1.02))
    events = plain(f"{attrs['first']} to {attrs['second']}")
    caption(figure, f"{events}, as of {attrs['as_of']}\n{estimate}")
    return figure
