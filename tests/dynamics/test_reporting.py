import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import optimize, stats

import epijax as ej
from epijax.dynamics.parameters._cells import queued

DATES = pd.date_range("2020-03-01", periods=29)
DAYS = np.arange(29.0)
PULSE = ej.Compartments(["I"], {"onset": ej.Event(None, "I", 10_000, at=2.5)})


def test_delays_share_and_weekdays_give_one_likelihood_in_the_ode_and_the_filter():
    process = PULSE.process(
        {},
        lambda t, x, p: {
            "cases": dist.Poisson(0.4 * p.weekday * x.reported + 1),
            "deaths": dist.Poisson(0.01 * x.died + 1),
        },
        delayed={
            "reported": ej.Delayed("onset", lambda p: ej.Delay.gamma(p.lag, 2.0), longest=12),
            "died": ej.Delayed("onset", ej.Delay.uniform(14.0, 6.0)),
        },
        t0=-7.0,
    )
    weekday = np.array([1.3, 1.1, 1.1, 1.1, 1.0, 0.8, 0.6])
    random = np.random.default_rng(0)

    def means(lag):
        arrived = stats.gamma.cdf(DAYS - 2.5, (lag / 2) ** 2, scale=4 / lag)
        daily = np.diff(np.where(DAYS >= 15, 1, arrived), prepend=0)
        weekly = np.diff(stats.uniform.cdf(DAYS[::7] - 2.5, 8, 12), prepend=0)
        return 4000 * weekday[DATES.day_of_week] * daily + 1, 100 * weekly + 1

    cases, deaths = map(random.poisson, means(5.0))
    data = ej.Observations(
        DATES, {"cases": cases, "deaths": np.where(DAYS % 7, np.nan, deaths.repeat(7)[:29])}
    )

    def exact(lag):
        return sum(map(np.sum, map(stats.poisson.logpmf, (cases, deaths), means(lag))))

    def model(lag):
        ej.observe_ode(process, {"lag": lag, "weekday": ej.weekdays(weekday)}, data)

    value, slope = jax.jit(jax.value_and_grad(lambda x: log_density(model, (x,), {}, {})[0]))(5.2)
    assert value == pytest.approx(exact(5.2))
    assert slope == pytest.approx((exact(5.2001) - exact(5.1999)) / 0.0002, rel=1e-4)
    params = {"lag": 5.2, "weekday": ej.weekdays(weekday)}
    filtered = ej.particle_filter(process, params, data, particles=2)
    assert filtered.log_likelihood == pytest.approx(exact(5.2))


QUEUED = jax.jit(queued)


@given(st.floats(-3, 3), st.floats(0.1, 5))
def test_a_queue_loses_nobody_and_keeps_the_mean_delay_with_any_step(start, span):
    bins, queue, reports = np.array([0.1, 0.2, 0.3, 0.4]), np.zeros(4), []
    for number in range(int(6 / span) + 2):
        joining = jnp.asarray(float(number == 0))
        queue, reported = QUEUED(queue, bins, joining, start + number * span, span, 1.0)
        reports.append(float(reported))
    assert min(reports) >= -1e-12 and sum(reports) == pytest.approx(1)
    assert span * np.arange(len(reports)) @ reports == pytest.approx(2.0, abs=0.55 * max(span, 1))


def test_incomplete_recent_counts_still_show_growth_and_forecasts_are_whole():
    growing = ej.Compartments(["I"], {"onset": ej.Flow(None, "I", lambda t, x, p: p.r * x.I)})
    process = growing.process(
        {"I": 20_000}, lambda t, x, p: {"cases": dist.Poisson(p.complete * x.onset)}, t0=-1.0
    )
    onsets = np.diff(20_000 * np.exp(0.05 * np.arange(37)))
    reported = onsets * np.r_[np.ones(26), 0.8, 0.5, 0.2, np.ones(7)]
    data = ej.Observations(DATES, {"cases": reported[:29].round()})

    def model(data, r=0.05):
        ej.observe_ode(process, {"r": r, "complete": ej.completeness([0.8, 0.5, 0.2])}, data)

    loss = jax.jit(lambda r: -log_density(model, (data, r), {}, {})[0])
    best = optimize.minimize_scalar(loss, bounds=(0, 0.1), method="bounded")
    assert best.x == pytest.approx(0.05, abs=1e-4)
    drawn = ej.predict(model, data, horizon=7, draws=100).prior_predictive["cases"][0]
    assert np.all(np.abs(drawn.mean("draw") - reported) < 4.5 * np.sqrt(reported / 100))


def test_completeness_counts_the_rows_of_its_own_series():
    data = ej.Observations(DAYS, {"cases": DAYS, "deaths": np.where(DAYS % 7 == 3, 1, np.nan)})
    share = ej.completeness([0.9, 0.6], series="deaths").on(data, 28)
    assert [share(t) for t in (10.0, 17.0, 24.0, 28.0)] == [1, 0.9, 0.6, 1]


@pytest.mark.parametrize(
    ("delayed", "message"),
    [
        ({"late": ej.Delayed("onsets", ej.Delay.gamma(5, 2))}, "Did you mean `onset`"),
        ({"late": ej.Delayed("onset", lambda p: ej.Delay.gamma(p.lag, 2))}, "give it `longest`"),
        ({"late": ej.Delayed("onset", ej.Delay.gamma(5e3, 2))}, "Check its unit"),
        ({"late": ej.Delay.gamma(5, 2)}, "ej.Delayed"),
        ({"onset": ej.Delayed("onset", ej.Delay.gamma(5, 2))}, "name of its own"),
    ],
)
def test_wrong_delays_are_refused(delayed, message):
    with pytest.raises(ej.ModelError, match=message):
        PULSE.process({}, delayed=delayed)


def test_a_delay_shorter_than_the_users_step_warns():
    with pytest.warns(ej.ModelWarning, match="smaller `dt`"):
        PULSE.process({}, delayed={"late": ej.Delayed("onset", ej.Delay.gamma(0.3, 0.1))}, dt=1)
