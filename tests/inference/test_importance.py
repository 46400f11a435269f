"""Importance sampling of filtered models, against posteriors and evidence in closed form."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import stochastic_problems as problems
from filter_accuracy import autoregression_model, exact_posterior
from monte_carlo import assert_moments
from scipy import special, stats

import epijax as ej
from epijax.methods import _plan
from epijax.methods.approximation import _pilot_filters
from epijax.methods.kernels import _importance

COUNTS = np.array([3, 7, 4, 0, 6, 5, 9, 2])
DATA = ej.Observations(np.arange(1, 9), {"y": COUNTS})
# Half of Poisson arrivals are Poisson, so a gamma prior on their rate is conjugate.
ARRIVALS = ej.Compartments(["I"], {"entry": ej.Flow(None, "I", lambda t, x, p: p.rate)}).process(
    {}, lambda t, x, p: {"y": dist.Binomial(x.entry, 0.5)}, t0=0.0, dt=1
)


def filtered(data):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
    ej.observe_filtered(ARRIVALS, {"rate": rate}, data, particles=20)


def narrow(data):
    ej.observe("y", dist.Poisson(0.5 * numpyro.sample("rate", dist.Gamma(200.0, 10.0))), data)


def log_evidence(shape, rate):
    total = COUNTS.sum()
    prior = shape * np.log(rate) - special.gammaln(shape)
    posterior = (shape + total) * np.log(rate + 4) - special.gammaln(shape + total)
    return prior - posterior + total * np.log(0.5) - special.gammaln(COUNTS + 1).sum()


@pytest.fixture(scope="module")
def result():
    return ej.fit(filtered, DATA, ess=4000, progress=False)


def test_the_posterior_the_paths_and_the_evidence_are_exact(result):
    exact = stats.gamma(2 + COUNTS.sum(), scale=1 / 4.1)
    assert result.attrs["attempts"] == "importance sampling: gave these draws"
    assert_moments(result, {"rate": (exact.mean(), exact.std())}, slack=0)
    unreported = (result["states"]["entry"].values - COUNTS).mean()
    assert unreported == pytest.approx(exact.mean() / 2, abs=0.1)
    error = result.attrs["log_evidence"] - log_evidence(2, 0.1)
    assert abs(error) < 4 * result.attrs["log_evidence_error"] < 0.08


def test_a_proposal_that_misses_a_tail_is_widened(monkeypatch):
    def too_narrow(target, fits):
        _pilot_filters.approximate(target, fits)
        mixture = fits[0].approximation.mixture
        own = mixture.transports
        own = own._replace(
            root=own.root / 8,
            inverse_root=own.inverse_root * 8,
            log_volume=own.log_volume - np.log(8),
        )
        mixture = mixture._replace(transports=own)
        fits[0].approximation = fits[0].approximation._replace(mixture=mixture)

    monkeypatch.setitem(_plan.RECIPES, "pilot filters", too_narrow)
    result = ej.fit(filtered, DATA, progress=False)
    assert result.attrs["attempts"].endswith("widened: gave these draws")
    error = result.attrs["log_evidence"] - log_evidence(2, 0.1)
    assert abs(error) < 4 * result.attrs["log_evidence_error"] < 0.2


def test_the_ess_counts_a_proposals_copies_as_one(result):
    rate = result.posterior["rate"].values
    assert ej.summary(result)["ess_bulk"].iloc[0] < len(np.unique(rate)) < rate.size


def test_a_filtered_model_is_ranked_against_another_by_its_evidence(result):
    other = ej.fit(narrow, DATA, sampler="smc", progress=False)
    table = ej.compare_models({"narrow": other, "filtered": result})
    gap = log_evidence(2, 0.1) - log_evidence(200, 10)
    assert table.loc["narrow", "behind"] == pytest.approx(gap, abs=0.1)


@pytest.mark.parametrize("shape", [0.3, 1.0])
def test_a_heavy_tail_is_told_from_the_largest_weights(shape):
    weights = stats.genpareto.rvs(shape, size=20_000, random_state=0)
    tally = _importance.Tally(0, 0.0, 0.0, np.zeros(1024))
    for part in np.split(weights, 10):
        tally = tally.with_more(part)
    assert tally.pareto_k == pytest.approx(shape, abs=3 * (1 + shape) / 424**0.5)


@pytest.mark.parametrize("cause", ["too great an importance weight", "too rough"])
def test_particle_mcmc_takes_over_and_is_exact(cause, monkeypatch):
    if cause == "too rough":
        monkeypatch.setattr(_plan, "_IMPORTANCE", _plan._IMPORTANCE._replace(least_efficiency=1))
    else:
        monkeypatch.setattr(_importance, "_MOST_PARETO_K", -np.inf)
    data = problems.autoregression_data()
    result = ej.fit(autoregression_model, data, progress=False)
    assert cause in result.attrs["attempts"] and result.attrs["sampler"] == "dram"
    assert "log_evidence" not in result.attrs
    assert_moments(result, {"a": exact_posterior(data)[:2]}, slack=0)
