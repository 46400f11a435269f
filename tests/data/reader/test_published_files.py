"""Agencies' files, against values that were computed from them with pandas alone."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import epijax as ej

# What a user must say besides the rows and the column. Everything else is found from the file.
OPTIONS = {
    "2025-01-11-FluSight-ensemble.csv": {"time": "target_end_date"},
    "bccdc_line_list.csv": {"line_list": True},
    "cdc_ilinet.csv": {"weeks": "mmwr"},
    "ecdc_daily.csv": {},
    "flusight_target.csv": {},
    "jhu_confirmed_global.csv": {"sum_over": "Province/State"},
    "rki_incidence.csv": {},
    "rki_nowcast.csv": {},
    "spf_hospital.csv": {},
    "ukhsa_dashboard.csv": {},
    "who_daily.csv": {},
}


@pytest.fixture(scope="module")
def raw(shared_data):
    return shared_data / "raw"


def test_every_file_is_covered(raw):
    assert OPTIONS.keys() == json.loads((raw / "expected.json").read_bytes()).keys()


@pytest.mark.parametrize("name", OPTIONS)
def test_a_file_gives_the_expected_series(raw, name):
    for expected in json.loads((raw / "expected.json").read_bytes())[name]["series"]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ej.DataWarning)
            columns = {"y": expected["value_column"]}
            data = ej.read_data(
                raw / name, columns=columns, where=expected["filter"], **OPTIONS[name]
            )
        values = data["y"]
        found = {
            "n_rows": len(data) - expected["n_absent_dates"],
            "first_date": str(data.dates[0].date()),
            "last_date": str(data.dates[-1].date()),
            "sum": np.nansum(values),
            "last_value": values[-1],
            "n_missing_values": np.isnan(values).sum() - expected["n_absent_dates"],
            "n_negative": np.sum(values < 0),
        }
        assert found == {key: expected[key] for key in found}
        assert set(np.diff(data.times)) == {expected["step_days"]}
        if "n_decreases" in expected:
            assert np.sum(np.diff(values) < 0) == expected["n_decreases"]
        messages = [str(each.message) for each in caught if each.category is ej.DataWarning]
        assert len(messages) == bool(expected["n_negative"]) + bool(expected["n_missing_values"])
        if expected["n_missing_values"]:
            assert f"{expected['n_missing_values']} values marked as missing" in messages[0]


@pytest.mark.parametrize(
    ("name", "time", "series"),
    [
        ("stockholm_icu.csv", "Date", ["ICU"]),
        ("sir_study.csv", "time", ["infected"]),
        ("consett_measles_1948.csv", "week", ["cases"]),
        ("lynx_hare.csv", "t", ["hare", "lynx"]),
        ("london_measles.csv", "date", ["cases"]),
        ("london_demography.csv", "year", ["pop", "births"]),
        ("covid/germany.csv", "date", ["cases", "deaths", "in_icu", "ventilated"]),
    ],
)
def test_a_tidy_file_needs_no_argument(shared_data, name, time, series):
    data, table = ej.read_data(shared_data / name), pd.read_csv(shared_data / name)
    assert list(data.names) == series
    np.testing.assert_allclose(data.to_dataframe(), table[series], rtol=1e-15)
    assert list(data.times if data.dates is None else data.dates.astype(str)) == list(table[time])


@pytest.mark.parametrize(
    ("name", "options", "hint"),
    [
        ("spf_hospital.csv", {"where": {"dep": "75"}}, 'where={"sexe": "0"}'),
        ("rki_incidence.csv", {}, 'strata="Altersgruppe"'),
        ("bccdc_line_list.csv", {}, "line_list=True"),
        ("cdc_ilinet.csv", {}, 'weeks="mmwr"'),
        ("2025-01-11-FluSight-ensemble.csv", {}, "`reference_date` and `target_end_date`"),
        ("jhu_confirmed_global.csv", {"where": {"Country/Region": "Canada"}}, 'sum_over="Prov'),
        ("flusight_target.csv", {"where": {"location": 6}}, "Did you mean `06`"),
    ],
)
def test_a_first_try_is_told_what_to_add(raw, name, options, hint):
    with pytest.raises(ej.DataError) as error:
        ej.read_data(raw / name, **options)
    assert hint in str(error.value)


@pytest.mark.parametrize(
    ("name", "options", "total"),
    [
        ("rki_incidence.csv", {"columns": "Faelle_neu", "sum_over": "Altersgruppe"}, r"00\+"),
        ("spf_hospital.csv", {"columns": "hosp", "sum_over": ["dep", "sexe"]}, "0"),
    ],
)
def test_a_total_among_the_summed_rows_is_noticed(raw, name, options, total):
    with pytest.raises(ej.DataError, match=f"`{total}` looks like the total"):
        ej.read_data(raw / name, **options)
