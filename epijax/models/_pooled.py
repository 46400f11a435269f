"""A regression of growth, pooled over locations, for forecasts of weekly counts."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

import epijax as ej
from epijax.models._growth import BLOCK, MEMORY, State, predictors
from epijax.models._pooled_data import Known, learnt, reported, weekly, with_revisions
from epijax.models._priors import sample_all, with_priors

# Errors are symmetric in this power of a count. In its log, erratic data give absurd upper limits.
_POWER = 0.25
_HIGHEST_LEVEL = math.log(1000)  # a path is cut at this many usual peaks


def pooled(
    *, history: ej.Observations | None = None, priors: Mapping[str, Any] | None = None
) -> Callable[[ej.Observations], None]:
    """A regression of growth, pooled over locations, to forecast weekly counts.

    It takes one series of ten weeks or more, with any locations as its strata. Growth over each of
    the next four weeks is regressed on the location's and the common growth, the level, the recent
    total and the calendar. Longer forecasts go on from those four weeks. If the data have vintages,
    the last counts are replaced by their `nowcast`.

    It learns how waves turn from past ones. Without any, in the data or the `history`, it
    overshoots a peak, and can do much worse than a forecast that stays at the last count.

    The coefficients have a normal posterior in closed form, so `fit` samples only the size and the
    tails of the errors. On the fitted weeks, `predict` draws each count's final value.

    Parameters
    ----------
    history
        Earlier seasons of a related weekly signal, in any unit and for any locations. What they
        teach is the prior of the coefficients.
    priors
        A distribution or a fixed number for any of `spread` (a week's relative error),
        `tail` (the errors' degrees of freedom, less 2), and the powers by which the spread grows:
        `by_horizon`, `by_smallness` (of the count), `by_volatility`, and the changes of the last
        two with the horizon, `smallness_fade` and `volatility_fade`.
    """
    earlier = None if history is None else weekly(history, "The `history`")
    if earlier is not None and (earlier.values < 0).any():
        raise ej.DataError("The `history` has values under 0. Give a count, a rate or a share.")
    chosen = with_priors(
        {
            "spread": dist.LogNormal(math.log(0.2), 0.7),
            "tail": dist.LogNormal(math.log(4.0), 0.7),
            "by_horizon": dist.Normal(0.5, 0.2),
            "by_smallness": dist.Normal(0.3, 0.2),
            "by_volatility": dist.Normal(0.3, 0.2),
            "smallness_fade": dist.Normal(0.0, 0.1),
            "volatility_fade": dist.Normal(0.0, 0.1),
        },
        priors,
    )
    last: dict[Any, Known] = {}  # a fit and its forecast call the model several times

    def model(data: ej.Observations) -> None:
        grid = weekly(data, "The data")
        series, final, doubt = with_revisions(data, reported(grid))
        key = (series.dates[0], *series.labels, np.stack([series.values, final, doubt]).tobytes())
        if (known := last.get(key)) is None:
            known = learnt(series, final, doubt, earlier)
            last.clear()
            last[key] = known
        params = sample_all(chosen)
        counts = _Counts(known, params, grid.rows, data[series.name].shape)
        # A term for each week, and not for each count, keeps a fit of many locations small.
        ej.observe(series.name, counts.to_event(len(counts.batch_shape) - 1), data)

    return model


def _spread(params: Any, ahead: Any, size: Any, volatility: Any, xp: Any) -> Any:
    """The scale of the error in a level, `ahead` weeks on, while counts are around `size`."""
    horizon, smallness = xp.log(ahead), xp.log((1 / size + 0.01) / 0.03)
    unrest = xp.log((volatility + 0.03) / 0.15)
    return params["spread"] * jnp.exp(
        params["by_horizon"] * horizon
        + (params["by_smallness"] - params["smallness_fade"] * horizon) * smallness
        + (params["by_volatility"] - params["volatility_fade"] * horizon) * unrest
    )


class _Counts(dist.Distribution):
    """The density of each count given earlier weeks, and draws of the final and future counts."""

    support = dist.constraints.nonnegative
    draws_final_counts = True  # so a prediction shows them beside those so far
    pytree_aux_fields = ("_known", "_params", "_rows")

    def __init__(self, known: Known, params: Any, rows: np.ndarray, shape: tuple[int, ...]) -> None:
        self._known, self._params, self._rows = known, params, rows
        super().__init__(batch_shape=shape, validate_args=False)

    @property
    def mean(self) -> Any:
        """The forecast of each count, around which the probability of a range is summed."""
        known, rows = self._known, np.minimum(self._rows, len(self._known.counts) - 1)
        return known.scale.count((known.expected - known.revision)[rows]).reshape(self.batch_shape)

    def log_prob(self, value: Any) -> Array:
        known, weeks = self._known, len(self._known.counts)
        rows = np.minimum(self._rows, weeks - 1)
        counts = jnp.reshape(value, (len(rows), -1))
        size = np.exp((known.start + known.expected) / 2) * known.scale.peak
        spread = _spread(self._params, known.ahead[rows], size[rows], known.volatility[rows], np)
        miss = known.scale.level(counts, jnp) + (known.revision - known.expected)[rows]
        error = jnp.expm1(_POWER * miss) / _POWER
        df = 2 + self._params["tail"]
        terms = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(np.pi * df) / 2
        terms -= (df + 1) / 2 * jnp.log(1 + (error / spread) ** 2 / df)
        terms += _POWER * miss - jnp.log(spread * (counts + known.scale.offset))
        scored = known.scored[rows] & (self._rows < weeks)[:, None]
        return jnp.where(scored, terms, 0.0).reshape(self.batch_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            keys = jax.random.split(key, sample_shape[0])
            return jax.vmap(partial(self.sample, sample_shape=sample_shape[1:]))(keys)
        counts = _path(self._known, self._params, self._rows[-1] + 1, key)
        return jnp.round(counts[self._rows]).reshape(self.batch_shape)


def _path(known: Known, params: Any, weeks: int, key: Array) -> Array:
    """One draw of every week's final count."""
    scale, (mean, root), places = known.scale, known.coefficients, known.counts.shape[1]
    blocks = -(-(weeks - len(known.counts)) // BLOCK)
    normal_key, tail_key = jax.random.split(key)
    sizes = [places, mean.shape[1], blocks * BLOCK * (places + 1)]
    normals = jax.random.normal(normal_key, (sum(sizes),))
    revised, moved, shocks = jnp.split(normals, np.cumsum(sizes[:-1]))
    past = jnp.maximum((known.counts + 1) * jnp.exp(known.doubt * revised) - 1, 0)
    if not blocks:
        return past

    # Each week's error is a Student t. They add up as a random walk, and locations share a part.
    ahead, df = np.arange(1, BLOCK + 1)[:, None], 2 + params["tail"]
    shocks = shocks.reshape(blocks, BLOCK, places + 1).cumsum(axis=1) / np.sqrt(ahead)
    shocks = known.shared**0.5 * shocks[..., :1] + (1 - known.shared) ** 0.5 * shocks[..., 1:]
    shocks *= jnp.sqrt(df / jax.random.chisquare(tail_key, df, (blocks, 1, places)))
    coefficients, shares = mean + root @ moved, np.sqrt(scale.peak) / np.sqrt(scale.peak).sum()

    def block(state: State, given: tuple[Array, Array]) -> tuple[State, Array]:
        day, errors = given
        start = state.levels[-1]
        expected = start + coefficients @ predictors(state, day, shares, scale.peak, jnp).T
        size = jnp.exp((start + expected) / 2) * scale.peak
        errors *= _spread(params, ahead, size, state.volatility, jnp)
        levels = expected + jnp.log(jnp.maximum(1 + _POWER * errors, 0)) / _POWER
        levels = jnp.clip(levels, scale.level(0), _HIGHEST_LEVEL)
        for level in levels:
            state = state.after(level, jnp)
        return state, levels

    state = State(*(each[-1] for each in known.course.states))
    state = state._replace(levels=scale.level(past[-MEMORY:], jnp))
    days = pd.date_range(
        known.last_date, periods=blocks, freq=f"{7 * BLOCK}D"
    ).day_of_year.to_numpy()
    _, levels = jax.lax.scan(block, state, (days, shocks))
    return jnp.concatenate([past, scale.count(levels.reshape(-1, places), jnp)])
