"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile

import chardet

from epijax.data._reader import _limits
from epijax.data._reader._cells import text
from epijax.data._reader._kinds import VALUES, Kind, kind, time_unit
from epijax.data._reader._messages import Notes, quoted
from epijax.data._reader._rows import Row, RowSource
from epijax.data._reader._table import Opener
from epijax.runtime._errors import DataError

_ONE_COLUMN = "\x1f"
_FIRST_LINES, _FIRST_CHARACTERS = 120, 600  # from which the separator is told
# A table has few words to go by. Among all encodings, half of Western ones pass for Thai or Big5.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig"),
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
    *("cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030"),
)
_COMMENT = re.compile(r'\s*"?(#|//|%|$)')
_NO_TABLE = re.compile(r'(?is)\s*(<(!doctype|html|table|\?xml)|\{\s*"|\[\s*[\[{]|%pdf)|.{257}ustar')


def text_source(open_file: Opener, encoding: str | None, notes: Notes) -> RowSource:
    encoding = encoding or _detected_encoding(open_file, notes)
    first = list(islice(_lines(open_file, encoding), _FIRST_LINES))
    if _NO_TABLE.match("".join(first)):
        raise DataError("The file is a web page, XML, JSON, PDF or tar. Save its table as CSV.")
    # A comment with a cell such as `date` is the header.
    comments = [at for at, line in enumerate(takewhile(_COMMENT.match, first)) if line.strip()]
    comments = [at for at in comments if not any(map(time_unit, re.split("[,;|\t]", first[at])))]

    def source(ignored: list[int]) -> RowSource:
        top = ["\n" if index in ignored else line for index, line in enumerate(first)]
        separator = _separator([line[:_FIRST_CHARACTERS] for line in top])

        def rows() -> Iterator[Row]:
            return _rows(chain(top, islice(_lines(open_file, encoding), len(top), None)), separator)

        table = RowSource(rows, notes)
        table.separator = separator
        return table

    try:
        return source(comments)
    except DataError:  # as there is no header, unless it is the last comment
        return source(comments[:-1])


def _detected_encoding(open_file: Opener, notes: Notes) -> str:
    with open_file() as file:
        start = file.read(_limits.DETECTED_BYTES)
    found = chardet.detect(start, max_bytes=_limits.DETECTED_BYTES, include_encodings=_ENCODINGS)
    if found["encoding"] is None:
        raise DataError(
            f"The file is of a binary kind ({found['mime_type']}). Save its table as CSV, Excel or "
            'Parquet. If it is text after all, give encoding="NAME".'
        )
    encoding = codecs.lookup(found["encoding"]).name
    if encoding != "ascii" and not encoding.startswith("utf"):
        word = re.search(r"\w{0,20}[^\x00-\x7f][^,;|\t\r\n]*", start.decode(encoding, "replace"))
        notes.add(
            "encoding",
            f"The file is not in UTF-8, and was read as {encoding}, which is a guess: it then has "
            f'{quoted(text(word and word[0]))}. To correct or confirm that, give encoding="NAME". '
            "Windows saves Western European text as cp1252, and Central European as cp1250.",
        )
    return encoding


def _lines(open_file: Opener, encoding: str) -> Iterator[str]:
    try:
        # This codec reads ASCII, and UTF-8 with or without a byte-order mark.
        codec = "utf-8-sig" if codecs.lookup(encoding).name in ("ascii", "utf-8") else encoding
        with open_file() as raw, io.TextIOWrapper(raw, codec, newline=None) as file:
            while line := file.readline(_limits.LINE_BYTES):
                if len(line) == _limits.LINE_BYTES:
                    raise DataError(f"A line is over the limit of {len(line) / 1e6:g} MB.")
                yield line
    except LookupError:
        raise DataError(f"{encoding!r} is no encoding. Give a name such as cp1250.") from None
    except UnicodeError as error:
        raise DataError(
            f"The file is not in the encoding {encoding} ({error}). Give the one that it was "
            'saved in, with encoding="NAME", or save it again as UTF-8.'
        ) from None


def _separator(lines: list[str]) -> str:
    """The one under which most of the text falls into numbers and dates.

    `csv.Sniffer` fails on any title or note, and takes decimal commas for separators.
    """
    if stated := re.match(r'"?sep=(.)"?\s*\n', "".join(lines)):
        return stated[1]

    def score(separator: str) -> int:
        if separator == _ONE_COLUMN:
            whole = (line.strip() for line in lines if not re.search(r"[;|\t]|,\S", line))
            return sum(len(line) for line in whole if kind(line) is Kind.DATE)
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        found = sum(len(x) for row in rows if len(row) > 1 for x in row if kind(x) in VALUES)
        if separator != " ":
            return found
        # Cells and notes are full of spaces too, so spaces need a header with no other separator.
        return found // 2 * any(re.fullmatch(r"[^,;|\t]+ [^,;|\t]+", line) for line in lines)

    return max([",", ";", "\t", "|", " ", _ONE_COLUMN], key=score)


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, separator):
                raise csv.Error("a cell holds other rows")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as why:
        raise DataError(f"Row {number} opens a quotation mark, or is broken: {why}.") from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like rows of the table."""
    inner = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    kinds = (list(map(kind, parts)) for parts in inner if len(parts) >= max(2, len(cells)))
    return any(Kind.DATE in row or row.count(Kind.NUMBER) > 1 for row in kinds)
