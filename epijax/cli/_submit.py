"""`epijax hub`: from a hub's own files to a round's whole submission."""

import argparse
import datetime
import re
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._data import _read_options, add_data_arguments, with_flags
from epijax.cli._fitting import (
    add_fit_arguments,
    add_output_arguments,
    claim_output,
    clear_output,
    fit_options,
    save_figure,
    status_of,
)

SUMMARY = "forecast every location and target for a round of a forecast hub"
EXAMPLES = """
epijax hub time-series.parquet --tasks tasks.json --date 2026-01-10 --name team-model --out round
epijax hub latest-ILI.csv latest-ARI.csv --tasks tasks.json --date 2025-11-26 --out round
epijax hub admissions.csv --tasks tasks.json --date 2026-01-10 --locations locations.csv \\
    --history ili.csv --history-column ili_percent --out round
"""
# 2,000 draws leave 20 beyond the 1% quantile. Long series get half, to stay near 500 MB.
_DRAWS, _MOST_VALUES = 2000, 32_000
_PANELS = 120  # the most that `plot.hub` draws on a page
# By argument of `HubRound`, its flag.
_FLAGS = {
    "reference_date": "--date",
    "name": "--name",
    "targets": "--target",
    "round_id": "--round-id",
    "history": "--history",
    "history_column": "--history-column",
    "locations": "--locations",
    "task_ids": "--task-id",
    "deadline": "--deadline",
    "horizon_zero": "--horizon-zero",
    "changes": "--changes",
    "season": "--season",
}


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {text!r} as YYYY-MM-DD") from None


def _cuts(text: str) -> tuple[int, tuple[float, float]]:
    if not (found := re.fullmatch(r"(\d+)=(\d*\.?\d+),(\d*\.?\d+)", text)):
        raise argparse.ArgumentTypeError(f"write {text!r} as, say, 0=0.3,1.7")
    return int(found[1]), (float(found[2]), float(found[3]))


def _task_id(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"([^=]+)=(.+)", text)):
        raise argparse.ArgumentTypeError(f"write {text!r} as, say, age_group=0-130")
    return found[1], found[2]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the round", "Flags marked (*) can be repeated.")

    def add(argument: str, metavar: str, help: str, **more: Any) -> None:
        action = "append" if help.endswith("(*)") else "store"
        group.add_argument(
            _FLAGS[argument], dest=argument, metavar=metavar, help=help, action=action, **more
        )

    group.add_argument(
        "--tasks", type=Path, required=True, metavar="FILE", help="the hub's tasks.json"
    )
    add("reference_date", "DATE", "the round's date", type=_date, required=True)
    add("name", "TEAM-MODEL", "for the file's name", default="epijax-pooled")
    add("targets", "NAME", "answer only this target, and those that follow from it (*)")
    add("round_id", "NAME", "the round, if the hub has several on that date")
    add("history", "FILE", "a related signal that is not in the target data (*)")
    add("history_column", "COLUMN", "that signal, if its file has several")
    add("locations", "FILE", "a table of each location's population")
    add("task_ids", "NAME=VALUE", "a task id that is no column of the data (*)", type=_task_id)
    add("deadline", "DATE", "use data published by this day (when the round is due)", type=_date)
    add("horizon_zero", "DATE", "the report at horizon 0, if the tasks do not tell", type=_date)
    add(
        "changes",
        "HORIZON=LEAST,LARGE",
        "the cut-offs for categories of change, per 100,000 (*)",
        type=_cuts,
    )
    add("season", "DATE", "the first and last week for the peak", type=_date, nargs=2)
    add_data_arguments(parser)
    parser.add_argument("more", nargs="*", default=[], metavar="DATA", help="more target data")
    add_fit_arguments(parser)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    this = _round(args)
    pages = _pages(this)
    claim_output(args, [this.file_name, *pages])
    print(_with_flags(repr(this).partition("\n")[2]), flush=True)

    predictions, status = {}, _status.DONE
    for target, data in this.data.items():
        model = ej.models.pooled(history=this.history(target))
        result = ej.fit(model, data, **fit_options(args))
        status = max(status, status_of(result))
        if result.attrs["interrupted"]:
            return status
        draws = _DRAWS if data[data.names[0]].size <= _MOST_VALUES else _DRAWS // 2
        options: dict[str, Any] = {"draws": draws, "seed": args.seed or 0, "times": []}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ej.ConvergenceWarning)  # `fit` has given it
            predictions[target] = ej.predict(
                model, data, result, horizon=this.horizon(target), **options
            )

    clear_output(args, list(pages))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.ConvergenceWarning)
        table = this.submission(predictions, args.out / this.file_name)
        for name, (target, strata) in pages.items():
            shown = predictions[target].isel(strata)
            save_figure(partial(_figure, this, target, shown, args.reference_date), args.out / name)
    print(
        f"Wrote {len(table):,} rows to {args.out / this.file_name}, and {', '.join(pages)}.",
        file=sys.stderr,
    )
    return status


def _round(args: argparse.Namespace) -> Any:
    options = {name: getattr(args, name) for name in _FLAGS}
    options |= {name: dict(options[name]) for name in ("changes", "task_ids") if options[name]}
    files = [sys.stdin.buffer if name == "-" else name for name in (args.data, *args.more)]
    try:
        return ej.HubRound(args.tasks, files, **options, read_options=_read_options(args))
    except ej.EpijaxError as error:
        raise ej.EpijaxError(_with_flags(str(error))) from None


def _with_flags(message: str) -> str:
    """A message with flags in place of the arguments that it suggests."""
    for argument, flag in _FLAGS.items():
        message = message.replace(f"`{argument}`", flag)
    return with_flags(message)


def _pages(this: Any) -> dict[str, tuple[str, dict[str, slice]]]:
    """By the name of each page of plots, its series and its strata."""
    pages = []
    for target, data in this.data.items():
        starts = [
            (dim, at) for dim in data.labels for at in range(0, len(data.labels[dim]), _PANELS)
        ]
        strata = [{dim: slice(at, at + _PANELS)} for dim, at in starts]
        pages += [(target, each) for each in strata or [{}]]
    stem = Path(this.file_name).stem
    return {stem + f"-{n}" * (n > 1) + ".png": page for n, page in enumerate(pages, start=1)}


def _figure(this: Any, target: str, prediction: Any, date: datetime.date) -> Any:
    dates, data = this.dates(target), this.data[target]
    table = ej.to_hub(
        prediction.sel(date=slice(min(dates[0], data.dates[-2:][0]), None)),
        target=data.names[0],
        reference_date=date,
        horizon_zero=dates[0],
        horizons=range(len(dates)),
    )
    return ej.plot.hub(table.drop(columns="horizon"), data, titles=this.titles)
