import numpy as np
import pandas as pd
import xarray as xr

from epijax.output._report._pattern import broken_pattern

DATES = pd.date_range("2021-02-11", "2021-04-07")
STEADY = 2000 * np.exp(0.02 * np.arange(len(DATES)))
# The last five days fall away, to a half.
DIP = np.r_[np.ones(len(DATES) - 5), 0.65, 0.6, 0.55, 0.5, 0.5]


def noisy(mean, seed, shape=()):
    return np.random.default_rng(seed).negative_binomial(
        400, 400 / (400 + mean), (*shape, len(mean))
    )


def prediction(counts, mean, flow=None, ranges=None, kind="count"):
    """Of a model that expects `mean`. With a `flow`, it has a random walk."""
    dims, dates = ("chain", "draw", "date"), {"date": DATES}
    groups = {"observed_data": xr.Dataset({"cases": ("date", counts)}, dates)}
    drawn = {"cases": (dims, noisy(mean, 999, (1, 400)), {"kind": kind})}
    if flow is not None:
        drawn["due"] = dims, np.tile(flow, (1, 400, 1)), {"kind": "flow"}
        groups["posterior"] = xr.Dataset({"R_walk": (dims[:2], np.zeros((1, 400)))})
    if ranges is not None:
        groups["ranges"] = xr.Dataset({"cases": (("date", "range_end"), ranges)}, dates)
    return xr.DataTree.from_dict(groups | {"posterior_predictive": xr.Dataset(drawn, dates)})


def test_odd_days_of_the_last_week_are_named():
    counts = noisy(STEADY, 0)
    counts[[-20, -3, -1]] *= [0, 0, 5]
    said = broken_pattern(prediction(counts, STEADY))
    assert "lower than expected on 2021-04-05, and higher than expected on 2021-04-07." in said
    assert not broken_pattern(prediction(counts, STEADY, kind="total"))


def test_a_dip_that_the_fit_has_followed_is_named():
    counts = noisy(STEADY * DIP, 0)
    said = broken_pattern(prediction(counts, STEADY * DIP, flow=STEADY * DIP))
    assert "lower than expected on 2021-04-03, 2021-04-04, 2021-04-05, 2021-04-06 and 2021" in said


def test_a_dip_that_the_model_knows_of_is_usual():
    counts = noisy(STEADY * DIP, 0)
    assert not broken_pattern(prediction(counts, STEADY * DIP, flow=STEADY))
    assert not broken_pattern(prediction(counts, STEADY * DIP))


def test_a_range_is_odd_only_if_all_of_it_is():
    counts, ranges = noisy(STEADY, 0), np.full((len(DATES), 2), np.nan)
    counts[-1], ranges[-1] = 100, (100, np.inf)
    assert not broken_pattern(prediction(counts, STEADY, STEADY, ranges))
    ranges[-1] = 0, 200
    assert "2021-04-07" in broken_pattern(prediction(counts, STEADY, STEADY, ranges))


def test_a_model_that_always_misses_has_no_break():
    counts = noisy(STEADY * np.where(DATES.day_of_week < 4, 1.3, 0.6), 0)
    assert not broken_pattern(prediction(counts, STEADY))


def test_usual_weeks_are_seldom_flagged():
    means = [STEADY * scale for scale in np.geomspace(1e-4, 1, 30)]
    said = [broken_pattern(prediction(noisy(x, seed), x, x)) for seed, x in enumerate(means)]
    # At one in 100, more than two would come once in 300 times.
    assert sum(map(bool, said)) <= 2
