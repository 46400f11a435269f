"""When each row was published: from a date with or without its time of day, or from a delay."""

import numpy as np
import pandas as pd

from epijax.data._reader._delay_names import unit_in
from epijax.data._reader._layout import Reading
from epijax.data._reader._options import Options
from epijax.data._reader._records import Records
from epijax.data._schedule import infer_schedule
from epijax.runtime._errors import DataError

_DAYS_IN = {"days": 1, "weeks": 7}


def with_release_dates(records: Records, reading: Reading) -> Records:
    """The records, with `as_of` as whole days wherever that tells the releases apart."""
    options = reading.options
    for column in reading.delay:
        for number in records.numbers[np.isnan(records.as_of)]:
            raise DataError(
                f"Row {number} has no delay in `{column}`. Fill it in, or drop the row."
            )
        reports = records.times, records.as_of, records.filled()
        return records._replace(as_of=report_dates(records, *reports, unit_in(column), options))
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
    records: Records,
    times: np.ndarray,
    delays: np.ndarray,
    filled: np.ndarray,
    unit: str | None,
    options: Options,
) -> np.ndarray:
    """Each time plus its delay. `filled` marks the counts that are neither blank nor zero.

    Where no unit is stated, a delay counts rows, unless the table's shape shows that it is in days.
    """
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
