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
        ({"scale": 1e-5}, {"samples": 100}, "whole numbers"),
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


QUANTILE = {"quantile": {"output_type_id": {"required": [0.25, 0.5]}, "is_required": True}}
SAMPLE = {"sample": {"output_type_id_params": {"type": "integer"}, "is_required": False}}


def model_task(output_type=QUANTILE, keys=None, **ids):
    usual = {"reference_date": ["2026-01-03"], "target": ["inc"], "horizon": [0, 1]}
    ids = usual | {"location": ["01", "US"]} | ids
    keys = keys or {"target": "inc"}
    return {
        "task_ids": {n: {"required": None, "optional": x} for n, x in ids.items() if x != "absent"},
        "output_type": output_type,
        "target_metadata": [{"target_id": " ".join(keys.values()), "target_keys": keys}],
    }


@pytest.fixture
def export(tmp_path):
    def export(rounds, forecast=None, **options):
        rounds = rounds if isinstance(rounds, dict) else {"reference_date": rounds}
        described = [
            {"round_id": name, "round_id_from_variable": name == "reference_date", "model_tasks": x}
            for name, x in rounds.items()
        ]
        (tmp_path / "tasks.json").write_text(json.dumps({"rounds": described}))
        options = {"target": "inc", "tasks": tmp_path / "tasks.json"} | options
        return ej.to_hub(forecast or prediction(locations=["01", "US"]), **options)

    return export


@pytest.mark.parametrize("null", [None, ["NA"], "absent"])
def test_a_null_id_is_missing_and_samples_keep_their_ids(export, null):
    other = model_task(keys={"target": "deaths"}, age=["old"])
    table = export([model_task(SAMPLE, age=null), other], samples=2)
    assert table["age"].isna().all()
    assert table["output_type_id"].astype(int).nunique() == 8


def test_a_target_split_by_location_horizon_and_output_type(export):
    median = {"quantile": {"output_type_id": {"required": [0.5]}}}
    tasks = [
        model_task(location=["US"], horizon=[0]),
        model_task(median, location=["US"], horizon=[1]),
        model_task(median, location=["01"], horizon=[2]),
        model_task(SAMPLE, horizon=[0, 1, 2]),
    ]
    table = export(tasks, samples=1)
    assert (table["output_type"] == "sample").sum() == 6
    assert table.query("output_type == 'quantile'").iloc[:, 2:].values.tolist() == [
        [2, "01", "quantile", "0.5", 5100],
        [0, "US", "quantile", "0.25", 13050],
        [0, "US", "quantile", "0.5", 13100],
        [1, "US", "quantile", "0.5", 14100],
    ]
    with pytest.raises(ej.EpijaxError, match="needs `location`"):
        export(tasks[:3], prediction())


def test_tables_that_were_made_apart_share_no_sample_id(export):
    tasks = [model_task(SAMPLE, {"target": name}, target=[name]) for name in ("inc", "deaths")]
    for hub in ({}, {"tasks": None}):
        options = {"forecast": prediction(), "samples": 2, "quantiles": [], **hub}
        ids = [
            set(export(tasks, target=target, location=code, **options)["output_type_id"])
            for target in ("inc", "deaths")
            for code in ("01", "US")
        ]
        assert len(set().union(*ids)) == sum(map(len, ids))


def test_a_round_between_reports(export):
    dates = {"reference_date": ["2025-12-31"], "target_end_date": ["2026-01-03", "2026-01-10"]}
    table = export([model_task(**dates)], reference_date="2025-12-31")
    assert table["value"].tolist()[:4] == [3050, 3100, 4050, 4100]
    options = {"reference_date": "2025-12-31", "horizon_zero": "2025-12-27", "horizons": [1]}
    table = ej.to_hub(prediction(), target="inc", quantiles=[0.5], **options)
    assert table.values.tolist() == [
        ["2025-12-31", "inc", 1, "2026-01-03", "quantile", "0.5", 3100]
    ]


def test_a_target_in_two_columns(export):
    ids = {"target": "absent", "what": ["hosp"], "how": ["inc", "cum"]}
    tasks = [model_task(keys={"how": how, "what": "hosp"}, **ids) for how in ("inc", "cum")]
    assert set(export(tasks, target="cum hosp")["how"]) == {"cum"}
    with pytest.raises(ej.EpijaxError, match="may mean `inc hosp` and `cum hosp`"):
        export(tasks, target="hosp")


def test_named_rounds(export, tmp_path):
    def task(date):
        return [model_task(reference_date="absent", origin_date=[date])]

    rounds = {"r1": task("2025-12-27"), "r2": task("2026-01-03")}
    table = export(rounds)
    assert table.attrs["round_id"] == "r2" and set(table["origin_date"]) == {"2026-01-03"}
    with pytest.raises(ej.EpijaxError, match="r2-TEAM"):
        export(rounds, path=tmp_path / "2026-01-03-team-model.csv")
    rounds["r3"] = rounds["r2"]
    assert export(rounds, round_id="r3").attrs["round_id"] == "r3"
    with pytest.raises(ej.EpijaxError, match="Choose the `round_id`"):
        export(rounds)


def test_schemas_before_version_4(export):
    types = {
        "quantile": {"output_type_id": {"required": [0.5], "optional": [0.1]}},
        "mean": {"output_type_id": {"required": ["NA"], "optional": None}},
        "median": {"output_type_id": {"required": None, "optional": ["NA"]}},
        "cdf": {"output_type_id": {"required": [3050]}},
        "sample": {"output_type_id": {"required": None, "optional": [7, 8]}},
    }
    tasks, one = [model_task(types, horizon=[0])], prediction(locations=["01"])
    assert export(tasks, one, samples=1).iloc[:, -3:].fillna("NA").values.tolist() == [
        ["quantile", "0.1", 3020],
        ["quantile", "0.5", 3100],
        ["sample", "7", 3001],
        ["mean", "NA", 3100.5],
        ["cdf", "3050", 0.25],
    ]
    with pytest.raises(ej.EpijaxError, match="requires the output type `quantile`"):
        export(tasks, quantiles=[], samples=1)


def test_no_horizon_goes_missing_unsaid(export):
    with pytest.warns(ej.EpijaxWarning, match="lacks the horizons `5` and `6`"):
        export([model_task(horizon=[4, 5, 6])])
    export([model_task(horizon=[4, 5, 6])], horizons=[4])
    for row in (6, 7):
        holed = prediction()
        holed["posterior_predictive"]["cases"].values[:, :, row] = np.nan
        with pytest.warns(ej.EpijaxWarning, match=f"lacks the horizons `{row - 3}`"):
            assert set(ej.to_hub(holed, target=FLU)["horizon"]) == {0, 1, 2, 3, 4} - {row - 3}
    task = model_task()
    task["task_ids"]["horizon"]["required"] = [-1]
    assert set(export([task])["horizon"]) == {-1, 0, 1}
    with pytest.raises(ej.EpijaxError, match="requires the horizons `-1`"):
        export([task], horizons=[0])


def paths(*rows, reported=(50, 100)):
    """Two reported weeks, whose draws are those of `rows`, and the weeks from 2026-01-03."""
    dates = pd.date_range("2025-12-20", periods=len(rows[0]), freq="7D")
    cases = xr.DataArray(np.array([rows], float), {"date": dates}, ("chain", "draw", "date"))
    groups = {
        "posterior_predictive": cases.to_dataset(name="cases"),
        "observed_data": cases[0, 0, :2].copy(data=np.array(reported)).to_dataset(name="cases"),
        "constant_data": xr.Dataset({"population": 1e6}),
    }
    return xr.DataTree.from_dict(groups)


def test_categories_of_change_follow_rates_and_the_least_count():
    forecast = paths(*([0, 70, count] for count in (70, 71, 90, 91, 109, 110, 129, 130, 500, 501)))
    table = ej.to_hub(forecast, target="change", changes={0: (0.5, 3)})
    assert dict(zip(table["output_type_id"], table["value"], strict=True)) == pytest.approx(
        {"large_decrease": 0.1, "decrease": 0.2, "stable": 0.2, "increase": 0.2}
        | {"large_increase": 0.3}
    )
    table = ej.to_hub(forecast, target="change", changes={0: (2.05, 3)}, nowcast=True)
    assert table["value"].tolist() == pytest.approx([0, 0, 0.3, 0.1, 0.6])
    with pytest.raises(ej.EpijaxError, match="the smaller first"):
        ej.to_hub(forecast, target="change", changes={0: (3, 0.5)})


def test_the_peak_counts_the_reports_so_far_and_only_the_season():
    forecast = paths([0, 0, 90, 80, 999], [0, 0, 100, 0, 999], [0, 0, 0, 300, 0], [0, 0, 200, 0, 0])
    options = {"target": "peak", "season": ("2025-12-27", "2026-01-10")}
    dates = ej.to_hub(forecast, peak="date", **options)
    assert dates["output_type_id"].tolist() == ["2025-12-27", "2026-01-03", "2026-01-10"]
    assert dates["value"].tolist() == [0.375, 0.375, 0.25]
    sizes = ej.to_hub(forecast, peak="size", quantiles=[0.1, 0.7, 0.9], **options)
    assert sizes["value"].tolist() == [100, 200, 300]
    with pytest.raises(ej.EpijaxError, match="longer `horizon`"):
        ej.to_hub(forecast, target="peak", peak="size", season=("2025-12-27", "2026-01-24"))
