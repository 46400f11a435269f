"""Ranges and shares in the report's sentences, and in the plot of a backtest."""

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.analysis._backtest import Backtest
from epijax.output._course import Course
from epijax.output._report._opening import _by_reports, _forecast
from epijax.output._report._panels import Panel


def panel(forecasts, last, **more):
    draws = np.stack([forecasts, forecasts], axis=1).astype(float)
    return Panel("y", "y", Course(np.arange(2.0), draws, np.array([last]), 1, **more), "count")


@pytest.mark.parametrize(
    ("forecasts", "headline", "odds"),
    [
        ([0] * 10, "unclear", "cannot be told"),
        ([3] * 2 + [9] * 8, "probably rise", "is 80% to over 99%"),
        ([9] * 10, "set to rise", "is over 99% ("),
    ],
)
def test_a_rise_from_a_range_is_claimed_only_beyond_it(forecasts, headline, odds):
    lead = panel(forecasts, 2.0, ends=np.array([[0.0, 4.0]]))
    first, second = _by_reports(lead, [lead], is_in_doubt=False)
    assert headline in first
    assert odds in second


def test_no_change_is_no_rise():
    lead = panel([0] * 10, 0.0)
    assert "is under 1%" in _by_reports(lead, [lead], is_in_doubt=False)[1]


def test_a_survey_is_told_in_percentages():
    text = _forecast(panel([0.65] * 10, 0.4, tested=np.full(2, 100.0)))
    assert "65% (65% to 65%)" in text
    assert "The last report was 40%" in text


def test_a_backtest_draws_a_range_as_a_bar():
    data = ej.Observations([1, 2, 3], {"y": ["<10", 12, 15]})
    row = {"forecaster": "model", "series": "y", "origin": 2.0, "time": 3.0, "horizon": 1.0}
    scores = pd.DataFrame([row | {"median": 14, "lower": 9, "upper": 20, "converged": True}])
    (ax,) = ej.plot.backtest(Backtest(scores, data)).axes
    drawn = {each.get_label(): each for each in [*ax.lines, *ax.collections]}
    np.testing.assert_array_equal(drawn["data"].get_ydata(), [np.nan, 12, 15])
    np.testing.assert_array_equal(drawn["range"].get_segments(), [[[1, 0], [1, 9]]])
