"""Files that could be read as something else than their authors meant. A warning is an error."""

import ast
import datetime
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import epijax as ej


def long(counts):
    """From the counts of each area, a table with a row for each day and area."""
    table = pd.DataFrame(counts).rename_axis(index="day", columns="area")
    return table.stack().rename("y").reset_index()


def hints(action):
    """The arguments that an error or a warning offers."""
    with pytest.raises((ej.DataError, ej.DataWarning)) as said:
        action()
    found = re.findall(r'(\w+)=("[^"]*"|\[[^]]*\]|\{[^}]*\}|True)', str(said.value))
    return [{name: ast.literal_eval(value)} for name, value in found]


def dates(data):
    return list(data.dates.astype(str))


def districts(areas, days, mean=60.0, seed=0):
    generator = np.random.default_rng(seed)
    means = mean * generator.lognormal(size=areas)
    return pd.DataFrame(generator.poisson(means, (days, areas))).add_prefix("d")


@pytest.mark.parametrize(
    ("areas", "days", "parts"),
    [(3, 4, [0, 1]), (20, 8, [1, 7, 12, 19]), (60, 90, range(0, 60, 7)), (300, 10, range(40, 70))],
)
def test_a_subtotal_is_found_among_areas_that_are_not_its_parts(areas, days, parts):
    counts = districts(areas, days)
    assert_array_equal(ej.read_data(long(counts), sum_over="area")["y"], counts.sum(axis=1))
    counts["Land"] = counts.iloc[:, list(parts)].sum(axis=1)
    with pytest.raises(ej.DataError, match="`Land` looks like the total of `d"):
        ej.read_data(long(counts), sum_over="area")
    for subtotals, rows in {"drop": counts.drop(columns="Land"), "keep": counts}.items():
        data = ej.read_data(long(counts), sum_over="area", subtotals=subtotals)
        assert_array_equal(data["y"], rows.sum(axis=1))


@pytest.mark.filterwarnings("ignore:.*missing in 1 sum")
def test_totals_are_found_at_any_depth_and_past_hidden_counts():
    counts = districts(8, 12).astype(float)
    counts["West"], counts["East"] = counts.iloc[:, :3].sum(axis=1), counts.iloc[:, 3:7].sum(axis=1)
    counts["Land"] = counts.West + counts.East
    counts["Union"] = counts.Land + counts.d7
    counts.iloc[2, 1] = np.nan
    with pytest.raises(ej.DataError, match="`Union` looks like the total"):
        ej.read_data(long(counts), sum_over="area")
    dropped = ej.read_data(long(counts), sum_over="area", subtotals="drop")
    assert_array_equal(dropped["y"], counts.iloc[:, :8].sum(axis=1, skipna=False))


def test_a_total_is_found_across_columns_and_in_other_kinds_of_sum():
    counts = districts(4, 9)
    table = long(counts.assign(Total=counts.sum(axis=1)))
    uneven = counts.mask(np.eye(9, 4, dtype=bool))
    subtotal = long(counts.assign(Land=counts.d0 + counts.d2))
    for options in ({"repeats": "sum"}, {"line_list": True, "columns": "y"}):
        for rows in (table, long(uneven.assign(all=uneven.sum(axis=1))).dropna(), subtotal):
            with pytest.raises(ej.DataError, match="total of"):
                ej.read_data(rows, **options)
        assert_array_equal(ej.read_data(long(counts), **options)["y"], counts.sum(axis=1))
    table = long(counts.assign(own=counts.d0 + counts.d1))
    table["land"] = table.area.map({"d2": "B", "d3": "C"}).fillna("A")
    with pytest.raises(ej.DataError, match="`own` looks like the total"):
        ej.read_data(table, sum_over=["land", "area"])


def test_subtotals_with_a_few_cases_of_unknown_district_are_found():
    counts = districts(6, 14)
    counts["Land"] = counts.d0 + counts.d3 + np.arange(14) % 3
    counts["Union"] = counts.Land + counts.d1 + np.arange(14) % 2
    with pytest.raises(ej.DataError, match="`Union` looks like the total"):
        ej.read_data(long(counts), sum_over="area")
    lines = pd.DataFrame(np.arange(20)[:, None] * [1, 1, 2, 0] + [20, 30, 51, 7])
    assert_array_equal(ej.read_data(long(lines), sum_over="area")["y"], lines.sum(axis=1))


def test_age_groups_that_overlap_are_found_by_their_names():
    def add(*labels):
        return ej.read_data(long({label: [1] for label in labels}), sum_over="area")["y"]

    assert add("<1", "1-4", "5-14", "15+") == add("0-5 months", "6-11 months", "1-9", "10+") == 4
    assert add("1-2", "1-10") == 2
    with pytest.raises(ej.DataError, match="`65\\+` looks like the total of `85\\+`"):
        add("0-64", "65+", "85+")
    with pytest.raises(ej.DataError, match="list in `where`"):  # as 65 to 84 would be lost
        ej.read_data(long({"65+": [5], "85+": [1]}), sum_over="area", subtotals="drop")


@given(st.integers(6, 40), st.integers(2, 30), st.sampled_from([0.1, 2, 50]), st.booleans())
def test_independent_areas_hold_no_total(areas, days, mean, running):
    counts = districts(areas, days, mean)
    counts = counts.cumsum() if running else counts
    assert_array_equal(ej.read_data(long(counts), sum_over="area")["y"], counts.sum(axis=1))


def test_rates_are_not_added_up():
    table = long(districts(2, 3) / 7).rename(columns={"y": "cases per 100k"})
    with pytest.raises(ej.DataError, match="looks like a rate"):
        ej.read_data(table, sum_over="area")
    with pytest.warns(ej.DataWarning, match="looks like a rate.*left out"):
        assert ej.read_data(table.assign(n=[3, 5] * 3), sum_over="area").names == ("n",)


@pytest.mark.parametrize(
    "options", [{"sum_over": "area"}, {"repeats": "sum"}, {"line_list": True, "columns": "y"}]
)
def test_a_negative_code_is_not_hidden_in_a_sum(options):
    table = long({"A": [12, -9, 20], "B": [30, 33, 35]})
    (hint,) = hints(lambda: ej.read_data(table, **options))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing in 1 sum")
        assert_array_equal(ej.read_data(table, **options, **hint)["y"], [42, np.nan, 55])
    assert ej.read_data(table, **options, negatives="zero")["y"].tolist() == [42, 33, 55]
    assert ej.read_data(table, **options, negatives="keep")["y"].tolist() == [42, 24, 55]


def test_a_negative_code_is_seen_among_measurements_and_in_a_constant():
    table = long({"A": [1.5, -999], "B": [3.5, 2000.25]})
    assert hints(lambda: ej.read_data(table, sum_over="area")) == [{"negatives": "missing"}]
    table = long({"A": [1, 2], "B": [3, 5]}).assign(n=[-9, 500] * 2)
    with pytest.raises(ej.DataError, match="constant `n` is -9 in row 1"):
        ej.read_data(table, sum_over="area", constants={"n": "n"})


def test_a_line_list_is_offered_only_where_it_adds_up_the_counts():
    table = long({"A": [12, 7, 20], "B": [30, np.nan, 35]}).rename(columns={"y": "cases"})
    absent, options = table.dropna(), {"sum_over": "area", "columns": "cases"}
    (hint,) = hints(lambda: ej.read_data(absent, **options))
    assert ej.read_data(absent, **options, **hint)["cases"].tolist() == [42, 7, 55]
    assert hints(lambda: ej.read_data(table, **options)) == []
    assert hints(lambda: ej.read_data(absent, sum_over="area")) == []
    assert {"line_list": True} not in hints(lambda: ej.read_data(absent))
    hint, _ = hints(lambda: ej.read_data(absent, line_list=True))
    assert ej.read_data(absent, line_list=True, **hint)["cases"].tolist() == [42, 7, 55]


@pytest.mark.parametrize("code", [-9, 0])
def test_a_code_in_a_running_total_does_not_drop_the_totals_before_it(read, code):
    content = f"day,y\n1,10\n2,18\n3,31\n4,{code}\n5,45\n"
    options = {"to_counts": True, "revisions": "drop_high"}
    (hint,) = hints(lambda: read(content, **options))
    assert_array_equal(read(content, **options | hint)["y"], [np.nan, 8, 13, np.nan, 14])


@pytest.mark.parametrize(("one", "other"), [("1", "-1"), ("HIV", "HIV-"), ("15", "1 - 5")])
def test_a_sign_is_no_matter_of_spelling(one, other):
    table = long({one: [1, 2], other: [5, 9]})
    assert ej.read_data(table, where={"area": one})["y"].tolist() == [1, 2]
    assert len(ej.read_data(table, split="area")) == 2


MONTHS = pd.date_range("2021-01-01", periods=4, freq="MS")
MONTH_ENDS = ["2021-01-31", "2021-02-28", "2021-03-31", "2021-04-30"]
WEEKS = pd.date_range("2021-03-01", periods=4, freq="7D")
WEEK_ENDS = ["2021-03-07", "2021-03-14", "2021-03-21", "2021-03-28"]
SATURDAYS = ["2021-03-06", "2021-03-13", "2021-03-20", "2021-03-27"]


@pytest.mark.parametrize(
    ("columns", "ends"),
    [
        ({"from": MONTHS, "to": MONTH_ENDS}, MONTH_ENDS),
        ({"alkaen": WEEKS, "asti": WEEK_ENDS}, WEEK_ENDS),
        ({"asti": WEEK_ENDS, "alkaen": WEEKS}, WEEK_ENDS),
        ({"date": WEEKS, "end_date": WEEK_ENDS}, WEEK_ENDS),
        ({"updated": WEEKS[[3] * 4], "calendar week": WEEK_ENDS}, WEEK_ENDS),
        ({"Week commencing": WEEKS}, WEEK_ENDS),
        ({"week_of": WEEKS}, WEEK_ENDS),
        ({"week": [9, 10, 11, 12], "date": WEEKS}, WEEK_ENDS),
        ({"year_week": [f"2021-W{n:02}" for n in range(9, 13)], "date": WEEKS}, WEEK_ENDS),
        ({"dia": WEEKS - pd.Timedelta(days=1), "SE": range(202109, 202113)}, SATURDAYS),
        ({"date": WEEKS - pd.Timedelta(days=1), "MMWR week": range(9, 13)}, SATURDAYS),
        ({"month": MONTHS}, MONTH_ENDS),
        (
            {"quarter": pd.date_range("2021-01-01", periods=4, freq="QS")},
            ["2021-03-31", "2021-06-30", "2021-09-30", "2021-12-31"],
        ),
    ],
)
def test_the_hint_dates_a_period_by_its_end(columns, ends):
    table = pd.DataFrame(columns | {"y": [1, 2, 3, 4]})
    hint, *_ = hints(lambda: ej.read_data(table))
    assert dates(ej.read_data(table, **hint)) == ends


def test_dates_that_may_be_ends_stay():
    table = pd.DataFrame({"date": WEEKS, "report date": WEEK_ENDS, "y": 1})
    assert ej.read_data(table).dates.equals(WEEKS)
    sundays = pd.DataFrame({"date": WEEK_ENDS, "week": range(9, 13), "y": 1})  # which end ISO's
    assert dates(ej.read_data(sundays)) == WEEK_ENDS
    assert ej.read_data(pd.Series(1, MONTHS), dated_by="end").dates.equals(MONTHS)


@pytest.mark.parametrize(
    ("week", "options", "end"),
    [
        ("2021-10", {"date_format": "%Y-%W"}, "2021-03-14"),
        ("10/21", {"date_format": "%U/%y"}, "2021-03-13"),
        ("2020-00", {"date_format": "%Y-%W"}, "2020-01-05"),
        ("2020 T53", {"date_format": "%G T%V"}, "2021-01-03"),
        ("2020-10", {"date_format": "%Y-%W", "weeks": "iso"}, "2020-03-08"),
        ("2020-U53", {"weeks": "iso"}, "2021-01-03"),
        ("2020", {"date_format": "%Y"}, "2020-12-31"),
    ],
)
def test_codes_for_weeks_and_years(read, week, options, end):
    assert dates(read(f"week,y\n{week},4\n", **options)) == [end]


def test_minutes_in_place_of_the_month_are_refused(read):
    with pytest.raises(ej.DataError, match="a day and no month"):
        read("date,y\n2021-10-11,4\n", date_format="%Y-%M-%d")


def test_a_week_of_strptime_that_is_no_iso_week_is_pointed_out(read):
    assert hints(lambda: read("week,y\n2020-10,4\n", date_format="%Y-%W")) == [{"weeks": "iso"}]


@pytest.mark.parametrize(
    ("first", "formats"), [(43904, ["serial", "number"]), (130399, ["number"])]
)
def test_only_formats_that_fit_are_offered(read, first, formats):
    name = "t" if "serial" in formats else "date"
    offered = hints(lambda: read(f"{name},y\n{first},1\n{first + 1},2\n"))
    assert [hint["date_format"] for hint in offered] == formats


@pytest.mark.parametrize("header", ["date,y", "onset,y", "# onset,y"])
@pytest.mark.parametrize(
    "top",
    [
        '# {"kind":"weekly","area":"whole","unit":"cases","state":"draft","lang":"fr","by":"lab"}',
        "# 11111;22222;33333;44444;55555;66666;77777;88888;99999",
        '# He said,"provisional\n# 1,2\n# 3,4\n# 5,6',
        "Cases by region, week, age, sex, source, method, laboratory, state",
        "Seasons,2019,2020,2021",
        "Cases, all ages,,,\nSource: the agency, its labs, its wards, its clinics",
    ],
)
def test_comments_and_titles_with_separators(read, top, header):
    data = read(f"{top}\n{header}\n2021-03-01,4\n# revised, 5, 3\n2021-03-02,6\n")
    assert data.names == ("y",) and data["y"].tolist() == [4, 6]


@pytest.mark.parametrize("line", ["# revised, 5", "#revised,5,7", "#2021-03-02,5"])
def test_a_comment_among_the_rows_is_no_row(read, line):
    assert read(f"date,y\n2021-03-01,4\n{line}\n2021-03-02,6\n")["y"].tolist() == [4, 6]


def test_a_date_too_wide_for_its_column_is_no_comment(read):
    with pytest.raises(ej.DataError, match="`########`, which is no date"):
        read("date,y\n2021-03-01,4\n########,5\n2021-03-03,6\n")


@pytest.mark.parametrize("mark", ["-", "–", ".", "nil", "None"])
def test_a_mark_can_stand_for_zero(read, mark):
    content = f"day;y\n1;{mark}\n2;{mark}\n3;7\n4;{mark}\n"
    assert read(content, **hints(lambda: read(content))[-1])["y"].tolist() == [0, 0, 7, 0]


def test_zeros_reach_every_cell(read):
    assert read("day,y\n1,\n2,z\n3,z\n4,7\n", zeros=["", "z"])["y"].tolist() == [0, 0, 0, 7]
    wide = read("area,2021-03-01,2021-03-02\nA,1,2\nB,-,-\n", zeros="-", split="area")
    assert wide["B"]["value"].tolist() == [0, 0]


@pytest.mark.parametrize(
    "label", ["09-May", "Oct-19", "05. Sep", "5/9/2021", datetime.datetime(2021, 5, 9), 44325]
)
@pytest.mark.parametrize("options", [{"strata": "area"}, {"where": {"area": "0-4"}}])
def test_a_label_that_became_a_date_is_pointed_out(label, options):
    with pytest.warns(ej.DataWarning, match="spreadsheet turned into a date"):
        ej.read_data(long({"0-4": [1, 2], label: [3, 5], "65+": [9, 1]}), **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("date,0-4,05-Sep,15+\n2021-03-01,1,2,3\n", {}),
        ("date,2021-01-04,2021-05-09,2014-10-01,15+\n2021-03-01,1,2,3,4\n", {}),
        ("day,ward,y\n1,A1,4\n1,01-Mar,5\n", {"split": "ward"}),
    ],
)
def test_a_name_or_a_code_that_became_a_date_is_pointed_out(read, content, options):
    with pytest.warns(ej.DataWarning, match="spreadsheet turned into a date"):
        read(content, **options)


@pytest.mark.parametrize(
    ("first", "last", "step", "swapped"),
    [
        ("2021-03-20", "2021-04-20", 1, range(12, 24)),
        ("2021-03-01", "2021-03-20", 1, range(12)),
        ("2021-12-01", "2021-12-20", 1, range(12)),
        ("2021-03-20", "2021-04-02", 1, [12, 13]),
        ("2021-01-01", "2021-06-30", 1, [63]),
        ("2021-03-14", "2021-05-30", 7, [3, 4, 7, 8]),
        ("2021-03-14", "2021-06-30", 14, [2, 4]),
        ("2021-03-14", "2021-04-30", 4, [5, 7]),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_run_of_swapped_days_and_months_is_refused(first, last, step, swapped, direction):
    days = pd.date_range(first, last, freq=f"{step}D")
    written = [f"{d:%Y-%d-%m}" if i in swapped else f"{d:%Y-%m-%d}" for i, d in enumerate(days)]
    with pytest.raises(ej.DataError, match="day and month were probably swapped"):
        ej.read_data(pd.DataFrame({"date": written[::direction] * 2, "y": 1}), repeats="first")


@given(st.integers(0, 365), st.integers(3, 120), st.sampled_from(["D", "7D", "B", "ME", "MS"]))
def test_dates_in_order_are_not_taken_for_swapped(offset, rows, step):
    days = pd.date_range(pd.Timestamp(2020, 1, 1) + pd.Timedelta(days=offset), None, rows, step)
    table = pd.DataFrame({"date": [*days, *days], "area": np.repeat(["A", "B"], rows), "y": 1})
    assert ej.read_data(table, sum_over="area", dated_by="end")["y"][0] == 2


def test_no_hint_adds_up_versions_or_copies_or_counts_the_rows_of_a_table(read):
    content = "date,issued,y\n2021-03-01,2021-03-02,4\n2021-03-01,2021-03-09,6\n"
    (hint,) = hints(lambda: read(content))
    assert read(content, **hint)["y"].tolist() == [6]
    assert hints(lambda: read("day,version,y\n1,1,4\n1,2,6\n")) == []
    assert hints(lambda: read("day,y\n1,4\n1,4\n2,6\n")) == [{"repeats": "first"}]
    table = long(districts(2, 4))
    assert {"line_list": True} not in hints(lambda: ej.read_data(table))
    with pytest.raises(ej.DataError, match="same number of rows"):
        ej.read_data(table, line_list=True)


@pytest.mark.parametrize("city", ["Köln", "Liège", "Málaga", "Tromsø", "Côte d’Ivoire"])
def test_a_western_name_among_few_words_is_guessed_rightly(read, city):
    content = "day,city,y\n" + "".join(f"{day},{city},4\n{day},Bern,1\n" for day in (1, 2, 3))
    with pytest.warns(ej.DataWarning, match="cp1252, which is a guess.*encoding="):
        assert city in read(content.encode("cp1252"), split="city")


def test_text_is_never_decoded_by_an_unsaid_guess(read):
    content = "day,city,y\n" + "1,Opole,2\n" * 30_000 + "2,Łódź,4\n"
    for file in (io.StringIO(content), io.BytesIO(content.encode())):
        assert ej.read_data(file, where={"city": "Łódź"})["y"] == [4]
    with pytest.raises((ej.DataError, ej.DataWarning), match="which is a guess"):
        read(content.encode("cp1250"), where={"city": "Łódź"})
    assert read(content.encode("cp1250"), where={"city": "Łódź"}, encoding="cp1250")["y"] == [4]
    with pytest.raises(ej.DataError, match="not in the encoding utf-8"):
        read(content.encode("cp1250"), where={"city": "Opole"}, encoding="utf-8")
