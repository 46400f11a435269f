"""The cells of a column of times. One way of reading must fit them all."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from epijax.data._reader import _dates
from epijax.data._reader._cells import folded, text
from epijax.data._reader._dates import ORDERS, SERIALS, Stamp
from epijax.data._reader._kinds import mentions, time_unit
from epijax.data._reader._messages import Place, argument, quoted
from epijax.data._reader._numbers import is_number, readings
from epijax.data._reader._options import Options
from epijax.data._times import describe_time
from epijax.runtime._errors import DataError

# The numbers after which a count of days, weeks or months starts again.
_LAST_OF_CYCLE = {"day": (28, 29, 30, 31, 365, 366), "week": (52, 53), "month": (12,)}
_SECOND = 1 / 86400
# Each distinct cell's day number, or NaN; and whether it is a "day", a "week" or a "month".
Times = tuple[np.ndarray, str]


def read_times(
    name: str, cells: list[Any], others: list[Any], place: Place, options: Options
) -> Times | None:
    """Read one column's distinct cells as dates, or return None if they are plain numbers.

    `others` are cells of rows that were not kept, which can show the order of day and month.
    """
    labels, form = [text(cell) for cell in cells], options.date_format
    if form == "number":
        return None
    if form and "%" in form:
        return _by_format(cells, form, place, options.weeks)
    stamps = [_dates.stamp(label) for label in labels]
    numbers = {at: np.fmax(*readings(cell)) for at, cell in enumerate(cells) if is_number(cell)}
    # The most common spelling decides, since a note below the table can be a date too.
    dates = sum(stamp is not None for stamp in stamps)
    if periods := _weeks_or_months(name, labels, max(dates, len(numbers) / 2), place, options):
        return periods
    if len(numbers) > dates and not form and not _are_dates(name, numbers, labels, place):
        return None
    # Alone in a column of dates, a serial number can be from before 1970.
    serials = (1, np.inf) if form == "serial" else (10_000, SERIALS[1])
    for at, number in numbers.items():
        stamps[at] = _dates.numbered(number, serials)
    _check_not_half_converted(cells, stamps, place)
    order = form if form in ORDERS else _order(labels, stamps, others, place)
    return _on_the_clock(stamps, str(order), options.line_list), "day"


def combine_times(names: list[str], cells: list[Any], place: Place, weeks: str | None) -> Times:
    """Read distinct pairs of a year and a week or month, or triples of year, month and day."""
    units, order = ["year", "month", "week", "day"], list(range(len(names)))
    if all(time_unit(name) in units for name in names):
        order.sort(key=lambda at: units.index(str(time_unit(names[at]))))
    parts = [tuple(_whole_number(row[at]) for at in order) for row in cells]
    if len(names) == 3:
        return _days(datetime.date, parts), "day"
    if mentions(names[order[1]], "month"):
        return _days(_dates.month_end, parts), "month"
    return _weeks(parts, place, weeks or _system_in(" ".join(names)))


def _whole_number(cell: Any) -> int | None:
    label = re.sub(r"^(w|wk|kw|week) ?(?=\d)", "", folded(text(cell)))
    whole = [number for number in readings(label) if number % 1 == 0]
    return int(whole[0]) if whole else _dates.month_number(label)


def _days(convert: Callable[..., Any], parts: Sequence[Any]) -> np.ndarray:
    return np.array([_dates.day_of(convert, *row) if row else None for row in parts], float)


def _weeks_or_months(
    name: str, labels: list[str], rivals: float, place: Place, options: Options
) -> Times | None:
    weekly = mentions(name, "week") or (options.weeks is not None and not options.weekly)
    if weekly or mentions(name, "month"):
        labels = [re.sub(r"^((?:19|20)\d\d)\.?(\d\d)$", r"\1-\2", label) for label in labels]
    found = [_dates.period(label) for label in labels]
    if sum(map(bool, found)) <= rivals:
        return None
    parts = [each and each[:2] for each in found]
    _, numbers, units = zip(*filter(None, found), strict=True)
    weekly |= max(numbers) > 12
    if "week" not in units and ("month" in units or not weekly):
        return _days(_dates.month_end, parts), "month"
    standard = any(re.fullmatch(r"\d{4}-?W\d\d", label) for label in labels)  # ISO 8601
    usual = "iso" if standard and "epi" not in folded(name) else None
    return _weeks(parts, place, options.weeks or _system_in(name) or usual)


def _system_in(name: str) -> str | None:
    found = re.search(r"mmwr|cdc|(?<![a-z])iso", folded(name))
    return found[0].replace("cdc", "mmwr") if found else None


def _weeks(parts: Sequence[Any], place: Place, weeks: str | None) -> Times:
    for at, (year, week) in ((at, row) for at, row in enumerate(parts) if row and None not in row):
        if weeks is None:
            raise DataError(
                f"{place(at)} is for week {week} of {year}, and there are two ways to number "
                'weeks. Give weeks="iso" (Monday to Sunday, as in Europe) or weeks="mmwr" (Sunday '
                "to Saturday, as in the Americas)."
            )
        if week == 53 and _dates.day_of(_dates.week_end, weeks, year, week) is None:
            other = argument("weeks", "mmwr" if weeks == "iso" else "iso")
            raise DataError(f"{place(at)}: {year} has no {weeks.upper()} week 53. Try {other}.")
    return _days(partial(_dates.week_end, str(weeks)), parts), "week"


def _are_dates(name: str, numbers: dict[int, float], labels: list[str], place: Place) -> bool:
    """Whether numbers are dates. Those that may stand for a calendar in another way are refused."""
    rows, values = list(numbers), np.array(list(numbers.values()))
    labels, is_named = [labels[at] for at in rows], mentions(name, "date")
    dates = np.mean([_dates.numbered(number) is not None for number in values])
    if dates > 0.5 and (is_named or values[0] > 1e7):
        return True
    problem = f"{place(rows[0])} has the time {labels[0]}"
    steps = np.diff(values)
    against = min(np.flatnonzero(steps < 0), np.flatnonzero(steps > 0), key=len)
    ends = sorted(values[against[0] : against[0] + 2]) if len(against) == 1 < len(steps) else [0, 0]
    if dates == 1 or (is_named and values[0] >= 10_000):
        serial = 'date_format="serial" for a spreadsheet' if dates else "its codes in `date_format`"
        problem += f", which could be a date. Give {serial}."
    elif all(re.fullmatch(r"(19|20)\d\d([0-4]\d|5[0-3])", label) for label in labels):
        problem += '. For a year and a week give weeks="iso" or weeks="mmwr".'
        problem += ' For a year and a month give date_format="%Y%m".'
    elif is_named and all(re.fullmatch(r"\d\d?\.\d\d", label) for label in labels):
        problem += ", which has no year. Add the year to the file's dates."
    elif ends[0] == 1 and ends[1] in _LAST_OF_CYCLE.get(time_unit(name) or "", ()):
        problem = f"{place(rows[against[0] + 1])}: `{name}` starts again. Add a column of years."
    else:
        return False
    raise DataError(f'{problem} If they are plain numbers, give date_format="number".')


def _by_format(cells: list[Any], form: str, place: Place, weeks: str | None) -> Times:
    daily, yearly = re.search("%[djuwaAxc]", form), not re.search("%[mbB]", form)
    if (code := re.search("%[WUV]", form)) and not daily:
        parts = [_dates.formatted_week(text(cell), form) for cell in cells]
        if weeks or code[0] == "%V":
            return _weeks(parts, place, weeks or "iso")
        return _weeks_of_strptime(parts, code[0], place)

    dates = [x if isinstance(x, datetime.date) else _dates.formatted(text(x), form) for x in cells]
    if daily:
        return _days(datetime.date, [x and (x.year, x.month, x.day) for x in dates]), "day"
    months = [date and (date.year, 12 if yearly else date.month) for date in dates]
    return _days(_dates.month_end, months), "day" if yearly else "month"


def _weeks_of_strptime(parts: list[Any], code: str, place: Place) -> Times:
    """%W and %U count from the year's first Monday and Sunday, which no agency does."""
    last_day, usual = (0, "iso") if code == "%W" else (6, "mmwr")
    labels = [f"{part[0]} {part[1]} {last_day}" if part else "" for part in parts]
    days = _by_format(labels, f"%Y {code} %w", place, None)[0]
    official = _days(partial(_dates.week_end, usual), parts)
    has_week_0 = any(part and part[1] == 0 for part in parts)
    for at in np.flatnonzero((np.abs(days - official) > 0) & (not has_week_0)).tolist():
        raise DataError(
            f"{place(at)} has a week that ends on {describe_time(days[at], 0)} as {code} counts, "
            f"and on {describe_time(official[at], 0)} as agencies do. Give "
            f"{argument('weeks', usual)} too, or else write the dates in the file."
        )
    return days, "week"


def _check_not_half_converted(cells: list[Any], stamps: list[Stamp | None], place: Place) -> None:
    """A spreadsheet set for the other order swaps the dates that it can, and leaves the rest."""
    typed = [cell for cell in cells if isinstance(cell, datetime.date)]
    left = [index for index, stamp in enumerate(stamps) if stamp and len(stamp.days) == 1]
    if left and any(d.day != d.month for d in typed) and all(d.day <= 12 for d in typed):
        raise DataError(
            f"{place(left[0])} has the date {quoted(text(cells[left[0]]))} as text, while the days "
            "up to the 12th are stored as dates. A spreadsheet has probably swapped their day and "
            "month. Read the file that it was made from."
        )


def _order(labels: list[str], stamps: list[Stamp | None], others: list[Any], place: Place) -> str:
    """The order of day, month and year that reads the most dates."""
    known = [x.days for x in [*stamps, *map(_dates.stamp, map(text, others))] if x]
    days = {order: [each[order] for each in known if order in each] for order in ORDERS}
    most = max(map(len, days.values()))
    orders = [order for order in ORDERS if len(days[order]) == most]
    # 20-03-01 is rare, so it is believed only where it brings the dates closer together.
    if most and "ymd" in orders[:-1] and max(orders, key=lambda o: np.ptp(days[o])) == "ymd":
        orders.remove("ymd")
    # No country writes the month first with points.
    if {"dmy", "mdy"} <= set(orders) and not any(re.match(r"\d\d?[-/]", x) for x in labels):
        orders.remove("mdy")
    for index, stamp in enumerate(stamps):
        ways = {stamp.days[o]: o for o in orders if o in stamp.days} if stamp else {}
        if len(ways) > 1:
            options = [f'date_format="{o}" for {describe_time(day, 0)}' for day, o in ways.items()]
            raise DataError(
                f"{place(index)} has the date {quoted(labels[index])}, and no other date shows "
                f"the order of day and month. Give {' or '.join(options)}."
            )
    return orders[0]


def _on_the_clock(stamps: list[Stamp | None], order: str, line_list: bool) -> np.ndarray:
    """Day numbers. The time of day is dropped, unless reports come at even steps within a day."""
    rows = [(s.days.get(order, np.nan), s.clock, s.offset) if s else (np.nan,) * 3 for s in stamps]
    days, clock, offset = np.array(rows, float).reshape(-1, 3).T
    known, universal = ~np.isnan(days), days + clock - offset
    if clock[known].any() and np.all(np.abs(universal - np.round(universal))[known] < _SECOND):
        return np.round(universal)  # dates that were stored as midnight UTC, and shown elsewhere
    gaps = np.diff(np.unique((days + clock)[known]))
    even = gaps.size > 1 and np.mean(gaps < gaps.min() + _SECOND) > 0.5 and gaps.min() < 0.51
    return days + clock if even and not line_list else days
