"""A quadratic through noisy log-likelihoods, fitted at pairs of opposite points, z and -z.

Half a pair's difference depends on the gradient and not on the curvature, and its mean on the
curvature and not on the gradient. So each has a regression of its own, and a poor curvature does
not spoil the gradient.

The curvature has many elements and much noise. It is shrunk towards a mixture of two guesses: the
information that was expected, and the outer product of the rows' gradients (Berndt, Hall, Hall
and Hausman 1974), which shows a ridge long before the points are spread widely enough to see it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

_SIGNAL_TO_NOISE = np.logspace(-6, 4, 41)  # the strengths of shrinkage that are tried
_OUTLYING = 6.0  # times the median residual, which is 4 standard deviations
_MOST_OUTLIERS = 0.15  # share of the pairs; more are a sign that the points lie too far apart


class Quadratic(NamedTuple):
    """The function gradient @ z - z @ information @ z / 2, less a constant."""

    gradient: np.ndarray
    gradient_covariance: np.ndarray
    information: np.ndarray
    outer_product: np.ndarray  # of the rows' gradients: a steadier, but biased, information
    information_error: float  # the standard error of a diagonal element
    residuals: np.ndarray  # of each pair's half difference


def fitted_quadratic(
    offsets: np.ndarray, terms: np.ndarray, central: np.ndarray, expected: np.ndarray
) -> Quadratic:
    """`terms` (side, pair, row) are at the standard normal `offsets` and at their negatives.

    `central` are log-likelihoods at zero.
    """
    kept = _ordinary(offsets, np.subtract(*terms.sum(axis=2)))
    offsets, terms = offsets[kept], terms[:, kept]
    count, size = offsets.shape
    differences = (terms[0] - terms[1]) / 2
    inverse = np.linalg.inv(offsets.T @ offsets)
    row_gradients = inverse @ offsets.T @ differences
    gradient = row_gradients.sum(axis=1)
    residuals = differences.sum(axis=1) - offsets @ gradient
    covariance = inverse * (residuals @ residuals) / (count - size)

    central_pairs = central[: len(central) // 2 * 2].reshape(2, -1)
    places = np.vstack([offsets, np.zeros((central_pairs.shape[1], size))])
    means = np.hstack([terms.sum(axis=2), central_pairs]).mean(axis=0)
    outer_product = row_gradients @ row_gradients.T
    guesses = np.array([expected, outer_product])
    least_variance = central.var(ddof=1) / 2 if len(central) > 1 else 0.0
    information, variance = _ridge_regression(places, -means, guesses, least_variance)
    by_pair = np.zeros(len(kept))
    by_pair[kept] = residuals
    error = np.sqrt(2 * variance / count)
    return Quadratic(gradient, covariance, information, outer_product, error, by_pair)


def _ordinary(offsets: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """All pairs but a few outliers, such as a point beyond a cliff, which would decide the fit."""
    kept = np.ones(len(offsets), bool)
    for _ in range(int(_MOST_OUTLIERS * len(offsets))):
        axes = np.linalg.qr(offsets[kept])[0]
        residuals = differences[kept] - axes @ (differences[kept] @ axes)
        sizes = np.abs(residuals) / np.sqrt(1 - np.sum(axes**2, axis=1))
        if sizes.max() <= _OUTLYING * np.median(sizes):
            break
        kept[np.flatnonzero(kept)[sizes.argmax()]] = False
    return kept


def _ridge_regression(
    places: np.ndarray, values: np.ndarray, guesses: np.ndarray, least_variance: float
) -> tuple[np.ndarray, float]:
    """The matrix A of values = constant + z @ A @ z / 2, and the residual variance.

    A is any mixture of the `guesses`, plus a remainder whose penalty has the highest restricted
    likelihood. In this kernel form there may be fewer values than A has elements.
    """
    guesses = guesses / (np.linalg.norm(guesses, axis=(1, 2), keepdims=True) + 1e-300)
    guessed = np.einsum("ni,gij,nj->ng", places, guesses, places, optimize=True) / 2
    fixed = np.column_stack([np.ones(len(places)), guessed])
    contrasts, kernel = null_space(fixed.T, rcond=1e-8), (places @ places.T) ** 2 / 4
    sizes, axes = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    axes = contrasts @ axes
    rotated = values @ axes

    inflations = 1 + _SIGNAL_TO_NOISE[:, None] * np.maximum(sizes, 0.0)
    squares = np.sum(rotated**2 / inflations, axis=1)
    variances = np.maximum(squares / len(sizes), max(least_variance, 1e-18))
    deviances = squares / variances + np.log(variances[:, None] * inflations).sum(axis=1)
    best = deviances.argmin()

    weights = _SIGNAL_TO_NOISE[best] * axes @ (rotated / inflations[best])
    shares = np.linalg.lstsq(fixed, values - kernel @ weights, rcond=1e-8)[0][1:]
    remainder = (places.T * weights) @ places / 2
    return np.tensordot(shares, guesses, 1) + remainder, float(variances[best])
