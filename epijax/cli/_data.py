"""The DATA argument, and the flags that mirror `read_data`."""

import argparse
import ast
import difflib
import os
import re
import shlex
import sys
from typing import Any

import epijax as ej


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, then `=`, then a value")
    return name, value


def _column(text: str) -> tuple[str, str | None]:
    name, column = _pair(text) if "=" in text else (text, text)
    return name, column or None


def _setting(text: str) -> tuple[str, float | str]:
    name, value = _pair(text)
    try:
        return name, int(value) if value.isdecimal() else float(value)
    except ValueError:
        return name, value


def _many(metavar: str, help: str, **more: Any) -> dict[str, Any]:
    return {"action": "append", "metavar": metavar, "help": help, **more}


def _one(metavar: str, help: str) -> dict[str, Any]:
    return {"metavar": metavar, "help": help}


# By argument of `read_data`, how argparse takes its flag.
_FLAGS: dict[str, dict[str, Any]] = {
    "time": _many("COLUMN", "the column of dates or times; twice for a year and a week"),
    "columns": _many("NAME=COLUMN", "read COLUMN as the series NAME (*)", type=_column),
    "where": _many("COLUMN=VALUE", "keep only these rows (*)", type=_pair),
    "start": _one("DATE", "the first date or time to keep"),
    "end": _one("DATE", "the last date or time to keep"),
    "as_of": _one("COLUMN", "the column that dates each revision; the latest is used"),
    "report_delay": _one(
        "COLUMN", "in place of --as-of, the column with the time until each report"
    ),
    "triangle": {"choices": ["new", "totals"], "help": "what the column of each delay holds"},
    "delay_unit": {"choices": ["days", "weeks"], "help": "of the delays in the file"},
    "final": {"action": "store_true", "help": "take the latest vintage as final, uncorrected"},
    "since": _one("COLUMN", "the column with the start of each survey's fieldwork"),
    "split": _one("COLUMN", "make a data set for each value of this column"),
    "strata": _many("COLUMN", "make this column an axis of each series (*)"),
    "sum_over": _many("COLUMN", "add up the rows that differ in this column (*)"),
    "subtotals": {"choices": ["drop", "keep"], "help": "where the rows of a sum hold a total"},
    "line_list": {"action": "store_true", "help": "each row is a case: count them by day"},
    "weekly": {"action": "store_true", "help": "add days up to weeks"},
    "to_counts": _many("NAME", "turn running totals into counts (*)", nargs="?", const=True),
    "to_totals": _many("NAME", "turn counts into running totals (*)", nargs="?", const=True),
    "constants": _many("NAME=VALUE", "a number, or the column that holds it (*)", type=_setting),
    "periods": _many("NAME=LENGTH", "the time that a count covers, or previous (*)", type=_setting),
    "limits": _many(
        "NAME=VALUE",
        "a series' limit of detection or its column; or a marker's range, as in '*=<5' (*)",
        type=_setting,
    ),
    "revisions": {"choices": ["drop_high", "drop_low"], "help": "where a running total falls"},
    "negatives": {"choices": ["keep", "missing", "zero"], "help": "where a count is negative"},
    "repeats": {"choices": ["first", "last", "sum", "keep"], "help": "where a date comes twice"},
    "missing": _many("TEXT", "one more way in which the file marks a missing value (*)"),
    "zeros": _many("TEXT", "a way in which the file marks a zero, such as - or nil (*)"),
    "dated_by": {"choices": ["start", "end"], "help": "the day by which a period is dated"},
    "weeks": {"choices": ["iso", "mmwr"], "help": "weeks end on Sunday (iso) or Saturday (mmwr)"},
    "date_format": _one("FORMAT", "dmy, mdy, ymd, serial, number, or codes such as %%d%%m%%Y"),
    "decimal": _one("MARK", "the decimal mark: . or ,"),
    "sheet": _one("NAME", "the sheet of a workbook, or the file in a zip archive"),
    "encoding": _one("NAME", "the encoding of a text file, such as cp1250"),
}
_SINGULAR = {"columns": "column", "constants": "constant", "periods": "period", "limits": "limit"}
_TEXT = r'"(?:[^"\\]|\\.)*"'
_ARGUMENT = re.compile(
    rf"(?<![\w`-])({'|'.join(_FLAGS)})="
    rf"(True|{_TEXT}|\[(?:{_TEXT}|[^]\"])*\]|\{{(?:{_TEXT}|[^}}\"])*\}})"
)


def add_data_arguments(parser: argparse.ArgumentParser, *, split: bool = False) -> None:
    """Add DATA and its flags. `--split` is for commands that take many data sets."""
    parser.add_argument(
        "data", metavar="DATA", help="a file, a bundled data set's name, or - for standard input"
    )
    group = parser.add_argument_group("reading the data", "Flags marked (*) can be repeated.")
    for name, options in _FLAGS.items():
        if split or name != "split":
            group.add_argument(_flag(name), dest=name, default=None, **options)


def load_data(args: argparse.Namespace, **more: Any) -> Any:
    """The `Observations` that the arguments name, or with `--split` a dict of them by name.

    `more` has arguments of `read_data` that are no flags.
    """
    try:
        return _load(args, _read_options(args) | more)
    except ej.DataError as error:
        if "split" in args:
            raise
        # This command takes one data set, so that advice could not be followed.
        raise ej.DataError(re.sub(f" or split={_TEXT}", "", str(error))) from None


def _load(args: argparse.Namespace, options: dict[str, Any]) -> Any:
    if args.data == "-":
        return ej.read_data(sys.stdin.buffer, **options)
    if os.path.exists(args.data) and not os.path.isdir(args.data):
        return ej.read_data(args.data, **options)
    bundled = ej.datasets.__all__
    name = args.data.replace("-", "_")
    if name in bundled:
        return _reread(getattr(ej.datasets, name)(), options)
    if re.fullmatch(r"\w+", name):
        guesses = difflib.get_close_matches(name.lower(), bundled, n=1)
        raise ej.DataError(
            f"`{args.data}` is neither a file nor a bundled data set; those are "
            + ", ".join(f"`{each}`" for each in bundled)
            + (f". Did you mean `{guesses[0]}`?" if guesses else ".")
        )
    return ej.read_data(args.data, **options)


def with_flags(message: str) -> str:
    """A message with flags in place of the arguments of `read_data` that it suggests."""

    def as_flags(match: re.Match[str]) -> str:
        flag = _flag(match[1])
        try:
            value = ast.literal_eval(match[2])
        except (SyntaxError, ValueError):
            return f"{match[0]} ({flag})"
        if value is True:
            return flag
        if isinstance(value, dict):
            value = [f"{k}={'' if v is None else v}" for k in value for v in _listed(value[k])]
        words = [str(word) for word in _listed(value)]
        return " ".join(flag + ("=" if w[:1] == "-" else " ") + shlex.quote(w) for w in words)

    return _ARGUMENT.sub(as_flags, message)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _flag(argument: str) -> str:
    return "--" + _SINGULAR.get(argument, argument).replace("_", "-")


def _read_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _FLAGS if (value := getattr(args, name, None)) is not None}
    for name in options.keys() & _SINGULAR.keys():
        keys = [key for key, _ in options[name]]
        for key in (key for key in keys if keys.count(key) > 1):
            raise ej.DataError(f"{_flag(name)} is given twice for `{key}`. Keep one.")
        options[name] = dict(options[name])
    for column, value in options.pop("where", []):
        options.setdefault("where", {}).setdefault(column, []).append(value)
    for name in ("to_counts", "to_totals"):
        if True in options.get(name, []):
            options[name] = True
    return options


def _reread(data: Any, options: dict[str, Any]) -> Any:
    """A bundled data set, as the flags change it."""
    if not options:
        return data
    if data.labels or data.covariates:
        raise ej.DataError(
            f"This data set has strata or covariates, so it takes no {_flag(next(iter(options)))}."
        )
    constants = {**data.constants, **options.get("constants", {})}
    return ej.read_data(data.to_dataframe(), **{**options, "constants": constants})
