"""`epijax read`: the data as they were understood."""

import argparse
import io
import sys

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
    from epijax.data._display import as_text, write_csv

    data = load_data(args)
    if args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        write_csv(data, sys.stdout, split=args.split)
    elif isinstance(data, dict):
        print("\n\n".join(f"{name}\n{part!r}" for name, part in data.items()))
    else:
        print(as_text(data))
    return _status.DONE
