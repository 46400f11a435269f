"""Each peer's own Python environment, installed on first use."""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HOME = Path(os.environ.get("EPIJAX_PEERS", ROOT / "benchmarks" / ".peers"))
# epijax runs on this Python too, beside the one that runs the benchmark.
NEWEST = "3.15"

# From conda-forge, and then from PyPI.
PACKAGES = {
    "stan": (["cmdstan", "cmdstanpy"], []),
    "pymcmcstat": (["python=3.10", "pip"], ["pymcmcstat==1.9.1", "numpy<1.24", "scipy<1.11"]),
    "particles": (["python=3.12", "pip"], ["particles"]),
    "nutpie": ([], ["nutpie", "--editable", ROOT]),
    "pypmca": ([], ["pypmca"]),
    "pypomp": (["python=3.12", "pip"], ["pypomp"]),
    NEWEST: ([f"python={NEWEST}", "pip"], ["--editable", ROOT]),
}


def python_of(peer):
    """The peer's interpreter, or None if it cannot be installed."""
    if peer == "C" and not shutil.which("cc"):
        return None
    if peer not in PACKAGES:
        return sys.executable
    prefix = HOME / peer
    python, stamp = prefix / "bin" / "python", prefix / "installed"
    if stamp.exists():
        return python
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    from_conda, from_pypi = PACKAGES[peer]
    commands = [[conda, "create", "-qy", "-p", prefix, "-c", "conda-forge", *from_conda]]
    if not from_conda:
        commands = [[sys.executable, "-m", "venv", prefix]]
    commands += [[python, "-m", "pip", "install", "-q", *from_pypi]] if from_pypi else []
    if any(c[0] is None or subprocess.run(c, stdout=sys.stderr).returncode for c in commands):
        needs = "micromamba or conda" if from_conda else "venv and PyPI"
        print(f"{peer} is absent: installing it needs {needs}.", file=sys.stderr)
        return None
    stamp.touch()
    return python


def pythons():
    """The versions of Python that epijax is timed on."""
    return list(dict.fromkeys(["{}.{}".format(*sys.version_info), NEWEST]))


def compiled_c(name, *flags):
    """One of the C files here as a loaded library, or None without a compiler."""
    if not shutil.which("cc"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = Path(__file__).with_name(name), f"{folder}/a.o", f"{folder}/a.so"
        # Linking apart keeps fast maths from changing the rounding of the whole process.
        subprocess.run(
            ["cc", "-march=native", *flags, "-fPIC", "-c", source, "-o", code], check=True
        )
        subprocess.run(["cc", "-shared", code, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(library)


def peer_variables(our_flags=False):
    """The environment variables, without those that importing epijax has set.

    With `our_flags`, a peer on this Python's JAX keeps the XLA flags that we give ourselves.
    """
    ours = ("JAX_ENABLE_X64",) if our_flags else ("JAX_ENABLE_X64", "XLA_FLAGS")
    return {name: value for name, value in os.environ.items() if name not in ours}
