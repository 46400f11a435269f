"""The `epijax` command: its parser, and how errors and warnings reach the terminal.

A command is a module with `SUMMARY`, `EXAMPLES`, `add_arguments(parser)` and `run(args)`, which
returns an exit status. It imports JAX, pandas and NumPy inside `run` only, to keep `--help` quick.
"""

import argparse
import gc
import io
import os
import re
import shlex
import sys
import textwrap
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._cache import compilation_cache
from epijax.cli._data import with_flags
from epijax.cli._fitting import with_fit_flags
from epijax.cli._mistakes import in_users_file
from epijax.cli._model import model_file
from epijax.cli._modes import without_python_advice

# Each command's module, in the order of the help.
COMMANDS = {
    "read": "epijax.cli._read",
    "models": "epijax.cli._models",
    "new": "epijax.cli._new",
    "fit": "epijax.cli._fit",
    "report": "epijax.cli._report",
    "forecast": "epijax.cli._forecast",
    "delay": "epijax.cli._delay",
    "rt": "epijax.cli._rt",
    "nowcast": "epijax.cli._nowcast",
    "hub": "epijax.cli._submit",
    "batch": "epijax.cli._batch",
    "filter": "epijax.cli._filter",
    "compare": "epijax.cli._compare",
    "identify": "epijax.cli._identify",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Tracing makes millions of objects that live long, and Python would look them over too often.
    gc.set_threshold(25_000, 10, 10)
    try:
        with _plain_warnings():
            status = _run(argv)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _status.BROKEN_PIPE
    except KeyboardInterrupt:
        return _status.INTERRUPTED
    except ej.EpijaxError as error:
        _tell("error", error)
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    return _status.MISTAKE


def _run(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help()
        return _status.DONE
    args.command_line = shlex.join(["epijax", *(sys.argv[1:] if argv is None else argv)])
    try:
        with compilation_cache() if getattr(args, "model", None) else nullcontext():
            return import_module(COMMANDS[args.command]).run(args)
    except (Exception, SystemExit) as error:
        if os.environ.get("EPIJAX_TRACEBACK") == "1":
            traceback.print_exc()
        file = model_file(getattr(args, "model", None) or "")
        if file and (message := in_users_file(error, file)):
            raise ej.EpijaxError(message) from None
        raise


def build_parser() -> argparse.ArgumentParser:
    modules = {name: import_module(module) for name, module in COMMANDS.items()}
    # An abbreviated flag would break once a later flag began the same way.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        prog="epijax",
        description="Bayesian inference for epidemic models.",
        epilog=_examples("\n".join(m.EXAMPLES.strip().splitlines()[0] for m in modules.values()))
        + "\n\n`epijax COMMAND --help` shows a command's flags, and more examples.",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"epijax {ej.__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name, module in modules.items():
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog=_examples(module.EXAMPLES),
            **style,
        )
        module.add_arguments(command)
    return parser


def _examples(lines: str) -> str:
    return "examples:\n" + textwrap.indent(lines.strip(), "  ")


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Any, category: Any, *place: Any, **more: Any) -> None:
            if issubclass(category, ej.EpijaxWarning):
                _tell("warning", message)
            else:
                show_others(message, category, *place, **more)

        warnings.simplefilter("default", ej.EpijaxWarning)
        warnings.showwarning = show
        yield


def _tell(kind: str, problem: object) -> None:
    text = str(problem)
    if isinstance(problem, ej.DataError | ej.DataWarning):
        text = with_flags(text)
    if isinstance(problem, ej.ConvergenceWarning):
        text = with_fit_flags(text)
    if kind == "warning":
        text = re.sub(r"\s*\n\s*", " ", without_python_advice(text))
    print(f"epijax: {kind}: {text}", file=sys.stderr)
