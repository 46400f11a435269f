"""Scores and ensembles of hub files, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest

import epijax as ej

DATES = pd.date_range("2025-01-04", periods=4, freq="7D")
TRUTH = ej.Observations(DATES, {"cases": [[9], [12], [10], [30]]}, labels={"location": ["01"]})


def forecast(*values, levels=(0.25, 0.5, 0.75)):
    task = {"reference_date": "2025-01-25", "horizon": 0, "target_end_date": "2025-01-25"}
    task |= {"target": "cases", "location": "01", "output_type": "quantile"}
    return pd.DataFrame(task | {"output_type_id": levels, "value": values})


def test_the_weighted_interval_score_is_that_of_bracher_and_others(tmp_path):
    forecast(10, 20, 25).to_csv(tmp_path / "2025-01-25-team-model.csv", index=False)
    scored = ej.score_hub(tmp_path, TRUTH, baseline=forecast(5, 10, 15))
    ours, theirs = (10 / 2 + (15 + 4 * 5) / 4) / 1.5, (20 / 2 + (10 + 4 * 15) / 4) / 1.5
    row = scored.summary.loc["team-model"]
    assert (row["wis"], row["relative_wis"]) == pytest.approx((ours, ours / theirs))
    assert row["coverage_50"] == 0


def test_the_flat_baseline_knows_only_earlier_weeks():
    scored = ej.score_hub(forecast(29, 30, 31), TRUTH).scores
    assert 17 < scored["baseline_wis"].item() < 20


@pytest.mark.parametrize(
    ("options", "middle"),
    [({}, 40), ({"method": "median"}, 20), ({"weights": {"a": 2, "b": 1, "c": 1}}, 32.5)],
)
def test_quantiles_are_combined_level_by_level(options, middle):
    models = {"a": forecast(9, 10, 11), "b": forecast(19, 20, 21), "c": forecast(89, 90, 91)}
    combined = ej.combine_hub(models, **options)
    np.testing.assert_allclose(combined["value"], middle + np.arange(-1, 2))


def test_mistakes_are_named():
    with pytest.raises(ej.DataError, match="quantiles fall for .*location 01"):
        ej.score_hub(forecast(3, 2, 1), TRUTH)
    with pytest.raises(ej.DataError, match="Only some models"):
        ej.combine_hub([forecast(1, 2, 3), forecast(1, 2, 3, levels=(0.1, 0.5, 0.9))])
