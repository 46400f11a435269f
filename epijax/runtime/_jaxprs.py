"""Questions put to a traced function: what it closes over, reads and equals."""

import hashlib
import os
import re
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np

from epijax.runtime._errors import NoGradientError
from epijax.runtime._private import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Tracer,
    eval_jaxpr,
    forget_traces,
    jaxprs_in_params,
    outside_any_trace,
)

# Up to this many inputs, forward mode gives a gradient sooner than reverse mode.
MOST_FORWARD_INPUTS = 10
_OPEN_TURNS = 30  # taken for a loop of no fixed count, which is about the steps of a short solve

_CALLBACK, _OWN_DERIVATIVE = "a callback", "a derivative that the user wrote"
_LIBRARIES = ("jax", "numpyro", "diffrax", "equinox", "lineax", "optimistix", "epijax")
_ADDRESS = re.compile(r"\b0x[0-9a-fA-F]+")

# NumPyro has one stack of handlers for all threads, so only one at a time may run a model.
tracing = threading.RLock()
# JAX keeps what is traced within this context apart from what users trace for themselves.
_context, _OURS = jax.make_user_context(), object()


@contextmanager
def tracing_afresh() -> Iterator[None]:
    """JAX keeps the trace of a jitted function or a scan's body, and so misses a changed global."""
    with tracing, _context(_OURS):
        if outside_any_trace():
            forget_traces(_is_users_function, _OURS)
        yield


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


class Traced:
    """A function traced once. Calling it replays the trace, and runs no user code.

    `captured` are the values of enclosing transformations that the function closed over.
    """

    has_own_derivatives = False

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        with tracing_afresh():
            self._closed, self.shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._inputs: Any = jax.tree.structure(arguments)
        self.captured = [const for const in self._closed.consts if is_traced(const)]

    def __call__(self, *arguments: Any) -> Any:
        return self.given(self.captured, *arguments)

    @property
    def operations(self) -> int:
        return len(self._closed.jaxpr.eqns)

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.maximum(_counted(self._closed.jaxpr), 1)

    @property
    def numbers(self) -> float:
        """How many its operations give in a run. It is a rough cost, the same on any machine."""
        return self._counts[1]

    @property
    def width(self) -> float:
        """The numbers that an operation gives, on average."""
        return self._counts[1] / self._counts[0]

    def given(self, captured: list[Any], *arguments: Any) -> Any:
        """Call it with other captured values."""
        others = iter(captured)
        consts = [next(others) if is_traced(const) else const for const in self._closed.consts]
        return self.with_constants(consts, *arguments)

    @property
    def constants(self) -> list[Any]:
        """The arrays that it closed over. Single numbers are part of the trace itself."""
        return list(self._closed.consts)

    def with_constants(self, constants: list[Any], *arguments: Any) -> Any:
        outputs = eval_jaxpr(self._closed.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def sources(self, labels: Any) -> Any:
        """For each output, the set of labels of the inputs that it may depend on.

        `labels` is shaped like the arguments.
        """
        reads = self._reads(self._inputs.flatten_up_to(labels))
        outputs = [reads(atom) for atom in self._closed.jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def fingerprint(self, constants: bool = True) -> str:
        """Equal only for traces that compute the same thing, or would with the same `constants`.

        It cannot see the rules of custom derivatives, and notes whether the user wrote any.
        """
        digest = hashlib.sha256(f"{self._inputs}{jax.tree.structure(self.shapes)}".encode())
        for part in (
            _describe(self._closed) if constants else _describe_equations(self._closed.jaxpr)
        ):
            self.has_own_derivatives |= part is _OWN_DERIVATIVE
            if part is _CALLBACK:
                part = uuid.uuid4().hex  # what it does cannot be seen, so no two are equal
            digest.update(part if isinstance(part, bytes) else part.encode())
        return digest.hexdigest()

    @cached_property
    def lasting_fingerprint(self) -> str:
        """The same in every process, at the price of not seeing into callbacks."""
        digest = hashlib.sha256()
        for part in _describe(self._closed):
            digest.update(part if isinstance(part, bytes) else _ADDRESS.sub("", part).encode())
        return digest.hexdigest()

    @cached_property
    def has_callbacks(self) -> bool:
        return any(part is _CALLBACK for part in _describe(self._closed))

    def _reads(self, labels: Any) -> Callable[[Any], frozenset[Any]]:
        jaxpr = self._closed.jaxpr
        known = {var: frozenset([label]) for var, label in zip(jaxpr.invars, labels, strict=True)}

        def reads(atom: Any) -> frozenset[Any]:
            return frozenset() if isinstance(atom, Literal) else known.get(atom, frozenset())

        for equation in jaxpr.eqns:
            inputs = frozenset().union(*map(reads, equation.invars))
            known.update(dict.fromkeys(equation.outvars, inputs))
        return reads


_text = lru_cache(4096, typed=True)(str)  # of types, which are few and slow to print


def without_gradient(function: Callable[[], Any]) -> Any:
    """The result of a search, as a constant. Under `vmap` it runs for one lane after another.

    No lane then waits for the slowest, and LAPACK gets no batch: it shares one out among XLA's
    threads, which can all be waiting for each other when fits run side by side.
    """
    traced = Traced(function)
    if not traced.captured:
        return traced()
    in_turn = jax.custom_batching.sequential_vmap(lambda captured: traced.given(captured))
    return in_turn(jax.lax.stop_gradient(traced.captured))


@jax.custom_jvp
def gradient_only(values: Any) -> Any:
    """Zeros with the derivatives of `values`, which are then computed only for a gradient."""
    return jax.numpy.zeros_like(values)


@gradient_only.defjvp
def _first_derivative(values: Any, tangents: Any) -> tuple[Any, Any]:
    def refuse(*_: Any) -> Any:
        raise NoGradientError(
            "A seasonal cycle and its R0 have first derivatives only. Take differences of those."
        )

    zeros = jax.custom_jvp(lambda values: jax.numpy.zeros_like(values))
    zeros.defjvp(refuse)
    return zeros(values[0]), tangents[0]


def _counted(jaxpr: Any) -> np.ndarray:
    """Its operations, and the numbers in their results."""
    counts = np.zeros(2)
    for equation in jaxpr.eqns:
        turns = _OPEN_TURNS if equation.primitive.name == "while" else equation.params.get("length")
        if inner := [_counted(each) for each in jaxprs_in_params(equation.params)]:
            counts += (turns or 1) * sum(inner)
        else:
            counts += 1, sum(getattr(var.aval, "size", 0) for var in equation.outvars)
    return counts


def _describe(item: Any) -> Iterator[str | bytes]:
    if item is None or type(item) in (int, bool, str):
        yield repr(item)
    elif isinstance(item, Jaxpr | ClosedJaxpr):
        yield from _describe(list(getattr(item, "consts", ())))
        yield from _describe_equations(getattr(item, "jaxpr", item))
    elif isinstance(item, tuple | list):
        yield f"[{len(item)}"
        for element in item:
            yield from _describe(element)
    elif isinstance(item, Tracer):
        yield uuid.uuid4().hex
    elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        yield from _describe(jax.random.key_data(item))
    elif hasattr(item, "__array__") and not isinstance(item, type):
        array = np.asarray(item)
        yield f"{_text(array.dtype)}{array.shape}"
        yield array.tobytes()
    else:
        yield repr(item)


def _describe_equations(jaxpr: Any) -> Iterator[str | bytes]:
    numbers: dict[Any, int] = {}

    def atoms(items: Any) -> Iterator[str | bytes]:
        for atom in items:
            if isinstance(atom, Literal):
                yield from _describe(np.asarray(atom.val) if np.isscalar(atom.val) else atom.val)
            else:
                yield f"v{numbers.setdefault(atom, len(numbers))}"
            yield _text(atom.aval)

    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield _CALLBACK if "callback" in name else name
        if name.startswith(("custom_jvp", "custom_vjp")) and _is_users(equation):
            yield _OWN_DERIVATIVE
        for key, value in equation.params.items():
            # A custom derivative is a new closure each time; the function under it is described.
            if not name.startswith("custom_") or isinstance(value, Jaxpr | ClosedJaxpr | tuple):
                yield key
                yield from _describe(value)
        yield from atoms([*equation.invars, *equation.outvars])
    yield from atoms(jaxpr.outvars)


def _is_users_function(function: Any) -> bool:
    while isinstance(function, partial):
        function = function.func
    return str(getattr(function, "__module__", "")).partition(".")[0] not in _LIBRARIES


def _is_users(equation: Any) -> bool:
    modules = (sys.modules[name] for name in _LIBRARIES if name in sys.modules)
    folders = tuple(os.path.dirname(str(module.__file__)) + os.sep for module in modules)
    called = equation.params["call_jaxpr"]
    return not (getattr(called, "jaxpr", called).debug_info.func_filename or "").startswith(folders)
