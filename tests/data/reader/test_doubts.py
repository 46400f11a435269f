"""Where the reader knows of a doubt it gives the right value or refuses, and never only warns."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import epijax as ej


def column(values, time="day"):
    return f"{time};y\n" + "".join(f"{at};{x}\n" for at, x in enumerate(values.split(), 1))


@pytest.mark.parametrize(
    "values", ["3 - 5", "300 – 500", "0.4 - 1.2", "3 . 5", "3 None 5", "<5 - 7"]
)
def test_a_mark_that_may_be_zero_is_refused(read, values):
    mark = values.split()[1]
    with pytest.raises(ej.DataError, match=f'Row 3 of `y`.*missing="{mark}".*zeros="{mark}"'):
        read(column(values))
    assert read(column(values), zeros=mark)["y"][1] == 0
    assert np.isnan(read(column(values), missing=mark)["y"][1])


@pytest.mark.parametrize("values", ["0 - 5", "300 . 500", "0.9 . 1.2", "3 NA 5"])
def test_a_mark_that_is_no_zero_is_missing(read, values):
    with pytest.warns(ej.DataWarning, match="marked as missing"):
        assert np.isnan(read(column(values))["y"][1])


@pytest.mark.parametrize("values", ["1 X", "1 #REF!", "1 many 2", "1 *", "<3 ND", "1 5% 2", "1 -"])
def test_a_hint_that_offers_missing_offers_zeros(read, values):
    with pytest.raises((ej.DataError, ej.DataWarning), match="missing=.*zeros="):
        read(column(values))


@pytest.mark.parametrize("flag", ["cases, flag", "OBS_STATUS", "remark"])
def test_an_empty_cell_takes_its_flag(read, flag):
    rows = "1;2;;;-\n2;;-;1;\n3;;U;;U\n4;1;;;-\n"
    content = f"day;cases;{flag};deaths;{flag} 2\n{rows}"
    data = read(content, zeros="-")
    assert_array_equal(data.to_dataframe().T, [[2, 0, nan, 1], [0, 1, nan, 0]])
    with pytest.raises(ej.DataError, match='Row 3 of `cases`.*flag.*zeros="-"'):
        read(content, columns="cases")


def test_a_flag_can_hide_a_count_and_a_dash_beside_numbers_is_none(read):
    content = "day,y,flag\n1,7,\n2,,*\n"
    assert read(content, limits={"*": "<5"}).to_dataframe()["y"].tolist() == [7, "<5"]
    assert np.isnan(read("day,y,note\n1,7,-\n2,,-\n3,4,-\n", zeros="-")["y"][1])


def test_a_total_is_dropped_from_each_part_and_vintage(read):
    rows = [
        (day, known, land, age, share * (day + known))
        for day in (1, 2)
        for known in (3, 4)
        for land in "AB"
        for age, share in {"young": 1, "old": 2, "All ages": 3}.items()
    ]
    table = pd.DataFrame(rows, columns=["day", "known", "land", "age", "y"])
    options = {"as_of": "known", "split": "land", "sum_over": "age"}
    with pytest.raises(ej.DataError, match='For `A`: `All ages`.*subtotals="drop"'):
        ej.read_data(table, **options)
    data = ej.read_data(table, **options, subtotals="drop")["B"]
    assert (data["y"].tolist(), data.as_of(3)["y"].tolist()) == ([15, 18], [12, 15])


def test_a_place_that_is_named_like_a_total_is_added(read):
    assert read("day,area,y\n1,Somme,4\n1,Nord,20\n1,All Saints,1\n", sum_over="area")["y"] == [25]


def test_another_spelling_does_not_lower_the_counts_of_a_line_list(read):
    content = "day,sex\n1,F\n1,f\n2,M\n"
    for options in ({"strata": "sex"}, {"where": {"sex": "F"}}):
        with pytest.raises(ej.DataError, match="spelling"):
            read(content, line_list=True, **options)
    assert read(content, line_list=True, where={"sex": ["F", "f"]})["cases"] == [2]


def test_a_monday_that_takes_in_the_weekend_needs_its_period():
    days = pd.bdate_range("2024-01-01", periods=20)
    counts = pd.Series(np.where(days.day_of_week == 0, 300, 100), days, name="y")
    with pytest.raises(ej.DataError, match='periods={"y": "previous"}'):
        ej.read_data(counts)


@pytest.mark.parametrize("values", ["1.5 -999 2.5", "12 -99 30"])
def test_a_code_is_not_read_as_a_value(read, values):
    with pytest.raises(ej.DataError, match='negatives="missing"'):
        read(column(values))
    assert np.isnan(read(column(values), negatives="missing")["y"][1])


def test_a_year_under_a_longer_name_is_not_passed_over(read):
    content = "Report year,ISO week,y\n2024,1,5\n2024,2,6\n"
    with pytest.raises(ej.DataError, match=r'time=\["Report year", "ISO week"\]'):
        read(content)
    assert read(content, time=["Report year", "ISO week"]).times.tolist() == [0, 7]


@pytest.mark.parametrize(
    "model",
    [
        ej.models.renewal([0, 1.0], [1.0]),
        ej.models.sir(population=1000),
        ej.models.seir(population=1000, priors={"gamma": 1.0}),
        ej.models.secondary("y", "y2", kind="incidence"),
    ],
)
@pytest.mark.parametrize(("name", "unit"), [("Week no", "week"), ("study_month", "month")])
def test_numbered_weeks_do_not_reach_a_model_in_days(read, model, name, unit):
    table = pd.DataFrame({name: [1, 2, 3], "y": [4, 6, 9], "y2": [0, 1, 1]})
    columns = ["y", "y2"] if "secondary" in model.__qualname__ else "y"
    data = ej.read_data(table, time=name, columns=columns)
    assert data.time_unit == ej.Observations(table[name], {"y": table.y}).time_unit == unit
    with pytest.raises(ej.DataError, match=f"in days.*numbers of {unit}s"):
        ej.fit(model, data)


def test_a_correction_is_part_of_a_sum(read):
    content = "day,area,y\n1,A,500\n1,B,-372\n"
    with pytest.warns(ej.DataWarning, match="-372.*read as corrections"):
        assert read(content, sum_over="area")["y"] == [128]
