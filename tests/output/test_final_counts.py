"""Tables and plots of final counts, from draws that are made by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epijax as ej
from epijax.output._course import Course
from epijax.output._report._panels import Panel, _together, chance_of_rise

DATES = pd.date_range("2025-01-01", periods=47)
PAST = 40
SO_FAR = np.r_[np.full(PAST - 2, 100.0), 60, 20]
NOISE = np.linspace(-10, 10, 201)  # its 5% quantile is -9
FINAL = 100 + np.outer(NOISE, np.arange(PAST) >= PAST - 2)


def tree(drawn, observed, labels=None, **attrs):
    def array(values, dims):
        dims = [*dims, "date", *["place"] * bool(labels)]
        coords = {"date": DATES[: values.shape[dims.index("date")]]}
        return xr.DataArray(values, coords | ({"place": labels} if labels else {}), dims)

    draws = xr.Dataset({name: array(x[None], ["chain", "draw"]) for name, x in drawn.items()})
    for name in draws:
        draws[name].attrs = {"kind": "count"} | ({"final_of": "y"} if name == "y_final" else {})
    groups = {
        "posterior_predictive": draws,
        "observed_data": xr.Dataset({"y": array(observed, [])}),
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"horizon": 0} | attrs), **groups})


def nowcast(sizes, labels):
    """The errors of the first two strata have opposite signs."""
    sizes = np.array(sizes, float)
    final = np.stack([FINAL[::-1], *[FINAL] * (len(sizes) - 1)], axis=-1) * sizes
    return tree({"y": final}, SO_FAR[:, None] * sizes, labels, nowcast=1)


def prediction():
    ahead = np.full((len(NOISE), 7), 90.0)
    drawn = {"y": np.tile(SO_FAR, (len(NOISE), 1)), "y_final": FINAL, "y_in_full": FINAL}
    return tree({name: np.c_[x, ahead] for name, x in drawn.items()}, SO_FAR)


def test_the_table_of_a_nowcast_adds_up_draws_and_not_quantiles():
    now = nowcast([1, 1, np.nan], ["a", "b", "absent"])
    table = ej.summary(now)
    assert list(table.index.unique("series")) == ["y[all]", "y[a]", "y[b]"]
    assert list(table.loc["y[b]"].index) == list(DATES[PAST - 2 : PAST])
    assert_allclose(table.loc["y[b]"].iloc[-1], [20, 100, 91, 95, 105, 109])
    assert_allclose(table.loc["y[all]"].iloc[-1], [40, *[200] * 5])
    assert_allclose(ej.summary(now, by="week").loc["y[a]"].iloc[-1][:3], [580, 700, 682])


@pytest.mark.parametrize(
    ("sizes", "labels"),
    [([1, 2, 3], "abc"), ([1, 2, 3, 0.5, 2.5], "abcde"), ([1, 5], ["a", "Total"])],
)
def test_a_stratum_that_is_a_total_is_not_added_to_its_parts(sizes, labels):
    assert "y[all]" not in ej.summary(nowcast(sizes, list(labels))).index


def test_the_plot_of_a_nowcast_shows_its_last_rows_and_no_empty_stratum(tmp_path):
    now = nowcast([1, 2, np.nan], ["a", "b", "absent"])
    first, second = ej.plot.predictive(now).axes
    assert [bar.get_height() for bar in second.patches] == list(2 * SO_FAR[-21:])
    assert_allclose(first.lines[0].get_ydata(), 100)
    plt.close("all")
    with pytest.raises(ej.EpijaxError, match=r"`ej\.summary`"):
        ej.report(now, tmp_path / "report.html")


def test_a_forecast_lists_the_final_counts_before_those_to_come():
    table = ej.summary(prediction()).loc["y"]
    assert list(table.index) == list(DATES[PAST - 2 :])
    assert_allclose(table["so_far"], [60, 20, *[np.nan] * 7])
    assert_allclose(table["median"], [100, 100, *[90] * 7])


@pytest.mark.parametrize(("weekly", "so_far", "final"), [(False, 20, 100), (True, 580, 700)])
def test_a_plot_shows_no_fall_where_reports_are_late(weekly, so_far, final):
    for figure in (
        ej.plot.predictive(prediction(), weekly=weekly),
        ej.plot.scenarios({"median": prediction()}, weekly=weekly),
    ):
        lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
        assert (lines["so far"][-1], lines["final, 90%"][-1]) == (so_far, final)
        assert np.nanmin(lines["data"]) == final and lines["median"].min() == 0.9 * final
    plt.close("all")


def test_the_report_holds_a_forecast_against_the_final_count():
    draws = prediction()["posterior_predictive"]["y_in_full"].values[0]
    course = Course(DATES.values, draws, SO_FAR, PAST, final=FINAL)
    for each in (course, course.weekly(), course.rows(30), _together([course, course])):
        assert chance_of_rise(each).below > 0.99
    said = Panel("y", "y", course, "count a day").reported
    assert said(PAST - 1) == "20 so far, expected to end at 100 (91 to 109)"
    assert said(0) == "100"
