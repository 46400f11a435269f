"""`epijax fit`: from a model and a file to a stored posterior."""

import argparse

import epijax as ej
from epijax.cli._data import add_data_arguments, load_data
from epijax.cli._fitting import (
    add_fit_arguments,
    add_output_arguments,
    add_run_arguments,
    claim_output,
    fit_options,
    status_of,
)
from epijax.cli._model import add_model_arguments, load_model

SUMMARY = "fit a model to data"
EXAMPLES = """
epijax fit sir boarding_school --out results
epijax fit seir cases.csv --set population=250000 --fix gamma=0.2 --out results
epijax fit model.py:model cases.csv --where region=North --sampler nuts --out results
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_data_arguments(parser)
    group = add_fit_arguments(parser)
    add_run_arguments(group, "FILE", "keep the progress in this file, and go on from there")
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    # A run that goes on from a checkpoint replaces its own earlier output.
    args.overwrite |= args.checkpoint is not None and args.checkpoint.is_file()
    claim_output(args, ["fit.nc", "summary.csv"])
    model, data = load_model(args), load_data(args)
    result = ej.fit(model, data, **fit_options(args))
    ej.save(result, args.out / "fit.nc")

    from epijax.output._summary import summary_table, write_table

    table = summary_table(result)
    write_table(table, args.out / "summary.csv")
    print(table.to_string(float_format="{:.4g}".format))
    return status_of(result)
