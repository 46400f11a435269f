"""`epijax rt`: from a file and two delays to Rt by date."""

import argparse
import re
import sys
import warnings
from collections import ChainMap
from contextlib import AbstractContextManager
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._batch import load_parts, status_of_batch
from epijax.cli._data import add_data_arguments, load_data
from epijax.cli._fitting import (
    add_fit_arguments,
    add_output_arguments,
    claim_output,
    clear_output,
    fit_options,
    save_figure,
    status_of,
)
from epijax.cli._model import add_setting_arguments, load_model
from epijax.cli._rt_table import lacks, on_own_rows, show, verdicts, without_rt

SUMMARY = "estimate Rt from counts, a generation interval and a delay"
EXAMPLES = """
epijax rt cases.csv --generation 'gamma(3.6, 3.1)' --delay 'gamma(7, 3)' --out rt
epijax rt cases.csv --generation 0,0.2,0.5,0.3 --delay 'lognormal(5.5, 2.4) + gamma(2, 1)' \\
    --split region --holidays DE --horizon 14 --out rt
"""
_FILES = ("rt.csv", "report.html", "rt.png", "counts.png", "fit.nc")
_DRAWS = 1000  # as in the report, whose figures are then those of the table
# Predictions, of about 20 MB each. The report makes the others again from their stored fits.
_MOST_KEPT = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "estimating Rt",
        "A DELAY is in days: gamma(MEAN, SD), lognormal(MEAN, SD), weibull(MEAN, SD), a sum of\n"
        "these, the probabilities of 0, 1, 2, ... days, or the delay.nc of `epijax delay`.\n"
        "`epijax models renewal` lists what --set, --prior and --fix can change.",
    )
    for flag, help in (
        ("--generation", "from an infection to those that it causes"),
        ("--delay", "from an infection to the date of its count"),
    ):
        group.add_argument(flag, required=True, metavar="DELAY", help=help)
    group.add_argument(
        "--horizon", type=float, default=0.0, metavar="DAYS", help="how far past the data to go (0)"
    )
    group.add_argument(
        "--holidays",
        metavar="CODE_OR_DATES",
        help="allow for holidays: a country such as DE, a region such as DE-BY, or dates such as "
        "2025-04-18,2025-04-21",
    )
    add_setting_arguments(parser)
    add_data_arguments(parser, split=True)
    add_fit_arguments(parser)
    add_output_arguments(parser)
    parser.set_defaults(model="renewal")


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.horizon < float("inf"):
        raise ej.EpijaxError(f"--horizon must be 0 or more, not {args.horizon}.")
    claim_output(args, _FILES)
    args.set = [*args.set, ("generation", args.generation), ("delay", args.delay)]
    if args.holidays is not None:
        args.set.append(("holidays", re.sub(r"\s*,\s*", ",", args.holidays.strip())))
    model = load_model(args)
    return _regions(args, model) if args.split else _one_region(args, model)


def _one_region(args: argparse.Namespace, model: Any) -> int:
    data = load_data(args)
    if lack := lacks(data):
        clear_output(args, _FILES)
        ej.save(without_rt(data, lack), args.out / "rt.csv")
        print(f"The data have {lack}, so there is no Rt.")
        _report(args, {}, data={", ".join(data.names): data})
        return _status.DONE
    result = ej.fit(model, data, **fit_options(args))
    result.attrs["command"] = args.command_line
    clear_output(args, _FILES[:-1])
    ej.save(result, args.out / "fit.nc")
    if result.attrs["interrupted"]:
        return status_of(result)
    future, table = _estimates(args, model, data, result)
    ej.save(table, args.out / "rt.csv")
    show(table[table["basis"] != "forecast"].tail(14))
    status = status_of(result)
    with _already_told():
        save_figure(lambda: ej.plot.rt(future), args.out / "rt.png")
        save_figure(lambda: ej.plot.predictive(future), args.out / "counts.png")
    _report(args, result, model=model, data=data)
    return status


def _regions(args: argparse.Namespace, model: Any) -> int:
    import pandas as pd

    data = load_parts(args)
    tables = {name: without_rt(x, lack) for name, x in data.items() if (lack := lacks(x))}
    results, status = ChainMap[Any, Any](), _status.DONE
    if with_cases := {name: part for name, part in data.items() if name not in tables}:
        # Given shares of late reports belong to the last rows, so no row may be added after them.
        same_length = "completeness" not in dict(args.set)
        fits = ej.fit_many(
            model, with_cases, out=args.out / "fits", same_length=same_length, **fit_options(args)
        )
        print(f"{fits} See {args.out / 'fits' / 'summary.csv'}.", file=sys.stderr)
        status = status_of_batch(fits)
        results.update({name: ej.EpijaxError(cause) for name, cause in fits.failures.items()})
        results.maps.append(fits)  # type: ignore[arg-type]
    clear_output(args, _FILES)
    if status == _status.INTERRUPTED:
        return status
    for number, name in enumerate(fits if with_cases else ()):
        try:
            future, table = _estimates(args, model, fits.data[name], fits[name])
        except ej.EpijaxError as error:  # which must not cost the other regions their table
            print(f"`{name}` has no estimate. {error}", file=sys.stderr)
            results[name], status = error, _status.MISTAKE
            continue
        tables[name] = on_own_rows(table, data[name], args.horizon)
        if number < _MOST_KEPT:
            results[name] = future
    if tables:
        table = pd.concat({n: tables[n] for n in data if n in tables}, names=[args.split])
        ej.save(table, args.out / "rt.csv")
        show(verdicts(table))
    _report(args, results, model=model, data=data)
    return status


def _estimates(args: argparse.Namespace, model: Any, data: Any, result: Any) -> tuple[Any, Any]:
    """The prediction of one fit, and its table."""
    options = {"horizon": args.horizon, "draws": _DRAWS, "seed": args.seed or 0}
    with _already_told():
        future = ej.predict(model, data, result, **options)
        table = ej.outcomes(future, by_date=True)
    return future, table.assign(converged=bool(result.attrs["converged"]))


def _already_told() -> AbstractContextManager[None]:
    """The fit has warned if it failed its checks."""
    return warnings.catch_warnings(action="ignore", category=ej.ConvergenceWarning)


def _report(args: argparse.Namespace, result: Any, **given: Any) -> None:
    path = args.out / "report.html"
    headline = ej.report(result, path, horizon=args.horizon, seed=args.seed or 0, **given)
    print(f"{headline} See {path}", file=sys.stderr)
