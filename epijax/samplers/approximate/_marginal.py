"""The scales of a hierarchy, by the Laplace approximation of their marginal posterior.

The joint mode is of no use for them: it shrinks a centred scale to zero, and inflates a
non-centred one. This follows Rue, Martino and Chopin (2009), along one scale at a time.

Everything here has a leading axis of rows, one for each mode of each fit.
"""

from typing import Any, NamedTuple

import numpy as np

from epijax.runtime._vectorised import put, take, writable
from epijax.samplers.optimise._maxima import Effort, Maxima, holding, maximise
from epijax.samplers.optimise._objective import Objective, is_held

MOST_SCALES = 4  # each costs some twenty Hessians, and a table
_LEAST_EFFECT = 2.0  # at which the joint mode is about a standard deviation off
_PROBES = 8  # directions along which an effect is measured
_LONGEST_MOVE = 0.75  # of a scale, from which the other coordinates can still be guessed
_WIDEST_SPACING, _SPACING = 0.6, 1.3  # between nodes: as it stands, and in standard deviations
_MOST_MOVES = 12
# The volume changes in proportion to an error in the maximum, so that must be small.
_EFFORT = Effort(tolerance=1e-4, hessians=8, steps=30, span=0.01, central=False, mismatch=5.0)


class Scales(NamedTuple):
    """Each row has the same number of places, and uses the first of them."""

    used: Any
    index: Any  # among the coordinates

    def mask(self, dimension: int) -> np.ndarray:
        return (self.used[..., None] & (self.index[..., None] == np.arange(dimension))).any(axis=-2)


class Peak(NamedTuple):
    """Of the marginal posterior."""

    maxima: Maxima  # of the other coordinates
    spacing: Any  # of nodes that suits each scale


def choose_scales(
    objective: Objective, maxima: Maxima, candidates: np.ndarray, barred: np.ndarray
) -> tuple[Scales, Maxima]:
    """The `candidates` on which the curvature in the others most depends, and `maxima` given them.

    Those that are held already come first. Each of the rest is judged with the earlier ones fixed.
    `barred` is a mask of the coordinates, for each row.
    """
    (count, dimension), maxima = maxima.position.shape, writable(maxima)
    places = min(len(candidates), MOST_SCALES, dimension - 1)
    held = is_held(maxima.axes)[:, candidates]
    order = np.argsort(~held, axis=1, kind="stable")[:, :places]
    scales = Scales(np.take_along_axis(held, order, 1), candidates[order].astype(np.int32))
    rows = np.arange(count)
    while len(rows := rows[scales.used[rows].sum(axis=1) < places]):
        effects = np.transpose(
            [_effect(objective, rows, take(maxima, rows), k) for k in candidates]
        )
        effects = effects * ~barred[rows][:, candidates]
        matters = effects.max(axis=1) > _LEAST_EFFECT
        rows, chosen = rows[matters], candidates[effects.argmax(axis=1)[matters]]
        if len(rows):
            place = scales.used[rows].sum(axis=1)
            scales.used[rows, place], scales.index[rows, place] = True, chosen
            maxima.axes[rows] = holding(maxima.axes[rows], chosen)
    return scales, maxima


def log_marginal(maxima: Maxima) -> np.ndarray:
    return np.where(maxima.settled, maxima.log_mass, -np.inf)


def find_peak(objective: Objective, start: Maxima, scales: Scales) -> Peak:
    """By Newton's method along each scale, on parabolas through its neighbouring nodes."""
    top = writable(maximise(objective, start.position, start.axes, _EFFORT))
    spacing = np.full(scales.used.shape, _WIDEST_SPACING / 2)
    rows = np.flatnonzero(scales.used.any(axis=1) & top.settled)
    for _ in range(_MOST_MOVES):
        if not len(rows):
            break
        row, place = np.nonzero(scales.used[rows])
        owner, step = rows[row], spacing[rows[row], place]
        moves = np.eye(top.position.shape[1])[scales.index[owner, place]] * step[:, None]
        both = np.repeat(owner, 2)
        sides = moved(
            objective, both, take(top, both), np.hstack([-moves, moves]).reshape(len(both), -1)
        )
        # A side with no maximum counts as a steep fall.
        below, above = (
            np.maximum(log_marginal(sides) - log_marginal(top)[both], -50).reshape(-1, 2).T
        )
        slope, curvature = (above - below) / 2, np.maximum(-(above + below), 1e-3)
        spacing[owner, place] = np.clip(_SPACING * step / np.sqrt(curvature), 0.01, _WIDEST_SPACING)

        newton = np.clip(slope / curvature, -_LONGEST_MOVE / step, _LONGEST_MOVE / step)
        gain = np.bincount(row, newton * (slope - newton * curvature / 2))
        move = np.add.reduceat(newton[:, None] * moves, np.flatnonzero(place == 0))
        # The nodes reach well beyond the peak, so half a standard deviation is near enough.
        rows, move = rows[gain > 0.125], move[gain > 0.125]
        rows = _move_if_higher(objective, top, rows, move)
    return Peak(top, spacing)


def moved(objective: Objective, rows: np.ndarray, near: Maxima, moves: np.ndarray) -> Maxima:
    """The maxima once the held coordinates have made these moves."""
    here, short = near.position[:, None], 1e-3
    points = here + np.array([[0], [short]]) * moves[:, None]
    gradients = objective.along(rows, points, near.axes, near.log_density)
    tangents = near.axes @ np.nan_to_num(np.diff(gradients, axis=1).mT / short)
    guesses = here + moves[:, None] + np.array([[0], [1]]) * tangents.mT
    values = objective.evaluate(rows, guesses)
    values = np.nan_to_num(values if objective.differenced else values[..., 0], nan=-np.inf)
    starts = guesses[np.arange(len(rows)), values.argmax(axis=1)]
    return maximise(objective.for_rows(rows), starts, near.axes, _EFFORT)


def _move_if_higher(
    objective: Objective, top: Maxima, rows: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """The rows that moved. Scales that act together overshoot, so a third of a move is tried."""
    higher = np.zeros(len(rows), bool)
    for share in (1, 1 / 3):
        if len(trying := np.flatnonzero(~higher)):
            old = take(top, rows[trying])
            new = moved(objective, rows[trying], old, share * moves[trying])
            higher[trying] = better = log_marginal(new) > log_marginal(old)
            put(top, rows[trying[better]], take(new, better))
    return rows[higher]


def _effect(objective: Objective, rows: np.ndarray, at: Maxima, index: int) -> np.ndarray:
    """The change in the curvature along random directions, as a coordinate moves by its sd.

    Its mean is twice the slope of the log volume, and its spread shows how the directions turn.
    """
    own = at.axes[:, None, index]
    own = own / np.maximum(np.linalg.norm(own, axis=-1, keepdims=True), 1e-300)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, own.shape[-1]))
    probes, shift, step = signs - signs @ own.mT * own, 0.1, 0.05
    corners = [a * shift * own + b * step * probes for a in (-1, 1) for b in (-1, 1)]
    points = at.position[:, None] + np.hstack(corners) @ at.axes.mT
    gradients = objective.along(rows, points, at.axes, at.log_density).reshape(
        len(rows), 4, _PROBES, -1
    )
    with np.errstate(all="ignore"):
        changes = np.einsum("c,ncpd,npd->np", [1, -1, -1, 1], gradients, probes) / (
            4 * shift * step
        )
        return np.nan_to_num(np.sqrt(np.mean(changes**2, axis=1)))
