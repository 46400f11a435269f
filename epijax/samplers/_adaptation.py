"""A chain's running mean and covariance, from which DRAM proposes.

The covariance is held as a square root and its inverse. Both have closed-form rank-one updates
(Igel, Suttorp and Hansen 2006), so it stays positive definite and is never factorised.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_WINDOW = 50  # steps between checks of the fit, in the first half of warm-up


class Adaptation(NamedTuple):
    mean: Array
    root: Array  # root @ root.T is the covariance
    inverse_root: Array
    weight: Array  # how many steps the estimate is worth
    first_stage_moves: Array  # in this window
    moves: Array


def init(mean: Array, cholesky: Array, xp: Any) -> Adaptation:
    """Start from a guess, with NumPy or JAX as `xp`."""
    # A random walk needs some d² steps to estimate a covariance. With less weight than that, a
    # good guess would be replaced by a worse estimate.
    weight = xp.asarray(20 + 5 * len(mean) ** 2, mean.dtype)
    none = xp.zeros((), np.int32)
    return Adaptation(mean, cholesky, xp.linalg.inv(cholesky), weight, none, none.copy())


def times(matrix: Array, vectors: Array) -> Array:
    """`matrix @ vector` along the last axis, in operations that XLA can fuse."""
    return jnp.sum(matrix * vectors[..., None, :], axis=-1)


def update(
    fit: Adaptation,
    position: Array,
    accepted_stage: Array,
    iteration: Array,
    warmup: ArrayLike,
    healthy_acceptance: float,
) -> Adaptation:
    """Take in one more position.

    A window in which the first stage accepts far less often than `healthy_acceptance` shows a bad
    guess, or a chain that has since travelled. The estimate then loses nearly all its weight. If
    the chain has hardly moved, there is nothing to learn from, so the covariance shrinks as well.
    """
    dimension = len(position)
    share = 1 / (fit.weight + 1)
    deviation = position - fit.mean
    whitened = times(fit.inverse_root, deviation)
    # The new covariance is (1 - share) root (I + share w w') root', and the bracket is the square
    # of I + gain w w'.
    stretch = jnp.sqrt(1 + share * jnp.sum(whitened**2))
    gain = share / (1 + stretch)
    root = fit.root + gain * times(fit.root, whitened)[:, None] * whitened
    pulled_back = times(fit.inverse_root.T, whitened)
    inverse_root = fit.inverse_root - gain / stretch * whitened[:, None] * pulled_back

    first_stage_moves = fit.first_stage_moves + (accepted_stage == 1)
    moves = fit.moves + (accepted_stage > 0)
    window_ends = (iteration + 1) % _WINDOW == 0
    checking = window_ends & (iteration < jnp.asarray(warmup) // 2)
    stuck = checking & (moves <= 1)
    restart = stuck | (checking & (first_stage_moves < _WINDOW * healthy_acceptance / 3))
    factor = jnp.sqrt(1 - share) * jnp.where(stuck, 0.2, 1.0)
    return Adaptation(
        mean=jnp.where(restart, position, fit.mean + share * deviation),
        root=root * factor,
        inverse_root=inverse_root / factor,
        weight=jnp.where(restart, 5 + dimension + dimension**2 / 4, fit.weight + 1),
        first_stage_moves=jnp.where(window_ends, 0, first_stage_moves),
        moves=jnp.where(window_ends, 0, moves),
    )
