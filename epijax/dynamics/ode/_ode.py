"""Solving ODEs whose states have names."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from epijax.data._observations import Observations
from epijax.data._times import as_times
from epijax.dynamics.ode import _fixed
from epijax.dynamics.ode._jumps import find_jumps
from epijax.dynamics.ode._solver import Solver, integrate, longest_step
from epijax.dynamics.ode._switches import guarded
from epijax.dynamics.ode._tsit5 import Inputs, System, time_margin
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._steps import Piecewise
from epijax.program._likelihood import Labelled, Outcome, OwnCourse, ProcessClock
from epijax.program._request import current_request
from epijax.program._trace import ask, tell
from epijax.runtime._compile import call_compiled
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import DataError, ModelError, ModelWarning, listing, unknown_name, warn
from epijax.runtime._jaxprs import Traced, is_traced
from epijax.runtime._private import active_handlers

State = dict[str, Array]
_SMALL_STATE, _SMALL_FIELD = 8, 60  # numbers, and operations


@on_cpu
def solve_ode(
    derivatives: Callable[[Any, Any, Any], Mapping[str, Any]],
    initial: Mapping[str, Any],
    times: Any,
    params: Mapping[str, Any],
    *,
    t0: Any = None,
    solver: Solver | None = None,
) -> State:
    """Solve any ODE, and return each state at `times`, with time as its first axis.

    Inside a model or under a JAX transformation a failed solve returns NaN, which `observe`
    turns into a rejection. Elsewhere it raises `ModelError`.

    Parameters
    ----------
    derivatives
        A function of `(t, x, p)` that returns each state's rate of change, by name.
    initial
        Each state at `t0`: a number or an array.
    times
        Increasing numbers or dates.
    params
        The values that `p` offers, by name.
    t0
        The start. It defaults to the first time.
    solver
        A `Solver`, for another method, other tolerances or jumps.
    """
    times, parameters, start = timeline(times, params, t0)
    state = {name: jnp.asarray(value, float) for name, value in initial.items()}

    def field(t: Array, state: State) -> State:
        place = "The function `derivatives`"
        slopes = derivatives(t, Names(state, place, "x"), parameters.at(t, place))
        if not isinstance(slopes, Mapping):
            raise ModelError(f"{place} must return a dict with the keys {listing(state)}.")
        for name in slopes.keys() - state.keys():
            raise unknown_name(f"{place} returns", name, "states", state)
        if missing := state.keys() - slopes.keys():
            raise ModelError(f"{place} returns nothing for {listing(sorted(missing))}.")
        return {
            name: fitted_to(slopes[name], state[name].shape, f"The derivative of `{name}`")
            for name in state
        }

    solver, clock = solver or Solver(), ProcessClock(start)
    if (own := own_times(times)) is None:
        return finished(*solve_states(field, state, start, times, parameters, solver), times, clock)
    grid = np.union1d(times, own)
    path, ok = solve_states(field, state, start, jnp.maximum(grid, start), parameters, solver)
    ok &= start <= times[0]
    fine = or_nan(at_times(path, grid, own), ok)
    course = OwnCourse({name: Labelled(values) for name, values in fine.items()}, {}, fine)
    return finished(at_times(path, grid, times), ok, times, clock, course=course)


def timeline(times: Any, params: Mapping[str, Any], t0: Any) -> tuple[Any, Parameters, Any]:
    """Users' times as numbers, the parameters placed on them, and the start."""
    data, end = current_request().data, -np.inf
    data = data if isinstance(data, Observations) else None
    if not is_traced(times):
        numbers, dated = as_times(times)
        if not np.all(np.diff(numbers) >= 0) or not np.isfinite(numbers).all():
            raise DataError("The times must be finite and in increasing order.")
        if dated:
            data = Observations(times, {"": np.zeros(len(numbers))})
        times = data.times if data is not None and dated else numbers
        end = times[-1]
    parameters = Parameters(params, data, end)
    return times, parameters, start_time(t0, times, parameters)


def start_time(t0: Any, times: Any, parameters: Parameters) -> Any:
    start = times[0] if t0 is None else parameters.time(t0, "`t0`")
    if not is_traced((start, times)) and start > times[0]:
        raise ModelError(
            f"The model starts at t0={float(start):g}, after the first time, {times[0]:g}. "
            "Start it earlier, or drop the earlier rows."
        )
    if not is_traced(times):
        parameters.check_from(float(times[0]))
    return start


def fitted_to(value: Any, shape: tuple[int, ...], what: str) -> Array:
    """`value` as floats of a state's shape."""
    try:
        return jnp.broadcast_to(jnp.asarray(value, float), shape)
    except (TypeError, ValueError):
        got = f"has the shape {value.shape}" if hasattr(value, "shape") else f"is {value!r}"
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise ModelError(f"{what} {got}, but must be {wanted}.") from None


def solve_states(
    field: Callable[[Array, State], State],
    initial: State,
    t0: Any,
    times: Any,
    parameters: Parameters,
    solver: Solver,
    *,
    impulse: Callable[[Array, State], State] = lambda t, state: state,
    breaks: Sequence[Any] = (),
    rates: Callable[[Array, State], State] | None = None,
) -> tuple[State, Array]:
    """The states at `times`, which mean nothing unless the solve succeeded, and whether it did.

    `impulse` changes the state at an instant that is among `breaks`, and at no other time.
    The `rates` of flows must not be negative. With none, a state may be negative by right.
    """
    y0, unravel = ravel_pytree(initial)
    fixed = current_request().fixed_steps and solver.method == "tsit5" and _fixed.layout(t0, times)
    length = _length(t0, times, parameters)
    t0, times = jnp.asarray(t0, float), jnp.asarray(times, float)

    names = sorted(initial)
    arrays = fixed or y0.size > max(len(names), _SMALL_STATE)
    cuts = np.cumsum([0, *(initial[name].size for name in names)])[:-1] if arrays else [0]
    stepped = {name: x for name, x in parameters.varying.items() if isinstance(x, Piecewise)}

    def in_pieces(t: Array, pieces: list[Array], held: State) -> list[Array]:
        with parameters.holding(held):
            if not arrays:
                return [ravel_pytree(field(t, unravel(pieces[0])))[0]]
            state = {n: x.reshape(initial[n].shape) for n, x in zip(names, pieces, strict=True)}
            slopes = field(t, state)
        return [slopes[name].ravel() for name in names]

    blank = {
        name: jax.ShapeDtypeStruct(x.levels.shape[1:], y0.dtype) for name, x in stepped.items()
    }
    sizes = np.diff([*cuts, y0.size])
    with parameters.watching() as varying:
        slope = Traced(in_pieces, t0, [jax.ShapeDtypeStruct((n,), y0.dtype) for n in sizes], blank)
    hold = Traced(
        lambda t: {
            n: x(t) if n in varying else jnp.zeros(blank[n].shape) for n, x in stepped.items()
        },
        t0,
    )
    jump = Traced(lambda t, y: ravel_pytree(impulse(t, unravel(y)))[0], t0, y0)
    flows = Traced(lambda t, y: rates(t, unravel(y)) if rates else {}, t0, y0)
    first, second = len(slope.captured), len(slope.captured) + len(hold.captured)
    system = System(
        lambda captured, held, t, pieces: slope.given(captured[:first], t, pieces, held),
        lambda captured, t: hold.given(captured[first:second], t),
        lambda captured, t, y: jump.given(captured[second:], t, y),
        tuple(map(int, cuts)),
        solver.rtol,
        solver.max_steps,
        unrolled=y0.size <= _SMALL_STATE and slope.operations <= _SMALL_FIELD,
    )
    jumps = listed_jumps(solver, parameters)
    found = find_jumps(slope)
    if found.unknown and not jumps and not callable(solver.jumps):
        warn(
            f"A rate may jump at times that depend on a parameter, at {found.unknown[0]}. The "
            "solver cannot find them, so gradients in that parameter would be wrong. Compare `t` "
            "itself, as in `t < p.day`, or list the times, as in `ej.Solver(jumps=lambda p: "
            "[p.day])`. If the rate does not jump, let that list be empty.",
            ModelWarning,
        )
    stops = [*breaks, *(value.breaks for value in varying.values()), *found.within(t0, length)]
    stops += jumps

    def solve(captured: Any, rated: Any, y0: Array, t0: Array, times: Array, stops: Any) -> Any:
        sizes = jnp.abs(lax.stop_gradient(y0))
        smallest = jnp.min(jnp.where(sizes > 0, sizes, 1.0), initial=1.0)
        atol = jnp.asarray(solver.atol or solver.rtol / 100 * smallest)
        inputs = Inputs(
            captured, y0, _edges(t0, times[-1], stops), times, atol, longest_step(solver)
        )
        inputs = inputs if callable(solver.jumps) else guarded(slope, len(cuts), inputs)
        # Such a solve has failed already, and could run to its last step. NaN ends it at once.
        doomed = _starts_backwards(flows, *lax.stop_gradient((rated, inputs)))
        given = inputs._replace(y0=jnp.where(doomed, jnp.nan, y0))
        path, ok = (
            _fixed.solve(system, *fixed, given) if fixed else integrate(solver, system, given)
        )
        # A solver can dip just below zero, which count distributions refuse.
        dip = (path < 0) & (path > -100 * atol)
        if rates is None:
            dip &= (y0 >= 0) & jnp.all(path > -100 * atol, axis=0)
        path = jnp.where(dip, 0.0, path)
        negative = _negative_rates(flows, *lax.stop_gradient((rated, inputs, path)))
        for when in negative.values():
            ok &= when == jnp.inf
        return jax.vmap(unravel)(path), ok & (t0 <= times[0]), negative

    if current_request().outline:
        (path, ok), negative = _standstill(initial, times), {}
    else:
        captured = slope.captured + hold.captured + jump.captured, flows.captured
        path, ok, negative = call_compiled(solve, *captured, y0, t0, times, stops)
    for name in (name for name, when in negative.items() if not is_traced(when) and when < np.inf):
        parameters.fault = (
            f"The rate of flow `{name}` is negative at time {float(negative[name]):.6g}, which "
            "would move people backwards. Look for a negative parameter, or for shares that add "
            "up to more than 1. For movement both ways, declare two flows."
        )
    if not active_handlers() and not is_traced(ok) and not ok:
        raise ModelError(
            parameters.fault
            or f"The ODE solve failed: it met NaN or an infinity, or needed more than "
            f"{solver.max_steps} steps. Check the rates and the initial state. If some rates are "
            'far faster than others, use `solver=ej.Solver("stiff")`; else raise its `max_steps`.'
        )
    return {name: path[name] for name in initial}, ok


def listed_jumps(solver: Solver, parameters: Parameters) -> list[Any]:
    """The times that users gave as the solver's `jumps`."""
    jumps = solver.jumps(parameters.at(None, "`jumps`")) if callable(solver.jumps) else solver.jumps
    jumps = jumps if isinstance(jumps, list | tuple) else [jumps]
    return [parameters.time(when, "`jumps`") for when in jumps]


def _length(t0: Any, times: Any, parameters: Parameters) -> float:
    """About how long a solve runs. An estimated start is allowed as long again as the data."""
    end, data = parameters.end if is_traced(times) else times[-1], parameters.data
    if not is_traced(t0):
        return max(float(end - t0), 0.0)
    first = end if data is None else data.times[0]
    first = first if is_traced(times) else min(first, times[0])
    return max(2 * float(end - first), 0.0) if np.isfinite(end) else 0.0


def _starts_backwards(flows: Traced, captured: Any, inputs: Inputs) -> Array:
    """Whether a first rate is so negative that no solver's error could excuse it."""
    start, end = inputs.edges[0], inputs.edges[-1]
    rates = flows.given(captured, start, inputs.y0).values()
    return jnp.any(jnp.array([jnp.any(rate * (end - start) < -1) for rate in rates], bool))


def _negative_rates(flows: Traced, captured: Any, inputs: Inputs, path: Array) -> State:
    """When each rate is first negative by more than a solver's error, or else infinity.

    It looks at the start, at each saved state, and just after each jump.
    """
    edges, times = inputs.edges, inputs.times
    points = [(edges[:1], inputs.y0[None]), (times, path)]
    if len(edges) > 2:
        after = jnp.minimum(edges[1:-1] + time_margin(edges), times[-1])
        points.append((after, path[jnp.searchsorted(times, after, method="scan_unrolled")]))
    when, states = (jnp.concatenate(part) for part in zip(*points, strict=True))
    found = {}
    for name, rate in jax.vmap(partial(flows.given, captured))(when, states).items():
        rate = rate.reshape(len(when), -1)
        negative = rate < -1e-4 * jnp.max(jnp.where(rate > 0, rate, 0.0)) - 1e-12
        found[name] = jnp.min(jnp.where(negative, when[:, None], jnp.inf))
    return found


@jax.jit
def _standstill(initial: State, times: Array) -> tuple[State, Array]:
    """Shaped like a solve."""
    path = {name: jnp.broadcast_to(x, (len(times), *x.shape)) for name, x in initial.items()}
    return path, times[0] <= times[-1]


def _edges(t0: Array, last: Array, stops: Sequence[Any]) -> Array:
    last = lax.stop_gradient(last)
    # Ending just after the last time lets an event at that very time happen.
    end = last + 100 * time_margin(jnp.stack([t0, last]))
    inner = [jnp.ravel(jnp.asarray(stop, float)) for stop in stops if np.size(stop)]
    if not inner:
        return jnp.stack([t0, end])
    flat = jnp.concatenate(inner)
    flat = jnp.sort(jnp.where((flat > t0) & (flat < end), flat, end))
    return jnp.concatenate([t0[None], flat, end[None]])


def safe_zeros(values: Array) -> Array:
    """Zeros as a number that `observe` takes for zero, but that can be divided by.

    NumPyro's negative binomial divides by its mean, which makes a gradient NaN at zero.
    """
    if not active_handlers() or current_request().forward_mode:
        return values
    return jnp.where(values == 0, jnp.finfo(values.dtype).tiny ** (1 / 3), values)


def or_nan(path: State, ok: Array) -> State:
    """A path for users, which tells of a failed solve by its own values."""
    return {name: jnp.where(ok, safe_zeros(values), jnp.nan) for name, values in path.items()}


def finished(
    path: State,
    ok: Array,
    times: Any,
    clock: ProcessClock,
    strata: Mapping[str, Any] | None = None,
    course: OwnCourse | None = None,
) -> State:
    """The same, and a site with the failure, and for `predict` the path if it spans the data."""
    path, outcome = or_nan(path, ok), Outcome(failed=~ok)
    if (data := _spanned(times)) is not None:
        rows = at_times(path, times, data.times)
        curves = {name: Labelled(values, strata or {}) for name, values in rows.items()}
        outcome = outcome._replace(curves=curves, clock=clock, course=course)
    tell(ask(""), outcome)
    return path


def own_times(times: Any) -> np.ndarray | None:
    """Those at which a prediction also wants a solve that a model asks for at `times`."""
    request = current_request()
    if request.own is None or request.nested or (data := _spanned(times)) is None:
        return None
    return request.own_time(data).times


def _spanned(times: Any) -> Observations | None:
    """The model's data, if all their rows are among `times`."""
    data = current_request().data
    if isinstance(data, Observations) and not is_traced(times) and np.isin(data.times, times).all():
        return data
    return None


def at_times(path: State, grid: np.ndarray, times: np.ndarray) -> State:
    """A path on `grid`, at some of its times."""
    rows = np.searchsorted(grid, times)
    return {name: rows_of(values, rows) for name, values in path.items()}


def rows_of(values: Any, rows: np.ndarray) -> Any:
    """`values[rows]`, as a slice where the rows allow, which is cheaper."""
    return values[rows[0] : rows[-1] + 1] if np.all(np.diff(rows) == 1) else values[rows]
