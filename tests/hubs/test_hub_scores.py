"""Scores of hub files, against sums done by hand and a hub's own scores."""

import numpy as np
import pandas as pd
import pytest
from hub_tables import WEEKS, forecast, reports, samples

import epijax as ej
from epijax.hubs._scores import default_offset

DAYS = pd.date_range(end="2025-02-01", periods=140)
# Each week's count says which week it is, and the flat baseline's median is the last that it knows.
RISING = 1000.0 + 10 * np.arange(20)


def test_the_weighted_interval_score_is_that_of_bracher_and_others():
    scored = ej.score_hub(
        forecast(10, 20, 25, location=1), reports(30), baseline=forecast(5, 10, 15)
    )
    ours, theirs = (10 / 2 + (15 + 4 * 5) / 4) / 1.5, (20 / 2 + (10 + 4 * 15) / 4) / 1.5
    [row] = scored.summary.iloc
    assert (row["wis"], row["relative_wis"]) == pytest.approx((ours, ours / theirs))
    assert row["coverage_50"] == 0


def test_models_are_compared_on_the_same_levels():
    models = {"three": forecast(10, 20, 30), "samples": samples(0, 10, 20, 30, 40)}
    five = forecast(4, 10, 20, 30, 36, ids=[0.1, 0.25, 0.5, 0.75, 0.9])
    assert ej.score_hub(models, reports(50), baseline=five).summary["relative_wis"].eq(1).all()
    with pytest.raises(ej.DataError, match=r"`three` lacks .*quantiles=\[0.25, 0.5, 0.75\]"):
        ej.score_hub(models | {"five": five}, reports(50))
    scored = ej.score_hub(models | {"five": five}, reports(RISING), quantiles=[0.5])
    assert scored.scores[["wis", "baseline_wis"]].values.tolist() == [[1140, 10]] * 3


def test_a_negative_quantile_counts_as_0_on_the_log_scale():
    ours, theirs = (forecast(x, ids=[0.5]) for x in (-3, 0))
    [row] = ej.score_hub(ours, reports(9), baseline=theirs).summary.iloc
    assert row[["wis", "log_wis", "relative_log_wis"]].tolist() == pytest.approx(
        [12, np.log(10), 1]
    )


@pytest.mark.parametrize("unit", [1, 0.1, 0.001])
def test_the_log_score_is_the_same_in_any_unit(unit):
    scored = ej.score_hub(forecast(23 * unit, ids=[0.5]), reports(11 * unit))
    assert scored.scores["log_wis"].item() == pytest.approx(np.log(24 / 12))


def test_the_offset_of_unrounded_values_and_one_that_is_given():
    assert default_offset(np.array([0, 0.0113579, 0.0124681, np.nan])) == pytest.approx(1e-4)
    assert default_offset(np.array([0.011, 0.012], "f4")) == pytest.approx(1e-3)
    scored = ej.score_hub(forecast(0.5, ids=[0.5]), reports(0.2), log_offset=1)
    assert scored.scores["log_wis"].item() == pytest.approx(np.log(1.5 / 1.2))


@pytest.mark.parametrize(
    "name, date, first_horizon",
    [
        ("reference_date", "2025-01-11", 0),
        ("reference_date", "2025-01-08", 0),
        ("origin_date", "2025-01-04", 1),
        ("forecast_date", "2025-01-06", 1),
        ("origin_date", "2025-01-14", 1),  # as in RespiCast, where horizon 1 is not yet reported
    ],
)
def test_the_flat_baseline_knows_what_the_round_knew(name, date, first_horizon):
    table = forecast(0, ids=[0.5], horizons=(-1, 0, 1), reference_date=date)
    table = table.assign(horizon=table["horizon"] + first_horizon)
    scores = ej.score_hub(table.rename(columns={"reference_date": name}), reports(RISING)).scores
    errors = scores.sort_values("target_end_date")["baseline_wis"]
    np.testing.assert_allclose(errors, [np.nan, 10, 20])


def test_a_hubs_time_series_gives_the_baseline_its_vintage(tmp_path):
    final = pd.DataFrame(
        {"target_end_date": WEEKS.date, "observation": RISING, "as_of": "2025-03-01"}
    )
    early = final[:16].assign(observation=RISING[:16] - 100, as_of="2025-01-08")
    series = pd.concat([early, final]).assign(location="01", target="wk inc flu hosp")
    pd.concat([series, series.assign(target="other", observation=1)]).to_csv(tmp_path / "s.csv")
    [row] = ej.score_hub(forecast(0, ids=[0.5]), tmp_path / "s.csv").scores.iloc
    assert (row["observed"], row["baseline_wis"]) == (1160, 110)


def test_an_oracle_repeats_its_values_and_has_indicators(tmp_path):
    weeks = pd.DataFrame({"target_end_date": WEEKS, "location": 1, "oracle_value": RISING})
    rows = [weeks.assign(output_type="quantile", output_type_id=None, horizon=h) for h in (0, 1)]
    rows += [weeks.assign(output_type="cdf", output_type_id=5, horizon=0, oracle_value=0)]
    pd.concat(rows, ignore_index=True).to_parquet(tmp_path, partition_cols=["output_type"])
    assert ej.score_hub(forecast(1, 2, 3), tmp_path).scores["observed"].item() == 1160


def test_daily_counts_are_added_up_for_a_weekly_target():
    counts = np.random.default_rng(0).poisson(15, 140).astype(float)
    counts[-8] = np.nan  # horizon 2 lacks a day
    table, weeks = forecast(90, 100, 110, horizons=range(3)), counts.reshape(20, 7).sum(axis=1)
    expected = ej.score_hub(table, reports(weeks)).scores
    assert len(expected) == 2
    rolling = pd.Series(counts).rolling(7).sum().to_numpy()
    for truth in (reports(counts, DAYS), reports(rolling, DAYS, periods={"cases": 7})):
        pd.testing.assert_frame_equal(ej.score_hub(table, truth).scores, expected)
    dots = ej.plot.hub(table, reports(counts, DAYS)).axes[0].lines[-1]
    np.testing.assert_array_equal(dots.get_ydata(), weeks[:19])


def test_months_vary_in_length():
    months = pd.date_range(end="2025-04-30", periods=20, freq="ME")
    task = {"ids": [0.5], "target": "cases", "reference_date": "2025-01-31"}
    table = pd.concat(
        forecast(0, horizon=h, target_end_date=months[16 + h], **task) for h in range(4)
    )
    scores = ej.score_hub(table, reports(RISING, months)).scores
    assert scores["baseline_wis"].tolist() == [10, 20, 30, 40]


@pytest.mark.parametrize(
    "options, truth, message",
    [
        (
            {"target": "in hospital", "horizons": (0, 1)},
            reports(14, DAYS),
            "weekly, and the reports daily",
        ),
        ({}, reports(100, DAYS), "rolling sum"),
        ({}, reports(14.5, DAYS), "weekly, and the reports daily"),
        ({"target": "cases"}, reports(14, DAYS), "no horizon shows their period"),
        (
            {"target": "cases", "horizons": (0, 1), "days": 1},
            reports(100),
            "daily, and the reports weekly",
        ),
        ({}, reports(100, WEEKS + pd.Timedelta(days=1)), "day on which their weeks end"),
        ({"location": "AL"}, reports(100), "for `AL`, and the reports for `01`"),
    ],
)
def test_reports_that_do_not_fit_are_refused(options, truth, message):
    with pytest.raises(ej.DataError, match=message):
        ej.score_hub(forecast(90, 100, 110, **options), truth)


def test_no_model_goes_missing_unsaid():
    ours = {"ours": forecast(1, 2, 3)}
    sunday = forecast(1, 2, 3, reference_date="2025-01-12", target_end_date="2025-01-12")
    with pytest.raises(ej.DataError, match="`theirs` forecasts a period that ends on 2025-01-12"):
        ej.score_hub(ours | {"theirs": sunday}, reports(RISING))
    for theirs in (forecast(2, ids=[None], kind="mean"), forecast(1, 2, 3, horizons=[9])):
        with pytest.warns(ej.DataWarning, match="`theirs`"):
            ej.score_hub(ours | {"theirs": theirs}, reports(RISING))


def test_a_published_ensemble_gets_the_hubs_own_scores(shared_data):
    files = ["2025-01-11-FluSight-ensemble.csv", "flusight_target.csv"]
    assert len(ej.score_hub(*(shared_data / "raw" / name for name in files)).scores) == 12
    table = pd.read_csv(shared_data / "raw" / files[0]).query("location == '06'")
    scores = ej.score_hub(table, shared_data / "flusight" / "admissions_final.csv.gz").scores
    theirs = pd.read_csv(shared_data / "flusight" / "hub_scores.csv.gz").query(
        "model == 'FluSight-ensemble' and reference_date == '2025-01-11' and location == 6"
    )
    np.testing.assert_allclose(scores[["wis", "log_wis"]], theirs[["wis", "wis_log"]], rtol=1e-3)


@pytest.mark.parametrize(
    "file, target, location, end, offset",
    [
        ("rsv/oracle-output.parquet", "wk inc rsv prop ed visits", "US", "2026-01-17", 1e-4),
        ("metrocast/latest-data.csv", "ILI ED visits pct", "nyc", "2025-11-15", 0.01),
        ("respicast/latest-ILI_incidence.csv", "ILI incidence", "AT", "2025-11-16", 0.1),
    ],
)
def test_other_hubs_own_reports(shared_data, file, target, location, end, offset):
    path = shared_data / "hubs" / file
    task = {"target": target, "location": location, "reference_date": end, "target_end_date": end}
    scored = ej.score_hub(forecast(0, ids=[0.5], **task), path)
    rows = pd.read_parquet(path) if file.endswith("parquet") else pd.read_csv(path)
    own = rows[rows.astype(str).isin([target, location, end]).sum(axis=1) == 3]
    reported = own.select_dtypes("number").iloc[0].item()
    assert scored.scores["log_wis"].item() == pytest.approx(np.log1p(reported / offset))
