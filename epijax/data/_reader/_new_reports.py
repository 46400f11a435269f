"""Rows that add up from one date of report to the next: cases, or numbers of new reports."""

import numpy as np
import pandas as pd

from epijax.data._ranges import added
from epijax.data._reader._records import Records
from epijax.runtime._errors import DataError

_TELLING_CASES = 50
_WEEK = 7
_STRAY_SHARE = 0.05  # of a week's reports; a backlog after an outage would be far more


def checked_reports(records: Records) -> Records:
    """Without the rows that are still to come, and with no case known before its own day."""
    blank = np.all([np.isnan(values) for values in records.values.values()], axis=0)
    if not blank.all():
        # A triangle that was melted has rows for its corner, with blanks or zeros.
        first_reports = pd.Series(records.as_of[~blank]).groupby(records.times[~blank]).min()
        last = max(records.as_of[records.filled()].max(initial=-np.inf), first_reports.max())
        records = records.take(records.as_of <= last)
    _check_no_running_sums(records)
    _refuse_stray_reports(records)
    days = np.unique(records.times)
    if len(days) < 2 or np.diff(days).min() > 1:  # a week can be published before it ends
        return records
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
    reports = pd.Series(np.abs(records.first)).groupby(records.as_of).sum()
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


def _check_no_running_sums(records: Records) -> None:
    """New reports die away, so a date's last two are not both as large as any before them."""
    reports = pd.Series(records.first).groupby([records.times, records.as_of]).sum()
    by_time = reports.groupby(level=0)
    peaks, lasts = by_time.max(), by_time.tail(2).groupby(level=0).min()
    telling = (by_time.size() > 3) & (peaks > 2)  # single cases are always as many as each other
    peaks, lasts = peaks[telling], lasts[telling]
    if peaks.sum() >= _TELLING_CASES and lasts.sum() >= 0.85 * peaks.sum():
        raise DataError(
            "The last reports of each date are as large as any before them. The rows of a line "
            "list add up, so if each report repeats the cases of earlier ones, those are counted "
            "again. Give the counts as they stood on each date, and leave out `line_list`. For a "
            "list of cases that is written out each time, keep the first row of each case."
        )


def running_sums(records: Records, first_time: float, first_release: float) -> Records:
    """A record for each time, set of labels and date of report, with all reports until then.

    A zero is known from the first release on, so that no vintage is without a record.
    """
    records = records.take(np.r_[0, np.arange(len(records.times))])
    records.times[0], records.as_of[0] = first_time, first_release
    for values in (*records.values.values(), *records.ranges.values()):
        values[0] = 0
    key = records.groups()
    order = np.lexsort((records.as_of, key))
    last_of_day = np.r_[(np.diff(key[order]) != 0) | (np.diff(records.as_of[order]) != 0), True]

    def summed(values: np.ndarray) -> np.ndarray:
        by_key = pd.Series(values[order]).groupby(key[order])
        return by_key.cumsum(skipna=False).to_numpy()[last_of_day]

    return records.take(order[last_of_day])._replace(
        values={name: summed(values) for name, values in records.values.items()},
        ranges={name: added(ends, summed) for name, ends in records.ranges.items()},
    )
