"""The flags that mirror `to_hub`."""

import argparse
import re
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli._data import with_flags

# By argument of `to_hub`, how argparse takes its flag.
_HUB: dict[str, dict[str, Any]] = {
    "target": {"metavar": "NAME", "help": "the hub's name for what is forecast"},
    "location": {"metavar": "CODE", "help": "the hub's code for the place"},
    "series": {"metavar": "NAME", "help": "the series to export, if there are several"},
    "reference_date": {"metavar": "DATE", "help": "the round's (first report after the data)"},
    "horizon_zero": {"metavar": "DATE", "help": "the report at horizon 0, if not on that date"},
    "samples": {"metavar": "N", "type": int, "help": "add this many whole paths"},
    "tasks": {"metavar": "FILE", "type": Path, "help": "check against the hub's tasks.json"},
    "round_id": {"metavar": "NAME", "help": "the round, if the hub has several on that date"},
}


def add_hub_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a forecast hub's file")
    for name, options in _HUB.items():
        group.add_argument(_flag(name), **options)
    group.add_argument("--hub-model", metavar="TEAM-MODEL", help="name the file as hubs do")


def hub_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _HUB if (value := getattr(args, f"hub_{name}")) is not None}
    if (options or args.hub_model) and "target" not in options:
        raise ej.EpijaxError("A hub's file needs --hub-target, such as 'wk inc flu hosp'.")
    if args.hub_model and not re.fullmatch(r"\w+-\w+", args.hub_model, re.ASCII):
        raise ej.EpijaxError("Write --hub-model as TEAM-MODEL, each in letters, digits and `_`.")
    return options


def with_hub_flags(message: str) -> str:
    """A message with flags in place of the arguments of `to_hub` that it names."""
    for name in _HUB:
        message = message.replace(f"`{name}`", _flag(name))
    return with_flags(message)


def _flag(argument: str) -> str:
    return f"--hub-{argument.replace('_', '-')}"


def hub_file(args: argparse.Namespace, table: Any) -> str:
    return f"{table.attrs['round_id']}-{args.hub_model}.csv" if args.hub_model else "hub.csv"
