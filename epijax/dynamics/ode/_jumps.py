"""The times at which an ODE's field jumps, read from its trace.

A value is followed for as long as it is made of straight lines in time. Where two such values are
compared, the field can jump only where a line of one crosses a line of the other. A crossing that
is no jump costs the solver one step, and does no harm. A remainder, such as `t % 7`, is a line that
starts again in each period, and so do its crossings.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from epijax.runtime._jaxprs import Traced, is_traced
from epijax.runtime._private import Literal, eval_jaxpr, summarize

_DECLARED = "epijax_declared_jumps"
_MOST_LINES = 16
# Stopping more often than this would use up the solver's usual steps by itself.
_MOST_TURNS = 1500
COMPARISONS = {"lt", "le", "gt", "ge", "sign"}
STAIRS = {"floor", "ceil", "round", "rem"}
CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
# These compare only to choose between formulas that join up.
CONTINUOUS_CALLS = {"_interp", *dir(special)}
# Linear in all their arguments together.
_LINEAR = {
    "add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "transpose",
    "concatenate", "stack", "reduce_sum", "copy", "convert_element_type",
}  # fmt: skip


class Jumps(NamedTuple):
    """`unknown` are the places in the code of other jumps, whose times depend on traced values."""

    times: list[Any]
    unknown: list[str]
    repeated: list[tuple[Any, float]]  # times, and the period with which they come again

    def within(self, t0: Any, length: float) -> list[Any]:
        """All the times, with the repeated ones for this `length` of time from `t0`."""
        found = list(self.times)
        for period in dict.fromkeys(period for _, period in self.repeated):
            firsts = [times for times, own in self.repeated if own == period]
            fixed = np.concatenate([[], *(np.ravel(x) for x in firsts if not is_traced(x))])
            phases = np.unique(np.round(fixed[np.isfinite(fixed)] % period / period, 12) % 1)
            turns = np.arange(math.ceil(length / period) + 1)
            if len(turns) > _MOST_TURNS:
                continue
            for first in (period * phases, *(x for x in firsts if is_traced(x))):
                first = jnp.reshape(first, (-1, 1))
                earlier = jax.lax.stop_gradient(jnp.ceil((t0 - first) / period))
                found.append(first + period * (earlier + turns))
        return found


class _Later:
    """A value that is computed once, and only if a crossing needs it."""

    def __init__(self, compute: Callable[..., Any], *inputs: "_Later") -> None:
        self._compute, self._inputs = compute, inputs
        self._result: list[Any] = []

    def __call__(self) -> Any:
        stack = [self]  # a rate can be too long for recursion
        while stack:
            if waiting := [each for each in stack[-1]._inputs if not each._result]:
                stack += waiting
            elif not (top := stack.pop())._result:
                top._result.append(top._compute(*(each._result[0] for each in top._inputs)))
        return self._result[0]


class _Line(NamedTuple):
    """offset + slope × t, where None is a slope of 0."""

    offset: _Later
    slope: _Later | None = None


class _Value(NamedTuple):
    """At any time, each element is on one of `lines`. With none, it is some other function."""

    lines: Sequence[_Line]
    timed: bool
    traced: bool
    period: float = 0.0  # after which its lines start again, if they do


def declared() -> Any:
    """A context for code that needs no search: it has no jumps, or it lists them itself."""
    return jax.named_scope(_DECLARED)


def is_declared(equation: Any) -> bool:
    return _DECLARED in str(equation.source_info.name_stack)


def find_jumps(field: Traced) -> Jumps:
    """Those of a function of a time and a state. Jumps that follow the state are left out."""
    clock = field._closed.in_avals[0]
    time = _Value([_Line(_filled(0, clock), _filled(1, clock))], True, False)
    jumps = Jumps([], [], [])
    _follow(field._closed, [time, *[None] * (len(field._closed.in_avals) - 1)], jumps, None)
    return jumps


def _follow(closed: Any, given: list[_Value | None], jumps: Jumps, call: Any) -> list[Any]:
    """The outputs of a trace. None stands for a value that is not followed."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, map(_constant, closed.consts), strict=True))
    values = known | dict(zip(jaxpr.invars, given, strict=True))

    def read(atom: Any) -> _Value | None:
        return _constant(atom.val) if isinstance(atom, Literal) else values.get(atom)

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        if (any(inputs) or not inputs) and not is_declared(equation):
            outputs = _outputs(jaxpr, equation, inputs, jumps, call or equation)
            values.update(zip(equation.outvars, outputs, strict=False))
    return [read(atom) for atom in jaxpr.outvars]


def _outputs(jaxpr: Any, equation: Any, inputs: list[Any], jumps: Jumps, call: Any) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if all(value and len(value.lines) == 1 and not value.timed for value in inputs):
        return _fixed(jaxpr, equation, inputs)
    if name == "select_n":
        inputs = inputs[1:]  # it may be any of the cases
    timed = any(value.timed for value in inputs if value)
    traced = any(value.traced for value in inputs if value)
    if name in CALLS and params.get("name") not in CONTINUOUS_CALLS:
        return _follow(params.get("jaxpr") or params["call_jaxpr"], inputs, jumps, call)
    if name == "cond":
        for branch in params["branches"]:
            _follow(branch, inputs[1:], jumps, call)
        return []
    if not all(inputs):
        return []
    period, *others = {value.period for value in inputs if value.timed} or {0.0}
    straight = all(value.lines for value in inputs) and not others
    if name in COMPARISONS and straight:
        sides = [*inputs, _constant(0.0)][:2]
        pairs = itertools.product(*(side.lines for side in sides))
        crossings = (_crossing(a, b) for a, b in pairs if a.slope or b.slope)
        if period:
            with jax.ensure_compile_time_eval():  # so that equal ones can be merged
                jumps.repeated.extend((times, period) for times in crossings)
        else:
            jumps.times.extend(crossings)
        return []
    whole = not all(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars)
    is_stair = name in ("floor", "ceil", "rem") or whole and name == "convert_element_type"
    if is_stair and straight:
        with jax.ensure_compile_time_eval():
            if turn := _turn(name, inputs):
                lines, zero = inputs[0].lines, _constant(0.0).lines[0]
                jumps.repeated.extend((_crossing(line, zero), turn) for line in lines)
                return [_Value(lines, True, traced, turn)] * (name == "rem")
    if name in COMPARISONS | STAIRS or whole:
        if timed and traced and name not in ("eq", "ne", "is_finite"):
            jumps.unknown.append(summarize(call.source_info))
        if name != "rem":
            return []
    lines = _lines(equation, inputs) if straight else []
    return [_Value(lines, timed, traced, period)] * len(equation.outvars)


def _turn(name: str, inputs: list[_Value]) -> float:
    """The time from one step of a remainder or a rounding to the next, or 0 if it is not fixed."""
    value, size = inputs[0], inputs[1] if name == "rem" else _constant(1.0)
    slopes: list[Any] = [line.slope and line.slope() for line in value.lines]
    if (
        size.timed
        or size.traced
        or len(size.lines) != 1
        or is_traced(slopes)
        or any(x is None for x in slopes)
    ):
        return 0.0
    sizes = np.ravel(size.lines[0].offset())
    speeds = np.abs(np.concatenate([np.ravel(slope) for slope in slopes]))
    if np.ptp(sizes) or np.ptp(speeds) or not speeds[0]:
        return 0.0
    turn = float(abs(sizes[0]) / speeds[0])
    # Steps within a period, as in `floor(t % 7)`, must fit into it.
    return turn if abs(value.period / turn - round(value.period / turn)) < 1e-9 else 0.0


def _lines(equation: Any, inputs: list[_Value]) -> list[_Line]:
    """Those of an operation's result, or none if it bends them."""
    name, aval = equation.primitive.name, equation.outvars[0].aval
    options = [value.lines for value in inputs]

    def scaled(line: _Line, factor: float) -> _Line:
        def part(of: Any) -> Any:
            return of and _Later(lambda x: jnp.broadcast_to(factor * x, aval.shape), of)

        return _Line(*map(part, line))

    if name == "abs":
        found: list[Any] = [scaled(line, sign) for line in options[0] for sign in (1, -1)]
    elif name in ("max", "min", "select_n"):
        found = [scaled(line, 1) for case in options for line in case]
    else:
        some = itertools.islice(itertools.product(*options), _MOST_LINES + 1)
        found = [_combined(equation, lines) for lines in some]
    return found if all(found) and len(found) <= _MOST_LINES else []


def _combined(equation: Any, lines: Sequence[_Line]) -> _Line | None:
    name, sloping = equation.primitive.name, [line.slope is not None for line in lines]

    apply = partial(equation.primitive.bind, **equation.params)
    if name in _LINEAR:
        zeros = [_filled(0, var.aval) for var in equation.invars]
        slopes = [line.slope or zero for line, zero in zip(lines, zeros, strict=True)]
    elif (name == "mul" and not all(sloping)) or (name == "div" and not sloping[1]):
        slopes = [line.slope or line.offset for line in lines]
    else:
        return None
    offset = _Later(apply, *(line.offset for line in lines))
    return _Line(offset, _Later(apply, *slopes) if any(sloping) else None)


def _crossing(one: _Line, other: _Line) -> Any:
    slopes = [line.slope() if line.slope else 0.0 for line in (one, other)]
    gap, closing = other.offset() - one.offset(), slopes[0] - slopes[1]
    if not is_traced(closing) and np.all(closing != 0):
        return gap / closing
    return jnp.where(closing == 0, jnp.inf, gap / jnp.where(closing == 0, 1.0, closing))


def _filled(number: int, aval: Any) -> _Later:
    return _Later(partial(np.full, aval.shape, number, aval.dtype))


def _constant(value: Any) -> _Value:
    return _Value([_Line(_Later(lambda: value))], False, is_traced(value))


def _fixed(jaxpr: Any, equation: Any, inputs: list[_Value]) -> list[_Value]:
    """The results of an operation on values that never change."""
    traced = any(value.traced for value in inputs)
    pairs = zip(equation.invars, inputs, strict=True)
    given = {var: x.lines[0].offset for var, x in pairs if not isinstance(var, Literal)}

    def evaluate(*arguments: Any) -> list[Any]:
        return eval_jaxpr(only(jaxpr, equation, list(given)), [], *arguments)

    results = _Later(evaluate, *given.values())
    each = (_Later(itemgetter(index), results) for index in range(len(equation.outvars)))
    return [_Value([_Line(result)], False, traced) for result in each]


def only(jaxpr: Any, equation: Any, inputs: list[Any]) -> Any:
    """One operation of a trace, as a trace of its own."""
    return jaxpr.replace(
        constvars=[],
        invars=inputs,
        eqns=[equation],
        outvars=equation.outvars,
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
