"""Finding modes and ridges, and sampling across them, on bare densities."""

import jax.numpy as jnp
import numpy as np
import pytest
from samplers import targets
from samplers.chain_checks import assert_mean, compiled_chain
from scipy import stats

from epijax.samplers import _dram
from epijax.samplers._charts import Chart
from epijax.samplers._mixture import importance_sample, mixture_of
from epijax.samplers._modes import find_modes
from epijax.samplers._more_modes import Terrain, more_modes
from epijax.samplers._survey import survey, uncrossed
from epijax.samplers._warp import fold, unfold, warp_of


def explored(log_likelihood, start, low=-np.inf):
    """Survey from one mode, with standard normal priors on the positions."""
    dimension, rng = len(start), np.random.default_rng(0)
    chart = Chart.plain(dimension, low)
    steps = 1e-6 * np.eye(dimension)

    def likelihood(x):
        with np.errstate(all="ignore"):
            return log_likelihood(*chart.parameters(x)[0].T)

    def density(x):
        return likelihood(x) - 0.5 * np.sum(x**2, axis=-1)

    def climb(position):
        def slope(x):
            return density(x), (density(x + steps) - density(x - steps)) / 2e-6

        return find_modes(slope, position[None], np.zeros(1))

    terrain, candidates = (
        Terrain(chart, density, likelihood, climb),
        rng.normal(size=(200, dimension)),
    )
    modes = more_modes(terrain, climb(np.array(start, float)), candidates, density(candidates))
    cover = survey(terrain, modes, rng)
    return modes, cover, cover and importance_sample(cover, density, 2000, rng).ess / 2000


def near(value, target, sd):
    return -0.5 * ((value - target) / sd) ** 2


@pytest.mark.parametrize(
    ("log_likelihood", "start", "logged", "branches"),
    [
        (lambda a, b, c: near(a * b, 0.02, 0.002) + near(c, 1, 0.1), [0.1, 0.2, 1], [1, 1, 0], 2),
        (lambda a, b, c: near(a * b * c, -0.05, 0.002), [0.4, 0.3, -0.4], [1, 1, 1], 4),
        (lambda a, b: near(a * b**2, 0.3, 0.01), [0.5, 0.8], [1, 1], 2),
    ],
)
def test_a_product_is_straightened_on_every_branch(log_likelihood, start, logged, branches):
    _, cover, efficiency = explored(log_likelihood, start)
    assert cover.chart.logged.tolist() == logged
    np.testing.assert_allclose(cover.weights, np.full(branches, 1 / branches), atol=0.06)
    assert efficiency > 0.6


def test_a_sum_of_positive_parameters_is_straightened():
    _, cover, efficiency = explored(lambda a, b: near(a + b, 2, 0.01), [0.1, 0], low=0.0)
    assert cover.chart.linear.all() and efficiency > 0.4


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda a, b: near(a + b, 1, 0.01),
        lambda a, b: 3 * a - np.exp(a) + near(a * b, 1, 0.5) + near(b, 1, 0.2),
    ],
)
def test_a_single_plain_mode_needs_no_mixture(log_likelihood):
    modes, cover, _ = explored(log_likelihood, [0.5, 0.6])
    assert len(modes) == 1 and cover is None


def test_a_broad_mode_is_found_beside_a_higher_narrow_one():
    def log_likelihood(a):
        bells = (
            stats.norm.logpdf(a, 0.5, 0.2) + np.log(0.8),
            stats.norm.logpdf(a, 2, 0.01) + np.log(0.2),
        )
        return np.logaddexp(*bells) + a**2 / 2

    modes, cover, _ = explored(log_likelihood, [2.0])
    assert [mode.position[0] for mode in modes] == pytest.approx([0.5, 2], abs=0.01)
    np.testing.assert_allclose(cover.weights, [0.8, 0.2], atol=0.03)


def two_bells(masses):
    means, covariances = np.array([[-5.0], [5.0]]), np.ones((2, 1, 1))
    return mixture_of(Chart.plain(1), np.array(masses), means, covariances, np.ones((2, 1)))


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


def test_a_warped_chain_is_exact_although_its_mixture_is_poor():
    """The weights are wrong, the components overlap, and two choices of signs have none."""
    chart = Chart.plain(2)._replace(logged=np.ones(2, bool))
    means = np.array([[-1.0, -1.0], [0.0, -2.0], [-2.0, 0.0]])
    covariances = np.array([1.0, 0.5, 2.0])[:, None, None] * np.array([[1, -0.5], [-0.5, 1]])
    positive = np.array([[0.9, 0.8], [1, 1], [0.2, 0.1]])
    warp = warp_of(mixture_of(chart, np.array([1.0, 1, 3]), means, covariances, positive))

    def log_density(x):
        return near(x[0] * x[1], 0.1, 0.1) + near(x, 0.5, 1).sum()

    def density(folded, key):
        position, correction = unfold(warp, folded, key)
        return log_density(position) + correction, (position, jnp.asarray(correction))

    settings, start = _dram.DRAMSettings(stages=1, independent=True), np.array([0.3, 0.3])
    folded, correction = fold(warp, start)
    value, record = log_density(start) + correction, (start, correction)
    state = _dram.init(folded, value, record, np.zeros(2), np.eye(2), settings)
    _, (folds, (positions, corrections), _) = compiled_chain(density, 2, settings, 200_000)(
        0, state, 500
    )

    grid, masses = targets.product_exact(0.1, 0.1, prior_mean=0.5)
    for statistic in (lambda a: a < 0, lambda a: np.log(np.abs(a)), lambda a: a):
        assert_mean(
            statistic(positions[500:, 0]), np.average(statistic(grid), weights=masses), 5000
        )
    refolded = [fold(warp, position) for position in positions[-50:]]
    same = [np.allclose(z, again) for z, (again, _) in zip(folds[-50:], refolded, strict=True)]
    assert any(same)
    np.testing.assert_allclose(np.array([c for _, c in refolded])[same], corrections[-50:][same])
