import gc
import os
import signal
from pathlib import Path

import quick_compiling

quick_compiling.set_environment()
# Tracing makes millions of objects that live long, and Python would look them over too often.
gc.set_threshold(25_000, 10, 10)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import epijax  # noqa: E402, F401  (its settings must come before JAX starts)

# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["MPLBACKEND"] = "Agg"
os.environ["EPIJAX_CACHE"] = "0"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _little_optimisation(request):
    import jax  # after epijax

    quick = quick_compiling.runs_briefly(request.path)
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the data in ../shared/data")
    return folder
