"""The table of a fit, or of a forecast."""

from collections.abc import Iterator
from typing import Any

import arviz_stats as azs
import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._draws import cells, curve, fitted_rows, labelled, pass_on_problems, predicted
from epijax.inference._modes import PooledModesWarning, in_mode, modes_of, pooling, shares_of
from epijax.inference.batch._fits import Fits
from epijax.inference.batch._folder import SUMMARY_COLUMNS
from epijax.output._by_mode import estimates_in, share_of
from epijax.output._final_counts import LEVELS, final_of, is_nowcast, nowcast_table, unsettled_rows
from epijax.runtime._errors import EpijaxError, warn


def summary(result: xr.DataTree | Fits, *, by: str | None = None) -> pd.DataFrame:
    """The table of a fit or of a forecast. It warns if the fit failed its checks, or pools modes.

    For what `fit` returned it is ArviZ's summary, unrounded, with central 90% intervals. For what
    `predict` returned it has the median and the 5%, 25%, 75% and 95% quantiles of each observed
    series, at each report after the data end. For what `fit_many` returned it is its `summary`.

    Where reports are late, as in a nowcast, the rows that are not yet final are there too: the
    quantiles of the final count, beside the count `so_far`. A nowcast with strata starts with their
    total, `NAME[all]`, unless one of them is a total already.

    Parameters
    ----------
    result
        What `fit`, `fit_many`, `predict`, `nowcast` or `load` returned.
    by
        `"mode"` gives the rows of each mode of the posterior apart, with its `share` of the draws
        and that share's Monte Carlo error, `mcse_share`. Of the diagnostics only `mcse_mean`
        remains, as R-hat and the bulk and tail ESS need whole chains. Of a nowcast, `"week"`
        gives the sum of the seven days that end on each date.
    """
    if isinstance(result, xr.DataTree) and is_nowcast(result):
        if by not in (None, "week"):
            raise EpijaxError(f'A nowcast cannot be grouped by {by!r}. Give by="week", or no `by`.')
        observed = result["observed_data"].to_dataset()
        return nowcast_table(predicted(result, "summary"), observed, weekly=bool(by))
    if by is not None and not (isinstance(by, str) and by == "mode"):
        raise EpijaxError(
            f'`summary` cannot group by {by!r}. Give by="mode" for each mode of the posterior, or '
            "leave `by` out."
        )
    if isinstance(result, Fits):
        return _batch_by_mode(result) if by else result.summary
    if not isinstance(result, xr.DataTree) or not (_is_forecast(result) or "posterior" in result):
        raise EpijaxError("`summary` takes what `fit`, `fit_many`, `predict` or `load` returned.")
    if by:
        table = _by_mode(result)
    else:
        table = forecast_table(result) if _is_forecast(result) else summary_table(result)
    pass_on_problems(result)
    if not by and (pooled := pooling(result)):
        warn(
            f"This table pools {pooled}. Its figures may describe none of them. "
            '`ej.summary(..., by="mode")` shows them apart.',
            PooledModesWarning,
        )
    return table


def _is_forecast(result: xr.DataTree) -> bool:
    predictive = {"prior_predictive", "posterior_predictive"} & {*result.children}
    return bool(predictive) and "horizon" in result.attrs


def _by_mode(result: xr.DataTree) -> pd.DataFrame:
    modes, tables = modes_of(result), {}
    for mode in shares_of(modes):
        if _is_forecast(result):
            table = forecast_table(in_mode(result, mode))
        else:
            table = estimates_in(result, mode)
        share = share_of(modes == mode)
        tables[mode] = table.assign(**share)[[*share, *table]]
    return pd.concat(tables, names=["mode"])


def _batch_by_mode(fits: Fits) -> pd.DataFrame:
    """Of the data sets that have a result, each with its `status`."""
    if not fits:
        raise EpijaxError("No data set of this batch has a result. Its `failures` say why.")
    tables = [
        _by_mode(result).assign(status="not converged" if result.attrs["problems"] else "converged")
        for result in fits.values()
    ]
    keys = pd.Index(list(fits), tupleize_cols=False)
    return pd.concat(tables, keys=keys, names=SUMMARY_COLUMNS[:1])


def summary_table(result: xr.DataTree) -> pd.DataFrame:
    """ArviZ's summary of the posterior, unrounded, with central 90% intervals."""
    with np.errstate(all="ignore"):
        table = azs.summary(result, ci_prob=0.9, ci_kind="eti", round_to="none")
    return table.rename_axis("parameter")


def forecast_table(prediction: xr.DataTree) -> pd.DataFrame:
    """The median and the central 50% and 90% of each series, from where its data are not final."""
    draws = predicted(prediction, "summary")
    tables: dict[str, list[pd.DataFrame]] = {}
    for name in (str(name) for name in prediction["observed_data"] if draws[name].ndim > 1):
        series = curve(draws, name)
        time = series.dims[1]
        for label, table in _not_yet_final(draws, prediction["observed_data"][name], name):
            tables[label] = [table]
        series = series[:, fitted_rows(prediction, series[time].values) :].dropna(time, how="all")
        for labels, values in cells(series, 2) if series.size else ():
            quantiles = np.nanquantile(values, list(LEVELS.values()), axis=0).T
            index = series.get_index(time)
            table = pd.DataFrame(quantiles, index, list(LEVELS))
            tables.setdefault(labelled(name, labels), []).append(table)
    joined = {label: table for label, parts in tables.items() if len(table := pd.concat(parts))}
    if not joined:
        raise EpijaxError(
            "No report of an observed series is due within the horizon. Give a longer one: it is "
            f"in {'days' if 'date' in draws.dims else 'units of time'}, not in rows."
        )
    return pd.concat(joined, names=["series"])


def _not_yet_final(draws: xr.Dataset, so_far: Any, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if (final := final_of(draws, name)) is not None:
        dates = so_far.get_index(so_far.dims[0])
        for (labels, values), (_, known) in zip(cells(final, 2), cells(so_far, 1), strict=True):
            yield labelled(name, labels), unsettled_rows(values, known, dates)
