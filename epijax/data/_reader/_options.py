"""The arguments of `read_data`, checked and put in one form."""

import re
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

from epijax.data._reader._cells import text
from epijax.data._reader._dates import ORDERS
from epijax.data._reader._messages import argument, counted
from epijax.data._reader._range_cells import as_interval
from epijax.data._revisions import POLICIES
from epijax.runtime._errors import DataError

_CHOICES = {
    "revisions": POLICIES,
    "negatives": ("keep", "missing", "zero"),
    "repeats": ("first", "last", "sum", "keep"),
    "subtotals": ("drop", "keep"),
    "weeks": ("iso", "mmwr"),
    "dated_by": ("start", "end"),
    "decimal": (".", ","),
    "triangle": ("new", "totals"),
    "delay_unit": ("days", "weeks"),
}
_LISTS = ["time", "as_of", "report_delay", "since", "split", "strata", "sum_over"]
_LISTS += ["missing", "zeros", "to_counts", "to_totals"]
_FORMATS = (*ORDERS, "serial", "number")


class Options(SimpleNamespace):
    """Those named in `_LISTS` are lists of text, or a bool. The others are as given, but these."""

    columns: dict[str, str | None]
    where: dict[str, list[str]]
    limits: dict[str, Any]
    markers: dict[str, Any]  # the entries of `limits` that give the range that a cell stands for

    @property
    def marks(self) -> set[str]:
        """The cells whose meaning was given."""
        return {*self.missing, *self.zeros, *self.markers}


def checked_options(given: dict[str, Any]) -> Options:
    for name, valid in _CHOICES.items():
        if given[name] is not None and given[name] not in valid:
            options = " or ".join(argument(name, value) for value in valid)
            raise DataError(f"`{name}` cannot be {given[name]!r}. Give {options}.")
    form = str(given["date_format"] or "ymd")
    if form not in _FORMATS and not re.search("%[yYG]", form):
        raise DataError(
            f"{form!r} is no format of dates. Give one of {', '.join(_FORMATS)}, or the codes of "
            "strptime with one for the year, such as %d%m%Y."
        )
    if "%d" in form and not re.search("%[mbB]", form):
        raise DataError(f"The format {form!r} has a day and no month, whose code is %m.")
    tidy = dict(given)
    for name in ("where", "constants", "periods", "limits"):
        if not isinstance(given[name] or {}, Mapping):
            raise DataError(f"Give `{name}` as a dict, not as {given[name]!r}.")
        tidy[name] = dict(given[name] or {})
    tidy |= {name: _labels(given[name]) for name in _LISTS if not isinstance(given[name], bool)}
    for name, most in {"time": 3, "split": 1, "as_of": 1, "report_delay": 1, "since": 1}.items():
        if len(tidy[name]) > most:
            raise DataError(f"`{name}` takes at most {counted(most, 'column')}.")
    tidy["where"] = {text(name): _labels(v, [""]) for name, v in tidy["where"].items()}
    for name in (name for name, values in tidy["where"].items() if not values):
        raise DataError(f"`where` has no value for `{name}`, so it would keep no row.")
    dating = [name for name in ("as_of", "report_delay", "triangle") if given[name] is not None]
    if len(dating) > 1:
        raise DataError(f"`{dating[0]}` and `{dating[1]}` both date the reports. Give only one.")
    if given["line_list"] and given["to_counts"]:
        raise DataError("A line list has no running totals to turn into counts.")
    ranges = {key: as_interval(value) for key, value in tidy["limits"].items()}
    tidy["markers"] = {text(key): value for key, value in ranges.items() if value is not None}
    tidy["limits"] = {key: value for key, value in tidy["limits"].items() if ranges[key] is None}
    marks = [*tidy["zeros"], *tidy["missing"], *tidy["markers"]]
    for cell in (cell for cell in marks if marks.count(cell) > 1):
        raise DataError(f"`{cell}` can be in only one of `zeros`, `missing` and `limits`.")
    columns = given["columns"]
    pairs = columns.items() if isinstance(columns, Mapping) else [(x, x) for x in _labels(columns)]
    tidy["columns"] = {str(name): None if c is None else text(c) for name, c in pairs}
    tidy["sheet"] = None if given["sheet"] is None else str(given["sheet"])
    return Options(**tidy)


def _labels(value: Any, if_none: Iterable[str] = ()) -> list[str]:
    if value is None:
        return list(if_none)
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return list(dict.fromkeys(map(text, value if several else [value])))
