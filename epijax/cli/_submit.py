"""`epijax hub`: from a hub's own files to a round's whole submission."""

import argparse
import datetime
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli._data import add_data_arguments
from epijax.cli._fitting import (
    add_fit_arguments,
    add_output_arguments,
    claim_output,
    fit_options,
    save_figure,
    status_of,
)
from epijax.cli._round import Round, exports
from epijax.cli._target_data import hub_data, location_table, read_history

SUMMARY = "forecast every location for a round of a forecast hub"
EXAMPLES = """
epijax hub target-hospital-admissions.csv --tasks tasks.json --date 2026-01-10 --out round
epijax hub time-series.csv --tasks tasks.json --date 2026-01-10 --locations locations.csv \\
    --history ili.csv --history-column ili_percent --name team-model --out round
"""


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {text!r} as YYYY-MM-DD") from None


def _cuts(text: str) -> tuple[int, tuple[float, float]]:
    if not (found := re.fullmatch(r"(\d+)=(\d*\.?\d+),(\d*\.?\d+)", text)):
        raise argparse.ArgumentTypeError(f"write {text!r} as, say, 0=0.3,1.7")
    return int(found[1]), (float(found[2]), float(found[3]))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the round").add_argument
    add("--tasks", type=Path, required=True, metavar="FILE", help="the hub's tasks.json")
    add("--date", type=_date, required=True, help="the round's reference date")
    add("--name", default="epijax-pooled", metavar="TEAM-MODEL", help="for the file's name")
    add("--target", metavar="NAME", help="the target of weekly counts, if the hub has several")
    add("--round-id", metavar="NAME", help="the round, if the hub has several on that date")
    add("--locations", type=Path, metavar="FILE", help="a CSV file of each location's population")
    add("--history", type=Path, metavar="FILE", help="earlier seasons of a related signal")
    add("--history-column", metavar="COLUMN", help="that signal, if the file has several")
    add(
        "--changes",
        type=_cuts,
        action="append",
        metavar="HORIZON=LEAST,LARGE",
        help="the cut-offs for categories of change, per 100,000; once for each horizon",
    )
    add("--season", type=_date, nargs=2, metavar="DATE", help="the peak's first and last week")
    add_data_arguments(parser)
    add_fit_arguments(parser)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    import pandas as pd

    if not re.fullmatch(r"[\w+]+-[\w+]+", args.name, re.ASCII):
        raise ej.EpijaxError("Write --name as TEAM-MODEL, each in letters, digits and `_`.")
    this = Round(args.tasks, args.date, args.round_id, args.target)
    files = [f"{this.id}-{args.name}.{suffix}" for suffix in ("csv", "png")]
    claim_output(args, files)
    places = location_table(args)
    data = hub_data(args, this, places)
    wanted, end = exports(args, this, "population" in data.constants)
    model = ej.models.pooled(history=read_history(args))

    result = ej.fit(model, data, **fit_options(args))
    if result.attrs["interrupted"]:
        return status_of(result)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.ConvergenceWarning)  # `fit` has given it
        days = max((pd.Timestamp(end) - data.dates[-1]).days, 7)
        future = ej.predict(
            model, data, result, horizon=days, times=[], draws=2000, seed=args.seed or 0
        )
        common: dict[str, Any] = {"tasks": args.tasks, "round_id": this.id, "nowcast": True}
        tables = [ej.to_hub(future, reference_date=args.date, **common, **each) for each in wanted]
    table = pd.concat(
        [
            each.astype({"horizon": "Int64"} if "horizon" in each else {}).astype(object)
            for each in tables
        ]
    )
    ej.save(table.fillna("NA").set_index(table.columns[0]), args.out / files[0])
    titles = places["location_name"].dropna().to_dict() if "location_name" in places else None
    save_figure(lambda: ej.plot.hub(tables[0], data, titles=titles), args.out / files[1])
    for each, rows in zip(wanted, tables, strict=True):
        print(f"{each['target']}: {len(rows)} rows of {', '.join(rows['output_type'].unique())}")
    print(f"Wrote {args.out / files[0]} and {files[1]}.", file=sys.stderr)
    return status_of(result)
