import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import epijax as ej

LOG_PROB = jax.jit(jax.value_and_grad(lambda x, k: ej.RoundedNormal(*x).log_prob(k)))


@given(st.floats(0, 1e4), st.floats(0.3, 1e3), st.integers(1, 10_000))
def test_probability_is_the_area_under_the_normal_even_far_in_a_tail(loc, scale, count):
    peak = stats.norm.logpdf(np.clip(loc, count - 0.5, count + 0.5), loc, scale)
    edges = count + np.array([-0.5, -0.499, -0.45, 0.45, 0.499, 0.5])
    area = sum(
        integrate.quad(lambda x: np.exp(stats.norm.logpdf(x, loc, scale) - peak), *part)[0]
        for part in zip(edges, edges[1:], strict=False)
    )
    value, slope = LOG_PROB((loc, scale), count)
    assert value == pytest.approx(peak + np.log(area), rel=1e-7) and np.isfinite(slope).all()
    assert LOG_PROB((loc, scale), 0)[0] == pytest.approx(stats.norm.logcdf(0.5, loc, scale))


def test_no_spread_leaves_one_count_and_no_nan():
    assert LOG_PROB((0.0, 0.0), 0) == (0, (0, 0))
    assert LOG_PROB((0.0, 0.0), 2) == (-np.inf, (0, 0))


def test_draws_follow_the_probabilities():
    draws = np.asarray(ej.RoundedNormal(1.2, 1.5).sample(jax.random.key(0), (20_000,)), int)
    expected = np.diff(np.r_[0, stats.norm.cdf(np.arange(5) + 0.5, 1.2, 1.5), 1])
    assert stats.chisquare(np.bincount(np.minimum(draws, 5)), 20_000 * expected).pvalue > 0.01
