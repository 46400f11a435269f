"""Tsit5 in a fixed number of steps, so that many solves can run side by side.

A step whose error estimate is too large fails the solve, which the adaptive solver can then do.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._tableau import ERROR, STAGES, A, C
from epijax.dynamics.ode._tsit5 import Inputs, System, time_margin
from epijax.runtime._jaxprs import is_traced

# The estimate is of a lower order than the solution, and few steps come near the limit.
_SLACK = 100.0
_MOST_PARTS, _MOST_LEADING = 7, 64
_USUAL_LEADING = 8


def layout(t0: Any, times: Any) -> tuple[int, int]:
    """The intervals up to the first time, and the steps of each interval: one a day, if dated."""
    if is_traced(times) or not (gaps := np.diff(np.unique(times))).size:
        return _USUAL_LEADING, 2
    gap = float(np.median(gaps))
    leading = _USUAL_LEADING if is_traced(t0) else np.ceil((times[0] - float(t0)) / gap - 1e-9)
    return int(np.clip(leading, 1, _MOST_LEADING)), int(np.clip(np.ceil(gap), 1, _MOST_PARTS))


def solve(system: System, leading: int, parts: int, inputs: Inputs) -> tuple[Array, Array]:
    """The state at each time, and whether every step was accurate."""
    captured, edges, times = inputs.captured, inputs.edges, inputs.times
    margin, jumps = time_margin(edges), edges[1:-1]
    early = edges[0] + (times[0] - edges[0]) * np.arange(leading) / leading
    nodes = jnp.concatenate([early, times])
    rows: slice | Array = slice(leading - 1, None)
    if len(jumps):  # which come first among equals, as the state at an event is that after it
        order = jnp.argsort(nodes := jnp.concatenate([jumps, nodes]), stable=True)
        nodes, rows = nodes[order], jnp.argsort(order)[-len(times) :] - 1

    def mixed(weights: np.ndarray, slopes: list[list[Array]]) -> list[Any]:
        return [
            sum(w * x for w, x in zip(weights, own, strict=False))
            for own in zip(*slopes, strict=True)
        ]

    def interval(carry: Any, ends: tuple[Array, Array]) -> Any:
        (low, high), held = ends, system.hold(captured, sum(ends) / 2)
        h = (high - low) / parts

        def field(t: Array, y: list[Array]) -> list[Array]:
            return system.field(captured, held, jnp.clip(t, low + margin, high - margin), y)

        def step(number: Any, carry: Any) -> Any:
            (y, accurate), t = carry, low + number * h
            slopes = [field(t, y)]
            for i in range(1, STAGES):
                end = [x + h * change for x, change in zip(y, mixed(A[i], slopes), strict=True)]
                slopes.append(field(t + C[i] * h, end))
            for before, after, error in zip(y, end, mixed(ERROR, slopes), strict=True):
                allowed = inputs.atol + system.rtol * jnp.maximum(abs(before), abs(after))
                accurate &= jnp.all(abs(h * error) < _SLACK * allowed)
            if inputs.longest is not None:
                accurate &= h <= inputs.longest
            return end, accurate

        y, accurate = lax.fori_loop(0, parts, step, carry) if parts > 1 else step(0, carry)
        if len(jumps):
            flat = jnp.concatenate(y)
            y = system.pieces(jnp.where(high > low, system.impulse(captured, high, flat), flat))
        return (y, accurate), y

    first = system.pieces(system.impulse(captured, edges[0], inputs.y0)), jnp.array(True)
    (_, accurate), path = lax.scan(interval, first, (nodes[:-1], nodes[1:]))
    return jnp.concatenate([piece[rows] for piece in path], axis=1), accurate
