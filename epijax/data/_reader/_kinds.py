"""What a cell holds, and what a column's name says that it holds."""

import enum
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from epijax.data._reader._cells import is_marker, may_be_zero, text, without_footnote, words
from epijax.data._reader._dates import period, stamp
from epijax.data._reader._numbers import is_number
from epijax.data._reader._range_cells import is_undetected, written_range

_TIME_WORDS = {
    "date": "date dates datum fecha data dato datetime timestamp jour meldedatum 日付 日期",
    "time": "time times t zeit tiempo temps tempo tijd step",
    "year": "year years yr jahr año ano anno année annee jaar meldejahr epiyear isoyear mmwryear",
    "month": "month months monat mes mês mese mois maand",
    "week": "week weeks wk woche kw semana semaine settimana meldewoche kalenderwoche epiweek "
    "isoweek mmwrweek yearweek",
    "day": "day days tag dia día giorno dag",
}
_UNITS = {word: unit for unit, names in _TIME_WORDS.items() for word in names.split()}
_QUALIFIERS = {"iso", "mmwr", "epi", "cdc", "calendar", "number", "no", "num", "nr", "in", "of"}


class Kind(enum.IntEnum):
    BLANK = enum.auto()  # or a marker, such as NA
    NUMBER = enum.auto()
    RANGE = enum.auto()  # a censored value, or a label such as an age group
    DATE = enum.auto()
    TEXT = enum.auto()


VALUES = (Kind.NUMBER, Kind.DATE)


def kind(cell: Any) -> Kind:
    if is_number(without_footnote(cell)):
        return Kind.NUMBER
    label = text(cell)
    if not label or is_marker(label) or may_be_zero(label):
        return Kind.BLANK
    if stamp(label) or period(label):
        return Kind.DATE
    return Kind.RANGE if written_range(cell) or is_undetected(cell) else Kind.TEXT


def usual_kind(kinds: Iterable[Kind]) -> Kind:
    """The most common kind, blanks aside. A tie goes to the later cells, as headers come first."""
    counts = Counter(reversed([each for each in kinds if each is not Kind.BLANK]))
    return counts.most_common(1)[0][0] if counts else Kind.BLANK


def time_unit(name: str) -> str | None:
    """The unit that a name is for and nothing else: "week" for `ISO week`, not for `week_total`."""
    units = [_UNITS.get(word) for word in words(name) if word not in _QUALIFIERS]
    if not units or None in units or any(map(str.isdigit, name)):
        return None
    return "week" if units == ["year", "week"] else units[0]


def mentions(name: str, unit: str) -> bool:
    """Whether any word of a name is a word for `unit`."""
    found = words(name)
    return "to" not in found and any(_UNITS.get(word) == unit for word in found)  # cases_to_date


def _names(pattern: str) -> Callable[[str], bool]:
    return lambda name: re.search(pattern, " ".join(words(name))) is not None


names_a_start = _names(
    r"start|begin|commenc|anfang|d[ée]but|in[ií][cz]io"
    r"|\b(ini|from|von|vom|desde|du|first day|w ?c)\b|\b(week|month) of$"
)
names_an_end = _names(
    r"\b((week|month|period|wochen)?end(e|ed|ing|date|datum)?"
    r"|to|until|till|through|thru|bis|fin|fim|fine|hasta|au|stop|last day)\b"
)
# Such a column may say when a row was published, rather than what time it is for.
names_a_vintage = _names(
    r"\bas ?(of|at)\b|vintage|version|revis|issue|publi|release|update|extract|export|download"
    r"|snapshot|stand\b"
)
