"""`read_data`: from a file or a DataFrame to `Observations`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from epijax.data._observations import Observations
from epijax.data._reader import _sums
from epijax.data._reader._build import Builder
from epijax.data._reader._grid import check_values
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import Notes, quoted
from epijax.data._reader._open import open_source
from epijax.data._reader._options import checked_options
from epijax.data._reader._records import Records, read_records
from epijax.data._reader._releases import checked_reports, refuse_swapped_dates, with_release_dates
from epijax.data._reader._totals import without_total_rows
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
    subtotals: str | None = None,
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
    """Read a surveillance table, as it was published or saved, into `Observations`.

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
        For a column for each delay, `"new"` if a cell holds the reports that came with that delay,
        or `"totals"` if it holds all until then. It is needed only where the table leaves a doubt.
    delay_unit
        `"days"` or `"weeks"`, for delays whose unit neither their names nor the table's shape show.
    final
        Whether to keep only the latest vintage, so that fits make no correction for late reports.
    since
        For surveys, the column with the start of each one's fieldwork. `time` has its end.
    split
        A column. The result is then a dict with a data set for each of its values.
    strata
        Columns that become labelled axes of each series, such as an age group.
    sum_over
        Columns whose rows are added up. A sum is missing where any of its parts is.
    subtotals
        A total among the rows of a sum is refused, unless this is `"drop"` to leave it out, or
        `"keep"` if it only looks like one.
    line_list
        Whether each row is a case. The series `cases` is then the number of rows on each day,
        and 0 on days with none. With `columns`, each row stands for as many cases as they say;
        a column of None counts the rows.
    weekly
        Whether to add days up to weeks. A week that lacks a day is missing.
    to_counts, to_totals
        The series to turn from running totals into counts, or the reverse; or True for all. The
        first total gives no count, and the count after a gap covers the whole gap.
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
        counts stay with a warning, but are refused in a sum, as are codes such as -999.
    repeats
        Where a time is given twice, whether to take the `"first"` row, the `"last"` or the `"sum"`.
        `"keep"` makes each row an observation of its own, as separate surveys are.
    missing, zeros
        Cells to read as missing, such as `"-99"`, besides the usual markers; and as zero, such as
        `"-"`, or `""` for an empty cell. An empty cell takes its mark from any column of flags. A
        row whose time or `as_of` is in `missing` is left out.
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
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    options, notes = checked_options(given), Notes()
    is_path = isinstance(source, str | os.PathLike)
    prefix = f"{os.path.basename(os.fsdecode(source))}: " if is_path else ""
    try:
        table = open_source(source, options.sheet, options.encoding, notes)
        data = _read(Reading(table, options, notes))
    except DataError as error:
        guess = notes.get("encoding", "")  # a wrong one can be why a name was not found
        raise DataError(f"{prefix}{notes.prefix}{error} {guess}".strip()) from None
    for message in notes.messages():
        warn(prefix + message, DataWarning)
    return data


def _read(reading: Reading) -> Observations | dict[str, Observations]:
    builder = Builder(records := _checked_records(reading), reading)
    if not reading.split:
        return builder.build(records)
    data: dict[str, Any] = {}
    codes, labels = records.labels[reading.split[0]]
    for code, rows in sorted(pd.Series(codes).groupby(codes).indices.items()):
        if records.times[rows].max() >= records.start:
            reading.notes.prefix = f"For {quoted(labels[code])}: "
            try:
                data[labels[code]] = builder.build(records.take(rows))
            except DataError as error:
                check_values(builder.values)
                if not reading.options.return_errors:
                    raise
                data[labels[code]] = error
    return data


def _checked_records(reading: Reading) -> Records:
    options = reading.options
    if options.line_list and (reading.as_of or reading.delay) and not options.columns:
        reading.series = _sums.counted_series(reading)
    records = with_release_dates(read_records(reading), reading)
    if options.sum_over or options.repeats == "sum":
        records = _sums.without_rates(records, reading)
    if delays := find_triangle(records, reading):
        records = records if options.line_list else _sums.without_repeats(records, reading)
        return _sums.without_negatives(as_vintages(records, delays, reading), reading)
    if reading.numbered and (name := reading.new_name):
        reading.source.find(name, f"for the series `{name}`")  # raises, as there is no such column
    if options.delay_unit and not reading.delay:
        raise DataError('`delay_unit` is for a triangle, or for report_delay="COLUMN".')
    if doubt := reading.notes.get("zero or missing"):  # held back, as a triangle has no such doubt
        raise DataError(doubt)
    records = _sums.without_negatives(records, reading)
    if options.repeats == "sum" or options.line_list and reading.columns:
        records = without_total_rows(records, reading)
    refuse_swapped_dates(records, reading)
    if not options.line_list:
        return _sums.without_repeats(records, reading)
    if not (reading.columns or options.columns):
        _sums.check_is_line_list(records, reading)
    return records if records.as_of is None else checked_reports(records)
