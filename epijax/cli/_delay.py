"""`epijax delay`: from a line list to a delay that other commands can use."""

import argparse
import shlex
import sys
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._data import _FLAGS, _flag, _read_options
from epijax.cli._fitting import add_output_arguments, claim_output, save_figure
from epijax.cli._model import DELAY_FILE

SUMMARY = "estimate the delay between two dates of a line list"
EXAMPLES = """
epijax delay line_list.csv --first onset --second report --out delay
epijax delay line_list.csv --start 2014-08-22 --as-of 2014-09-20 --family lognormal --out delay
"""
_FILES = (DELAY_FILE, "summary.csv", "delay.png")
_OWN = {
    "first": ("COLUMN", "the date of the earlier event"),
    "second": ("COLUMN", "the date of the later event; two columns of dates need no naming"),
    "as_of": ("DATE", "when the list was drawn up (its last date)"),
    "count": ("COLUMN", "the number of cases that each row stands for"),
    "family": ("NAME", "gamma, lognormal or weibull (the data choose)"),
    "start": ("DATE", "the earliest first date to keep"),
    "end": ("DATE", "the latest first date to keep"),
}
_READING = ("where", "missing", "weeks", "dated_by", "date_format", "decimal", "sheet", "encoding")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a line list, or - for standard input")
    group = parser.add_argument_group("the delay")
    for name, (metavar, help) in _OWN.items():
        group.add_argument(_flag(name), metavar=metavar, help=help)
    group.add_argument("--seed", type=int, default=0, metavar="N", help="for the stored draws (0)")
    group = parser.add_argument_group("reading the data", "Flags marked (*) can be repeated.")
    for name in _READING:
        group.add_argument(_flag(name), dest=name, default=None, **_FLAGS[name])
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    claim_output(args, _FILES)
    delay = _fitted(args)
    result: Any = delay.result
    result.attrs["command"] = args.command_line
    stored, summary, figure = (args.out / name for name in _FILES)
    ej.save(result, stored)
    ej.save(ej.summary(result), summary)
    save_figure(lambda: ej.plot.delay(delay), figure)

    attrs, weights = result.attrs, result["delay_fit"]["probability"].to_series()
    print(f"Days from {attrs['first']} to {attrs['second']}: {delay}.")
    print(
        f"The {attrs['cases']:,} cases seen by {attrs['as_of']} average {attrs['mean_seen']:.3g} "
        f"days. {attrs['left_out']}".strip()
    )
    if len(weights) > 1:
        print("Weights: " + ", ".join(f"{name} {x:.0%}" for name, x in weights.items()) + ".")
    if attrs["misfit"] > 1:
        print(f"No family fits exactly, so the interval was widened. See {figure}.")
    print(f"Give it to a model as {shlex.quote(str(stored))}, alone or in a sum.", file=sys.stderr)
    return _status.DONE


def _fitted(args: argparse.Namespace) -> Any:
    options = _read_options(args) | {name: getattr(args, name) for name in _OWN}
    source = sys.stdin.buffer if args.data == "-" else args.data
    try:
        return ej.fit_delay(source, seed=args.seed, **options)
    except ej.DataError as error:
        message = str(error).replace("`first` and `second`", "--first and --second")
        message = message.replace("`first` for", "--first for").replace("count=", "--count ")
        raise ej.DataError(message.replace("`second` for", "--second for")) from None
