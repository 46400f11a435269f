"""Plots of simulations and of particle filters. Strata are summed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.data._observations import Observations
from epijax.dynamics.stochastic._simulations import Simulations
from epijax.likelihoods.particle._filter_result import FilterResult
from epijax.likelihoods.particle._replicates import LikelihoodCurve, Replicates
from epijax.output._style import (
    BLACK,
    BLUE,
    COLOURS,
    GREY,
    VERMILION,
    bands,
    panels,
    plain,
    time_axis,
)
from epijax.runtime._errors import EpijaxError, unknown_name

_MOST_LINES = 30
_LEAST_WINDOWS = 100


def simulations(
    runs: Simulations, names: str | Sequence[str] | None = None, *, data: Observations | None = None
) -> Figure:
    """Plot what `simulate` returned: each run, or for over 30 runs their median and bands.

    States and flows are drawn on the process's own steps, whatever times were simulated.

    Parameters
    ----------
    names
        States, flows or series, summed over strata. The default is the states and the series.
    data
        Series to draw on top.
    """
    _by_label(runs, Simulations, "simulate")
    curves = runs.flows | runs.states | runs.observed
    chosen = _chosen(names, [*runs.states, *runs.observed], curves)
    figure, axes = panels(len(chosen))
    for ax, name in zip(axes, chosen, strict=True):
        times, values, label = _simulated_curve(runs, name, curves[name])
        if len(values) > _MOST_LINES:
            bands(ax, times, values)
        else:
            due = ~np.isnan(values).all(axis=0)
            ax.plot(times[due], values[:, due].T, color=BLUE, alpha=len(values) ** -0.3, lw=1)
        if data is not None and name in data and name in runs.observed:
            at = data.times if runs.dates is None else data._index()
            ax.plot(at, _summed(data[name], 1), ".", color=BLACK, markersize=3, label="data")
        ax.set_ylabel(label)
        time_axis(ax, times)
    _legend(figure)
    return figure


def _simulated_curve(runs: Simulations, name: str, on_rows: Any) -> tuple[Any, np.ndarray, str]:
    """The times, the values and the label. All but a series are on the process's own steps."""
    frame, label = runs._frame, plain(name)
    if name in runs.observed or runs._own_steps is None:
        return frame._index(), _summed(on_rows, 2), label
    times, states, totals = runs._own_steps.path
    if name in states:
        values = np.asarray(states[name])
    else:
        # Whole units of time keep counts whole, where there are enough of them for a curve.
        length = times[-1] - times[0]
        width = max(np.diff(times).max(initial=0), min(1.0, length / _LEAST_WINDOWS))
        edges = times[-1] - width * np.arange(int(length / width + 1e-6) + 1 if width else 1)[::-1]
        passed = np.diff([np.interp(edges, times, total) for total in totals[name]])
        times, values = edges[1:], passed / width
        label += " a day" if frame.dates is not None else " per unit of time"
    if frame.dates is None:
        return pd.Index(times), values, label
    return frame.dates[0] + pd.to_timedelta(times - frame.times[0], "D"), values, label


def filtered(
    results: FilterResult | Mapping[str, FilterResult],
    names: str | Sequence[str] | None = None,
    *,
    truth: Mapping[str, Any] | None = None,
) -> Figure:
    """Plot a filter's means, with a band between its outer quantiles where it has them.

    Parameters
    ----------
    results
        What `particle_filter` returned, or several by label.
    names
        States, summed over strata. The default is all.
    truth
        True curves by name, at the data's times.
    """
    labelled = _by_label(results, FilterResult, "particle_filter")
    first = next(iter(labelled.values()))
    chosen = _chosen(names, first.mean, first.mean)
    _chosen(list(truth or {}), (), first.mean, least=0)
    figure, axes = panels(len(chosen))
    for ax, name in zip(axes, chosen, strict=True):
        for index, (label, result) in enumerate(labelled.items()):
            times, colour = result.data._index(), COLOURS[index % len(COLOURS)]
            ax.plot(
                times, _summed(result.mean[name], 1), color=colour, label=label or "filter mean"
            )
            levels = result._settings.levels
            # Quantiles of strata do not add up.
            if len(levels) > 1 and result.mean[name].ndim == 1:
                low, high = result.quantiles[name][[np.argmin(levels), np.argmax(levels)]]
                band = f"{label} {100 * min(levels):g}% to {100 * max(levels):g}%".strip()
                ax.fill_between(times, low, high, color=colour, alpha=0.2, lw=0, label=band)
        if truth and name in truth:
            if np.shape(truth[name]) != first.mean[name].shape:
                raise EpijaxError(
                    f"The truth of `{name}` has the shape {np.shape(truth[name])}, but the mean "
                    f'has {first.mean[name].shape}. Give one run, such as runs.states["{name}"][0].'
                )
            ax.plot(times, _summed(truth[name], 1), "--", color=BLACK, lw=1, label="truth")
        ax.set_ylabel(plain(name))
        time_axis(ax, times)
    _legend(figure)
    return figure


def filter_ess(results: FilterResult | Mapping[str, FilterResult]) -> Figure:
    """Plot the effective number of particles over time, for one filter or several by label."""
    figure, (ax,) = panels(1)
    for index, (label, result) in enumerate(
        _by_label(results, FilterResult, "particle_filter").items()
    ):
        times, failed = result.data._index(), result.ess == 0
        ax.plot(times, result.ess, color=COLOURS[index % len(COLOURS)], lw=1, label=label)
        if failed.any():
            ax.plot(
                times[failed], result.ess[failed], "x", color=VERMILION, label="no particle fits"
            )
    ax.set_ylabel("effective number of particles")
    time_axis(ax, times)
    _legend(figure)
    return figure


def replicates(results: Replicates | Mapping[str, Replicates]) -> Figure:
    """Draw a box plot of what `filter_replicates` returned, or of several by label."""
    labelled = _by_label(results, Replicates, "filter_replicates")
    figure, (ax,) = panels(1)
    ticks = []
    for place, (label, result) in enumerate(labelled.items()):
        values = result.log_likelihoods[np.isfinite(result.log_likelihoods)]
        lost = len(result.log_likelihoods) - len(values)
        ticks.append(
            (label or f"{result.particles:,} particles") + f"\n{lost} collapsed" * (lost > 0)
        )
        ax.boxplot(
            values, positions=[place], widths=0.4, showfliers=False, medianprops={"color": BLACK}
        )
        spread = place + np.linspace(-0.1, 0.1, len(values))
        ax.plot(spread, values, ".", color=BLUE, label="one filter")
        ax.plot(
            place, result.log_likelihood, "D", color=VERMILION, label="log of the mean likelihood"
        )
    ax.set_xticks(range(len(ticks)), ticks)
    ax.set_ylabel("log-likelihood")
    _legend(figure)
    return figure


def likelihood_curve(curve: LikelihoodCurve) -> Figure:
    """Plot what `likelihood_curve` returned, with two standard errors and its highest point.

    With several parameters, each has a panel with the highest estimate at each of its values.
    Single filters that fall far below the curve are out of view.
    """
    _by_label(curve, LikelihoodCurve, "likelihood_curve")
    names = list(curve.table.index.names)
    figure, axes = panels(len(names))
    heights, errors = curve.table[["log_likelihood", "standard_error"]].to_numpy().T
    for ax, name in zip(axes, names, strict=True):
        at = curve.table.index.get_level_values(name).to_numpy()
        best = [np.flatnonzero(at == x)[heights[at == x].argmax()] for x in np.unique(at)]
        each = curve.log_likelihoods[best]
        ax.plot(
            at[best].repeat(each.shape[1]), each.ravel(), ".", color=GREY, ms=3, label="one filter"
        )
        best = [point for point in best if np.isfinite(errors[point])]
        label = "estimate ± 2 standard errors"
        ax.errorbar(at[best], heights[best], 2 * errors[best], fmt="o-", color=BLUE, label=label)
        ax.plot(
            curve.best[name], heights.max(), "*", color=VERMILION, ms=14, zorder=3, label="highest"
        )
        if best and errors[best].max() > 0:
            # Single filters have a long lower tail, which would flatten the curve.
            low = (heights[best] - 2 * errors[best]).min()
            high = max(each.max(), (heights[best] + 2 * errors[best]).max())
            ax.set_ylim(low - 0.3 * (high - low), high + 0.05 * (high - low))
        ax.set_xlabel(plain(name))
        ax.set_ylabel("log-likelihood")
    _legend(figure)
    return figure


def _by_label(results: Any, kind: type, maker: str) -> dict[str, Any]:
    labelled = results if isinstance(results, Mapping) else {"": results}
    if not labelled or not all(isinstance(result, kind) for result in labelled.values()):
        raise EpijaxError(f"This plot takes what `ej.{maker}` returns.")
    return {plain(label): result for label, result in labelled.items()}


def _chosen(names: Any, default: Any, offered: Any, least: int = 1) -> list[str]:
    chosen = list(dict.fromkeys(default if names is None else np.atleast_1d(names).tolist()))
    for name in chosen:
        if name not in offered:
            raise unknown_name("There is no curve", name, "curves", offered)
    if len(chosen) < least:
        raise EpijaxError("Give at least one name to plot.")
    return chosen


def _summed(values: Any, kept: int) -> np.ndarray:
    values = np.asarray(values, float)
    return values.sum(axis=tuple(range(kept, values.ndim)))


def _legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
