"""A delay's distribution, from the dates of two events of each case."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from epijax.data._observations import Observations
from epijax.data._pairs import Pairs, pairs_of_vintages
from epijax.data._read_pairs import day_of, read_pairs
from epijax.data._times import describe_time
from epijax.dynamics.parameters._delay import FITTED_FAMILIES, Delay
from epijax.dynamics.parameters._delay_likelihood import MISTAKEN, DelayLikelihood
from epijax.inference._result import SAMPLE_DIMS, seed_attribute, tree
from epijax.runtime._errors import DataError, DataWarning, unknown_name, warn
from epijax.runtime._seeds import Seeds
from epijax.samplers._grid import Grid, grid_of

_CHAINS, _DRAWS = 4, 1000  # all are independent, but summaries of a fit expect chains
# Normal priors on the logarithms. The mean is within a factor of 20 of that of the delays seen, and
# the sd is from 0.15 to 2.4 times the mean, which takes in published delays of all kinds.
_MEAN_WIDTH = 1.5
_USUAL_RATIO, _RATIO_WIDTH = 0.6, 0.7
_MEAN_RANGE, _RATIO_RANGE = np.array([-5.0, 5.0]), np.log([0.01, 8.0])
# Half goes to a heavy tail, and half to the two light ones, which are much alike.
_FAMILY_PRIOR = {"gamma": 0.25, "lognormal": 0.5, "weibull": 0.25}
_LEAST_EXPECTED = 5  # in a bar of the histogram, for its deviance to be chi-squared
# Where the 90% interval of the mean spans this factor and passes a day, it is as much the prior's.
_WIDEST = 4.0


def fit_delay(
    source: Any,
    first: str | None = None,
    second: str | None = None,
    *,
    as_of: Any = None,
    count: str | None = None,
    family: str | None = None,
    seed: Any = 0,
    **reading: Any,
) -> Delay:
    """Estimate the time from one event to another, such as from onset to report, from a line list.

    It allows for dates that give only the day or the week, and for the long delays of recent cases
    that have yet to end. Cases that lack a date are left out. Data that cannot tell the delay raise
    a `DataError`.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame, with a row for each case. Or `Observations` with
        vintages, for the delay from a row's date to its report.
    first, second
        The columns with the dates of the two events. If only two hold dates, they need no naming.
    as_of
        The last date on which a second event could have been recorded. Later ones are left out.
        The default is the last in the data.
    count
        A column with the number of cases that each row stands for. Of `Observations`, the series.
    family
        `"gamma"`, `"lognormal"` or `"weibull"`. By default the delay has the most probable one, and
        its mean and sd are averaged over all three by their probabilities.
    seed
        An integer or a JAX key.
    reading
        `where`, `missing`, `weeks`, `dated_by`, `date_format`, `decimal`, `sheet` and `encoding`,
        as in `read_data`. `start` and `end` bound the first dates.

    Returns
    -------
    A `Delay` in days, which brings its uncertainty to any model that it is given to. Its `result`
    has the draws of `delay_mean` and `delay_sd`, for `summary` and `save`.
    """
    if family is not None and family not in FITTED_FAMILIES:
        raise unknown_name("`family` is", family, "families", FITTED_FAMILIES)
    if not isinstance(source, Observations):
        pairs = read_pairs(source, (first, second), count, as_of, reading)
    elif first or second or reading:
        raise DataError("`Observations` are read already. Leave out the arguments for a table.")
    else:
        last = np.inf if as_of is None else day_of(as_of, source.dates is not None, "as_of")
        pairs = pairs_of_vintages(source, count, last)
    if not pairs.cases.size:
        raise DataError(f"No case is left to fit a delay to. {_left_out(pairs)}".strip())
    families = [family] if family else FITTED_FAMILIES
    return Delay.from_fit(_fitted(pairs, families, Seeds(seed)))


def _fitted(pairs: Pairs, families: Sequence[str], seeds: Seeds) -> xr.DataTree:
    likelihood, generator = DelayLikelihood(pairs), seeds.generator("delay")
    grids = {name: _posterior(likelihood, name, 1.0) for name in families}
    observed = np.bincount(pairs.longest, pairs.cases, pairs.edges[-1] - pairs.first.min() + 1)
    misfit = _misfit(observed, likelihood.expected(_likeliest(grids, 1.0)))
    if misfit > 1:
        grids = {name: _posterior(likelihood, name, misfit) for name in families}

    chances = _chances(grids, misfit)
    counts = generator.multinomial(_CHAINS * _DRAWS, chances)
    draws = {n: grids[n].draws(k, generator) for n, k in zip(families, counts, strict=True)}
    _check_told(pairs, [_delays(name, *x.T) for name, x in draws.items()])
    log_mean, log_ratio = generator.permutation(np.vstack([*draws.values()])).T
    posterior = {"delay_mean": np.exp(log_mean), "delay_sd": np.exp(log_mean + log_ratio)}

    best = _likeliest(grids, misfit)
    expected = likelihood.expected(best)
    mistaken = _mistaken(likelihood, best)
    # The histogram runs to the longest delay that is believed, over the lags that can occur.
    shown = np.flatnonzero(expected[: pairs.longest[~mistaken].max() + 1])
    lags = {"delay": pairs.lag_of(shown)}
    groups = {
        "posterior": xr.Dataset(
            {name: (SAMPLE_DIMS, x.reshape(_CHAINS, _DRAWS)) for name, x in posterior.items()},
            {"chain": np.arange(_CHAINS), "draw": np.arange(_DRAWS)},
        ),
        "observed_data": xr.Dataset({"cases": ("delay", observed[shown])}, lags),
        "delay_fit": xr.Dataset(
            {"expected": ("delay", expected[shown]), "probability": ("family", chances)},
            lags | {"family": list(families)},
        ),
    }
    attrs = {
        "converged": 1,
        "sampler": "grid",
        "sampler_description": "independent draws from the posterior on a grid",
        "seed": seed_attribute(seeds.value),
        "delay_family": best.family,
        "first": pairs.names[0],
        "second": pairs.names[1],
        "as_of": describe_time(pairs.edges[-1] - 1, 0 if pairs.dated else None),
        "cases": int(pairs.cases.sum()),
        "left_out": _left_out(pairs),
        "mean_seen": _mean_seen(pairs),
        "misfit": misfit,
    }
    return tree(groups, attrs)


def _delays(family: str, log_mean: Any, log_ratio: Any) -> Delay:
    """A column of delays, from the logarithms of the mean and of the sd over the mean."""
    moments = (np.exp(np.reshape(x, (-1, 1))) for x in (log_mean, log_mean + log_ratio))
    return Delay.tree_unflatten((family, None, None), tuple(moments))


def _mean_seen(pairs: Pairs) -> float:
    """From the middle of one window to the middle of the other, with no correction."""
    middles = (pairs.shortest + pairs.longest - pairs.width) / 2
    return float(np.average(middles, weights=pairs.cases))


def _posterior(likelihood: DelayLikelihood, family: str, misfit: float) -> Grid:
    # Events in the same window are still some time apart.
    centre = np.log(max(_mean_seen(likelihood.pairs), likelihood.pairs.width / 3))

    def log_density(log_mean: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
        errors = (
            (log_mean - centre) / _MEAN_WIDTH,
            (log_ratio - np.log(_USUAL_RATIO)) / _RATIO_WIDTH,
        )
        fit = likelihood.log_likelihood(_delays(family, log_mean, log_ratio))
        return fit / misfit - np.square(errors).sum(axis=0) / 2

    return grid_of(log_density, tuple(centre + _MEAN_RANGE), tuple(_RATIO_RANGE))


def _chances(grids: dict[str, Grid], misfit: float) -> np.ndarray:
    """Of each family. The mean rests on the tail, which may be unseen as yet.

    The worse all families fit what is seen, the less their order says of that tail, so the nearer
    their chances stay to the prior's.
    """
    prior = np.log([_FAMILY_PRIOR[name] for name in grids])
    return special.softmax(prior + np.array([grid.log_total for grid in grids.values()]) / misfit)


def _likeliest(grids: dict[str, Grid], misfit: float) -> Delay:
    family = list(grids)[np.argmax(_chances(grids, misfit))]
    return _delays(family, *grids[family].mode)


def _misfit(observed: np.ndarray, expected: np.ndarray) -> float:
    """The deviance of the histogram over the most that chance explains, and at least 1.

    No family fits a long, real list exactly. To divide the log-likelihood by this, as a
    quasi-likelihood does, keeps the intervals from narrowing to less than that error.
    """
    large = expected >= _LEAST_EXPECTED
    freedom = large.sum() - 2  # with one bar for all the rest, less the total and two parameters
    if freedom < 1:
        return 1.0
    seen, due = (np.append(x[large], x[~large].sum()) for x in (observed, expected))
    deviance = 2 * special.kl_div(seen, due + 0.5 * (due < 0.5)).sum()
    return max(float(deviance / special.chdtri(freedom, 0.05)), 1.0)


def _check_told(pairs: Pairs, draws: list[Delay]) -> None:
    """The data show only the shape of the delays that have had time to end."""
    follow_up = pairs.edges[-1] - pairs.first.min()
    means = np.vstack([delay.mean for delay in draws])
    low, high = np.quantile(means, [0.05, 0.95])
    ended = np.vstack([delay.cdf(follow_up) for delay in draws])
    interval = f"Its mean may be anywhere from {low:.3g} to {high:.3g} days, or more"
    if np.quantile(ended, 0.05) < 0.5:
        raise DataError(
            f"The data are too recent to tell the delay. No case was followed for over {follow_up} "
            f"days, and most delays may be longer than that. {interval}; those that have ended "
            f"average {_mean_seen(pairs):.3g}, which is too short. Add earlier cases, or give your "
            "model a published delay."
        )
    if high > max(_WIDEST * low, 1.0):
        raise DataError(
            f"These {pairs.cases.sum():,.0f} cases are too few, or their dates too coarse, to tell "
            f"the delay. {interval}. Add cases, or give your model a published delay."
        )


def _mistaken(likelihood: DelayLikelihood, delay: Delay) -> np.ndarray:
    """The entries whose dates are more likely a slip than a delay. It warns of them."""
    pairs = likelihood.pairs
    arrived = likelihood.arrived(delay, np.arange(pairs.longest.max() + 1))[0]
    chances = arrived[pairs.longest] - arrived[np.maximum(pairs.shortest, 0)]
    mistaken = chances < 2 * MISTAKEN * (pairs.longest - pairs.shortest)
    if mistaken.any():
        lags = pairs.lag_of(pairs.longest[mistaken])
        warn(
            f"The delay is far from all others in {pairs.cases[mistaken].sum():,.0f} of the cases, "
            f"such as {lags.max():,} days. Their dates were taken for mistakes, and do not move "
            "the fit. Check them.",
            DataWarning,
        )
    return mistaken


def _left_out(pairs: Pairs) -> str:
    reasons = [f"{cases:,.0f} {reason}" for reason, cases in pairs.left_out.items() if cases]
    return f"Left out: {', '.join(reasons)}." if reasons else ""
