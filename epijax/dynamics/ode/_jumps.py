"""The times at which an ODE's field jumps, read from its trace.

A value is followed for as long as it is made of straight lines in time. Where two such values are
compared, the field can jump only where a line of one crosses a line of the other. A crossing that
is no jump costs the solver one step, and does no harm.
"""

import itertools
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


def declared() -> Any:
    """A context for code that needs no search: it has no jumps, or it lists them itself."""
    return jax.named_scope(_DECLARED)


def is_declared(equation: Any) -> bool:
    return _DECLARED in str(equation.source_info.name_stack)


def find_jumps(field: Traced) -> Jumps:
    """Those of a function of a time and a state. Jumps that follow the state are left out."""
    clock = field._closed.in_avals[0]
    time = _Value([_Line(_filled(0, clock), _filled(1, clock))], True, False)
    jumps = Jumps([], [])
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
    straight = all(value.lines for value in inputs)
    if name in COMPARISONS and straight:
        sides = [*inputs, _constant(0.0)][:2]
        pairs = itertools.product(*(side.lines for side in sides))
        jumps.times.extend(_crossing(a, b) for a, b in pairs if a.slope or b.slope)
        return []
    whole = not all(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars)
    if name in COMPARISONS | STAIRS or whole:
        if timed and traced and name not in ("eq", "ne", "is_finite"):
            jumps.unknown.append(summarize(call.source_info))
        if name != "rem":
            return []
    lines = _lines(equation, inputs) if straight else []
    return [_Value(lines, timed, traced)] * len(equation.outvars)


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
