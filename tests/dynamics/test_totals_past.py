"""Running totals with reports on their way at the start, and a share that changes by date."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax as ej

DELAY, TIMES = ej.Delay.gamma(7.0, 3.0), np.arange(1.0, 9.0)
SIR = ej.Compartments(
    ["S", "I"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / 1e12),
        "recovery": ej.Flow("I", None, lambda t, x, p: 0.2),
    },
)
STEADY = ej.Compartments(["I"], {"infection": ej.Flow(None, "I", lambda t, x, p: 100.0)})


def expected_counts(process, params, times=TIMES, **source):
    totals = ej.cumulative.expectation(process, params, times, flow="infection", **source)
    return jnp.diff(totals, prepend=0.0)


def growing_reports(times, mean=7.0, sd=3.0):
    """By day, if 500 are infectious at time 0 and beta has always been 0.3: a growth of 0.1."""
    infections = 0.3 * 500 * (np.exp(0.1 * times) - np.exp(0.1 * (times - 1))) / 0.1
    return infections * (1 + 0.1 * sd**2 / mean) ** -((mean / sd) ** 2)


def test_a_growing_epidemic_has_filled_a_delay_that_is_estimated():
    process = SIR.process({"S": 1e12, "I": 500}, t0=0.0)

    def counts(mean):
        return expected_counts(process, {"beta": 0.3}, share=0.5, delay=ej.Delay.gamma(mean, 6.0))

    np.testing.assert_allclose(
        jax.jit(counts)(18.0), 0.5 * growing_reports(TIMES, 18.0, 6.0), rtol=3e-3
    )


def test_the_past_has_the_rates_from_before_a_change_at_the_start():
    process = SIR.process({"S": 1e12, "I": 500}, t0=0.0)
    counts = expected_counts(process, {"beta": ej.steps([0.3, 0.0], at=0.0)}, delay=DELAY)
    # Nobody is infected after the start, so these are the reports of those before it.
    ages = np.arange(0.005, 80, 0.01)
    arrived = stats.gamma(49 / 9, scale=9 / 7).cdf(np.arange(9.0)[:, None] + ages)
    exact = np.diff(arrived @ (150 * np.exp(-0.1 * ages) * 0.01))
    np.testing.assert_allclose(counts, exact, rtol=0.02)


def test_a_rate_that_has_no_value_before_the_start_still_has_a_past():
    flows = {"infection": ej.Flow(None, "I", lambda t, x, p: 100 + 1e-9 * jnp.sqrt(t))}
    process = ej.Compartments(["I"], flows).process({}, t0=0.0, dt=1)
    np.testing.assert_allclose(expected_counts(process, {}, delay=DELAY), 100, rtol=1e-3)


def test_level_arrivals_are_whole_and_poisson_from_a_start_between_steps():
    process, runs = STEADY.process({}, t0=0.5, dt=1), 4000
    source = {"flow": "infection", "share": 0.4, "delay": DELAY}
    counts = np.diff(ej.cumulative.simulate(process, {}, TIMES, runs=runs, **source), prepend=0)
    exact = np.r_[20.0, np.full(7, 40.0)]
    assert np.all(counts == np.round(counts))
    assert np.all(np.abs(counts.mean(axis=0) - exact) < 4 * np.sqrt(exact / runs))
    assert np.all(np.abs(counts.var(axis=0) / exact - 1) < 4 * np.sqrt((2 + 1 / exact) / runs))


def test_each_day_has_the_share_of_its_own_date():
    sundays = pd.date_range("2021-01-10", periods=4, freq="7D")
    params = {"share": ej.steps([0.2, 0.8], at="2021-01-21")}
    for dt in (0.5, 7.0):
        process = STEADY.process({}, t0="2021-01-03", dt=dt)
        counts = expected_counts(process, params, sundays, share=lambda t, x, p: p.share)
        np.testing.assert_allclose(counts, [140, 140, 3 * 20 + 4 * 80, 560])


def test_past_is_true_or_false():
    with pytest.raises(ej.ModelError, match="`past` must be True or False"):
        expected_counts(STEADY.process({}, t0=0), {}, delay=DELAY, past="no")
