"""The times of a table's rows. One way of reading must fit the whole column."""

import datetime
import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from epijax.data._reader import _dates
from epijax.data._reader._cells import folded, text
from epijax.data._reader._dates import ORDERS, Stamp
from epijax.data._reader._header import SERIALS
from epijax.data._reader._kinds import mentions, time_unit
from epijax.data._reader._messages import Notes, argument, quoted
from epijax.data._reader._numbers import is_number, readings
from epijax.data._reader._options import Options
from epijax.data._times import describe_time
from epijax.runtime._errors import DataError

# Names the first row that has a given cell.
Place = Callable[[int], str]

_SERIAL_OF_1970 = 25569
# The numbers after which a count of days, weeks or months starts again.
_LAST_OF_CYCLE = {"day": (28, 29, 30, 31, 365, 366), "week": (52, 53), "month": (12,)}
_SECOND = 1 / 86400


class Times(NamedTuple):
    """Each distinct cell's time, or NaN. `unit` is "day", "week", "month", or None if undated."""

    values: np.ndarray
    unit: str | None


def numbered_date(label: str) -> bool:
    """Whether a number could be a date: 20200301, or a spreadsheet's 43891."""
    return _from_number(readings(label)[0], SERIALS) is not None


def read_times(
    name: str,
    cells: Sequence[Any],
    others: Sequence[Any],
    place: Place,
    options: Options,
    notes: Notes,
) -> Times | None:
    """Read one column's distinct cells as dates, or return None if they are plain numbers.

    `others` are cells of the same column in rows that were not kept, which can show the order of
    day and month.
    """
    labels = [text(cell) for cell in cells]
    form = options.date_format
    if form == "number":
        return None
    if form and re.search("%[WUV]", form) and not re.search("%[djuwaA]", form):
        return _weeks_by_format(name, labels, form, place, options.weeks, notes)
    if form and "%" in form:
        return _by_format(cells, labels, form)
    stamps = [_dates.stamp(label) for label in labels]
    numbers = [readings(cell)[0] if is_number(cell) else None for cell in cells]
    numeric = sum(number is not None for number in numbers)
    # The most common spelling decides, since a note below the table can be a date too.
    dates = sum(stamp is not None for stamp in stamps)
    if periods := _weeks_or_months(name, labels, max(dates, numeric / 2), place, options):
        return periods
    if numeric > dates and not _numbers_are_dates(name, numbers, place, form):
        _check_plain_numbers(name, labels, numbers, place)
        return None
    # Alone in a column of dates, a serial number can be from before 1970.
    serials = (1, np.inf) if form == "serial" else (10_000, SERIALS[1])
    for index, number in enumerate(numbers):
        stamps[index] = stamps[index] if number is None else _from_number(number, serials)
    _check_not_half_converted(cells, stamps, place)
    order = form if form in ORDERS else _order(labels, stamps, others, place)
    return Times(_on_the_clock(stamps, str(order), options.line_list), "day")


def with_clock(days: np.ndarray, cells: Sequence[Any], codes: np.ndarray) -> np.ndarray:
    """Day numbers with any time of day put back, which orders two releases on one day."""
    stamps = [_dates.stamp(text(cell)) for cell in cells]
    clock = np.array([stamp.clock if stamp else 0.0 for stamp in stamps])[codes]
    return np.where(days % 1, days, days + clock)


def combine_times(
    names: list[str], cells: Sequence[Sequence[Any]], place: Place, options: Options
) -> Times:
    """Read distinct pairs of a year and a week or month, or triples of year, month and day."""
    units = ["year", "month", "week", "day"]
    if all(time_unit(name) in units for name in names):
        order = sorted(range(len(names)), key=lambda i: units.index(str(time_unit(names[i]))))
        names, cells = [names[i] for i in order], [[row[i] for i in order] for row in cells]
    parts = [tuple(map(_whole_number, row)) for row in cells]
    if len(names) == 3:
        return Times(_days(_dates.day_of, parts), "day")
    if mentions(names[1], "month"):
        return Times(_days(_dates.month_end, parts), "month")
    return _weeks(" ".join(names), parts, place, options.weeks)


def _whole_number(cell: Any) -> int | None:
    label = re.sub(r"^(w|wk|kw|week) ?(?=\d)", "", folded(text(cell)))
    whole = [number for number in readings(label) if number % 1 == 0]
    return int(whole[0]) if whole else _dates.month_number(label)


def _days(convert: Callable[..., int | None], parts: Sequence[Any]) -> np.ndarray:
    return np.array([convert(*row) if row and None not in row else None for row in parts], float)


def _weeks_or_months(
    name: str, labels: list[str], rivals: float, place: Place, options: Options
) -> Times | None:
    weekly = mentions(name, "week") or (options.weeks is not None and not options.weekly)
    named = [_dates.named_week(label) for label in labels]
    months = [_dates.named_month(label) for label in labels]
    pairs = [_dates.year_and_number(label) for label in labels]
    if weekly or mentions(name, "month"):
        joined = [re.fullmatch(r"((?:19|20)\d\d)\.?(\d\d)", label) for label in labels]
        pairs = [(int(m[1]), int(m[2])) if m else p for m, p in zip(joined, pairs, strict=True)]
    found = [a or b or c for a, b, c in zip(named, months, pairs, strict=True)]
    if sum(map(bool, found)) <= rivals:
        return None
    if any(named) or not any(months) and (weekly or any(p and p[1] > 12 for p in pairs)):
        # 2020-W05 is the notation of ISO 8601.
        standard = any(re.fullmatch(r"\d{4}-?W\d\d", label) for label in labels)
        return _weeks(name, found, place, options.weeks, "iso" if standard else None)
    return Times(_days(_dates.month_end, found), "month")


def _weeks(
    name: str, parts: Sequence[Any], place: Place, stated: str | None, usual: str | None = None
) -> Times:
    hint = re.search(r"mmwr|cdc|(?<![a-z])iso|epi", folded(name))
    hinted = {"mmwr": "mmwr", "cdc": "mmwr", "iso": "iso", "epi": None}[hint[0]] if hint else usual
    weeks = stated or hinted
    for index, row in enumerate(parts):
        if not row or None in row:
            continue
        year, week = row
        if weeks is None:
            raise DataError(
                f"{place(index)} is for week {week} of {year}, and there are two ways to number "
                'weeks. Give weeks="iso" (Monday to Sunday, as in Europe) or weeks="mmwr" (Sunday '
                "to Saturday, as in the Americas)."
            )
        if week == 53 and _dates.week_end(year, week, weeks) is None:
            other = "mmwr" if weeks == "iso" else "iso"
            hope = f' It has with weeks="{other}".' if _dates.week_end(year, week, other) else ""
            raise DataError(f"{place(index)}: {year} has no {weeks.upper()} week 53.{hope}")
    return Times(_days(lambda year, week: _dates.week_end(year, week, str(weeks)), parts), "week")


def _numbers_are_dates(name: str, numbers: list[Any], place: Place, form: str | None) -> bool:
    if form is not None:
        return True
    present = {index: number for index, number in enumerate(numbers) if number is not None}
    first = next(iter(present))
    dates = sum(_from_number(number, SERIALS) is not None for number in present.values())
    is_named = mentions(name, "date")
    if dates > len(present) / 2 and (is_named or present[first] > 1e7):
        return True
    if dates == len(present) or (is_named and present[first] >= 10_000):
        raise DataError(
            f"{place(first)} has the time {present[first]:.15g}, which could be a date. Give "
            + "".join(f"{way}, or " for way in _formats_of(list(present.values())))
            + 'date_format="number" for a plain number.'
        )
    return False


def _formats_of(numbers: list[float]) -> list[str]:
    """Each format that reads all these numbers, with the date that it makes of the first."""
    ways = []
    if all(10_000 <= number <= SERIALS[1] for number in numbers):
        date = describe_time(int(numbers[0]) - _SERIAL_OF_1970, 0)
        ways.append(f'date_format="serial" for a spreadsheet\'s {date}')
    labels = [text(number) for number in numbers]
    forms = {6: ["%y%m%d", "%d%m%y", "%m%d%y"], 8: ["%d%m%Y", "%m%d%Y"]}
    for form in forms.get(max(map(len, labels)), []):
        dates = [_dates.formatted(label.zfill(6 + 2 * ("Y" in form)), form) for label in labels]
        if all(dates):
            ways.append(f"{argument('date_format', form)} for {dates[0]:%Y-%m-%d}")
    return ways


def _check_plain_numbers(name: str, labels: list[str], numbers: list[Any], place: Place) -> None:
    """Refuse numbers that stand for a calendar, whose order or spacing would be misread."""
    present = [index for index, number in enumerate(numbers) if number is not None]
    escape = 'If they are plain numbers, give date_format="number".'
    if all(re.fullmatch(r"(19|20)\d\d([0-4]\d|5[0-3])", labels[i]) for i in present):
        monthly = all(1 <= numbers[index] % 100 <= 12 for index in present)
        months = ', and for a year and a month date_format="%Y%m"' * monthly
        raise DataError(
            f"{place(present[0])} has the time {labels[present[0]]}. For a year and a week give "
            f'weeks="iso" or weeks="mmwr"{months}. {escape}'
        )
    if mentions(name, "date") and all(re.fullmatch(r"\d\d?\.\d\d", labels[i]) for i in present):
        raise DataError(
            f"{place(present[0])} has the date {labels[present[0]]}, which has no year. Add the "
            f"year to the file's dates. {escape}"
        )
    cycle = _LAST_OF_CYCLE.get(time_unit(name) or "", ())
    steps = list(pairwise(present))
    rises = [step for step in steps if numbers[step[0]] < numbers[step[1]]]
    falls = [step for step in steps if numbers[step[0]] > numbers[step[1]]]
    against = min(falls, rises, key=len)
    if len(against) == 1 and len(steps) > 1:
        low, high = sorted(numbers[index] for index in against[0])
        if low == 1 and high in cycle:
            raise DataError(
                f"{place(against[0][1])}: `{name}` starts again, between {high:g} and 1, so its "
                f"order cannot be told. Add a column for the year, or full dates. {escape}"
            )


def _from_number(number: float, serials: tuple[float, float]) -> Stamp | None:
    if 1e7 <= number < 1e8 and number % 1 == 0:
        year, rest = divmod(int(number), 10_000)
        day = _dates.day_of(year, *divmod(rest, 100)) if 1700 < year < 2200 else None
    else:
        day = int(number) - _SERIAL_OF_1970 if serials[0] <= number <= serials[1] else None
    return None if day is None else Stamp(dict.fromkeys(ORDERS, day), number % 1)


def _weeks_by_format(
    name: str, labels: list[str], form: str, place: Place, stated: str | None, notes: Notes
) -> Times:
    parts = [_dates.formatted_week(label, form) for label in labels]
    if stated or "%V" in form:
        return _weeks(name, parts, place, stated or "iso")
    # %W and %U count from the year's first Monday and Sunday, which no agency does.
    code, last_day, usual = ("%W", 0, "iso") if "%W" in form else ("%U", 6, "mmwr")

    def end(year: int, week: int) -> int | None:
        date = _dates.formatted(f"{year} {week} {last_day}", f"%Y {code} %w")
        return _dates.day_of(date.year, date.month, date.day) if date else None

    days = _days(end, parts)
    others = _days(lambda year, week: _dates.week_end(year, week, usual), parts)
    if not any(part and part[1] == 0 for part in parts):
        for index in np.flatnonzero(np.abs(days - others) > 0).tolist()[:1]:
            notes.add(
                "week code",
                f"{place(index)} has {quoted(labels[index])}, a week that ends on "
                f"{describe_time(days[index], 0)} as {code} counts. If it is an {usual.upper()} "
                f"week, which ends on {describe_time(others[index], 0)}, give "
                f"{argument('weeks', usual)} too.",
            )
    return Times(days, "week")


def _by_format(cells: Sequence[Any], labels: list[str], form: str) -> Times:
    daily, yearly = re.search("%[djuwaAxc]", form), not re.search("%[mbB]", form)

    def read(cell: Any, label: str) -> int | None:
        date = cell if isinstance(cell, datetime.date) else _dates.formatted(label, form)
        if date is None:
            return None
        if daily:
            return _dates.day_of(date.year, date.month, date.day)
        return _dates.month_end(date.year, 12 if yearly else date.month)

    unit = "day" if daily or yearly else "month"
    return Times(np.array(list(map(read, cells, labels)), float), unit)


def _check_not_half_converted(
    cells: Sequence[Any], stamps: list[Stamp | None], place: Place
) -> None:
    """A spreadsheet set for the other order swaps the dates that it can, and leaves the rest."""
    typed = [cell for cell in cells if isinstance(cell, datetime.date)]
    left = [index for index, stamp in enumerate(stamps) if stamp and len(stamp.days) == 1]
    if left and any(d.day != d.month for d in typed) and all(d.day <= 12 for d in typed):
        raise DataError(
            f"{place(left[0])} has the date {quoted(text(cells[left[0]]))} as text, while the days "
            "up to the 12th are stored as dates. A spreadsheet has probably swapped their day and "
            "month. Read the file that it was made from."
        )


def _order(
    labels: list[str], stamps: list[Stamp | None], others: Sequence[Any], place: Place
) -> str:
    """The order of day, month and year that reads the most dates."""
    known = [stamp for stamp in stamps if stamp]
    known += [stamp for cell in others if (stamp := _dates.stamp(text(cell)))]
    days = {
        order: [stamp.days[order] for stamp in known if order in stamp.days] for order in ORDERS
    }
    most = max(map(len, days.values()))
    orders = [order for order in ORDERS if len(days[order]) == most]
    if len(orders) > 1 and most:
        # 20-03-01 is rare, so it is believed only where it brings the dates closer together.
        spans = {order: np.ptp(days[order]) for order in orders}
        if "ymd" in orders and all(spans["ymd"] >= span for span in spans.values()):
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
    known = ~np.isnan(days)
    if not clock[known].any():
        return days
    universal = days + clock - offset
    if np.all(np.abs(universal - np.round(universal))[known] < _SECOND):
        return np.round(universal)  # dates that were stored as midnight UTC, and shown elsewhere
    gaps = np.diff(np.unique((days + clock)[known]))
    even = gaps.size > 1 and np.mean(gaps < gaps.min() + _SECOND) > 0.5 and gaps.min() < 0.51
    return days + clock if even and not line_list else days
