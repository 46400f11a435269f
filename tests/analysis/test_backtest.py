import os
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epijax as ej
from epijax.analysis._backtest_rows import known_at, rows_ahead
from epijax.analysis._backtest_scores import _rising
from epijax.analysis._scores import naive_forecast, scores
from epijax.inference._predict import predict_rows
from epijax.inference.batch import _origins
from epijax.inference.batch._job import Finished, Job
from epijax.inference.batch._record import Record
from epijax.methods import _runner
from epijax.runtime._compile import Program

ALPHAS = np.array([0.02, 0.05, *np.arange(1, 10) / 10])


def normal_crps(observed, mean, sd):
    z = (observed - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def test_scores_match_their_definitions():
    law, observed = stats.norm(50, 4), np.array([35.0, 50.5, 55.0])
    found = scores(observed, np.tile(law.ppf((np.arange(20_000) + 0.5) / 20_000), (3, 1)).T)

    def wis(y, scale):
        low, high, y = scale(law.ppf(ALPHAS / 2)), scale(law.isf(ALPHAS / 2)), scale(y)
        each = high - low + 2 / ALPHAS * (np.maximum(low - y, 0) + np.maximum(y - high, 0))
        return (abs(y - scale(50)) / 2 + np.sum(ALPHAS / 2 * each)) / 11.5

    assert found["crps"] == pytest.approx(normal_crps(observed, 50, 4), rel=1e-3)
    assert found["wis"] == pytest.approx([wis(y, np.asarray) for y in observed], rel=1e-3)
    assert found["log_wis"] == pytest.approx([wis(y, np.log1p) for y in observed], rel=1e-3)
    assert found["coverage_50"].tolist() == [False, True, False]
    assert found["coverage_90"].tolist() == [False, True, True]


def test_a_negative_quantile_counts_as_0_on_the_log_scale():
    found = scores(np.array([3.0, -3.0]), np.full((10, 2), -1.0))["log_wis"]
    assert found[0] == pytest.approx(np.log(4)) and np.isnan(found[1])


def test_the_baseline_is_level_and_spreads_as_past_changes_add_up():
    history = np.array([100.0, 103, np.nan, 500, 497, np.nan])
    paths = naive_forecast(history, 3, 20_000, np.random.default_rng(0))
    assert paths.mean(axis=0) == pytest.approx(497)
    assert paths.var(axis=0) == pytest.approx(9 * np.array([2, 3, 4]), rel=0.06)
    assert naive_forecast(np.array([9.0, 1.0]), 1, 100, np.random.default_rng(0)).min() == 0


def test_the_baseline_of_running_totals_keeps_rising():
    for times, later, step in (([0, 7, 14], [21, 35], 7), ([0, 3, 7, 10, 14], [17, 21, 28], 3.5)):
        times, later = np.array(times, float), np.array(later, float)
        paths = _rising(times, 10 * times, later, step, np.random.default_rng(0))
        assert (paths == 10 * later).all()


WEEKS = ej.Observations(
    pd.date_range("2020-01-04", periods=7, freq="7D"), {"y": [10, 12, 11, 13, 20, np.nan, 11]}
)


def origin_lengths(*arguments):
    return [len(then) for then in known_at(*arguments).values()]


def test_origins_by_number_and_by_date():
    assert origin_lengths(WEEKS, 2, 14) == [3, 5]
    assert "0 origin" in repr(ej.backtest(None, WEEKS, origins=2, horizon=14, dry_run=True))
    assert origin_lengths(WEEKS, ["2020-01-20", "2020-01-11"], 14) == [2, 3]
    for origins, horizon, message in ((3, 14, "fewer"), (["2020-01-18"], 4, "not in rows")):
        with pytest.raises(ej.EpijaxError, match=message):
            origin_lengths(WEEKS, origins, horizon)


def level(data, sd=2.0):
    ej.observe("y", dist.Normal(numpyro.sample("mean", dist.Normal(0.0, 1e3)), sd), data)


def test_a_fit_sees_only_the_window_up_to_its_origin():
    options = {"origins": ["2020-01-25"], "horizon": 21, "window": 21, "progress": False}
    tested = ej.backtest(level, WEEKS, **options)
    model = tested.scores[tested.scores["forecaster"] == "model"]
    assert model["horizon"].tolist() == [7, 21] and model["observed"].tolist() == [20, 11]
    expected = normal_crps(model["observed"].values, 12, 2 * (4 / 3) ** 0.5)
    # At an ESS of 1,000 the forecast's centre is within 0.3.
    assert model["crps"].values == pytest.approx(expected, abs=0.3)
    row = tested.summary.loc["y", "all"]
    naive = tested.scores[tested.scores["forecaster"] == "baseline"]
    assert (naive["median"] == 13).all() and row["coverage_90"] == 0.5
    assert row["relative_wis"] == pytest.approx(model["wis"].sum() / naive["wis"].sum())
    assert "relative_wis" in repr(tested) and "<table" in tested._repr_html_()
    assert ej.plot.backtest(tested).axes[0].lines[0].get_ydata()[1:].tolist() == [*model["median"]]
    plt.close("all")


RISING = ej.Observations(
    np.arange(1.0, 13), {"y": 5 * np.arange(1.0, 13) + np.random.default_rng(0).normal(size=12)}
)


def rising(until):
    """A straight line from 0, whose solve fails after `until`."""
    inflow = ej.Flow(None, "X", lambda t, x, p: p.slope * jnp.where(t < until, 1.0, -1.0))
    process = ej.Compartments(["X"], {"inflow": inflow}).process(
        {"X": 0.0}, lambda t, x, p: {"y": dist.Normal(x.X)}, t0=0.0
    )

    def model(data):
        params = {"slope": numpyro.sample("slope", dist.Normal(5.0, 1.0))}
        ej.observe_ode(process, params, data, independent=True)

    return model


def assert_forecasts_of_a_line(tested, origins):
    model = tested.scores.query("forecaster == 'model'").sort_values(["origin", "horizon"])
    assert [*zip(model["origin"], model["horizon"], strict=True)] == [*product(origins, [1, 2])]
    for row in model.itertuples():
        t, y = (x[: int(row.origin)] for x in (RISING.times, RISING["y"]))
        precision, when = 1 + t @ t, row.origin + row.horizon
        law = stats.norm(when * (5 + t @ y) / precision, np.sqrt(1 + when**2 / precision))
        # A 5% quantile of 1,000 draws has a standard error of 0.067 standard deviations.
        expected = pytest.approx(law.ppf([0.05, 0.5, 0.95]), abs=4 * 0.067 * law.std())
        assert [row.lower, row.median, row.upper] == expected


def test_origins_of_any_length_share_their_compiled_code(monkeypatch):
    compiled, build = [], Program.__init__

    def noting(self, function, *examples, **kind):
        compiled.append(function.__name__)
        build(self, function, *examples, **kind)

    monkeypatch.setattr(Program, "__init__", noting)
    tested = ej.backtest(rising(99), RISING, origins=[2, 5, 10], horizon=2, progress=False)
    assert_forecasts_of_a_line(tested, [2, 5, 10])
    # The terms, side by side and in turn, and the parameters alone.
    assert (compiled.count("side_by_side"), compiled.count("in_turn")) == (1, 2)


@pytest.fixture
def fitted(monkeypatch):
    """The origins that are sampled."""
    names, original = [], Job._fitted

    def noting(self, fits, *rest):
        names.extend(fit.task.name for fit in fits)
        return original(self, fits, *rest)

    monkeypatch.setattr(Job, "_fitted", noting)
    return names


def test_a_stopped_backtest_resumes_to_the_same_scores(tmp_path, fitted):
    def run(data=RISING):
        fitted.clear()
        return ej.backtest(
            rising(99), data, origins=[5, 10], horizon=2, out=tmp_path, progress=False
        )

    whole = run()
    for name in ("time 10.nc", "summary.csv"):  # as a kill leaves the folder
        (tmp_path / name).unlink()
    pd.testing.assert_frame_equal(run().scores, whole.scores)
    assert fitted == ["time 10"] and len(pd.read_csv(tmp_path / "summary.csv")) == 2
    run(RISING._with_series({"y": RISING["y"] + (RISING.times == 7)}))
    assert fitted == ["time 10"]


def test_ctrl_c_keeps_no_part_of_a_fit_and_another_model_takes_up_none(tmp_path, monkeypatch):
    def run(sd):
        options = {"origins": ["2020-01-25"], "horizon": 21, "window": 21, "progress": False}
        return ej.backtest(partial(level, sd=sd), WEEKS, out=tmp_path, **options)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_runner, "_endings", interrupt)
        run(2.0)
    assert not os.listdir(tmp_path)
    run(2.0)
    monkeypatch.setattr(Job, "_fitted", interrupt)
    run(2.0)
    with pytest.raises(KeyboardInterrupt):
        run(2.1)


def test_an_origin_does_not_suffer_from_a_solve_that_fails_past_its_horizon():
    with pytest.warns(ej.ModelWarning, match="solve failed"):
        tested = ej.backtest(rising(11.5), RISING, origins=[4, 10], horizon=2, progress=False)
    assert_forecasts_of_a_line(tested, [4])


@pytest.fixture
def from_the_prior(monkeypatch):
    """Backtests of models without parameters, which need no fit."""
    fitted = xr.DataTree.from_dict({"posterior": xr.Dataset(coords={"chain": [0], "draw": [0]})})
    fitted.attrs = {"converged": 1, "problems": "", "cautions": ""}

    def run(self, tasks, device):
        for task in tasks:
            yield task.name, Finished(Record(task.name, {}, [], "", [], {}), fitted)

    def predict(model, data, rows, _, **more):
        return predict_rows(model, data, rows, None, draws=4, **more)

    monkeypatch.setattr(Job, "run", run)
    monkeypatch.setattr(_origins, "predict_rows", predict)


@pytest.mark.parametrize(
    "error, kept, reason",
    [(ZeroDivisionError("no"), [2, 4], "ZeroDivisionError: no"), (KeyboardInterrupt, [2], "Inter")],
)
def test_other_origins_outlive_an_error_and_ctrl_c(from_the_prior, error, kept, reason):
    def model(data):
        if data["y"][-1] == 11:
            raise error
        ej.observe("y", dist.Normal(12.0), data)

    with pytest.warns(ej.EpijaxWarning, match=f"`2020-01-18`.* gave no forecast.*{reason}"):
        tested = ej.backtest(model, WEEKS, origins=WEEKS.dates[1:4], horizon=7, progress=False)
    assert set(tested.scores["origin"]) == {WEEKS.dates[length - 1] for length in kept}
    assert len(tested.failed) == 3 - len(kept) and "gave no forecast" in repr(tested)
    assert tested.interrupted == (error is KeyboardInterrupt)
    with pytest.raises(ZeroDivisionError if len(kept) == 2 else KeyboardInterrupt):
        ej.backtest(model, WEEKS, origins=WEEKS.dates[2:3], horizon=7, progress=False)


def test_an_origin_may_come_before_a_slower_series_begins(from_the_prior):
    weekly = np.where(np.arange(21) % 7 == 6, 5.0, np.nan)
    data = ej.Observations(np.arange(21), {"y": np.arange(21) % 3, "weekly": weekly})

    def model(data):
        ej.observe("y", dist.Normal(10.0), data)

    tested = ej.backtest(model, data, origins=[4, 15], horizon=2, progress=False)
    assert set(tested.scores["origin"]) == {4, 15}


@given(st.lists(st.integers(1, 4), min_size=5, max_size=20), st.integers(4, 30), st.booleans())
def test_each_later_report_is_forecast_on_its_own_date_and_window(gaps, horizon, vintages):
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.cumsum(gaps), "D")
    as_of = days if vintages else None
    data = ej.Observations(days, {"y": gaps}, periods={"y": "previous"}, as_of=as_of)
    [seen] = known_at(data, [days[2]], horizon).values()
    rows, reports, places = rows_ahead(seen, data, horizon)
    later = [row for row in range(3, len(gaps)) if sum(gaps[3 : row + 1]) <= horizon]
    assert reports.tolist() == later and rows.dates[places].equals(data.dates[later])
    assert rows.period("y", by_row=True)[places].tolist() == [gaps[row] for row in later]
    assert np.isnan(rows["y"][3:]).all()


BUSINESS_DAYS = pd.bdate_range("2025-01-07", periods=16)
TWICE_A_WEEK = BUSINESS_DAYS[BUSINESS_DAYS.day_of_week.isin([0, 3])]
DAILY_THEN_WEEKLY = pd.DatetimeIndex([*pd.date_range("2025-01-13", periods=5), "2025-01-24"])


@pytest.mark.parametrize("days", [BUSINESS_DAYS, TWICE_A_WEEK, DAILY_THEN_WEEKLY])
def test_the_model_and_the_baseline_forecast_the_period_of_each_report(from_the_prior, days):
    gaps = np.diff(days.to_julian_date())
    data = ej.Observations(days, {"y": 100 * np.r_[gaps[0], gaps]}, periods={"y": "previous"})

    def model(data):
        ej.observe("y", dist.Normal(100 * data.period("y", by_row=True), 1e-6), data)

    tested = ej.backtest(model, data, origins=["2025-01-17"], horizon=7, progress=False)
    last = days[days <= "2025-01-17"][-1]
    assert set(tested.scores["date"]) == set(days[(days > last) & ((days - last).days <= 7)])
    np.testing.assert_allclose(tested.scores["median"], tested.scores["observed"], rtol=1e-6)


def test_a_window_that_later_vintages_leave_unclear_is_asked_for(from_the_prior):
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta([*range(9), 15, 22, 29, 36], "D")
    data = ej.Observations(days, {"y": np.full(13, 100)}, as_of=days)

    def model(data):
        ej.observe("y", dist.Normal(100 * data.period("y", by_row=True)), data)

    with pytest.raises(ej.DataError, match="too uneven.*periods="):
        ej.backtest(model, data, origins=[days[8]], horizon=14, progress=False)


def test_each_survey_is_forecast_over_its_own_span(from_the_prior):
    ends, starts = np.array([2.0, 4, 6, 8, 8]), np.array([1.0, 3, 5, 4, 7])
    data = ej.Observations(ends, {"y": (starts + ends) / 2}, since=starts, repeats="keep")

    def model(data):
        ej.observe("y", dist.Normal(data.average(lambda t: t), 1e-6), data, independent=True)

    tested = ej.backtest(model, data, origins=[6], horizon=2, progress=False)
    medians = tested.scores.groupby("forecaster")["median"].agg(list)
    assert medians["model"] == pytest.approx([6, 7.5], abs=1e-4)
    assert medians["baseline"] == pytest.approx([5.5, 5.5])
    with pytest.warns(ej.EpijaxWarning):  # of a single origin
        assert ej.compare_models({"a": tested, "b": tested})["behind"].tolist() == [0, 0]


def test_origins_whose_times_differ_in_late_digits_stay_apart():
    data = ej.Observations(2020 + np.arange(9) / 366, {"y": np.ones(9)})
    assert origin_lengths(data, 4, 1 / 366) == [5, 6, 7, 8]


def test_only_the_last_rows_of_all_are_incomplete_and_they_are_not_scored(from_the_prior):
    data = ej.Observations(pd.date_range("2021-03-01", periods=9), {"y": [100] * 7 + [50, 20]})
    shares = {}

    def model(rows):
        complete = ej.completeness([0.5, 0.2]).on(rows, 0.0)
        with jax.ensure_compile_time_eval():
            shares.setdefault(str(rows.dates[0].date()), [float(complete(t)) for t in rows.times])
        ej.observe("y", dist.Normal(100.0), rows)

    origins = ["2021-03-05", "2021-03-08"]
    tested = ej.backtest(model, data, origins=origins, horizon=4, window=3, progress=False)
    assert shares == {"2021-03-03": [1, 1, 1], "2021-03-06": [1, 1, 0.5]}
    assert set(tested.scores["date"].dt.day) == {6, 7}
