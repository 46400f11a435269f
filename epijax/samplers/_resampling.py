"""The two steps that every tempered population takes between its moves."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

_KEPT_ESS = 0.5  # the share of the effective sample that a rise in temperature keeps


def next_rise(log_likelihood: np.ndarray, most: float) -> float:
    """The rise in temperature that keeps the wanted share of the living particles."""
    alive = log_likelihood[np.isfinite(log_likelihood)]
    alive = alive - alive.max()

    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * alive)
        return weights.sum() ** 2 / np.sum(weights**2) - _KEPT_ESS * len(alive)

    if surplus(np.log(most)) >= 0:
        return most
    return np.exp(brentq(surplus, np.log(0.1) - np.log(-alive.min()), np.log(most), xtol=1e-3))


def resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of so many particles, in order, by systematic resampling."""
    totals = np.cumsum(softmax(log_weights))
    return np.searchsorted(totals, (np.arange(count) + rng.random()) / count * totals[-1])
