"""A reporting triangle, which has a row for each date and a column for each delay."""

import numpy as np
import pandas as pd

from epijax.data._reader._cells import words
from epijax.data._reader._delay_names import DelayColumns, names_a_delay
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, quoted
from epijax.data._reader._options import Options
from epijax.data._reader._records import Records
from epijax.data._reader._releases import report_dates
from epijax.runtime._errors import DataError, listing

_KINDS = (
    'triangle="new" if each cell holds the reports that came with that delay, or '
    'triangle="totals" if it holds all reports until then'
)
_SUM_WORDS = {"cum", "cumsum", "cumulative"}


def find_triangle(records: Records, reading: Reading) -> DelayColumns | None:
    """The columns of the delays, if the table is a triangle."""
    found = [each for each in reading.numbered if any(n in records.values for n in each.names)]
    if not reading.options.triangle:
        found = [each for each in found if _is_triangle(records, each)]
    if len(found) > 1:
        raise DataError(
            f"The table has several sets of columns for delays, such as "
            f"{listing([each.names[0] for each in found])}. List one set in `columns`, and give "
            f"{_KINDS}."
        )
    return found[0] if found else None


def _is_triangle(records: Records, columns: DelayColumns) -> bool:
    if columns.say_delay:
        return True
    if columns.delays[0] > 1 or len(columns.names) < 3:
        return False
    if _has_empty_corner(records, columns):
        return True
    if columns.delays[0] <= 0 and (columns.series == "value" or names_a_delay(columns.stem)):
        raise DataError(
            f"The columns {listing(columns.names, 4)} could be the delays of a reporting triangle. "
            f"If so, give {_KINDS}. If they are series, name them, as in "
            f"{argument('columns', columns.names[:2])}."
        )
    return False


def _has_empty_corner(records: Records, columns: DelayColumns) -> bool:
    """Whether the last dates fill one column, two, three and so on, and earlier ones fill all."""
    cells = pd.DataFrame(_cells(records, columns))
    # The corner is blank or, in a table without blanks there, zero.
    for filled in (cells.notna(), cells.fillna(0) != 0):
        latest_first = filled.groupby(records.times).any().to_numpy()[::-1]
        reach = (latest_first * np.arange(1, cells.shape[1] + 1)).max(axis=1)
        # Three stairs are no accident. The first is of two or more if the file came out late.
        stairs = reach[0] + np.arange(len(reach))
        if len(reach) > 2 and np.all(reach <= stairs) and np.sum(reach == stairs) > 2:
            return True
    return False


def _cells(records: Records, columns: DelayColumns) -> np.ndarray:
    """Shaped (row, delay). A column that is blank throughout was not read."""
    blank = np.full(len(records.times), np.nan)
    return np.stack([records.values.get(name, blank) for name in columns.names], axis=1)


def as_vintages(records: Records, columns: DelayColumns, reading: Reading) -> Records:
    """A record for the first count of each row, and for each change in it.

    They hold the counts so far or, for a line list, the new reports.
    """
    for column in records.ranges.keys() & columns.names:
        raise DataError(
            f"{quoted(column)} has a range such as `<5`, and the cells of a triangle must be "
            'numbers. Use the counts as they stood on each date, with as_of="COLUMN".'
        )
    for doubt in ("markers", "zero or missing"):  # the corner is often written as NA or -
        reading.notes.pop(doubt, None)
    options, cells = reading.options, _cells(records, columns)
    if np.isnan(cells).all():
        raise DataError("The chosen rows of the triangle hold no numbers.")
    as_of = _dates_of_cells(records, columns, cells, options)
    cells = np.where(np.isnan(as_of), np.nan, cells)
    if _holds_new_reports(cells, ~np.isnan(as_of), columns, options):
        cells = _with_zeros(cells, as_of)
        cells = np.where(np.isnan(cells), np.nan, np.nancumsum(cells, axis=1))
    # An open last column can share its date with the one before, which it then replaces.
    cells[:, :-1][(as_of[:, :-1] == as_of[:, 1:]) & ~np.isnan(cells[:, 1:])] = np.nan
    before = pd.DataFrame(cells).ffill(axis=1).shift(axis=1).to_numpy(float)
    rows, delays = np.nonzero(~np.isnan(cells) & (cells != before))
    values = cells - np.nan_to_num(before) if options.line_list else cells
    series = {reading.new_name or columns.series: values[rows, delays]}
    return records.take(rows)._replace(values=series, ranges={}, as_of=as_of[rows, delays])


def _dates_of_cells(
    records: Records, columns: DelayColumns, cells: np.ndarray, options: Options
) -> np.ndarray:
    """When each cell was reported, and NaN in the corner that is still to come."""
    delays = np.broadcast_to(np.array(columns.delays, float), cells.shape)
    filled = np.nan_to_num(cells) != 0
    # An open column is often filled a step early, so it does not date the last release.
    dating = filled & (delays < delays.max()) if columns.open_ended else filled
    as_of = report_dates(records, delays, dating, columns.unit, options)
    # Zeros may fill the corner, so of those only a row's first shows that a release took place.
    begun = ~np.isnan(cells).all(axis=1)
    last = max(as_of[dating].max(initial=-np.inf), as_of[begun, 0].max())
    return np.where(filled, np.minimum(as_of, last), np.where(as_of > last, np.nan, as_of))


def _with_zeros(new: np.ndarray, as_of: np.ndarray) -> np.ndarray:
    """A blank among new reports is a zero, unless its whole row or its whole release is blank."""
    blank = np.isnan(new)
    releases = np.unique(as_of[~blank])
    released = np.isin(as_of, releases)
    if not np.any(new == 0):  # a pivot table writes no zeros, so a blank release was a quiet one
        released = as_of >= releases[0]
    return np.where(blank & released & ~blank.all(axis=1, keepdims=True), 0.0, new)


def _holds_new_reports(
    cells: np.ndarray, due: np.ndarray, columns: DelayColumns, options: Options
) -> bool:
    """New reports die away as the delay grows, whereas running sums rise and level off."""
    if options.triangle:
        return options.triangle == "new"
    if {"new", *_SUM_WORDS} & {*words(columns.stem)}:
        return "new" in words(columns.stem)
    # The latest rows have seen too few delays to do either.
    old = cells[due.sum(axis=1) > due.sum(axis=1).max() / 2]
    changes = np.diff(pd.DataFrame(old).ffill(axis=1).to_numpy(), axis=1)
    rises, falls = np.sum(changes[changes > 0]), -np.sum(changes[changes < 0])
    peaks = np.nan_to_num(old).max(axis=1).sum()
    # No revision takes half of all counts away again.
    if falls >= peaks / 2 or np.any(cells < 0):
        return True
    # Noise alone gives as many falls as rises. Over two or three delays, new reports can rise
    # throughout, so the last step must then be slight.
    levels_off = cells.shape[1] > 3 or np.nansum(changes[:, -1]) < peaks / 10
    sums = falls < rises / 4 and levels_off
    if sums != columns.open_ended:
        return columns.open_ended
    raise DataError(
        f"The columns {listing(columns.names, 4)} are delays, but their numbers could be new "
        f"reports or running sums. Give {_KINDS}."
    )
