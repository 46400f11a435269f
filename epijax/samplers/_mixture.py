"""A mixture of Student-t distributions that stands in for a posterior. NumPy, on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from epijax.samplers import _student
from epijax.samplers._charts import Chart, Points

# Every sign and every component keeps some probability, so that no region is out of reach.
_RAREST_SIGN = 0.005
_RAREST_COMPONENT = 0.01
_MOST_COMPONENTS = 8
_EM_ROUNDS = 6


class Mixture(NamedTuple):
    """Each of k components is a Student-t in a chart, with a coin for each dropped sign."""

    chart: Chart
    weights: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    choleskys: np.ndarray  # (k, d, d)
    positive: np.ndarray  # (k, d), the chance of a positive sign

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Independent draws."""
        which = rng.choice(len(self.weights), count, p=self.weights)
        shape = count, self.means.shape[1]
        spread = np.sqrt(_student.DEGREES / rng.chisquare(_student.DEGREES, (count, 1)))
        coordinates = rng.standard_normal(shape) * spread
        for k, (mean, cholesky) in enumerate(zip(self.means, self.choleskys, strict=True)):
            coordinates[which == k] = mean + coordinates[which == k] @ cholesky.T
        return Points(coordinates, rng.random(shape) < self.positive[which])

    def log_density(self, points: Points) -> np.ndarray:
        """The normalised log density of (n, d) points, in the chart."""
        terms = self._log_terms(points, lambda whitened: _student.log_kernel(whitened, np))
        return np.logaddexp.reduce(terms) + _student.log_constant(self.means.shape[1])

    def memberships(self, points: Points) -> np.ndarray:
        """(k, n) shares of each point. Gaussian tails keep far components out of them."""
        terms = self._log_terms(points, lambda x: -0.5 * np.einsum("kni,kni->kn", x, x))
        return softmax(terms, axis=0)

    def log_heights(self) -> np.ndarray:
        """Each component's log weight, less the log of its volume."""
        log_volumes = np.log(np.diagonal(self.choleskys, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.weights) - log_volumes

    def _log_terms(
        self, points: Points, log_kernel: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        deviations = points.coordinates - self.means[:, None]
        terms = log_kernel(deviations @ np.linalg.inv(self.choleskys).mT)
        if (signed := self.chart.signed).any():
            chance, positive = self.positive[:, signed], points.positive[:, signed].T
            terms += np.log(chance) @ positive + np.log1p(-chance) @ ~positive
        return terms + self.log_heights()[:, None]


def mixture_of(
    chart: Chart,
    masses: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    positive: np.ndarray,
) -> Mixture:
    """A mixture with nearly these masses and chances, and none too near zero."""
    weights = np.maximum(masses / masses.sum(), _RAREST_COMPONENT)
    chances = np.where(chart.signed, np.clip(positive * 1.0, _RAREST_SIGN, 1 - _RAREST_SIGN), 1.0)
    choleskys = np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(means.shape[1])))
    return Mixture(chart, weights / weights.sum(), means, choleskys, chances)


def joined(first: Mixture, second: Mixture) -> Mixture:
    """Two mixtures on one chart, in equal parts."""
    weights, *others = (np.concatenate(pair) for pair in zip(first[1:], second[1:], strict=True))
    return Mixture(first.chart, weights / 2, *others)


def refit(mixture: Mixture, points: Points, weights: np.ndarray) -> Mixture:
    """One step of expectation-maximisation on weighted points.

    A component moves only as far as its effective number of points warrants.
    """
    shares = mixture.memberships(points) * weights + 1e-100
    masses = shares.sum(axis=1)
    shares /= masses[:, None]
    counts = 1 / np.sum(shares**2, axis=1, keepdims=True)
    trust = counts / (counts + 2 + mixture.means.shape[1] ** 2 / 4) * (masses[:, None] > 1e-90)
    means = mixture.means + trust * (shares @ points.coordinates - mixture.means)
    deviations = points.coordinates - means[:, None]
    old = mixture.choleskys @ mixture.choleskys.mT
    covariances = old + trust[..., None] * ((deviations.mT * shares[:, None]) @ deviations - old)
    positive = mixture.positive + trust * (shares @ points.positive - mixture.positive)
    return mixture_of(mixture.chart, masses, means, covariances, positive)


def fit_mixture(chart: Chart, points: Points, rng: np.random.Generator) -> Mixture:
    """Fit as many components as the points can support. Too many for the modes do no harm."""
    count, dimension = points.coordinates.shape
    size = int(np.clip(count // (dimension * (dimension + 10)), 1, _MOST_COMPONENTS))
    covariance = np.atleast_2d(np.cov(points.coordinates.T))
    variances = np.maximum(np.diag(covariance), 1e-24 * (1 + points.coordinates[0] ** 2))
    covariance += 1e-6 * np.diag(variances)

    # Seeds that lie far apart, as in k-means++.
    features = np.hstack([points.coordinates / np.sqrt(variances), 3.0 * points.positive])
    seeds, distances = [int(rng.integers(count))], np.full(count, np.inf)
    while len(seeds) < size:
        distances = np.minimum(distances, np.sum((features - features[seeds[-1]]) ** 2, axis=1))
        seeds.append(rng.choice(count, p=(distances + 1e-12) / np.sum(distances + 1e-12)))

    covariances = np.stack([covariance / size ** min(1, 2 / dimension)] * size)
    mixture = mixture_of(
        chart, np.ones(size), points.coordinates[seeds], covariances, points.positive[seeds]
    )
    for _ in range(_EM_ROUNDS):
        mixture = refit(mixture, points, np.ones(count))
    return mixture


class Importance(NamedTuple):
    """A round of importance sampling."""

    points: Points
    weights: np.ndarray  # they sum to 1, unless the target was zero at every point
    log_evidence: float
    ess: float


def importance_sample(
    mixture: Mixture,
    log_density: Callable[[np.ndarray], np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> Importance:
    """Weigh draws from the mixture by a log density of (n, d) positions."""
    points = mixture.draw(count, rng)
    positions, log_weights = mixture.chart.positions(points)
    inside = np.isfinite(log_weights)
    if inside.any():
        log_weights[inside] += log_density(positions[inside])
    log_weights = np.where(log_weights < np.inf, log_weights - mixture.log_density(points), -np.inf)
    log_total = np.logaddexp.reduce(log_weights)
    if log_total == -np.inf:
        return Importance(points, np.zeros(count), -np.inf, 0.0)
    weights = np.exp(log_weights - log_total)
    return Importance(points, weights, log_total - np.log(count), 1 / np.sum(weights**2))
