"""What the names of columns say of delays."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from epijax.data._reader._cells import folded, words

_DELAY_WORDS = {"delay", "delays", "verzug", "meldeverzug", "retard", "délai", "retraso", "atraso"}
_UNITS = {
    "days": {"d", "day", "days", "tag", "tage"},
    "weeks": {"w", "wk", "wks", "week", "weeks", "woche", "wochen"},
}
# R's `read.csv` writes both the minus of value_-1w and the > of value_>80d as a point.
_NUMBERED = re.compile(
    r"(?P<stem>\D*?)(?P<sign>>=|≥|>|(?<![^_ ])[-.])? ?(?P<number>0|[1-9]\d{0,3})(?:\.0)?"
    r"[_ ]?(?P<unit>d|days?|w|wks?|weeks?)?[_ ]?(?P<plus>\+|plus|or[_ ]more)?"
)


class DelayColumns(NamedTuple):
    """Columns whose names differ only in a number, in the order of those numbers."""

    stem: str
    names: list[str]
    delays: list[int]
    unit: str | None
    open_ended: bool  # the last column holds all longer delays too

    @property
    def say_delay(self) -> bool:
        """Whether their names leave no doubt, as `value_0d`, `d0` and `delay_0` do."""
        named = bool(self.unit or self.stem == "d" or _DELAY_WORDS & {*words(self.stem)})
        return named and self.delays[0] <= 0

    @property
    def series(self) -> str:
        """What the columns count, as far as their names tell."""
        known = {"x", "lag", *_DELAY_WORDS, *_UNITS["days"], *_UNITS["weeks"]}
        return "_".join(word for word in words(self.stem) if word not in known) or "value"


def names_a_delay(name: str) -> bool:
    return bool({"lag", *_DELAY_WORDS} & {*words(name)})


def unit_in(name: str) -> str | None:
    """Whether a name speaks of "days" or of "weeks"."""
    return next((unit for unit, forms in _UNITS.items() if forms & {*words(name)}), None)


def numbered_columns(names: Sequence[str]) -> list[DelayColumns]:
    """Each set of two or more columns that could have one for each delay."""
    by_stem: dict[str, dict[str, re.Match[str]]] = {}
    for name in names:
        if found := _NUMBERED.fullmatch(folded(name)):
            by_stem.setdefault(found["stem"].strip("_ .-"), {})[name] = found
    sets = [_as_delays(stem, found) for stem, found in by_stem.items()]
    return [each for each in sets if len(set(each.delays)) == len(each.names) > 1]


def _as_delays(stem: str, found: dict[str, re.Match[str]]) -> DelayColumns:
    delays: dict[str, int] = {}
    open_ended = False
    for name, parts in found.items():
        sign, number = parts["sign"], int(parts["number"])
        if sign == ".":
            sign = ">" if any(delay >= 0 for delay in delays.values()) else "-"
        delays[name] = -number if sign == "-" else number + (sign == ">")
        open_ended |= bool(parts["plus"]) or sign in (">", ">=", "≥")
    names = sorted(delays, key=delays.__getitem__)
    # The d of d0 may stand for delay as well as for day.
    unit = unit_in(found[names[0]]["unit"] or "") or (None if stem == "d" else unit_in(stem))
    return DelayColumns(stem, names, [delays[name] for name in names], unit, open_ended)
