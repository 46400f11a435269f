"""Profile likelihoods, and the intervals that they give."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epijax.analysis._adjusted import adjusted
from epijax.analysis._good_fits import good_fits, with_summit
from epijax.analysis._surface import Surface, root_covariance
from epijax.analysis._walk import LEVEL, Walk
from epijax.analysis._walk_checkpoint import WalkCheckpoint
from epijax.program._likelihood import Scan
from epijax.program._sites import discover
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    ConvergenceWarning,
    EpijaxError,
    listing,
    silenced,
    unknown_name,
    warn,
)
from epijax.runtime._seeds import Seeds
from epijax.samplers.optimise._objective import spread

_STRIDE = 0.3
_LEAST_POINTS = 8
_MARGIN = 1.5  # nats that a curve goes on past the end of its interval

Quantities = str | Sequence[str] | Mapping[str, Callable[[Any], Any]] | None


@dataclass(frozen=True)
class Profiles:
    """What `profile_likelihood` returns.

    Attributes
    ----------
    intervals
        A row for each quantity, with its `estimate` and the `lower` and `upper` ends of its
        interval. An open end is infinite, and a profile with a flat top has no estimate. A
        filtered model's also have the estimate's `monte_carlo_error`.
    curves
        For each quantity, the highest log-likelihood at each of its values.
    log_likelihood
        The highest of all.
    prob
        The confidence level of the intervals.
    interrupted
        Whether Ctrl-C left out some quantities or points.
    """

    intervals: pd.DataFrame
    curves: dict[str, pd.Series]
    log_likelihood: float
    prob: float
    # Of a filtered model: each smoothed curve, and its fall to the ends of the interval.
    _smooth: dict[str, tuple[pd.Series, float]] = field(default_factory=dict)
    interrupted: bool = False

    def __repr__(self) -> str:
        table = self.intervals.to_string(float_format="{:.4g}".format, na_rep="flat")
        return f"{self._title()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.intervals.to_html(float_format="{:.4g}".format, na_rep="flat")
        return f"<p>{self._title()}</p>{table}"

    def _title(self) -> str:
        return (
            f"{100 * self.prob:g}% {'Monte Carlo adjusted ' * bool(self._smooth)}profile "
            f"intervals, from a highest log-likelihood of {self.log_likelihood:.2f}"
            + " (interrupted)"
            * self.interrupted
        )


@on_cpu
def profile_likelihood(
    model: Callable[..., Any],
    data: Any = None,
    *,
    names: Quantities = None,
    prob: float = 0.95,
    seed: Any = 0,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Profiles:
    """Find the highest likelihood at each value of a quantity, with all else free.

    The priors say where to start and what values are allowed, and add nothing to the curves.

    A model with `observe_filtered` is maximised as by `iterated_filter`, at about 20 values. Its
    curve is smoothed, and its interval is widened for the Monte Carlo error. Its quantities must be
    parameters.

    Parameters
    ----------
    model, data
        As given to `fit`.
    names
        Parameters, deterministic sites or their elements, such as `"beta[young]"`. Or a dict of
        functions, such as `{"R0": lambda p: p.beta / p.gamma}`. The default is every parameter.
    prob
        The confidence level of the intervals, by the chi-square rule.
    seed
        An integer or a JAX key.
    checkpoint
        A file that keeps each quantity's curve, or each point of a filtered model's. If it exists,
        the work goes on from there. Ctrl-C returns the curves so far, with a warning.
    """
    if not 0 < prob < 1:
        raise EpijaxError(f"`prob` must lie between 0 and 1, as 0.95 does; got {prob!r}.")
    wanted = [names] if isinstance(names, str) else list(names or ())
    functions = names if isinstance(names, Mapping) else None
    for name in (name for name, function in (functions or {}).items() if not callable(function)):
        raise EpijaxError(f"`{name}` must be a function, such as `lambda p: p.beta / p.gamma`.")
    with silenced():
        found = discover(model, data, outline=True)
    if found.trace.traits.random:
        if functions:
            raise EpijaxError(
                f"A filtered model is profiled in its own parameters. Give {listing(functions)} a "
                "prior, and compute another parameter from it."
            )
        kind = next(type(one) for one in found.trace.likelihoods if one.traits.random)
        scans = kind.scans(model, found, wanted, cutoff(prob), Seeds(seed), checkpoint)
        return _adjusted_profiles(scans, prob)
    sites = [] if functions else [str(name).partition("[")[0] for name in wanted]
    surface = Surface(model, data, seed, sites=sites, functions=functions)
    if functions:
        chosen = list(range(len(surface.names)))[-len(functions) :]
    else:
        chosen = [index for name in wanted for index in _elements(surface, name)]
    with np.errstate(all="ignore"):
        return profiles(surface, chosen or list(range(surface.parameters)), prob, checkpoint)


def cutoff(prob: float) -> float:
    """How far the log-likelihood has fallen at the ends of an interval."""
    return float(stats.chi2.ppf(prob, 1)) / 2


def profiles(surface: Surface, chosen: list[int], prob: float, checkpoint: Any) -> Profiles:
    drop = cutoff(prob)
    walks = _walks(surface, chosen, drop + _MARGIN, checkpoint)
    top = max(walk.highest for walk in walks.values())
    rows, curves = {}, {}
    for name, walk in walks.items():
        lower, upper = walk.interval(top, drop, refinements=4)
        flat = _has_no_peak(walk)
        rows[name] = np.nan if flat else walk.values[walk.heights.argmax()], lower, upper
        curve = pd.Series(walk.heights, pd.Index(walk.values, name=name), name="log_likelihood")
        curves[name] = curve[np.isfinite(walk.heights)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])
    interrupted = len(walks) < len(set(chosen))
    return Profiles(table.rename_axis("quantity"), curves, top, prob, interrupted=interrupted)


def _walks(surface: Surface, chosen: list[int], depth: float, checkpoint: Any) -> dict[str, Walk]:
    """By name. After Ctrl-C, those that have ended, if there are any."""
    file, fits = WalkCheckpoint(checkpoint, surface, depth, _STRIDE), None
    try:
        for index in chosen:
            if surface.names[index] not in file.walks:
                fits = fits or with_summit(surface, good_fits(surface))
                file.keep(_with_its_maximum(Walk(surface, index, fits, depth, _STRIDE)))
    except KeyboardInterrupt:
        if not (ended := [index for index in chosen if surface.names[index] in file.walks]):
            raise
        warn(
            f"The profiles were interrupted after {len(ended)} of {len(chosen)} quantities. A "
            "`checkpoint` lets them go on.",
            ConvergenceWarning,
        )
        chosen = ended
    return {surface.names[index]: file.walks[surface.names[index]] for index in chosen}


def _with_its_maximum(walk: Walk) -> Walk:
    surface, best = walk.surface, walk.points[walk.heights.argmax()]
    axes = root_covariance(surface.curvature(best), surface.reach(best))
    if (maximum := surface.climb(best.position, axes)).height > best.height + 1e-6:
        walk.add(maximum)
    return walk


def _adjusted_profiles(scans: Mapping[str, Scan], prob: float) -> Profiles:
    rows, curves, smooth = {}, {}, {}
    for name, (places, heights, values, _) in scans.items():
        if (finite := np.isfinite(heights)).sum() < _LEAST_POINTS:
            raise EpijaxError(
                f"At most values of `{name}`, no particle fits the data. Use more `particles`."
            )
        found = adjusted(places[finite], heights[finite], cutoff(prob))
        grid, top, last = values(found.grid), found.smooth.argmax(), len(found.grid) - 1
        direction = np.sign(grid[-1] - grid[0])
        ends = np.where(
            found.ends == [0, last], direction * np.array([-np.inf, np.inf]), grid[found.ends]
        )
        stretch = abs(np.gradient(grid, found.grid)[top])
        rows[name] = grid[top] if 0 < top < last else np.nan, *np.sort(ends), found.error * stretch
        index = pd.Index(values(places[finite]), name=name)
        curves[name] = pd.Series(heights[finite], index, name="log_likelihood").sort_index()
        smooth[name] = pd.Series(found.smooth, grid), found.drop
    columns = ["estimate", "lower", "upper", "monte_carlo_error"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")
    top = max(curve.max() for curve, _ in smooth.values())
    return Profiles(table, curves, top, prob, smooth, any(x.interrupted for x in scans.values()))


def _has_no_peak(walk: Walk) -> bool:
    """Whether the highest part is a plateau, and wider than half the prior's sd."""
    plateau = walk.values[walk.heights > walk.highest - LEVEL]
    prior = np.array([[draw.values[walk.index]] for draw in walk.surface.draws])
    return walk.is_level() and bool(np.ptp(plateau) > spread(prior)[0] / 2)


def _elements(surface: Surface, name: str) -> list[int]:
    found = [
        i for i, both in enumerate(zip(surface.names, surface.sites, strict=True)) if name in both
    ]
    if not found:
        valid = dict.fromkeys([*surface.names, *surface.density.sites.deterministic])
        raise unknown_name("The model has no quantity", name, "quantities", valid)
    return found
