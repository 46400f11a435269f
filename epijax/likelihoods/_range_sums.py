"""The logarithm of a probability summed, or a density integrated, from one end to another.

Distribution functions underflow in the tails, and JAX cannot differentiate most of them in all
their parameters. So the terms themselves are added, on the log scale, at points that are chosen
without derivatives. `log_f` takes an array of the ends' shape.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LogF = Callable[[Array], Array]

# So many counts at each end of a wide range are added one by one. Between them the terms are
# smooth enough for an integral, which is then right to about 1 in a million.
_END_TERMS = 20
_NEGLIGIBLE = 25.0  # nats under the largest part
# The distances from the centre at which to look for the mass.
_COUNT_DISTANCES = 3.0 ** np.arange(0, 28)
_DISTANCES = 3.0 ** np.arange(-24, 28)
# The tanh-sinh rule on (0, 1) (Takahasi and Mori 1974), whose points crowd towards both ends.
_STEPS = np.linspace(-2.4, 2.4, 41)
_POINTS = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.cosh(_STEPS) * _POINTS * (1 - _POINTS)
_WEIGHTS /= _WEIGHTS.sum()


def log_total(terms: Array) -> Array:
    """log Σ exp over the first axis, whose derivative is 0 where every term is minus infinity."""
    top = lax.stop_gradient(terms.max(axis=0))
    empty = top == -jnp.inf
    total = jnp.exp(terms - jnp.where(empty, 0.0, top)).sum(axis=0)
    return top + jnp.log(jnp.where(empty, 1.0, total))


def log_sum(log_f: LogF, first: Array, last: Array, terms: int) -> Array:
    """Over the counts from `first` to `last`, which are no more than `terms`."""
    counts = first + _along(np.arange(terms), first)
    return log_total(_weighted(log_f, counts, jnp.where(counts <= last, 1.0, 0.0), first))


def log_wide_sum(log_f: LogF, first: Array, last: Array, centre: Array) -> Array:
    """Over any number of counts. `log_f` must be smooth between them, with its mass at `centre`."""
    steps = _along(np.arange(_END_TERMS + 1), first)
    wide = last - first > 2 * _END_TERMS
    # The Euler-Maclaurin correction to the integral, from the two terms around each of its ends.
    correction = wide * _along(np.r_[np.zeros(_END_TERMS - 1), -1, 1] / 24, first)
    lowest, highest = first + steps, last - steps
    on_low = jnp.where(wide, steps < _END_TERMS, lowest <= last) + correction
    on_high = jnp.where(wide, steps < _END_TERMS, highest > first + _END_TERMS) + correction

    start = jnp.where(wide, first + _END_TERMS - 0.5, first)
    stop = jnp.where(wide, last - _END_TERMS + 0.5, first)
    points, weights = _rule(log_f, start, stop, centre, _COUNT_DISTANCES)
    points = jnp.concatenate([lowest, highest, points])
    weights = jnp.concatenate([on_low, jnp.where(jnp.isinf(last), 0.0, on_high), weights])
    return log_total(_weighted(log_f, points, weights, first))


def log_integral(log_f: LogF, low: Array, high: Array, centre: Array) -> Array:
    """From `low` to `high`, which may be infinite, of a density with its mass at `centre`."""
    points, weights = _rule(log_f, low, high, centre, _DISTANCES)
    return log_total(_weighted(log_f, points, weights, jnp.clip(centre, low, high)))


def _rule(
    log_f: LogF, low: Array, high: Array, centre: Array, distances: np.ndarray
) -> tuple[Array, Array]:
    """The points and weights of an integral, on each side of the centre as far as mass lies."""
    centre = jnp.clip(lax.stop_gradient(jnp.nan_to_num(centre)), low, high)
    sides = _along(np.array([-1.0, 1.0]), centre)
    room = jnp.minimum(jnp.stack([centre - low, high - centre]), distances[-1])

    tried = lax.stop_gradient(jnp.minimum(_along(distances, room), room))
    mass = jax.vmap(jax.vmap(log_f))(lax.stop_gradient(centre + sides * tried)) + jnp.log(tried)
    mass = lax.stop_gradient(jnp.where(jnp.isnan(mass), -jnp.inf, mass))
    scale = jnp.take_along_axis(tried, mass.argmax(axis=0)[None], axis=0)[0]
    scale = jnp.maximum(scale, distances[0])
    furthest = jnp.where(mass > mass.max(axis=0) - _NEGLIGIBLE, tried, 0.0).max(axis=0)
    reach = jnp.where(3 * furthest < room, 3 * furthest, room)

    # Even steps in log(1 + distance / scale) serve both a narrow peak and a long tail.
    length = jnp.log1p(reach / scale)
    logs = length * _along(_POINTS, room)
    points = centre + sides * scale * jnp.expm1(logs)
    weights = _along(_WEIGHTS, room) * length * scale * jnp.exp(logs)
    return points.reshape(-1, *centre.shape), weights.reshape(-1, *centre.shape)


def _weighted(log_f: LogF, points: Array, weights: Array, stand_in: Array) -> Array:
    """log(weight × f) at each point. One without weight is not read, as it may be impossible."""
    used = weights > 0
    terms = jax.vmap(log_f)(jnp.where(used, points, stand_in))
    return jnp.where(used, terms + jnp.log(jnp.where(used, weights, 1.0)), -jnp.inf)


def _along(values: np.ndarray, like: Any) -> np.ndarray:
    """Values along a new first axis, before those of `like`."""
    return values.reshape(-1, *[1] * jnp.ndim(like))
