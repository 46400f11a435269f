import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epijax as ej
from epijax.analysis._backtest import Backtest
from epijax.cli import _forecast
from epijax.cli._main import main

COMMAND = ["forecast", "random_walk_seir", "flu.csv", "--set", "population=1e9", "--out", "out"]
WEEKS = pd.date_range("2025-12-13", periods=3, freq="7D", name="date")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"cases": [700, 700, 700]}, WEEKS).to_csv("flu.csv")
    return tmp_path


def steady_fit(cases=700.0):
    """Draws in which R is 1 and all but stays so, with 100 cases a day."""
    values = {"initial_R": 1.0, "initial_cases": 100.0, "volatility": 1e-9, "dispersion": 1e-6}
    draws = {name: (("chain", "draw"), np.full((1, 400), x)) for name, x in values.items()}
    draws["beta_walk"] = (("chain", "draw", "change"), np.full((1, 400, 2), np.log(0.25)))
    groups = {
        "posterior": xr.Dataset(draws, {"chain": [0], "draw": np.arange(400)}),
        "states": xr.Dataset({"beta": (("chain", "draw", "date"), np.full((1, 400, 3), 0.25))}),
        "observed_data": xr.Dataset({"cases": ("date", np.full(3, cases))}, {"date": WEEKS}),
    }
    result = xr.DataTree.from_dict(groups)
    result.attrs["converged"] = 1
    ej.save(result, "fit.nc")


def test_a_steady_epidemic_is_forecast_stopped_and_exported(folder):
    steady_fit()
    (folder / "out").mkdir()
    (folder / "out/backtest.png").write_text("from an earlier run")
    flags = ["--from-fit", "fit.nc", "--horizon", "28", "--scale", "beta=0", "--hub-target", "flu"]
    assert (
        main([*COMMAND, *flags, "--hub-location", "01", "--hub-model", "a-b", "--overwrite"]) == 0
    )
    forecast = pd.read_csv("out/forecast.csv")
    assert forecast["date"].tolist() == ["2026-01-03", "2026-01-10", "2026-01-17", "2026-01-24"]
    assert forecast["median"].values == pytest.approx(700, abs=4 * 1.25 * (700 / 400) ** 0.5)
    outcomes = pd.read_csv("out/outcomes.csv", index_col=0)
    assert float(outcomes["median"]["Rt"]) == pytest.approx(1, abs=1e-3)
    averted = pd.read_csv("out/averted.csv", index_col=0)["averted"]
    # Those already exposed, three days' worth, still become cases.
    assert averted[["infection", "onset"]].values == pytest.approx([28 * 400, 25 * 400], rel=1e-3)
    hub = pd.read_csv("out/2026-01-03-a-b.csv", dtype=str)
    assert set(hub["location"]) == {"01"} and len(hub) == 4 * 23
    assert {path.stem for path in folder.glob("out/*.png")} == {"forecast", "rt", "scenario"}


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--horizon", "4"], "in days, not in rows"),
        (["--horizon", "7", "--change", "gama=1"], "Did you mean `gamma`"),
        (["--horizon", "7", "--scale", "beta=half"], "needs a number"),
        (["--horizon", "7", "--hub-location", "01"], "needs --hub-target"),
        (["--horizon", "7", "--hub-target", "flu", "--hub-samples", "-1"], "--hub-samples must"),
        (["--horizon", "7", "--backtest", "5"], "fewer `origins`"),
        (["--horizon", "7", "--from-fit", "fit.nc"], "other values of `cases`"),
    ],
)
def test_mistakes_are_met_before_any_fit(folder, capsys, flags, message):
    steady_fit(cases=600.0)
    assert main([*COMMAND, *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (folder / "out").exists()


def test_a_stored_fit_of_another_model_is_refused(folder, capsys):
    steady_fit()
    assert main([*COMMAND, "--horizon", "7", "--from-fit", "fit.nc", "--set", "every=1"]) == 1
    assert "does not match this fit" in capsys.readouterr().err


def test_ctrl_c_in_the_fit_keeps_the_draws_and_ends_the_command(folder, monkeypatch):
    steady_fit()
    part = ej.load("fit.nc")
    part.attrs |= {"converged": 0, "interrupted": 1}
    monkeypatch.setattr(ej, "fit", lambda *args, **options: part)
    assert main([*COMMAND, "--horizon", "7"]) == 130
    assert [path.name for path in folder.glob("out/*")] == ["fit.nc"]
    assert ej.load("out/fit.nc").attrs["command"].startswith("epijax forecast random_walk_seir")


def test_the_same_command_resumes_a_stopped_backtest_and_no_other_does(folder, monkeypatch, capsys):
    steady_fit()
    result, outs = ej.load("fit.nc"), []
    forecast = xr.DataTree()

    def stopped(model, data, out=None, **_):
        outs.append(out)
        scores = pd.DataFrame(columns=["origin", "converged"])
        return Backtest(scores, data, {"2025-12-20": "Interrupted."})

    monkeypatch.setattr(ej, "fit", lambda *_, **__: result)
    monkeypatch.setattr(ej, "predict", lambda *_, **__: forecast)
    monkeypatch.setattr(ej, "summary", lambda _: pd.DataFrame())
    monkeypatch.setattr(ej, "backtest", stopped)
    for step in ("_rehearse", "_show", "print_modes", "save_figure"):
        monkeypatch.setattr(_forecast, step, lambda *_: None)
    command = [*COMMAND, "--horizon", "7", "--backtest", "1"]
    assert main(command) == main(command) == 130
    assert [out.parts for out in outs] == [("out", "backtest_fits")] * 2
    assert not list(folder.glob("out/backtest*.csv"))
    assert main([*command, "--seed", "1"]) == 1
    (folder / "out/backtest.png").touch()  # as when it has ended
    assert main(command) == 1
    assert capsys.readouterr().err.count("already holds") == 2
