"""The arguments of `read_data`, checked and put in one form."""

import codecs
import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

from epijax.data._reader._cells import text
from epijax.data._reader._dates import ORDERS
from epijax.data._reader._messages import argument
from epijax.data._reader._range_cells import as_interval
from epijax.data._revisions import POLICIES
from epijax.runtime._errors import DataError

_CHOICES = {
    "revisions": POLICIES,
    "negatives": ("keep", "missing", "zero"),
    "repeats": ("first", "last", "sum", "keep"),
    "weeks": ("iso", "mmwr"),
    "dated_by": ("start", "end"),
    "decimal": (".", ","),
    "triangle": ("new", "totals"),
    "delay_unit": ("days", "weeks"),
}
_DATE_FORMATS = (*ORDERS, "serial", "number")


@dataclasses.dataclass(frozen=True)
class Options:
    time: list[str]
    columns: dict[str, str | None]
    where: dict[str, list[str]]
    as_of: str | None
    report_delay: str | None
    triangle: str | None
    delay_unit: str | None
    since: str | None
    start: Any
    end: Any
    split: str | None
    strata: list[str]
    sum_over: list[str]
    line_list: bool
    weekly: bool
    to_counts: bool | list[str]
    to_totals: bool | list[str]
    constants: dict[str, Any]
    periods: dict[str, Any]
    limits: dict[str, Any]
    markers: dict[str, Any]  # the entries of `limits` that give the range that a cell stands for
    revisions: str | None
    negatives: str | None
    repeats: str | None
    missing: list[str]
    zeros: list[str]
    weeks: str | None
    dated_by: str | None
    date_format: str | None
    decimal: str | None
    sheet: str | None
    encoding: str | None
    final: bool
    return_errors: bool


def checked_options(given: dict[str, Any]) -> Options:
    for name, valid in _CHOICES.items():
        if given[name] is not None and given[name] not in valid:
            options = " or ".join(argument(name, value) for value in valid)
            raise DataError(f"`{name}` cannot be {given[name]!r}. Give {options}.")
    date_format = given["date_format"]
    if date_format not in (None, *_DATE_FORMATS) and "%" not in str(date_format):
        raise DataError(
            f"{date_format!r} is no format of dates. Give one of {', '.join(_DATE_FORMATS)}, or "
            "the codes of strptime, such as %d%m%Y."
        )
    if date_format not in (None, *_DATE_FORMATS) and not re.search("%[yYG]", date_format):
        raise DataError(f"The format {date_format!r} has no year. Add it to the file's dates.")
    if "%d" in str(date_format) and not re.search("%[mbB]", date_format):
        raise DataError(f"The format {date_format!r} has a day and no month, whose code is %m.")
    for name in ("where", "constants", "periods", "limits"):
        if not isinstance(given[name] or {}, Mapping):
            raise DataError(f"Give `{name}` as a dict, not as {given[name]!r}.")
    tidy: dict[str, Any] = {
        name: _labels(given[name]) for name in ("time", "strata", "sum_over", "missing", "zeros")
    }
    for cell in set(tidy["zeros"]) & set(tidy["missing"]):
        raise DataError(f"`{cell}` cannot be both in `zeros` and in `missing`. Keep one.")
    if len(tidy["time"]) > 3:
        raise DataError("`time` is one column, or a year and a week, or a year, month and day.")
    split = _labels(given["split"])
    if len(split) > 1:
        raise DataError("`split` takes one column. Select by the others with `where`.")
    where = {text(name): _labels(v, [""]) for name, v in (given["where"] or {}).items()}
    for name in (name for name, values in where.items() if not values):
        raise DataError(f"`where` has no value for `{name}`, so it would keep no row.")
    dating = [name for name in ("as_of", "report_delay", "triangle") if given[name] is not None]
    if len(dating) > 1:
        raise DataError(f"`{dating[0]}` and `{dating[1]}` both date the reports. Give only one.")
    if given["line_list"] and given["to_counts"]:
        raise DataError("A line list has no running totals to turn into counts.")
    for name in ("as_of", "report_delay", "since"):
        tidy[name] = None if given[name] is None else text(given[name])
    tidy |= {name: _series(given[name]) for name in ("to_counts", "to_totals")}
    tidy |= {name: dict(given[name] or {}) for name in ("constants", "periods", "limits")}
    ranges = {key: as_interval(value) for key, value in tidy["limits"].items()}
    markers = {text(key): value for key, value in ranges.items() if value is not None}
    for cell in markers.keys() & {*tidy["zeros"], *tidy["missing"]}:
        raise DataError(f"`{cell}` cannot be both in `limits` and in `zeros` or `missing`.")
    tidy |= {
        "markers": markers,
        "limits": {key: value for key, value in tidy["limits"].items() if ranges[key] is None},
        "columns": _columns(given["columns"]),
        "where": where,
        "split": split[0] if split else None,
        "sheet": None if given["sheet"] is None else str(given["sheet"]),
        "encoding": _encoding(given["encoding"]),
    }
    return Options(**given | tidy)


def _labels(value: Any, if_none: Iterable[str] = ()) -> list[str]:
    if value is None:
        return list(if_none)
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return list(dict.fromkeys(map(text, value if several else [value])))


def _series(value: Any) -> bool | list[str]:
    return value if isinstance(value, bool) else _labels(value)


def _columns(columns: Any) -> dict[str, str | None]:
    if isinstance(columns, Mapping):
        return {str(name): None if c is None else text(c) for name, c in columns.items()}
    return {name: name for name in _labels(columns)}


def _encoding(name: str | None) -> str | None:
    if name is None:
        return None
    try:
        b"a".decode(name, "replace")
    except LookupError:
        raise DataError(f"{name!r} is no encoding. Give a name such as cp1250.") from None
    return codecs.lookup(name).name
