"""A file's bytes, unpacked and kept within the limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import pyarrow

from epijax.data._reader import _limits
from epijax.runtime._errors import DataError

# Each call reads from the start.
Opener = Callable[[], AbstractContextManager[Any]]

_CODECS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": partial(pyarrow.input_stream, compression="zstd"),
}


def opener(source: Any) -> Opener:
    if hasattr(source, "read"):
        return in_memory(source)
    path = os.path.expanduser(os.fsdecode(source))
    if re.match(r"(https?|ftp|s3|gs)://", path):
        raise DataError("epijax does not download files. Save the file, and give its path.")
    if not os.path.isfile(path):
        with open(path, "rb") as pipe:
            return in_memory(pipe)
    check_size(os.path.getsize(path), _limits.FILE_BYTES, "The file")
    return partial(open, path, "rb")


def in_memory(file: Any) -> Opener:
    content = io.BytesIO()
    while block := file.read(1 << 20):
        content.write(block.encode("utf-8", "surrogateescape") if isinstance(block, str) else block)
        check_size(content.tell(), _limits.IN_MEMORY_BYTES, "A pipe or packed workbook")
    return partial(io.BytesIO, content.getvalue())


def head(open_file: Opener, size: int) -> bytes:
    with open_file() as file:
        return file.read(size)


def decompressed(open_file: Opener) -> Opener:
    """The content of a gzip, bzip2, xz or Zstandard file. Any other file is left as it is."""
    codec = next((way for magic, way in _CODECS.items() if head(open_file, len(magic)) == magic), 0)
    return partial(unpacked, open_file, partial(_Projected, codec)) if codec else open_file


@contextmanager
def unpacked(open_file: Opener, unpack: Callable[[Any], Any]) -> Iterator[Any]:
    try:
        with open_file() as file, unpack(file) as content:
            yield content
    except (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as why:
        raise DataError(f"The file cannot be unpacked ({why}). Fetch it again.") from None


def check_size(size: float, limit: int, what: str) -> None:
    if size > limit:
        raise DataError(
            f"{what} is over the limit of {limit / 1e9:g} GB. Cut it down to the rows and columns "
            "that you need, and save those as CSV or Parquet."
        )


class _Projected(io.BufferedIOBase):
    """Decompresses a file, and stops early if it is on course to pass the limit."""

    def __init__(self, codec: Any, file: Any) -> None:
        self._packed_size = file.seek(0, os.SEEK_END)
        file.seek(0)
        self._file, self._content, self._size = file, codec(file), 0

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = None) -> bytes:
        block = self._content.read(size)
        self._size += len(block)
        if self._size > _limits.PROJECTED_BYTES:
            projected = self._size * self._packed_size / self._file.tell()
            check_size(projected, _limits.FILE_BYTES, "The unpacked file")
        return block

    read1 = read
