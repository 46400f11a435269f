"""Finding modes and ridges, and sampling across them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from samplers import targets
from samplers.chain_checks import assert_mean, compiled_chain
from scipy import stats

from epijax.methods._fit_state import Approximation, FitState
from epijax.methods.approximation._modes_and_ridges import approximate
from epijax.methods.checks._modes import visits
from epijax.methods.kernels._dram import MixtureDRAM
from epijax.program._density import Density
from epijax.program._method import Fitting
from epijax.program._target import Target
from epijax.program.search._screening import screen_one
from epijax.runtime._seeds import NO_KEY, Seeds
from epijax.runtime._vectorised import take
from epijax.samplers.approximate._mixture import draw, mixture_of
from epijax.samplers.approximate._reparametrisation import Bounds, Straightening
from epijax.samplers.approximate._transport import affine
from epijax.samplers.kernels import _dram
from epijax.samplers.kernels._independence import accepted


def approximated(log_likelihood, size, prior=None):
    def model():
        x = numpyro.sample("x", (prior or dist.Normal()).expand([size]))
        numpyro.factor("y", log_likelihood(*x))

    target = Target([Density(model)])
    fitting = Fitting(None, Seeds(0), None, None, None)
    fit = FitState(0, target.density, fitting, screen_one(target, Seeds(0)))
    approximate(target, [fit])
    return fit.modes, *fit.approximation[:2]


def near(value, target, sd):
    return -0.5 * ((value - target) / sd) ** 2


@pytest.mark.parametrize(
    ("log_likelihood", "logged", "branches"),
    [
        (lambda a, b, c: near(a * b, 0.02, 0.002) + near(c, 1, 0.1), [1, 1, 0], 2),
        (lambda a, b, c: near(a * b * c, -0.05, 0.002), [1, 1, 1], 4),
        (lambda a, b: near(a * b**2, 0.3, 0.01), [1, 1], 2),
    ],
)
def test_a_product_is_straightened_on_every_branch(log_likelihood, logged, branches):
    _, mixture, efficiency = approximated(log_likelihood, len(logged))
    own = (mixture.transports.ridge.logged == logged).all(axis=1) & (mixture.weights > 0)
    _, branch = np.unique(mixture.transports.ridge.signs[own], axis=0, return_inverse=True)
    weights = np.bincount(branch.ravel(), mixture.weights[own])
    np.testing.assert_allclose(weights, np.full(branches, 1 / branches), atol=0.06)
    assert efficiency > 0.5


def test_a_sum_of_positive_parameters_is_straightened():
    _, mixture, efficiency = approximated(lambda a, b: near(a + b, 2, 0.01), 2, dist.LogNormal())
    assert mixture.transports.ridge.linear[0].all() and efficiency > 0.4


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda a, b: near(a + b, 1, 0.01),
        lambda a, b: 3 * a - jnp.exp(a) + near(a * b, 1, 0.5) + near(b, 1, 0.2),
    ],
)
def test_a_single_plain_mode_needs_one_component(log_likelihood):
    modes, mixture, _ = approximated(log_likelihood, 2)
    assert len(modes) == mixture.size == 1


def test_a_broad_mode_is_found_beside_a_higher_narrow_one():
    def log_likelihood(a):
        bells = dist.Normal(np.array([-1.0, 0.5]), np.array([0.2, 0.05])).log_prob(a)
        return jnp.logaddexp(bells[0] + np.log(0.6), bells[1] + np.log(0.4)) + a**2 / 2

    modes, mixture, _ = approximated(log_likelihood, 1)
    assert [mode.position[0] for mode in modes] == pytest.approx([-1, 0.5], abs=0.01)
    np.testing.assert_allclose(mixture.weights[:2], [0.6, 0.4], atol=0.05)


def two_bells(masses):
    return mixture_of([affine(np.array([x]), np.eye(1)) for x in (-5.0, 5.0)], np.log(masses), 2)


def uncrossed(mixture, positions):
    return visits(Approximation(mixture, 1.0, 0.0), positions).uncrossed()


@pytest.mark.parametrize(
    ("masses", "chains", "flagged"),
    [
        ([0.5, 0.5], [[-5, 5, -5, 5], [5, 5, -5, 5]], False),
        ([0.5, 0.5], [[-5, -5, -5, -5], [5, 5, 5, 5]], True),
        ([0.9, 0.1], [[-5, -5, -5, -5]], True),
        ([0.999, 0.001], [[-5, -5, -5, -5]], False),
        ([0.999, 0.001], [[5, 5, 5, 5]], True),
    ],
)
def test_chains_that_miss_some_mass_are_noticed(masses, chains, flagged):
    positions = np.array(chains, float)[..., None]
    assert (uncrossed(two_bells(masses), positions) is not None) == flagged


def test_proposals_have_the_density_that_they_report():
    positions, log_densities, exponentials, _ = take(
        draw([two_bells([0.8, 0.2])], [NO_KEY], 20_000), 0
    )
    low, high = stats.t(5, -5), stats.t(5, 5)
    x = positions[:, 0]
    np.testing.assert_allclose(np.exp(log_densities), 0.8 * low.pdf(x) + 0.2 * high.pdf(x))
    assert stats.kstest(x, lambda x: 0.8 * low.cdf(x) + 0.2 * high.cdf(x)).pvalue > 0.001
    assert stats.kstest(exponentials, "expon").pvalue > 0.001


def test_independence_chains_correct_a_poor_proposal():
    rng = np.random.default_rng(0)
    x = rng.normal(0.0, 2.0, (1, 200, 200))
    log_weights = stats.norm.logpdf(x, 1.0) - stats.norm.logpdf(x, 0.0, 2.0)
    places = accepted(np.full((1, 200), -np.inf), log_weights, rng.exponential(size=x.shape))
    draws = np.take_along_axis(x, places, axis=2)[..., 20:]
    assert [draws.mean(), draws.std()] == pytest.approx([1.0, 1.0], abs=0.03)


def test_dram_on_a_mixture_is_exact_although_the_mixture_is_poor():
    """The weights are wrong, the components overlap, and two choices of signs have no own one."""
    bounds, both = Bounds(np.full(2, -np.inf), np.full(2, np.inf)), np.ones(2, bool)
    root = np.linalg.cholesky([[1, -0.5], [-0.5, 1]])
    transports = [
        affine(np.array(mean), width * root)._replace(
            ridge=Straightening(bounds, both == logged, ~both, np.full(2, sign))
        )
        for mean, width, logged, sign in [
            ([-1.0, -1.0], 1.0, True, 1.0),
            ([0.0, -2.0], 0.7, True, 1.0),
            ([-2.0, 0.0], 1.4, True, -1.0),
            ([0.0, 0.0], 0.6, False, 1.0),
        ]
    ]
    mixture = jax.tree.map(jnp.asarray, mixture_of(transports, np.log([1, 1, 3, 2]), 5))

    def density(standard, key):
        x, log_factor = MixtureDRAM._locate(mixture, standard, jax.random.key_data(key))
        return near(x[0] * x[1], 0.1, 0.1) + near(x, 0.5, 1).sum() + log_factor, x

    settings = _dram.DRAMSettings(stages=1, independent=True)
    state = _dram.init(np.zeros(2), -np.inf, np.zeros(2), np.zeros(2), np.eye(2), settings)
    _, (_, positions, _) = compiled_chain(density, 2, settings, 200_000)(0, state, 500)
    grid, masses = targets.product_exact(0.1, 0.1, prior_mean=0.5)
    for statistic in (lambda a: a < 0, lambda a: np.log(np.abs(a)), lambda a: a):
        exact = np.average(statistic(grid), weights=masses)
        assert_mean(statistic(positions[500:, 0]), exact, 5000)


def test_chains_must_cross_between_separate_components_and_not_between_overlapping_ones():
    def pair(apart):
        transports = [affine(np.array([mean]), np.eye(1)) for mean in (0.0, apart)]
        return mixture_of(transports, np.log([0.9, 0.1]), 2)

    drawn = np.random.default_rng(1).normal(size=(4, 300, 1))
    assert uncrossed(pair(0.1), drawn) is None
    assert uncrossed(pair(20.0), drawn) is not None
