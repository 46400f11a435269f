"""Draws from NumPyro's censored distributions, whose own draws ignore the censoring."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from epijax.program._series import layers

CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)


class Flags(NamedTuple):
    """Which values are censored on each side. None for a side that the distribution lacks."""

    left: Any
    right: Any


def flags_of(distribution: dist.Distribution, shape: tuple[int, ...]) -> Flags | None:
    """For values of this shape. None for a distribution that is not censored."""
    for layer in layers(distribution):
        if isinstance(layer, dist.LeftCensoredDistribution):
            return Flags(jnp.broadcast_to(layer.censored, shape), None)
        if isinstance(layer, dist.RightCensoredDistribution):
            return Flags(None, jnp.broadcast_to(layer.censored, shape))
        if isinstance(layer, dist.IntervalCensoredDistribution):
            sides = layer.left_censored, layer.right_censored
            return Flags(*(jnp.broadcast_to(side, shape[:-1]) for side in sides))
    return None


def censored(draw: Array, flags: Flags | None, values: Any) -> Array:
    """A draw of a whole series, censored as its `values` are. Rows without one stay as they are."""
    if flags is None:
        return draw
    if flags.right is None:
        return _raised(draw, flags.left, values)
    if flags.left is None:
        return -_raised(-draw, flags.right, -values)
    return _in_pairs(draw, flags, values)


def _raised(draw: Array, flagged: Array, values: Any) -> Array:
    """Censored values are their own limits. Where they share one, it holds on other rows too."""
    present = ~jnp.isnan(values)
    flagged &= present
    highest = jnp.where(flagged, values, -jnp.inf).max()
    shared = jnp.all(~present | (values >= highest))
    limit = jnp.where(flagged, values, jnp.where(present & shared, highest, -jnp.inf))
    return jnp.maximum(draw, limit)


def _in_pairs(draw: Array, flags: Flags, values: Any) -> Array:
    """Each value is a pair of ends. A draw outside the row's range is both of its own."""
    low, high, (left, right) = values[..., 0], values[..., 1], flags
    between = (left | (draw >= low)) & (right | (draw <= high))
    inside = jnp.where(left & right, (draw < low) | (draw > high), between)
    return jnp.where(inside[..., None], values, draw[..., None])
