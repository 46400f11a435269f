"""ArviZ's diagnostics of mixing. It needs no JAX, so that other processes can soon take it on."""

from typing import Any, NamedTuple

import numpy as np

LEAST_ESS = 400  # under this, R-hat and Monte Carlo errors are unreliable (Vehtari et al. 2021)
MOST_RHAT = 1.01


class Mixing(NamedTuple):
    """Diagnostics for each element of the parameters. A chain that never moved has no ESS."""

    ess: np.ndarray
    rhat: np.ndarray
    tail_ess: np.ndarray

    def reaches(self, ess: float) -> bool:
        return self.shortfall(ess) <= 1 and bool(np.all(self.rhat < MOST_RHAT))

    def shortfall(self, ess: float) -> float:
        """How many times as many draws this bulk ESS needs, with enough in the tails."""
        pairs = (ess, self.ess), (min(ess, LEAST_ESS), self.tail_ess)
        return max(wanted / max(found.min(), 0.5) for wanted, found in pairs)


def mixing_of(values: np.ndarray, moved: Any) -> Mixing:
    """`moved` says whether every chain did, for all elements or for each."""
    from arviz_stats.base import array_stats

    # Such as the zeros of a Cholesky factor.
    fixed = (np.ptp(values, axis=(0, 1)) == 0) & moved
    half = values.shape[1] // 2
    if half < 4:
        none = np.zeros(len(fixed))
        return Mixing(none, none + np.inf, none)
    several = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half, -1)
    with np.errstate(all="ignore"):
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1, method="bulk")
        tail = array_stats.ess(values, chain_axis=0, draw_axis=1, method="tail", prob=0.05)
        rhat = array_stats.rhat(several, chain_axis=0, draw_axis=1)
    ess, rhat = np.nan_to_num(ess) * moved, np.nan_to_num(rhat, nan=np.inf, posinf=np.inf)
    # A parameter that sits on one value in a tail has no ESS there.
    ess, tail = (np.where(fixed, np.inf, x) for x in (ess, np.where(np.isnan(tail), ess, tail)))
    return Mixing(ess, np.where(fixed, 1.0, rhat), tail)
