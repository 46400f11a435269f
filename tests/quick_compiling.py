"""Settings under which the tests, which compile far longer than they run, take less time.

They are variables of the environment, so that pytest's workers and the processes that tests start
have them too. JAX reads them when it is imported.
"""

import atexit
import os
import re
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

_XLA_FLAGS = [
    # At level 0 a sampler's loop runs ten times as long, which costs more than it saves.
    "--xla_backend_optimization_level=1",
    # Each part of a split program pays for setting up LLVM, and no core is free to take one.
    "--xla_cpu_parallel_codegen_split_count=1",
]
# A flag that is not known ends the process, so this is only for the release that has it.
_XLA_FLAGS_OF_JAX_0_10 = ["--xla_cpu_use_fusion_emitters=false"]
# The compiler frees and takes memory all the time. With these, glibc keeps it at hand.
_MALLOC = [
    "glibc.malloc.tcache_count=4000",
    f"glibc.malloc.mmap_threshold={2**25}",
    f"glibc.malloc.trim_threshold={2**28}",
    "glibc.malloc.hugetlb=1",
]
_LONG_RUNS = r"ej\.(fit|find_map|backtest|check_|identif|profile|\w+_filter\b|simulate_events)|MCMC"
_DONE = "EPIJAX_TESTS_ARE_SET_UP"


def set_environment() -> None:
    if _DONE in os.environ:  # a worker, which has inherited it all
        return
    os.environ[_DONE] = "1"
    flags = _XLA_FLAGS + (_XLA_FLAGS_OF_JAX_0_10 if version("jax").startswith("0.10.") else [])
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    os.environ.setdefault("GLIBC_TUNABLES", ":".join(_MALLOC))
    # Idle BLAS threads spin, and take the cores from the other test processes.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # JAX would give XLA the Python stack behind each operation.
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    _share_compiled_code()


def _share_compiled_code() -> None:
    """What one process of this run has compiled, the others load in a tenth of the time."""
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.mkdtemp(prefix="epijax-tests-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder


def runs_briefly(path: Path) -> bool:
    """Whether a file's tests are best compiled without optimisation, which saves a quarter.

    Samplers and filters run too long for that, and other files would inherit their code.
    """
    if path.parent.name not in ("analysis", "dynamics", "likelihoods"):
        return False
    return not re.search(_LONG_RUNS, path.read_text(encoding="utf-8"))
