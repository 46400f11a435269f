"""The moves of a population, what it learns, and the changes of variables beside it."""

import jax
import numpy as np
import pytest
from scipy import stats

from epijax.methods._fit_state import Approximation
from epijax.methods.checks._modes import visits
from epijax.methods.checks._valleys import split_at_valleys
from epijax.samplers.approximate._correction import Correction, widened
from epijax.samplers.approximate._hard_part import compression_for
from epijax.samplers.approximate._long_tails import long_tails
from epijax.samplers.approximate._mixture import mixture_of
from epijax.samplers.approximate._non_centring import non_centring
from epijax.samplers.approximate._population import learn
from epijax.samplers.approximate._proposal import Proposal
from epijax.samplers.approximate._reparametrisation import Bounds, Straightening
from epijax.samplers.approximate._transport import affine
from epijax.samplers.approximate._triangular import fit_triangular
from epijax.samplers.kernels._crank_nicolson import propose_for_all
from epijax.samplers.optimise._maxima import Maxima

NONE = np.zeros(2, bool)
PLAIN = Straightening(Bounds(np.full(2, -np.inf), np.full(2, np.inf)), NONE, NONE, np.ones(2))


def bells(means, sds, masses):
    transports = [
        affine(np.array([m], float), np.diag([s])) for m, s in zip(means, sds, strict=True)
    ]
    return mixture_of(transports, np.log(masses), len(means))


@pytest.mark.parametrize("step", [0.9, 1.0])
def test_moves_leave_their_mixture_as_it_is(step):
    means, sds, masses = np.array([0.0, 1.0]), np.array([2.0, 0.3]), np.array([0.7, 0.3])
    rng = np.random.default_rng(0)
    parts = rng.choice(2, 20_000, p=masses)
    points = first = (means[parts] + sds[parts] * rng.standard_t(5, len(parts)))[:, None]
    for _ in range(20):
        given = (
            Proposal(bells(means, sds, masses)),
            points,
            rng.integers(2**32, size=2, dtype=np.uint32),
            np.float64(step),
        )
        [(points, _, log_densities)] = propose_for_all.each([given])
    exact = stats.t(5, means, sds)
    assert stats.kstest(points[:, 0], lambda x: exact.cdf(x[:, None]) @ masses).pvalue > 0.001
    np.testing.assert_allclose(log_densities, np.log(exact.pdf(points) @ masses))
    assert np.all(points != first)


def test_a_population_weighs_a_ring_against_a_peak_that_only_the_search_knows():
    def log_density(x):
        radius = np.linalg.norm(x, axis=1)
        ring = np.log(0.7) + stats.norm.logpdf(radius, 2.0, 0.05) - np.log(2 * np.pi * radius)
        return np.logaddexp(ring, np.log(0.3) + stats.norm.logpdf(x, 9.0, 0.001).sum(axis=1))

    rng, peak = np.random.default_rng(0), affine(np.full(2, 9.0), 0.002 * np.eye(2))
    population, efficiency = learn(log_density, rng.normal(0, 3, (1024, 2)), [peak], PLAIN, rng)
    on_ring = population.points[population.points[:, 0] < 5]
    # Four standard errors, were only half of the members independent.
    assert len(on_ring) / 1024 == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / 512))
    angles = np.arctan2(*on_ring.T)[::2]
    assert stats.kstest(angles, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001
    assert efficiency > 0.3


def ridge_draws(rng, count):
    """A rate and a share, both bounded, whose logarithms lie on a thin curve of changing width."""
    log_rate = rng.uniform(np.log(0.01), np.log(10), count)
    width = 0.01 * np.exp(log_rate / 4)
    log_share = rng.normal(-np.logaddexp(0, log_rate) - 1, width)
    log_density = stats.norm.logpdf(log_share, -np.logaddexp(0, log_rate) - 1, width)
    bounds, both = Bounds(np.array([0.0, 0.01]), np.array([1.0, 10.0])), ~NONE
    logs = np.column_stack([log_share, log_rate])
    positions, log_slopes = bounds.unconstrain(np.exp(logs), np)
    log_density -= np.log(np.log(1000)) + np.sum(log_slopes + logs, axis=1)
    return Straightening(bounds, both, NONE, np.ones(2)), positions, log_density


def test_a_triangular_transport_learns_a_thin_curved_ridge_up_to_its_bounds():
    rng = np.random.default_rng(0)
    transport = fit_triangular(*ridge_draws(rng, 2000)[:2], 2000)
    _, positions, exact = ridge_draws(rng, 2000)
    standard, log_jacobians = jax.jit(jax.vmap(transport.inverse))(positions)
    fitted = stats.norm.logpdf(standard).sum(axis=1) - log_jacobians
    # The divergence from the truth, in nats. That of the best normal is over 3.
    assert 0 < np.mean(exact - fitted) < 0.25
    np.testing.assert_allclose(jax.jit(jax.vmap(transport.forward))(standard), positions, atol=1e-6)
    derivatives = jax.jit(jax.jacfwd(transport.forward))(standard[0])
    assert log_jacobians[0] == pytest.approx(np.linalg.slogdet(derivatives)[1])


def test_metropolis_with_a_triangular_transport_keeps_a_density_that_it_was_not_fitted_to():
    rng = np.random.default_rng(0)
    fitted = rng.normal(0.5, 1.0, (1000, 2))
    fitted[:, 1] = fitted[:, 0] ** 2 / 4 + fitted[:, 1] * np.exp(fitted[:, 0] / 3)
    wide = mixture_of([affine(np.full(2, -1.0), np.eye(2))], [0.0], 1)
    proposal = Proposal(wide, fit_triangular(PLAIN, fitted, 1000), np.float64(0.7))
    points = first = rng.normal(size=(20_000, 2))
    for step in np.tile([0.9, 1.0], 5):
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        [(new, before, after)] = propose_for_all.each([(proposal, points, key, step)])
        gains = np.sum(points**2 - new**2, axis=1) / 2 + before - after
        points = np.where(np.log(rng.random((len(new), 1))) < gains[:, None], new, points)
    assert np.mean(points != first) > 0.95
    assert min(stats.kstest(x, "norm").pvalue for x in points.T) > 0.001


def test_a_population_spreads_along_a_ridge_from_a_mode_that_tempering_missed():
    def log_density(x):
        ridge = stats.norm.logpdf(x[:, 0], 0, 3) + stats.norm.logpdf(
            x[:, 1], 30 + x[:, 0] ** 2, 0.01
        )
        return np.logaddexp(ridge, stats.norm.logpdf(x).sum(axis=1) - 30)

    rng, mode = np.random.default_rng(0), affine(np.array([0.0, 30.0]), np.diag([0.1, 0.01]))
    population, _ = learn(log_density, rng.normal(0, 2, (1024, 2)), [mode], PLAIN, rng)
    assert stats.kstest(population.points[::4, 0], stats.norm(0, 3).cdf).pvalue > 0.001


def test_a_metric_is_widened_to_the_draws_and_never_narrowed():
    rng = np.random.default_rng(0)
    turn, other = stats.ortho_group.rvs(40, 2, random_state=0)
    old = Correction(np.ones(40), np.geomspace(0.1, 10, 40), other, np.linspace(-0.5, 2, 40))
    drawn = old.forward(rng.normal(size=(4000, 40)) * [2.0, 0.2, *[1.0] * 38] @ turn)
    variances = np.linalg.eigvalsh(np.cov(widened(old, drawn).inverse(drawn).T))
    # Noise alone spreads them from 0.81 to 1.21 (Marchenko and Pastur).
    assert variances[0] < 0.05 and 0.5 < variances[1] < variances[-1] < 1.3


@pytest.mark.parametrize(
    ("combined", "is_transformed"), [(np.add, True), (lambda a, b: a * np.exp(b), False)]
)
def test_an_effect_is_transformed_where_another_makes_up_for_its_value(combined, is_transformed):
    def terms(x):
        # A half-normal effect, measured precisely in a sum, or a product, with another parameter.
        log_effect, other = np.moveaxis(x, -1, 0)
        measured = -(((combined(np.exp(log_effect), other) - 1) / 0.01) ** 2) / 2
        return np.stack([-np.exp(2 * log_effect) / 2, log_effect, measured], axis=-1)

    axes = np.array([[0.5**0.5, 0.0], [-(0.5**0.5), 0.01]])
    mode = Maxima(np.zeros(2), -0.5, axes, 0.0, True, False)
    assert long_tails(mode, terms).signs.tolist() == [is_transformed, 0]


def test_a_population_that_cannot_start_says_so():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(1024, 2))
    assert learn(lambda x: np.full(len(x), np.nan), wide, [], PLAIN, rng) is None


def test_only_heavy_tails_are_compressed_and_with_the_right_jacobian():
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.standard_cauchy(1024), rng.exponential(size=1024)])
    compression = compression_for(draws)
    assert (compression.widths > 0).tolist() == [True, False]
    points = compression.inverse(draws)
    values, log_jacobians = compression.forward(points)
    np.testing.assert_allclose(values, draws)
    slopes = (compression.forward(points + 1e-6)[0] - values) / 1e-6
    np.testing.assert_allclose(np.exp(log_jacobians), slopes.prod(axis=1), rtol=1e-4)


def test_a_long_ridge_is_one_mode_and_a_light_bridge_joins_no_two():
    rng = np.random.default_rng(0)
    ridge = bells(2.0 * np.arange(16), np.ones(16), np.ones(16))
    along = rng.uniform(0, 30, (4, 500, 1))
    assert not visits(Approximation(ridge, 1.0, 0.0), along).labels.any()
    bridged = bells([0.0, 20.0, 10.0], [1.0, 1.0, 10.0], [0.29, 0.7, 0.01])
    is_left = rng.random((4, 500)) < 0.3
    drawn = rng.normal(20.0 * ~is_left)[..., None]
    assert np.array_equal(visits(Approximation(bridged, 1.0, 0.0), drawn).labels, is_left)


def test_draws_are_split_at_valleys_and_never_along_a_ridge_or_a_tail():
    rng, labels = np.random.default_rng(0), np.zeros(4000, int)
    part = rng.choice(3, 4000, p=[0.5, 0.4, 0.1])
    angles = rng.uniform(0, 2, 4000)
    whole = np.column_stack([np.sin(angles), np.exp(5 * angles), rng.standard_cauchy(4000)])
    assert not split_at_valleys(labels, whole).any()
    found = split_at_valleys(labels, np.column_stack([whole, rng.normal(7.0 * part)]))
    assert found.max() == 2 and stats.contingency.crosstab(part, found).count.max(1).sum() > 3960


@pytest.mark.parametrize(("error", "gain"), [(10.0, 0.5), (0.01, 0.0)])
def test_effects_are_non_centred_as_their_prior_has_it_unless_the_data_rule(error, gain):
    def terms(x):
        mean, log_variance, effects = x[..., :1], x[..., 1:2], x[..., 2:]
        prior = stats.norm.logpdf(effects, 1 + 2 * mean, np.exp(log_variance / 2)).sum(axis=-1)
        return np.stack([prior, 0 * prior, stats.norm.logpdf(effects, 0, error).sum(axis=-1)], -1)

    change = non_centring(np.array([0.3, 0.0, 1.0, 2.0]), np.array([1]), np.array([2, 3]), terms)
    point = np.array([-1.0, -4.0, 0.0, 3.0])
    position, log_jacobian = change.forward(point)
    expected = -1 + (point[2:] + 1) * np.exp(-4 * gain)
    np.testing.assert_allclose(position, [*point[:2], *expected], atol=1e-6)
    derivatives = jax.jacobian(lambda x: change.forward(x)[0])(point)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(derivatives)[1])
    np.testing.assert_allclose(change.inverse(position)[0], point, atol=1e-9)
