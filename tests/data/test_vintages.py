"""Data as they stood on a date, against files from which the later rows were deleted."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import epijax as ej
from epijax.inference.batch._sharing import Traces
from epijax.inference.storage._identity import _data_parts
from epijax.inference.storage._stored_data import data_attrs, fitted_data

DAYS = pd.date_range("2021-03-01", periods=24)


def revised(second=8.0):
    times = DAYS[[0, 1, 0, 2, 1, 0]]
    return ej.Observations(times, {"y": [4, second, 5, 7, 9, 5]}, as_of=DAYS[[1, 2, 2, 4, 4, 4]])


def snapshots():
    """Running totals in two places that are revised upwards. `B` joins late, and a day is lost."""
    generator = np.random.default_rng(0)
    rows = [
        (place, DAYS[day], DAYS[known], total)
        for known in range(3, 24, 4)
        for place in "AB"[: 1 + (known > 8)]
        for day, total in enumerate(np.cumsum(generator.poisson(5, known)))
        if day != 5 or known > 12
    ]
    return pd.DataFrame(rows, columns=["place", "date", "known", "y"])


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.to_dataframe(periods=True), other.to_dataframe(periods=True))
    assert one._schedules == other._schedules


def test_the_data_hold_the_last_vintage_and_go_back():
    data = revised()
    assert data["y"].tolist() == [5, 9, 7]
    assert data.as_of(DAYS[1])["y"].tolist() == [4]
    assert data.as_of("2021-03-04")["y"].tolist() == data.as_of(3)["y"].tolist() == [5, 8]
    assert data.as_of("2021-03-04").as_of("2030-01-01")["y"].tolist() == [5, 8]
    assert data.vintages["y"].loc[DAYS[0]].to_dict() == {DAYS[1]: 4, DAYS[2]: 5}
    assert data.as_of(DAYS[2]).vintages["y"].tolist() == [4, 5, 8]
    with pytest.raises(ej.DataError, match="first vintage is of 2021-03-02"):
        data.as_of(DAYS[0])


@pytest.mark.filterwarnings("ignore::epijax.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"sum_over": "place"},
        {"sum_over": "place", "weekly": True, "periods": {"y": 1}},
        {"where": {"place": "A"}, "to_counts": True},
        {"where": {"place": "A"}, "to_counts": True, "start": "2021-03-05"},
        {"where": {"place": "A"}, "periods": {"y": "previous"}},
    ],
)
def test_a_vintage_is_what_its_snapshot_alone_gives(options):
    table = snapshots()
    data = ej.read_data(table.sample(frac=1, random_state=0), as_of="known", **options)
    for known in DAYS[15::4] if "weekly" in options else DAYS[7::4]:
        alone = ej.read_data(table[table.known == known].drop(columns="known"), **options)
        then = data.as_of(known + pd.Timedelta(days=2))
        assert_same(then, alone)
        earlier = ej.read_data(table[table.known <= known], as_of="known", **options)
        pd.testing.assert_frame_equal(then.vintages, earlier.vintages)


def test_an_empty_cell_withdraws_a_value_in_a_table_with_a_column_for_each_date():
    table = pd.DataFrame({"2021-03-01": [4, 5, 5], "2021-03-02": [None, 8, None]}, index=DAYS[1:4])
    data = ej.read_data(table.rename_axis("issue"), as_of="issue")
    assert [data.as_of(day)["value"].tolist() for day in DAYS[1:4]] == [[4], [5, 8], [5]]


def test_the_cases_of_a_line_list_add_up_and_no_day_to_come_is_zero():
    table = pd.DataFrame({"onset": DAYS[[0, 0, 1, 0, 3]], "report": DAYS[[1, 2, 2, 4, 4]]})
    data = ej.read_data(table, as_of="report", line_list=True, end=DAYS[5])
    assert data.as_of(DAYS[2])["cases"].tolist() == [2, 1, 0]
    assert data["cases"].tolist() == [3, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"known": [DAYS[2], None]}, {}, r"Row 2 of `known` has `\(blank\)`"),
        ({"known": [1, 2]}, {}, "must be a date"),
        ({"known": DAYS[[2, 2]]}, {}, "Rows 1 and 2 are both for 2021-03-01"),
        ({"n": [50, 60]}, {"constants": {"n": "n"}}, "The constant `n` is 50 in row 1"),
    ],
)
def test_what_cannot_be_dated_is_refused(change, options, message):
    table = pd.DataFrame({"date": DAYS[[0, 0]], "known": DAYS[2:4], "y": [1, 2]} | change)
    with pytest.raises(ej.DataError, match=message):
        ej.read_data(table, as_of="known", **options)


def test_vintages_survive_copies_and_storage():
    data = revised()
    stored = xr.DataTree.from_dict({"observed_data": xr.Dataset(attrs=data_attrs(data))})
    copies = [pickle.loads(pickle.dumps(data)), jax.tree.map(lambda x: x, data), data._extended(3)]
    for other in [*copies, fitted_data(stored)]:
        assert_same(other.as_of(DAYS[2]), data.as_of(DAYS[2]))
    assert data._rows(slice(1, 2)).vintages["y"].tolist() == [8, 9]
    assert _data_parts(data) != _data_parts(revised(second=2.0))


def test_other_vintages_neither_compile_again_nor_come_from_an_earlier_call():
    traces = []
    through = jax.jit(lambda data: traces.append(1) or data)
    through(revised())
    with pytest.raises(ej.DataError, match="compiled code"):
        through(revised(second=2.0)).as_of(DAYS[2])
    assert len(traces) == 1


def test_a_model_that_reads_the_vintages_gets_its_own():
    def model(data):
        numpyro.sample("x", dist.Normal(data.as_of("2021-03-03")["y"][1], 1.0))

    traces = Traces(model)
    one, other = (traces.density(revised(second)) for second in (8.0, 2.0))
    assert one.fingerprint != other.fingerprint


def test_flusight_against_pandas(shared_data):
    path = shared_data / "flusight" / "admissions_vintages.csv.gz"
    table = pd.read_csv(path, dtype={"location": str}, parse_dates=["date"])
    data = ej.read_data(path, as_of="as_of", strata="location")
    for date in ("2023-10-11", "2025-01-08"):
        known = table[table.as_of <= date].sort_values("as_of")
        known = known.drop_duplicates(["location", "date"], keep="last")
        expected = known.pivot(index="date", columns="location", values="value").asfreq("7D")
        assert_array_equal(data.as_of(date)["value"], expected)
        assert_array_equal(data.as_of(date).dates, expected.index)


def test_final_keeps_the_latest_counts_and_no_vintages():
    rows = {"date": ["2025-01-01"] * 2, "as_of": ["2025-01-03", "2025-01-02"], "cases": [9, 4]}
    data = ej.read_data(pd.DataFrame(rows), as_of="as_of", final=True)
    assert data["cases"].tolist() == [9] and data.vintages is None
