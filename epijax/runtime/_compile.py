"""Compiled code, reused for as long as a function's trace stays the same.

`jax.jit` keys its cache on the function object. That recompiles for each new closure, and
silently keeps old code when a global that a model reads has changed. Keying on the trace does
neither.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import jax
import numpy as np

from epijax.runtime._devices import current_device
from epijax.runtime._errors import EpijaxError
from epijax.runtime._jaxprs import Traced, is_traced, tracing, tracing_afresh
from epijax.runtime._private import default_device, lower_with
from epijax.runtime._vector_math import IN_PLACE_OF
from epijax.runtime._waiting import result_of

T = TypeVar("T")

_MOST_KEPT = 384
# Between these, the quicker code generator optimises in the time that the usual one takes without,
# and its code runs three times as fast.
_FEW_RESULTS, _MANY_RESULTS = 1_000_000, 3_000_000
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# Up to JAX 0.10 this halves the compiling of a gradient, which runs no slower. A filter would.
_MANY_KERNELS = {"xla_cpu_use_fusion_emitters": False}
# The library of XLA's products and sums takes longer to call than a small one takes to work out.
# Nor do small kernels gain from LLVM's higher levels, which add a fifth to their compiling.
_SMALL_KERNELS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 1}
_ONE_CORE = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_this_thread = threading.local()


def remembered(key: Hashable, build: Callable[[], T]) -> T:
    """What `build` returned when `key` was last seen. `build` should be quick."""
    with tracing:
        if key not in _kept:
            _kept[key] = build()
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        return _kept[key]


def jitted(traced: Traced) -> Callable[..., Any]:
    """The one `jax.jit` of all traces equal to this one."""
    if traced.captured:
        return traced
    return remembered(traced.fingerprint(), lambda: jax.jit(traced.__call__))


def call_compiled(function: Callable[..., T], *arguments: Any) -> T:
    """Run `function` as one compiled program, or inline under a JAX transformation.

    Python's side effects in `function` happen once for each call.
    """
    if is_traced(arguments):
        return function(*arguments)
    return jitted(Traced(function, *arguments))(*arguments)


def call_once(function: Callable[..., T], *arguments: Any) -> T:
    """As `call_compiled`, on the host, and unoptimised where the results are few.

    Optimising a sampler of counts takes many times as long as a few thousand draws from it. The
    arrays that `function` closes over are passed in, so other data of a shape need no compiling.
    """
    traced = Traced(function, *arguments)
    results = sum(shape.size for shape in jax.tree.leaves(traced.shapes))
    kind = {
        "unoptimised": results < _FEW_RESULTS,
        "small_operations": _FEW_RESULTS <= results < _MANY_RESULTS,
    }
    key = traced.fingerprint(constants=False), "once", default_device()
    given = traced.constants, *arguments
    program = remembered(key, lambda: Program(traced.with_constants, *given, **kind))
    return program(*given)


def for_one_core(function: Callable[..., Any], *examples: Any) -> "Program":
    """A program that does not share out its work, for when each core has a call of its own."""
    shapes = str(jax.tree.map(jax.typeof, examples))
    key = function, "one core", shapes, default_device()
    return remembered(key, lambda: Program(function, *examples, vectorised=True))


class Program:
    """A function for arguments shaped like `examples`, compiled in the background.

    `unoptimised` skips LLVM's optimiser, for code that runs too briefly to repay it. `one_core` is
    for when each core has a call of its own. `vectorised` is for long arrays: on a CPU it swaps in
    logarithms that vectorise, and keeps to one core too. Very many `small_operations`, as in a
    gradient, get a quicker code generator.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        unoptimised: bool = False,
        vectorised: bool = False,
        one_core: bool = False,
        small_operations: bool = False,
    ) -> None:
        on_cpu = current_device().platform == "cpu"
        with _counted_as_compiling():
            with tracing_afresh():
                traced = jax.jit(function).trace(*examples)
            lowered = lower_with(traced, IN_PLACE_OF) if vectorised and on_cpu else traced.lower()
        self.function, self.shapes = function, lowered.args_info[0]
        options = dict(_SMALL_KERNELS) if on_cpu and small_operations else {}
        options |= _UNOPTIMISED if unoptimised else {}
        options |= _ONE_CORE if on_cpu and (vectorised or one_core) else {}
        options |= _MANY_KERNELS if small_operations else {}
        compiler = ThreadPoolExecutor(1)
        self._compiled = compiler.submit(_compile, lowered, options)
        compiler.shutdown(wait=False)

    def ready(self) -> Any:
        """Wait for the compiler."""
        if self._compiled.done():
            return self._compiled.result()
        with _counted_as_compiling():
            return result_of(self._compiled)

    def __call__(self, *arguments: Any) -> Any:
        """The results, as NumPy arrays."""
        return jax.tree.map(np.asarray, self.ready()(*arguments))


def compile_seconds() -> float:
    """How long this thread has spent on tracing programs and waiting for their compiler."""
    return getattr(_this_thread, "seconds", 0.0)


@contextmanager
def _counted_as_compiling() -> Iterator[None]:
    before, began = compile_seconds(), time.perf_counter()
    yield
    _this_thread.seconds = before + time.perf_counter() - began


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Any:
    if options:
        with suppress(jax.errors.JaxRuntimeError):  # XLA's options come and go
            return lowered.compile(options)
    return lowered.compile()


def as_key(seed: Any) -> jax.Array:
    """A typed JAX key from an integer or a key of either style."""
    dtype = getattr(seed, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return seed
    if dtype == np.uint32 and seed.shape == (2,):
        return jax.random.wrap_key_data(seed)
    if isinstance(seed, int) or (dtype is not None and dtype.kind in "iu" and not seed.shape):
        return jax.random.key(seed)
    raise EpijaxError(f"`seed` must be an integer or a JAX key, not {seed!r}.")
