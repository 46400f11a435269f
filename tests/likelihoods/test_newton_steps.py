"""The search's Newton steps, on sums of squares with noise added, whose maximum is 0."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epijax.likelihoods.particle.search._newton import RUNS, Layout, Region, newton_step
from epijax.likelihoods.particle.search._quadratic import fitted_quadratic

RATES = np.linspace(0.25, 0.45, 10)


def steps(residuals, point, shared, count, noise=0.3, coupled=False, held=None, error=0.03):
    """After each step, the true log-likelihood, the step's progress and the point."""
    generator, (blocks, size) = np.random.default_rng(0), point.shape
    # Each residual is spread over the rows, which have errors of their own at right angles to it.
    axes = np.linalg.qr(generator.normal(size=(blocks, 25, residuals(point).shape[-1] + 1)))[0]

    def filters(points):
        rows = np.einsum("btm,nbm->ntb", axes[..., 1:], residuals(points)) - 5 * axes[..., 0].T
        return generator.normal(-(rows**2) / 2, noise / 5)

    covariance = np.tile(error**2 * np.eye(size), (blocks, 1, 1))
    region = Region(point, covariance, filters(np.tile(point, (RUNS, 1, 1))).sum(axis=1))
    layout = Layout(np.array(shared), np.ones(point.shape) * np.logical_not(held), coupled)
    for _ in range(count):
        region, progress = newton_step(filters, region, layout, 30, generator)
        yield -np.sum(residuals(region.point) ** 2) / 2, progress, region.point


def outbreaks(points):
    """Each town's data fix its growth rate closely, and its R0 only roughly."""
    beta, gamma = np.moveaxis(np.exp(points), -1, 0)
    return np.stack(
        [(beta - gamma - RATES + 0.15) / 0.005, np.log(beta / gamma * 0.15 / RATES) * 8], -1
    )


ON_THE_RIDGE = np.log(np.c_[RATES + 0.15, np.full(10, 0.3)])


def test_a_shared_parameter_follows_a_bent_ridge_and_no_step_on_the_way_passes_for_the_last():
    found = list(steps(outbreaks, ON_THE_RIDGE, [False, True], 10, error=0.01))
    assert found[0][0] < -30 and found[-1][0] > -0.5 and found[-1][1].gain < 0.5
    for (before, _, _), (_, progress, _) in zip(found, found[1:], strict=False):
        assert before > -2 or progress.gain > 1 or not progress.matched.all()


def test_a_held_coordinate_stays_and_the_others_are_maximised():
    start = ON_THE_RIDGE + [0.1, 0.0]
    *_, (level, _, point) = steps(outbreaks, start, [False, True], 4, held=[False, True])
    assert np.array_equal(point[:, 1], start[:, 1])
    assert level > -np.sum(outbreaks(ON_THE_RIDGE) ** 2) / 2 - 0.3


def test_coupled_blocks_count_their_effects_on_each_other():
    def residuals(points):  # a block's own data favour 2, and its neighbour's -2
        return np.concatenate([points - 2, np.roll(points, 1, axis=-2) + 2], axis=-1)

    *_, (level, _, _) = steps(residuals, np.ones((3, 1)), [False], 6, coupled=True, error=0.5)
    assert level > -12 - 0.3


def test_points_at_which_filters_collapse_are_passed_over():
    def residuals(points):
        return np.where(points[..., :1] > 0.25, 1e3, 10 * points)

    *_, (level, _, _) = steps(residuals, np.array([[-0.5, 0.5]]), [False] * 2, 6, error=0.5)
    assert level > -0.3


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_quadratic_without_noise_is_found_whatever_was_expected(size, seed):
    generator = np.random.default_rng(seed)
    gradient, root = generator.normal(size=size), generator.normal(size=(size, size))
    offsets = generator.normal(size=(40, size))
    values = [z @ gradient - np.sum((z @ root) ** 2, axis=1) / 2 for z in (offsets, -offsets)]
    fit = fitted_quadratic(offsets, np.array(values)[..., None], np.zeros(2), np.eye(size))
    assert fit.gradient == pytest.approx(gradient)
    assert fit.information == pytest.approx(root @ root.T, abs=1e-3)
