"""Densities with several modes or with ridges, and their exact answers. NumPy only."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

MIXTURE_WEIGHTS = np.array([0.65, 0.3, 0.05])
MIXTURE_MEANS = np.array([[-4.0, -4.0], [5.0, 3.0], [-3.0, 6.0]])
MIXTURE_SDS = np.array([0.1, 0.6, 0.3])
PRIOR_SD = 5.0


def wide_prior(x):
    return stats.norm.logpdf(x, 0, PRIOR_SD).sum(axis=-1)


def three_bells(x):
    """A normalised Gaussian mixture."""
    terms = stats.norm.logpdf(x[..., None, :], MIXTURE_MEANS, MIXTURE_SDS[:, None]).sum(axis=-1)
    return logsumexp(terms, b=MIXTURE_WEIGHTS, axis=-1)


def nearest_bell(x):
    return np.argmin(np.sum((x[..., None, :] - MIXTURE_MEANS) ** 2, axis=-1), axis=-1)


def himmelblau(x):
    a, b = x[..., 0], x[..., 1]
    return -((a**2 + b - 11) ** 2) - (a + b**2 - 7) ** 2


def quadrant(x):
    return 2 * (x[..., 0] > 0) + (x[..., 1] > 0)


def himmelblau_exact():
    """The log evidence under the wide prior, and each quadrant's mass, by quadrature."""
    axis = np.arange(-6, 6, 0.02) + 0.01
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    masses = np.bincount(quadrant(grid), np.exp(himmelblau(grid) + wide_prior(grid))) * 0.02**2
    return np.log(masses.sum()), masses / masses.sum()


def product_exact(product, sd, prior_mean=0.0):
    """For a, b ~ Normal(prior_mean, 1) and one measurement of a b: a grid of a, and its masses.

    Given a, the measurement is normal, so b integrates out. The masses sum to the evidence.
    """
    sizes, step = np.linspace(-14, 3, 4000, retstep=True)
    a = np.concatenate([-np.exp(sizes), np.exp(sizes)])
    likelihood = stats.norm.pdf(product, a * prior_mean, np.hypot(a, sd))
    return a, stats.norm.pdf(a, prior_mean) * likelihood * np.abs(a) * step
