"""NumPyro's No-U-Turn tree and adaptation, in coordinates whitened by a covariance guess."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc_util import IntegratorState, build_tree, warmup_adapter

# position -> (log density, gradient), with a NaN log density where the evaluation failed
Slope = Callable[[Array], tuple[Array, Array]]

MAX_TREE_DEPTH = 10


class NUTSState(NamedTuple):
    white: Array  # the position is centre + root @ white
    potential: Array
    gradient: Array
    adaptation: Any
    iteration: Array
    centre: Array
    root: Array


def _adapter(warmup: int, target_acceptance: float) -> Any:
    return warmup_adapter(warmup, target_accept_prob=target_acceptance)


def init(position: Any, log_density: Any, cholesky: Any, warmup: int) -> NUTSState:
    """Start a chain. Its first leapfrog step goes without a gradient, which saves compiling one."""
    origin = jnp.zeros_like(position)
    first_step = jnp.asarray(len(position) ** -0.25, position.dtype)
    # The key serves only a search for the step size, which is off.
    adaptation = _adapter(warmup, 0.8)[0](IntegratorState(origin), jax.random.key(0), first_step)
    adaptation = adaptation._replace(rng_key=None)
    zero = jnp.zeros((), int)
    return NUTSState(origin, -log_density, origin, adaptation, zero, position, cholesky)


def step(
    key: Array, normals: Array, state: NUTSState, slope: Slope, warmup: int, target: float
) -> tuple[NUTSState, dict[str, Array]]:
    """One transition, and its position and statistics under ArviZ's names."""

    def position(white: Array) -> Array:
        return state.centre + jnp.sum(state.root * white, axis=1)

    def leapfrog(size: Array, inverse_mass: Array, point: Any) -> IntegratorState:
        at = IntegratorState(*point)
        momentum = at.r - size / 2 * at.z_grad
        white = at.z + size * inverse_mass * momentum
        value, gradient = slope(position(white))
        gradient = -jnp.sum(state.root * gradient[:, None], axis=0)
        # A NaN gradient marks a failed evaluation, at the end of the tree where it happened.
        gradient = jnp.where(jnp.isnan(value), jnp.nan, jnp.where(value > -jnp.inf, gradient, 0))
        return IntegratorState(white, momentum - size / 2 * gradient, -value, gradient)

    def kinetic(inverse_mass: Array, momentum: Array) -> Array:
        return jnp.sum(inverse_mass * momentum**2) / 2

    tuning = state.adaptation
    momentum = tuning.mass_matrix_sqrt * normals
    tree = build_tree(
        leapfrog,
        kinetic,
        IntegratorState(state.white, momentum, state.potential, state.gradient),
        tuning.inverse_mass_matrix,
        tuning.step_size,
        key,
        max_tree_depth=MAX_TREE_DEPTH,
    )
    acceptance = tree.sum_accept_probs / tree.num_proposals

    def adapt() -> Any:
        update = _adapter(warmup, target)[1]
        at = IntegratorState(tree.z_proposal)
        tuned = update(state.iteration, acceptance, at, tuning._replace(rng_key=key))
        return tuned._replace(rng_key=None)

    moved = state._replace(
        white=tree.z_proposal,
        potential=tree.z_proposal_pe,
        gradient=tree.z_proposal_grad,
        adaptation=lax.cond(state.iteration < warmup, adapt, lambda: tuning) if warmup else tuning,
        iteration=state.iteration + 1,
    )
    return moved, {
        "position": position(moved.white),
        "lp": -moved.potential,
        "acceptance_rate": acceptance,
        "diverging": tree.diverging,
        "energy": tree.z_proposal_energy,
        "evaluations": tree.num_proposals,
        "failures": jnp.isnan(tree.z_left_grad + tree.z_right_grad).any().astype(int),
        "step_size": tuning.step_size,
        "tree_depth": tree.depth,
    }
