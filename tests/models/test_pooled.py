"""The pooled forecaster, on a known law and on FluSight's own files."""

import json

import flusight
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epijax as ej
from epijax.cli._main import main
from epijax.models._pooled_course import course_of, scale_of
from epijax.models._pooled_data import courses_of
from epijax.models._pooled_ensemble import ensemble_of

WEEKS = pd.date_range("2022-01-01", periods=124, freq="7D")


def waves():
    """Twelve places whose log counts share a cycle of 17 weeks, with 5% noise."""
    rng = np.random.default_rng(0)
    cycle = np.sin(2 * np.pi * np.arange(len(WEEKS)) / 17)[:, None]
    return np.round(np.geomspace(300, 5000, 12) * np.exp(cycle + 0.05 * rng.normal(size=(124, 12))))


def test_one_command_writes_a_round_that_follows_the_cycle(tmp_path):
    counts, codes, date = waves(), [f"{k:02}" for k in range(12)], str(WEEKS[120].date())
    wide = pd.DataFrame(counts, WEEKS.rename("date"), pd.Index(codes, name="location"))
    wide.stack().rename("value").to_csv(tmp_path / "target.csv")
    ids = {
        "reference_date": [date],
        "target": ["cases"],
        "horizon": [0, 1, 2, 3],
        "location": codes,
    }
    ids["target_end_date"] = [str(week.date()) for week in WEEKS[120:]]
    levels = {"output_type_id": {"required": [0.025, 0.25, 0.5, 0.75, 0.975]}, "is_required": True}
    task = {
        "task_ids": {name: {"required": None, "optional": values} for name, values in ids.items()},
        "output_type": {"quantile": levels | {"value": {"type": "double", "minimum": 0}}},
        "target_metadata": [{"target_id": "cases", "target_keys": {"target": "cases"}}],
    }
    one = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}
    (tmp_path / "tasks.json").write_text(json.dumps({"rounds": [one]}))
    files = [tmp_path / "target.csv", "--tasks", tmp_path / "tasks.json", "--out", tmp_path / "out"]
    assert main(["hub", *map(str, files), "--date", date, "--quiet"]) == 0
    truth = ej.Observations(WEEKS, {"cases": counts}, labels={"location": codes})
    [row] = ej.score_hub(tmp_path / "out", truth).summary.iloc
    assert row["tasks"] == 48 and row["coverage_95"] > 0.85 and row["relative_log_wis"] < 0.3
    assert (tmp_path / "out" / f"{date}-epijax-pooled.png").stat().st_size


def test_deleting_later_vintages_leaves_a_round_unchanged(shared_data, tmp_path):
    folder, tables = shared_data / "flusight", []
    rows = pd.read_csv(folder / "admissions_vintages.csv.gz", dtype=str).query("location < '09'")
    (tmp_path / "ili_history.csv.gz").symlink_to(folder / "ili_history.csv.gz")
    for kept in (rows, rows[rows["as_of"] <= "2024-01-03"]):
        kept.to_csv(tmp_path / "admissions_vintages.csv.gz", index=False)
        admissions, model = flusight.read(tmp_path)
        tables.append(flusight.forecast(model, admissions, "2024-01-06", "2024-01-03"))
    assert len(tables[0]) == 6 * 4 * 23
    pd.testing.assert_frame_equal(*tables)


def test_daily_proportions_keep_their_weekdays_and_their_paths_hold_together():
    rng, days = np.random.default_rng(1), pd.date_range("2024-01-01", periods=101)
    means = np.outer(np.where(days.day_of_week == 6, 0.25, 1), [0.011, np.nan, 11.0])
    values = means * rng.lognormal(0, 0.1, means.shape)
    data = ej.Observations(
        days[:87], {"share": values[:87]}, labels={"location": ["a", "late", "b"]}
    )
    model = ej.models.pooled(history=[observed(waves()), observed(np.ones((2, 1)))])
    with pytest.warns(ej.EpijaxWarning) as caught:
        future = ej.predict(model, data, ej.fit(model, data), horizon=14, draws=400)
    assert any("no value for late" in str(each.message) for each in caught)
    draws = future["posterior_predictive"]["share"].values.reshape(-1, 101, 3)
    np.testing.assert_allclose(draws[0, :87], values[:87])
    np.testing.assert_allclose(np.median(draws[:, 87:], axis=0), means[87:], rtol=0.3)
    weeks = draws[:, 87:, 0].reshape(-1, 2, 7).mean(axis=2)
    assert np.corrcoef(weeks.T)[0, 1] > 0.5


def observed(values, dates=WEEKS, **options):
    labels = {"location": list(range(values.shape[1]))}
    return ej.Observations(dates[: len(values)], {"y": values}, labels=labels, **options)


def course(values, dates=WEEKS):
    return course_of(values, dates[: len(values)], list(map(str, range(values.shape[1]))))


def medians(values, history=(), dates=WEEKS):
    """The forecast of the next four weeks, shaped (week, location)."""
    series = course(values, dates)
    return series.scale.value(series.levels[-1] + ensemble_of(series, history).changes[-1].T)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(3, 40), st.integers(0, 1000))
def test_no_forecast_depends_on_a_unit_whatever_the_gaps_and_zeros(weeks, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(waves()[:weeks, :4] * [1, 0.1, 0.01, 0.001]).astype(float)
    counts[rng.random(counts.shape) < 0.2] = np.nan
    counts[rng.integers(weeks, size=(2, 4)), range(4)] = [[3], [5]]
    units = 10 ** rng.uniform(-6, 3, 4)
    forecast = medians(counts)
    assert np.isfinite(forecast).all()
    np.testing.assert_allclose(medians(counts * units) / units, forecast, rtol=1e-6, atol=1e-6)


def test_the_unit_is_what_one_case_adds():
    counts = np.random.default_rng(0).poisson(200, (3000, 2))
    # Third differences are correlated, which leaves a standard error of about 4%.
    np.testing.assert_allclose(scale_of(counts * [1, 0.001]).unit, [1, 0.001], rtol=0.15)


@pytest.mark.parametrize("growth", [0.3, 0.5, 0.8])
def test_around_a_first_peak_the_forecast_beats_a_flat_line(growth):
    wave = 1000 / np.cosh(growth / 2 * (np.arange(30) - 16))[:, None] ** 2  # Kermack and McKendrick
    errors = [
        np.abs([medians(wave[:end]), np.tile(wave[end - 1], (4, 1))] - wave[end : end + 4]).sum(1)
        for end in (16, 17, 18)
    ]
    ours, flat = np.sum(errors, axis=0)
    assert ours < 0.7 * flat


def test_a_signal_that_runs_a_week_ahead_is_followed():
    walks = np.exp(np.random.default_rng(0).normal(0, 0.2, (102, 20)).cumsum(axis=0))
    target, signal = 500 * walks[:100], course(0.01 * walks[1:101])
    alone, led = (
        np.abs(np.log(medians(target, history)[0] / (500 * walks[100]))).mean()
        for history in ([], [signal])
    )
    assert led < 0.5 * alone


def test_earlier_seasons_of_another_signal_foretell_a_rise():
    dates = pd.date_range("2015-01-03", periods=290, freq="7D")
    season = 1 + 20 * np.exp(-(((dates.day_of_year.to_numpy() - 180) / 25) ** 2))
    values = season[:, None] * np.random.default_rng(0).lognormal(0, 0.05, (290, 6))
    late = 100 * values[262:280]  # up to the start of a wave that is yet to be seen
    taught = medians(late, [course(values[:260], dates)], dates[262:])[-1]
    alone = medians(late, dates=dates[262:])[-1]
    assert np.all((1.3 * alone < taught) & (taught < 100 * season[283]))


def test_a_history_is_cut_at_what_was_known():
    values, published = waves()[:30], WEEKS[:30] + pd.Timedelta(days=4)
    history = [observed(values), observed(values, as_of=published + pd.Timedelta(days=14))]
    plain, late = courses_of(history, WEEKS[19], published[19])
    assert (plain.dates[-1], late.dates[-1]) == (WEEKS[19], WEEKS[17])
    assert not list(courses_of(history[1:], WEEKS[0], published[0]))


def test_a_sudden_zero_is_a_missed_report_and_a_small_location_may_reach_zero():
    counts = np.c_[waves()[:60, 6:], np.tile([2, 0, 1], 20)]
    whole = medians(counts)
    counts[-1] = [0, *counts[-1, 1:-1], 0]
    assert np.argwhere(~course(counts).known).tolist() == [[59, 0]]
    np.testing.assert_allclose(medians(counts)[:, 0], whole[:, 0], rtol=0.2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (observed(np.ones((2, 1))), "needs 3 weeks"),
        (observed(np.full((9, 1), np.nan)), "needs 3 weeks"),
        (observed(np.ones((9, 2)) * [1, -1]), "-1 for 1 on 2022-01-01"),
        (observed(np.ones((9, 1)), WEEKS[::2]), "daily or have weeks"),
        (ej.Observations(range(9), {"y": np.ones(9)}), "must be dated"),
        (ej.Observations(WEEKS[:9], {"a": np.ones(9), "b": np.ones(9)}), "others as `history`"),
    ],
)
def test_data_that_it_cannot_take_are_refused(data, message):
    with pytest.raises(ej.DataError, match=message):
        ej.models.pooled()(data)
