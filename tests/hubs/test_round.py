"""Whole rounds, from made-up draws, so that nothing is fitted."""

import json

import hub_rules
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import epijax as ej
from epijax.cli._main import main

DATE = "2026-01-10"  # a Saturday
QUANTILE = {"output_type_id": {"required": [0.1, 0.5, 0.9]}, "is_required": True}


def weeks(first, count):
    return [str(day.date()) for day in pd.date_range(first, periods=count, freq="7D")]


def sample(*compound, required=False, kind="character"):
    rules = {"type": kind, "min_samples_per_task": 3, "max_samples_per_task": 3}
    rules["compound_taskid_set"] = list(compound)
    return {"output_type_id_params": rules, "is_required": required}


def task(*targets, types=None, units="count", kind="continuous", unit="week", **ids):
    """An id is a list of optional values, a dict with required ones, or False for no such id."""
    usual = {"reference_date": [DATE], "target": list(targets), "horizon": [-1, 0, 1]}
    ids = {
        name: x for name, x in (usual | {"location": ["01", "02"]} | ids).items() if x is not False
    }
    about = {"target_units": units, "target_type": kind, "time_unit": unit}
    return {
        "task_ids": {n: x if isinstance(x, dict) else {"optional": x} for n, x in ids.items()},
        "output_type": types or {"quantile": QUANTILE},
        "target_metadata": [
            {"target_id": x, "target_keys": {"target": x}} | about for x in targets
        ],
    }


def reports(target="inc", last="2026-01-03", locations=("01", "02"), scale=1, days=7, count=6):
    """The last report is 100 times the location's number, and each before it is 1 less."""
    dates = pd.date_range(end=last, periods=count, freq=f"{days}D")
    rows = [
        (str(date.date()), place, target, scale * (100 * number - count + 1 + row))
        for number, place in enumerate(locations, start=1)
        for row, date in enumerate(dates)
    ]
    return pd.DataFrame(rows, columns=["target_end_date", "location", "target", "observation"])


def made_up(this, target):
    """Draw k, of 200, is the last report times 1 + k / 100 times the periods since then."""
    data = this.data[target]
    [name], step = data.names, int(data.period(data.names[0]))
    ahead = np.arange(1, this.horizon(target) // step + 1)
    dates = data.dates.append(data.dates[-1] + pd.to_timedelta(step * ahead, "D"))
    last = data.to_dataframe().ffill().to_numpy()[-1].reshape(data[name].shape[1:])
    growth = 1 + np.arange(1, 201)[:, None] / 100 * np.r_[np.zeros(len(data)), ahead]
    draws = np.multiply.outer(growth, last).round(0 if (last % 1 == 0).all() else 8)
    coords = {"date": dates.to_numpy()} | {dim: list(x) for dim, x in data.labels.items()}
    drawn = xr.DataArray(draws[None], coords, ("chain", "draw", *coords))
    observed = drawn[0, 0, : len(data)].copy(data=data[name])
    groups = {"posterior_predictive": drawn, "observed_data": observed}
    return xr.DataTree.from_dict({key: x.to_dataset(name=name) for key, x in groups.items()})


def submitted(this, tasks, folder):
    table = this.submission({target: made_up(this, target) for target in this.data}, folder)
    assert hub_rules.problems(folder / this.file_name, tasks) == []
    return table


@pytest.fixture
def hub(tmp_path):
    """Gives a round and its submission, which has passed the hubverse's checks."""

    def hub(model_tasks, data, date=DATE, due=-3, **options):
        variable = next(name for name in model_tasks[0]["task_ids"] if name.endswith("_date"))
        one = {"round_id_from_variable": True, "round_id": variable, "model_tasks": model_tasks}
        one["submissions_due"] = {"relative_to": variable, "start": -6, "end": due}
        (tmp_path / "tasks.json").write_text(json.dumps({"rounds": [one]}))
        this = ej.HubRound(tmp_path / "tasks.json", data, date, **options)
        return this, submitted(this, tmp_path / "tasks.json", tmp_path)

    return hub


def medians(table, **ids):
    rows = table[(table[list(ids)] == pd.Series(ids)).all(axis=1)]
    return rows.query("output_type_id == '0.5'")["value"].tolist()


@pytest.mark.parametrize(
    "folder, data, date, last, places",
    [
        ("metrocast", "latest-data.csv", "2025-11-22", "2025-11-15", [1, 76]),
        ("respicast", "latest-ILI_incidence.csv", "2025-11-26", "2025-11-16", [30]),
        ("respicast", "latest-ILI_incidence.csv", "2025-11-19", "2025-11-09", [30]),
        ("rsv", "time-series.parquet", "2026-01-17", "2026-01-10", [53, 51]),
    ],
)
def test_published_hubs(shared_data, tmp_path, folder, data, date, last, places):
    folder = shared_data / "hubs" / folder
    this = ej.HubRound(folder / "tasks.json", folder / data, date)
    assert [len(data.labels["location"]) for data in this.data.values()] == places
    assert {str(data.dates[-1].date()) for data in this.data.values()} == {last}
    table = submitted(this, folder / "tasks.json", tmp_path)
    # The hubs' guides say which horizon is the week after the last report.
    ahead = table[table["horizon"] == int("origin_date" in table)]
    assert set(ahead["target_end_date"]) == {weeks(last, 2)[1]}


def test_flusight_has_changes_and_peaks(shared_data, tmp_path):
    rows = pd.read_csv(shared_data / "raw" / "flusight_target.csv", dtype=str)
    rows["date"] = pd.to_datetime(rows["date"]) + pd.Timedelta(weeks=52)
    tasks = shared_data / "raw" / "flusight_tasks.json"
    this = ej.HubRound(tasks, rows, DATE)
    table = submitted(this, tasks, tmp_path)
    assert table["target"].nunique() == 4 and this.titles["06"] == "California"
    assert "`wk inc flu prop ed visits` is left out" in repr(this)


def test_each_target_keeps_its_range_and_type(hub):
    share = {"quantile": QUANTILE | {"value": {"minimum": 0, "maximum": 1}}}
    whole = {"quantile": QUANTILE | {"value": {"type": "integer"}}, "mean": {"output_type_id": {}}}
    tasks = [task("inc", types=whole), task("share", types=share, units="proportion")]
    data = [reports(scale=1.004), reports("share", scale=0.002), reports("deaths")]
    this, table = hub(tasks, pd.concat(data))
    assert medians(table, target="inc", location="01") == [100, 201, 301]
    assert medians(table, target="share", location="02") == [0.4, 0.8, 1]
    assert (table["output_type"] == "mean").sum() == 6
    assert [each.names for each in this.history("inc")] == [("share",), ("deaths",)]
    this, _ = hub(tasks, pd.concat([reports(), reports("share", scale=0.02)]))
    assert "values from 0 to 1" in this.notes[0] and list(this.data) == ["inc"]


@pytest.mark.parametrize("due, known", [(-3, 100), (1, 150), (300, 150)])
def test_nothing_published_or_dated_after_the_round_is_used(hub, due, known):
    first = pd.concat([reports(), reports("other")]).assign(as_of="2026-01-07")
    revised = first.query("target_end_date == '2026-01-03'").assign(as_of=DATE, observation=150)
    later = [reports(x, "2026-01-24", ("01", "02", "04"), 9) for x in ("inc", "other", "new")]
    data = pd.concat([first, revised, pd.concat(later).assign(as_of="2026-01-12")])
    this, _ = hub([task("inc", location=["01", "02", "04"])], data, due=due)
    for each in (this.data["inc"], *this.history("inc")):
        assert each[each.names[0]][-2:, 0].tolist() == [99, known]
    assert len(this.history("inc")) == 1 and "location `04`" in repr(this)


def test_without_vintages_the_data_end_before_the_first_forecast(hub):
    data = pd.concat([reports(last="2026-01-24"), reports("other", last="2026-01-24")])
    for horizons, last in (([0, 1], "2026-01-03"), ([1, 2], DATE)):
        this, _ = hub([task("inc", horizon=horizons)], data, due=3)
        assert this.data["inc"].dates[-1] == this.history("inc")[0].dates[-1] == pd.Timestamp(last)


@settings(max_examples=10)
@given(st.integers(1, 6), st.integers(-1, 1), st.integers(-1, 1), st.integers(1, 3))
def test_listed_dates_tell_the_horizons_of_a_round_between_reports(
    tmp_path_factory, weekday, shift, lowest, rounds
):
    date = pd.Timestamp("2026-01-03") + pd.Timedelta(days=weekday)
    zero = pd.Timestamp("2026-01-03") + pd.Timedelta(weeks=shift)
    ends = weeks(zero + pd.Timedelta(weeks=lowest), rounds + 1)
    ids = {"reference_date": weeks(date, rounds), "horizon": [lowest, lowest + 1]}
    one = {"round_id": "reference_date", "model_tasks": [task("inc", **ids, target_end_date=ends)]}
    tasks = tmp_path_factory.mktemp("hub") / "tasks.json"
    tasks.write_text(json.dumps({"rounds": [one]}))
    this = ej.HubRound(tasks, reports(), date)
    assert this.dates("inc").tolist() == list(map(pd.Timestamp, ends[:2]))
    assert this.data["inc"].dates[-1] <= zero


@pytest.mark.parametrize(
    "column, date, last, zero",
    [
        ("origin_date", "2026-01-04", "2026-01-03", "2026-01-03"),
        ("forecast_date", "2026-01-05", "2026-01-03", "2026-01-03"),
        ("origin_date", "2026-01-06", "2025-12-27", "2025-12-27"),
        ("origin_date", "2026-01-07", "2026-01-03", None),
        ("reference_date", "2026-01-05", "2026-01-03", None),
    ],
)
def test_a_round_between_reports_whose_dates_are_not_listed(hub, column, date, last, zero):
    tasks = [task("inc", **{"reference_date": False, column: [date]}, horizon=[0, 1])]
    if zero is None:
        with pytest.raises(ej.EpijaxError, match="2026-01-03 or 2026-01-10.*`horizon_zero`"):
            hub(tasks, reports(last=last), date, due=0)
    this, _ = hub(tasks, reports(last=last), date, due=0, horizon_zero=None if zero else DATE)
    assert this.dates("inc")[0] == pd.Timestamp(zero or DATE)


def test_a_daily_hub_with_other_column_names(hub, tmp_path):
    ids = {"reference_date": False, "origin_date": [DATE], "horizon": False}
    tasks = [task("inc", unit="day", **ids, target_horizon=[-9, -1, 0, 2])]
    data = reports(last="2026-01-08", days=1).drop(columns="target")
    data = data.set_axis(["time_idx", "geo_value", "admissions"], axis="columns")
    data.assign(geo_value=data["geo_value"].astype(int)).to_csv(tmp_path / "data.csv", index=False)
    _, table = hub(tasks, tmp_path / "data.csv", due=1)
    assert table["target_horizon"].unique().tolist() == [-1, 0, 2]
    assert medians(table, location="02") == [400, 600, 1000]


def test_age_groups_need_those_that_are_required(hub):
    ages = {"required": ["all"], "optional": ["65+", "0-4"]}
    types = {"quantile": QUANTILE, "sample": sample("location", "age", kind="integer")}
    tasks = [task("inc", types=types, age=ages, location=["01", "02", "04"])]
    old = reports(locations=("01", "04"), scale=2).assign(age="65+")
    this, table = hub(tasks, pd.concat([reports().assign(age="all"), old]))
    assert this.data["inc"].labels == {"location, age": ("01, 65+", "01, all", "02, all")}
    assert medians(table, location="01", age="65+") == [200, 400, 600]
    with pytest.raises(ej.EpijaxError, match="requires `all`"):
        hub(tasks, old)
    with pytest.raises(ej.EpijaxError, match="needs `age`.*`task_ids`"):
        hub(tasks, reports())
    assert set(hub(tasks, reports(), task_ids={"age": "all"})[1]["age"]) == {"all"}


def test_targets_in_columns_files_and_partitions(hub, tmp_path):
    tasks = [task("wk inc flu hosp", "wk inc rsv hosp")]
    flu, rsv = reports("wk inc flu hosp"), reports("wk inc rsv hosp", scale=3)
    wide = flu.iloc[:, :2].assign(rsv=rsv["observation"], flu=flu["observation"], covid=1)
    pd.concat([flu, rsv]).to_parquet(tmp_path / "time-series", partition_cols=["target"])
    for data in (wide, [flu, rsv], tmp_path / "time-series"):
        assert medians(hub(tasks, data)[1], location="01", horizon=0) == [200, 600]
    with pytest.raises(ej.DataError, match="`wk inc flu hosp` or `wk inc rsv hosp`"):
        hub(tasks, rsv.drop(columns="target"))
    with pytest.raises(ej.EpijaxError, match="The data hold `inc`"):
        hub(tasks, reports())
    options = {"targets": "wk inc rsv hosp", "read_options": {"where": {"target": "inc"}}}
    assert list(hub(tasks, reports(), **options)[0].data) == ["wk inc rsv hosp"]


def test_rates_changes_and_peaks_follow_from_their_own_counts(hub):
    def pmf(ids):
        return {"pmf": {"output_type_id": {"required": ids}, "is_required": True}}

    changes = pmf(["large_decrease", "decrease", "stable", "increase", "large_increase"])
    cdf = {"cdf": {"output_type_id": {"required": [15.05, 25.05]}, "is_required": True}}
    tasks = [
        task("inc flu", "inc rsv"),
        task("flu rate", types=cdf, units="rate per 100,000 population", horizon=[0]),
        task("rsv rate change", types=changes, kind="ordinal", horizon=[0]),
        task("peak inc rsv", horizon=None),
        task("peak week rsv", types=pmf(weeks("2025-12-27", 5)), kind="date", horizon=None),
        task("peak", "cum flu", horizon=None),
    ]
    data = pd.concat([reports("inc flu"), reports("inc rsv", scale=10)])
    sizes = pd.DataFrame({"location": ["01"], "population": [1e6]})
    this, table = hub(tasks, data, locations=sizes, changes={0: (50.5, 100.5)})
    values = table[table["location"] == "01"].groupby("target")["value"].agg(list)
    assert values["flu rate"] == [0.25, 0.75]
    assert values["rsv rate change"] == [0, 0, 0.25, 0.25, 0.5]
    assert values["peak inc rsv"] == [1600, 4000, 6400] and values["peak week rsv"][-1] == 1
    assert "peak" not in values and "cum flu" not in values
    assert any("`flu rate`" in note and "location `02`" in note for note in this.notes)


def test_required_targets_and_locations(hub):
    both = task("inc", "deaths", target={"required": ["inc", "deaths"]})
    _, table = hub([both], pd.concat([reports(), reports("deaths", locations=["02"])]))
    assert set(table["location"]) == {"02"}
    with pytest.raises(ej.EpijaxError, match="requires `deaths`. There are no data"):
        hub([both], reports())
    with pytest.raises(ej.EpijaxError, match="requires `US`"):
        hub([task("inc", location={"required": ["US"], "optional": ["01"]})], reports())


@pytest.mark.parametrize("compound", [(), ("location",), ("location", "target", "horizon")])
def test_samples_follow_the_compound_tasks(hub, compound):
    types = {"quantile": QUANTILE, "sample": sample(*compound)}
    data = pd.concat([reports(name) for name in "abc"])
    _, table = hub([task("a", "b", types=types), task("c", types=types)], data)
    units = {0: 2, 1: 4, 3: 18}[len(compound)]
    assert table.query("output_type == 'sample'")["output_type_id"].nunique() == 3 * units


@pytest.mark.parametrize("required, kinds, places", [(False, 1, 3), (True, 2, 2)])
def test_joint_samples_where_a_location_lacks_a_target(hub, required, kinds, places):
    types, codes = {"quantile": QUANTILE, "sample": sample("location", required=required)}, "xyz"
    data = pd.concat([reports("a", locations=codes), reports("b", locations="xy")])
    with pytest.warns(ej.DataWarning, match="differ for `z`"):
        _, table = hub([task("a", "b", types=types, location=list(codes))], data)
    assert (table["output_type"].nunique(), table["location"].nunique()) == (kinds, places)


def test_a_running_total_is_forecast_by_its_increases(hub):
    this, table = hub([task("cum deaths")], reports("cum deaths", scale=10).drop(index=11))
    assert np.nanmax(this.data["cum deaths"]["increase in cum deaths"]) == 10
    assert medians(table, location="01") == [1000, 1020, 1050]
    assert medians(table, location="02") == [2000, 2020, 2050]


def test_past_horizons_hold_the_final_values_of_a_model_that_draws_them(hub):
    this, _ = hub([task("inc")], reports())
    prediction = made_up(this, "inc")
    prediction["posterior_predictive"]["inc"].values *= 2
    assert medians(this.submission({"inc": prediction}), horizon=-1) == [100, 200]
    prediction["posterior_predictive"]["inc"].attrs["final_of"] = "inc"
    assert medians(this.submission({"inc": prediction}), horizon=-1) == [200, 400]
    with pytest.raises(ej.EpijaxError, match="horizon=14"):
        this.submission({"inc": prediction.isel(date=slice(-1))})


def test_further_history_is_cut_like_the_data(hub):
    late = reports(last="2026-01-24").drop(columns="target").assign(total=1)
    monthly = ej.Observations(pd.date_range("2025-01-31", periods=6, freq="ME"), {"y": np.ones(6)})
    this, _ = hub([task("inc")], reports(), history=[late, monthly])
    [history] = this.history("inc")
    assert history.dates[-1] == pd.Timestamp("2026-01-03") and "`y` is not used" in repr(this)
    with pytest.raises(ej.DataError, match="Choose the `history_column`"):
        hub([task("inc")], reports(), history=late.rename(columns={"observation": "ili"}))


def test_gaps_early_ends_and_corrections(hub):
    data = reports().drop(index=[2, 10, 11])
    data.loc[3, "observation"] = -5
    this, table = hub([task("inc")], data)
    assert np.isnan(this.data["inc"]["inc"]).sum() == 4 and len(table) == 18
    assert "end early for 02 (2025-12-20)" in repr(this)
    with pytest.warns(ej.DataWarning, match="end on 2025-11-29"):
        hub([task("inc")], reports(last="2025-11-29"))


def test_the_checks_see_each_kind_of_fault(hub, tmp_path):
    types = {"quantile": QUANTILE | {"value": {"maximum": 999}}, "sample": sample("location")}
    this, table = hub([task(name, types=types) for name in "ab"], [reports("a"), reports("b")])
    is_sample, ids = table["output_type"] == "sample", table["output_type_id"]
    faults = {
        "valid_vals": table.replace({"location": {"01": "1"}}),
        "rows_unique": pd.concat([table, table[:1]]),
        "req_vals": table[1:],
        "value_col_valid": table.assign(value=table["value"] * 9),
        "value_col_non_desc": table.assign(value=-table["value"]),
        "spl_mt_unique": table.replace({"output_type_id": {"7": "1"}}),
        "spl_n": table[ids != "1"],
        "spl_non_compound_tid": table.drop(index=table.index[is_sample][0]),
    }
    for name, faulty in faults.items():
        faulty.to_csv(tmp_path / this.file_name, index=False)
        assert name in hub_rules.problems(tmp_path / this.file_name, tmp_path / "tasks.json")


@pytest.mark.parametrize(
    "data, flags, message",
    [
        (reports(), ["--name", "team-a+b"], "Write --name as TEAM-MODEL"),
        (reports(), ["--date", "2026-01-07"], "as --date: the nearest are `2026-01-10`"),
        (reports(), ["--target", "inx"], "Did you mean `inc`"),
        (reports(), ["--time", "day"], "no column `day`"),
        (reports(days=1), [], "--weekly adds days"),
        (reports(last="2026-01-04"), [], "Sunday 2026-01-04.*--dated-by start"),
        (reports().assign(as_of="2026-02-01"), [], "a later --deadline"),
        (reports(locations=["01", "1"]), [], "`01`.*two ways"),
        (reports(locations=["AL"]), [], "none of the data's `AL`"),
    ],
)
def test_the_command_meets_mistakes_before_any_fit(hub, tmp_path, capsys, data, flags, message):
    hub([task("inc", target_end_date=weeks("2026-01-03", 3))], reports())
    data.to_csv(tmp_path / "data.csv", index=False)
    files = [tmp_path / "data.csv", "--tasks", tmp_path / "tasks.json", "--out", tmp_path / "out"]
    assert main(["hub", *map(str, files), "--date", DATE, *flags]) == 1
    assert pd.Series(capsys.readouterr().err).str.contains(message).item()
    assert not (tmp_path / "out").exists()
