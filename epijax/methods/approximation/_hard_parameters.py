"""Which parameters of a posterior are far from normal, with those that depend on them.

Each answer is a mask of coordinates. It is empty where they would be too many for a population.
"""

import numpy as np

from epijax.methods._fit_state import FitState, numbers
from epijax.program._target import Target
from epijax.program.search._redrawing import Redrawn
from epijax.samplers.approximate._hard_part import NewtonStep, compression_for
from epijax.samplers.optimise._maxima import Maxima, holding
from epijax.samplers.optimise._objective import completed, is_held

MOST_HARD = 20  # parameters; with more, a population's components are mostly noise
_MOST_FOLLOWED = 6  # as each move then costs a gradient; with more, NUTS needs fewer of those
_CURVED = 8.0  # nats lost at two standard deviations on both sides, where a normal loses 2
_APART = 2.0  # standard deviations between two modes, or times as wide, to tell them apart
_FAR = 3.5  # standard deviations, which an easy parameter passes once in 2,000 times
_INFORMED = 0.25  # of a heavy-tailed prior's width; data that leave less have cut off both tails
_GOOD_PART = 0.1  # of the mass that the worst parameter has so far out
_MOST_PROBED = 32  # points, at each of which every other parameter costs two evaluations
_MOST_SHARED = 0.3  # nats of mutual information, which cost about a third of the acceptance


def is_small_and_plain(target: Target, fit: FitState) -> bool:
    """Whether a population may take all of its parameters. It would miss a funnel's neck."""
    return target.dimension <= MOST_HARD and not fit.screen.scales.any()


def hard_parameters(target: Target, fit: FitState) -> np.ndarray:
    """As far as the search and the approximation so far have shown them."""
    if not fit.modes:
        return np.zeros(target.dimension, bool)
    top = fit.modes[0]
    sds, short = np.linalg.norm(top.axes, axis=1), target.density.short_sites
    hard, far = _on_curves(target, fit, top), [np.array([x.position for x in fit.modes])[1:]]
    # Where others move with it, no redrawn point need have seen such a tail.
    heavy = compression_for(np.nan_to_num(fit.screen.candidates)).widths
    hard[short] |= ((heavy > 0) & (sds > _INFORMED * heavy))[short]
    if missed := fit.missed:
        hard |= _far_out(missed, top)
        far.append(missed.positions[np.argsort(-missed.log_shares)])
    for other in fit.modes[1:]:
        narrow, wide = np.sort([sds, np.linalg.norm(other.axes, axis=1)], axis=0)
        hard |= np.maximum(np.abs(other.position - top.position), wide) > _APART * narrow
    hard &= ~is_held(top.axes)
    if hard.sum() > MOST_HARD:  # a vector's elements may only be dragged along by the others
        hard &= np.isin(np.arange(len(hard)), short)
    if not 0 < hard.sum() <= MOST_HARD:
        return np.zeros(target.dimension, bool)
    together = _with_correlated(hard, top)
    for points in far:
        together = with_dependants(target, fit, together, points, None)
    if together.any() or not can_be_followed(target, hard):
        return together

    # Too many move with them, so the others must follow. They are tried out along the mode's axes.
    moves = 2 * top.covariance[hard] / sds[hard, None]
    for points in [top.position + np.vstack([moves, -moves]), *far]:
        hard = with_dependants(target, fit, hard, points, newton_step(top, hard))
    return hard & can_be_followed(target, hard)


def can_be_followed(target: Target, hard: np.ndarray) -> bool:
    return bool(hard.sum() <= _MOST_FOLLOWED) and target.density.gradient is not None


def newton_step(top: Maxima, hard: np.ndarray) -> NewtonStep:
    return NewtonStep(top.position, given(top, np.flatnonzero(hard)).covariance)


def given(top: Maxima, index: np.ndarray) -> Maxima:
    """The mode of the other coordinates, with these held."""
    for coordinate in index:
        top = top._replace(axes=holding(top.axes[None], np.array([coordinate]))[0])
    return top


def followed(
    target: Target, fit: FitState, positions: np.ndarray, step: NewtonStep | None
) -> np.ndarray:
    """These positions, which differ from the mode in the hard coordinates, after any step."""
    if step is None:
        return positions
    return positions + step.along(target.gradients(numbers([fit]), positions[None], True)[0, :, 1:])


def reaches_all_modes(target: Target, fit: FitState, hard: np.ndarray) -> bool:
    """Whether the hard parameters alone, with any others that follow, lead to each known mode."""
    top, *others = fit.modes
    points = np.where(hard, [mode.position for mode in fit.modes], top.position)[1:]
    if others and can_be_followed(target, hard):
        points = followed(target, fit, points, newton_step(top, hard))
    return all(x.distance_to(point) < _FAR for x, point in zip(others, points, strict=True))


def with_dependants(
    target: Target, fit: FitState, hard: np.ndarray, points: np.ndarray, step: NewtonStep | None
) -> np.ndarray:
    """With the others whose place or width changes, as the hard ones are those of the `points`."""
    if not hard.any() or not len(points):
        return hard
    top = fit.modes[0]
    sds = 1 / np.linalg.norm(np.linalg.inv(completed(top.axes)), axis=0)
    moves = np.diag(sds)[others := np.flatnonzero(~hard)]
    shared, points = np.zeros(target.dimension), np.where(hard, points[:_MOST_PROBED], top.position)

    def place_and_precision(here: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        around = np.vstack([here, here + moves, here - moves])
        found = target.log_density(numbers([fit]), around[None])[0]
        up, down = np.split(found[1:] - found[0], 2)
        return (up - down) / 2, np.abs(up + down)

    with np.errstate(all="ignore"):
        usual_slope, usual_precision = place_and_precision(top.position)
        for slope, precision in map(place_and_precision, followed(target, fit, points, step)):
            # The divergence between two normals, to second order.
            change = (slope - usual_slope) ** 2 / 2 + np.log(precision / usual_precision) ** 2 / 4
            # A point at which the hard parameters are impossible shows nothing of the others.
            shared[others] += np.nan_to_num(np.minimum(change, 100.0)) / len(points)
    order = np.argsort(shared)
    needed = hard | np.isin(np.arange(len(hard)), order[shared[order].cumsum() > _MOST_SHARED])
    return needed & (needed.sum() <= MOST_HARD and not (needed & is_held(top.axes)).any())


def _on_curves(target: Target, fit: FitState, top: Maxima) -> np.ndarray:
    """Where the density falls steeply on both sides, though the others make up for the move."""
    sds = np.linalg.norm(top.axes, axis=1, keepdims=True)
    moves = 2 * top.covariance / np.where(sds > 0, sds, 1.0)
    sides = top.position + np.stack([moves, -moves])
    values = target.log_density(numbers([fit]), sides[None])[0]
    return ~(values > top.log_density - _CURVED).any(axis=0)


def _far_out(missed: Redrawn, top: Maxima) -> np.ndarray:
    """Those in which a good part of these points' mass is farthest from the mode, and far."""
    sds = np.linalg.norm(completed(top.axes), axis=1)
    distances = missed.changed * np.abs(missed.positions - top.position) / sds
    is_farthest = distances >= np.maximum(distances.max(axis=1, keepdims=True), _FAR)
    masses = np.exp(np.minimum(missed.log_shares, 0.0)) @ is_farthest
    return masses > _GOOD_PART * masses.max()


def _with_correlated(hard: np.ndarray, top: Maxima) -> np.ndarray:
    """With the others that they explain most at the mode, until the rest hardly depend on them."""
    axes, hard = completed(top.axes), hard.copy()
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    inverse = np.linalg.inv(axes)
    while hard.sum() <= MOST_HARD:
        # The volume of the hard ones alone, over their volume given the rest.
        spans, triangles = zip(*map(np.linalg.qr, (axes[hard].T, inverse[:, hard])), strict=True)
        if sum(np.linalg.slogdet(x)[1] for x in triangles) < _MOST_SHARED:
            return hard
        explained = np.linalg.norm(axes @ spans[0], axis=1)
        hard[np.argmax(np.where(hard, -1.0, explained))] = True
    return hard & False
