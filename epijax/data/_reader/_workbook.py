"""The sheets of Excel and OpenDocument workbooks."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

from python_calamine import CalamineError, CellError, SheetTypeEnum, SheetVisibleEnum, load_workbook

from epijax.data._reader._cells import loose
from epijax.data._reader._messages import Notes, argument, choices
from epijax.data._reader._numbers import is_number
from epijax.data._reader._rows import Row, RowSource
from epijax.data._reader._table import Opener
from epijax.runtime._errors import DataError, listing


def workbook_source(open_file: Opener, wanted: str | None, is_ods: bool, notes: Notes) -> RowSource:
    """The sheet that is `wanted`, or else the only one with a table."""
    tables, refusals = {}, []
    try:
        with open_file() as file, load_workbook(file) as book:
            for name in _sheet_names(book, wanted):
                sheet = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
                merged = [] if is_ods else sheet.merged_cell_ranges
                try:
                    tables[name] = RowSource(partial(_rows, sheet, merged), notes)
                except DataError as error:  # as for a cover sheet
                    refusals.append(error)
    except CalamineError as error:
        raise DataError(f"The workbook cannot be opened ({error}). Save it as CSV.") from None
    if not tables:
        raise refusals[0] if len(refusals) == 1 else DataError("No sheet holds a table.")
    first, *others = tables
    if others:
        example = argument("sheet", first)
        raise DataError(f"The sheets {listing(tables)} hold tables. Choose one, as in {example}.")
    return tables[first]


def _sheet_names(book: Any, wanted: str | None) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in sheets]
    if not (found := [name for name in names if loose(name) == loose(wanted)]):
        raise DataError(f"There is no sheet `{wanted}`. {choices(wanted, 'sheets', names)}")
    return [wanted] if wanted in found else found


def _rows(sheet: Any, merged: list[Any]) -> Iterator[Row]:
    below = defaultdict(list)  # by row, the columns that are merged with the cell above
    for (top, left), (bottom, _) in merged if sheet.start else ():
        for row in range(top + 1, min(bottom, sheet.end[0]) + 1):
            below[row].append(left - sheet.start[1])
    above: list[Any] = []
    for index, row in enumerate(sheet.iter_rows(preserve_errors=True) if sheet.start else ()):
        # Unlike the other errors, #N/A is written on purpose.
        cells = [x.value.replace("#N/A", "") if isinstance(x, CellError) else x for x in row]
        # A label or date merged down several rows belongs to each of them. A count does not.
        for column in below.get(index, ()):
            if 0 <= column < len(cells) and not is_number(above[column]):
                cells[column] = above[column]
        yield index + 1, (above := cells)
