"""The pieces of an approximation, against closed forms and automatic differentiation."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from epijax.runtime._vectorised import stack, take
from epijax.samplers.approximate._correction import corrected, no_correction
from epijax.samplers.approximate._hierarchy import following
from epijax.samplers.approximate._marginal import choose_scales, find_peak
from epijax.samplers.approximate._reparametrisation import YeoJohnson
from epijax.samplers.approximate._transport import NODES, Conditionals, Coupling, Transport, affine
from epijax.samplers.optimise._maxima import maximise
from epijax.samplers.optimise._modes import thorough
from epijax.samplers.optimise._objective import Objective


@jax.jit
def there_and_back(transport, standard):
    position, log_jacobian = transport.forward(standard)
    jacobian = jax.jacrev(lambda x: transport.forward(x)[0])(standard)
    return *transport.inverse(position), log_jacobian, jacobian


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_any_transport_is_a_bijection_with_the_volume_that_it_reports(seed):
    rng, is_scale = np.random.default_rng(seed), np.isin(np.arange(6), [4, 1])

    def table(*shape):
        nodes = np.arange(NODES).reshape(-1, *[1] * len(shape))
        return 0.5 * np.sin(nodes / 4 + rng.uniform(0, 7, size=(3, 1, *shape)))

    basis = np.zeros((3, 6, 3))
    basis[:, ~is_scale] = np.linalg.qr(rng.normal(size=(3, 4, 3)))[0]
    scales = np.array([True, True, False]), np.array([4, 1, 0])
    nodes = np.array([[0, 0.7, 1.3, 0.4]] * 3), np.full(3, -3.0), np.full(3, 0.25)
    tables = table(6) * ~is_scale, table(6) * ~is_scale, basis, np.triu(table(3, 3), 1), table(3)
    coupled = np.array([[1.2, 0, 0], [-0.4, 0.9, 0], [0, 0, 1]])
    signs = np.array([0, 0, -1.0, 0, 0, 1])
    offsets = rng.normal(size=(3, 6)) * (signs == 0)
    transport = affine(np.ones(6), np.eye(6) + 0.2 * rng.normal(size=(6, 6)))._replace(
        conditionals=Conditionals(*scales, *nodes, *tables),
        coupling=Coupling(rng.normal(size=3), coupled, np.linalg.inv(coupled)),
        tails=YeoJohnson(signs, rng.normal(size=6), np.array([2, 5, 3]), offsets),
    )
    standard = rng.normal(size=6)
    back, *log_jacobians, jacobian = there_and_back(transport, standard)
    np.testing.assert_allclose(back, standard, atol=1e-6)
    np.testing.assert_allclose(log_jacobians, np.linalg.slogdet(jacobian)[1], atol=1e-6)


def test_a_correction_whitens_a_gaussian_from_few_draws():
    rng = np.random.default_rng(0)
    covariance = (0.9 + 0.1 * np.eye(5)) * np.outer(*[np.geomspace(0.1, 10, 5)] * 2)
    points = rng.multivariate_normal(np.zeros(5), covariance, 30)
    gradients = -np.linalg.solve(covariance, points.T).T
    [found] = corrected.each([(no_correction(5), points, gradients, 30.0, np.zeros(5, bool))])
    root = found.forward(np.eye(5)) - found.shift
    np.testing.assert_allclose(root @ np.linalg.solve(covariance, root.T), np.eye(5), atol=0.3)
    np.testing.assert_allclose(found.inverse(found.forward(points)), points, atol=1e-9)


def test_a_transport_that_follows_its_scale_makes_a_funnel_standard_normal():
    """Neal's funnel, whose first coordinate is N(0.5, 1.2²), and the log sd of the others."""

    def log_density(x):
        scale = x[..., :1]
        with np.errstate(all="ignore"):
            others = stats.norm.logpdf(x[..., 1:], scale, np.exp(scale)).sum(axis=-1)
        return stats.norm.logpdf(scale[..., 0], 0.5, 1.2) + others

    objective = Objective(lambda _, x: log_density(x), None)
    held = maximise(objective, *stack([(np.full(4, -2.0), np.diag([0.0, 1, 1, 1]))]), thorough(4))
    scales, held = choose_scales(objective, held, np.array([0, 1]), held.position > np.inf)
    assert scales.used.tolist() == [[True, False]]
    peak = find_peak(objective, held, scales)
    transport = take(following(objective, peak, scales, np.ones((1, 4))), 0)
    standard = np.random.default_rng(0).normal(size=(500, 4))
    positions, log_jacobians = jax.jit(jax.vmap(Transport.forward, (None, 0)))(transport, standard)
    log_weights = log_density(positions) + log_jacobians - stats.norm.logpdf(standard).sum(axis=1)
    assert np.median(log_weights) == pytest.approx(0, abs=0.05) and np.std(log_weights) < 0.15
