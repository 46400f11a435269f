"""From whatever the user gave to a source of cells. A file's content decides, not its name."""

import io
import os
import re
from functools import partial
from typing import Any
from zipfile import Path, ZipFile

import pandas as pd

from epijax.data._reader import _bytes, _limits
from epijax.data._reader._frames import frame_source, parquet_source
from epijax.data._reader._messages import Notes, argument, choices
from epijax.data._reader._table import Source
from epijax.data._reader._text import text_source
from epijax.data._reader._workbook import workbook_source
from epijax.runtime._errors import DataError, listing

_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_NAME = re.compile(r"\.(csv|tsv|tab|xls[xmb]?|ods|parquet)$", re.IGNORECASE)


def open_source(given: Any, sheet: str | None, encoding: str | None, notes: Notes) -> Source:
    if isinstance(given, pd.DataFrame | pd.Series):
        return frame_source(given)
    if not (isinstance(given, str | os.PathLike) or hasattr(given, "read")):
        raise DataError(f"Give a path, an open file or a DataFrame, not a {type(given).__name__}.")
    if isinstance(given, io.TextIOBase):
        encoding = "utf-8"  # as `in_memory` keeps it
    packed = _bytes.opener(given)
    file, members = _bytes.decompressed(packed), _members(packed)
    if members and not _WORKBOOK_PARTS & members.keys():
        name = _chosen_member(members, sheet)
        _bytes.check_size(members[name], _limits.FILE_BYTES, "The unpacked file")
        file = partial(_bytes.unpacked, packed, lambda zipped: Path(zipped, name).open("rb"))
        sheet = None if sheet in (name, os.path.basename(name)) else sheet

    magic = _bytes.head(file, 4)
    if magic in (_ZIP, _OLD_EXCEL, _PARQUET) and file is not packed:
        with file() as content:  # these formats are not read from start to end
            file = _bytes.in_memory(content)
    if magic in (_ZIP, _OLD_EXCEL):
        members = _members(file)
        _bytes.check_size(sum(members.values()), _limits.IN_MEMORY_BYTES, "The unpacked workbook")
        return workbook_source(file, sheet, "content.xml" in members, notes)
    if sheet is not None:
        raise DataError(f"There is no sheet `{sheet}`: the file holds a single table.")
    return parquet_source(file) if magic == _PARQUET else text_source(file, encoding, notes)


def _members(open_file: _bytes.Opener) -> dict[str, int]:
    """The unpacked size of each file in a zip archive. Any other file has none."""
    if _bytes.head(open_file, 4) != _ZIP:
        return {}
    with _bytes.unpacked(open_file, ZipFile) as archive:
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
