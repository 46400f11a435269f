"""`epijax batch`: one model, fitted to each part of a file."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._data import add_data_arguments, load_data, with_flags
from epijax.cli._fitting import add_fit_arguments, add_run_arguments, fit_options
from epijax.cli._model import add_model_arguments, load_model

SUMMARY = "fit a model to each region, or other part, of a file"
EXAMPLES = """
epijax batch seir cases.csv --split region --constant population=people --out fits
epijax batch model.py:model cases.csv --split region --scheduler tcp://head-node:8786 --out fits
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_data_arguments(parser, split=True)
    group = add_fit_arguments(parser)
    add_run_arguments(group, "DIR", "keep each fit's progress in this folder, and go on from there")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where to write; only what is missing there, or has changed, is fitted",
    )


def run(args: argparse.Namespace) -> int:
    if not args.split:
        raise ej.EpijaxError("Say which column names the data sets, with --split COLUMN.")
    model, data = load_model(args), load_parts(args)
    with _client(args.scheduler) as executor:
        fits = ej.fit_many(model, data, out=args.out, executor=executor, **fit_options(args))
    print(f"{fits} See {args.out / 'summary.csv'}.")
    return status_of_batch(fits)


def load_parts(args: argparse.Namespace) -> dict[Any, Any]:
    """The data sets that --split makes, or for each the error that reading it met."""
    return {
        name: ej.DataError(with_flags(str(part))) if isinstance(part, ej.DataError) else part
        for name, part in load_data(args, return_errors=True).items()
    }


def status_of_batch(fits: Any) -> int:
    if fits.interrupted:
        return _status.INTERRUPTED
    if fits.failures:
        return _status.MISTAKE
    return _status.DONE if (fits.summary["status"] == "converged").all() else _status.NOT_CONVERGED


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ej.EpijaxError(
            "--scheduler needs Dask. Install epijax with its `dask` extra."
        ) from None
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise ej.EpijaxError(f"No Dask scheduler answers at {address}: {error}.") from None
    with client:
        yield client
