"""The guided filter, against a Kalman filter and a forward algorithm."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from stochastic_problems import autoregression, autoregression_data

import epijax as ej
from epijax.dynamics.stochastic._course import Particle
from epijax.inference.batch._frames import Frames
from epijax.inference.storage._checkpoint import as_begun
from epijax.likelihoods.particle._blocks import WHOLE
from epijax.likelihoods.particle._bootstrap import Settings, run_filter
from epijax.likelihoods.particle._guide import Guide, Quadratic
from epijax.likelihoods.particle._guide_choice import is_guided
from epijax.likelihoods.particle._guided import Guidance, Steering
from epijax.likelihoods.particle._kept_steering import SHIFTS, kept_steering
from epijax.likelihoods.particle._replay import followed, for_replay
from epijax.likelihoods.particle._rows import observed, planned
from epijax.program._density import Density


def assert_mean(draws, wanted, slack=0.0):
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - wanted) < 4 * error + slack)


# A driver is an autoregression. Apart from it there is an inflow with gamma noise, whose count is
# negative binomial however the outflow makes each particle cut its default steps.
TIMES = np.arange(2.0, 13, 2)
LEVELS = np.array([0.5, 3.5, np.nan, 4.5, 0.0, -2.5])
ARRIVALS = np.array([9.0, 40, np.nan, 5, 25, 60])
SEEN = ~np.isnan(LEVELS)


def normal_levels(rows):
    """Given the first `rows`: their log probability, and the mean level on each row."""
    lags = TIMES[:, None] - np.arange(1, 13)
    weights = np.where(lags >= 0, 0.8**lags, 0)
    covariance, seen = weights @ weights.T, SEEN & (np.arange(6) < rows)
    among = covariance[np.ix_(seen, seen)] + 0.8**2 * np.eye(seen.sum())
    mean = covariance[:, seen] @ np.linalg.solve(among, LEVELS[seen])
    return stats.multivariate_normal(cov=among).logpdf(LEVELS[seen]), mean


@pytest.fixture(scope="module")
def linear():
    flows = {
        "arrival": ej.Flow(None, "X", lambda t, x, p: 10.0, noise=0.7),
        "leaving": ej.Flow("X", None, lambda t, x, p: x.X / 50),
    }
    process = ej.Compartments(["X"], flows).process(
        {"X": 10, "level": 0.0},
        lambda t, x, p: {"y": dist.Normal(x.level, 0.8), "n": dist.Poisson(x.arrival + 1)},
        drivers=lambda t, x, p: {"level": dist.Normal(0.8 * x.level, 1.0)},
        t0=0.0,
    )
    data = ej.Observations(TIMES, {"y": LEVELS, "n": ARRIVALS}, periods={"n": 2})

    def run(key):
        return ej.particle_filter(process, {}, data, particles=400, seed=key, paths=1, guided=True)

    runs = jax.device_get(jax.lax.map(run, jax.random.split(jax.random.key(0), 300)))
    counts, size = np.arange(600), 2 / 0.7**2
    chances = stats.nbinom.pmf(counts, size, size / (size + 20))
    of_arrivals = np.log(stats.poisson.pmf(ARRIVALS[:, None], counts + 1) @ chances)
    totals = [normal_levels(rows)[0] + np.nansum(of_arrivals[:rows]) for rows in range(1, 7)]
    return runs, np.array(totals)


def test_it_is_unbiased_for_a_kalman_filter_and_gamma_noise_under_default_steps(linear):
    runs, totals = linear
    assert_mean(np.exp(runs.log_likelihood - totals[-1]), 1)
    assert runs.log_likelihood.std() < 0.3  # BOOT


def test_terms_and_means_are_given_the_rows_so_far_and_paths_given_all(linear):
    runs, totals = linear
    ratios = np.exp(np.cumsum(runs.terms, axis=1) - totals)
    assert_mean(ratios, 1)
    assert np.all(runs.terms[:, ~SEEN] == 0)
    filtered = [normal_levels(row + 1)[1][row] for row in range(6)]
    assert_mean(runs.mean["level"], filtered, slack=0.05)  # a mean's bias is of order 1 / ESS
    smoothed = normal_levels(6)[1]
    assert_mean(ratios[:, -1:] * (runs.paths["level"][:, 0] - smoothed), 0)
    assert np.abs(smoothed - filtered).max() > 1


# An SI epidemic among 30, whose reports cover only the second step of each two.
SI = ej.Compartments(
    ["S", "I"], {"infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / 30, noise=0.5)}
).process({"S": 28, "I": 2}, lambda t, x, p: {"n": dist.Poisson(x.infection + 0.1)}, t0=0.0, dt=1.0)
CASES = ej.Observations([2.0, 4, 6, 8], {"n": [0, 1, 9, 2]}, periods={"n": 1})


def forward(beta):
    """The log-likelihood, with the noise integrated over 2,000 of its quantiles."""
    noise = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, 4, scale=1 / 4)
    before, after = np.ogrid[:29, :29]
    risks = -np.expm1(-beta * (30 - before) / 30 * noise[:, None, None])
    step, chances = stats.binom.pmf(before - after, before, risks).mean(axis=0), np.eye(29)[28]
    for count in CASES["n"]:
        fits = stats.poisson.pmf(count, np.maximum(before - after, 0) + 0.1)
        chances = chances @ step @ (step * fits)
    return np.log(chances.sum())


@pytest.fixture(scope="module")
def small():
    plan, settings = planned(SI, {"beta": 1.0}, CASES, "", all_flows=True), Settings(20, paths=1)

    def run(beta, key):
        course = plan.course_for({"beta": beta})
        guided = Settings(20, "stratified", paths=1, guided=True)
        record = run_filter(course, observed(course, CASES), key, guided)
        kept = for_replay(key, record.lines[:, 0]) | kept_steering(record)
        kept = {name: each.values for name, each in kept.items()}
        replay = followed(kept, course, settings, lambda _, row: row, record=False)
        return record.terms.sum(), record.paths.state["I"][:, 0], replay.reached.state["I"], kept

    keys = jax.random.split(jax.random.key(1), 4000)
    runs = jax.jit(lambda beta: jax.lax.map(lambda key: run(beta, key), keys))
    return {beta: jax.device_get(runs(beta)) for beta in (0.25, 0.6, 1.6)}


@pytest.mark.parametrize("beta", [0.25, 0.6, 1.6])
def test_it_is_unbiased_for_small_counts_whose_guide_is_poor(small, beta):
    ratios = np.exp(small[beta][0] - forward(beta))
    assert_mean(ratios, 1)
    assert ratios.std() / np.sqrt(len(ratios)) < 0.04


def test_a_steered_path_is_run_again_exactly(small):
    _, paths, replays, kept = small[0.25]
    assert np.mean(kept[SHIFTS] != 0) > 0.5
    assert np.array_equal(paths, replays)


@pytest.mark.parametrize("gradient", [np.nan, np.inf, 1e6, -3.0])
def test_no_guide_can_raise_a_weight_more_than_tenfold(gradient):
    guidance, zero = object.__new__(Guidance), np.zeros(1)
    guide = Guide(zero, zero, Quadratic(zero + gradient, np.eye(1)), zero + gradient, zero, 5.0)
    particles, weights = Particle({"I": jnp.arange(4.0)}, []), jnp.array([0.2, 0.5, 0.0, 0.3])
    chances, log_ratio = guidance.look_ahead(particles, weights, guide)
    corrections = np.exp(guidance.weigh(jnp.zeros(4), Steering(log_ratio, True, None)))
    assert chances.sum() == pytest.approx(1)
    assert chances * corrections == pytest.approx(weights)
    assert corrections.max() < 10.0001
    assert np.isfinite(gradient) or chances == pytest.approx(weights)
    assert np.abs(guide.steering(zero)) <= 5


def test_nan_is_a_fault_of_the_model_unless_only_the_steering_leads_there():
    steering = Steering(jnp.array([0.0, 30.0, 30.0]), jnp.array([True, False, True]), None)
    log_weights = object.__new__(Guidance).weigh(jnp.full(3, jnp.nan), steering)
    np.testing.assert_array_equal(log_weights, [np.nan, np.nan, -np.inf])


def flat(count, rows=60):
    return ej.Observations(np.arange(1.0, rows + 1), {"n": np.full(rows, count)})


def model(data):
    process = SI.compartments.process(
        {"S": 1e6, "I": 500}, lambda t, x, p: {"n": dist.Poisson(x.infection)}, t0=0.0, dt=1.0
    )
    ej.observe_filtered(process, {"beta": numpyro.sample("beta", dist.Exponential())}, data)


def test_each_data_set_of_a_batch_is_guided_by_its_own_counts():
    frames = Frames(model)
    assert [SHIFTS in frames.sites(flat(count)).kept for count in (3, 300, 4)] == [0, 1, 0]


def test_a_checkpoint_that_was_begun_without_a_guide_goes_on_without(tmp_path):
    density = Density(model, flat(300))
    earlier = Path(__file__).parents[1] / "samples" / "checkpoint-2-particles.npz"
    assert as_begun(density, tmp_path / "new.npz") is density
    assert SHIFTS in density.sites.kept
    assert SHIFTS not in as_begun(density, earlier).sites.kept


def test_what_the_guide_cannot_cover_is_left_alone_or_refused():
    def joint(t, x, p):
        return {"n": dist.MultivariateNormal(jnp.stack([x.S, x.I]), np.eye(2))}

    def from_python(t, x, p):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), float), x.I)

    pairs = ej.Observations(np.arange(1.0, 61), {"n": np.full((60, 2), 300)}, labels={"k": [1, 2]})
    opaque = ej.Compartments(["I"], {"death": ej.Flow("I", None, from_python)})
    opaque = opaque.process({"I": 9}, lambda t, x, p: {"n": dist.Poisson(x.I)}, dt=1.0)
    cases = {
        "StateSpaceModel": (autoregression, {"a": 0.8, "sd": 0.7}, autoregression_data(), 1),
        "threshold": (SI, {"beta": 1.0}, flat(300), 0.5),
        "one by one": (SI.compartments.process({"S": 9}, joint, dt=1.0), {"beta": 1.0}, pairs, 1),
        "differentiate": (opaque, {}, flat(300), 1),
    }
    for reason, (*arguments, threshold) in cases.items():
        plan = planned(*arguments, "")
        assert not is_guided("auto", plan, WHOLE, threshold)
        with pytest.raises(ej.ModelError, match=reason):
            is_guided(True, plan, WHOLE, threshold)
    with pytest.raises(ej.EpijaxError, match="True, False or"):
        ej.filter_replicates(SI, {"beta": 1.0}, CASES, guided="yes")
