"""Default fits against posteriors that were computed without epijax.

`benchmarks/test_more_problems.py` has NUTS on the other two problems.
"""

import arviz_stats as azs
import numpy as np
import problems
import pytest
from monte_carlo import assert_moments

import epijax as ej


@pytest.mark.parametrize("sampler", ["auto", "dram", "nuts"])
def test_boarding_school(sampler):
    result = ej.fit(problems.boarding_school, ej.datasets.boarding_school(), sampler=sampler)
    assert_moments(result, problems.BOARDING_SCHOOL_EXACT)
    summary = azs.summary(result, round_to="none").drop("R0")
    assert summary["ess_bulk"].min() >= 1000
    assert summary["r_hat"].max() < 1.01


@pytest.mark.parametrize("sampler", ["auto", "dram"])
def test_sir_study(shared_data, sampler):
    exact = problems.study_exact()["identifiable"]
    result = ej.fit(problems.study, problems.study_data(), sampler=sampler)
    assert_moments(result, {name: exact[name].values() for name in ("beta", "r", "delta")})
    if sampler == "auto":
        draws = result["posterior"]["beta"].size
        assert draws / azs.summary(result)["ess_bulk"].min() < 2.5


@pytest.mark.parametrize("sampler", ["dram"])
def test_lynx_hare(shared_data, sampler):
    result = ej.fit(problems.lynx_hare, problems.lynx_hare_data(), sampler=sampler)
    assert_moments(result, problems.LYNX_HARE_REFERENCE)


@pytest.mark.parametrize("seed", range(9))
def test_the_mode_is_found_although_most_prior_draws_blow_up(shared_data, seed):
    exact = problems.study_exact()["identifiable"]
    mode = ej.find_map(problems.study, problems.study_data(), seed=seed)
    assert mode.params == pytest.approx(exact["map"], rel=1e-3)
    sds = [exact[name]["sd"] for name in mode.covariance.index]
    np.testing.assert_allclose(np.sqrt(np.diag(mode.covariance)), sds, rtol=0.03)


def test_a_batch_finds_the_narrow_mode_beside_the_values_that_blow_up(shared_data):
    """Newton's method alone ends at a broad mode, 50 nats lower, for about one seed in three."""
    exact = problems.study_exact()["identifiable"]["beta"]
    fits = ej.fit_many(problems.study, dict.fromkeys(range(8), problems.study_data()), ess=400)
    means = fits.summary.xs("beta", level="parameter")["mean"]
    np.testing.assert_allclose(means, exact["mean"], atol=4 * exact["sd"] / 20)
