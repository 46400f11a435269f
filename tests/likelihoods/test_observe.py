import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import stats

import epijax as ej
from epijax.likelihoods._log_prob import log_prob

BIRTHS = ej.Compartments(["S"], {"birth": ej.Flow(None, "S", lambda t, x, p: p.rate)})


def counted(observe, t0, data, **params):
    def density(params):
        process = BIRTHS.process({}, observe, t0=t0)
        return log_density(lambda: ej.observe_ode(process, params, data), (), {}, {})[0]

    return jax.jit(jax.value_and_grad(density))(params)


def poisson_cases(t, x, p):
    return {"cases": dist.Poisson(x.birth)}


@jax.jit
def count_log_probs(count, mean, size):
    return (
        log_prob(dist.Poisson(mean), count),
        log_prob(dist.NegativeBinomial2(mean, size), count),
        log_prob(dist.Binomial(10**6, mean / 1e7), count),
    )


@given(st.integers(0, 10**6), st.floats(1e-6, 1e6), st.floats(1e-3, 1e5))
def test_count_log_probabilities_match_scipy(count, mean, size):
    expected = (
        stats.poisson.logpmf(count, mean),
        stats.nbinom.logpmf(count, size, 1 / (1 + mean / size)),
        stats.binom.logpmf(count, 10**6, mean / 1e7),
    )
    found = count_log_probs(float(count), mean, size)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_negative_binomial_tends_to_poisson_without_losing_precision():
    assert count_log_probs(7.0, 5.0, 1e18)[1] == pytest.approx(stats.poisson.logpmf(7, 5))


def test_an_impossible_binomial_count_is_minus_infinity():
    found = log_prob(
        dist.Binomial(jnp.array([500, 5, 5]), jnp.array([0.5, 0, 1])), jnp.array([600.0, 1, 4])
    )
    assert np.all(found == -np.inf)


def test_each_count_is_compared_with_its_own_window():
    data = ej.Observations([7, 14, 28], {"cases": [690, 710, 705]})
    value, _ = counted(poisson_cases, -60, data, rate=100.0)
    assert value == pytest.approx(stats.poisson.logpmf([690, 710, 705], 700).sum())


def test_weekly_deaths_stand_beside_daily_cases():
    deaths = np.full(15, np.nan)
    deaths[[0, 7, 14]] = [6, 8, 9]
    data = ej.Observations(np.arange(15), {"cases": np.full(15, 95), "deaths": deaths})

    def observe(t, x, p):
        return {"cases": dist.Poisson(x.birth), "deaths": dist.Poisson(x.birth / 100)}

    expected = 15 * stats.poisson.logpmf(95, 100) + stats.poisson.logpmf([6, 8, 9], 7).sum()
    assert counted(observe, -10, data, rate=100.0)[0] == pytest.approx(expected)


def test_missing_and_absent_rows_add_nothing_and_zero_is_data():
    known = stats.poisson.logpmf([40, 44, 53, 58], 50).sum()
    for times, counts, expected in [
        (range(5), [40, 44, np.nan, 53, 58], known),
        ([0, 1, 3, 4], [40, 44, 53, 58], known),
        (range(5), [40, 44, 0, 53, 58], known - 50),
    ]:
        data = ej.Observations(times, {"cases": counts})
        value, gradient = counted(poisson_cases, -1, data, rate=50.0)
        assert value == pytest.approx(expected)
        assert np.isfinite(gradient["rate"])


@pytest.mark.parametrize(("count", "expected"), [(0, 0.0), (2, -np.inf)])
def test_a_mean_of_zero_gives_no_nan(count, expected):
    def observe(t, x, p):
        return {"a": dist.Poisson(x.birth), "b": dist.NegativeBinomial2(x.birth, p.size)}

    data = ej.Observations([1, 2], {"a": [0, count], "b": [0, count]})
    value, gradient = counted(observe, 0, data, rate=0.0, size=3.0)
    assert value == expected
    assert np.isfinite(list(gradient.values())).all()


def test_a_failed_solve_is_minus_infinity():
    data = ej.Observations([1, 2], {"cases": [3, 4]})
    value, gradient = counted(poisson_cases, 0, data, rate=np.nan)
    assert (value, gradient["rate"]) == (-np.inf, 0)


def test_observe_skips_a_missing_value_whose_mean_is_nan():
    data = ej.Observations([0, 1, 2], {"y": [1.0, np.nan, 3.0]})

    def density(means):
        return log_density(lambda: ej.observe("y", dist.Normal(means), data), (), {}, {})[0]

    value, gradient = jax.jit(jax.value_and_grad(density))(jnp.array([0.0, np.nan, 1.0]))
    assert value == pytest.approx(stats.norm.logpdf([1, 2]).sum())
    np.testing.assert_allclose(gradient, [1, 0, 2])


@pytest.mark.parametrize(
    ("counts", "t0", "message"),
    [
        ([3, -1, 4], -1, "`cases` is -1 on 2020-03-02.*under 0"),
        ([3, 1, 4.5], -1, "`cases` is 4.5 on 2020-03-03.*whole"),
        ([3, 1, 4], None, "`cases` is 3 on 2020-03-01.*t0="),
    ],
)
def test_impossible_counts_are_refused(counts, t0, message):
    data = ej.Observations(["2020-03-01", "2020-03-02", "2020-03-03"], {"cases": counts})
    with pytest.raises(ej.DataError, match=message):
        counted(poisson_cases, t0, data, rate=1.0)


def test_uneven_times_need_periods_for_flows_but_not_for_prevalence():
    data = ej.Observations([1, 2.5, 6.2], {"cases": [1, 2, 8]})
    with pytest.raises(ej.DataError, match="periods="):
        counted(poisson_cases, 0, data, rate=1.0)
    value, _ = counted(lambda t, x, p: {"cases": dist.Poisson(x.S)}, 0, data, rate=1.0)
    assert value == pytest.approx(stats.poisson.logpmf([1, 2, 8], [1, 2.5, 6.2]).sum())


def test_a_parameter_that_nothing_reads_is_reported():
    data = ej.Observations([1, 2], {"cases": [3, 4]})
    with pytest.raises(ej.ModelError, match="`ratte`.*Did you mean `rate`"):
        counted(poisson_cases, 0, data, rate=1.0, ratte=2.0)
    with pytest.warns(ej.ModelWarning, match="never reads `omega`"):
        counted(poisson_cases, 0, data, rate=1.0, omega=2.0)


def test_an_ode_model_runs_in_numpyros_own_mcmc():
    data = ej.Observations([1, 2, 3], {"cases": [30, 42, 36]})

    def model(data):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ej.observe_ode(BIRTHS.process({}, poisson_cases, t0=0), {"rate": rate}, data)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), data)
    exact = stats.gamma(2 + 108, scale=1 / 3.1)
    assert abs(mcmc.get_samples()["rate"].mean() - exact.mean()) < 4 * exact.std() / np.sqrt(600)
