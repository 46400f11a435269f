"""Long, wide and line-list tables, and what is made of their rows."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

import epijax as ej

LONG = """date,region,age,cases,people
2020-03-01,North,15+,1,100
2020-03-01,North,5-14,2,200
2020-03-01,North,<5,4,400
2020-03-01,South,15+,8,10
2020-03-01,South,5-14,16,20
2020-03-01,South,<5,32,40
2020-03-02,North,15+,10,100
2020-03-02,North,5-14,20,200
2020-03-02,North,<5,40,400
2020-03-02,South,15+,80,10
2020-03-02,South,5-14,160,20
2020-03-02,South,<5,320,40
"""
CASES = """id,onset,age
1,2020-03-04,old
2,2020-03-01,young
3,2020-03-04,young
4,2020-03-04,old
"""


def daily(values, first="2020-03-01"):
    return pd.DataFrame({"date": pd.date_range(first, periods=len(values)), "cases": values})


def windows(data):
    return (data.times - data._window_starts("cases"))[~np.isnan(data["cases"])]


def test_where(read):
    data = read(LONG, columns="cases", where={"region": "South", "age": "<5"})
    assert_array_equal(data["cases"], [32, 320])


def test_a_value_that_no_row_has(read):
    with pytest.raises(ej.DataError, match="No row has `Nort` in `region`.*mean `North`"):
        read(LONG, where={"region": ["South", "Nort"]})


def test_another_spelling_of_a_value_is_not_dropped_unsaid(read):
    content = LONG.replace("02,North", "02,north.")
    with pytest.warns(ej.DataWarning, match="Rows with `north.` in `region` were left out"):
        read(content, where={"region": "North", "age": "<5"})
    with pytest.warns(ej.DataWarning, match="both `North` and `north.`"):
        read(content, split="region", strata="age")


def test_strata_come_in_natural_order_or_as_asked(read):
    data = read(LONG, strata=["region", "age"], constants={"population": "people"})
    assert data.labels == {"region": ("North", "South"), "age": ("<5", "5-14", "15+")}
    assert data.names == ("cases",)
    assert_array_equal(data["cases"][0], [[4, 2, 1], [32, 16, 8]])
    assert_array_equal(data.constants["population"], [[400, 200, 100], [40, 20, 10]])
    data = read(LONG, strata="age", sum_over="region", where={"age": ["15+", "<5"]})
    assert data.labels == {"age": ("15+", "<5")}
    assert_array_equal(data["cases"], [[9, 36], [90, 360]])


def test_split_with_sums_and_constants(read):
    parts = read(LONG, split="region", sum_over="age", constants={"population": "people", "k": 2})
    assert list(parts) == ["North", "South"]
    assert_array_equal(parts["South"]["cases"], [56, 560])
    assert parts["North"].constants == {"population": 700, "k": 2}


def test_a_constant_that_varies(read):
    with pytest.raises(ej.DataError, match="`n` is 1 in row 2, and 10 in a later row"):
        read(LONG, split="region", sum_over="age", constants={"n": "cases"})


@pytest.mark.parametrize("row", ["", "2020-03-02,North,<5,,400\n"])
def test_a_sum_that_lacks_a_part_is_missing(read, row):
    content = LONG.replace("2020-03-02,North,<5,40,400\n", row)
    options = {"columns": "cases", "where": {"region": "North"}, "sum_over": "age"}
    with pytest.warns(ej.DataWarning, match="missing in 1 sum, first on 2020-03-02"):
        assert_array_equal(read(content, **options)["cases"], [7, nan])


def test_a_problem_in_one_part_names_the_part(read):
    with pytest.raises(ej.DataError, match="For `South`: The running total `cases` falls"):
        read(LONG.replace(",320,", ",3,"), split="region", strata="age", to_counts="cases")


def test_rows_of_other_strata_are_not_taken_for_repeats(read):
    with pytest.raises(ej.DataError, match='Rows 2 and 3 .* 2020-03-01.*where={"age": "15\\+"}'):
        read(LONG, where={"region": "North"})


def test_a_date_given_twice(read):
    content = "date,cases\n2020-03-01,3\n2020-03-02,5\n2020-03-01,4\n"
    with pytest.raises(
        ej.DataError, match="Rows 2 and 4 .*2020-03-01: `cases` is 3 and 4.*repeats"
    ):
        read(content)
    for policy, count in {"first": 3, "last": 4, "sum": 7}.items():
        assert_array_equal(read(content, repeats=policy)["cases"], [count, 5])


def test_an_absent_date_is_missing_and_zero_is_data():
    table = daily([40, 44, nan, 53, 58])
    for data in (ej.read_data(table), ej.read_data(table.dropna())):
        assert_array_equal(data["cases"], [40, 44, nan, 53, 58])
        assert "4 values, 1 missing" in repr(data)
    assert "5 values, 0 missing" in repr(ej.read_data(table.fillna(0)))


def test_an_absent_week_is_a_gap(read):
    data = read("day,cases\n7,1\n14,2\n28,3\n")
    assert_array_equal(data.times, [7, 14, 21, 28])
    assert_array_equal(windows(data), [7, 7, 7])


def test_months_that_start_on_a_last_day(read):
    data = read("date,cases\n2021-02-28,1\n2021-03-28,2\n2021-05-28,3\n")
    assert list(data.dates.day) == [28] * 4
    assert_array_equal(data["cases"], [1, 2, nan, 3])
    assert_array_equal(windows(data), [31, 28, 30])


@pytest.mark.parametrize("time", ["date\n2020-03-01", "day\n1"])
def test_columns_named_by_codes_are_no_dates(read, time):
    name, first = time.split()
    data = read(f"{name},36061,36047,36081\n{first},1,2,3\n")
    assert data.names == ("36061", "36047", "36081")


def test_a_whole_code_matches_however_a_program_wrote_it(read):
    content = "day,sex,cases\n1,0.0,5\n1,1E+00,2\n1,01,3\n"
    assert_array_equal(read(content, where={"sex": [1, 0]}, strata="sex")["cases"], [[2, 5]])


def test_uneven_times_stay_as_they_are(read):
    assert_array_equal(read("time,y\n0,1\n0.3,2\n1,3\n").times, [0, 0.3, 1])


def test_counts_on_weekdays_only_ask_what_monday_covers():
    table = daily(np.arange(28) % 5, first="2020-03-02")
    table = table[table.date.dt.day_of_week < 5]
    with pytest.warns(ej.DataWarning, match="never reported on a Sunday"):
        ej.read_data(table)
    assert list(windows(ej.read_data(table, periods={"cases": "previous"}))[4:7]) == [1, 3, 1]


def test_a_range_is_cut_before_cells_are_judged(read):
    content = "date,cases\n2020-03-01,lots\n2020-03-02,2\n2020-03-03,3\n2020-03-04,4\n"
    assert_array_equal(read(content, start="2020-03-02", end="2020-03-03")["cases"], [2, 3])
    with pytest.raises(ej.DataError, match="they run 2020-03-01 to 2020-03-04"):
        read(content, start="2021-01-01")


@pytest.mark.parametrize(
    "dates",
    ["3/12/20,3/13/20,3/14/20", "X3.12.20,X3.13.20,X3.14.20", "43902,43903,43904"],
)
def test_a_wide_table(read, dates):
    content = f"Title\nplace,lat,{dates},Total\nA,1.5,1,2,3,6\nB,2.5,4,,6,10\nSource: ours\n"
    data = read(content, columns="cases", strata="place")
    assert (str(data.dates[0].date()), data.labels) == ("2020-03-12", {"place": ("A", "B")})
    assert_array_equal(data["cases"].T, [[1, 2, 3], [4, nan, 6]])
    assert_array_equal(read(content, where={"place": "A"})["value"], [1, 2, 3])


def test_a_wide_table_by_year(read):
    data = read("country,2018,2019,2020\nA,3,4,5\nB,7,9,6\n", where={"country": "B"})
    assert_array_equal([data.times, data["value"]], [[2018, 2019, 2020], [7, 9, 6]])


def test_a_bad_cell_of_a_wide_table_is_placed(read):
    with pytest.raises(ej.DataError, match="Row 2 of `2020-W02` has `two`"):
        read("place,2020-W01,2020-W02,2020-W03\nA,1,two,3\n")


def test_a_line_list_has_zeros(read):
    assert_array_equal(read(CASES, line_list=True)["cases"], [1, 0, 0, 3])
    data = read(CASES, line_list=True, strata="age", start="2020-02-29", end="2020-03-05")
    assert_array_equal(data["cases"].T, [[0, 0, 0, 0, 2, 0], [0, 1, 0, 0, 1, 0]])
    assert_array_equal(read(CASES, line_list=True, split="age")["old"]["cases"], [0, 0, 0, 2])
    data = read(CASES, line_list=True, columns={"rows": None, "sum": "id"})
    assert_array_equal(data.to_dataframe().T, [[1, 0, 0, 3], [2, 0, 0, 8]])


def test_a_line_list_of_dates_alone(read):
    data = read("onset\n1 Mar 2020\n3 Mar 2020\n3 Mar 2020\n```\n", line_list=True)
    assert_array_equal(data["cases"], [1, 0, 2])


def test_a_line_list_by_week(read):
    data = read("week,sex\n2020-W01,f\n2020-W03,m\n2020-W03,f\n", line_list=True)
    assert_array_equal([data.times, data["cases"]], [[0, 7, 14], [1, 0, 2]])


def test_cases_without_a_date_are_counted(read):
    with pytest.warns(ej.DataWarning, match="Left out 2 rows with no time in `onset`, first row 6"):
        read(CASES + "5,,old\n6,NA,old\n\nSource: ours\n", line_list=True)


@pytest.mark.parametrize(("weeks", "rule"), [("iso", "W-SUN"), ("mmwr", "W-SAT")])
@given(st.lists(st.integers(0, 9), min_size=27, max_size=40), st.integers(0, 40), st.integers(1, 7))
def test_weekly_sums_match_pandas(weeks, rule, values, absent, day):
    table = daily(values, first=f"2020-03-0{day}").drop(index=absent, errors="ignore")
    expected = table.set_index("date").resample(rule).sum(min_count=7)["cases"]
    expected = expected[expected.first_valid_index() : expected.last_valid_index()]
    data = ej.read_data(table, weekly=True, weeks=weeks)
    assert list(data.dates) == list(expected.index)
    assert_array_equal(data["cases"], expected)
    assert set(windows(data)) == {7}


def test_the_first_week_of_a_line_list_is_whole(read):
    content = "onset,age\n2020-03-04,a\n2020-03-15,b\n2020-03-15,a\n2020-03-16,a\n"
    data = read(content, line_list=True, weekly=True)
    assert list(data.dates.astype(str)) == ["2020-03-08", "2020-03-15"]
    assert_array_equal(data["cases"], [1, 2])


def test_weekly_sums_of_totals_are_noticed():
    table = daily(np.arange(22) * 10)
    with pytest.raises(ej.DataError, match='to_counts="cases"'):
        ej.read_data(table, weekly=True)
    assert ej.read_data(table, weekly=True, periods={"cases": 1})["cases"][0] == 280
    table.loc[3, "cases"] = nan
    assert_array_equal(ej.read_data(table, weekly=True, to_counts=True)["cases"], [70, 70, 70])


def test_a_gap_in_totals_is_one_count_over_two_days():
    table = daily([10, 18, nan, 40])
    for data in (ej.read_data(t, to_counts=True) for t in (table, table.dropna())):
        assert_array_equal(data["cases"], [nan, 8, nan, 22])
        assert_array_equal(windows(data), [1, 2])


def test_falling_totals_need_a_policy():
    table = daily([10, 18, 31, 29, 45])
    with pytest.raises(ej.DataError, match=r"falls on 2020-03-04 \(from 31 to 29\).*revisions="):
        ej.read_data(table, to_counts=True)
    high, low = (
        ej.read_data(table, to_counts=True, revisions=r) for r in ("drop_high", "drop_low")
    )
    assert_array_equal(
        [high["cases"], low["cases"]], [[nan, 8, nan, 11, 16], [nan, 8, 13, nan, 14]]
    )
    assert_array_equal([windows(high), windows(low)], [[1, 2, 1], [1, 1, 2]])
    assert_array_equal(ej.read_data(table, revisions="drop_low")["cases"], [10, 18, 31, nan, 45])


def test_the_first_count_of_a_range_uses_the_total_before_it():
    data = ej.read_data(
        daily([10, 9, 31, 33, 2]), to_counts=True, start="2020-03-03", end="2020-03-04"
    )
    assert_array_equal(data["cases"], [22, 2])


def test_counts_are_not_taken_for_totals():
    with pytest.raises(ej.DataError, match="`cases` falls 7 times, so it is no running total"):
        ej.read_data(daily([5, 3] * 7), to_counts=True, revisions="drop_high")


@given(st.lists(st.integers(0, 1000), min_size=3, max_size=20))
def test_totals_and_counts_undo_each_other(values):
    totals = ej.read_data(daily(values), to_totals=True)
    assert_array_equal(totals["cases"], np.cumsum(values))
    assert_array_equal(ej.read_data(totals.to_dataframe(), to_counts=True)["cases"][1:], values[1:])


def test_totals_after_a_missing_count_are_unknown():
    table = daily([1, 2, nan, 4])
    with pytest.raises(ej.DataError, match="missing on 2020-03-03, so its later totals"):
        ej.read_data(table, to_totals=True)
    data = ej.read_data(table, to_totals=True, periods={"cases": "previous"})
    assert_array_equal(data["cases"], [1, 3, nan, 7])


def test_negative_counts():
    table = daily([3, -1, 7])
    with pytest.warns(ej.DataWarning, match="1 negative count, first -1 on 2020-03-02") as caught:
        assert_array_equal(ej.read_data(table)["cases"], [3, -1, 7])
    assert caught[0].filename == __file__
    for policy, value in {"keep": -1, "missing": nan, "zero": 0}.items():
        assert_array_equal(ej.read_data(table, negatives=policy)["cases"], [3, value, 7])


def test_a_fit_asks_what_to_do_with_a_negative_count():
    data = ej.read_data(daily([3, -1, 7]), negatives="keep")
    with pytest.raises(ej.DataError, match='2020-03-02.*negatives="missing"'):
        ej.fit(lambda data: ej.observe("cases", dist.Poisson(3.0), data), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"y": "casez"}}, "no column `casez` for the series `y`.*mean `cases`"),
        ({"time": "cases", "split": "cases"}, "can be only one of"),
        ({"where": "North"}, "as a dict"),
        ({"repeats": "mean"}, 'repeats="first" or'),
        ({"date_format": "dd/mm/yyyy"}, "no format of dates"),
        ({"encoding": "klingon"}, "no encoding"),
        ({"sheet": "A"}, "single table"),
        ({"to_counts": "casez"}, "no series `casez`"),
        ({"periods": {"casez": 1}}, "no series `casez`"),
        ({"start": "1/3/2020"}, "YYYY-MM-DD"),
        ({"start": 3}, "YYYY-MM-DD"),
    ],
)
def test_mistaken_arguments(read, options, message):
    with pytest.raises(ej.DataError, match=message):
        read("date,cases\n2020-03-01,1\n2020-03-02,2\n", **options)


def test_a_series_that_weekly_sums_would_lose_is_pointed_out():
    table = pd.DataFrame({"date": pd.date_range("2020-03-02", periods=14), "cases": 1})
    table.loc[[6, 13], "deaths"] = [2, 3]
    with pytest.warns(ej.DataWarning, match="`deaths` covers no week in full.*periods="):
        ej.read_data(table, weekly=True)
    assert list(ej.read_data(table, weekly=True, periods={"deaths": 7})["deaths"]) == [2, 3]


def test_a_part_that_cannot_be_built_can_return_its_error(read):
    content = "day,place,y\n1,A,5\n2,A,8\n1,B,5\n2,B,3\n"
    with pytest.raises(ej.DataError, match="For `B`"):
        read(content, split="place", to_counts=True)
    parts = read(content, split="place", to_counts=True, return_errors=True)
    assert parts["A"]["y"][1] == 3
    assert isinstance(parts["B"], ej.DataError) and "falls" in str(parts["B"])
