"""Results as ArviZ expects them, against closed forms, and as the manual lists them."""

from pathlib import Path

import arviz_stats
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from manual import assert_as_the_manual_says
from numpyro.infer import NUTS
from scipy import stats
from small_fits import DATA, level, series

import epijax as ej

SAMPLES = Path(__file__).parents[1] / "samples"
GAPPY = series(0.3, 1.9, np.nan, -0.8, 1.1, 0.6)


def twins(data):
    """Only the first parameter meets the data."""
    mean = numpyro.sample("a/b", dist.Normal(0.0, 2.0))
    numpyro.sample("a.b", dist.Gamma(30.0, 2.0))
    ej.observe("y", dist.Normal(mean, 1.0), data)


@pytest.fixture(scope="module")
def result():
    return ej.fit(twins, GAPPY, ess=3000, progress=False)


def test_names_that_differ_in_a_slash_keep_their_own_draws(result):
    for drawn in (result, ej.predict(twins, GAPPY, result, pointwise=True)):
        assert float(drawn.posterior["a%2Fb"].mean()) == pytest.approx(3.1 / 5.25, abs=0.05)
        assert float(drawn.posterior["a.b"].mean()) == pytest.approx(15, abs=0.3)


def test_log_priors_are_in_the_users_terms_and_serve_psense(result):
    for name, prior in (("a%2Fb", stats.norm(0, 2)), ("a.b", stats.gamma(30, scale=0.5))):
        np.testing.assert_allclose(result.log_prior[name], prior.logpdf(result.posterior[name]))
    found = arviz_stats.psense(result)
    assert found["a%2Fb"] < 0.05 < found["a.b"]


def test_loo_pit_skips_a_gap(result):
    seen = GAPPY["y"][~np.isnan(GAPPY["y"])]
    precision = 1 / 4 + len(seen) - 1
    exact = stats.norm((seen.sum() - seen) / precision, np.sqrt(1 + 1 / precision)).cdf(seen)
    found = arviz_stats.loo_pit(ej.predict(twins, GAPPY, result, pointwise=True))
    np.testing.assert_allclose(found["y"], exact, atol=0.05)


def test_fits_batches_and_files_hold_all_that_the_manual_lists(result, tmp_path):
    assert_as_the_manual_says(result)
    for out in (None, tmp_path):
        assert_as_the_manual_says(
            ej.fit_many(level, {"a": DATA}, out=out, sampler="dram", ess=400)["a"]
        )
    ej.save(
        ej.fit(level, DATA, sampler="dram", seed=7, checkpoint=tmp_path / "fit.npz"),
        tmp_path / "fit.nc",
    )
    assert_as_the_manual_says(ej.load(tmp_path / "fit.nc"))
    assert_as_the_manual_says(so_far := ej.load(tmp_path / "fit.npz"), but=["log_prior"])
    assert so_far.attrs["seed"] == 7 and so_far.attrs["sampling_time"] > 0


@pytest.mark.parametrize("name", ["fit-1.nc", "batch-1.nc", "checkpoint-1-nuts.npz"])
def test_a_file_of_an_earlier_release_lacks_only_groups_that_it_never_held(name):
    old = ej.load(SAMPLES / name)
    assert_as_the_manual_says(old, but=["log_prior", "log_likelihood", "observed_data"])


@pytest.mark.parametrize("sampler", ["nuts", NUTS])
def test_nuts_has_arvizs_statistics(sampler):
    result = ej.fit(level, DATA, sampler=sampler, draws=1000, progress=False)
    assert_as_the_manual_says(result)
    found = result.sample_stats
    assert {"lp", "acceptance_rate", "diverging", "energy", "step_size"} <= set(found)
    np.testing.assert_array_equal(found["n_steps"], found["evaluations"])
    steps, depth = found["n_steps"].values, found["tree_depth"].values
    assert np.all((2.0 ** (depth - 1) <= steps) & (steps < 2**depth))
