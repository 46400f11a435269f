"""`epijax read`: the data as they were understood."""

import argparse
import csv
import io
import math
import sys
from typing import Any

from epijax.cli import _status
from epijax.cli._data import add_data_arguments, load_data

SUMMARY = "show how a data file is understood"
EXAMPLES = """
epijax read cases.csv --column cases=new_cases --where region=North
epijax read ILINet.csv --column ili=ILITOTAL --where REGION=Texas --weeks mmwr
epijax read confirmed.csv --where Country=Spain --to-counts --revisions drop_high
epijax read case_details.xlsx --line-list --strata age_group --csv > tidy.csv
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--csv", action="store_true", help="write the whole table, as CSV")
    add_data_arguments(parser, split=True)


def run(args: argparse.Namespace) -> int:
    data = load_data(args)
    if args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        _write_csv(data if args.split else {"": data}, args.split)
    elif isinstance(data, dict):
        print("\n\n".join(f"{name}\n{part!r}" for name, part in data.items()))
    else:
        print(data.to_string())
    return _status.DONE


def _write_csv(parts: dict[str, Any], split: str | None) -> None:
    """One table of all the parts, named in a first column if there is a `split`."""
    tables = {name: part.to_dataframe(periods=True) for name, part in parts.items()}
    header = list(dict.fromkeys(column for table in tables.values() for column in table))
    writer = csv.writer(sys.stdout, lineterminator="\n")
    titles = [next(iter(tables.values())).index.name, *header]
    writer.writerow(map(_text, [split, *titles] if split else titles))
    for name, table in tables.items():
        label = [_text(name)] if split else []
        rows = table.reindex(columns=header).to_numpy().tolist()
        for time, row in zip(table.index.astype(str), rows, strict=True):
            writer.writerow([*label, time.removesuffix(".0"), *map(_number, row)])


def _text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _number(value: Any) -> str:
    if not isinstance(value, float):  # a range, or the date on which a survey began
        return _text(str(value).removesuffix(" 00:00:00"))
    return "" if math.isnan(value) else repr(value + 0.0).removesuffix(".0")
