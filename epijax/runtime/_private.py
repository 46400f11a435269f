"""All that we use of JAX and NumPyro beyond their stable interfaces.

`pyproject.toml` caps both at the next untested version. To raise a cap, start here.
"""

# ruff: noqa: TID251

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer, eval_context, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, get_opaque_trace_state, jaxprs_in_params
from jax.extend.source_info_util import summarize

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "Tracer",
    "eval_context",
    "eval_jaxpr",
    "get_opaque_trace_state",
    "jaxprs_in_params",
    "summarize",
]


def default_device() -> Any:
    return jax.config.values["jax_default_device"]


def outside_any_trace() -> bool:
    with eval_context():
        outside = get_opaque_trace_state()
    return outside == get_opaque_trace_state()


def forget_traces(chosen: Callable[[Any], bool], mark: object) -> None:
    """Make `jit`, `scan` and their kin trace these functions anew. Compiled code is kept.

    That is only for those that were traced while a user context of JAX's held this `mark`.
    """
    from jax._src import ad_checkpoint, pjit
    from jax._src.interpreters import partial_eval
    from jax._src.lax.control_flow import loops

    cache: Any
    for cache in (
        partial_eval.trace_to_jaxpr,
        pjit._infer_params_cached,
        loops._fori_body_fun,
        loops._fori_scan_body_fun,
        ad_checkpoint._trace_to_jaxpr,
    ):
        # A key is (weak reference, context, ...). JAX's own functions have thousands each.
        for _, group in itertools.groupby(cache.cache_keys(), lambda key: id(key[0])):
            keys = list(group)
            function = keys[0][0]()
            if function is None or not chosen(function):
                continue
            if any(x is mark for key in keys for x in key[1]):
                cache.evict_weakref(function)


def lower_with(traced: Any, replacements: Mapping[Any, Callable[..., Any]]) -> Any:
    """Lower a trace, with a function in the place of each of these primitives in float64."""
    from jax._src.interpreters import mlir

    def rule(primitive: Any, context: Any, *operands: Any, **settings: Any) -> Any:
        if context.avals_out[0].dtype != jnp.float64:
            return mlir._lowerings[primitive].rule(context, *operands, **settings)
        return mlir.lower_fun(replacements[primitive], multiple_results=False)(context, *operands)

    rules: Any = tuple((each, functools.partial(rule, each)) for each in replacements)
    return traced.lower(_private_parameters=mlir.LoweringParameters(override_lowering_rules=rules))


@functools.cache
def keep_given_means() -> None:
    """Have each `NegativeBinomial2` note its mean, as `_given_mean`. Nothing else changes.

    It keeps only concentration / mean, from which an infinite concentration erases the mean.
    """
    from numpyro.distributions import NegativeBinomial2

    build = NegativeBinomial2.__init__

    @functools.wraps(build)
    def noting(self: Any, mean: Any, concentration: Any, **options: Any) -> None:
        build(self, mean, concentration, **options)
        if not isinstance(concentration, int | float) or concentration == jnp.inf:
            self._given_mean = mean

    NegativeBinomial2.__init__ = noting


def active_handlers() -> list[Any]:
    from numpyro.primitives import _PYRO_STACK  # late, as reading data needs no NumPyro

    return _PYRO_STACK


def send(message: dict[str, Any]) -> dict[str, Any]:
    """Pass a message through the handlers, as NumPyro's primitives do."""
    from numpyro.primitives import apply_stack

    return apply_stack(message)


def left_control_flow(site: dict[str, Any]) -> bool:
    """Whether a site has been run inside `scan` or `cond`, and is now only being announced."""
    return site.get("_control_flow_done", False)


def handle_inside(site: dict[str, Any], handler: Callable[..., Any]) -> None:
    """Put `handler(step)` in the body of a `scan`, or `handler()` in the branches of a `cond`."""
    if site["fn"].__name__ == "cond_wrapper":
        predicate, *branches, operand = site["args"]
        site["args"] = predicate, *(handler()(branch) for branch in branches), operand
        return
    body, first, rows, length, reverse = site["args"]
    steps = jnp.arange(len(jax.tree.leaves(rows)[0]) if length is None else length)

    def handled(carry: Any, numbered: Any) -> Any:
        return handler(numbered[0])(body)(carry, numbered[1])

    site["args"] = handled, first, (steps, rows), length, reverse
