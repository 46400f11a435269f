"""The periods with which a function repeats in time, read from its trace."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from epijax.dynamics.ode._jumps import CALLS, is_declared, only
from epijax.runtime._jaxprs import Traced
from epijax.runtime._private import Literal, eval_jaxpr

# Two whole times, so that rounding `t` down to a day does not change the distance between them.
_TIMES = (0.0, 7.0 * 1461)


def find_periods(function: Traced, *others: Any) -> list[Any]:
    """That of each sine, cosine and remainder of time, in a function of a time and of `others`."""
    periods: list[Any] = []
    inputs = [tuple(map(jnp.asarray, _TIMES)), *((x,) for x in others)]
    _follow(function._closed, inputs, periods)
    return periods


def _follow(closed: Any, inputs: list[tuple[Any, ...]], periods: list[Any]) -> list[Any]:
    """The outputs. A value that moves on with time is a pair, for the two times."""
    jaxpr = closed.jaxpr
    values = {var: (x,) for var, x in zip(jaxpr.constvars, closed.consts, strict=True)}
    values |= dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> tuple[Any, ...]:
        return (atom.val,) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(atom) for atom in equation.invars]
        moves = any(len(x) == 2 for x in given) and not is_declared(equation)
        if moves and name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            values.update(zip(equation.outvars, _follow(inner, given, periods), strict=True))
            continue
        if name in ("sin", "cos", "rem") and moves and len(given[0]) == 2:
            turn = given[1][0] if name == "rem" else 2 * np.pi
            speed = jnp.ravel(jnp.abs((given[0][1] - given[0][0]) / turn)) / np.ptp(_TIMES)
            periods += list(jnp.where(speed > 0, 1 / jnp.where(speed > 0, speed, 1.0), 0.0))
            moves = False
        results = [_apply(jaxpr, equation, [x[at] for x in given]) for at in (0, -1)[: 1 + moves]]
        values.update(zip(equation.outvars, zip(*results, strict=True), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(jaxpr: Any, equation: Any, arguments: list[Any]) -> list[Any]:
    pairs = zip(equation.invars, arguments, strict=True)
    given = {var: x for var, x in pairs if not isinstance(var, Literal)}
    return eval_jaxpr(only(jaxpr, equation, list(given)), [], *given.values())
