import io

import pytest

import epijax as ej


@pytest.fixture(scope="session")
def read():
    """Read a file's content, given as text or bytes."""

    def read(content, **options):
        file = io.BytesIO(content.encode() if isinstance(content, str) else content)
        return ej.read_data(file, **options)

    return read
