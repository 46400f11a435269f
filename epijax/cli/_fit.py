"""`epijax fit`: from a model and a file to a stored posterior."""

import argparse
import sys
import warnings
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._data import add_data_arguments, load_data
from epijax.cli._fitting import (
    add_fit_arguments,
    add_output_arguments,
    add_run_arguments,
    claim_output,
    clear_output,
    fit_options,
    status_of,
)
from epijax.cli._model import add_model_arguments, load_model
from epijax.cli._modes import print_modes

SUMMARY = "fit a model to data, and write fit.nc, summary.csv and report.html"
EXAMPLES = """
epijax fit sir boarding_school --out results
epijax fit seir cases.csv --set population=250000 --fix gamma=0.2 --out results
epijax fit model.py:model cases.csv --where region=North --sampler nuts --out results
"""
_FILES = ("fit.nc", "summary.csv", "report.html")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_data_arguments(parser)
    group = add_fit_arguments(parser)
    add_run_arguments(group, "FILE", "keep the progress in this file, and go on from there")
    add_output_arguments(parser)
    parser.add_argument("--no-report", action="store_true", help="leave out report.html")


def run(args: argparse.Namespace) -> int:
    earlier = None if args.overwrite else _earlier_fit_with_a_checkpoint(args)
    args.overwrite |= earlier is not None
    claim_output(args, _FILES)
    model, data = load_model(args), load_data(args)
    result = ej.fit(model, data, **fit_options(args))
    result.attrs["command"] = args.command_line
    stored, summary, report = (args.out / name for name in _FILES)
    if earlier is not None and not _goes_on_from(result, earlier):
        raise ej.EpijaxError(
            f"{stored} is another fit than that in {args.checkpoint}, which keeps this run's "
            "work. Choose another --out, or add --overwrite."
        )
    ej.save(result, stored)
    clear_output(args, [summary.name, report.name])
    with warnings.catch_warnings(action="ignore", category=ej.ConvergenceWarning):  # as `fit` said
        table = ej.summary(result)
    ej.save(table, summary)
    print(table.to_string(float_format="{:.4g}".format), flush=True)
    print_modes(result)
    status = status_of(result)
    if result.attrs.get("interrupted"):
        return _status.INTERRUPTED
    if not args.no_report:
        headline = ej.report(result, report, model=model, data=data)
        print(f"{headline} See {report}", file=sys.stderr)
    return status


def _earlier_fit_with_a_checkpoint(args: argparse.Namespace) -> Any:
    """A run that goes on from a checkpoint may replace its own earlier output, and no other."""
    stored = args.out / _FILES[0]
    if args.checkpoint is None or not (args.checkpoint.is_file() and stored.is_file()):
        return None
    with warnings.catch_warnings(action="ignore", category=ej.EpijaxWarning):
        earlier = ej.load(stored)
    named = args.checkpoint.name in earlier.attrs.get("command", "")
    return earlier if named or "checkpoint_id" in earlier.attrs else None


def _goes_on_from(result: Any, earlier: Any) -> bool:
    if "checkpoint_id" in earlier.attrs:
        return earlier.attrs["checkpoint_id"] == result.attrs["checkpoint_id"]
    # epijax 0.1 recorded no id.
    same_data = earlier["observed_data"].equals(result["observed_data"])
    return same_data and list(earlier["posterior"]) == list(result["posterior"])
