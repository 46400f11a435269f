"""`read_data`: from a file or a DataFrame to `Observations`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from epijax.data._observations import Observations
from epijax.data._reader._build import Builder
from epijax.data._reader._grid import check_values, parts
from epijax.data._reader._labels import check_not_dates
from epijax.data._reader._layout import Layout, find_layout, triangle_name
from epijax.data._reader._messages import Notes, quoted
from epijax.data._reader._new_reports import checked_reports, with_count_column
from epijax.data._reader._open import open_source
from epijax.data._reader._options import Options, checked_options
from epijax.data._reader._records import Records, read_records
from epijax.data._reader._releases import refuse_swapped_dates, with_release_dates
from epijax.data._reader._repeats import without_repeats
from epijax.data._reader._sums import check_is_line_list, without_negative_parts
from epijax.data._reader._table import Source
from epijax.data._reader._totals import check_no_total_rows
from epijax.data._reader._triangle import as_vintages, find_triangle
from epijax.runtime._errors import DataError, DataWarning, warn


def read_data(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    as_of: str | None = None,
    report_delay: str | None = None,
    triangle: str | None = None,
    delay_unit: str | None = None,
    final: bool = False,
    since: str | None = None,
    split: str | None = None,
    strata: str | Sequence[str] | None = None,
    sum_over: str | Sequence[str] | None = None,
    line_list: bool = False,
    weekly: bool = False,
    to_counts: bool | str | Sequence[str] = False,
    to_totals: bool | str | Sequence[str] = False,
    constants: Mapping[str, Any] | None = None,
    periods: Mapping[str, float | str] | None = None,
    limits: Mapping[str, float | str] | None = None,
    revisions: str | None = None,
    negatives: str | None = None,
    repeats: str | None = None,
    missing: str | Sequence[str] | None = None,
    zeros: str | Sequence[str] | None = None,
    weeks: str | None = None,
    dated_by: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    return_errors: bool = False,
) -> Any:
    """Read a surveillance table, as it was published or saved.

    The format, the header, the time column and the spelling of dates and numbers are found from
    the content. Whatever could be read in two ways raises a `DataError` that names the row, the
    value and the argument that settles it. Absent dates become missing values. Cells such as `<5`,
    `1-9` and `>1000` are read as ranges.

    Parameters
    ----------
    source
        A path, an open file or a pandas DataFrame. Files are delimited text, Excel, OpenDocument
        or Parquet, and may be packed with gzip, bzip2, xz, Zstandard or zip.
    time
        The column of dates or times; or the columns of year and week, of year and month, or of
        year, month and day. Names of columns match whatever their case and spacing. For a survey
        by age, the column of ages, or of bands such as `5-9`.
    columns
        The columns to read, or a dict from each series' name to its column. The default is every
        column of numbers. For a table with a column for each date or for each delay, the name of
        its one series.
    where
        By column, the value or list of values of the rows to keep, as written in the file.
    start, end
        The first and last date or time to keep. `end` also closes a band of ages such as `65+`.
    as_of
        For data that were revised, the column with the date from which each row was known. The
        result holds the latest row of each time, and `Observations.as_of` goes back. With
        `line_list`, the rows are cases or numbers of new reports, and add up.
    report_delay
        In place of `as_of`, the column with the time from each row's date until it was known.
    triangle
        For a table with a column for each delay, `"new"` if a cell holds the reports that came with
        that delay, or `"totals"` if it holds all until then. It is needed only where the names and
        the numbers leave a doubt.
    delay_unit
        `"days"` or `"weeks"`, for delays whose unit neither their names nor the table's shape show.
    final
        Whether to take the latest vintage as final, and drop the others. Fits then make no
        correction for late reports.
    since
        For surveys, the column with the start of each one's fieldwork. `time` has its end.
    split
        A column. The result is then a dict with a data set for each of its values.
    strata
        Columns that become labelled axes of each series, such as an age group.
    sum_over
        Columns whose rows are added up. A sum is missing where any of its parts is.
    line_list
        Whether each row is a case. The series `cases` is then the number of rows on each day,
        and 0 on days with none. With `columns`, each row stands for as many cases as they say;
        a column of None counts the rows.
    weekly
        Whether to add days up to weeks. A week that lacks a day is missing.
    to_counts
        The series to turn from running totals into counts, or True for all. The first total gives
        no count, and the count after a gap covers the whole gap.
    to_totals
        The series to turn from counts into running totals, or True for all.
    constants
        By name, a number, or the column that holds it, such as a population.
    periods
        By series, the length of time that a count covers, or `"previous"`: see `Observations`.
    limits
        By series, a limit of detection, or the column that holds it. Cells such as `<LOD`, and
        values at or below it, are read as ranges. Or by marker, the range that it stands for in
        every series, as in `{"*": "<5"}`.
    revisions
        Where a running total falls, `"drop_high"` drops each total that exceeds a later one, and
        `"drop_low"` each total below an earlier one. It applies to the series in `to_counts`, or
        without that to all.
    negatives
        Whether negative values become `"missing"` or `"zero"`, or stay (`"keep"`). By default
        they stay, with a warning if they are counts. It applies to each row before any sum.
    repeats
        Where a time is given twice, whether to take the `"first"` row, the `"last"` or the `"sum"`.
        `"keep"` makes each row an observation of its own, as separate surveys are.
    missing
        Cells to read as missing, such as `"-99"`, besides the usual markers. A row with such a
        time, or such an `as_of`, is left out.
    zeros
        Cells to read as zero, such as `"-"` or `"nil"`, or `""` for an empty cell.
    weeks
        `"iso"` for weeks from Monday to Sunday, or `"mmwr"` for Sunday to Saturday. A week is
        dated by its last day. With `weekly`, the default is `"iso"`.
    dated_by
        `"start"` if the file dates each week or month by its first day: the dates then move to the
        last day, by which counts are dated. `"end"` confirms that they stay.
    date_format
        `"dmy"`, `"mdy"` or `"ymd"`; `"serial"` for a spreadsheet's day numbers; `"number"` for
        times that are no dates; or the codes of `datetime.strptime`.
    decimal
        The decimal mark, `"."` or `","`. The other separates thousands.
    sheet
        The name of a sheet in a workbook, or of a file in a zip archive.
    encoding
        The encoding of a text file. Any but Unicode is otherwise guessed, with a warning.
    return_errors
        With `split`, whether a part that cannot be built gives its `DataError` in place of its
        data. `fit_many` then fits the others, and lists that part among its failures.

    Returns
    -------
    Observations, or with `split` a dict of them by name.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    options, notes = checked_options(given), Notes()
    is_path = isinstance(source, str | os.PathLike)
    prefix = f"{os.path.basename(os.fsdecode(source))}: " if is_path else ""
    try:
        data = _read(source, options, notes)
    except DataError as error:
        # A wrong guess can be why a name was not found.
        raise DataError(f"{prefix}{notes.prefix}{error} {notes.get('encoding')}".strip()) from None
    for message in notes.messages():
        warn(prefix + message, DataWarning)
    for each in data.values() if isinstance(data, dict) else [data]:
        if options.final and isinstance(each, Observations):
            each._vintages = None
    return data


def _read(given: Any, options: Options, notes: Notes) -> Observations | dict[str, Observations]:
    source = open_source(given, options.sheet, options.encoding, notes)
    layout = find_layout(source, options)
    if options.line_list and (options.as_of or options.report_delay) and not options.columns:
        layout = with_count_column(source, layout, options)
    records = with_release_dates(read_records(source, layout, options, notes), layout, options)
    check_not_dates(None, [name for name in records.values if name in source.names], notes)
    if delays := find_triangle(records, layout, options):
        if not options.line_list:
            records = without_repeats(records, source, layout, options.repeats)
        name = triangle_name(source, options) or delays.series
        records = as_vintages(records, delays, name, options, notes)
        records = without_negative_parts(records, options, notes)
    else:
        records = _checked_rows(records, source, layout, options, notes)
    builder = Builder(records, layout, options, notes)
    if not layout.split:
        return builder.build(records)
    data: dict[str, Any] = {}
    for name, part in parts(records, layout):
        if part.times.max() >= records.start:
            notes.prefix = f"For {quoted(name)}: "
            try:
                data[name] = builder.build(part)
            except DataError as error:
                check_values(builder.values)
                if not options.return_errors:
                    raise
                data[name] = error
    return data


def _checked_rows(
    records: Records, source: Source, layout: Layout, options: Options, notes: Notes
) -> Records:
    """The records of a table that is no triangle."""
    if layout.numbered and (name := triangle_name(source, options)):
        source.find(name, f"for the series `{name}`")  # raises, as there is no such column
    if options.delay_unit and not options.report_delay:
        raise DataError(
            '`delay_unit` is for a triangle, or for the delays in report_delay="COLUMN".'
        )
    records = without_negative_parts(records, options, notes)
    if options.repeats == "sum" or options.line_list and any(layout.series.values()):
        check_no_total_rows(records, notes)
    if not options.line_list:
        refuse_swapped_dates(records, layout)
        return without_repeats(records, source, layout, options.repeats)
    check_is_line_list(records, source, layout, notes)
    return records if records.as_of is None else checked_reports(records, options, notes)
