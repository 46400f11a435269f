"""Dates as a spreadsheet or another language wrote them, in the hubverse's YYYY-MM-DD."""

import re
from collections.abc import Collection, Iterable
from datetime import date, datetime, timedelta

from epijax.runtime._errors import DataError

_TIME_OF_DAY = re.compile(r"[T ]\d\d?:\d\d.*")
_SEPARATORS = re.compile(r"[-/., ]+")
_CERTAIN = ("%Y/%m/%d", "%d/%b/%Y", "%d/%b/%y", "%d/%B/%Y", "%b/%d/%Y", "%B/%d/%Y")
_MONTH_FIRST = ("%m/%d/%Y", "%m/%d/%y")
_DAY_FIRST = ("%d/%m/%Y", "%d/%m/%y")
_SPREADSHEET_DAY_0 = date(1899, 12, 30)


def certain_dates(texts: Iterable[str]) -> dict[str, str]:
    """By text, the dates that can be read in only one way."""
    return {text: found for text in texts if (found := _certain(text))}


def ordered_dates(texts: Iterable[str], known: Collection[str], source: str) -> dict[str, str]:
    """By text, one table's dates such as 1/11/2025, where the day or the month may come first.

    One order must fit all of them. If both do, the dates that are `known` from elsewhere decide.
    """
    texts = [text for text in texts if not _certain(text)]
    readings = [
        {text: found for text in texts if (found := _parsed(text, formats))}
        for formats in (_MONTH_FIRST, _DAY_FIRST)
    ]
    dates = readings[0].keys() | readings[1].keys()
    fitting = [reading for reading in readings if len(reading) == len(dates)]
    matches = [sum(found in known for found in reading.values()) for reading in fitting]
    best = [reading for reading, n in zip(fitting, matches, strict=True) if n == max(matches)]
    if not best or best[0] != best[-1]:
        example = min(text for text in dates if readings[0].get(text) != readings[1].get(text))
        raise DataError(
            f"{source} has dates such as `{example}`, and does not show whether the day or the "
            "month comes first. Write them as YYYY-MM-DD."
        )
    return best[0]


def _certain(text: str) -> str | None:
    if found := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0)?", text):
        return _parsed("/".join(found.groups()), _CERTAIN)
    if re.fullmatch(r"[345]\d{4}(\.0)?", text):  # a spreadsheet's days from 1982 to 2064
        return str(_SPREADSHEET_DAY_0 + timedelta(float(text)))
    return _parsed(text, _CERTAIN)


def _parsed(text: str, formats: Iterable[str]) -> str | None:
    parts = _SEPARATORS.sub("/", _TIME_OF_DAY.sub("", text))
    for form in formats:
        try:
            return str(datetime.strptime(parts, form).date())
        except ValueError:
            continue
    return None
