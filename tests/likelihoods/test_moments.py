"""The moment approximation, where its answer is known."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej
from epijax.dynamics.stochastic._moments import MomentSteps
from epijax.likelihoods.particle._moments import filter_moments
from epijax.likelihoods.particle._rows import observed, planned

ONE_ROW = ej.Observations([4.0], {"y": [np.nan]})


def at_the_row(process, data=ONE_ROW):
    """The mean state, and the variance of each of its entries."""
    course = planned(process, {}, data, "test").course
    steps, leg = MomentSteps(course), jax.tree.map(lambda x: x[0], course.legs)
    mean, covariance, _ = jax.jit(lambda leg: steps.advance(steps.start(), leg))(leg)
    return steps.unravel(mean).state, steps.unravel(np.diag(covariance)).state


@pytest.mark.parametrize("dt", [0.5, None])
def test_competing_exits_are_multinomial_in_each_stratum(dt):
    flows = {
        "death": ej.Flow("I", "D", lambda t, x, p: np.array([0.1, 0.6])),
        "cure": ej.Flow("I", None, lambda t, x, p: 0.2),
    }
    model = ej.Compartments(["I", "D"], flows, strata={"age": ["young", "old"]})
    process = model.process(
        {"I": 1000}, lambda t, x, p: {"y": dist.Poisson(x.D.sum())}, t0=0.0, dt=dt
    )
    mean, variance = at_the_row(process)
    rates = np.array([0.3, 0.8])
    dead = (rates - 0.2) / rates * -np.expm1(-4 * rates)
    np.testing.assert_allclose(mean["D"], 1000 * dead, rtol=1e-3)
    np.testing.assert_allclose(variance["D"], 1000 * dead * (1 - dead), rtol=1e-3)


def test_gamma_noise_adds_its_variance():
    arrivals = ej.Compartments(["I"], {"entry": ej.Flow(None, "I", lambda t, x, p: 50, noise=0.3)})
    process = arrivals.process({}, lambda t, x, p: {"y": dist.Poisson(x.I)}, t0=0.0, dt=0.5)
    mean, variance = at_the_row(process)
    assert (mean["I"], variance["I"]) == pytest.approx((200, 200 + 50**2 * 0.3**2 * 4))


def log_likelihood(process, data):
    course = planned(process, {}, data, "test").course
    return jax.jit(lambda: filter_moments(MomentSteps(course), observed(course, data)).terms)()


def test_a_linear_model_gets_the_kalman_filters_likelihood():
    still = ej.Compartments(["I"], {"none": ej.Flow("I", None, lambda t, x, p: 0.0)})
    process = still.process(
        {"I": 1, "z": dist.Normal(0.0, 1.0)},
        lambda t, x, p: {"y": dist.Normal(x.z, 0.4)},
        drivers=lambda t, x, p: {"z": dist.Normal(x.z, 0.5)},
        t0=0.0,
        dt=1,
    )
    times, y = np.arange(1, 7), np.array([-0.3, 0.8, np.nan, 2.0, -1.5, -1.0])
    seen = times[~np.isnan(y)]
    covariance = 1 + 0.25 * np.minimum.outer(seen, seen) + 0.16 * np.eye(5)
    exact = stats.multivariate_normal.logpdf(y[seen - 1], cov=covariance)
    assert log_likelihood(process, ej.Observations(times, {"y": y})).sum() == pytest.approx(exact)


def test_reports_of_a_gamma_count_are_negative_binomial():
    arrivals = ej.Compartments(["I"], {"entry": ej.Flow(None, "I", lambda t, x, p: 1e6, noise=0.5)})
    process = arrivals.process(
        {}, lambda t, x, p: {"y": dist.Poisson(2e-5 * x.entry)}, t0=0.0, dt=1
    )
    y = np.array([0, 3, 20, 150])
    terms = log_likelihood(process, ej.Observations([1, 2, 3, 4], {"y": y}))
    # Seven nodes follow the skewed integrand of a report of 0 least well.
    errors = np.abs(terms - stats.nbinom.logpmf(y, 4, 4 / 24))
    assert np.all(errors < [0.05, 1e-3, 1e-3, 1e-3])
