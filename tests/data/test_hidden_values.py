"""What `<5`, `*`, `ND` and `1%` mean in a table, and where bands of ages end."""

import argparse
import io
import shlex

import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.cli._data import add_data_arguments, load_data, with_flags


def read(content, **options):
    return ej.read_data(io.BytesIO(content.encode()), **options)


def cells(data, name="y"):
    return " ".join(f"{x:g}" if isinstance(x, float) else x for x in data.to_dataframe()[name])


def column(values):
    return "day,y\n" + "".join(f"{day},{value}\n" for day, value in enumerate(values.split()))


def by_group(**groups):
    rows = (f"{t},{g},{y}\n" for g, ys in groups.items() for t, y in enumerate(ys.split()))
    return "day,group,y\n" + "".join(rows)


@pytest.mark.parametrize(
    ("written", "least"),
    [
        ("7 <5 9", 0),
        ("0 7 <5", 1),
        ("0 2 0 <5 <5", 0),  # the zeros are from before the rule
        ("<5 0 3 0", 0),
        ("2 1 <5 0 8 <5", 1),
        ("0 <5 7 3", 1),
        ("0 7.5 <5", 0),  # no counts
        ("0 0-4 7", 0),
    ],
)
def test_a_hidden_count_is_no_zero_where_zeros_are_published(written, least):
    values = written.split()
    for data in (read(column(written)), ej.Observations(range(len(values)), {"y": values})):
        assert np.unique(data._ranges["y"][data._is_range("y"), 2:]).tolist() == [least, 4]


def test_published_zeros_count_for_every_part_and_sum_of_a_series():
    content = by_group(a="0 9 <5", b="7 <5 <5")
    assert cells(read(content, split="group", start=1)["b"]) == "1 to 4 1 to 4"
    assert cells(read(content, sum_over="group")) == "7 10 to 13 2 to 8"
    assert cells(read(content, split="group", limits={"<5": "0-4"})["a"]) == "0 9 0 to 4"
    assert cells(read(column("oops 0 <5"), columns="y", start=2)) == "1 to 4"
    # A group that shows its small counts is under another rule.
    assert cells(read(by_group(a="2 0 1", b="<5 7 <5"), split="group")["b"]) == "<5 7 <5"
    both = ej.Observations([1, 2, 3], {"y": [[2, "<5"], [0, 7], [1, "<5"]]})
    assert cells(both, "y[1]") == "<5 7 <5"


@pytest.mark.parametrize("marker", ["*", "Suppressed", "[c]", "redacted"])
def test_a_suppressed_value_needs_its_range(marker, tmp_path):
    content = column(f"{marker} {marker} 6")
    with pytest.raises(ej.DataError, match="Row 2 of `y`.*suppressed.*limits=.*missing=") as error:
        read(content)
    assert cells(read(content, missing=marker)) == "nan nan 6"
    assert cells(read(content + "3,0\n", limits={marker: "<5"})) == "1 to 4 1 to 4 6 0"
    (tmp_path / "a.csv").write_text(content)
    advice = with_flags(str(error.value)).split("as in ")[1].split(", or")[0]
    add_data_arguments(parser := argparse.ArgumentParser())
    args = parser.parse_args([str(tmp_path / "a.csv"), *shlex.split(advice)])
    assert cells(load_data(args)) == "<5 <5 6"


def test_a_wide_table_keeps_a_last_row_of_suppressed_values():
    content = "county,2021-01-01,2021-01-02\nA,7,9\nB,*,*\n"
    with pytest.raises(ej.DataError, match="Row 3 of `2021-01-01`.*suppressed"):
        read(content, sum_over="county")
    data = read(content, sum_over="county", limits={"*": "<5"})
    assert cells(data, "value") == "7 to 11 9 to 13"


def test_nd_beside_a_limit_needs_its_meaning():
    with pytest.raises(ej.DataError, match='Row 3 .*limits={"ND": "<250"}.*missing="ND"'):
        read(column("900 ND <250"))
    assert cells(read("day;y\n1;1,25\n2;ND\n", limits={"ND": "<0.5"})) == "1.25 <0.5"
    with pytest.warns(ej.DataWarning, match="marked as missing"):
        assert cells(read(column("900 ND X"))) == "900 nan nan"


def test_percentages_are_not_passed_over_in_silence():
    content = "day,share,y\n1,<0.1%,100\n2,1.2 %,100\n"
    with pytest.warns(ej.DataWarning, match="`share` holds percentages"):
        assert read(content).names == ("y",)
    assert read(content, columns="y").names == ("y",)
    with pytest.raises(ej.DataError, match="Row 2 of `share`.*divide by 100"):
        read(content, columns="share")
    with pytest.raises(ej.DataError, match="`y` holds percentages"):
        read(column("1% 2%"))


@pytest.mark.parametrize(
    ("bands", "edges"),
    [
        ("0-4 5-9 10-19 >19", [0, 5, 10, 20, 80]),
        ("0-4 5-19 >20", [0, 5, 20, 80]),
        ("0-1 1-4 5-9", [0, 1, 5, 10]),
        ("0.5-1 1-4 5-9 10-14", [0.5, 1, 5, 10, 15]),
        ("<=5 6-10 11-60 >60", [0, 6, 11, 61, 80]),
        ("0-1 1-2 2-5 5-10", [0, 1, 2, 5, 10]),
        ("0-5 5-10 >10", [0, 5, 10, 80]),
    ],
)
def test_each_band_of_ages_ends_where_the_next_starts(bands, edges):
    data = read("age,y\n" + "".join(f"{band},1\n" for band in bands.split()), end=80)
    assert (data._span_starts().tolist(), data.times.tolist()) == (edges[:-1], edges[1:])


def test_a_curve_is_averaged_for_each_stratum():
    data, force = ej.Observations(["0-4", "5-9"], {"y": np.ones((2, 2))}), np.array([0.1, 0.3])
    escaped = np.exp(-np.outer([0, 5, 10], force))
    exact = -np.diff(escaped, axis=0) / (5 * force)
    np.testing.assert_allclose(data.average(lambda age: jnp.exp(-force * age)), exact)
