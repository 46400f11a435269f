import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from small_fits import rehearse

import epijax as ej


def test_series_are_plotted_in_the_order_of_the_data():
    data = ej.Observations([0, 1, 2], {"cases": [5, 3, 4], "admissions": [1, 0, 1]})

    def model(data):
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        for name in ("admissions", "cases"):
            ej.observe(name, dist.Poisson(rate), data)

    prediction = rehearse(model, data)
    assert [ax.get_ylabel() for ax in ej.plot.predictive(prediction).axes] == [*data.names]
    axes = ej.plot.scenarios({"_as is": prediction}).axes
    assert [ax.get_ylabel() for ax in axes] == [*data.names]
    assert axes[0].get_legend().get_texts()[0].get_text().strip() == "_as is"


def made_up(draws, data, dates=None, kind="count", **labels):
    """A prediction of cases, with these draws shaped (draw, date, *labels)."""
    dates = pd.date_range("2021-03-01", periods=draws.shape[1]) if dates is None else dates
    dims, values = ("date", *labels), draws[None].astype(float)
    curves = {
        "cases": (("chain", "draw", *dims), values, {"kind": kind}),
        "I": (("chain", "draw", *dims), values),
    }
    groups = {
        "posterior_predictive": xr.Dataset(curves, {"date": dates} | labels),
        "observed_data": xr.Dataset({"cases": (dims, data)}, {"date": dates[: len(data)]} | labels),
    }
    return xr.DataTree.from_dict(groups)


def lines(figure):
    return {line.get_label(): line.get_data() for line in figure.axes[0].lines}


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_weeks_are_whole_end_with_the_data_and_sum_each_draw_first():
    days = np.arange(27.0)
    # On any day two of the three draws are 0, but in any week each is 1 at least twice.
    draws = 1.0 * (days % 3 == np.arange(3)[:, None])
    prediction = made_up(draws, np.where(days == 5, np.nan, days)[:17])
    drawn = lines(ej.plot.predictive(prediction, weekly=True, truth={"cases": days[:17]}))
    ends = pd.to_datetime(["2021-03-10", "2021-03-17", "2021-03-24"])
    assert list(drawn["median"][0]) == list(ends) and list(drawn["median"][1]) == [2, 2, 2]
    np.testing.assert_array_equal(drawn["data"][1], [np.nan, sum(range(10, 17))])
    assert list(drawn["truth"][1]) == [sum(range(3, 10)), sum(range(10, 17))]
    assert list(lines(ej.plot.scenarios({"a": prediction}, weekly=True))["a"][1]) == [2, 2, 2]


def test_what_has_no_weekly_sum_or_logarithm_is_refused():
    ones, months = np.ones((1, 14)), pd.date_range("2021-01-01", periods=14, freq="MS")
    for prediction, options, message in (
        (made_up(ones, ones[0]), {"weekly": True, "names": "I"}, "`I` does not count"),
        (made_up(ones, ones[0], kind="total"), {"weekly": True}, "does not count"),
        (made_up(ones, ones[0], months), {"weekly": True}, "daily counts"),
        (made_up(ones, -ones[0]), {"log": True}, "`cases` goes down to -1"),
    ):
        with pytest.raises(ej.EpijaxError, match=message):
            ej.plot.predictive(prediction, **options)


def test_a_figure_can_be_given_a_log_scale_afterwards():
    figure = ej.plot.predictive(made_up(np.tile([2, 30, 500], (9, 1)), [2, 30, 500]))
    figure.axes[0].set_yscale("log")
    figure.canvas.draw()
    low, high = figure.axes[0].get_ylim()
    assert 1 < low < 2 and 500 < high < 1000


def test_a_fan_is_cut_with_a_note_and_a_log_axis_shows_it_and_the_zeros():
    draws = np.c_[np.tile([0, 100], (101, 1)), np.geomspace(1, 10_000, 101)]
    prediction = made_up(draws, [0, 100])
    (ax,) = ej.plot.predictive(prediction).axes
    assert 100 < ax.get_ylim()[1] < 200 and "6,310" in ax.texts[0].get_text()
    (ax,) = ej.plot.predictive(prediction, log=True).axes
    bottom, zero, ten, hundred, thousand = ax.yaxis.get_transform().transform(
        [ax.get_ylim()[0], 0, 10, 100, 1000]
    )
    assert bottom < zero < ten and thousand - hundred == pytest.approx(hundred - ten)
    assert ax.get_ylim()[1] > 6310 and not ax.texts


def test_many_places_get_a_panel_each_under_their_names():
    codes = [f"{number:02}" for number in range(13)]
    prediction = made_up(np.ones((1, 3, 13)), np.tile(np.arange(13), (2, 1)), location=codes)
    axes = ej.plot.predictive(prediction, titles={"06": "California", "99": "Elsewhere"}).axes
    assert [ax.get_title() for ax in axes] == [*codes[:6], "California", *codes[7:]]
    assert list(axes[6].lines[1].get_ydata()) == [6, 6]
    with pytest.warns(ej.EpijaxWarning, match="leading zeros"):
        ej.plot.predictive(prediction.sel(location=["06"]), titles={6: "California"})
