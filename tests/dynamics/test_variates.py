import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from filter_accuracy import binomial_cases, total_variation
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from epijax.dynamics.random import _variates
from epijax.dynamics.random._draws import random_draws

DRAWS = 200_000
COUNTERS = np.arange(DRAWS, dtype=np.uint64) * _variates.GOLDEN


def assert_follows(values, law):
    """A chi-squared test on up to 40 bins, with narrow ones in the tails."""
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-3.6, 3.6, 40))))
    edges = edges[law.cdf(edges) < 1 - 1e-4]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(values)
    found = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > 1e-4


def test_the_expansion_keeps_its_stated_total_variation():
    errors = [total_variation(*case) for case in binomial_cases(16)]
    assert 1e-4 < max(errors) < 1.5e-4


@pytest.mark.parametrize(("n", "p"), [(1, 0.5), (23, 0.5), (1000, 0.0119), (10**10, 1e-19)])
def test_small_means_are_inverted_exactly(n, p):
    u = (np.arange(2000) + 0.37) / 2000
    found = jax.jit(_variates.summed)(u, np.float64(n * p), np.float64(p))
    np.testing.assert_array_equal(found, stats.binom.ppf(u, n, p))


def test_normals_are_box_and_mullers_to_single_precision_alone_and_in_a_batch():
    bits = np.asarray(_variates.mix(COUNTERS))
    radius = np.sqrt(-2 * np.log(((bits >> 33) + 0.5) / 2**31))
    exact = radius * np.sin(np.pi / 2 * ((bits & 0xFFFFFFFF) / 2**31 - 1))
    normal = jax.jit(_variates.normal)
    assert np.quantile(np.abs(normal(bits) - exact), 0.999) < 2e-6
    assert normal(bits[5]) == pytest.approx(exact[5], abs=2e-6)
    assert_follows(normal(bits), stats.norm())


@given(st.sampled_from([1.0, 9.0, 200.0, 1e6]), st.floats(1e-9, 1e-3))
def test_the_same_bits_give_a_little_more_for_a_chance_just_over_a_half(n, gap):
    below, above = (
        _variates.binomial(COUNTERS[:500], np.float64(n), np.float64(p))
        for p in (0.5 - gap, 0.5 + gap)
    )
    assert np.all(np.abs(above - below - 2 * n * gap) < 1.1)


def test_one_batch_serves_small_large_and_reflected_binomials():
    cases = [(5, 0.3), (24, 0.5), (40, 0.9), (1000, 0.99), (2_500_000, 1e-4), (8 * 10**9, 0.4)]
    n, p = np.array(cases).T
    draws = jax.vmap(_variates.binomial, (0, None, None))(COUNTERS[:, None], n, p)
    for column, case in zip(draws.T, cases, strict=True):
        assert_follows(column, stats.binom(*case))
    # Rounding in single precision would leave some counts out.
    assert_follows(draws[:, -1] % 16, stats.randint(0, 16))


@given(st.integers(0, 10**10), st.floats(0, 1) | st.sampled_from([0.0, 1.0]))
def test_a_binomial_is_whole_and_in_range(n, p):
    draws = np.asarray(binomials(float(n), p))
    assert np.all((draws >= 0) & (draws <= n) & (draws == np.round(draws)))
    if p in (0, 1):
        assert np.all(draws == n * p)


binomials = jax.jit(lambda n, p: _variates.binomial(COUNTERS[:512], n, p))


@pytest.mark.parametrize(("n", "p"), [(9, -0.1), (9, 1.1), (9, np.nan), (-1, 0.5), (2.5, 0.5)])
def test_an_invalid_binomial_is_nan(n, p):
    assert np.isnan(binomials(float(n), p)).all()


def test_distributions_are_drawn_rightly_and_independently():
    laws = [
        (dist.Poisson(3.0), stats.poisson(3)),
        (dist.Poisson(1e9), stats.poisson(1e9)),
        (dist.Gamma(0.2, 2.0), stats.gamma(0.2, scale=0.5)),
        (dist.NegativeBinomial2(30.0, 2.5), stats.nbinom(2.5, 2.5 / 32.5)),
        (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        (dist.Exponential(2.0), stats.expon(scale=0.5)),
    ]

    def one(particle):
        draws = random_draws(jax.random.key(0)).of(particle)
        return jnp.stack([draws.sample(ours) for ours, _ in laws])

    values = np.asarray(jax.jit(jax.vmap(one))(jnp.arange(DRAWS)))
    for column, (_, law) in zip(values.T, laws, strict=True):
        assert_follows(column, law)
    neighbours = stats.spearmanr(np.hstack([values[1:], values[:-1]])).statistic
    assert np.abs(neighbours - np.eye(12)).max() < 4.5 / np.sqrt(DRAWS)


def test_exact_counts():
    def one(particle):
        draws = random_draws(jax.random.key(0), "exact").of(particle)
        return draws.binomial(24.0, 0.5), draws.poisson(jnp.array(15.0))

    binomial, poisson = jax.jit(jax.vmap(one))(jnp.arange(20_000))
    assert_follows(binomial, stats.binom(24, 0.5))
    assert_follows(poisson, stats.poisson(15))
