"""Every process-wide setting that importing epijax changes. See docs/settings.md."""

import os
import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

from epijax.runtime._imports import after_import

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA dispatches each operation of a loop apart unless the loop is under this size. Before
# JAX 0.12 the default is so low that an ODE solve runs ten times slower.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000"
# XLA stops at 256 bits by default. On a CPU with more, a filter runs 1.7 times as fast.
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"


def apply() -> None:
    """Set the XLA flags, and JAX's own settings as soon as it is imported."""
    if os.environ.get("EPIJAX_XLA_FLAGS") != "0":
        jax_version = tuple(int(part) for part in version("jax").split(".")[:2])
        flags = os.environ.get("XLA_FLAGS", "").strip()
        with suppress(OSError):  # XLA itself says that it cannot read the file
            if flags and not flags.startswith("-"):  # XLA takes that for the name of a file
                flags = os.fsdecode(Path(flags).read_bytes())
            os.environ["XLA_FLAGS"] = with_our_flags(flags, jax_version)
    # JAX would claim 75% of a GPU's memory in each process, and so in each worker of a cluster.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # NumPy's idle threads would spin for 2^26 cycles after each product of matrices, not 2^18.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    after_import("jax", _configure)


def _configure(jax: ModuleType) -> None:
    # We do not set the variable, since NumPyro's `enable_x64(False)` gives way to it.
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    # Handing a call to another thread costs more than the ODE solves in a step of the search.
    if os.environ.get("EPIJAX_XLA_FLAGS") != "0":
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def with_our_flags(flags: str, jax_version: tuple[int, ...]) -> str:
    """Add our flags to the user's, which win where both set one.

    Ours go first, as XLA stops reading at anything that is no flag, such as a comment.
    """
    if jax_version < (0, 12) and _WHOLE_LOOPS.partition("=")[0] not in flags:
        flags, merged = re.subn(f"{_EXTRA_OPTIONS}['\"]?", rf"\g<0>{_WHOLE_LOOPS},", flags)
        flags = flags if merged else f"{_EXTRA_OPTIONS}{_WHOLE_LOOPS} {flags}"
    if _WIDE_VECTORS.partition("=")[0] not in flags:
        flags = f"{_WIDE_VECTORS} {flags}"
    return flags.strip()
