import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import epijax as ej

FLU = "wk inc flu hosp"


def prediction(first="2026-01-03", locations=None, days=7, scale=1):
    """Three fitted rows and five more. Draw k of row r in location j is k + 1000 r + 10000 j."""
    dates = pd.date_range(
        pd.Timestamp(first) - pd.Timedelta(days=3 * days), periods=8, freq=f"{days}D"
    )
    draws = np.arange(1.0, 201).reshape(2, 100, 1) + 1000 * np.arange(8)
    cases = xr.DataArray(draws * scale, {"date": dates}, ("chain", "draw", "date"))
    if locations:
        cases = cases + xr.DataArray(1e4 * np.arange(len(locations)), {"location": locations})
    groups = {"posterior_predictive": cases, "observed_data": cases[0, 0, :3]}
    return xr.DataTree.from_dict({name: x.to_dataset(name="cases") for name, x in groups.items()})


def test_levels_codes_and_dates_are_written_exactly(tmp_path):
    path = tmp_path / "2026-01-03-team-model.csv"
    levels = np.cumsum([0.05] * 19)
    ej.to_hub(prediction(), path, target=FLU, location="01", horizons=range(4), quantiles=levels)
    table = pd.read_csv(path, dtype=str)
    assert set(table["location"]) == {"01"} and set(table["reference_date"]) == {"2026-01-03"}
    week = table[table["horizon"] == "1"]
    assert set(week["target_end_date"]) == {"2026-01-10"} and len(table) == 4 * 19
    assert list(week["output_type_id"]) == [f"{k / 20:g}" for k in range(1, 20)]
    assert np.abs(week["value"].astype(int) - (4000 + 10 * np.arange(1, 20))).max() <= 1


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_values_never_fall_with_the_level(levels):
    table = ej.to_hub(prediction(), target=FLU, quantiles=levels, horizons=[-1])
    assert table["output_type_id"].astype(float).diff().dropna().gt(0).all()
    assert table["value"].is_monotonic_increasing and table["value"].between(2001, 2200).all()


def test_samples_are_whole_paths_with_ids_of_their_own():
    table = ej.to_hub(prediction(locations=["01", "US"]), target=FLU, quantiles=[], samples=50)
    paths = table.groupby("output_type_id")
    assert len(paths) == 100 and (paths["location"].nunique() == 1).all()
    assert (paths["value"].diff().dropna() == 1000).all() and table["value"].is_unique
    assert table[table["location"] == "US"]["value"].min() > 1e4


def test_the_rows_are_those_of_a_published_submission(shared_data, tmp_path):
    published = pd.read_csv(shared_data / "raw" / "2025-01-11-FluSight-ensemble.csv", dtype=str)
    published = published[published["target"] == FLU].drop(columns="value")
    forecast = prediction("2025-01-11", sorted(set(published["location"])))
    tasks = shared_data / "raw" / "flusight_tasks.json"
    ej.to_hub(forecast, tmp_path / "hub.csv", target=FLU, samples=100, tasks=tasks)
    ours = pd.read_csv(tmp_path / "hub.csv", dtype=str)
    samples, quantiles = (ours[ours["output_type"] == kind] for kind in ("sample", "quantile"))
    assert set(ours) == {*published, "value"}
    assert sorted(quantiles[published.columns].values.tolist()) == sorted(published.values.tolist())
    assert (samples.groupby(["location", "horizon"]).size() == 100).all()
    assert samples["output_type_id"].str.len().max() <= 15 and samples["value"].str.isdigit().all()


@pytest.mark.parametrize(
    "forecast, options, message",
    [
        ({}, {"target": "wk inc flu hops"}, "Did you mean `wk inc flu hosp`"),
        ({}, {"location": "1"}, "does not take `1` as `location`"),
        ({}, {"location": None}, "needs `location`"),
        ({}, {"horizons": [4]}, "does not take `4` as `horizon`"),
        ({}, {"quantiles": [0.5]}, "takes the levels"),
        ({}, {"samples": 50}, "100 to 100 `samples`"),
        ({}, {"samples": 100, "quantiles": []}, "requires the output type `quantile`"),
        ({}, {"target": "wk inc flu prop ed visits"}, "values from 0 to 1"),
        ({}, {"target": "peak inc flu hosp"}, "no horizons"),
        ({}, {"task_ids": {"age": "all"}}, "no column `age`"),
        ({"scale": 0.5}, {"samples": 100}, "whole numbers"),
        ({"first": "2026-01-04"}, {}, "no round on 2026-01-04"),
        ({"days": 1}, {}, "by the week, but the series by the day"),
    ],
)
def test_what_the_hub_would_reject_is_refused(shared_data, forecast, options, message):
    usual = {"target": FLU, "location": "01", "tasks": shared_data / "raw" / "flusight_tasks.json"}
    with pytest.raises(ej.EpijaxError, match=message):
        ej.to_hub(prediction(**forecast), **usual | options)


def test_another_hubs_columns_and_sample_numbers(tmp_path):
    ids = {"origin_date": ["2025-12-27"], "horizon": [1, 2], "age_group": ["all"]}
    samples = {"type": "integer", "compound_taskid_set": ["origin_date", "age_group"]}
    task = {
        "task_ids": {name: {"required": allowed} for name, allowed in ids.items()},
        "output_type": {"sample": {"output_type_id_params": samples}},
        "target_metadata": [{"target_id": "ili", "target_keys": None}],
    }
    tasks = tmp_path / "tasks.json"
    tasks.write_text(json.dumps({"rounds": [{"round_id": "origin_date", "model_tasks": [task]}]}))
    table = ej.to_hub(
        prediction(), target="ili", reference_date="2025-12-27", samples=1, tasks=tasks
    )
    assert table.values.tolist() == [
        ["2025-12-27", 1, "all", "sample", "1", 3001],
        ["2025-12-27", 2, "all", "sample", "1", 4001],
    ]


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("hub.csv", {"location": 1}, "as text"),
        ("hub.csv", {"location": "=1+1"}, "formula"),
        ("hub.csv", {"reference_date": "2026-01-05"}, "nearest is on 2026-01-03"),
        ("hub.csv", {"horizons": [9]}, "longer `horizon`"),
        ("hub.csv", {"quantiles": [5, 95]}, "from 0 to 1"),
        ("2026-01-10-team-model.csv", {}, "2026-01-03-TEAM"),
    ],
)
def test_mistakes_write_nothing(tmp_path, name, options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.to_hub(prediction(), tmp_path / name, target=FLU, **options)
    assert not list(tmp_path.iterdir())
