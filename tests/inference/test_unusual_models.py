"""Masks, scopes, rows as events, several solves and late starts. Little here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import special, stats
from small_fits import rehearse

import epijax as ej
from epijax.inference._result import build_result
from epijax.likelihoods._log_prob import log_rising
from epijax.program._density import Density

BIRTHS = ej.Compartments(["S"], {"birth": ej.Flow(None, "S", lambda t, x, p: p.rate)})
GAPPY = ej.Observations(np.arange(4.0), {"y": [1, np.nan, 3, 2]})
ROWS = np.array([[1, 2, 0], [4, np.nan, 3], [np.nan] * 3, [2, 2, 5]])


def pointwise(model, data):
    """The log-likelihood group at the origin, where a positive parameter is 1."""
    density = Density(model, data)
    record = density.evaluate(density.origin[None]).record
    return build_result(density, {"record": record[None]}, {})["log_likelihood"]


def test_masked_and_scoped_sites_have_one_term_for_each_real_observation():
    def model(data):
        mean = numpyro.sample("mean", dist.Exponential(1.0))
        with handlers.scope(prefix="north"):
            ej.observe("y", dist.Poisson(mean), data)
        with handlers.mask(mask=np.arange(4) < 3):
            ej.observe("y", dist.Poisson(mean), data)
        with numpyro.plate("rows", 4):
            seen = ~jnp.isnan(data["y"])
            numpyro.sample("z", dist.Poisson(mean).mask(seen), obs=jnp.nan_to_num(data["y"]))

    terms = pointwise(model, GAPPY)
    for name, counts in (("north.y", [1, 3, 2]), ("y", [1, 3]), ("z", [1, 3, 2])):
        np.testing.assert_allclose(terms[name][0, 0], stats.poisson.logpmf(counts, 1))


def test_rows_of_independent_counts_keep_what_was_seen_and_can_be_drawn():
    def model(data):
        mean = numpyro.sample("mean", dist.Exponential(1.0))
        ej.observe("y", dist.Poisson(mean * jnp.ones((4, 3))).to_event(1), data)

    data = ej.Observations(np.arange(4.0), {"y": ROWS})
    expected = np.nansum(stats.poisson.logpmf(ROWS, 1), axis=1)[[0, 1, 3]]
    np.testing.assert_allclose(pointwise(model, data)["y"][0, 0], expected)
    assert rehearse(model, data)["prior_predictive"]["y"].shape == (1, 1, 4, 3)


def test_a_start_after_the_first_row_counts_as_a_failure_that_a_fit_can_warn_of():
    process = BIRTHS.process({}, lambda t, x, p: {"y": dist.Normal(x.S)}, t0=lambda p: p.start)

    def model(data):
        start = numpyro.sample("start", dist.Normal())
        ej.observe_ode(process, {"start": start, "rate": 1.0}, data)

    early, late = Density(model, GAPPY).evaluate(np.array([[-1.0], [0.5]])).log_likelihood
    assert early == pytest.approx(stats.norm.logpdf([1, 3, 2], [1, 3, 4]).sum())
    assert np.isnan(late)


def test_a_second_solve_keeps_its_own_trajectories():
    def model(data):
        numpyro.sample("unused", dist.Normal())
        for name, rate in (("y", 1.0), ("z", 5.0)):
            process = BIRTHS.process({}, lambda t, x, p, name=name: {name: dist.Normal(x.S)})
            ej.observe_ode(process, {"rate": rate}, data)

    data = ej.Observations(np.arange(4.0), {"y": GAPPY["y"], "z": GAPPY["y"]})
    curves = ej.predict(model, data, draws=1)["prior_predictive"]
    np.testing.assert_allclose(curves["S"][0, 0], np.arange(4))
    np.testing.assert_allclose(curves["S_2"][0, 0], 5 * np.arange(4))
    assert curves["birth_2"].attrs["kind"] == "flow"


def test_the_default_draws_of_a_large_prediction_are_bounded(monkeypatch):
    monkeypatch.setattr("epijax.inference._predict._MOST_NUMBERS", 2**19)
    strata = {"age": list(range(160))}
    births = ej.Compartments(["S"], dict(BIRTHS.flows), strata=strata)
    process = births.process({}, lambda t, x, p: {"y": dist.Normal(x.S.sum())})

    def model(data):
        ej.observe_ode(process, {"rate": numpyro.sample("rate", dist.Exponential(1.0))}, data)

    curves = rehearse(model, GAPPY, horizon=2, times=[], draws=None)["prior_predictive"]
    assert 0.9 * 2**19 < sum(curve.size for curve in curves.data_vars.values()) <= 2**19
    monkeypatch.setattr("epijax.inference._predict._MOST_NUMBERS", 2**25)
    with_course = rehearse(model, GAPPY, horizon=2, draws=None)
    assert 2**24 < with_course.nbytes / 8 <= 2**25


def test_a_state_that_changes_sign_keeps_its_small_negative_values():
    times, solver = np.array([0, 1.05, 3]), ej.Solver(atol=1e-3)
    path = ej.solve_ode(lambda t, x, p: {"v": -1.0}, {"v": 1}, times, {}, solver=solver)
    np.testing.assert_allclose(path["v"], 1 - times)


def test_large_counts_do_not_overflow_in_float32():
    found = jax.jit(log_rising)(np.float32(1), np.float32(4e5))
    assert found == pytest.approx(special.gammaln(4e5 + 1), rel=1e-5)


def test_a_joint_distribution_warns_that_it_skips_a_partly_missing_row():
    def model(data):
        mean = numpyro.sample("mean", dist.Normal())
        ej.observe("y", dist.MultivariateNormal(mean * jnp.ones(3), jnp.eye(3)), data)

    with pytest.warns(ej.DataWarning, match="`y` is partly missing"):
        terms = pointwise(model, ej.Observations(np.arange(4.0), {"y": ROWS}))
    np.testing.assert_allclose(terms["y"][0, 0], stats.norm.logpdf(ROWS[[0, 3]]).sum(axis=1))


def test_an_ensemble_kernel_finds_a_conjugate_posterior_from_one_observation():
    def model(data):
        ej.observe("y", dist.Poisson(numpyro.sample("mean", dist.Gamma(2, 1))), data)

    data = ej.Observations([3.0], {"y": [7]})
    result = ej.fit(model, data, sampler=numpyro.infer.AIES, chains=2)
    mean = result["posterior"]["mean"].values  # Gamma(9, 2), with an ESS of 1,000
    assert mean.mean() == pytest.approx(4.5, abs=0.19)
    assert mean.std() == pytest.approx(1.5, abs=0.16)
