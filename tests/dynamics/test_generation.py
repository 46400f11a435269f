"""A generation interval in whole days keeps the growth rate that it has in continuous time."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import optimize, stats

import epijax as ej
from epijax.dynamics.renewal._intervals import Generation


def gamma_growth(R, mean, sd):
    return (R ** ((sd / mean) ** 2) - 1) * mean / sd**2


def growth_of(weights, R):
    lags = np.arange(1, len(weights) + 1)
    return optimize.brentq(lambda r: np.log(R * weights @ np.exp(-r * lags)), -2, 20)


@given(st.floats(2.5, 15), st.floats(0.1, 1.0), st.floats(0.5, 15))
def test_a_gamma_interval_keeps_its_growth_rate(mean, variation, R):
    assume(abs(R - 1) > 0.01)
    interval = Generation(ej.Delay.gamma(mean, variation * mean), None)
    weights = interval.at(R)
    assert weights.min() >= 0
    # A slow fall rests on the far tail, which is left out.
    wanted = gamma_growth(R, mean, variation * mean)
    allowed = 0.012 if R > 1 and interval.depends_on_R else 0.025
    assert growth_of(weights, R) == pytest.approx(wanted, rel=allowed)


@pytest.mark.parametrize("exact", [stats.lognorm(0.9, scale=2.0), stats.weibull_min(1.1, scale=4)])
def test_other_shapes_keep_theirs(exact):
    family = {"lognorm": ej.Delay.lognormal, "weibull_min": ej.Delay.weibull}[exact.dist.name]
    generation = Generation(family(exact.mean(), exact.std()), None)
    times = exact.ppf((np.arange(20_000) + 0.5) / 20_000)
    for growth in (0.05, 0.4, 1.5):
        R = 1 / np.exp(-growth * times).mean()
        assert growth_of(generation.at(R), R) == pytest.approx(growth, rel=0.01)


def test_an_estimated_interval_keeps_its_growth_rate_and_the_slope_of_that():
    Rs = np.array([0.7, 3.0, 12.0])

    def weights(mean):
        return Generation(ej.Delay.gamma(mean, 3.1), 30).at(Rs)

    found, slopes = jax.jit(lambda mean: jax.jvp(weights, (mean,), (1.0,)))(3.6)
    for R, own, slope in zip(Rs, np.asarray(found), np.asarray(slopes), strict=True):
        growth, wanted = growth_of(own, R), gamma_growth(R, 3.6, 3.1)
        assert growth == pytest.approx(wanted, rel=0.012)
        change = growth_of(own + 1e-4 * slope, R) - growth
        assert change == pytest.approx(gamma_growth(R, 3.6001, 3.1) - wanted, rel=0.1)


def test_an_interval_that_whole_days_suit_keeps_one_set_of_weights():
    assert not Generation(ej.Delay.gamma(6.5, 4.0), None).depends_on_R


@pytest.mark.parametrize("mixing", [False, True])
def test_the_interval_of_an_SIR_model_gives_its_growth(mixing):
    groups = {"strata": {"age": ["a", "b"]}, "population": 1e15, "contacts": [[3, 1], [1, 3]]}
    process = ej.Renewal(
        ej.Delay.gamma(1 / 0.15, 1 / 0.15),
        1.0,
        lambda t, x, p: {"cases": dist.Poisson(x.infection.sum())},
        **(groups if mixing else {}),
    )
    data = ej.Observations(np.arange(12), {"cases": np.ones(12)})

    def model(data):
        ej.observe_renewal(process, {"R": 0.95 / 0.15 / (4 if mixing else 1)}, data)

    new = ej.predict(model, data, draws=1).prior_predictive["infection"][0, 0].values
    np.testing.assert_allclose(np.diff(np.log(new), axis=0), 0.8, rtol=0.01)


def test_an_interval_that_is_often_under_a_day_is_refused():
    with pytest.raises(ej.ModelError, match="at lag zero"):
        ej.Renewal(ej.Delay.gamma(2.0, 3.0), 1.0)


def test_a_tail_that_longest_cuts_off_does_not_speed_up_the_epidemic():
    weights = Generation(ej.Delay.gamma(6.0, 6.0), 21).at(1.3)
    assert growth_of(weights, 1.3) == pytest.approx(0.05, rel=0.015)


def test_a_renewal_process_takes_its_past_from_its_start_alone():
    with pytest.raises(ej.ModelError, match="give that as a list"):
        ej.Renewal([0, 1], 1.0, delayed={"seen": ej.Delayed("infection", [0, 1], past=False)})
