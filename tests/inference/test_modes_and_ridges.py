"""`fit` on posteriors with a ridge or several modes, and `sampler="smc"`."""

import arviz_stats as azs
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
import pytest
from manual import assert_as_the_manual_says
from samplers.chain_checks import assert_mean
from scipy import stats

import epijax as ej


def assert_product_posterior(result):
    exact, gamma = problems.study_exact()["product"], result["posterior"]["gamma"].values
    assert_mean(gamma < 0, 0.5, least_ess=500)
    centre, sd = exact["log_abs_gamma"].values()
    assert_mean(np.log(np.abs(gamma)), centre, least_ess=500)
    assert_mean((np.log(np.abs(gamma)) - centre) ** 2, sd**2)
    for share, quantile in exact["abs_gamma_quantiles"].items():
        assert_mean(np.abs(gamma) < quantile, float(share))
    for name in ("beta", "r", "delta"):
        assert_mean(result["posterior"][name].values, exact[name]["mean"])


def test_the_default_fit_covers_both_branches_of_the_product_model(shared_data):
    result = ej.fit(problems.study_product, problems.study_data())
    assert_product_posterior(result)
    assert azs.summary(result)["ess_bulk"].min() > 1000
    negative = result["posterior"]["gamma"].values < 0
    assert abs(negative.mean() - 0.5) < 0.05
    assert np.diff(negative).sum(axis=1).min() > 100
    assert "a ridge in `gamma` and `kappa` with 2 branches" in result.attrs["sampler_description"]


def test_textbook_dram_says_that_it_cannot_cross(shared_data):
    with pytest.warns(ej.ConvergenceWarning, match="ridge or a second mode that.*identifiability"):
        ej.fit(problems.study_product, problems.study_data(), sampler="dram", draws=200, warmup=100)


def test_smc_gives_the_evidence_of_the_product_model(shared_data):
    result = ej.fit(
        problems.study_product, problems.study_data(), sampler="smc", draws=400, chains=2
    )
    error = result.attrs["log_evidence"] - problems.study_exact()["product"]["log_evidence"]
    assert abs(error) < 4 * result.attrs["log_evidence_error"] < 0.05
    assert_product_posterior(result)
    assert result["log_likelihood"]["infected"].shape == (2, 400, 61)


def two_readings(data):
    """A bounded parameter, whose likelihood has a narrow high mode and a broad heavy one."""
    share = numpyro.sample("share", dist.Uniform(-1.0, 3.0))
    bells = dist.Normal(share, np.array([0.1, 0.01])).log_prob(data)
    numpyro.factor("reading", np.log(0.2) + jnp.logaddexp(np.log(4) + bells[0], bells[1]))


READINGS = np.array([0.5, 2.0])


@pytest.mark.parametrize("sampler", ["auto", "smc"])
def test_separate_modes_get_their_weights(sampler):
    result = ej.fit(two_readings, READINGS, sampler=sampler)
    assert_as_the_manual_says(result, but=["log_likelihood", "observed_data"])  # it has a factor
    assert result.sample_stats["evaluations"].sum() >= result.sample_stats["lp"].size
    share = result["posterior"]["share"].values
    assert_mean(share > 1.5, 0.2)
    assert_mean(share < 0.4, 0.8 * stats.norm.cdf(-1))
    if sampler == "smc":
        assert result.attrs["log_evidence"] == pytest.approx(np.log(1 / 4), abs=0.02)


def test_chains_that_agree_on_one_mode_of_two_still_warn():
    with pytest.warns(
        ej.ConvergenceWarning, match=r"2 modes; `share` is about \d+% near 0.5"
    ) as said:
        ej.fit(two_readings, READINGS, sampler="dram", start={"share": 0.5}, draws=2000)
    assert "R-hat" not in str(said[0].message)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (dist.ImproperUniform(dist.constraints.real, (), ()), {}, "improper for `x`"),
        (dist.Normal().mask(False), {}, "improper for `x`"),
        (dist.Normal(), {"warmup": 100}, "no use for `warmup`"),
        (dist.Normal(), {"draws": 5}, "draws"),
    ],
)
def test_smc_refuses_what_it_cannot_do(prior, options, message):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", prior)), obs=0.0)

    with pytest.raises(ej.EpijaxError, match=message):
        ej.fit(model, sampler="smc", **options)
