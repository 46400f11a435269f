"""How dates, weeks and numbers are spelled."""

import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

import epijax as ej


def dated(cells, header="date"):
    return f"{header};cases\n" + "".join(f"{cell};{n}\n" for n, cell in enumerate(cells))


def counts(cells, separator=";"):
    rows = [f'2020-03-{day:02}{separator}"{cell}"\n' for day, cell in enumerate(cells, 1)]
    return f"date{separator}cases\n" + "".join(rows)


def days(data):
    return list(data.dates.astype(str))


@pytest.mark.parametrize(
    "cells",
    [
        ("2020/3/12", "2020/3/13"),
        ("20200312", "20200313"),
        ("12/03/2020", "13/03/2020"),
        ("3/12/20", "3/13/20"),
        ("12-03-2020", "13-03-2020"),
        ("12.3.20", "13.3.20"),
        ("12 Mar 2020", "13th March 2020"),
        ("Thursday, March 12, 2020", "Fri Mar 13 2020"),
        ("12-Mar-20", "13MAR2020"),
        ("12. März 2020", "13 de marzo de 2020"),
        ("2020年3月12日", "２０２０年３月１３日"),
        ("43902", "43903.0"),
        ("2020-03-12", "43903"),
        ("2020-03-12T18:00:00", "2020-03-13 17:30"),
        ("3/12/2020 12:00:00 AM", "3/13/2020 11:59:00 PM"),
        ("2020-03-12T00:00:00+01:00", "2020-03-13T00:00:00+0100"),
        ("2020-03-11T19:00:00-05:00", "2020-03-13T00:00:00.000Z"),
        ("2020/03/12 00:00:00+00", "2020/03/13 00:00:00+00"),
    ],
    ids=lambda cells: cells[1],
)
def test_spellings_of_dates(read, cells):
    assert days(read(dated(cells))) == ["2020-03-12", "2020-03-13"]


@given(
    st.dates(datetime.date(1971, 1, 1), datetime.date(2025, 1, 1)),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y-%m-%d", "%d %b %Y"]),
    st.integers(2, 40),
)
def test_dates_are_read_rightly_or_refused(read, first, form, length):
    dates = pd.date_range(first, periods=length)
    try:
        data = read(dated(dates.strftime(form)))
    except ej.DataError as error:
        assert "date_format=" in str(error)
        data = read(dated(dates.strftime(form)), date_format=form)
    assert days(data) == list(dates.astype(str))


def test_day_and_month_either_way_round(read):
    content = dated(["01/01/2020", "02/01/2020"])
    with pytest.raises(
        ej.DataError, match='Row 3 .*`02/01/2020`.*date_format="dmy" for 2020-01-02'
    ):
        read(content)
    assert days(read(content, date_format="dmy")) == ["2020-01-01", "2020-01-02"]
    assert days(read(content, date_format="mdy")) == ["2020-01-01", "2020-02-01"]


def test_rows_that_are_not_kept_can_show_the_order(read):
    content = "date,region,cases\n02/01/2020,A,1\n13/01/2020,B,2\n"
    assert days(read(content, where={"region": "A"})) == ["2020-01-02"]


@pytest.mark.parametrize("cell", ["30/02/2020", "03/15/2020", "15/03/0202", "soon", "15/03", ""])
def test_a_row_of_data_without_a_date_is_refused(read, cell):
    content = dated(["13/03/2020", "14/03/2020", cell, "16/03/2020"])
    with pytest.raises(ej.DataError, match=f'Row 4 has .*{cell}.*missing="{cell}"'):
        read(content)
    assert_array_equal(read(content, missing=[cell])["cases"], [0, 1, nan, 3])


def test_a_count_of_unknown_date_is_reported(read):
    with pytest.warns(ej.DataWarning, match="Left out 1 row with no time in `date`, first row 4"):
        assert len(read(dated(["2020-03-01", "2020-03-02", "Date not known"]))) == 2


def test_a_mistyped_year_is_refused(read):
    cells = [f"2020-03-0{day}" for day in range(1, 7)] + ["2002-03-07"]
    with pytest.raises(ej.DataError, match="Row 8 is for 2002-03-07"):
        read(dated(cells))
    assert len(read(dated(cells), start="2020-01-01")) == 6
    assert days(read(dated(cells), start="2002-01-01"))[0] == "2002-03-07"


def test_numbers_that_could_be_dates(read):
    content = dated(["43902", "43903"], header="time")
    with pytest.raises(ej.DataError, match='Row 2 has the time 43902.*date_format="serial"'):
        read(content)
    assert days(read(content, date_format="serial")) == ["2020-03-12", "2020-03-13"]
    assert_array_equal(read(content, date_format="number").times, [43902, 43903])


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("week", [51, 52, 1, 2], "Row 4: `week` starts again"),
        ("month", [2, 1, 12, 11], "Row 4: `month` starts again"),
        ("time", [202052, 202101], "a year and a week"),
        ("week", ["2020.01", "2020.02"], "two ways to number"),
        ("date", ["01.03", "02.03"], "has no year"),
    ],
)
def test_a_calendar_is_not_taken_for_plain_numbers(read, header, cells, message):
    with pytest.raises(ej.DataError, match=message):
        read(dated(cells, header))
    assert read(dated(cells, header), date_format="number").times[0] == min(map(float, cells))


def test_a_slip_does_not_turn_thousands_into_decimals(read):
    with pytest.raises(ej.DataError, match="`1,234`, which could be 1.234 or 1234"):
        read(counts(["1,234", "1,50", "2,101", "1950"], ","))


def test_a_date_in_a_note_does_not_make_the_times_dates(read):
    assert_array_equal(read("Date,2020-04-01\nt,y\n1,5\n2,6\n2020-04-01,\n").times, [1, 2])


def test_hourly_reports_keep_their_hours(read):
    data = read(dated([f"2020-03-01 {hour:02}:00" for hour in (0, 6, 12, 18)]))
    assert_array_equal(data.times, [0, 0.25, 0.5, 0.75])


@pytest.mark.parametrize(
    ("header", "cells", "options", "first"),
    [
        ("week", ["2020-W53", "2021-W01"], {}, "2021-01-03"),
        ("week", ["2020-W53", "2021-W01"], {"weeks": "mmwr"}, "2021-01-02"),
        ("year_week", ["2020-53", "2021-01"], {"weeks": "iso"}, "2021-01-03"),
        ("epiweek", ["201453", "201501"], {"weeks": "mmwr"}, "2015-01-03"),
        ("Woche", ["KW 53/2015", "KW 1/2016"], {"weeks": "iso"}, "2016-01-03"),
        ("YEAR;WEEK", ["2014;53", "2015;1"], {"weeks": "mmwr"}, "2015-01-03"),
        ("MMWR Year;MMWR Week", ["2014;53", "2015;1"], {}, "2015-01-03"),
        ("ISO_WEEK;ISO_YEAR", ["52;2014", "1;2015"], {}, "2014-12-28"),
        ("a;b", ["2014;W52", "2015;W01"], {"time": ["a", "b"], "weeks": "iso"}, "2014-12-28"),
    ],
)
def test_a_week_is_dated_by_its_last_day(read, header, cells, options, first):
    data = read(dated(cells, header), **options)
    assert (days(data)[0], list(data.times), data.names) == (first, [0, 7], ("cases",))


def test_the_system_of_weeks_is_never_guessed(read):
    content = dated(["2014;52", "2014;53"], "year;week")
    with pytest.raises(ej.DataError, match='Row 2 is for week 52 of 2014.*weeks="iso"'):
        read(content)
    with pytest.raises(ej.DataError, match='Row 3: 2014 has no ISO week 53.*weeks="mmwr"'):
        read(content, weeks="iso")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("month", ["2020-01", "2020-03"]),
        ("period", ["Jan 2020", "March 2020"]),
        ("year;month", ["2020;1", "2020;March"]),
    ],
)
def test_a_month_is_dated_by_its_last_day(read, header, cells):
    data = read(dated(cells, header))
    assert days(data) == ["2020-01-31", "2020-02-29", "2020-03-31"]
    assert_array_equal(data["cases"], [0, nan, 1])


def test_year_month_and_day_in_columns(read):
    assert days(read(dated(["1;3;2020"], "day;month;year"))) == ["2020-03-01"]


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (["1,234.5", "12,34,567", "−3"], ",", [1234.5, 1234567, -3]),
        (["1.234,5", "2.000", "1,5e3"], ";", [1234.5, 2000, 1500]),
        (["1\u00a0234", "12\u202f345,5", "1'000"], ";", [1234, 12345.5, 1000]),
        (["304", "1.234", "9.220"], ";", [304, 1234, 9220]),
        (["304", "1,234"], ",", [304, 1234]),
        (["1,234", "2,500"], ",", [1234, 2500]),
        (["1.234", "2.500"], ",", [1.234, 2.5]),
        (["1", "2.718", "7.389"], ",", [1, 2.718, 7.389]),
        (["0,123", "1,234"], ";", [0.123, 1.234]),
        (["１２", "+3", "20.0000", ".5", "1E+02"], ",", [12, 3, 20, 0.5, 100]),
    ],
)
def test_spellings_of_numbers(read, cells, separator, values):
    assert_array_equal(read(counts(cells, separator))["cases"], values)


@pytest.mark.parametrize(
    ("cells", "separator"),
    [(["1.234", "2.345"], ";"), (["1.234", "2.345"], "\t"), (["1.234", "987"], ",")],
)
def test_a_mark_that_could_be_either(read, cells, separator):
    content = counts(cells, separator)
    with pytest.raises(ej.DataError, match='Row 2 of `cases` has `1.234`.*decimal="," for 1234'):
        read(content)
    assert read(content, decimal=",")["cases"][0] == 1234
    assert read(content, decimal=".")["cases"][0] == 1.234


def test_another_column_can_show_the_mark(read):
    assert read("date;cases;rate\n2020-03-01;1.234;0,5\n")["cases"] == [1234]


@pytest.mark.parametrize(
    "cell", ["about 7", "1*2", "12²", "(9)", "9-", "inf", "1e999", "5%", "9-1"]
)
def test_a_cell_that_is_no_number(read, cell):
    content = counts(["1", cell, "3"])
    with pytest.raises(ej.DataError, match="Row 3 of `cases`.*no number.*missing=") as error:
        read(content)
    assert f"`{cell}`" in str(error.value)
    assert_array_equal(read(content, missing=cell)["cases"], [1, nan, 3])


def test_a_number_with_a_footnote_is_read_and_pointed_out(read):
    content = "date;cases\n2020-03-01;304\n2020-03-02;2.050*\n2020-03-03;12 †\n* provisional;\n"
    with pytest.warns(ej.DataWarning, match=r"Row 3 of `cases` has `2.050\*`.* 2050.*1 more"):
        assert_array_equal(read(content)["cases"], [304, 2050, 12])
    assert_array_equal(read(content, missing=["2.050*", "12 †"])["cases"], [304, nan, nan])


@pytest.mark.parametrize("header", ["2019,2020,2021*", "2020-03-01,2020-03-02,2020-03-03 †"])
def test_a_date_with_a_footnote_keeps_its_column(read, header):
    data = read(f"region,{header}\nNorth,1,2,3\nSouth,4,5,6\n", where={"region": "North"})
    assert_array_equal(data["value"], [1, 2, 3])


def test_markers_are_missing_and_counted(read):
    content = counts(["7", "?", "NA", "?", "X", "", "#N/A", "-99", "0"])
    with pytest.warns(ej.DataWarning, match=r"5 values marked as missing: `\?` \(2\), `NA` \(1\)"):
        data = read(content, missing=-99)
    assert_array_equal(data["cases"], [7, *[nan] * 7, 0])
    read(content, missing=["?", "NA", "X", "#N/A", "-99"])  # and now without a warning


def test_labels_stay_as_written(read):
    content = "date,code,cases\n2020-03-01,NA,1\n2020-03-01,01,2\n2020-03-01,1,3\n2020-03-01,,4\n"
    parts = read(content, split="code")
    assert {k: v["cases"][0] for k, v in parts.items()} == {"NA": 1, "01": 2, "1": 3, "(blank)": 4}
    assert read(content, where={"code": "NA"})["cases"] == [1]
    assert read(content, where={"code": 1})["cases"] == [3]
