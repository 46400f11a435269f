"""Summaries, predictions, reports and commands on a posterior with separate modes."""

import base64
import re
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from small_fits import level, regions

import epijax as ej
from epijax.cli import _forecast
from epijax.cli._main import main
from epijax.inference._result import build_result
from epijax.program._density import Density

SAMPLES = Path(__file__).parents[1] / "samples"
DIMS = ("chain", "draw")
DATA = ej.Observations(pd.date_range("2025-01-01", periods=8), {"y": np.full(8, 9.0)})


def model(data):
    """The sign of `x` shows only after the data end."""
    numpyro.sample("idle", dist.Normal(0.0, 100.0))
    x = numpyro.sample("x", dist.Normal(0.0, 3.0))
    ej.observe("y", dist.Normal(x**2 + x * (data.times > 7), 0.2), data)


def made_up(modes, seed=0, **more):
    """Independent draws of `x`, near 3 in mode 0 and near -3 in mode 1."""
    rng = np.random.default_rng(seed)
    values = {
        "idle": (DIMS, rng.normal(0, 100, modes.shape)),
        "x": (DIMS, rng.normal(3 - 6 * modes, 0.03 * (1 + modes))),
    }
    coords = {dim: np.arange(size) for dim, size in zip(DIMS, modes.shape, strict=True)}
    groups = {
        "/": xr.Dataset(attrs={"converged": 1, "problems": "", "interrupted": 0}),
        "posterior": xr.Dataset(values | more, coords),
        "sample_stats": xr.Dataset({"mode": (DIMS, modes)}, coords),
        "observed_data": xr.Dataset({"y": ("date", DATA["y"])}, {"date": DATA.dates}),
    }
    return xr.DataTree.from_dict(groups)


def independent(share, shape=(4, 1000)):
    return (np.random.default_rng(1).random(shape) < share).astype(int)


@pytest.fixture(scope="module")
def result():
    return made_up(independent(0.3))


@pytest.fixture(scope="module")
def prediction(result):
    with pytest.warns(ej.EpijaxWarning, match=r'pool 2 .* `x` near -3.*by="mode".*`mode=0`'):
        return ej.predict(model, DATA, result, horizon=2, draws=1000)


def test_a_result_keeps_the_modes_that_its_sampler_gives():
    density, modes = Density(model, DATA), independent(0.3, (2, 5))
    rows = {"record": np.zeros((2, 5, density.record_size)), "mode": modes}
    kept = build_result(density, rows, {})["sample_stats"]["mode"]
    assert kept.dims == DIMS and kept.dtype.kind == "i" and (kept == modes).all()


def test_each_mode_has_its_estimates_its_share_and_their_errors(result):
    table, modes = ej.summary(result, by="mode"), result["sample_stats"]["mode"].values
    assert table.index.names == ["mode", "parameter"]
    assert " ".join(table) == "share mcse_share mean sd eti90_lb eti90_ub mcse_mean"
    for mode, name in table.index:
        own, row = result["posterior"][name].values[modes == mode], table.loc[mode, name]
        share = len(own) / modes.size
        expected = [share, own.mean(), *np.quantile(own, [0.05, 0.95])]
        assert list(row[["share", "mean", "eti90_lb", "eti90_ub"]]) == pytest.approx(expected)
        assert row["sd"] == pytest.approx(own.std(), rel=1e-3)
        assert row["mcse_share"] == pytest.approx(np.sqrt(share * (1 - share) / 4000), rel=0.1)
        assert row["mcse_mean"] == pytest.approx(own.std() / np.sqrt(len(own)), rel=0.1)


def test_the_errors_allow_for_autocorrelation():
    """Repeating each draw adds nothing."""
    once = made_up(independent(0.3, (4, 500)))
    repeated = once.isel(draw=np.repeat(np.arange(500), 8))
    errors = [ej.summary(x, by="mode")[["mcse_share", "mcse_mean"]] for x in (once, repeated)]
    np.testing.assert_allclose(*errors, rtol=0.15)


def test_chains_that_never_cross_leave_the_share_unknown():
    table = ej.summary(made_up(np.repeat([[0], [0], [0], [1]], 500, axis=1)), by="mode")
    assert (table["mcse_share"] > 0.1).all()


def test_a_mode_of_one_draw_has_a_row_and_no_warning():
    modes = np.zeros((2, 201), int)
    modes[0, 100] = 1
    row = ej.summary(made_up(modes), by="mode").loc[1, "x"]
    assert row["share"] == 1 / 402 and row["mcse_share"] > 0 and np.isnan(row["mcse_mean"])
    ej.summary(made_up(modes))


def test_a_pooled_table_says_where_the_modes_lie(result):
    share = result["sample_stats"]["mode"].values.mean()
    text = (
        f"mode 0 has {1 - share:.0%} of the draws, with `x` near 3; mode 1 has {share:.0%}, with "
        '`x` near -3. .*by="mode"'
    )
    with pytest.warns(ej.EpijaxWarning, match=text):
        assert list(ej.summary(result).index) == ["idle", "x"]


def test_an_element_of_an_array_is_named_with_enough_digits():
    modes = independent(0.4)
    values = np.random.default_rng(2).normal(1000, 1e-4, (*modes.shape, 2))
    values[..., 1] += 0.5 * modes
    result = made_up(modes, onset=((*DIMS, "place"), values))
    result["posterior"] = result["posterior"].to_dataset().assign_coords(place=["north", "south"])
    with pytest.warns(ej.EpijaxWarning, match=r"near 1000; .*`onset\[south\]` near 1000.5\."):
        ej.summary(result)
    row = ej.summary(result, by="mode").loc[1, "onset[south]"]
    assert row["mcse_mean"] == pytest.approx(1e-4 / np.sqrt(modes.sum()), rel=0.15)


def test_modes_follow_a_posterior_that_was_cut(result):
    cut = result.copy()
    cut["posterior"] = result["posterior"].isel(draw=slice(300, None))
    x, table = cut["posterior"]["x"].values, ej.summary(cut, by="mode")
    assert table.loc[(1, "x"), "mean"] == pytest.approx(x[x < 0].mean())


def test_a_fit_that_records_no_modes_has_one():
    stored = ej.load(SAMPLES / "fit-1.nc")
    table, pooled = ej.summary(stored, by="mode"), ej.summary(stored)
    assert (table["share"] == 1).all() and (table["mcse_share"] == 0).all()
    shared = ["mean", "sd", "eti90_lb", "eti90_ub", "mcse_mean"]
    pd.testing.assert_frame_equal(table.loc[0][shared], pooled[shared])


def test_mistakes_name_their_remedy(result):
    with pytest.raises(ej.EpijaxError, match='Give by="mode"'):
        ej.summary(result, by="chain")
    for mode in (2, "0", True):
        with pytest.raises(ej.EpijaxError, match="modes of this fit are `0` and `1`"):
            ej.predict(model, DATA, result, mode=mode)
    with pytest.raises(ej.EpijaxError, match="needs the `result`"):
        ej.predict(model, DATA, mode=0)


def test_a_prediction_keeps_the_mode_of_each_draw(prediction, tmp_path):
    ej.save(prediction, tmp_path / "forecast.nc")
    prediction = ej.load(tmp_path / "forecast.nc")
    modes = prediction["sample_stats"]["mode"].values
    np.testing.assert_array_equal(modes, prediction["posterior"]["x"].values < 0)
    table = ej.summary(prediction, by="mode")
    assert table.index.names == ["mode", "series", "date"]
    for mode in (0, 1):
        own = prediction["posterior_predictive"]["y"].values[modes == mode][:, 8:]
        np.testing.assert_allclose(table.loc[mode]["95%"], np.quantile(own, 0.95, axis=0))
        np.testing.assert_allclose(table.loc[mode]["share"], np.mean(modes == mode))
    with pytest.warns(ej.EpijaxWarning, match="This table pools 2 .*`x` near"):
        ej.summary(prediction)


def test_a_prediction_from_one_mode_has_its_draws_alone(result):
    future = ej.predict(model, DATA, result, horizon=1, mode=1)
    own = result["posterior"]["x"].values[result["sample_stats"]["mode"].values == 1]
    np.testing.assert_array_equal(future["posterior"]["x"].values, own[None])
    assert ej.summary(future)["median"].item() == pytest.approx(9 - 3, abs=0.05)
    assert list(ej.summary(future, by="mode").index.unique("mode")) == [1]


def test_a_batch_is_summarised_by_mode():
    fits = ej.fit_many(level, regions(2), progress=False)
    modes = independent(0.3, fits["region 1"]["posterior"]["mean"].shape)
    fits["region 1"]["sample_stats"]["mode"] = xr.DataArray(modes, dims=DIMS)
    table = ej.summary(fits, by="mode")
    assert [row[:2] for row in table.index] == [("region 0", 0), ("region 1", 0), ("region 1", 1)]
    assert list(table["share"]) == pytest.approx([1, 1 - modes.mean(), modes.mean()])
    assert table.index.names[0] == ej.summary(fits).index.names[0]
    assert fits["region 0"].attrs["cautions"] == ""


def section(page, name):
    return re.search(rf'<section id="{name}".*?</section>', page, re.S)[0]


def test_the_report_shows_the_modes_apart(result, tmp_path):
    assert "with care" in ej.report(result, tmp_path / "report.html", model=model, data=DATA)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert section(page, "verdict").count("separate modes of the posterior") == 1
    assert all("This pools 2 modes" in section(page, x) for x in ("forecast", "parameters"))
    own, modes = section(page, "modes"), result["sample_stats"]["mode"].values
    for mode in (0, 1):
        low, high = np.quantile(result["posterior"]["x"].values[modes == mode], [0.05, 0.95])
        row = re.search(rf"<tr><th>{mode}</th>.*?</tr>", own, re.S)[0]
        assert f"{np.mean(modes == mode):.0%} ± " in row
        ends = re.search(r"\((\S+) to (\S+)\)", row).groups()
        assert [float(end) for end in ends] == pytest.approx([low, high], abs=0.006)
    plots = [base64.b64decode(x).decode() for x in re.findall(r'base64,([^"]*)', own)]
    assert len(plots) == 2 and all("mode 0 (" in x and "mode 1 (" in x for x in plots)


def test_the_report_of_one_mode_says_nothing_of_modes(tmp_path):
    ej.report(made_up(independent(0.002)), tmp_path / "report.html", data=DATA)
    assert not re.search(r"\bmodes?\b", (tmp_path / "report.html").read_text("utf-8"), re.I)


def test_the_command_line_prints_each_mode(result, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(ej, "fit", lambda *given, **options: result.copy())
    assert main(["fit", "sir", "boarding_school", "--no-report", "--out", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    assert "pools 2 separate modes" in out and "mcse_share" in out
    assert "`x` near -3" in err and "ej.summary" not in err


def test_the_forecast_command_prints_each_mode(result, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(ej, "fit", lambda *given, **options: result.copy())
    monkeypatch.setattr(_forecast, "load_model", lambda args: model)
    monkeypatch.setattr(_forecast, "load_data", lambda args: DATA)
    assert (
        main(["forecast", "sir", "boarding_school", "--horizon", "2", "--out", str(tmp_path)]) == 0
    )
    out, err = capsys.readouterr()
    assert "pools 2 separate modes" in out and "mcse_share" in out
    assert "`x` near -3" in err and "mode=" not in err
