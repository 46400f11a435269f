import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.likelihoods._observe import draw, observed_log_prob
from epijax.models._odd_days import counts_with_odd_days


def mixed(method, counts, mean, dispersion):
    sizes = 1 / dispersion, 0.5 + 1 / (16 * dispersion), 0.5
    parts = [getattr(stats.nbinom(size, size / (size + mean)), method)(counts) for size in sizes]
    return np.array([0.95, 0.045, 0.005]) @ np.array(parts)


def test_counts_have_the_probabilities_of_the_mixture_and_a_slope_at_a_vanishing_mean():
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def scored(mean, count):
        return observed_log_prob(counts_with_odd_days(mean, 0.01, 0.05), count)

    counts = np.array([0.0, 30, 200, 300, 1500, 0])
    found, slopes = scored(np.array([300.0] * 5 + [1e-100]), counts)
    np.testing.assert_allclose(found[:5], np.log(mixed("pmf", counts[:5], 300, 0.01)))
    assert found[-1] == pytest.approx(0) and np.isfinite(slopes[-1])


def test_draws_follow_the_mixture():
    size, points = 200_000, np.array([30, 150, 250, 300, 350, 500, 1500])
    fresh = jax.jit(lambda key: draw(counts_with_odd_days(300.0, 0.01, 0.05).expand([size]), key))
    found = np.mean(np.asarray(fresh(jax.random.key(0)))[:, None] <= points, axis=0)
    right = mixed("cdf", points, 300, 0.01)
    assert np.all(np.abs(found - right) < 4 * np.sqrt(right * (1 - right) / size))


def test_one_odd_day_does_not_move_rt():
    # With a generation of exactly three days, R is the growth over three days.
    model = ej.models.renewal([0, 0, 0, 1], [0.25] * 4, weekdays=False)
    dates, days = pd.date_range("2025-03-03", periods=28), np.arange(28)
    for growth, factor in ((0.04, 0), (0.04, 0.1), (-0.04, 5)):
        counts = np.random.default_rng(0).poisson(2000 * np.exp(growth * days))
        counts[-1] = round(factor * counts[-1])
        found = ej.find_map(model, ej.Observations(dates, {"cases": counts}))
        assert np.exp(found.params["R_walk"][-3]) == pytest.approx(np.exp(3 * growth), abs=0.05)
