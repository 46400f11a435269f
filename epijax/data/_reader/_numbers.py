"""Numbers, with either decimal mark and any usual separator of thousands."""

import decimal
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from epijax.data._reader._cells import folded, text
from epijax.data._reader._messages import Place, quoted
from epijax.runtime._errors import DataError

_OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian lakh and crore.
    grouped = rf"[1-9]\d{{0,2}}(?:([{_OTHER_MARK[mark]} '’])\d{{3}}(?:\1\d{{3}})*)"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(
        rf"[-+]?(?:(?:{grouped}{indian}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?", re.ASCII
    )


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER_MARK}


def readings(cell: Any) -> tuple[float, float]:
    """A cell's value with a decimal point and with a decimal comma: NaN where it has none."""
    if isinstance(cell, str):
        if not (cell.isascii() and cell.isdigit()):
            # Folding would make a footnote's superscript a digit.
            label = text(cell)
            if re.search("[²³¹⁰-⁹①-⑳]", label):
                return math.nan, math.nan
            label = re.sub("^[−–‐]", "-", folded(label))
            return _value(label, "."), _value(label, ",")
    elif isinstance(cell, bool) or not isinstance(cell, numbers.Real | decimal.Decimal):
        return math.nan, math.nan
    value = float(cell)
    return (value, value) if math.isfinite(value) else (math.nan, math.nan)


def is_number(cell: Any) -> bool:
    return not all(map(math.isnan, readings(cell)))


def shown_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark, if some cells can be read with one only, and none with the other only."""
    unread = {tuple(map(math.isnan, readings(cell))) for cell in cells}
    point, comma = (False, True) in unread, (True, False) in unread
    return None if point == comma else "." if point else ","


def read_numbers(
    cells: Sequence[Any], place: Place, stated: str | None, elsewhere: str | None, separator: Any
) -> np.ndarray:
    """The values of a column's distinct cells, with NaN for those that are no number.

    The decimal mark is the `stated` one, or else the one that the column shows, or the one that
    the file shows `elsewhere`.
    """
    point, comma = np.array([readings(cell) for cell in cells], float).reshape(-1, 2).T
    by_mark = {".": point, ",": comma}
    if stated:
        return by_mark[stated]
    votes = {".": np.isnan(comma) & ~np.isnan(point), ",": np.isnan(point) & ~np.isnan(comma)}
    most = max(votes, key=lambda mark: votes[mark].sum())
    either = np.flatnonzero((point != comma) & ~np.isnan(point + comma)).tolist()
    if not either:
        return by_mark[most]

    # Each of these has one mark, with three digits after it: 1.234 or 1,234.
    example = text(cells[either[0]])
    written = "." if "." in folded(example) else ","
    # Beside whole numbers they can look like thousands: what writes 304 would not write 9.220.
    plain = np.abs(point[point == comma]).max(initial=-1)
    padded = any(text(cells[at]).endswith("0") for at in either)
    larger = plain > max(100, np.abs(by_mark[written][either]).max())
    grouped = 0 <= plain < 1000 and (padded or larger)
    mark = most if votes[most].any() else elsewhere
    if mark is None and separator == ",":
        mark = "."  # those who write decimal commas separate their fields otherwise
    if mark is None and grouped:
        mark = _OTHER_MARK[written]
    # A few slips must not turn a column of thousands into decimals.
    doubtful = mark == written and (grouped or written == separator == ",")
    if mark is None or (doubtful and votes[mark].sum() < len(either)):
        low, high = sorted([point[either[0]], comma[either[0]]], key=abs)
        raise DataError(
            f"{place(either[0])} has {quoted(example)}, which could be {low:g} or {high:g}. Give "
            f'decimal="{written}" for {low:g}, or decimal="{_OTHER_MARK[written]}" for {high:g}.'
        )
    return by_mark[mark]


def _value(label: str, mark: str) -> float:
    if not _PATTERNS[mark].fullmatch(label):
        return math.nan
    value = float(re.sub(f"[{_OTHER_MARK[mark]} '’]", "", label).replace(mark, "."))
    return value if math.isfinite(value) else math.nan
