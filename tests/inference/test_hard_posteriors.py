"""The default fit of modes, ridges and tails among easy parameters, against weighed prior draws."""

import hard_posteriors
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from manual import assert_as_the_manual_says
from samplers.chain_checks import assert_mean, ess
from scipy import stats

import epijax as ej
from epijax.methods import _plan, _runner
from epijax.methods._fit_state import FitState
from epijax.methods.approximation._hard_parameters import reaches_all_modes
from epijax.program._density import Density
from epijax.program._search import search
from epijax.program._target import Target
from epijax.runtime._seeds import Seeds


# `benchmarks/test_more_problems.py` has a ridge and heavy tails too.
@pytest.mark.parametrize(("name", "size", "modes"), [("swapped", 24, 2)])
def test_a_hard_posterior_is_right_among_easy_parameters(name, size, modes):
    model, data, reference = hard_posteriors.problem(name, size)
    result = ej.fit(model, data, progress=False)
    for parameter, quantiles in reference["quantiles"].items():
        for level, quantile in zip(hard_posteriors.LEVELS, quantiles, strict=True):
            below = result.posterior[parameter].values < quantile
            variance = level * (1 - level) * (1 / ess(below) + 1 / reference["size"])
            assert ess(below) > 400 and abs(below.mean() - level) < 4 * np.sqrt(variance)
    # The last of the other parameters, which is conjugate.
    other, seen = (
        result.posterior["other"].values[..., -1],
        np.sin(result.posterior["other"].shape[-1] - 1),
    )
    assert_mean(other, seen / 10)
    assert_mean((other - seen / 10) ** 2, 0.9)
    shares = np.bincount(result.sample_stats["mode"].values.ravel())
    assert np.sum(shares > 0.01 * shares.sum()) == modes and shares[0] == shares.max()


def test_a_broad_base_is_found_though_all_other_parameters_move_along_it():
    def model():
        effect = numpyro.sample("effect", dist.Normal())
        numpyro.factor("peak_or_base", jnp.logaddexp(-((effect / 0.01) ** 2) / 2, -5.5))
        numpyro.sample("other", dist.Normal(effect, 0.01).expand([23]))

    posterior = ej.fit(model, progress=False).posterior
    effect, peak, base = posterior["effect"].values, 0.01 / np.hypot(1, 0.01), np.exp(-5.5)
    assert_mean(np.abs(effect) > 0.1, 2 * stats.norm.sf(0.1) * base / (peak + base))
    assert_mean((posterior["other"].values[..., 0] - effect) ** 2, 0.01**2)


def test_a_second_mode_in_one_element_of_a_long_vector_is_found():
    def model():
        x = numpyro.sample("x", dist.Normal(0.0, 2.0).expand([150]))
        numpyro.sample(
            "y", dist.Normal(x.at[77].set((x[77] - 0.25) ** 2), 0.1), obs=np.full(150, 3.0)
        )

    low, high = stats.norm.pdf(0.25 + np.sqrt(3) * np.array([-1, 1]), 0.0, 2.0)
    for seed in range(6):
        result = ej.fit(model, sampler="laplace", seed=seed, progress=False)
        assert_mean(result.posterior["x"].values[..., 77] > 0, high / (low + high))


def test_a_second_mode_beside_a_hierarchy_is_found():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, 2)) ** 2, 0.2), obs=4.0)
        spread = numpyro.sample("spread", dist.LogNormal(0, 0.3))
        numpyro.sample("effects", dist.Normal(0, spread).expand([7]))

    for seed in range(4):
        assert len(search(Density(model), Seeds(seed)).modes) == 2


def test_the_mean_of_a_funnels_effects_is_no_scale():
    counts = np.random.default_rng(0).poisson(0.4, 98)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
        spread = numpyro.sample("spread", dist.HalfCauchy(1.0))
        logs = numpyro.sample("logs", dist.Normal(mean, spread).expand([98]))
        numpyro.sample("deaths", dist.Poisson(jnp.exp(logs)), obs=counts)

    # With a table along the mean, the approximation misses the neck, and this fails its checks.
    assert ej.fit(model, sampler="laplace", progress=False).attrs["converged"]


def test_a_population_is_refused_where_it_would_lose_a_known_mode():
    def model():
        numpyro.sample("hard", dist.Cauchy())
        shared = numpyro.sample("other", dist.Normal().expand([5]))
        numpyro.sample("square", dist.Normal(shared.sum() ** 2, 0.1), obs=4.0)

    target = Target([density := Density(model)])
    fit = FitState(0, density, None, modes=search(density, Seeds(0)).modes)
    assert len(fit.modes) == 2
    assert not reaches_all_modes(target, fit, np.arange(6) == 0)
    assert reaches_all_modes(target, fit, np.arange(6) > 0)


def test_laplace_does_not_pass_a_peak_without_its_base():
    model, data, _ = hard_posteriors.problem("base", 24)
    with pytest.warns(ej.ConvergenceWarning, match='misses part.*sampler="auto"'):
        ej.fit(model, data, sampler="laplace", progress=False)


def test_each_draw_has_its_mode_under_every_sampler():
    def model():
        x = numpyro.sample("x", dist.Normal(1.0, 2.0))
        numpyro.sample("y", dist.Normal(x**2, 0.2), obs=4.0)

    heavy, light = stats.norm.pdf([2, -2], 1.0, 2.0)
    for sampler in ("auto", "laplace"):
        result = ej.fit(model, sampler=sampler, progress=False)
        assert_as_the_manual_says(result)
        assert result.sample_stats["evaluations"].sum() >= result.sample_stats["lp"].size
        modes = result.sample_stats["mode"].values
        assert np.array_equal(modes, result.posterior["x"].values < 0)
        assert_mean(modes, light / (heavy + light))


def test_a_narrow_mode_that_few_prior_draws_come_near_is_found():
    def model(place):
        x = jnp.stack([numpyro.sample(name, dist.Normal(0, 3)) for name in "ab"])
        bells = dist.Normal(0, 1).log_prob(x).sum(), dist.Normal(place, 0.1).log_prob(x).sum()
        numpyro.factor("both", jnp.logaddexp(*bells))

    broad, narrow = (
        stats.norm.pdf(0, 0, np.hypot(3, 1)) ** 2,
        stats.norm.pdf(3, 0, np.hypot(3, 0.1)) ** 2,
    )
    for seed in range(6):
        modes = ej.fit(model, np.full(2, 3.0), seed=seed, progress=False).sample_stats["mode"]
        assert_mean(modes.values == 1, narrow / (broad + narrow))


def test_a_chain_stops_at_its_budget_of_evaluations():
    attempt = _plan.Attempt("NUTS", "scales", None, most_iterations=10_000)
    plan = _plan.Plan(None, [attempt])
    assert [_runner._most_iterations(plan, 1000, each) for each in (15, 1000)] == [10_000, 1000]


@pytest.mark.filterwarnings("ignore::epijax.ConvergenceWarning")
def test_a_hierarchy_with_no_gradient_keeps_the_sampler_that_needs_none():
    def model():
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        each = numpyro.sample("each", dist.Normal(0.0, spread).expand([3]))
        numpyro.sample(
            "y", dist.Normal(jax.pure_callback(np.copy, each, each), 1.0), obs=np.ones(3)
        )

    assert ej.fit(model, draws=10, warmup=10, progress=False).attrs["sampler"] == "dram"
