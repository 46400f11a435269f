"""The choice of ODE solver, and solves that can be differentiated either way."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from epijax.dynamics.ode import _tsit5
from epijax.dynamics.ode._tsit5 import Inputs, System
from epijax.program._request import asking, current_request
from epijax.runtime._errors import ModelError, unknown_name
from epijax.runtime._jaxprs import MOST_FORWARD_INPUTS


@dataclass(frozen=True)
class Solver:
    """How an ODE is solved.

    Parameters
    ----------
    method
        `"tsit5"`, `"stiff"` (Kvaerno5), or an adaptive Diffrax solver such as `diffrax.Dopri8()`.
    rtol, atol
        The relative and absolute tolerances of a step. `atol` defaults to `rtol / 100` times the
        smallest positive initial value (at most 1), which suits people and fractions alike.
    max_steps
        A solve that needs more steps fails.
    jumps
        Times or dates at which a rate jumps, or a function of `p` that returns them. Plain
        comparisons such as `t < p.lockdown` in a rate are found without this.
    gradient
        `"auto"`, `"forward"` or `"reverse"`. Only `jax.jvp` and `jax.jacfwd` over more than ten
        inputs need `"forward"`.
    """

    method: Any = "tsit5"
    _: KW_ONLY
    rtol: float = 1e-6
    atol: float | None = None
    max_steps: int = 4096
    jumps: Sequence[Any] | Callable[[Any], Any] = ()
    gradient: str = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.method, str) or not _diffrax().is_solver(self.method):
            _check_choice("method", self.method, ("tsit5", "stiff"))
        _check_choice("gradient", self.gradient, ("auto", "forward", "reverse"))
        if not (self.rtol > 0 and self.max_steps > 0 and (self.atol is None or self.atol > 0)):
            raise ModelError("A solver's `rtol`, `atol` and `max_steps` must be positive.")


@dataclass(frozen=True)
class _Limited(Solver):
    longest: Any = None


def limited(solver: Solver, longest: Any) -> Solver:
    """`solver`, whose explicit steps are no longer than `longest`, if that is not None.

    At a steady state no step has any error. Steps would grow until they are unstable, which
    leaves the state as it is but ruins its gradient.
    """
    given = {field.name: getattr(solver, field.name) for field in fields(Solver)}
    return solver if longest is None else _Limited(**given, longest=longest)


def longest_step(solver: Solver) -> Any:
    return solver.longest if isinstance(solver, _Limited) else None


@contextmanager
def differentiated_forwards() -> Iterator[None]:
    """For the solves within a search, which no gradient from outside reaches."""
    with asking(replace(current_request(), forward_mode=True)):
        yield


@contextmanager
def adaptive_steps() -> Iterator[None]:
    """For solves that have no rows by which to lay out fixed steps."""
    with asking(replace(current_request(), fixed_steps=False)):
        yield


def _diffrax() -> ModuleType:
    """Imported late, since the default method does without it."""
    from epijax.dynamics.ode import _diffrax

    return _diffrax


def _check_choice(argument: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise unknown_name(f"The solver's `{argument}` is", value, "choices", choices)


def integrate(solver: Solver, system: System, inputs: Inputs) -> tuple[Array, Array]:
    """The flat state at each time, and whether the solve succeeded."""
    if solver.method == "tsit5":
        forward = partial(_tsit5.solve, system)
        reverse = partial(_tsit5.solve_for_reverse_mode, system)
    else:
        forward, reverse = _diffrax().solves(solver.method, system)
    if current_request().forward_mode:
        return forward(inputs)
    return _either_mode(forward, reverse, solver.gradient)(inputs)


def _either_mode(forward: Callable[..., Any], reverse: Callable[..., Any], gradient: str) -> Any:
    """A solve that works under `jax.grad`, by whichever mode suits its number of inputs."""

    def derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
        structure: Any
        leaves, structure = jax.tree.flatten(primals[0])
        moving = {
            index: tangent
            for index, tangent in enumerate(structure.flatten_up_to(tangents[0]))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        point, unravel = ravel_pytree({index: leaves[index] for index in moving})
        direction = ravel_pytree(moving)[0]

        def at(solve: Callable[..., Any], point: Array) -> Any:
            moved = unravel(point)
            return solve(structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

        # A start at equilibrium moves with every parameter, however few they are.
        most = MOST_FORWARD_INPUTS + (0 if primals[0].longest is None else primals[0].y0.size)
        if gradient == "reverse" or (gradient == "auto" and point.size > most):
            return jax.jvp(partial(at, reverse), (point,), (direction,))

        def with_solution(point: Array) -> tuple[Array, Any]:
            solution = at(forward, point)
            return solution[0], solution

        jacobian, (path, ok) = jax.jacfwd(with_solution, has_aux=True)(point)
        change = jnp.sum(jnp.where(ok, jacobian, 0) * direction, axis=-1)
        return (path, ok), (change, jnp.zeros((), jax.dtypes.float0))

    solve = jax.custom_jvp(lambda inputs: forward(inputs))
    solve.defjvp(derivative, symbolic_zeros=True)
    return solve
