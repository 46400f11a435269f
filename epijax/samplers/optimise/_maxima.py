"""Maxima with their curvature: BFGS, and Hessians from differences of the gradient, in turn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.runtime._vectorised import put, vectorised, writable
from epijax.samplers.optimise._bfgs import ascend
from epijax.samplers.optimise._objective import Objective, completed, is_held

_NOISE = 0.05  # nats left to gain; a solver's error can keep an optimiser from the last of them
# The spans that are tried after each stall. A thin, curved ridge needs shorter differences. A
# maximum can also sit on a crease of a solver's error, which longer ones even out.
_RETRIES = np.array([1, 1, 0.2, 5, 0.04, 10, 1])
_LONGEST_SPAN = 0.1  # standard deviations, over which a posterior's curvature changes little
_WIDE = 3.0  # a flat direction gets a standard deviation of so many units
_MOST_WIDENING = 100.0  # of an axis by one Hessian, as a smaller curvature may be rounding


class Maxima(NamedTuple):
    position: Any
    log_density: Any
    axes: Any  # a square root of the Laplace covariance
    log_volume: Any  # of the axes
    settled: Any  # whether it is a maximum, and the curvature is that there
    flat: Any  # some direction has no curvature, so its width is a stand-in

    @property
    def log_mass(self) -> Any:
        """Around it, by Laplace's method, up to a shared constant."""
        return self.log_density + self.log_volume

    @property
    def covariance(self) -> Any:
        return self.axes @ self.axes.mT

    @property
    def cholesky(self) -> np.ndarray:
        """Of one maximum's covariance, from its axes, whose square may have lost a thin one."""
        upper = np.asarray(np.linalg.qr(self.axes.T, mode="r"))
        return upper.T * np.sign(np.diag(upper))

    def distance_to(self, positions: np.ndarray) -> Any:
        """From one maximum to one position or a row of them, in its standard deviations."""
        offsets = np.where(is_held(self.axes), 0.0, positions - self.position)
        return np.linalg.norm(np.linalg.solve(completed(self.axes), offsets.T), axis=0)


class Effort(NamedTuple):
    tolerance: float  # nats left to gain
    hessians: int  # at the most
    steps: int  # of BFGS, before each Hessian
    span: float  # of the Hessian's differences, in standard deviations
    central: bool  # differences on both sides, which average over a kink, for twice the cost
    mismatch: float  # in log variance, between the axes that a Hessian is taken along and its own
    stalls: int = 6  # Hessians that may follow no gain
    hessian_first: bool = False  # far from a maximum, BFGS may leave for a long, curved valley


def maximise(
    objective: Objective,
    starts: np.ndarray,
    axes: np.ndarray,
    effort: Effort,
    units: np.ndarray | None = None,
) -> Maxima:
    """A row for each start. With `units`, the coordinates' usual ranges, flat directions count."""
    count = len(starts)
    no, stalls = np.zeros(count, bool), np.zeros(count, int)
    unknown = np.full(count, -np.inf)
    found, rows = writable(Maxima(starts, unknown, axes, unknown, no, no)), np.arange(count)
    enough = max(_NOISE, 2 * effort.tolerance)
    for hessians in range(effort.hessians if count else 0):
        steps = effort.steps if hessians or not effort.hessian_first else 1
        run = ascend(
            objective, rows, found.position[rows], found.axes[rows], effort.tolerance, steps
        )
        stalls[rows] += run.log_density < found.log_density[rows] + _NOISE
        spans = effort.span * _RETRIES.take(stalls[rows], mode="clip")
        spans = np.minimum(spans, max(effort.span, _LONGEST_SPAN))
        moves = spans[:, None, None] * run.axes.mT
        moves = np.hstack([moves, -moves]) if effort.central else moves
        gradients = objective.around(rows, run, moves)

        flat = found.flat[rows]
        floors = 0 * run.position if units is None else flat[:, None] / (_WIDE * units[rows])
        # Along a curved ridge the fall is quartic, and a full correction overshoots for ever.
        settings = np.broadcast_arrays(spans, effort.mismatch, enough, stalls[rows] >= 3)
        given = run.axes, run.gradient, gradients, floors, np.column_stack(settings)
        axes, log_volumes, settled = curvature(*given)
        possible = np.isfinite(run.log_density)
        found_now = Maxima(
            run.position, run.log_density, axes, log_volumes, settled & possible, flat
        )
        put(found, rows, found_now)
        if units is not None:
            _mark_flat(objective, found, rows[~flat], units)
        rows = rows[possible & ~found.settled[rows] & (stalls[rows] < effort.stalls)]
        if not len(rows):
            break
    return found


@vectorised(cpu_lanes=16, unoptimised=True)
def curvature(
    axes: Array, gradient: Array, around: Array, floors: Array, settings: Array
) -> tuple[Array, Array, Array]:
    """New axes, their log volume, and whether this is a maximum that the old ones suited.

    `around` holds the gradients a step along each axis, and perhaps a step back. `floors` are
    inverse standard deviations, whose precision is added to each coordinate's.
    """
    (span, mismatch, enough, damped), size, held = settings, len(axes), is_held(axes)
    if len(around) > size:
        precision = (around[size:] - around[:size]) / (2 * span)
        # At a kink, only the average gradient vanishes.
        average = around.mean(axis=0)
        gradient = jnp.where(average @ average < gradient @ gradient, average, gradient)
    else:
        precision = (gradient - around) / span
    # An axis that reaches impossible values is shortened tenfold.
    blocked = ~jnp.isfinite(precision).all(axis=1)
    precision = (precision + precision.T) / 2 + (axes.T * floors**2) @ axes
    apart = held | blocked
    precision = jnp.where(apart | apart[:, None], jnp.diag(jnp.where(held, 1.0, 100.0)), precision)

    eigenvalues, turn = jnp.linalg.eigh(precision)
    logs = jnp.log(jnp.maximum(jnp.abs(eigenvalues), _MOST_WIDENING**-2))
    matched = jnp.abs(logs) < mismatch
    change = turn * jnp.exp(-logs / jnp.where(matched | (damped == 0), 2, 4)) @ turn.T
    axes = jnp.where(held | held[:, None], 0.0, axes @ change)
    settled = jnp.all(matched & (eigenvalues > 0) & ~blocked)
    settled &= jnp.sum((gradient @ change) ** 2) / 2 < enough
    return axes, jnp.linalg.slogdet(completed(axes))[1], settled


@vectorised(cpu_lanes=16, unoptimised=True)
def holding(axes: Array, index: Array) -> Array:
    """The axes of the other coordinates, given this one."""
    own = np.arange(len(axes)) == index
    # A reflection that puts all of this coordinate's variation into its own column.
    along = axes[index] / jnp.linalg.norm(axes[index])
    mirror = along + jnp.where(along[index] < 0, -1, 1) * own
    reflected = axes - 2 * jnp.outer(axes @ mirror, mirror) / (mirror @ mirror)
    held = own | is_held(axes)
    return jnp.where(held | held[:, None], 0.0, reflected)


def _mark_flat(objective: Objective, found: Maxima, rows: np.ndarray, units: np.ndarray) -> None:
    """Where an axis is very long, and the density does not fall along it as a Gaussian's would.

    Under a flat prior the units tell nothing of a true width, so length alone is no sign.
    """
    widths = np.linalg.norm(found.axes[rows], axis=-1) / units[rows]
    if not (wide := widths.max(axis=1, initial=0) > _WIDE).any():
        return
    rows, axes = rows[wide], found.axes[rows[wide]]
    widest = axes[np.arange(len(rows)), widths[wide].argmax(axis=1)]
    axis = (axes @ widest[..., None]).mT / np.linalg.norm(widest, axis=1)[:, None, None]

    def fall(stretch: np.ndarray) -> np.ndarray:
        sides = found.position[rows, None] + stretch[:, None, None] * axis * [[1], [-1]]
        return found.log_density[rows] - objective.values(rows, sides).mean(axis=1)

    with np.errstate(all="ignore"):
        one_sd = np.nan_to_num((2 * fall(np.ones(len(rows)))) ** -0.5, posinf=0.0)
        is_bell = (np.abs(fall(one_sd) - 0.5) < 0.25) & (np.abs(fall(2 * one_sd) - 2) < 1)
    found.flat[rows[~is_bell]], found.settled[rows[~is_bell]] = True, False
