"""An ensemble that is pooled over locations, for forecasts of the next few weeks."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist

import epijax as ej
from epijax.models import _pooled_data as given
from epijax.models._pooled_paths import Forecasts, Known, known_of
from epijax.models._priors import sample_all, with_priors


def pooled(
    *,
    history: ej.Observations | Sequence[ej.Observations] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Callable[[ej.Observations], None]:
    """An ensemble of a damped trend and regressions, pooled over locations, to forecast any series.

    It takes one weekly or daily series of three weeks or more, with any locations as its strata.
    The values may be counts, rates or shares, in any unit. Forecasts of whole numbers are whole. If
    the data have vintages, the last values are replaced by their `nowcast`. A location with no
    value yet is forecast as NaN.

    The damped trend knows how waves turn in general, and forecasts a first wave. The regressions
    take over once they have seen a wave fall, in the data or the `history`. They predict growth
    over each of the next four weeks from the location's and the common growth, the level, the
    recent total, the calendar and other signals. Longer forecasts go on from those four weeks.

    The regressions have normal posteriors in closed form. So `fit` samples only the size and the
    tails of the errors, from those of the forecasts that it would have made in the last two years.
    On the fitted dates, `predict` draws each value's final size.

    Parameters
    ----------
    history
        Related signals, as `Observations` or a list of them. Each series is a weekly or daily
        signal, in any unit and for any locations. Its past waves set the regressions' priors.
        Where it runs up to the data's last week, in locations with the same labels, its recent
        growth is a predictor too. What was not yet known at the data's last report is ignored.
    priors
        A distribution or a fixed number for any of `spread` (a week's relative error),
        `tail` (the errors' degrees of freedom, less 2), and the powers by which the spread grows:
        `by_horizon`, `by_smallness` (of the count), `by_volatility`, and the changes of the last
        two with the horizon, `smallness_fade` and `volatility_fade`.
    """
    signals: list[Any] = list(history) if isinstance(history, list | tuple) else [history]
    signals = [each for each in signals if each is not None]
    for each in signals:
        given.check_observations(each, "The `history`")
        for name in each.names:
            given.series_of(each, name, "the `history`")
    chosen = with_priors(
        {
            "spread": dist.LogNormal(math.log(0.18), 0.3),
            "tail": dist.LogNormal(math.log(4.0), 0.7),
            "by_horizon": dist.Normal(0.6, 0.15),
            "by_smallness": dist.Normal(0.3, 0.2),
            "by_volatility": dist.Normal(0.3, 0.2),
            "smallness_fade": dist.Normal(0.0, 0.1),
            "volatility_fade": dist.Normal(0.0, 0.1),
        },
        priors,
    )
    last: dict[Any, Known] = {}  # a fit and its forecast call the model several times

    def model(data: ej.Observations) -> None:
        series = given.target_of(data)
        shares, as_of = given.shares_reported(data, series), given.last_vintage(data)
        if shares is not None:
            ej.assumption(
                f"The recent values of `{series.name}` are corrected for late reports, as the "
                "vintages show them."
            )
        numbers = np.array([series.values, series.values if shares is None else shares])
        key = (*series.dates[:2], as_of, *series.labels, numbers.tobytes())
        if (known := last.get(key)) is None:
            final, doubt = given.corrected(data, series, shares)
            known = known_of(final, doubt, list(given.courses_of(signals, final.dates[-1], as_of)))
            last.clear()
            last[key] = known
        if absent := [x for x in series.labels if x not in known.series.labels]:
            warnings.warn(
                f"`{series.name}` has no value for {', '.join(absent)}, whose draws are NaN.",
                ej.DataWarning,
                stacklevel=2,
            )
        if known.missed:
            ej.assumption(
                f"Weeks in which `{series.name}` fell straight from a large value to 0 are taken "
                f"for missed reports: {known.missed} of them."
            )
        values = Forecasts(known, sample_all(chosen), data.dates, np.asarray(data[series.name]))
        # A term for each date, and not for each value, keeps a fit of many locations small.
        ej.observe(series.name, values.to_event(len(values.batch_shape) - 1), data)

    return model
