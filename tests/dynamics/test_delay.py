import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import epijax as ej

FAMILIES = [
    (ej.Delay.gamma(5.0, 2.0), stats.gamma(6.25, scale=0.8)),
    (ej.Delay.normal(5.0, 2.0), stats.norm(5.0, 2.0)),
    (ej.Delay.uniform(5.0, 2.0), stats.uniform(3.0, 4.0)),
    (ej.Delay.erlang(6.0, 3), stats.erlang(3, scale=2.0)),
    *(
        (getattr(ej.Delay, family)(exact.mean(), exact.std()), exact)
        for family, exact in [
            ("lognormal", stats.lognorm(0.4, scale=5.0)),
            ("weibull", stats.weibull_min(0.8, scale=3.0)),
            ("weibull", stats.weibull_min(9.0, scale=2.0)),
        ]
    ),
]


@pytest.mark.parametrize(("delay", "exact"), FAMILIES, ids=lambda item: getattr(item, "family", ""))
def test_moments_and_bins_match_scipy(delay, exact):
    assert (delay.mean, delay.sd) == pytest.approx((exact.mean(), exact.std()))
    bins = delay._bins(0.5, 200)
    edges = exact.cdf(0.25 + 0.5 * np.arange(len(bins)))
    np.testing.assert_allclose(np.cumsum(bins)[:-1], edges[:-1], atol=1e-12)
    assert edges[-2] < 0.9999 <= edges[-1]
    assert bins.sum() == pytest.approx(1.0)
    assert delay._bins(0.5, 9).sum() == pytest.approx(exact.cdf(4.25))


def censored(exact, count):
    """By quadrature over the event's time of day."""
    days = np.arange(count + 1)
    return np.diff(integrate.quad_vec(lambda u: exact.cdf(days - u) * (days > u), 0, 1)[0])


@pytest.mark.parametrize(("delay", "exact"), FAMILIES, ids=lambda item: getattr(item, "family", ""))
def test_daily_probabilities_allow_for_censoring_at_both_ends(delay, exact):
    wanted = censored(exact, 9)
    np.testing.assert_allclose(delay.probabilities(8), wanted / wanted.sum(), atol=1e-7)


@given(st.sampled_from(["gamma", "lognormal", "weibull"]), st.floats(0.3, 30), st.floats(0.02, 1.2))
def test_daily_probabilities_keep_the_mean(family, mean, variation):
    shares = getattr(ej.Delay, family)(mean, variation * mean).probabilities()
    assert shares.min() >= 0 and shares @ np.arange(len(shares)) == pytest.approx(mean, rel=0.01)


def test_gammas_of_one_scale_add_up_to_a_gamma():
    one = ej.Delay.gamma(2.0, 2**0.5)
    delay, exact = one + ej.Delay.gamma(4.0, 2.0) + one, stats.gamma(8.0)
    assert (delay.mean, delay.sd) == pytest.approx((8, 8**0.5))
    np.testing.assert_allclose(delay.cdf(np.arange(30)), exact.cdf(np.arange(30)), atol=1e-4)
    np.testing.assert_allclose(delay.probabilities(40), censored(exact, 41), atol=1e-4)


def test_a_sampled_sum_has_the_slope_of_the_fixed_one():
    def share(mean):
        return (ej.Delay.weibull(mean, 1.5) + ej.Delay.lognormal(2.0, mean / 3)).probabilities(9)[4]

    value, slope = jax.jit(lambda mean: jax.jvp(share, (mean,), (1.0,)))(3.0)
    assert value == pytest.approx(share(3.0))
    assert slope == pytest.approx((share(3.001) - share(2.999)) / 0.002, rel=1e-4)


def test_compartments_take_daily_probabilities():
    def process(**options):
        arrivals = ej.Compartments(["A"], {"new": ej.Flow(None, "A", lambda t, x, p: 8.0)})
        late = {"late": ej.Delayed("new", pd.Series([0.75, 0.25], index=[3, 1]), past=False)}
        observe = lambda t, x, p: {"y": dist.Normal(x.late)}  # noqa: E731
        return arrivals.process({}, observe, delayed=late, t0=0, **options)

    data = ej.Observations([1, 2, 3, 4], {"y": np.zeros(4)})
    drawn = ej.predict(lambda data: ej.observe_ode(process(), {}, data), data, draws=1)
    np.testing.assert_allclose(drawn.prior_predictive["late"][0, 0], [0, 2, 2, 8], atol=1e-9)
    with pytest.raises(ej.ModelError, match="needs dt=1"):
        process(dt=0.5)


def test_a_sampled_gamma_delay_has_two_derivatives():
    def exact(mean):
        return stats.gamma((mean / 2) ** 2, scale=4 / mean).cdf(4.0)

    slope = jax.grad(lambda mean: ej.Delay.gamma(mean, 2.0).cdf(4.0))
    first, second = jax.jit(lambda mean: jax.jvp(slope, (mean,), (1.0,)))(5.0)
    h = 1e-3
    assert first == pytest.approx((exact(5 + h) - exact(5 - h)) / (2 * h), rel=1e-5)
    assert second == pytest.approx((exact(5 + h) - 2 * exact(5) + exact(5 - h)) / h**2, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ej.Delay(5.0, 2.0), "ej.Delay.gamma"),
        (lambda: ej.Delay.gamma(5.0, 0.0), "`sd` must be one positive number"),
        (lambda: ej.Delay.uniform(np.nan, 1.0), "`mean` must be"),
        (lambda: ej.Delay.normal(4.0, 4.75), "so often negative"),
        (lambda: ej.Delay.uniform(2.0, 3.0), "so often negative"),
        (lambda: ej.Delay.erlang(5.0, 2.5), "whole number of stages"),
        (lambda: ej.Delay.gamma(5.0, 2.0) + 1, "Only a delay"),
        (lambda: ej.Delay.gamma(20.0, 2.0).probabilities(7), "Raise `longest`"),
        (lambda: ej.Delay.gamma(5000.0, 2.0).probabilities(), "Check its unit"),
    ],
)
def test_bad_delays_are_refused(build, message):
    with pytest.raises(ej.ModelError, match=message):
        build()
