"""Solves by any of Diffrax's adaptive methods."""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array, lax

from epijax.dynamics.ode._tsit5 import Inputs, System, inside, time_margin


def is_solver(method: Any) -> bool:
    return isinstance(method, diffrax.AbstractAdaptiveSolver)


def solves(method: Any, system: System) -> list[Callable[[Inputs], tuple[Array, Array]]]:
    """The solve for forward-mode differentiation, and that for reverse mode."""
    method = diffrax.Kvaerno5() if method == "stiff" else method
    adjoints = diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint()
    return [partial(_diffeqsolve, method, adjoint, system) for adjoint in adjoints]


def _diffeqsolve(method: Any, adjoint: Any, system: System, inputs: Inputs) -> tuple[Array, Array]:
    """One Diffrax solve from each edge to the next."""
    captured, times, margin = inputs.captured, inputs.times, time_margin(inputs.edges)
    longest = None if isinstance(method, diffrax.AbstractImplicitSolver) else inputs.longest
    controller = diffrax.PIDController(rtol=system.rtol, atol=inputs.atol, dtmax=longest)

    def segment(state: Any, edges: Any) -> tuple[Any, None]:
        y, path, ok = state
        low, high = edges
        held = system.hold(captured, (low + high) / 2)

        def field(t: Any, y: Array, args: Any) -> Array:
            time = inside(t, low + margin, high - margin)
            return jnp.concatenate(system.field(*args, time, system.pieces(y)))

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            method,
            low,
            high,
            None,
            y,
            (captured, held),
            saveat=diffrax.SaveAt(
                ts=jnp.where(times < low, low, jnp.minimum(times, high)), t1=True
            ),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=system.max_steps,
            throw=False,
        )
        path = jnp.where(((low <= times) & (times < high))[:, None], solution.ys[:-1], path)
        solved = ok & (solution.result == diffrax.RESULTS.successful)
        moved = system.impulse(captured, high, solution.ys[-1])
        return (jnp.where(solved & (high > low), moved, y), path, solved), None

    y0 = system.impulse(captured, inputs.edges[0], inputs.y0)
    start = (y0, jnp.zeros((len(times), *y0.shape), y0.dtype), jnp.array(True))
    _, path, ok = lax.scan(segment, start, (inputs.edges[:-1], inputs.edges[1:]))[0]
    return path, ok
