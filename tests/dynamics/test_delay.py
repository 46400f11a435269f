import jax
import numpy as np
import pytest
from scipy import stats

import epijax as ej

FAMILIES = [
    (ej.Delay.gamma(5.0, 2.0), stats.gamma(6.25, scale=0.8)),
    (ej.Delay.normal(5.0, 2.0), stats.norm(5.0, 2.0)),
    (ej.Delay.uniform(5.0, 2.0), stats.uniform(3.0, 4.0)),
    (ej.Delay.erlang(6.0, 3), stats.erlang(3, scale=2.0)),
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
        (lambda: ej.Delay.erlang(5.0, 2.5), "whole number of stages"),
    ],
)
def test_bad_delays_are_refused(build, message):
    with pytest.raises(ej.ModelError, match=message):
        build()
