"""Plots of Rt, of scenarios and of backtests."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from epijax.analysis._backtest import Backtest
from epijax.analysis._course import Epidemic
from epijax.analysis._draws import curve, fitted_rows, times_of, total
from epijax.analysis._rt_table import NO_CASES, PARTIAL, bases, chance_growing
from epijax.data._ranges import are_counts, bounds
from epijax.output._course import Course, adds_up, by_week
from epijax.output._followed import followed
from epijax.output._marks import draw_data
from epijax.output._observed import as_reported, evened, with_final
from epijax.output._scale import check_for_log, value_axis
from epijax.output._scenarios import draw_scenarios
from epijax.output._style import (
    BLACK,
    BLUE,
    COLOURS,
    ORANGE,
    VERMILION,
    bands,
    caption,
    mark_forecast,
    panels,
    plain,
    quantiles,
    small_panels,
    time_axis,
    unit_of,
)
from epijax.runtime._errors import EpijaxError

_MOST_PANELS, _MOST_LARGE, _MOST_SMALL = 24, 12, 120


def rt(prediction: xr.DataTree) -> Figure:
    """Plot the reproduction number through time, from `predict` with `infections`.

    A renewal process also gets its growth rate, its infections and the chance that they are
    growing, with the dates that the data barely inform shaded.
    """
    epidemic = Epidemic(prediction, "rt")
    if "Rt" not in epidemic:
        raise EpijaxError('To get Rt, predict with the infections: infections="infection".')
    numbers = followed(epidemic, epidemic["Rt"])
    times, past = numbers.times, numbers.past
    renewal = all(name in epidemic for name in ("growth_rate", "informed", "infection"))
    figure, axes = panels(4 if renewal else 1, length=curve(epidemic.rows, "Rt").shape[1])
    labels = ["reproduction number, Rt"]
    bands(axes[0], times, numbers.curves[0])
    axes[0].axhline(1.0, color=BLACK, linewidth=0.8)
    value_axis(axes[0], numbers.curves, np.array([1.0]), past=past)
    if renewal:
        labels += ["growth rate a day", "new infections a day", "chance of growth"]
        _growth_panels(axes, epidemic, times, past)
    for ax, label in zip(axes, labels, strict=True):
        if 0 < past < len(times):
            mark_forecast(ax, times[past - 1], times[-1])
        time_axis(ax, times)
        ax.set_ylabel(label)
    caption(figure, _failure([prediction]))
    return figure


def _growth_panels(axes: Sequence[Any], epidemic: Epidemic, times: np.ndarray, past: int) -> None:
    """Those below the first of `axes`. All are shaded where the data say little."""
    draws = epidemic.course or epidemic.rows
    draws = draws.sel({draws["Rt"].dims[1]: times})
    growth, infections, chance = axes[1:]
    bands(growth, times, draws["growth_rate"].values)
    growth.axhline(0.0, color=BLACK, linewidth=0.8)
    value_axis(growth, [draws["growth_rate"].values])
    new = followed(epidemic, epidemic["infection"]).curves[0]
    bands(infections, times, new)
    value_axis(infections, [new], past=past)
    chance.plot(times, chance_growing(draws), color=BLUE)
    value_axis(chance, [], np.array([0.0, 1.0]))
    for ax in (growth, chance):
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share + 0:.3g}%")
    basis = bases(epidemic.prediction, draws)
    for label, colour in ((PARTIAL, ORANGE), (NO_CASES, VERMILION)):
        edges = np.flatnonzero(np.diff(np.r_[False, basis == label, False])).reshape(-1, 2)
        for (first, after), ax in itertools.product(edges, axes):
            shade: Any = {"color": colour, "alpha": 0.18, "linewidth": 0, "label": label}
            ax.axvspan(times[max(first - 1, 0)], times[after - 1], **shade)


def scenarios(
    predictions: Mapping[str, xr.DataTree],
    names: str | Sequence[str] | None = None,
    *,
    log: bool = False,
    weekly: bool = False,
) -> Figure:
    """Plot curves under several scenarios, each with its median and 90% band.

    Parameters
    ----------
    predictions
        What `predict` returned, by the label to show.
    names
        Series, compartments or flows, summed over their strata, or "Rt". The default is the
        observed series.
    log, weekly
        As in `predictive`.
    """
    if not isinstance(predictions, Mapping) or not 0 < len(predictions) <= len(COLOURS):
        raise EpijaxError(
            f'Give up to {len(COLOURS)} predictions by label, as {{"no change": baseline, ...}}.'
        )
    groups = {label: Epidemic(each, "scenarios") for label, each in predictions.items()}
    first = next(iter(predictions.values()))
    observed: Any = first["observed_data"] if "observed_data" in first.children else {}
    if names is None:
        names = [name for name in observed if observed[name].ndim][:_MOST_PANELS]
    names = [names] if isinstance(names, str) else list(names)
    if not 0 < len(names) <= _MOST_PANELS:
        raise EpijaxError(f"Give 1 to {_MOST_PANELS} `names` to plot, not {len(names)}.")
    courses: list[dict[str, Course]] = [{} for _ in names]
    units = {}
    for name, by_label in zip(names, courses, strict=True):
        for label, epidemic in groups.items():
            if name in epidemic.course and not weekly:
                course = followed(epidemic, epidemic[name])
                units[name] = f" {epidemic.unit}" * epidemic.is_flow(name)
            else:
                course = _on_rows(epidemic, name, observed)
                units[name] = " (share)" * (course.tested is not None)
                if not weekly and (even := evened(course, epidemic.prediction, name)):
                    course, units[name] = even, f" {epidemic.unit}"
            if weekly:
                course = by_week(course, name, adds_up(epidemic.rows, name, observed))
            if log:
                check_for_log(name, course.data, quantiles(course.curves[0], [0.5]))
            by_label[label] = course
    figure, axes = panels(len(names), length=curve(epidemic.rows, names[0]).shape[1])
    for ax, name, by_label in zip(axes, names, courses, strict=True):
        draw_scenarios(ax, by_label, log)
        ax.set_ylabel(plain(name) + units[name] + unit_of(log, weekly))
    caption(figure, _failure(predictions.values()) or "Medians and 90% intervals")
    return figure


def _on_rows(epidemic: Epidemic, name: str, observed: Any) -> Course:
    """A curve added up over its strata, with its data if it is a series."""
    values = curve(epidemic.rows, name)
    times = times_of(values)
    course = Course(
        times, total(values).astype(float), None, fitted_rows(epidemic.prediction, times)
    )
    if name not in observed:
        return course
    seen = observed[name].values
    course = course._replace(data=seen.reshape(len(seen), -1).sum(axis=1))
    course = with_final(course, epidemic.rows, name, total)
    return as_reported(course, epidemic.prediction, name, None)


def backtest(result: Backtest, *, log: bool = False) -> Figure:
    """Plot each forecast of a backtest, with its median and 90% band, against the data.

    With `log`, the axis is logarithmic, and zeros still show.
    """
    if not isinstance(result, Backtest):
        raise EpijaxError("`backtest` plots what `ej.backtest` returns.")
    observed, scores = result.data, result.scores
    # A survey is drawn as the shares scored.
    data = pd.DataFrame(observed._columns(observed._series | result._shares, {}), observed._index())
    ranges = _ranges(result)
    groups = scores[scores["forecaster"] == "model"].groupby("series", sort=False)
    if len(groups) > _MOST_SMALL:
        raise EpijaxError(f"That makes over {_MOST_SMALL} panels. Plot the table `scores`.")
    for series in groups.groups if log else ():
        check_for_log(str(series), data[series].to_numpy())
    small = len(groups) > _MOST_LARGE
    figure, axes = small_panels(len(groups)) if small else panels(len(groups), length=len(data))
    for ax, (series, rows) in zip(axes, groups, strict=True):
        for origin, forecast in rows.groupby("origin"):
            times, start = [origin, *forecast[data.index.name]], data[series][[origin]].mean()
            median, lower, upper = (np.r_[start, forecast[c]] for c in ("median", "lower", "upper"))
            ax.fill_between(times, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label="90%")
            ax.plot(times, median, color=BLUE, label="median")
        course = Course(data.index.values, None, data[series].to_numpy(), len(data))
        shown = draw_data(ax, course._replace(ends=ranges.get(str(series))))
        # With each end twice, the quantiles of these five rows are the band's own.
        ends = rows[["lower", "lower", "median", "upper", "upper"]].to_numpy(float).T
        value_axis(ax, [ends], shown, past=0, log=log, small=small)
        time_axis(ax, data.index.values, small)
        if small:
            ax.set_title(plain(series), fontsize="medium")
        else:
            ax.set_ylabel(plain(series) + unit_of(log))
    caption(figure, result._title() + unit_of(log and small))
    return figure


def _ranges(result: Backtest) -> dict[str, np.ndarray]:
    """By series and stratum, the two ends of each row's range, in the units that were scored."""
    data, lows, highs = result.data, {}, {}
    for name in data._ranges:
        values, ends = data._ranged(name)
        pairs = bounds(ends, are_counts(values, ends))
        if name in result._shares:
            one_person = result._shares[name] / np.where(values > 0, values, np.nan)
            pairs = np.clip(pairs * one_person[..., None], 0, 1)
        lows[name], highs[name] = pairs[..., 0], pairs[..., 1]
    lows, highs = data._columns(lows, {}), data._columns(highs, {})
    return {column: np.stack([lows[column], highs[column]], axis=1) for column in lows}


def _failure(predictions: Iterable[xr.DataTree]) -> str:
    return "The fit failed its checks" * any(each.attrs.get("problems") for each in predictions)
