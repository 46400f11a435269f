"""Triangles, new reports and line lists, against sums worked out from the cases behind them."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import epijax as ej

ROWS, DELAYS = 16, 5
NEW = np.random.default_rng(0).poisson([40, 25, 12, 5, 1], (ROWS, DELAYS)).astype(float)
TO_COME = np.add.outer(np.arange(ROWS), np.arange(DELAYS)) >= ROWS
DAYS, WEEKS = (pd.date_range("2024-01-07", periods=ROWS, freq=step) for step in ("D", "7D"))


def read(text, **options):
    return ej.read_data(io.BytesIO(text.encode()), **options)


def triangle(names, cells=NEW, dates=DAYS, corner=np.nan):
    table = pd.DataFrame(np.where(TO_COME, corner, cells), columns=list(names))
    return table.assign(onset=dates)[["onset", *table]]


def long_table(dates=DAYS, cells=NEW):
    row, delay = np.nonzero(~TO_COME)
    columns = {"onset": dates[row], "report": dates[row + delay], "count": cells[row, delay]}
    return pd.DataFrame(columns | {"delay": delay})


def assert_vintages(data, dates=DAYS, new=NEW):
    (name,) = data.names
    for last, date in enumerate(dates):
        expected = [new[row, : last - row + 1].sum() for row in range(last + 1)]
        assert_array_equal(data.as_of(date)[name], expected)
    assert_array_equal(data[name], expected)
    assert data.vintages.index.get_level_values("as_of").max() == dates[-1]


@pytest.mark.parametrize("corner", [np.nan, 0])
@pytest.mark.parametrize("sums", [False, True])
@pytest.mark.parametrize(
    ("form", "dates"),
    [("value_{}d", DAYS), ("value_{}w", WEEKS), ("d{}", WEEKS), ("delay_{}", DAYS), ("{}", DAYS)],
)
def test_a_triangle_needs_no_arguments(form, dates, sums, corner):
    cells = NEW.cumsum(axis=1) if sums else NEW
    table = triangle(map(form.format, range(DELAYS)), cells, dates, corner)
    assert_vintages(read(table.to_csv(index=False, na_rep="NA")), dates)


@pytest.mark.parametrize("last", ["value_>3d", "value_.3d", "value_4+"])
def test_an_open_last_column_is_not_dated_after_the_last_release(last):
    table = triangle([*map("value_{}d".format, range(4)), last])
    assert_vintages(ej.read_data(table))
    table.loc[ROWS - 4, last] = 7
    data = ej.read_data(table, columns="admissions")
    assert data["admissions"][-4] == NEW[-4, :4].sum() + 7
    assert data.vintages.index.get_level_values("as_of").max() == DAYS[-1]


@pytest.mark.parametrize("first", ["value_-1w", "value_.1w"])
def test_a_week_that_is_published_before_it_ends(first):
    data = ej.read_data(triangle([first, *map("value_{}w".format, range(4))], dates=WEEKS))
    assert_vintages(data, WEEKS - pd.Timedelta(days=7))


def test_delays_in_days_beside_weekly_rows():
    assert_vintages(ej.read_data(triangle(["d0", "d7", "d14", "d21", "d28"], dates=WEEKS)), WEEKS)
    ages = (WEEKS[-1] - WEEKS).days
    cells = np.where(np.arange(20) <= ages.to_numpy()[:, None], np.arange(20.0, 0, -1), np.nan)
    table = pd.DataFrame(cells, WEEKS.rename("date")).add_prefix("delay_")
    assert ej.read_data(table).as_of(WEEKS[0] + pd.Timedelta(days=1))["value"].tolist() == [39]
    with pytest.raises(ej.DataError, match='delay_unit="days"'):
        ej.read_data(table[:4])
    assert ej.read_data(table[:4], delay_unit="weeks").as_of(WEEKS[1])["value"].tolist() == [39, 20]


def test_months_and_numbered_times():
    months = pd.date_range("2023-01-31", periods=ROWS, freq="ME")
    names = [f"delay_{delay}" for delay in range(DELAYS)]
    assert_vintages(ej.read_data(triangle(names, dates=months)), months)
    times = np.arange(1, ROWS + 1)
    assert_vintages(ej.read_data(triangle(names, dates=times), time="onset"), times)


def test_strata_corrections_and_blanks_for_zero():
    names, other = [f"value_{delay}d" for delay in range(DELAYS)], NEW.copy()
    other[3, 2], other[5, 0] = -9, 0
    parts = {"a": triangle(names), "b": triangle(names, other)}
    table = pd.concat(parts, names=["place", None]).reset_index("place").replace(0, np.nan)
    assert_vintages(ej.read_data(table, split="place")["b"], new=other)
    assert_vintages(ej.read_data(table, sum_over="place"), new=NEW + other)
    assert ej.read_data(table, strata="place").as_of(DAYS[5])["value"][5].tolist() == [NEW[5, 0], 0]
    with pytest.raises(ej.DataError, match=r"differ in `place`\. Keep one"):
        ej.read_data(table)


def test_an_absent_date_is_missing_unless_the_triangle_is_of_a_line_list():
    table = triangle([f"d{delay}" for delay in range(DELAYS)]).drop(3)
    assert np.isnan(ej.read_data(table)["value"][3])
    assert_vintages(ej.read_data(table, line_list=True), new=NEW * (np.arange(ROWS) != 3)[:, None])


def test_what_could_be_read_in_two_ways_is_refused():
    even = np.random.default_rng(1).poisson(500, NEW.shape).astype(float)
    table = triangle([f"d{delay}" for delay in range(DELAYS)], even)
    with pytest.raises(ej.DataError, match='triangle="new"'):
        ej.read_data(table)
    assert_vintages(ej.read_data(table, triangle="new"), new=even)
    whole = triangle(range(DELAYS))[:8]
    with pytest.raises(ej.DataError, match="could be the delays"):
        ej.read_data(whole)
    assert ej.read_data(whole, columns=["0", "1"]).names == ("0", "1")
    assert_array_equal(ej.read_data(whole, triangle="new")["value"], NEW[:8].sum(axis=1))


@pytest.mark.parametrize("form", ["age_{}", "d1{}", "cases_{}7d"])
def test_other_numbered_columns_stay_series(form):
    assert len(ej.read_data(triangle(map(form.format, range(1, 6)))[:8]).names) == DELAYS


@pytest.mark.parametrize("dates", [DAYS, WEEKS])
def test_a_long_table_of_new_reports_or_of_running_sums(dates):
    table, sums = long_table(dates), long_table(dates, NEW.cumsum(axis=1))
    by_delay = {"time": "onset", "report_delay": "delay"}
    assert_vintages(ej.read_data(table, as_of="report", line_list=True), dates)
    assert_vintages(ej.read_data(table.query("count > 0"), **by_delay, line_list=True), dates)
    assert_vintages(ej.read_data(sums, as_of="report"), dates)
    assert_vintages(ej.read_data(sums, **by_delay), dates)
    unnamed = table.rename(columns={"count": "flu"})
    assert_vintages(ej.read_data(unnamed, as_of="report", line_list=True), dates)
    with pytest.raises(ej.DataError, match='report_delay="delay"'):
        ej.read_data(table.drop(columns="report"))


def test_the_corner_of_a_melted_triangle_is_no_release():
    table = triangle(range(DELAYS)).melt("onset", var_name="delay", value_name="count")
    assert_vintages(ej.read_data(table, report_delay="delay", line_list=True))
    assert_vintages(ej.read_data(table.fillna(0), report_delay="delay", line_list=True))


def test_snapshots_are_not_added_up():
    rows = [(DAYS[i], DAYS[j], NEW[i, : j - i + 1].sum()) for j in range(ROWS) for i in range(j)]
    table = pd.DataFrame(rows, columns=["date", "as_of", "cases"])
    with pytest.raises(ej.DataError, match="counted again"):
        ej.read_data(table, as_of="as_of", line_list=True)


CASES = st.tuples(st.integers(0, 12), st.integers(0, 6), st.sampled_from("ab"))


@settings(max_examples=15, deadline=None)
@given(st.lists(CASES, min_size=1, max_size=25))
def test_each_vintage_of_a_line_list_counts_the_cases_known_by_then(cases):
    onset, delay, place = map(np.array, zip(*cases, strict=True))
    dates, report = pd.date_range("2024-03-01", periods=20), onset + delay
    table = pd.DataFrame({"onset": dates[onset], "report": dates[report], "place": place})
    parts = ej.read_data(table, as_of="report", line_list=True, split="place")
    for name, data in parts.items():
        for day in range(report.min(), report.max() + 1):
            known = np.bincount(onset[(report <= day) & (place == name)], minlength=day + 1)
            assert_array_equal(data.as_of(dates[day])["cases"], known[onset.min() :])


def test_no_case_is_known_before_its_day_and_swapped_dates_are_refused():
    table = pd.DataFrame({"onset": DAYS[[0, 0, 3, 1]], "report": DAYS[[1, 2, 1, 5]]})
    data = ej.read_data(table, as_of="report", line_list=True)
    assert data.as_of(DAYS[2])["cases"].tolist() == [2, 0, 0]
    assert data["cases"].tolist() == [2, 1, 0, 1, 0, 0]
    with pytest.raises(ej.DataError, match="before their own date"):
        ej.read_data(table, as_of="onset", line_list=True)


def test_the_later_of_two_releases_in_a_day_counts():
    rows = "2025-01-02,2025-01-03 17:00,95\n2025-01-01,2025-01-02 09:00,90\n"
    data = read(f"date,as_of,y\n{rows}2025-01-02,2025-01-03 09:00,80\n", as_of="as_of")
    assert data["y"].tolist() == data.as_of("2025-01-03")["y"].tolist() == [90, 95]
    assert data.as_of("2025-01-03 12:00")["y"].tolist() == [90, 80]


def test_a_case_with_no_date_of_report_is_left_out_only_when_asked():
    text = "onset,report\n2024-03-01,2024-03-02\n2024-03-01,\n2024-03-02,2024-03-02\n"
    with pytest.raises(ej.DataError, match=r"Row 3 .* `missing`"):
        read(text, as_of="report", line_list=True)
    assert read(text, as_of="report", line_list=True, missing="")["cases"].tolist() == [1, 1]


def test_of_running_sums_and_new_reports_side_by_side_only_the_new_add_up():
    table = long_table(cells=NEW.cumsum(axis=1) + 500).rename(columns={"count": "confirm"})
    with pytest.raises(ej.DataError, match="counted again"):
        ej.read_data(table, as_of="report", line_list=True)
    table["new_confirm"] = long_table()["count"]
    assert_vintages(ej.read_data(table, as_of="report", line_list=True))


def test_a_matrix_with_the_dates_as_its_row_names():
    assert_vintages(read(triangle(range(DELAYS)).set_index("onset").rename_axis(None).to_csv()))


@pytest.mark.parametrize(
    ("column", "date", "cause", "remedy"),
    [
        ("report", "2024-02-20", "Row 72 was reported on 2024-02-20", {"missing": "2024-02-20"}),
        ("onset", "2024-01-25", "Row 72 is for 2024-01-25, which is after", {"end": "2024-01-22"}),
    ],
)
def test_one_mistyped_date_does_not_end_a_line_list_in_zeros(column, date, cause, remedy):
    slip = {"onset": DAYS[3], "report": DAYS[4], "count": 1, column: pd.Timestamp(date)}
    text = pd.concat([long_table(), pd.DataFrame([slip])]).to_csv(index=False)
    with pytest.raises(ej.DataError, match=cause):
        read(text, as_of="report", line_list=True)
    assert_vintages(read(text, as_of="report", line_list=True, **remedy))


def test_a_backlog_after_a_silence_is_no_slip():
    backlog = {"onset": DAYS[-1], "report": DAYS[-1] + pd.Timedelta(days=10), "count": 500}
    table = pd.concat([long_table(), pd.DataFrame([backlog])])
    assert len(ej.read_data(table, as_of="report", line_list=True)) == ROWS + 10


def test_snapshots_with_their_two_dates_swapped_are_refused():
    table = long_table(cells=NEW.cumsum(axis=1)).drop(columns="delay")
    with pytest.raises(ej.DataError, match="`time` names the column of the earlier date"):
        ej.read_data(table, time="report", as_of="onset")
    wide = table.astype({"report": str}).pivot(index="onset", columns="report", values="count")
    with pytest.raises(ej.DataError, match="If it is that of a release"):
        ej.read_data(wide.reset_index(), as_of="onset")
