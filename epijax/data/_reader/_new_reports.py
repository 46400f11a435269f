"""Rows that add up from one date of report to the next: cases, or numbers of new reports."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from epijax.data._ranges import added
from epijax.data._reader._cells import text, words
from epijax.data._reader._grid import case_axis
from epijax.data._reader._kinds import Kind, kind, usual_kind
from epijax.data._reader._layout import DELAY, Layout, count_columns
from epijax.data._reader._messages import Notes, argument
from epijax.data._reader._numbers import readings
from epijax.data._reader._options import Options
from epijax.data._reader._records import Records
from epijax.data._reader._repeats import row_keys
from epijax.data._reader._sums import count_column
from epijax.data._reader._table import Source
from epijax.data._spans import names_age
from epijax.runtime._errors import DataError, listing

# Beside those of `count_column`, the names that R's nowcasting packages and its `count` give.
_COUNT = re.compile(r"n|freq|(new )?(confirm|reports)|new")
# Among so many pairs of cases with one date, some would share their date of report too.
_TELLING_PAIRS = 100
_TELLING_CASES = 50
_WEEK = 7
_STRAY_SHARE = 0.05  # of a week's reports; a backlog after an outage would be far more


def with_count_column(source: Source, layout: Layout, options: Options) -> Layout:
    """The layout of a line list with dates of report, whose rows may each stand for many cases."""
    reported = layout.as_of or [layout.constants[DELAY]]
    numeric = [name for name in count_columns(source, layout, options) if not names_age(name)]
    numeric = [n for n in numeric if any(readings(cell)[0] > 1 for cell in source.sampled(n))]
    named = [
        name
        for name in numeric
        if count_column(source, [name]) or _COUNT.fullmatch(" ".join(words(name)))
    ]
    named = [name for name in named if "new" in words(name)] or named
    counts = named or (numeric if _has_one_row_for_each_report(source, layout, reported) else [])
    if len(counts) > 1:
        raise DataError(
            f"The rows seem to hold numbers of cases, in {listing(counts)}. Name the column of new "
            f"reports, as in {argument('columns', counts[-1:])}; or give "
            """columns={"cases": None} if each row is one case."""
        )
    return layout._replace(series={counts[0]: counts[0]}) if counts else layout


def _has_one_row_for_each_report(source: Source, layout: Layout, reported: list[str]) -> bool:
    labels = [n for n in source.names if usual_kind(map(kind, source.sampled(n))) is Kind.TEXT]
    names = [*layout.time, *layout.groups, *labels, *reported]
    rows = list(zip(*(map(text, source.sampled(name)) for name in names), strict=True))
    pairs = sum(n * (n - 1) // 2 for n in Counter(row[:-1] for row in rows).values())
    return len(set(rows)) == len(rows) and pairs >= _TELLING_PAIRS


def checked_reports(records: Records, options: Options, notes: Notes) -> Records:
    """Without the rows that are still to come, and with no case known before its own day."""
    assert records.as_of is not None
    blank = np.all([np.isnan(values) for values in records.values.values()], axis=0)
    if not blank.all():
        # A triangle that was melted has rows for its corner, with blanks or zeros.
        filled = np.any([np.nan_to_num(values) != 0 for values in records.values.values()], axis=0)
        first_reports = pd.Series(records.as_of[~blank]).groupby(records.times[~blank]).min()
        last = max(records.as_of[filled].max(initial=-np.inf), first_reports.max())
        records = records.take(records.as_of <= last)
    assert records.as_of is not None
    _check_no_running_sums(records, options, notes)
    _refuse_stray_reports(records)
    days = np.unique(records.times)
    if len(days) < 2 or np.diff(days).min() > 1:  # a week can be published before it ends
        return records
    early = records.as_of < records.times
    if early.mean() > 0.5:
        row = np.argmax(early)
        raise DataError(
            f"Most rows are reported before their own date, as row {records.numbers[row]} is. "
            "`time` names the column of the earlier date, such as onset, and `as_of` the later."
        )
    last = records.as_of.max()
    for row in np.flatnonzero(records.times > last)[:1]:
        raise DataError(
            f"Row {records.numbers[row]} is for {records.when(records.times[row])}, which is after "
            f"the last report, of {records.when(last)}. The days between would count as having no "
            f'case. Mend it, or leave it out with end="{records.when(last)}".'
        )
    # A test can come before the onset, but a day that has not begun has no count.
    return records._replace(as_of=np.maximum(records.as_of, records.times))


def _refuse_stray_reports(records: Records) -> None:
    """A mistyped date of report would move today, and so end the series in a run of zeros."""
    assert records.as_of is not None
    values = pd.Series(next(iter(records.values.values()))).abs()
    reports = values.groupby(records.as_of).sum()
    dates, so_far = reports.index.to_numpy(), np.r_[0, reports.cumsum()]
    gaps = np.diff(dates)
    # Each date but the last, with the reports of the week up to it, and all that came after it.
    week = so_far[1:-1] - so_far[np.searchsorted(dates, dates[:-1] - _WEEK, side="right")]
    later = so_far[-1] - so_far[1:-1]
    longest_before = np.maximum.accumulate(np.r_[0, gaps])[:-1]
    # Twice the longest leaves room for a release that was missed.
    is_silence = (gaps > _WEEK) & (gaps > 2 * longest_before) & (longest_before > 0)
    is_stray = is_silence & (week >= _TELLING_CASES) & (later < _STRAY_SHARE * week)
    for place in np.flatnonzero(is_stray & (records.unit is not None))[:1]:
        last, stray = dates[place : place + 2]
        raise DataError(
            f"Row {records.numbers[np.argmax(records.as_of == stray)]} was reported on "
            f"{records.when(stray)}, though the reports stop on {records.when(last)}, after "
            f"{week[place]:,.0f} in a week. The days between would count as having no case. Mend "
            "that date, or leave it out by giving it in `missing`."
        )


def _check_no_running_sums(records: Records, options: Options, notes: Notes) -> None:
    """New reports die away, so a date's last two are not both as large as any before them."""
    assert records.as_of is not None
    values = pd.Series(next(iter(records.values.values())))
    reports = values.groupby([records.times, records.as_of]).sum()
    by_time = reports.groupby(level=0)
    times = by_time.size().index[by_time.size() > 3]
    peaks = by_time.max()[times]
    lasts = by_time.tail(2).groupby(level=0).min()[times]
    # Single cases are always as many as each other.
    peaks, lasts = peaks[peaks > 2], lasts[peaks > 2]
    if peaks.sum() < _TELLING_CASES or lasts.sum() < 0.85 * peaks.sum():
        return
    problem = (
        "The last reports of each date are as large as any before them. The rows of a line list "
        "add up, so if each report repeats the cases of earlier ones, those are counted again. For "
        "counts as they stood on each date, leave out `line_list`. For a list of cases that is "
        "written out each time, keep the first row of each case."
    )
    # No delays go on undiminished from the first date to the last release.
    if reports[peaks.index[0]].index[-1] == records.as_of.max():
        raise DataError(problem)
    if not options.columns:
        raise DataError(f"{problem} If they are new reports after all, name them in `columns`.")
    notes.add("snapshots", problem)


def release_dates(records: Records, options: Options) -> np.ndarray:
    """Each day from the first report to the last, or each week or month if reports come so."""
    assert records.as_of is not None
    dates = np.unique(records.as_of)
    if np.any(dates % 1):
        return dates
    unit = records.unit and "day"
    reports = records._replace(times=dates, unit=unit, start=dates[0], end=dates[-1])
    return case_axis(reports, options)


def running_sums(records: Records, first_time: float, first_release: float) -> Records:
    """A record for each time, set of labels and date of report, with all reports until then.

    A zero is known from the first release on, so that no vintage is without a record.
    """
    assert records.as_of is not None
    records = records.take(np.r_[0, np.arange(len(records.times))])
    assert records.as_of is not None
    records.times[0], records.as_of[0] = first_time, first_release
    for values in (*records.values.values(), *records.ranges.values()):
        values[0] = 0
    keys = row_keys(records)
    key = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    order = np.lexsort((records.as_of, key))
    last_of_day = np.r_[(np.diff(key[order]) != 0) | (np.diff(records.as_of[order]) != 0), True]

    def summed(values: np.ndarray) -> np.ndarray:
        by_key = pd.Series(values[order]).groupby(key[order])
        return by_key.cumsum(skipna=False).to_numpy()[last_of_day]

    return records.take(order[last_of_day])._replace(
        values={name: summed(values) for name, values in records.values.items()},
        ranges={name: added(ends, summed) for name, ends in records.ranges.items()},
    )
