"""A factor that changes within a count's window is averaged over it, weighted by the flow."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy.integrate import quad

import epijax as ej

WEEKS = pd.date_range("2025-01-07", periods=3, freq="7D")
RATES = np.array([0.3, -0.3])
# So many arrive that a stochastic count is its mean.
ARRIVALS = ej.Compartments(
    ["C"],
    {"infection": ej.Flow(None, "C", lambda t, x, p: 1e10 * jnp.exp(RATES * t))},
    strata={"place": ["rising", "falling"]},
)


def reported(t, x, p):
    return {"cases": dist.Normal(p.share * x.infection, 1e-6)}


def means(observe, process, params, times, strata=()):
    labels = {"place": strata} if strata else {}
    counts = np.ones((len(times), *map(len, labels.values())))
    data = ej.Observations(times, {"cases": counts}, labels=labels)
    drawn = ej.predict(lambda data: observe(process, params, data), data, draws=1, times=[])
    return drawn["prior_predictive"]["cases"].values[0, 0]


@pytest.mark.parametrize("observe", [ej.observe_renewal, ej.observe_filtered])
def test_each_day_of_a_week_has_its_own_dates_factor(observe):
    def both(t, x, p):
        return {"cases": dist.Normal(p.share * x.infection + p.rising * x.infection, 1e-6)}

    params = {
        "R": 1.0,
        "share": ej.steps([0.1, 0.9], "2025-01-13"),
        "rising": ej.covariate([0.0, 0.84], ["2024-12-31", "2025-01-21"]),
    }
    found = means(observe, ej.Renewal([0, 1.0], 1e10, both), params, WEEKS)
    rising = (0.04 * np.arange(1, 22)).reshape(3, 7).sum(axis=1)
    np.testing.assert_allclose(found / 1e10, np.array([0.7, 2.3, 6.3]) + rising, rtol=1e-3)


def test_a_product_of_factors_and_each_flows_own_factor_are_exact_in_a_simulation():
    flows = {
        "infection": ej.Flow(None, "C", lambda t, x, p: 1e10),
        "other": ej.Flow(None, "C", lambda t, x, p: 1e10 * jnp.exp(-t / 4)),
    }

    def observe(t, x, p):
        return {"y": dist.NegativeBinomial2(p.share * p.day * x.infection + x.other, 1e12)}

    process = ej.Compartments(["C"], flows).process({}, observe, t0="2024-12-31")
    week = [1, 1, 1, 1, 1, 0, 0.5]
    params = {"share": ej.steps([0.2, 0.8], "2025-01-11"), "day": ej.weekdays(week)}
    found = ej.simulate(process, params, WEEKS).observed["y"][0]
    others = -4 * np.diff(np.exp(-np.arange(-7, 15, 7) / 4))
    np.testing.assert_allclose(found / 1e10, np.array([1.1, 2.6, 4.4]) + others, rtol=1e-3)


def integrals(share, ends, length):
    def one(rate, end):
        return quad(lambda t: share(t) * np.exp(rate * t), end - length, end, points=[9.5])[0]

    return 1e10 * np.array([[one(rate, end) for rate in RATES] for end in ends])


@pytest.mark.parametrize("observe", [ej.observe_ode, ej.observe_filtered])
def test_each_stratum_weighs_a_step_by_its_own_flow(observe):
    process = ARRIVALS.process({}, reported, t0=0.0, dt=0.02)
    params = {"share": ej.steps([0.1, 0.9], 9.5)}
    found = means(observe, process, params, [7, 14, 21], ["rising", "falling"])
    right = integrals(lambda t: 0.1 if t < 9.5 else 0.9, [7, 14, 21], 7)
    np.testing.assert_allclose(found, right, rtol=0.03)


def test_a_smooth_factor_is_averaged_in_any_unit_of_time_and_one_for_each_row_is_not():
    def tested(t, x, p):
        return {"cases": dist.Normal(p.tests * p.share * x.infection, 1e-6)}

    params = {
        "share": ej.covariate([0.0, 0.9], [0, 3]),
        "tests": ej.covariate([5.0, 1.0, 3.0], [1, 2, 3]),
    }
    process = ARRIVALS.process({}, tested, t0=0.0)
    found = means(ej.observe_ode, process, params, [1, 2, 3], ["rising", "falling"])
    right = integrals(lambda t: 0.3 * t, [1, 2, 3], 1) * np.array([[5], [1], [3]])
    np.testing.assert_allclose(found, right, rtol=5e-3)


def test_the_date_of_a_change_in_reporting_has_a_gradient():
    level = ej.Compartments(["C"], {"infection": ej.Flow(None, "C", lambda t, x, p: 100.0)})
    process = level.process(
        {}, lambda t, x, p: {"cases": dist.Poisson(p.share * x.infection)}, t0=0
    )
    data = ej.Observations([7, 14, 21], {"cases": [70, 230, 630]})

    def density(day):
        params = {"share": ej.steps([0.1, 0.9], day)}
        return log_density(lambda: ej.observe_ode(process, params, data), (), {}, {})[0]

    # The second mean is 10 (day − 7) + 90 (14 − day).
    assert jax.jit(jax.grad(density))(10.25) == pytest.approx((230 / 370 - 1) * -80, rel=1e-6)
