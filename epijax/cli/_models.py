"""`epijax models`: the ready-made models and the bundled data sets."""

import argparse
import inspect
import re
import textwrap
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._model import ready_made

SUMMARY = "list the ready-made models and their settings"
EXAMPLES = """
epijax models
epijax models seir
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="MODEL", help="describe this one in full")


def run(args: argparse.Namespace) -> int:
    if args.name:
        make = ready_made(args.name)
        described = re.sub(r"Parameters\n-+", "Settings:", inspect.getdoc(make) or "")
        print(f"{described}\n\n{_wrapped(_defaults(make), '')}\n")
        print("Change a setting with --set NAME=VALUE, and a parameter with --prior or --fix.")
        return _status.DONE
    print("Models:")
    for name in ej.models.__all__:
        make = ready_made(name)
        print(f"  {name}\n{_wrapped(_first_line(make))}\n{_wrapped(_defaults(make))}")
    print("\nData sets:")
    for name in ej.datasets.__all__:
        print(f"  {name}\n{_wrapped(_first_line(getattr(ej.datasets, name)))}")
    print("\n`epijax models NAME` describes a model's settings and parameters.")
    return _status.DONE


def _first_line(function: Any) -> str:
    return (inspect.getdoc(function) or "").partition("\n")[0]


def _defaults(make: Any) -> str:
    settings = [
        name if setting.default in (None, setting.empty) else f"{name}={setting.default}"
        for name, setting in inspect.signature(make).parameters.items()
        if name != "priors"
    ]
    return f"--set {', '.join(settings)}" if settings else "It has no settings."


def _wrapped(text: str, indent: str = " " * 6) -> str:
    return textwrap.fill(text, 80, initial_indent=indent, subsequent_indent=indent)
