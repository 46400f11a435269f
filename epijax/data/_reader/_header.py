"""Which row holds the names of the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from epijax.data._reader._cells import is_marker, text, without_footnote
from epijax.data._reader._kinds import BLANKS, VALUES, Kind, kind, time_unit, usual_kind
from epijax.data._reader._numbers import readings
from epijax.runtime._errors import DataError

UNNAMED = "column "
# A spreadsheet's numbers for the days from 1970 to 2064.
SERIALS = (25569, 60000)
_JUDGED_COLUMNS = 60


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The index of the header among a table's first rows, none of them empty.

    It is the fullest row above the data that has names where the data have numbers and dates.
    """
    if not rows:
        raise DataError("The file is empty.")
    rows = [row[:_JUDGED_COLUMNS] for row in rows]
    kinds = [[kind(cell) for cell in row] for row in rows]
    body = [row for row in kinds if any(each in VALUES for each in row)]
    if not body:
        raise DataError("The table has no rows of data: no cell holds a number or a date.")
    usual = [usual_kind(column) for column in zip_longest(*body, fillvalue=Kind.EMPTY)]
    enough = min(2, sum(each in VALUES for each in usual))

    candidates: list[int] = []
    data_above = 0
    for index, row in enumerate(kinds):
        pairs = [(mine, its) for mine, its in zip(row, usual, strict=False) if its in VALUES]
        alike = sum(mine is its for mine, its in pairs)
        # Beside a date or a number, a range is a value. Elsewhere it can name an age group.
        unnamed = (*BLANKS, Kind.RANGE) if alike else BLANKS
        names = sum(mine is not its and mine not in unnamed for mine, its in pairs)
        # Columns can be named by numbers, as in `date,01,02`.
        names_time = names > 0 and _names_time(rows[index])
        of_delays = (names > 0 or not index) and Kind.DATE in usual and _counts_delays(rows[index])
        of_times = not candidates and are_successive_times(rows[index])
        if names > alike or names_time or of_delays or of_times:
            candidates.append(index)
        elif alike >= enough:
            data_above += _looks_like_data(row, usual)
            # One row above a header can be the date of the export, or the like.
            if data_above > 2 or any(_names(rows[i]) >= alike for i in candidates):
                break
    if not candidates:
        raise DataError(
            "The table has no header. Put a row above the data with a name for each column."
        )
    below = [row for row in rows[candidates[-1] + 1 :] if not is_comment(row)]
    width = max((_width(row) for row in below if any(kind(c) in VALUES for c in row)), default=0)
    # The commas of a title can make it longer than the header.
    if fitting := [i for i in candidates if _width(rows[i]) == width <= _names(rows[i]) + 1]:
        time = usual.index(Kind.DATE) if Kind.DATE in usual else 0
        outdone = any(_names_time(rows[i]) for i in fitting)
        candidates = [
            i
            for i in candidates
            if i >= fitting[-1]
            or _width(rows[i]) <= width
            or (not outdone and _names_time(rows[i][time : time + 1]))
        ]
    return max(candidates, key=lambda index: (_merit(rows[index]), index))


def _looks_like_data(row: list[Kind], usual: list[Kind]) -> bool:
    """A line of a title can hold numbers too, but starts with words where data have a date."""
    return not (row[0] is Kind.TEXT and usual[0] in VALUES)


def column_names(cells: Sequence[Any]) -> list[str]:
    """A different name for each column."""
    names = [text(cell) for cell in cells]
    if len(names) > 1:
        names[0] = names[0].removeprefix("# ")
    counts = Counter(names)
    return [
        f"{UNNAMED}{number}" if not name else name if counts[name] == 1 else f"{name} ({number})"
        for number, name in enumerate(names, 1)
    ]


def is_comment(row: Sequence[Any]) -> bool:
    """Whether a row starts as a comment does. `#REF!`, `#####` and `#12` are cells."""
    label = text(row[0])
    return bool(re.match(r"#+ |//|#[^\W\d]|#\d{4}-", label)) and not is_marker(label)


def is_unnamed(name: str) -> bool:
    return name.removeprefix(UNNAMED).isdigit() and name.startswith(UNNAMED)


def _names(row: Sequence[Any]) -> int:
    """How many different names a row has. Tags such as HXL's `#date` are none."""
    labels = {text(cell) for cell in row if kind(cell) is not Kind.EMPTY}
    return 0 if all(label.startswith("#") for label in labels) else len(labels)


def _width(row: Sequence[Any]) -> int:
    return max((number for number, cell in enumerate(row, 1) if text(cell)), default=0)


def _names_time(row: Sequence[Any]) -> bool:
    return any(time_unit(text(cell)) for cell in row)


def _counts_delays(row: Sequence[Any]) -> bool:
    """Whether a row has no date, and its numbers run 0, 1, 2, as a triangle's header does."""
    numbers = [readings(cell)[0] for cell in row if kind(cell) is Kind.NUMBER]
    steps = set(np.diff(numbers))
    dated = any(kind(cell) is Kind.DATE for cell in row)
    return len(numbers) > 2 and abs(numbers[0]) <= 1 and steps in ({1}, {7}) and not dated


def _merit(row: Sequence[Any]) -> int:
    # A row of units can be as full as the header, and a line of a note can have more commas.
    only_names = not any(kind(cell) in VALUES for cell in row)
    return _names(row) + 3 * (only_names and _names_time(row))


def are_successive_times(row: Sequence[Any]) -> bool:
    """Whether a row's numbers are years, or a spreadsheet's days or weeks, one after another."""
    numbers = np.array([readings(without_footnote(cell))[0] for cell in row])
    numbers = numbers[~np.isnan(numbers)]
    steps = set(np.diff(numbers))
    if len(numbers) < 3 or steps not in ({1}, {7}):
        return False
    return SERIALS[0] <= numbers[0] <= SERIALS[1] or (steps == {1} and 1800 < numbers[0] < 2100)
