"""Look around the modes, before sampling, for other branches and for curved ridges."""

from collections.abc import Callable
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from epijax.samplers._charts import Chart
from epijax.samplers._mixture import Mixture, importance_sample, mixture_of, refit
from epijax.samplers._modes import Mode
from epijax.samplers._ridges import find_ridges

_LEAST_MASS = 1e-4  # of the heaviest mode's, by Laplace's approximation
_NOTABLE_MASS = 0.02
_MOST_MODES = 16
_MOST_MIRRORS = 64
_MIRROR_DEPTH = 30.0  # how many nats down a mirror image may lie, and still be climbed from
_NEARLY_FLAT = 1e-2  # generous, since a chart is kept only if it is seen to help
_MOST_FOR_RIDGES = 20  # parameters; the search takes 12 d² evaluations
_ROUNDS = 4


class Terrain(NamedTuple):
    """What a survey may ask of a density. Positions come as (n, d) arrays."""

    chart: Chart  # a plain one, with the parameters' bounds
    log_density: Callable[[np.ndarray], np.ndarray]
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    climb: Callable[[np.ndarray], list[Mode]]  # from one position


def survey(terrain: Terrain, modes: list[Mode], rng: np.random.Generator) -> Mixture | None:
    """A mixture that covers the density, or None if one bell in the usual coordinates will do."""
    if not modes:
        return None
    modes = _weighty(_with_mirror_images(terrain, _weighty(modes)))
    small = len(modes[0].position) <= _MOST_FOR_RIDGES
    curved = small and _curved(terrain, modes[0], rng)
    charts = _straightening_charts(terrain, modes[0], rng) if curved else []
    if len(modes) == 1 and not charts:
        return None
    plain, plain_ess = _refined(terrain, laplace_mixture(terrain.chart, modes), rng)
    trials = [_refined(terrain, laplace_mixture(chart, modes), rng) for chart in charts]
    best, best_ess = max(trials, key=lambda trial: trial[1], default=(plain, 0.0))
    if best_ess > 1.3 * plain_ess:
        return best
    return plain if len(modes) > 1 else None


def laplace_mixture(chart: Chart, modes: list[Mode]) -> Mixture:
    """The modes' Laplace approximations, carried into a chart."""
    positions = np.array([mode.position for mode in modes])
    points = chart.points(positions)
    sds = np.sqrt([np.diag(mode.covariance) for mode in modes])
    slopes = chart.slopes(positions)
    # A mode at or near zero has no useful tangent in the logarithm.
    near_zero = chart.signed & ~(np.abs(slopes) * sds < 3)
    slopes = np.where(near_zero, np.copysign(3 / sds, slopes), slopes)
    means = np.where(near_zero, chart.points(positions + sds / 3).coordinates, points.coordinates)
    covariances = np.array([mode.covariance for mode in modes])
    covariances = covariances * slopes[:, :, None] * slopes[:, None]
    return mixture_of(chart, softmax(_log_masses(modes)), means, covariances, points.positive)


def uncrossed(mixture: Mixture, positions: np.ndarray) -> int | None:
    """A component with some mass that (chain, draw, d) chains do not freely enter and leave."""
    labels = np.array([mixture.memberships(mixture.chart.points(x)).argmax(0) for x in positions])
    for k, weight in enumerate(mixture.weights):
        inside = labels == k
        crossings = np.sum(inside[:, 1:] != inside[:, :-1], axis=1)
        misplaced = 1 - weight if inside.mean() > 0.5 else weight  # if they never crossed
        if misplaced > _NOTABLE_MASS and crossings.min() < 2:
            return k
    return None


def _log_masses(modes: list[Mode]) -> np.ndarray:
    return np.array([mode.log_mass for mode in modes])


def _weighty(modes: list[Mode]) -> list[Mode]:
    """The modes that may hold some of the mass, in the order given."""
    log_masses = _log_masses(modes)
    least = max(log_masses.max() + np.log(_LEAST_MASS), np.sort(log_masses)[-_MOST_MODES:][0])
    return [mode for mode, log_mass in zip(modes, log_masses, strict=True) if log_mass >= least]


def _laplace_drop(mode: Mode, positions: np.ndarray) -> np.ndarray:
    """How far below the mode its Laplace approximation puts each position."""
    cholesky = np.linalg.cholesky(mode.covariance)
    whitened = solve_triangular(cholesky, (positions - mode.position).T, lower=True)
    return np.sum(whitened**2, axis=0) / 2


def _with_mirror_images(terrain: Terrain, modes: list[Mode]) -> list[Mode]:
    """Add the modes that differ from known ones in the signs of some parameters.

    A search from prior draws can miss those, and squares and products make them common.
    """
    chart = terrain.chart
    either_sign = np.flatnonzero((chart.low < 0) & (chart.high > 0))
    if not len(either_sign):
        return modes
    sizes = dict.fromkeys([len(either_sign), *range(1, len(either_sign))])
    subsets = (subset for size in sizes for subset in combinations(either_sign, size))
    flips = np.array([np.isin(range(len(chart.low)), s) for s in islice(subsets, _MOST_MIRRORS)])

    modes, climbs = list(modes), 0
    for mode in modes:  # which grows
        mirrored, _ = chart.unconstrained(-chart.parameters(mode.position)[0])
        images = np.where(flips, mirrored, mode.position)
        images = images[np.isfinite(images).all(axis=1)]
        heights = terrain.log_density(images) if len(images) else []
        for image, height in zip(images, heights, strict=True):
            expected = max(m.log_density - _laplace_drop(m, image[None])[0] for m in modes)
            # A skewed mode also stands above its approximation, but by less.
            least = max(mode.log_density - _MIRROR_DEPTH, (expected + mode.log_density) / 2 + 0.1)
            if height > least and climbs < 2 * _MOST_MODES:
                climbs += 1
                for found in terrain.climb(image):
                    if all(_laplace_drop(m, found.position[None])[0] > 0.02 for m in modes):
                        modes.append(found)
    return modes


def _curved(terrain: Terrain, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the density strays far from the Laplace approximation, at draws from that."""
    dimension = len(mode.position)
    deviates = rng.standard_normal((40, dimension))
    positions = mode.position + deviates @ np.linalg.cholesky(mode.covariance).T
    errors = terrain.log_density(positions) - mode.log_density + np.sum(deviates**2, axis=1) / 2
    return np.mean(np.abs(errors) < 1 + dimension / 10) < 0.75


def _straightening_charts(terrain: Terrain, mode: Mode, rng: np.random.Generator) -> list[Chart]:
    """Charts that would straighten the ridges through a mode."""
    chart, dimension = terrain.chart, len(mode.position)
    unbounded = np.isinf(chart.low) & np.isinf(chart.high)
    sds = np.sqrt(np.diag(mode.covariance))
    steps = 0.1 * np.where(unbounded, np.maximum(np.abs(mode.position), sds), 1.0)
    positions = mode.position + steps * rng.standard_normal((6 * dimension + 6, dimension))
    values, slopes = chart.parameters(positions)
    # Differences cost less than compiling a gradient, and are long enough to ignore solver error.
    hops = np.diag(steps / 100)
    ahead, behind = (
        terrain.log_likelihood((positions[:, None] + sign * hops).reshape(-1, dimension))
        for sign in (1, -1)
    )
    with np.errstate(all="ignore"):
        gradients = (ahead - behind).reshape(positions.shape) / (2 * np.diag(hops) * slopes)
    products = find_ridges(values, gradients, "product", _NEARLY_FLAT).involved & (chart.high > 0)
    sums = find_ridges(values, gradients, "sum", _NEARLY_FLAT).involved

    charts = {}
    for logged, linear in ((products, sums & ~products), (products & ~sums, sums)):
        # A positive parameter's position is its logarithm already, and a free one's is itself.
        new = logged & ~((chart.low == 0) & np.isinf(chart.high)), linear & ~unbounded
        if np.any(new):
            charts[np.array(new).tobytes()] = chart._replace(logged=logged, linear=linear)
    return list(charts.values())


def _refined(terrain: Terrain, start: Mixture, rng: np.random.Generator) -> tuple[Mixture, float]:
    """Improve a mixture by rounds of importance sampling. Also gives the last round's ESS."""
    mixture, size = start, len(start.weights)
    count = 500 + 125 * size
    for _ in range(_ROUNDS):
        # Light components get their share of draws too, or they could not be found to be heavy.
        even = mixture._replace(weights=(mixture.weights + 1 / size) / 2)
        trial = importance_sample(even, terrain.log_density, count, rng)
        mixture = refit(mixture, trial.points, trial.weights)
    if trial.ess < 20 * size:
        mixture = mixture._replace(weights=start.weights)
    return mixture, trial.ess
