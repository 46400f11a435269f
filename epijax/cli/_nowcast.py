"""`epijax nowcast`: what the latest counts will be once the late reports are in."""

import argparse
import re
import sys
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._data import add_data_arguments, load_data
from epijax.cli._fitting import add_output_arguments, claim_output, clear_output, save_figure

SUMMARY = "estimate what the latest counts will be once the late reports are in"
EXAMPLES = """
epijax nowcast vintages.csv --as-of as_of --holidays DE --out nowcast
epijax nowcast triangle.csv --where location=DE --strata age_group --longest 40 --out nowcast
epijax nowcast cases.csv --line-list --time onset --as-of reported --split region --out nowcast
"""
_FILES = ("nowcast.csv", "nowcast-weeks.csv", "nowcast.png", "nowcast.nc")
_PART_FILE = re.compile(r"nowcast-\d+-.*\.(png|nc)")
_SHOWN_DATES, _SHOWN_SERIES = 7, 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("nowcasting")
    group.add_argument(
        "--holidays", metavar="CODE", help="a calendar, such as DE or DE-BY, or dates with commas"
    )
    group.add_argument(
        "--longest", type=float, metavar="DAYS", help="take a count as final after this delay"
    )
    group.add_argument("--on", metavar="DATE", help="use only what was known on this date")
    group.add_argument("--draws", type=int, default=1000, metavar="N", help="how many (1000)")
    group.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the same seed gives the same result (0)"
    )
    add_data_arguments(parser, split=True)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    earlier = [path.name for path in args.out.glob("nowcast-*") if _PART_FILE.fullmatch(path.name)]
    claim_output(args, [*_FILES, *earlier])
    if args.split:
        nowcasts, failures = _of_parts(args, load_data(args, return_errors=True))
    else:
        nowcasts, failures = {"": _nowcast(args, load_data(args))}, {}
    clear_output(args, [*_FILES, *earlier])
    dates, weeks = _table(args, nowcasts, None), None
    ej.save(dates, args.out / "nowcast.csv")
    if all(map(_is_daily, nowcasts.values())):
        weeks = _table(args, nowcasts, "week")
        ej.save(weeks, args.out / "nowcast-weeks.csv")
    _show(dates, weeks)
    for number, (name, nowcast) in enumerate(nowcasts.items(), 1):
        # The number keeps apart the names that differ only in what a file name cannot hold.
        suffix = f"-{number}-" + re.sub(r"[^\w-]+", "_", name)[:50] if args.split else ""
        ej.save(nowcast, args.out / f"nowcast{suffix}.nc")
        _plot(nowcast, name, args.out / f"nowcast{suffix}.png")
    if failures:
        raise ej.DataError(" ".join(f"No nowcast for `{n}`: {why}" for n, why in failures.items()))
    return _status.DONE


def _of_parts(args: argparse.Namespace, parts: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The nowcasts by name, and the reason for each part that has none."""
    nowcasts, failures = {}, {}
    for name, data in parts.items():
        try:
            if isinstance(data, ej.DataError):
                raise data
            nowcasts[name] = _nowcast(args, data)
        except ej.DataError as error:
            failures[name] = error
    if not nowcasts:
        raise next(iter(failures.values()))
    return nowcasts, failures


def _nowcast(args: argparse.Namespace, data: Any) -> Any:
    if len(data.names) > 1:
        raise ej.DataError(
            f"The data have {len(data.names)} series. Choose the one that is reported late, as in "
            f'columns="{data.names[0]}".'
        )
    if args.on:
        data = data.as_of(args.on if data.dates is not None else _time(args.on))
    holidays = args.holidays
    if holidays and holidays[0].isdigit():
        holidays = [date.strip() for date in holidays.split(",")]
    options = {"longest": args.longest, "draws": args.draws, "seed": args.seed}
    nowcast = ej.nowcast(data, holidays=holidays, **options)
    nowcast.attrs["command"] = args.command_line
    return nowcast


def _time(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ej.DataError(f"The times are numbers, so --on must be one, not {text}.") from None


def _is_daily(nowcast: Any) -> bool:
    dates = nowcast["observed_data"].indexes.get("date")
    return dates is not None and len(dates) >= 7 and (dates[-1] - dates[-7]).days == 6


def _table(args: argparse.Namespace, nowcasts: dict[str, Any], by: str | None) -> Any:
    import pandas as pd

    tables = {name: ej.summary(nowcast, by=by) for name, nowcast in nowcasts.items()}
    return pd.concat(tables, names=[args.split]) if args.split else tables[""]


def _plot(nowcast: Any, name: str, path: Any) -> None:
    def draw() -> Any:
        figure = ej.plot.predictive(nowcast)
        figure.suptitle(": ".join(filter(None, [name, figure.get_suptitle()])), parse_math=False)
        return figure

    try:
        save_figure(draw, path)
    except ej.EpijaxError as error:  # too many strata for a page, which leaves the tables good
        print(f"epijax: warning: {path} was not drawn. {error}", file=sys.stderr)


def _show(dates: Any, weeks: Any) -> None:
    """The last dates of one series, or the last week or row of each of several."""
    by_series = list(range(dates.index.nlevels - 1))
    alone = len(dates.index.droplevel(-1).unique()) == 1
    if alone or weeks is None:
        last = dates.groupby(level=by_series, sort=False).tail(_SHOWN_DATES if alone else 1)
        _print("The latest counts", last)
    if weeks is not None:
        _print("The last 7 days together", weeks.groupby(level=by_series, sort=False).tail(1))


def _print(title: str, table: Any) -> None:
    shown = table[["so_far", "median"]].map(_number).set_axis(["so far", "final"], axis="columns")
    ends = table[["5%", "95%"]].map(_number)
    shown["90% interval"] = ends["5%"] + " to " + ends["95%"]
    more = len(shown) - _SHOWN_SERIES
    print(f"{title}:\n{shown[:_SHOWN_SERIES].to_string()}")
    print(f"And {more} more, in the files.\n" if more > 0 else "")


def _number(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 or abs(value) >= 10 else f"{value:.3g}"
