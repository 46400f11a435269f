"""A parameter that walks at random, and goes on walking in a forecast."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from epijax.data._observations import Observations
from epijax.data._wrong_type import not_observations
from epijax.dynamics.parameters._labels import is_labelled, spanned
from epijax.dynamics.parameters._parameters import TimeVarying
from epijax.dynamics.parameters._steps import Piecewise
from epijax.dynamics.parameters._walk_prior import Memory, Spread, WalkPrior
from epijax.program._likelihood import Labelled, Outcome
from epijax.program._request import current_request
from epijax.program._trace import ask, tell
from epijax.runtime._errors import DataError, ModelError

_MOST_CHANGES = 10_000


def random_walk(
    name: str,
    data: Observations,
    *,
    start: Any,
    scale: Any,
    every: float,
    log: bool = True,
    resolution: float = 0.03,
    smooth: bool = False,
    half_life: Any = None,
    towards: Any = None,
    momentum: Any = None,
    pooling: Any = None,
) -> TimeVarying:
    """A parameter that takes a normal step at regular times, to put in `params`.

    Call it inside a model. It samples the site `{name}_walk`, and `fit` stores its value on
    each date in the group `states`. Under `predict` it goes on from each draw's last value.

    Parameters
    ----------
    name
        The parameter's name.
    data
        The model's data. The first change comes `every` after their first time.
    start
        The value until the first change. An array starts an independent walk for each entry.
    scale
        The standard deviation of one change.
    every
        The time between changes.
    log
        Whether the logarithm walks, which keeps a rate positive, or the value itself.
    resolution
        Roughly the smallest change that the data can show. It leaves the prior as it is, and only
        helps samplers: the walk is centred where `scale` is larger than this, and non-centred where
        it is smaller. Raise it if the chains mix slowly in `scale`.
    smooth
        Give a smooth curve in place of steps: the cubic B-spline that has the walk's values as its
        coefficients, with a knot at each change.
    half_life
        Make the walk revert: the time in which half of its distance from `towards` fades.
    towards
        The value to which it reverts. The default is `start`.
    momentum
        The share of each change that carries on into the next, from 0 to under 1. This is a damped
        trend: a rise goes on for a while, and then levels off.
    pooling
        The correlation between the changes of the entries of `start`, from 0 to 1, so that strata
        with few counts borrow from the others. Call it outside any plate.
    """
    _check(name, data, start, scale, every, resolution, log)
    _check_law(name, log, half_life, towards, momentum, pooling)
    given, fitted = ask(name), current_request().fitted or data
    # The walk that was kept with a draw tells how many of these rows the fit saw.
    seen = len(given.kept.get(name, fitted))
    # A spline also leans on the next two values.
    count, total = (_changes(t, every) + 2 * smooth for t in (fitted.times[:seen], data.times))
    first, goal = (jnp.asarray(x, float) for x in (start, start if towards is None else towards))
    first, goal = (jnp.log(first), jnp.log(goal)) if log else (first, goal)
    options = [
        None if x is None else jnp.asarray(x, float) for x in (scale, half_life, momentum, pooling)
    ]
    shape = jnp.broadcast_shapes(
        first.shape, goal.shape, *(x.shape for x in options if x is not None)
    )
    if pooling is not None and (not shape or np.ndim(scale) or np.ndim(pooling)):
        raise ModelError(
            f"`pooling` of `{name}` needs an array as `start`, and one number each for `scale` and "
            "`pooling`."
        )
    first, goal, scale, half_life, momentum, pooling = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape)[..., None], (first, goal, *options)
    )
    memory = Memory(None if half_life is None else 0.5 ** (every / half_life), momentum)
    centre = jnp.broadcast_to(first, (*shape, total))
    if half_life is not None:
        centre = goal + (first - goal) * memory.level ** np.arange(1.0, total + 1)
    spread = Spread(scale)
    if pooling is not None:
        common = 1 + (math.prod(shape) - 1) * pooling
        spread = Spread(scale * jnp.sqrt(1 - pooling), scale * jnp.sqrt(common))

    levels = _walked(name, centre, count, spread, memory, resolution)
    # A plate around the call adds axes to the draws.
    levels = jnp.concatenate([jnp.broadcast_to(first, (*levels.shape[:-1], 1)), levels], axis=-1)
    levels = jnp.moveaxis(levels, -1, 0)
    walk: TimeVarying
    if smooth:
        walk = Spline(levels, float(data.times[0]), float(every), log)
        values = jax.vmap(walk)(data.times)
    else:
        changes = data.times[0] + every * np.arange(1, len(levels) + 1)
        # A change that misses a row by rounding alone happens at that row.
        rows = np.searchsorted(data.times, changes - 1e-6 * every)
        rows = data.times[np.minimum(rows, len(data) - 1)]
        changes = np.where(np.abs(rows - changes) <= 1e-6 * every, rows, changes)
        levels = jnp.exp(levels) if log else levels
        values = levels[np.searchsorted(changes, data.times, side="right")]
        walk = Walk(levels, changes[:-1], float(changes[-1]), float(every))
    tell(given, Outcome(kept={name: spanned(values, data.labels) or Labelled(values)}))
    return walk


def _walked(
    name: str, centre: Any, count: int, spread: Spread, memory: Memory, resolution: float
) -> Any:
    """A path about `centre`, whose first `count` values are fitted, and the rest drawn ahead."""
    path = jnp.zeros_like(centre[..., :0])
    if count:
        # The site never narrows past `resolution`, so there is no funnel as `scale` goes to 0.
        width = jax.tree.map(lambda sd: jnp.hypot(sd, resolution), spread)
        drawn = numpyro.sample(f"{name}_walk", WalkPrior(centre[..., :count], width, memory))
        if spread.common is not None and drawn.ndim > centre.ndim:
            raise ModelError(f"The walk `{name}` has `pooling`, so call it outside the plate.")
        path = jax.tree.map(jnp.divide, spread, width).times(drawn - centre[..., :count])
    if (more := centre.shape[-1] - count) > 0:
        normal = dist.Normal().expand((*path.shape[:-1], more)).to_event(1)
        shocks = spread.times(numpyro.sample(f"{name}_walk_ahead", normal))
        path = jnp.broadcast_to(path, (*shocks.shape[:-1], count))
        ahead = memory.path(jnp.concatenate([memory.shocks(path), shocks], axis=-1))[..., count:]
        path = jnp.concatenate([path, ahead], axis=-1)
    return centre + path


class _Drawn(TimeVarying):
    until: float  # the first time for which it was not drawn

    @property
    def ends_with_data(self) -> bool:
        return True

    def on(self, data: Observations | None, end: float) -> Any:
        if end > self.until:
            raise ModelError(
                f"The random walk is drawn up to time {self.until:g}, but the model runs to "
                f"{end:g}. To go past the data, use `ej.predict(..., horizon=)`."
            )
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Walk(_Drawn, Piecewise):
    until: float = field(metadata={"static": True})
    every: float = field(metadata={"static": True})

    def __call__(self, t: Any) -> Any:
        if not (count := len(self.changes)):
            return self.levels[0]
        # The changes are evenly spaced, so only the nearest needs comparing.
        nearest = jnp.clip(jnp.round((t - self.until) / self.every) + count, 0, count - 1).astype(
            int
        )
        return self.levels[nearest + (t - jnp.asarray(self.changes)[nearest] >= 0)]

    def average(self, t: Any, span: Any) -> Any:
        if not (isinstance(span, float) and 0 < span <= self.every):
            return super().average(t, span)
        # Such a step meets two values at most, however many there are.
        last = len(self.levels) - 1
        place = (t - self.until) / self.every + last + 1
        index = jnp.floor(place + 1e-9)
        later = jnp.maximum((place - index - 1) * self.every / span + 1, 0.0)
        now, then = (self.levels[jnp.clip(index + k, 0, last).astype(int)] for k in (0, 1))
        return now + later * (then - now)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Spline(_Drawn):
    """A cubic B-spline whose coefficient k is at `first + k * every`. Its ends are level."""

    coefficients: Any
    first: float = field(metadata={"static": True})
    every: float = field(metadata={"static": True})
    log: bool = field(metadata={"static": True})

    @property
    def until(self) -> float:  # type: ignore[override]
        return self.first + self.every * (len(self.coefficients) - 2)

    @partial(jax.jit, inline=True)  # a model reads it many times, and this traces it once
    def __call__(self, t: Any) -> Any:
        last = len(self.coefficients) - 3
        place = jnp.clip((t - self.first) / self.every, -1, last + 1)
        index = jnp.minimum(jnp.floor(place), last)
        u, v = place - index, 1 - (place - index)
        weights = jnp.stack([v**3, 4 - 3 * u * u * (1 + v), 4 - 3 * v * v * (1 + u), u**3]) / 6
        near = self.coefficients[jnp.maximum(index.astype(int) + np.arange(-1, 3), 0)]
        value = (weights.reshape(4, *[1] * (near.ndim - 1)) * near).sum(axis=0)
        return jnp.exp(value) if self.log else value

    @property
    def breaks(self) -> np.ndarray:
        # A solver that did not stop at each knot could step over a short rise.
        return np.arange(self.first, self.until, self.every)


def _changes(times: np.ndarray, every: float) -> int:
    count = int((times[-1] - times[0]) / every + 1e-6)
    if count > _MOST_CHANGES:
        raise ModelError(
            f"A random walk with every={every:g} changes {count:,} times over these data; the "
            f"limit is {_MOST_CHANGES:,}. Raise `every`."
        )
    return count


def _check(
    name: Any, data: Any, start: Any, scale: Any, every: Any, resolution: Any, log: bool
) -> None:
    if isinstance(name, str) and not isinstance(data, Observations):
        raise not_observations(data, "`random_walk`")
    if not isinstance(name, str):
        raise DataError('Call it as ej.random_walk("beta", data, start=..., scale=..., every=7).')
    what = f"The random walk `{name}`"
    for argument, value in (("every", every), ("resolution", resolution)):
        if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
            raise ModelError(f"{what} needs `{argument}` as a fixed, positive number, not {value}.")
    for argument, value, positive in (("start", start, log), ("scale", scale, True)):
        if is_labelled(value) or isinstance(value, dist.Distribution):
            raise ModelError(
                f"{what} needs `{argument}` as a number, a draw of `numpyro.sample`, or a plain "
                "array in the order of the strata."
            )
        if positive and not isinstance(value, jax.Array) and not np.all(np.asarray(value) > 0):
            hint = " To walk in the value itself, give `log=False`." * (argument == "start")
            raise ModelError(f"{what} needs a positive `{argument}`, not {value}.{hint}")


def _check_law(
    name: str, log: bool, half_life: Any, towards: Any, momentum: Any, pooling: Any
) -> None:
    what = f"The random walk `{name}`"
    if towards is not None and half_life is None:
        raise ModelError(f"{what} has `towards`, so it needs a `half_life`, such as 28.")
    for argument, value, wanted, allowed in (
        ("half_life", half_life, "over 0", lambda x: x > 0),
        ("towards", towards, "over 0" if log else "finite", lambda x: x > (0 if log else -np.inf)),
        ("momentum", momentum, "from 0 to under 1", lambda x: (x >= 0) & (x < 1)),
        ("pooling", pooling, "from 0 to 1", lambda x: (x >= 0) & (x <= 1)),
    ):
        if value is None or isinstance(value, jax.Array):
            continue
        plain = not is_labelled(value) and np.asarray(value).dtype.kind in "fiu"
        if not (plain and np.all(allowed(np.asarray(value)))):
            raise ModelError(
                f"{what} needs `{argument}` {wanted}, as a number, a draw of `numpyro.sample` or "
                f"a plain array; got {value}."
            )
