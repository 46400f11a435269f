"""Adaptive importance sampling, for a density that is noisy or dear (Cornuet and others 2012).

All rounds' draws are pooled, and weighed against the average of all rounds' proposals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from epijax.runtime._seeds import Seeds
from epijax.runtime._vectorised import unstack
from epijax.samplers.approximate._components import refitted
from epijax.samplers.approximate._mixture import (
    BLOCK,
    Mixture,
    draw,
    in_blocks,
    log_density_of,
    mixture_of,
    to_standard,
)

MOST_PARAMETERS = 30  # with more, the rounds cannot learn a covariance
_MOST_ROUNDS = 10
_MOST_FOR_SHAPES = 10  # parameters; with more, a pilot can teach only one covariance for each mode
_COMPONENTS = 4  # of which the last is wide, and the others follow a skewed or curved shape
_WIDE_SHARE, _WIDER = 0.08, 1.6  # which cost a twentieth of the draws, and bound the tails' weights
_NEW_SHARE = 0.3  # beside the others, so that a round has enough draws to explore there
_FITTED = 4 * BLOCK  # of the heaviest draws, so that one program serves every round


class Adapted(NamedTuple):
    mixture: Mixture
    efficiency: float  # effective draws for each draw, in the later rounds
    log_evidence: float


def adapted(
    log_density: Callable[[np.ndarray, str], np.ndarray],
    mixture: Mixture,
    ess: float,
    seeds: Seeds,
    purpose: str,
) -> Adapted:
    """Until the pooled draws have this `ess`. `log_density` also takes a name for each round."""
    dimension = mixture.transports.mean.shape[1]
    count, rng = min(int(2 * ess), BLOCK), seeds.generator(purpose)
    size = max(mixture.size, _COMPONENTS)
    mixture = _without_wide(mixture, size)
    shaped = size - 1 if dimension <= _MOST_FOR_SHAPES else int(np.count_nonzero(mixture.weights))
    proposals, points, values = [], np.zeros((0, dimension)), np.zeros(0)
    for number in range(_MOST_ROUNDS):
        proposals.append(_with_wide(mixture))
        name = f"{purpose} {number}"
        drawn = draw(proposals[-1:], seeds.keys(name, 1), count).positions[0].astype(float)
        points, values = np.vstack([points, drawn]), np.append(values, log_density(drawn, name))
        pooled = logsumexp([in_blocks(log_density_of, x, points) for x in proposals], axis=0)
        log_weights = np.where(values < np.inf, values - pooled + np.log(len(proposals)), -np.inf)
        if np.isfinite(log_weights).sum() <= dimension:
            return Adapted(proposals[-1], 0.0, np.nan)
        heaviest = np.resize(np.argsort(-log_weights), _FITTED)
        flattened = _flattened(log_weights, max(count / 8, 2 * dimension))[heaviest]
        flattened[len(points) :] = -np.inf
        mixture = refitted(mixture, points[heaviest], flattened, size, rng, max(size - shaped, 0))
        if _ess(log_weights) >= ess:
            break
    later = log_weights[len(proposals) // 2 * count :]
    log_evidence = logsumexp(log_weights) - np.log(len(points))
    return Adapted(_with_wide(mixture), _ess(later) / len(later), log_evidence)


def reaching(mixture: Mixture, point: np.ndarray) -> Mixture:
    """What `adapted` gave, with one more component at a point that it has missed."""
    [([nearest], [standard])] = to_standard.each([(mixture, point[None])])
    kept = _without_wide(mixture, mixture.size)
    used, new = np.flatnonzero(kept.weights), unstack(mixture.transports)[nearest]
    transports = [unstack(kept.transports)[k] for k in used]
    transports.append(new._replace(mean=new.mean + new.root @ standard))
    log_masses = np.append(kept.log_weights[used], np.log(_NEW_SHARE))
    return mixture_of(transports, log_masses, mixture.size + 1)


def _ess(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


def _flattened(log_weights: np.ndarray, ess: float) -> np.ndarray:
    """Raised to a power that leaves this ESS, so that a round goes only as far as it can see."""
    for power in 0.8 ** np.arange(60):
        if _ess(power * log_weights) >= ess:
            break
    return power * log_weights


def _with_wide(mixture: Mixture) -> Mixture:
    """With a wide copy of the heaviest component in the last place, if that is spare."""
    if mixture.weights[-1] > 0:
        return mixture
    *transports, _ = unstack(mixture.transports)
    heaviest = transports[mixture.log_weights.argmax()]
    wide = heaviest._replace(
        root=_WIDER * heaviest.root,
        inverse_root=heaviest.inverse_root / _WIDER,
        log_volume=heaviest.log_volume + len(heaviest.mean) * np.log(_WIDER),
    )
    log_masses = np.append(mixture.log_weights[:-1] + np.log1p(-_WIDE_SHARE), np.log(_WIDE_SHARE))
    return mixture_of([*transports, wide], log_masses, mixture.size)


def _without_wide(mixture: Mixture, size: int) -> Mixture:
    used = np.flatnonzero(mixture.weights[: size - 1])
    transports = unstack(mixture.transports)
    return mixture_of([transports[k] for k in used], mixture.log_weights[used], size)
