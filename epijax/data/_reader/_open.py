"""From whatever the user gave to a source of cells. A file's content decides, not its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd
import pyarrow

from epijax.data._reader import _limits
from epijax.data._reader._frames import frame_source, parquet_source
from epijax.data._reader._messages import Notes, argument, choices
from epijax.data._reader._table import Opener, Source
from epijax.data._reader._text import text_source
from epijax.data._reader._workbook import workbook_source
from epijax.runtime._errors import DataError, listing

_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_NAME = re.compile(r"\.(csv|tsv|tab|xls[xmb]?|ods|parquet)$", re.IGNORECASE)
_CODECS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": partial(pyarrow.input_stream, compression="zstd"),
}


def open_source(given: Any, sheet: str | None, encoding: str | None, notes: Notes) -> Source:
    if isinstance(given, pd.DataFrame | pd.Series):
        return frame_source(given)
    if not (isinstance(given, str | os.PathLike) or hasattr(given, "read")):
        raise DataError(f"Give a path, an open file or a DataFrame, not a {type(given).__name__}.")
    if isinstance(given, io.TextIOBase):
        encoding = "utf-8"  # as `_in_memory` keeps it
    packed = _opener(given)
    file, members = packed, _members(packed)
    for magic, codec in _CODECS.items():
        if _head(packed, len(magic)) == magic:
            file = partial(_unpacked, packed, partial(_Projected, codec))
    if members and not _WORKBOOK_PARTS & members.keys():
        name = _chosen_member(members, sheet)
        _check_size(members[name], _limits.FILE_BYTES, "The unpacked file")
        file = partial(_unpacked, packed, lambda raw: zipfile.Path(raw, name).open("rb"))
        sheet = None if sheet in (name, os.path.basename(name)) else sheet

    magic = _head(file, 4)
    if magic in (_ZIP, _OLD_EXCEL, _PARQUET) and file is not packed:
        with file() as content:  # these formats are not read from start to end
            file = _in_memory(content)
    if magic in (_ZIP, _OLD_EXCEL):
        members = _members(file)
        _check_size(sum(members.values()), _limits.IN_MEMORY_BYTES, "The unpacked workbook")
        return workbook_source(file, sheet, "content.xml" in members, notes)
    if sheet is not None:
        raise DataError(f"There is no sheet `{sheet}`: the file holds a single table.")
    return parquet_source(file) if magic == _PARQUET else text_source(file, encoding, notes)


def _members(open_file: Opener) -> dict[str, int]:
    """The unpacked size of each file in a zip archive. Any other file has none."""
    if _head(open_file, 4) != _ZIP:
        return {}
    with _unpacked(open_file, zipfile.ZipFile) as archive:
        return {info.filename: info.file_size for info in archive.infolist() if not info.is_dir()}


def _chosen_member(members: dict[str, int], wanted: str | None) -> str:
    """The only table in an archive, or the one that is `wanted`."""
    files = [name for name in members if not re.search(r"(^|/)(\.|__MACOSX)", name)] or [*members]
    tables = [name for name in files if _TABLE_NAME.search(name)] or files
    named = [name for name in files if wanted in (name, os.path.basename(name))]
    if len(named) == 1 or len(tables) == 1:
        return (named or tables)[0]
    if wanted is not None:
        raise DataError(f"The archive has no `{wanted}`. {choices(wanted, 'tables', tables)}")
    example = argument("sheet", tables[0])
    raise DataError(f"The archive holds {listing(tables)}. Choose one, as in {example}.")


def _opener(source: Any) -> Opener:
    if hasattr(source, "read"):
        return _in_memory(source)
    path = os.path.expanduser(os.fsdecode(source))
    if re.match(r"(https?|ftp|s3|gs)://", path):
        raise DataError("epijax does not download files. Save the file, and give its path.")
    if not os.path.isfile(path):
        with open(path, "rb") as pipe:
            return _in_memory(pipe)
    _check_size(os.path.getsize(path), _limits.FILE_BYTES, "The file")
    return partial(open, path, "rb")


def _in_memory(file: Any) -> Opener:
    content = io.BytesIO()
    while block := file.read(1 << 20):
        content.write(block.encode("utf-8", "surrogateescape") if isinstance(block, str) else block)
        _check_size(content.tell(), _limits.IN_MEMORY_BYTES, "A pipe or packed workbook")
    return partial(io.BytesIO, content.getvalue())


def _head(open_file: Opener, size: int) -> bytes:
    with open_file() as file:
        return file.read(size)


@contextmanager
def _unpacked(open_file: Opener, unpack: Callable[[Any], Any]) -> Iterator[Any]:
    try:
        with open_file() as file, unpack(file) as content:
            yield content
    except (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as why:
        raise DataError(f"The file cannot be unpacked ({why}). Fetch it again.") from None


def _check_size(size: float, limit: int, what: str) -> None:
    if size > limit:
        raise DataError(f"{what} is over the limit of {limit / 1e9:g} GB. Save a part as CSV.")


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
            _check_size(projected, _limits.FILE_BYTES, "The unpacked file")
        return block

    read1 = read
