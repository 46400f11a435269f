"""Ranges, spans and repeated times, from files and from Python."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epijax as ej


def read(content, **options):
    return ej.read_data(io.BytesIO(content.encode()), **options)


def cells(data, name="y"):
    return [x if isinstance(x, str) else f"{x:g}" for x in data.to_dataframe()[name]]


def column(values):
    return "day;y\n" + "".join(f"{day};{value}\n" for day, value in enumerate(values))


SPELLINGS = {
    "<5": "<5", "<= 5": "<=5", "≤5": "<=5", "1-9": "1 to 9", "1–9": "1 to 9", "1 to 9": "1 to 9",
    ">1000": ">1000", "1000+": ">=1000", "≥ 10": ">=10", "<0.5": "<0.5", "fewer than 3": "<3",
    "＜5": "<5", "<5*": "<5", "1 to <5": "1 to 4", "-2 to -1": "-2 to -1", "<1e-3": "<0.001",
}  # fmt: skip


@pytest.mark.parametrize("source", ["text", "frame", "workbook", "memory"])
def test_each_spelling_of_a_range_is_read_in_each_format(source, tmp_path):
    values = [12, *SPELLINGS]
    frame = pd.DataFrame({"day": range(len(values)), "y": values})
    if source == "workbook":
        frame.to_excel(tmp_path / "a.xlsx", index=False)
    data = {
        "text": lambda: read(column(values)),
        "frame": lambda: ej.read_data(frame),
        "workbook": lambda: ej.read_data(tmp_path / "a.xlsx"),
        "memory": lambda: ej.Observations(frame["day"], {"y": values}),
    }[source]()
    assert cells(data) == ["12", *SPELLINGS.values()]
    assert cells(ej.read_data(data.to_dataframe())) == cells(data)


def test_the_ends_of_a_range_take_the_decimal_mark_of_their_column():
    assert cells(read(column(["1,25", "<0,5", ">1.000"]))) == ["1.25", "<0.5", ">1000"]


def test_age_groups_stay_labels_and_a_column_of_hidden_counts_is_a_series():
    data = read("day,age,group,y,z\n1,<5,0-4,7,<5\n2,<5,0-4,1-9,<5\n")
    assert data.names == ("y", "z")
    assert read("day,y\n1,1-9\n2,10-19\n").names == ("y",)


def test_a_limit_of_detection_is_a_number_or_a_column():
    content = "day,y,lod\n1,<LOD,0.5\n2,0.2,0.25\n3,0.4,0.25\n"
    assert cells(read(content, limits={"y": "lod"})) == ["<0.5", "<0.25", "0.4"]
    assert cells(read(content, limits={"y": 0.4})) == ["<0.4", "<0.4", "<0.4"]
    with pytest.raises(ej.DataError, match="Row 2 of `y` has `<LOD`.*limits="):
        read(content)
    with pytest.raises(ej.DataError, match='Row 3 of `y` has `ND`.*zeros="ND".*missing="ND"'):
        read(column([2, "ND"]), limits={"y": 0.5})
    assert cells(read(column([2, "ND"]), limits={"y": 0.5}, zeros="ND")) == ["2", "<0.5"]
    data = ej.Observations([2, 1, 3], {"y": [0.1, 3, pd.Interval(4, np.inf)]}, limits={"y": 0.5})
    assert cells(data) == ["3", "<0.5", ">4"]


@settings(max_examples=20, deadline=None)
@given(st.lists(st.integers(0, 12), min_size=28, max_size=28))
def test_sums_over_groups_and_weeks_span_all_that_their_parts_allow(counts):
    counts = np.reshape(counts, (14, 2))
    dates = pd.date_range("2024-01-01", periods=14).repeat(2)
    written = [f"{n}" if n >= 5 else "<5" for n in counts.ravel()]
    frame = pd.DataFrame({"date": dates, "sex": ["f", "m"] * 14, "y": written})
    data = ej.read_data(frame, columns="y", sum_over="sex", weekly=True)
    for week, cell in zip(counts.reshape(2, -1), cells(data), strict=True):
        known, hidden = week[week >= 5].sum(), np.sum(week < 5)
        if known:
            assert cell == (f"{known} to {known + 4 * hidden}" if hidden else f"{known}")
        else:
            assert data._ranges["y"][..., 2:].tolist().count([0, 56])


def test_running_totals_and_their_rises():
    assert cells(read(column(["<5", "<5", 7, 12]), to_counts=True)) == [
        "nan", "0 to 4", "3 to 7", "5",
    ]  # fmt: skip
    assert cells(read(column([3, "<5", 2]), to_totals=True)) == ["3", "3 to 7", "5 to 9"]


def test_ranges_follow_vintages_slices_and_forecasts_and_are_leaves():
    data = read("day,as_of,y\n1,1,<5\n2,2,<5\n1,3,2\n3,3,8\n", as_of="as_of")
    assert (cells(data), cells(data.as_of(2))) == (["2", "<5", "8"], ["<5", "<5"])
    assert data.vintages["y"].tolist() == ["<5", 2, "<5", 8]
    assert cells(data._rows(slice(1, None))._extended(1)) == ["<5", "8", "nan"]
    other = read(column(["<3", 9, 9]))
    assert jax.tree.structure(other) == jax.tree.structure(read(column([7, 6, "1-4"])))


SURVEYS = """start,end,positive,tested
2021-03-08,2021-03-14,30,400
2021-03-01,2021-03-14,11,200
2021-03-08,2021-03-14,8,100
2021-04-20,2021-04-20,90,500
"""


def test_surveys_keep_their_rows_and_spans():
    with pytest.raises(ej.DataError, match='Rows 2 and 4.*repeats="keep"'):
        read(SURVEYS, since="start")
    data = read(SURVEYS, since="start", repeats="keep")
    assert (data["positive"].tolist(), data.times.tolist()) == ([11, 30, 8, 90], [0, 0, 0, 37])
    np.testing.assert_allclose(data.average(lambda t: t**2), [169 / 3, 12, 12, 37**2])
    with pytest.raises(ej.DataError, match="Row 2 starts after it ends"):
        read(SURVEYS, time="start", since="end")


@pytest.mark.parametrize(
    "bands",
    [["<1", "1-4", "5-14", "15+"], ["0-1", "1-5", "5-15", "15+"], [0, "1-4", "5-14 y", "15+"]],
)
def test_bands_of_ages_are_spans(bands):
    frame = pd.DataFrame({"Age group": bands, "positive": [1, 5, 20, 40], "tested": 50})
    with pytest.raises(ej.DataError, match=r"`15\+` has no end.*`end`"):
        ej.read_data(frame)
    data = ej.read_data(frame, end=80)
    np.testing.assert_allclose(data.average(lambda age: age), [0.5, 3, 10, 47.5])
    assert (data.names, data._when(1)) == (("positive", "tested"), "age 1 to 5")
