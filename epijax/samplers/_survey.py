"""Cover a density's modes and curved ridges with one mixture, before any sampling."""

import numpy as np
from scipy.special import softmax

from epijax.samplers._charts import Chart, Points
from epijax.samplers._mixture import Mixture, importance_sample, mixture_of, refit
from epijax.samplers._modes import Mode
from epijax.samplers._more_modes import Terrain, sign_flips
from epijax.samplers._ridges import find_ridges

_NOTABLE_MASS = 0.02
_NEARLY_FLAT = 1e-2  # generous, since a chart is kept only if it is seen to help
_MOST_FOR_RIDGES = 20  # parameters; the search takes 12 d² evaluations
_MOST_COMPONENTS = 32
_BRANCH_DEPTH = 8.0  # nats
_ROUNDS = 4


def survey(terrain: Terrain, modes: list[Mode], rng: np.random.Generator) -> Mixture | None:
    """A mixture that covers the density, or None if one bell in the usual coordinates will do."""
    small = len(modes[0].position) <= _MOST_FOR_RIDGES
    curved = small and _curved(terrain, modes[0], rng)
    charts = _straightening_charts(terrain, modes[0], rng) if curved else []
    if len(modes) == 1 and not charts:
        return None
    plain, plain_yield = _refined(terrain, laplace_mixture(terrain.chart, modes), rng)
    trials = [_refined(terrain, laplace_mixture(chart, modes), rng) for chart in charts]
    best, best_yield = max(trials, key=lambda trial: trial[1], default=(plain, 0.0))
    if best_yield > 1.3 * plain_yield:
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
    masses = softmax([mode.log_mass for mode in modes])
    return mixture_of(chart, masses, means, covariances, points.positive)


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
    """Improve a mixture by rounds of importance sampling. Also gives its ESS per draw."""
    mixture = start
    for index in range(_ROUNDS):
        size = len(mixture.weights)
        # Light components get their share of draws too, or they could not be found to be heavy.
        even = mixture._replace(weights=(mixture.weights + 1 / size) / 2)
        trial = importance_sample(even, terrain.log_density, 500 + 125 * size, rng)
        weights, mixture = mixture.weights, refit(mixture, trial.points, trial.weights)
        if trial.ess < 20 * size:  # too few to weigh the components by
            mixture = mixture._replace(weights=weights)
        if index == 1:
            mixture = _with_all_branches(terrain, mixture)
    return mixture, trial.ess / len(trial.weights)


def _with_all_branches(terrain: Terrain, mixture: Mixture) -> Mixture:
    """Copy the heaviest component to each choice of signs that is as good, and has none yet.

    Branches that meet at zero, as those of a ratio do, need not each have a mode.
    """
    heaviest, signs = mixture.weights.argmax(), mixture.positive > 0.5
    others = signs[heaviest] ^ sign_flips(mixture.chart.signed)
    others = others[~(others[:, None] == signs).all(axis=2).any(axis=1)]
    if not len(others):
        return mixture
    tried = np.vstack([signs[heaviest], others])
    means = np.tile(mixture.means[heaviest], (len(tried), 1))
    positions, log_jacobians = mixture.chart.positions(Points(means, tried))
    heights = terrain.log_density(positions) + log_jacobians
    others = others[heights[1:] > heights[0] - _BRANCH_DEPTH][: _MOST_COMPONENTS - len(signs)]
    rows = np.append(np.arange(len(signs)), np.full(len(others), heaviest))
    covariances = (mixture.choleskys @ mixture.choleskys.mT)[rows]
    positive = np.vstack([mixture.positive, others])
    return mixture_of(
        mixture.chart, mixture.weights[rows], mixture.means[rows], covariances, positive
    )
