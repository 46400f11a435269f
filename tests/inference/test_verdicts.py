"""What a fit says of itself, and that its advice works when followed."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from samplers.chain_checks import assert_mean
from scipy import stats

import epijax as ej
from epijax.methods import _runner
from epijax.methods.checks._convergence import _poor_mixing, find_cautions, measure
from epijax.program._density import Density

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def normal():
    numpyro.sample("x", dist.Normal())


def rows_of(values):
    return {"position": values[..., None], "record": values[..., None]}


def fit(model, **options):
    with warnings.catch_warnings(action="ignore", category=ej.EpijaxWarning):
        return ej.fit(model, progress=False, **options)


@pytest.mark.parametrize("prior", [FLAT, dist.Normal(0, 1e12)])
def test_a_regression_under_flat_priors_has_one_mode(prior):
    rng = np.random.default_rng(0)
    x = rng.normal(67, 4, 1000)
    y = -61000 + 1260 * x + rng.normal(0, 19000, 1000)

    def model():
        a, b = numpyro.sample("a", prior), numpyro.sample("b", prior)
        numpyro.sample("y", dist.Normal(a + b * x, 19000.0), obs=y)

    result = ej.fit(model, progress=False)
    assert "modes" not in result.attrs["sampler_description"]
    exact = 19000 * np.sqrt((x**2).mean() / x.var() / 1000)
    assert result.posterior["a"].std() == pytest.approx(exact, rel=0.08)


def test_chains_that_linger_in_a_tail_have_not_converged():
    values = np.random.default_rng(0).normal(size=(4, 1000))
    assert measure(Density(normal), rows_of(values)).reaches(400)
    for chain in values:
        chain[:] = np.roll(chain[np.argsort(chain < 1.65, kind="stable")], 475)
    mixing = measure(Density(normal), rows_of(values))
    assert mixing.tail_ess.min() < 300 < mixing.ess.min()
    assert not mixing._replace(rhat=np.ones(1)).reaches(300)
    assert "tail ESS of `x`" in _poor_mixing(Density(normal), rows_of(values), mixing, 300)


def test_chains_disagree_only_over_numbers_that_differ():
    noise = np.random.default_rng(0).normal(size=(2, 500))

    def verdict(values):
        density, rows = Density(normal), rows_of(values)
        return _poor_mixing(density, rows, measure(density, rows), 400)

    assert "disagree" not in verdict(noise * [[1], [20]])
    first, second = re.findall(r"at ([\d.e+]*\d)", verdict(1e5 + noise + [[0], [5]]))
    assert float(second) - float(first) == pytest.approx(5, abs=1)


def test_a_heavy_tail_is_pointed_out():
    def model():
        numpyro.sample("heavy", dist.HalfCauchy(1.0))
        numpyro.sample("light", dist.LogNormal(0.0, 1.0))

    with pytest.warns(ej.ModelWarning, match="of `heavy` has a heavy tail") as caught:
        result = ej.fit(model, progress=False)
    assert result.attrs["converged"] and result.attrs["cautions"] == str(caught[0].message)


def test_full_trees_are_pointed_out():
    rows = rows_of(np.random.default_rng(0).normal(size=(2, 300)))
    assert not find_cautions(Density(normal), rows | {"tree_depth": np.full((2, 300), 9)})
    [caution] = find_cautions(Density(normal), rows | {"tree_depth": np.full((2, 300), 10)})
    assert "tree depth" in caution


def test_advice_on_a_short_run_works():
    assert "leave `draws` out" in fit(normal, draws=20).attrs["problems"]
    assert fit(normal).attrs["converged"]


def test_advice_names_nothing_that_would_be_refused_or_was_tried():
    def model():
        numpyro.sample("x", dist.Normal(0.0, np.geomspace(0.1, 10, 310)))

    said = fit(model, sampler="nuts", draws=10, chains=2).attrs["problems"]
    assert "sampler=" not in said and "identifiability" not in said


def comb(spread):
    """A phase that the data give only up to whole turns."""

    def model():
        turns = numpyro.sample("turns", dist.Normal(0.0, spread))
        numpyro.sample("seen", dist.Normal(jnp.cos(2 * np.pi * turns), 0.001), obs=1.0)

    return model


@pytest.mark.parametrize("sampler", ["dram", "nuts"])
def test_advice_to_leave_the_choice_of_sampler_works(sampler, monkeypatch):
    def model():
        numpyro.sample("x", dist.StudentT(0.5))

    monkeypatch.setattr(_runner, "MOST_EVALUATIONS", 20_000)  # so that it soon gives up
    assert 'Try sampler="auto"' in fit(model, sampler=sampler).attrs["problems"]
    result = fit(model)
    assert result.attrs["converged"]
    assert_mean(result.posterior["x"].values > stats.t(0.5).ppf(0.95), 0.05)


def test_advice_on_a_posterior_that_no_sampler_suits_works(monkeypatch):
    monkeypatch.setattr(_runner, "MOST_EVALUATIONS", 20_000)
    said = fit(comb(300.0)).attrs["problems"]
    assert "`turns`" in said and "tighter priors" in said
    assert fit(comb(0.2)).attrs["converged"]


def test_advice_on_a_heavy_tail_works():
    def model(prior):
        return lambda: numpyro.sample("heavy", prior)

    assert "lighter tails" in fit(model(dist.HalfCauchy(1.0))).attrs["cautions"]
    assert not fit(model(dist.HalfNormal(1.0))).attrs.get("cautions")


def test_advice_on_divergences_that_no_step_size_cures_works():
    def model(prior):
        def breaks_below_zero():
            rate = numpyro.sample("rate", prior)
            numpyro.sample("seen", dist.Normal(jnp.sqrt(rate), 1.0), obs=0.0)

        return breaks_below_zero

    options = {"sampler": "nuts", "target_acceptance": 0.99, "draws": 2000}
    said = fit(model(dist.Normal()), **options).attrs["problems"]
    assert "away from where the model breaks down" in said
    assert fit(model(dist.HalfNormal()), **options).attrs["converged"]


def test_advice_on_divergences_works():
    def model():
        numpyro.sample("x", dist.Gamma(0.3, 1.0).expand([3]))

    said = fit(model, sampler="nuts", target_acceptance=0.05, draws=500).attrs["problems"]
    [target] = re.findall(r"`target_acceptance` of ([\d.]*\d)", said)
    assert fit(model, sampler="nuts", target_acceptance=float(target)).attrs["converged"]
