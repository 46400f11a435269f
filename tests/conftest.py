import os
from pathlib import Path

import pytest
from hypothesis import settings

import epijax  # noqa: F401  (its settings must come before JAX starts)

os.environ["MPLBACKEND"] = "Agg"
os.environ["EPIJAX_CACHE"] = "0"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the data in ../shared/data")
    return folder
