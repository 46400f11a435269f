import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej

STEADY = ej.Compartments(["I"], {"onset": ej.Flow(None, "I", lambda t, x, p: 200.0)})
ARRIVALS = STEADY.process({}, t0=0, dt=1)
SEIR = ej.Compartments(
    ["S", "E", "I", "R"],
    {
        "infection": ej.Flow("S", "E", lambda t, x, p: p.beta * x.I / 1e6),
        "onset": ej.Flow("E", "I", lambda t, x, p: 1 / 3),
        "removal": ej.Flow("I", "R", lambda t, x, p: 1 / 5),
    },
).process({"S": 1e6 - 60, "E": dist.Poisson(30.0), "I": dist.Poisson(30.0)}, t0=0, dt=1)


def expected_counts(times, process=ARRIVALS, **source):
    totals = ej.cumulative.expectation(process, {}, times, flow="onset", **source)
    return np.diff(totals, prepend=0)


def test_the_expectation_has_the_known_total_and_a_slope_in_the_date_of_change():
    def total(change):
        params = {"beta": ej.steps([0.45, 0.12], at=change)}
        source = {"flow": "onset", "share": 0.5, "reporting": ej.Backlog(0.3, 0.2)}
        return ej.cumulative.expectation(SEIR, params, np.arange(1, 61), **source)[-1]

    both = jax.jit(jax.value_and_grad(total))
    assert both(30.0)[0] == pytest.approx(3278.7, abs=0.05)
    np.testing.assert_allclose(both(20.3)[1], (both(20.31)[0] - both(20.29)[0]) / 0.02, rtol=1e-5)
    assert both(20.3)[1] > 50


def test_a_share_by_stratum_goes_by_its_labels():
    flows = {"onset": ej.Flow(None, "I", lambda t, x, p: np.array([10.0, 100.0]))}
    process = ej.Compartments(["I"], flows, strata={"age": ["young", "old"]}).process(
        {}, t0=0, dt=1
    )
    table = pd.Series({"old": 0.5, "young": 0.0})
    for share in (table, lambda t, x, p: table, {"old": 0.5}):
        np.testing.assert_allclose(expected_counts([1, 2], process, share=share), 50)
    with pytest.raises(ej.ModelError, match="from 0 to 1"):
        expected_counts([1, 2], process, share={"old": 5})
    with pytest.raises(ej.ModelError, match="belongs in the parameters"):
        expected_counts([1, 2], process, share=ej.steps([1.0, 0.5], at=1.0))


def test_a_backlog_has_the_variance_and_correlation_of_its_closed_form():
    source = {"flow": "onset", "reporting": ej.Backlog(0.3, 0.2)}
    totals = ej.cumulative.simulate(ARRIVALS, {}, np.arange(1, 61), runs=2000, **source)
    counts = np.diff(totals)[:, 20:]
    lag = 60 - totals[:, -1] / 200
    assert abs(lag.mean() - 0.583) < 4 * stats.sem(lag)
    squares = np.mean((counts - 200) ** 2, axis=1)
    assert abs(squares.mean() - 3799) < 4 * stats.sem(squares)
    products = np.mean((counts[:, 1:] - 200) * (counts[:, :-1] - 200), axis=1) / 3799
    assert abs(products.mean() + 0.284) < 4 * stats.sem(products) + 0.0005


def test_closed_days_and_weekly_release_follow_the_calendar():
    dates = pd.date_range("2021-01-05", periods=14)  # from a Tuesday
    backlog = ej.Backlog(0.0, 1.0, closed=["Sunday", "mon"], weekly_release=True)
    process = STEADY.process({}, t0="2021-01-04", dt=0.5)
    # Half is reported at once. Tuesday opens the week, and releases all that waits.
    week = [100, 100, 100, 100, 0, 0]
    counts = expected_counts(dates, process, reporting=backlog)
    np.testing.assert_allclose(counts, [100, *week, 100 + 5 * 100 + 2 * 200, *week])


def test_thinned_and_delayed_arrivals_are_poisson_about_the_convolution():
    times = np.arange(1, 16)
    source = {"share": lambda t, x, p: 0.25, "delay": ej.Delay.gamma(5.0, 2.0), "past": False}
    exact = 50 * stats.gamma(6.25, scale=0.8).cdf(times - 0.5)
    np.testing.assert_allclose(expected_counts(times, **source), exact, rtol=1e-3)
    totals = ej.cumulative.simulate(ARRIVALS, {}, times, flow="onset", runs=4000, **source)
    counts, exact = np.diff(totals)[:, 1:], exact[2:]
    assert np.all(np.abs(counts.mean(axis=0) - exact) < 4 * np.sqrt(exact / 4000))
    assert np.all(np.abs(counts.var(axis=0) / exact - 1) < 4 * np.sqrt((2 + 1 / exact) / 4000))


def test_a_start_between_steps_and_weekly_rows_lose_nothing():
    counts = expected_counts([7, 14, 28], STEADY.process({}, t0=-0.5, dt=3.0))
    np.testing.assert_allclose(counts, [1500, 1400, 2800])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ej.Backlog(1.2), "a share from 0 to 1"),
        (lambda: ej.Backlog(closed="Sundy"), "Did you mean `Sunday`"),
        (lambda: ej.Backlog(closed=range(7)), "every day of the week"),
        (lambda: expected_counts([1, 2], share=1.5), "`share` must be from 0 to 1"),
        (lambda: expected_counts([1, 2], delay=3.0), "ej.Delay.gamma"),
        (lambda: expected_counts([1, 1.5], reporting=ej.Backlog()), "whole days apart"),
        (lambda: expected_counts([1, 1.5, 2.2]), "whole multiples of one step"),
        (lambda: expected_counts([1, 1e7]), "more than 100,000 steps"),
        (lambda: ej.cumulative.simulate(SEIR, {}, [1], flow="onsets"), "Did you mean `onset`"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ej.EpijaxError, match=message):
        build()


def test_without_dt_the_totals_are_those_of_continuous_time():
    decay = ej.Compartments(["E"], {"onset": ej.Flow("E", None, lambda t, x, p: 2 * t)})
    process, times = decay.process({"E": 1e10}, t0=0), np.array([1.0, 2.0])
    exact = 0.5e10 * (1 - np.exp(-(times**2)))
    for totals in (ej.cumulative.expectation, ej.cumulative.simulate):
        found = totals(process, {}, times, flow="onset", share=0.5)
        np.testing.assert_allclose(np.ravel(found), exact, rtol=1e-3)
