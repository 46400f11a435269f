"""Cells that hold a range: `<5`, `1-9`, `1000+` or `<LOD`."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._ranges import Ranged, ends_of
from epijax.data._reader._cells import folded, spelled, text, without_footnote
from epijax.data._reader._numbers import is_number, readings

_BELOW = r"<|less than|fewer than|under|below"
_NUMBER = r"[-−]?[\d.,](?:[\d.,'’ ]*\d)?(?:e[-+]?\d+)?"
# Each spelling, and whether the range holds its ends.
_SPELLINGS = [
    (re.compile(pattern), closed)
    for pattern, closed in (
        (rf"(?:<=|=<|≤|⩽|≦|up to|at most) ?(?P<high>{_NUMBER})", True),
        (rf"(?:{_BELOW}) ?(?P<high>{_NUMBER})", False),
        (rf"(?:>=|=>|≥|⩾|≧|at least) ?(?P<low>{_NUMBER})", True),
        (rf"(?:>|more than|greater than|over|above) ?(?P<low>{_NUMBER})", False),
        (rf"(?P<high>{_NUMBER}) or (?:less|fewer)", True),
        (rf"(?P<low>{_NUMBER}) ?(?:\+|or more|and over)", True),
        (rf"(?P<low>{_NUMBER}) ?(?:[-–—−‒‐~]|to|\.\.) ?(?P<high>{_NUMBER})", True),
        (rf"(?P<low>{_NUMBER}) ?(?:[-–—−‒‐]|to) ?< ?(?P<high>{_NUMBER})", None),
    )
]
_LIMIT = r"(?:l?lo[dq]|m?dl|ql|(?:the )?(?:detection limit|limit(?: of \w+)?))"
# The value is under a limit of detection, which the cell does not give.
is_undetected = spelled(
    rf"(?:{_BELOW}) ?{_LIMIT}|b(?:ld|dl|lq|ql|lo[dq])|not detected|non-?detect|undetect(?:ed|able)"
)
may_be_undetected = spelled(r"n[./]?\s?d\.?")  # which others write for "no data"


class Written(NamedTuple):
    """The two ends of a range as cells, with None for one that it lacks."""

    low: Any
    high: Any
    has_low: bool
    has_high: bool


def written_range(cell: Any) -> Written | None:
    if isinstance(cell, pd.Interval):
        low, high = (None if np.isinf(end) else end for end in (cell.left, cell.right))
        known = low is not None or high is not None
        return Written(low, high, cell.closed_left, cell.closed_right) if known else None
    if not isinstance(cell, str) or cell.isdigit() or is_number(cell):
        return None
    label = folded(text(without_footnote(cell)))
    for pattern, closed in _SPELLINGS:
        if found := pattern.fullmatch(label):
            low, high = (found.groupdict().get(end) for end in ("low", "high"))
            falls = low and high and not np.any(np.less(readings(low), readings(high)))  # 2020-03
            if falls or not all(is_number(end) for end in (low, high) if end):
                return None
            return Written(low, high, closed is not False, closed is True)
    return None


def as_interval(cell: Any) -> pd.Interval | None:
    """A range that is given as an argument, and so has a decimal point whatever the file has."""
    if (written := written_range(cell)) is None:
        return None
    low = -np.inf if written.low is None else readings(written.low)[0]
    high = np.inf if written.high is None else readings(written.high)[0]
    closed: Any = [["neither", "right"], ["left", "both"]][written.has_low][written.has_high]
    return pd.Interval(low, high, closed) if low < high else None


def is_percentage(cell: Any) -> bool:
    """Whether a cell is a number or a range with a percent sign."""
    bare = text(folded(text(cell)).replace("%", ""))
    return bare != folded(text(cell)) and (is_number(bare) or written_range(bare) is not None)


def read_cells(cells: Sequence[Any], read: Callable[[list[Any], list[int]], np.ndarray]) -> Ranged:
    """The value and the ends of each cell. A range has one of its lowest values.

    `read(numbers, owners)` gives the values of all numbers at once, so that the ends of ranges
    get the decimal mark of the other cells. `owners` has the cell that each comes from.
    """
    ranges = {at: each for at, cell in enumerate(cells) if (each := written_range(cell))}
    numbers, owners = list(map(without_footnote, cells)), list(range(len(cells)))
    for at, written in ranges.items():
        numbers += [written.low, written.high]
        owners += [at, at]
    found = read(numbers, owners)
    values, ends = found[: len(cells)].copy(), np.full((len(cells), 4), np.nan)
    pairs = found[len(cells) :].reshape(-1, 2)
    for (at, written), (low, high) in zip(ranges.items(), pairs, strict=True):
        low = -np.inf if written.low is None else low
        high = np.inf if written.high is None else high
        if low <= high:
            ends[at] = ends_of(low, high, written.has_low, written.has_high)
            values[at] = low if np.isfinite(low) else min(high, 0.0)
    return Ranged(values, ends)
