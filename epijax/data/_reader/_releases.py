"""When each row was published, and rows that add up from one date of report to the next."""

import numpy as np
import pandas as pd

from epijax.data._ranges import added
from epijax.data._reader._delay_names import unit_in
from epijax.data._reader._layout import Reading
from epijax.data._reader._options import Options
from epijax.data._reader._records import Records
from epijax.data._schedule import infer_schedule
from epijax.runtime._errors import DataError

_DAYS_IN = {"days": 1, "weeks": 7}
_TELLING_CASES = 50
_WEEK = 7
_STRAY_SHARE = 0.05  # of a week's reports; a backlog after an outage would be far more


def with_release_dates(records: Records, reading: Reading) -> Records:
    """The records, with `as_of` as whole days wherever that tells the releases apart."""
    options = reading.options
    for column in reading.delay:
        for number in records.numbers[np.isnan(records.as_of)]:
            raise DataError(f"Row {number} has no delay in `{column}`. Fill it in, or drop it.")
        as_of = report_dates(records, records.as_of, records.filled(), unit_in(column), options)
        return records._replace(as_of=as_of)
    if records.as_of is None or records.unit is None or np.any(records.times % 1):
        return records
    days = np.floor(records.as_of)
    if options.line_list or np.array_equal(days, records.as_of):
        return records._replace(as_of=days)
    twice = pd.Index(records.groups(days)).duplicated()
    return records._replace(as_of=np.where(np.isin(days, days[twice]), records.as_of, days))


def refuse_swapped_dates(records: Records, reading: Reading) -> None:
    """Counts are revised after their date. Only a period under way is published before its end."""
    times = np.unique(records.times)
    if records.as_of is None or len(times) < 2:
        return
    filled = records.filled()
    lead = np.where(filled, records.times - records.as_of, 0)
    always = reading.options.line_list or lead.min() >= 0  # a case can come early by a slip
    if always and np.sum(lead >= np.diff(times).min()) > filled.sum() / 2:
        wide = " A column's date is that of its counts. If it is that of a release, melt the table."
        raise DataError(
            f"Most counts are published before their own date, as in row "
            f"{records.numbers[lead.argmax()]}. `time` names the column of the earlier date, and "
            f"`as_of` the later.{wide if reading.dated_columns else ''}"
        )


def report_dates(
    records: Records, delays: np.ndarray, filled: np.ndarray, unit: str | None, options: Options
) -> np.ndarray:
    """Each time plus its delay. `filled` marks the counts that are neither blank nor zero.

    Where no unit is stated, a delay counts rows, unless the table's shape shows that it is in days.
    """
    times = np.broadcast_to(records.times, delays.T.shape).T  # a triangle has many delays in a row
    dated, due = records.unit is not None, np.unique(records.times)
    schedule = infer_schedule(due, np.ones(len(due), bool), 0 if dated else None)
    monthly = records.unit == "month" or schedule.monthly
    # The days of a line list can be far apart, and still be days.
    step = float(np.gcd.reduce(np.diff(due).astype(int))) if not np.any(due % 1) else schedule.step
    step = 7.0 if records.unit == "week" else step or 1.0
    in_rows = _months_later(times, delays) if monthly else times + delays * step
    if options.delay_unit and not dated:
        raise DataError("The times are numbers, so they have no days or weeks for `delay_unit`.")
    unit = options.delay_unit or (unit if dated else None)
    if unit is None and (step == 1 or not _are_days(times, delays, filled, in_rows, step)):
        return in_rows
    # Days count from the date in the file, which `dated_by` has moved to the period's end.
    if options.dated_by == "start" and unit != "weeks":
        times = _months_later(times, np.array(-1)) + 1 if monthly else times - (step - 1)
    return times + delays * _DAYS_IN[unit or "days"]


def _are_days(
    times: np.ndarray, delays: np.ndarray, filled: np.ndarray, in_rows: np.ndarray, step: float
) -> bool:
    """Whether the delays of rows that are several days apart count days, and not rows."""
    steps = np.diff(np.unique(delays))
    if steps.size and step > 1 and not np.any(steps % step):  # as 0, 7, 14 in weekly data
        return True
    if not filled.any():
        return False

    def in_last_release(as_of: np.ndarray) -> int:
        return len(np.unique(times[filled & (as_of == as_of[filled].max())]))

    # In the right unit, the latest reports of all recent rows fall on one date.
    by_days, by_rows = in_last_release(times + delays), in_last_release(in_rows)
    if by_days == by_rows and delays.max() >= 14:  # fewer days would be too few to be of use
        raise DataError(
            f"The delays run to {delays.max():g}, and could be in days or in longer periods. "
            'Give delay_unit="days" or delay_unit="weeks".'
        )
    return by_days > by_rows


def _months_later(times: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """The last day of the month that lies so many months after each date."""
    months = times.astype("datetime64[D]").astype("datetime64[M]") + delays.astype(int)
    return (months + 1).astype("datetime64[D]").astype(float) - 1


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
