"""The sizes past which a file is refused. docs/data.md states them."""

from epijax.runtime._errors import DataError

FILE_BYTES = 4 * 10**9  # unpacked
PROJECTED_BYTES = 64 * 10**6  # from which the size of a compressed file is projected
IN_MEMORY_BYTES = 10**9  # workbooks and pipes, which cannot be read piece by piece
DETECTED_BYTES = 32 * 10**6  # from which the encoding is told
LINE_BYTES = 4 * 10**6
COLUMNS = 50_000
KEPT_CELLS = 5 * 10**7  # of the rows and columns that were asked for
TIMES = 10**6
VALUES = 10**8


def check(size: float, limit: int, what: str, remedy: str) -> None:
    """`what` has a place for the limit, as in "The file has {} bytes"."""
    if size > limit:
        raise DataError(f"{what.format(f'over {limit:,}')}, which is the limit. {remedy}")
