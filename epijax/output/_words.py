"""Numbers, dates and names as people say them."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epijax.runtime._errors import EpijaxError

# The ends of the names of sites that only make up a curve, and what to call an entry of each.
_CURVE_SITES = {"_walk": "change", "(?<=holiday)_shocks": "effect", "_revisions": "late reports"}


def rounded(value: float, digits: int = 3) -> str:
    """To this many significant digits, as in 12,300 and 1.25 million."""
    if not math.isfinite(value):
        return "–"
    value = float(f"{value:.{digits}g}") + 0.0
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(value) < 1e12:
            return f"{value / size:g} {word}"
    return f"{value:,g}"


def short(value: float) -> str:
    """For an axis."""
    for size, letter in ((1e9, "bn"), (1e6, "M")):
        if abs(value) >= size:
            return f"{value / size:.6g}{letter}"
    return f"{value + 0:,.6g}"


def percent(share: float, digits: int = 2) -> str:
    """It is never rounded to 100%."""
    if not math.isfinite(share):
        return "–"
    while share != 1 and rounded(100 * share, digits) == "100" and digits < 6:
        digits += 1
    text = rounded(100 * share, digits)
    return "under 0.0001%" if 0 < share < 1e-6 else f"{text}%"


def chance(probability: float) -> str:
    """A share of draws cannot show that anything is certain."""
    if not math.isfinite(probability):
        return "–"
    if 0.01 <= probability <= 0.99:
        return f"{probability:.0%}"
    return "over 99%" if probability > 0.5 else "under 1%"


def ranged(draws: np.ndarray, say: Callable[[float], str] = rounded) -> str:
    """The median and the central 90%, as in "120 (85 to 160)". NaN is skipped."""
    if not len(draws := draws[~np.isnan(draws)]):
        return "–"
    ends = np.quantile(draws, [0.5, 0.05, 0.95])
    if say is rounded:  # no more digits than the interval warrants
        digits = (
            np.log10(abs(ends[0]) / (ends[2] - ends[1])) if ends[0] and ends[2] > ends[1] else 0
        )
        ends = np.round(ends) if not (draws % 1).any() else ends
        say = partial(rounded, digits=int(np.clip(np.nan_to_num(digits) + 2.5, 2, 6)))
    return "{} ({} to {})".format(*map(say, ends))


def day(time: Any, year: bool = True, brief: bool = False) -> str:
    """A value of a time axis, as in "3 March 2020" or "time 12"."""
    if isinstance(time, int | float | np.number):
        return f"time {time:g}"
    date = pd.Timestamp(time)
    clock = f", {date:%H:%M}" * (date != date.normalize())
    return f"{date.day} {date.month_name()[: 3 if brief else None]}{f' {date.year}' * year}{clock}"


def span(first: Any, last: Any) -> str:
    """As in "3 March to 9 April 2020"."""
    dated = not isinstance(first, int | float | np.number)
    same_year = dated and pd.Timestamp(first).year == pd.Timestamp(last).year
    start = day(first, year=not same_year)
    if same_year and start.endswith(month := f" {pd.Timestamp(last).month_name()}"):
        start = start.removesuffix(month)
    return f"{start} to {day(last)}"


def part_of_curve(site: object) -> tuple[str, str] | None:
    """What such a site belongs to and what its entries are, as ("R", "change") for `R_walk`."""
    for ending, entry in _CURVE_SITES.items():
        if found := re.fullmatch(rf"(.*){ending}(?:_\d+)?", str(site)):
            return found[1], entry
    return None


def with_plain_sites(text: str) -> str:
    """With "R[change 11]" for "R_walk[10]", which means nothing to a reader."""

    def plain(found: re.Match[str]) -> str:
        if not (part := part_of_curve(found["site"])):
            return found[0]
        return f"{part[0]}[{found['strata']}{part[1]} {int(found['index']) + 1}]"

    return re.sub(r"(?P<site>\w+)\[(?P<strata>(?:[^][]*, )?)(?P<index>\d+)\]", plain, text)


class Titles:
    """What to call series, parameters and strata, where the user has said."""

    def __init__(self, titles: Any = None) -> None:
        titles = titles.dropna().to_dict() if isinstance(titles, pd.Series) else titles
        if not isinstance(titles, Mapping | None):
            raise EpijaxError('Give `titles` as a dict, such as {"06": "California"}.')
        self._titles = {str(name): str(title) for name, title in (titles or {}).items()}

    def __call__(self, *names: Any) -> str:
        return ", ".join(self._titles.get(str(name), str(name)) for name in names)

    def unused(self, names: Iterable[Any]) -> str:
        """What to say if no title fits. A table of places may well hold more than are needed."""
        known = list(dict.fromkeys(map(str, names)))
        if not self._titles or self._titles.keys() & {*known}:
            return ""
        return (
            f"No key of `titles`, such as `{next(iter(self._titles))}`, is a name here, such as "
            f"`{known[-1]}`. Read codes as text, so that they keep their leading zeros."
        )
