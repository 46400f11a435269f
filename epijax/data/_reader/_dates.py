"""Every way in which the text of one cell can be read as a date or a week."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import epiweeks

from epijax.data._reader._cells import folded

ORDERS = ("ymd", "dmy", "mdy")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
SERIALS = (25569, 60000)  # a spreadsheet's numbers for the days from 1970 to 2064
SATURDAY, SUNDAY, MONDAY = 2, 3, 4  # the remainders by 7 of their day numbers
_LONGEST_DATE = 60

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|\b(of|de|del)\b"
    r"|(?<=\d)(st|nd|rd|th|er)\b"
)
_CLOCK = re.compile(
    r"(?:(?<=\d)[t:]|[ ,]+)([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:[.,]\d+)?)? ?([ap]m\b)? ?"
    r"(z|utc|gmt|[a-z]{2,3}t)?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年년] ?(\d\d?) ?[-/.月월] ?(\d\d?) ?[.日일]?")
_THREE_NUMBERS = re.compile(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{2,4})\.?")
_WEEK_WORD = r"(?:w|wk|week|kw|ew|cw|s|se|semana|semaine|woche|sem|settimana|u|uge|uke|v|vecka|vko)"
_PERIODS = {
    re.compile(rf"(?P<year>\d{{4}})[-/_, ]*{_WEEK_WORD}[-_. ]*(?P<number>\d\d?)"): "week",
    re.compile(rf"{_WEEK_WORD}[-_. ]*(?P<number>\d\d?)[-/_, ]+(?P<year>\d{{4}})"): "week",
    re.compile(r"(?P<year>\d{4})[-/_m](?P<number>\d\d?)"): None,
    re.compile(r"(?P<number>\d\d?)[-/](?P<year>\d{4})"): None,
}


class Stamp(NamedTuple):
    """`days` has the day number for each order of day, month and year that gives a date."""

    days: dict[str, int]
    clock: float = 0.0  # in days
    offset: float = 0.0  # from UTC


def stamp(label: str) -> Stamp | None:
    """The readings of a full date, with or without a time of day."""
    label = folded(label) if len(label) <= _LONGEST_DATE else ""
    clock = _CLOCK.search(label) if ":" in label else None
    days = _days(label[: clock.start()] if clock else label)
    if not (days and clock):
        return Stamp(days) if days else None
    hour, minute, second, half, _, sign, offset_hours, offset_minutes = clock.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "pm")
    offset = (int(offset_hours) * 60 + int(offset_minutes)) / (-1440 if sign == "-" else 1440)
    return Stamp(days, (hours * 3600 + int(minute) * 60 + int(second)) / 86400, offset)


def numbered(number: float, serials: tuple[float, float] = SERIALS) -> Stamp | None:
    """The date that a number can stand for: 20200301, or a spreadsheet's 43891."""
    if 17010000 < number < 22000000 and number % 1 == 0:
        day = day_of(datetime.date, int(number) // 10_000, *divmod(int(number) % 10_000, 100))
    else:
        day = int(number) - SERIALS[0] if serials[0] <= number <= serials[1] else None
    return None if day is None else Stamp(_certain(day), number % 1)


def period(label: str) -> tuple[int, int, str | None] | None:
    """The year, number and unit of 2020-W05 or March 2020. That of 2020-05 could be either."""
    for pattern, unit in _PERIODS.items():
        if found := pattern.fullmatch(folded(label)):
            return int(found["year"]), int(found["number"]), unit
    match sorted(_tokens(label)) if len(label) <= _LONGEST_DATE else None:
        case [year, month] if len(year) == 4 and year.isdigit() and month in _MONTHS:
            return int(year), _MONTHS[month], "month"
    return None


def month_number(label: str) -> int | None:
    return _MONTHS.get("".join(_tokens(label)))


def formatted(label: str, form: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(label, form)
    except (ValueError, re.error):
        return None


def formatted_week(label: str, form: str) -> tuple[int, int] | None:
    """strptime drops a week that has no day, so its number is read in the place of the minutes."""
    found = formatted(label, re.sub("%[WUV]", "%M", form).replace("%G", "%Y"))
    return (found.year, found.minute) if found else None


def day_of(date: Callable[..., Any], *parts: Any) -> int | None:
    """The days from 1970 to `date(*parts)`, or None if there is no such date."""
    try:
        return None if None in parts else date(*parts).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def month_end(year: int, month: int) -> datetime.date:
    return datetime.date(year, month, calendar.monthrange(year, month)[1])


def week_end(weeks: str, year: int, week: int) -> datetime.date:
    return epiweeks.Week(year, week, system="cdc" if weeks == "mmwr" else "iso").enddate()


@lru_cache(maxsize=4096)
def _days(label: str) -> dict[str, int]:
    """A date that can be read one way only is given under every order."""
    if year_first := _YEAR_FIRST.fullmatch(label):
        return _certain(_day(*year_first.groups()))
    if numeric := _THREE_NUMBERS.fullmatch(label):
        a, _, b, c = numeric.groups()
        days = {"ymd": _day(a, b, c), "dmy": _day(c, b, a), "mdy": _day(c, a, b)}
        return {order: day for order, day in days.items() if day is not None}
    tokens = _tokens(label)
    digits = [token for token in tokens if token.isdigit()]
    months = [str(_MONTHS[token]) for token in tokens if token in _MONTHS]
    if len(tokens) != 3 or len(digits) != 2 or not months:
        return {}
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    return _certain(_day(year, months[0], day))


def _certain(day: int | None) -> dict[str, int]:
    return {} if day is None else dict.fromkeys(ORDERS, day)


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    full = int(year) + 2000 * (len(year) == 2)
    if len(year) == 2 and full > datetime.date.today().year + 5:  # forecasts are not far ahead
        full -= 100
    return day_of(datetime.date, full, int(month), int(day))


def _tokens(label: str) -> list[str]:
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", folded(label)))
    return re.findall(r"[0-9]+|[^\W0-9_]+", _FILLER.sub(" ", plain))
