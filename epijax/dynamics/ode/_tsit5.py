"""The Tsit5 method in a loop small enough for XLA to compile whole.

`diffrax.diffeqsolve` gives the same answers, but takes twice as long to run and several times
as long to compile. The state is one flat vector. Step sizes are constants to differentiation,
except that a step which ends on an edge moves with that edge.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._tableau import DENSE, ERROR, SOLUTION, STAGES, A, C


class System(NamedTuple):
    """The fixed part of a problem.

    The field takes and gives the state in pieces, since XLA does not vectorise across a join.
    """

    field: Callable[..., list[Array]]  # of (captured, held, t, pieces)
    hold: Callable[..., Any]  # of (captured, t): what is constant between two edges
    impulse: Callable[..., Array]  # of (captured, t, y): the state just after t
    cuts: tuple[int, ...]  # where each piece starts
    rtol: float
    max_steps: int
    unrolled: bool  # a copy of the field for each stage: faster to run, and slower to compile

    def pieces(self, y: Array) -> list[Array]:
        return [y[a:b] for a, b in zip(self.cuts, (*self.cuts[1:], None), strict=True)]

    def joined(self, table: Array, row: Any, pieces: list[Array]) -> Array:
        """`table` with these pieces as a row."""
        for cut, piece in zip(self.cuts, pieces, strict=True):
            table = lax.dynamic_update_slice(
                table, piece[None], (row, cut), allow_negative_indices=False
            )
        return table


class Inputs(NamedTuple):
    captured: Any
    y0: Array
    edges: Array  # sorted: the start, each break, and an end just after the last of `times`
    times: Array
    atol: Array
    longest: Any = None  # step, if there is a limit


class _Loop(NamedTuple):
    t: Array
    y: Array
    slope: Array
    slope_known: Array
    size: Array
    saved: Array
    path: Array
    tries: Array
    steps: Array
    tape: Any


def time_margin(edges: Array) -> Array:
    """A time too short to matter and too long to be lost to rounding."""
    edges = lax.stop_gradient(edges)
    return 64 * jnp.finfo(edges.dtype).eps * (1 + jnp.abs(edges[0]) + jnp.abs(edges[-1]))


def inside(t: Any, low: Array, high: Array) -> Array:
    """`t` kept within limits, with its derivative untouched."""
    return t + lax.stop_gradient(jnp.clip(t, low, high) - t)


def solve(system: System, inputs: Inputs) -> tuple[Array, Array]:
    """The state at each time, and whether the solve succeeded. Forward-mode differentiable."""
    return _integrate(system, inputs, taping=False)[0]


def solve_for_reverse_mode(system: System, inputs: Inputs) -> tuple[Array, Array]:
    """The same, with the exact adjoint of the steps taken."""

    def forward(inputs: Inputs) -> tuple[Any, Any]:
        solution, end = _integrate(system, inputs, taping=True)
        return solution, (inputs, end.tape, jnp.where(solution[1], end.steps, 0))

    def backward(residuals: Any, cotangents: Any) -> tuple[Inputs]:
        inputs, tape, steps = residuals
        return (_adjoint(system, inputs, tape, steps, cotangents[0]),)

    solver = jax.custom_vjp(lambda inputs: solve(system, inputs))
    solver.defvjp(forward, backward)
    return solver(inputs)


def _segment(edges: Array, t: Array) -> tuple[Array, Array]:
    """The edges before and after `t`."""
    if len(edges) == 2:
        return edges[0], edges[1]
    after = jnp.sum(edges[:-1] <= t)
    return edges[after - 1], edges[after]


def _row(table: Any, index: Any) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _field_between(system: System, low: Array, high: Array, margin: Array) -> Callable[..., Any]:
    @jax.jit  # so that it is traced once
    def field(captured: Any, held: Any, t: Array, pieces: list[Array]) -> list[Array]:
        # A stage on an edge must see the rates of its own side.
        return system.field(captured, held, inside(t, low + margin, high - margin), pieces)

    return field


def _slopes(system: System, field: Any, t: Array, h: Array, y: Array, known: Any) -> Array:
    """The slope at each stage. `known` is the first slope and whether it holds, or None."""
    a, c = jnp.asarray(np.roll(A, -1, 0), y.dtype), jnp.asarray(C, t.dtype)
    first, holds = known or (jnp.zeros_like(y), np.False_)
    if system.unrolled and known:
        found = lax.cond(holds, lambda: [first], lambda: field(t, [y]))
        for i in range(1, STAGES):
            found += field(t + C[i] * h, [y + h * _mix(A[i], found)])
        return jnp.stack(found)

    # The loop carries each stage's state, or XLA would work it out anew for each piece.
    def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = system.joined(carry[0], i, field(t + _row(c, i) * h, system.pieces(carry[1])))
        return slopes, y + h * _mix(_row(a, i)[:-1], slopes[:-1])

    slopes = jnp.zeros((STAGES, *y.shape), y.dtype).at[0].set(first)
    start = slopes, jnp.where(holds, y + h * A[1, 0] * first, y)
    return lax.fori_loop(holds.astype(int), STAGES, stage, start)[0]


def _mix(weights: Any, slopes: Any) -> Array:
    # A matrix product would become a library call, which splits the loop.
    return sum((weights[i] * slopes[i] for i in range(1, len(slopes))), weights[0] * slopes[0])


def _interpolate(t: Array, end: Array, y: Array, slopes: Array, time: Array) -> Array:
    x, (a, b, c, d) = (time - t) / (end - t), jnp.asarray(DENSE.T, y.dtype)
    return y + (time - t) * _mix(a + x * (b + x * (c + x * d)), slopes)


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Under `vmap`, a loop whose lanes end apart would copy the whole tape at each step."""
    return flag


_in_any_lane.def_vmap(lambda size, batched, flags: (_in_any_lane(flags.any()), False))


def _integrate(system: System, inputs: Inputs, taping: bool) -> tuple[tuple[Array, Array], _Loop]:
    edges, times = inputs.edges, inputs.times
    count, margin = len(times), time_margin(edges)

    def going(loop: _Loop) -> Array:
        return (loop.saved < count) & (loop.tries < system.max_steps) & (loop.size > margin)

    def attempt(loop: _Loop) -> _Loop:
        if inputs.longest is not None:
            loop = loop._replace(size=jnp.minimum(loop.size, inputs.longest))
        t, y = loop.t, loop.y
        low, edge = _segment(edges, t)
        held = system.hold(inputs.captured, (low + edge) / 2)
        field = partial(_field_between(system, low, edge, margin), inputs.captured, held)
        reaches_edge = t + 1.01 * loop.size >= edge
        end = jnp.where(reaches_edge, edge, lax.stop_gradient(t + loop.size))
        h = end - t
        slopes = _slopes(system, field, t, h, y, (loop.slope, loop.slope_known))
        y_end = y + h * _mix(SOLUTION, slopes)

        allowed = inputs.atol + system.rtol * jnp.maximum(jnp.abs(y), jnp.abs(y_end))
        error = lax.stop_gradient(jnp.mean((h * _mix(ERROR, slopes) / allowed) ** 2))
        accepted = (error <= 1) & going(loop)
        factor = jnp.where(jnp.isnan(error), 0.2, jnp.clip(0.9 * error**-0.1, 0.2, 10.0))
        size = jnp.where(going(loop), lax.stop_gradient(h) * factor, loop.size)

        def due(state: tuple[Array, Array]) -> Array:
            return accepted & (state[0] < count) & (times[jnp.minimum(state[0], count - 1)] < end)

        def save(state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, path = state
            return row + 1, path.at[row].set(_interpolate(t, end, y, slopes, times[row]))

        saved, path = lax.while_loop(due, save, (loop.saved, loop.path))
        entry = (t, end, y, loop.saved, saved)
        crossed = accepted & reaches_edge
        return _Loop(
            t=jnp.where(accepted, end, t),
            y=jnp.where(accepted, system.impulse(inputs.captured, end, y_end), y),
            slope=jnp.where(accepted, slopes[-1], slopes[0]),
            slope_known=~crossed,
            size=jnp.where(crossed, jnp.maximum(size, loop.size), size),
            saved=saved,
            path=path,
            tries=loop.tries + ~crossed,
            steps=loop.steps + accepted,
            tape=loop.tape and jax.tree.map(lambda a, b: a.at[loop.steps].set(b), loop.tape, entry),
        )

    y0, zero = system.impulse(inputs.captured, edges[0], inputs.y0), jnp.zeros((), int)
    length = system.max_steps + len(edges)
    blank = (edges[0], edges[0], y0, zero, zero)
    start = _Loop(
        t=edges[0],
        y=y0,
        slope=jnp.zeros_like(y0),
        slope_known=jnp.array(False),
        size=lax.stop_gradient(edges[-1] - edges[0]) / 200 + 2 * margin,
        saved=zero,
        path=jnp.zeros((count, *y0.shape), y0.dtype),
        tries=zero,
        steps=zero,
        tape=tuple(jnp.zeros((length, *a.shape), a.dtype) for a in blank) if taping else None,
    )
    last = lax.while_loop(lambda x: _in_any_lane(going(x)) if taping else going(x), attempt, start)
    return (last.path, last.saved == count), last


def _adjoint(system: System, inputs: Inputs, tape: Any, steps: Array, path_bar: Array) -> Inputs:
    """Pull the cotangent of the path back through the steps on the tape."""
    floats = [value for value in inputs.captured if jnp.issubdtype(value.dtype, jnp.inexact)]

    def with_floats(values: list[Array]) -> list[Array]:
        rest = iter(values)
        return [next(rest) if jnp.issubdtype(v.dtype, jnp.inexact) else v for v in inputs.captured]

    def add(total: Any, more: Any) -> Any:
        return jax.tree.map(jnp.add, total, more)

    edges, margin = inputs.edges, time_margin(inputs.edges)
    a, c = (jnp.asarray(x, inputs.y0.dtype) for x in (A, C))

    def undo(done: Array, bars: Any) -> Any:
        y_bar, (floats_bar, edges_bar), times_bar = bars
        t, end, y, first_row, last_row = (_row(column, steps - 1 - done) for column in tape)
        (low, high), h = _segment(edges, t), end - t
        field = _field_between(system, low, high, margin)
        held, pull_held = jax.vjp(lambda x: system.hold(with_floats(x), (low + high) / 2), floats)
        slopes = _slopes(system, partial(field, inputs.captured, held), t, h, y, None)

        def finish(values: Any, t: Array, end: Array, y: Array, slopes: Array) -> Array:
            return system.impulse(with_floats(values), end, y + (end - t) * _mix(SOLUTION, slopes))

        more, *curve_bar = jax.vjp(finish, floats, t, end, y, slopes)[1](y_bar)

        def unsave(row: Array, bars: Any) -> Any:
            pull = jax.vjp(_interpolate, t, end, y, slopes, _row(inputs.times, row))[1]
            *more, time_bar = pull(_row(path_bar, row))
            return add(bars[0], more), bars[1].at[row].set(time_bar)

        curve_bar, times_bar = lax.fori_loop(first_row, last_row, unsave, (curve_bar, times_bar))
        t_bar, end_bar, y_bar, slopes_bar = curve_bar

        def arriving(i: Any, table: Array) -> tuple[Array, Array]:
            """A stage's state, and the cotangent of its slope."""
            state = y + h * _mix(_row(a, i)[:-1], slopes[:-1])
            return state, _row(slopes_bar, i) + h * _mix(_row(a.T, i)[1:], table[1:])

        # A stage's row of `table` holds the cotangent of its state.
        def unstage(count: Array, bars: Any) -> Any:
            table, (state, slope_bar), given_bar, t_bar, end_bar = bars
            i = STAGES - 1 - count
            at = floats, held, t + _row(c, i) * h, system.pieces(state)
            pull = jax.vjp(lambda x, *rest: field(with_floats(x), *rest), *at)[1]
            *more, time_bar, pieces_bar = pull(system.pieces(slope_bar))
            table = system.joined(table, i, pieces_bar)
            change = _mix(_row(a, i)[:-1], slopes[:-1])
            h_bar = _row(c, i) * time_bar + jnp.sum(_row(table, i) * change)
            ends = t_bar + time_bar - h_bar, end_bar + h_bar
            return table, arriving(jnp.maximum(i - 1, 0), table), add(given_bar, more), *ends

        given_bar = [add(floats_bar, more), jax.tree.map(jnp.zeros_like, held)]
        table = jnp.zeros_like(slopes)
        start = table, arriving(STAGES - 1, table), given_bar, t_bar, end_bar
        table, _, (floats_bar, held_bar), t_bar, end_bar = lax.fori_loop(0, STAGES, unstage, start)
        # An end of the step that is on an edge moves with it.
        for time, bar in ((t, t_bar), (end, end_bar)):
            nearest = jnp.sum(edges[:-1] < time)
            edges_bar = edges_bar.at[nearest].add(jnp.where(edges[nearest] == time, bar, 0.0))
        shared_bar = add(floats_bar, pull_held(held_bar)[0]), edges_bar
        return y_bar + _mix(np.ones(STAGES), table), shared_bar, times_bar

    zeros = jax.tree.map(jnp.zeros_like, (inputs.y0, (floats, inputs.edges), inputs.times))
    y_bar, shared_bar, times_bar = lax.fori_loop(0, steps, undo, zeros)
    y0_bar, more = jax.vjp(
        lambda y, shared: system.impulse(with_floats(shared[0]), shared[1][0], y),
        inputs.y0,
        (floats, inputs.edges),
    )[1](y_bar)
    floats_bar, edges_bar = add(shared_bar, more)
    rest = iter(floats_bar)
    captured_bar = [
        next(rest) if jnp.issubdtype(value.dtype, jnp.inexact) else None
        for value in inputs.captured
    ]
    settings_bar = jax.tree.map(jnp.zeros_like, (inputs.atol, inputs.longest))
    return Inputs(captured_bar, y0_bar, edges_bar, times_bar, *settings_bar)
