"""An approximate posterior from a fit's first two stages, corrected by importance sampling."""

import numpy as np
from scipy.special import softmax

from epijax.methods._fit_state import FitState, timing
from epijax.methods._pipeline import BatchMethod, Results, approximate
from epijax.methods.checks._mixing import LEAST_ESS
from epijax.methods.checks._modes import visits
from epijax.program._likelihood import Traits
from epijax.program._method import Draws, shared_counts
from epijax.program._target import Target, needed_gradient
from epijax.samplers.approximate._mixture import draw

_DRAWS = 250  # of each chain
_BATCH, _MOST_PROPOSALS = 2048, 8  # the second for each draw
_MOST_K = 0.7  # Vehtari, Simpson, Gelman, Yao and Gabry (2024)


class Laplace(BatchMethod):
    """It runs no chains, and gives `chains` times `draws` independent draws."""

    name, unused = "laplace", ("warmup", "ess", "thin", "checkpoint")

    def refuses(self, traits: Traits) -> str | None:
        exact = 'sampler="laplace" needs an exact likelihood, not an estimate. Use sampler="auto".'
        return exact if traits.random else None

    def _finish(self, target: Target, fits: list[FitState]) -> Results:
        needed_gradient(target.density, 'sampler="laplace"')
        approximate(target, fits, "scales")
        for fit in fits:
            with timing([fit], "sampling"):
                draws = _resampled(target, fit)
            yield fit.number, draws


def _resampled(target: Target, fit: FitState) -> Draws:
    options, problems = fit.fitting.options, list(fit.doubts)
    shape = options.chains, options.draws or _DRAWS
    count, generator = shape[0] * shape[1], fit.seeds.generator("laplace")
    positions, log_weights = np.zeros((0, target.dimension)), np.zeros(0)
    while True:
        key = fit.seeds.keys(f"laplace {len(positions)}", 1)
        more = draw([fit.approximation.mixture], key, max(_BATCH, count))
        log_densities = target.log_density(np.array([fit.number]), more.positions)
        positions = np.vstack([positions, more.positions[0]])
        log_weights = np.append(log_weights, log_densities - more.log_densities)
        weights, k = _smoothed(log_weights)
        ess = 1 / np.sum(weights**2)
        if k > 1 or ess >= count or len(weights) >= _MOST_PROPOSALS * max(count, 1000):
            break
    # Weights that cannot be trusted would leave a few points, and say less than none.
    chances = weights if k <= _MOST_K else softmax(np.where(log_weights > -np.inf, 0, -np.inf))
    places = (np.arange(count) + generator.random()) / count
    chosen = generator.permutation(np.searchsorted(np.cumsum(chances), places * chances.sum()))
    if k > _MOST_K or ess < min(count, LEAST_ESS):
        problems.append(
            f"The Laplace approximation is poor here: Pareto k is {k:.2f}, where {_MOST_K} is "
            f"the most, and its weights leave {ess:.0f} effective draws. Take these as a "
            'rough guide at best, and use sampler="auto".'
        )
    elif not fit.is_covered and not problems:
        problems.append(
            "The Laplace approximation misses part of this posterior, such as a broad base, a "
            'long tail or another mode, where its proposals never go. Use sampler="auto".'
        )
    failures = int(np.isnan(log_weights).sum())
    attrs = {
        "sampler_description": "a Laplace approximation, checked by importance sampling",
        "pareto_k": k,
        "importance_ess": ess,
        "failed_evaluations": failures,
    }
    drawn = positions[chosen].reshape(*shape, -1)
    rows = {"position": drawn, "mode": visits(fit.approximation, drawn).labels}
    rows |= shared_counts(shape, len(log_weights), failures)
    return Draws(rows, attrs, problems, chained=False)


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that add up to 1, and the Pareto shape of their tail."""
    from arviz_stats.base import array_stats

    weights, possible = np.zeros(len(log_weights)), np.isfinite(log_weights)
    if possible.sum() < 50:
        return softmax(weights), np.inf
    # ArviZ takes the log-likelihoods of leave-one-out, which are minus the log weights.
    with np.errstate(all="ignore"):
        smoothed, k = array_stats.psislw(-log_weights[possible])
    if not np.isfinite(k + softmax(smoothed).sum()):  # one weight outweighs all the rest
        smoothed, k = log_weights[possible], np.inf
    weights[possible] = softmax(smoothed)
    return weights, float(k)
