"""JAX's compilation cache for the command line: in the user's cache folder, and bounded.

JAX's own bound takes a lock and lists the folder at each write, so we prune once, at the end.
"""

import hashlib
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from epijax.cli._folders import try_writing

MOST_BYTES = 256 * 2**20
_FOLDER, _LEAST_TIME = "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
_TROUBLE = "Error (reading|writing) persistent compilation cache entry for '([^']*)'"
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep what JAX compiles inside this block, unless JAX is already set up."""
    if (folder := _usable_folder()) is None:
        yield
        return
    os.environ[_FOLDER] = str(folder)
    os.environ.setdefault(_LEAST_TIME, "0")
    damaged: set[str] = set()
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Any, *place: Any, **more: Any) -> None:
            if trouble := re.match(_TROUBLE, str(message)):
                damaged.add(trouble[2])
            else:
                show_others(message, *place, **more)

        warnings.filterwarnings("always", _TROUBLE)
        warnings.showwarning = show
        try:
            yield
        finally:
            with suppress(OSError):
                prune(folder, MOST_BYTES, damaged)


def prune(folder: Path, most_bytes: int, damaged: set[str]) -> None:
    """Delete the least recently used entries, and damaged programs, which JAX never rewrites."""
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another run may be pruning too
            if _ENTRY.fullmatch(path.name):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes or path.name.rsplit("-", 2)[0] in damaged:
            path.unlink(missing_ok=True)


def _usable_folder() -> Path | None:
    setting = os.environ.get("EPIJAX_CACHE", "1")
    if setting == "0" or _FOLDER in os.environ or "jax" in sys.modules:
        return None
    import platformdirs

    try:
        root = platformdirs.user_cache_path("epijax") if setting in ("", "1") else Path(setting)
        folder = root.expanduser().absolute() / f"compiled-{_processor()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The entries are machine code, so another user's are never run.
        own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
        try_writing(folder)
    except (OSError, RuntimeError):
        return None
    return folder if own else None


def _processor() -> str:
    """A digest of the CPU's instructions, as unlike machines can share one home folder."""
    features = platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features += next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(features.encode()).hexdigest()[:8]
