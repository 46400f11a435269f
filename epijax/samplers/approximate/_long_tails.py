"""Which coordinates need a Yeo–Johnson transform."""

import numpy as np

from epijax.samplers.approximate._reparametrisation import YeoJohnson
from epijax.samplers.optimise._maxima import Maxima
from epijax.samplers.optimise._objective import Terms

_MOST_TRANSFORMED = 64  # each costs every evaluation two more products
_WIDE_LOG = 0.35  # the sd of a logarithm, from which zero is within three sds of the value
_FAR, _STEEPER = 4.0, 4.0  # a wall is so many times steeper than the tail, so far from the mode
_MOST_FALL = 20.0  # nats, that far down a tail; a value that is 5 sds from zero loses 16
_STEADY = 1.25  # one stretch's fall over the last's; 1 for an exponential tail, 1.67 for a normal


def long_tails(at: Maxima, terms: Terms) -> YeoJohnson:
    """For the coordinates of one maximum that are wide, near a bound, and steep away from it."""
    size, sds = len(at.position), np.linalg.norm(at.axes, axis=1)
    places = np.argsort(-sds)[: min(size, _MOST_TRANSFORMED)].astype(np.int32)
    signs, offsets = np.zeros(size), np.zeros((len(places), size))
    if len(wide := places[sds[places] > _WIDE_LOG]):
        for sign in (1.0, -1.0):
            directions = -sign * np.eye(size)[wide]
            is_long = _has_long_tail(at, directions, terms) & _may_vanish(at, directions, terms)
            signs[wide[is_long]] = sign
    if len(own := places[signs[places] != 0]):
        regression = np.linalg.lstsq(at.axes[own].T, at.axes.T)[0]
        offsets[signs[places] != 0] = signs[own, None] * regression * (signs == 0)
    return YeoJohnson(signs, at.position.copy(), places, offsets)


def _has_long_tail(at: Maxima, directions: np.ndarray, terms: Terms) -> np.ndarray:
    """Along each direction: a bound lies that way, a wall the other, and the fall is steady."""
    found = terms(at.position + _FAR * directions * np.array([-1, 1, 2, 3])[:, None, None])
    wall, *falls = np.nan_to_num(at.log_density - found.sum(axis=-1), nan=np.inf)
    # The log Jacobian of a logarithm has a slope of 1, away from its bound.
    is_logarithm = found[0, :, 1] - found[1, :, 1] > _FAR
    with np.errstate(invalid="ignore", over="ignore"):
        first, second = np.diff(falls, axis=0)
        return is_logarithm & (wall > _STEEPER * falls[0]) & (second < _STEADY * first)


def _may_vanish(at: Maxima, directions: np.ndarray, terms: Terms) -> np.ndarray:
    """Whether the value can be near zero, as the others stay, or as they make up for it.

    Those that make up for its logarithm instead, as R does for a first count, need no transform.
    """
    covariances = directions @ at.covariance
    slopes = covariances / np.sum(covariances * directions, axis=1, keepdims=True)
    made_up = (slopes - directions) * (1 - np.exp(-_FAR))
    found = terms(at.position + _FAR * directions + np.array([0 * made_up, made_up]))
    return (found.sum(axis=-1) > at.log_density - _MOST_FALL).any(axis=0)


def transformed_axes(tails: YeoJohnson, axes: np.ndarray) -> np.ndarray:
    """At the centres, where only the offsets move anything. Both have a leading axis of rows."""
    own = np.take_along_axis(tails.signs[..., None] * axes, tails.places[..., None], axis=1)
    return axes - tails.offsets.mT @ own
