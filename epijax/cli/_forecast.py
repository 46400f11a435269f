"""`epijax forecast`: from a model and a file to a forecast, with scenarios and a hub's file."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._data import add_data_arguments, load_data
from epijax.cli._fitting import (
    add_fit_arguments,
    add_output_arguments,
    check_folder,
    claim_output,
    clear_output,
    fit_options,
    save_figure,
    status_of,
)
from epijax.cli._hub import add_hub_arguments, hub_file, hub_options, with_hub_flags
from epijax.cli._model import add_model_arguments, check_fitted_model, load_model
from epijax.cli._modes import print_modes
from epijax.cli._scenario import add_scenario_arguments, load_scenario
from epijax.cli._titles import add_titles_argument, load_titles

SUMMARY = "fit a model and forecast from it"
EXAMPLES = """
epijax forecast random_walk_seir cases.csv --set population=250000 --horizon 28 --out forecast
epijax forecast sir boarding_school --end 1978-01-27 --horizon 14 --scale beta=0.5 --out halved
epijax forecast model.py:model cases.csv --from-fit results/fit.nc --horizon 28 --out forecast
epijax forecast model.py:model cases.csv --horizon 28 --backtest 8 --out forecast
epijax forecast model.py flu.csv --horizon 28 --hub-target 'wk inc flu hosp' --hub-location 06 \\
    --hub-tasks tasks.json --hub-model team-model --out forecast
"""
_FILES = (
    *("forecast.nc", "forecast.csv", "forecast.png", "outcomes.csv", "rt.png"),
    *("scenario.nc", "scenario.png", "averted.csv"),
    *("backtest.csv", "backtest_scores.csv", "backtest.png"),
)
_BACKTEST_FITS = "backtest_fits"
_MOST_LARGE, _MOST_PANELS, _RECENT_ROWS = 12, 120, 26


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    group = parser.add_argument_group("forecasting")
    group.add_argument(
        "--horizon", type=float, required=True, metavar="DAYS", help="how far past the data to go"
    )
    group.add_argument(
        "--from-fit", type=Path, metavar="FILE", help="use this fit.nc, and do not fit"
    )
    group.add_argument(
        "--infections",
        action="append",
        metavar="FLOW",
        help="a flow of new infections, for Rt (the one named infection); can be repeated",
    )
    group.add_argument("--peak", metavar="NAME", help="whose peak to report (new infections)")
    group.add_argument(
        "--backtest",
        type=int,
        metavar="N",
        help="also score N earlier forecasts; if that is stopped, the same command resumes it",
    )
    add_titles_argument(group)
    add_scenario_arguments(parser)
    add_hub_arguments(parser)
    add_data_arguments(parser)
    add_fit_arguments(parser)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    hub = hub_options(args)
    args.overwrite = args.overwrite or _resumes_a_backtest(args)
    claim_output(args, _FILES if args.from_fit else (*_FILES, "fit.nc"))
    if args.backtest:
        check_folder(args.out / _BACKTEST_FITS)
    model, data = load_model(args), load_data(args)
    scenario, titles = load_scenario(args, data.times[-1]), load_titles(args)
    infections = _rehearse(args, model, data, scenario, hub)
    if args.from_fit:
        result = _stored_fit(args, model, data)
    else:
        result = ej.fit(model, data, **fit_options(args))
        result.attrs["command"] = args.command_line
        ej.save(result, args.out / "fit.nc")
    clear_output(args, _FILES)
    if not args.from_fit and result.attrs["interrupted"]:
        return status_of(result)
    options = {"horizon": args.horizon, "infections": infections, "seed": args.seed or 0}
    with warnings.catch_warnings():
        # A fit that failed its checks is reported once.
        if not args.from_fit:
            warnings.simplefilter("ignore", ej.ConvergenceWarning)
        forecast = ej.predict(model, data, result, **options)
        warnings.simplefilter("ignore", ej.ConvergenceWarning)
        forecast.attrs["command"] = args.command_line
        ej.save(forecast, args.out / "forecast.nc")
        _show(ej.summary(forecast), args.out / "forecast.csv")
        print_modes(forecast)
        save_figure(lambda: _figure(forecast, data, titles), args.out / "forecast.png")
        if infections or args.peak:
            _show(ej.outcomes(forecast, peak=args.peak), args.out / "outcomes.csv")
        if infections:
            save_figure(lambda: ej.plot.rt(forecast), args.out / "rt.png")
        if hub:
            ej.to_hub(forecast, args.out / hub_file(args, ej.to_hub(forecast, **hub)), **hub)
        if scenario:
            changed = ej.predict(model, data, result, scenario=scenario, **options)
            ej.save(changed, args.out / "scenario.nc")
            both = {"no change": forecast, "scenario": changed}
            save_figure(lambda: ej.plot.scenarios(both), args.out / "scenario.png")
            _show(ej.averted(forecast, changed), args.out / "averted.csv")
    if args.backtest and not _backtest(args, model, data):
        return _status.INTERRUPTED
    return status_of(result)


def _resumes_a_backtest(args: argparse.Namespace) -> bool:
    """Whether this very command wrote the folder's output, and was stopped before its end."""
    if not args.backtest or (args.out / "backtest.png").exists():  # which is written last
        return False
    names = ["forecast.nc"] if args.from_fit else ["forecast.nc", "fit.nc"]
    written = [args.out / name for name in names if (args.out / name).is_file()]
    try:
        return {ej.load(path).attrs.get("command") for path in written} == {args.command_line}
    except ej.DataError:  # someone else's file, which `claim_output` then refuses
        return False


def _rehearse(args: argparse.Namespace, model: Any, data: Any, scenario: Any, hub: Any) -> Any:
    """Meet any mistake before the fit, which may be long, and return the flows of infection."""

    if args.backtest is not None:
        if args.backtest < 1:
            raise ej.EpijaxError(f"--backtest must be 1 or more, not {args.backtest}.")
        ej.backtest(model, data, origins=args.backtest, horizon=args.horizon, dry_run=True)
    options = {"horizon": args.horizon, "scenario": scenario, "infections": args.infections}
    draws = max(hub.get("samples", 1), 1)
    rehearsal = ej.predict(model, data, **options, draws=draws, dry_run=True)
    ej.summary(rehearsal)
    if hub:
        try:
            table = ej.to_hub(rehearsal, **hub)
        except ej.EpijaxError as error:
            raise ej.EpijaxError(with_hub_flags(str(error))) from None
        claim_output(args, [hub_file(args, table)])
    if args.peak:
        ej.outcomes(rehearsal, peak=args.peak)
    if args.infections:
        return args.infections
    try:
        ej.predict(model, data, infections="infection", draws=1, dry_run=True)
    except ej.ModelError as error:
        print(f"There is no Rt without --infections. {error}", file=sys.stderr)
        return None
    return "infection"


def _figure(forecast: Any, data: Any, titles: dict[str, str]) -> Any:
    """Many strata get small panels, in which only the last rows leave room for the forecast."""
    table = data.to_dataframe()
    if table.shape[1] > _MOST_PANELS:
        return ej.plot.scenarios({"all strata": forecast})
    if table.shape[1] > _MOST_LARGE:
        forecast = forecast.sel({table.index.name: slice(table.index[-_RECENT_ROWS:][0], None)})
    return ej.plot.predictive(forecast, titles=titles)


def _backtest(args: argparse.Namespace, model: Any, data: Any) -> bool:
    """Whether it ran to its end."""
    options = fit_options(args) | {"out": args.out / _BACKTEST_FITS}
    tested = ej.backtest(model, data, origins=args.backtest, horizon=args.horizon, **options)
    if tested.interrupted:  # the scores of some origins must not pass for those of all
        print(tested)
        print("Run the same command again to go on.", file=sys.stderr)
        return False
    ej.save(tested.scores.set_index("forecaster"), args.out / "backtest_scores.csv")
    _show(tested.summary, args.out / "backtest.csv")
    save_figure(lambda: ej.plot.backtest(tested), args.out / "backtest.png")
    return True


def _stored_fit(args: argparse.Namespace, model: Any, data: Any) -> Any:
    import numpy as np

    path = args.from_fit
    result = ej.load(path)
    if "converged" not in result.attrs or "observed_data" not in result.children:
        raise ej.EpijaxError(f"{path} is not a fit. Give the fit.nc that `epijax fit` wrote.")
    index = data.to_dataframe().index
    for name, fitted in result["observed_data"].data_vars.items():
        if name in data and not (
            np.array_equal(fitted.values, data[name], equal_nan=True)
            and np.array_equal(fitted.coords.get(index.name, index), index)
        ):
            raise ej.EpijaxError(
                f"{path} was fitted to other values of `{name}`. Read the data with the same "
                "flags, or leave out --from-fit to fit afresh."
            )
    check_fitted_model(args, result, model, data)
    return result


def _show(table: Any, path: Path) -> None:
    def rounded(cell: Any) -> Any:
        if not isinstance(cell, float):
            return cell
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"

    def percent(cell: Any) -> Any:
        return f"{rounded(100 * cell)}%" if isinstance(cell, float) and cell == cell else cell

    ej.save(table, path)
    shown = table.astype(object)
    rows = [str(name).startswith("attack_rate") for name in table.index]
    columns = [name.startswith(("share", "coverage", "baseline_coverage")) for name in table]
    for shares in ((rows, slice(None)), (slice(None), columns)):
        shown.loc[shares] = shown.loc[shares].map(percent)
    print(shown.map(rounded).to_string(), end="\n\n")
