"""Which effects of a hierarchy the data leave to their prior, and how that prior places them.

Tables along one scale at a time can follow one funnel to its neck. With several, the tables of each
upset the narrow necks of the others. The prior itself says exactly how all of them narrow.
"""

import numpy as np

from epijax.samplers.approximate._reparametrisation import NonCentring
from epijax.samplers.optimise._objective import Terms

_STEP = 0.05  # of the differences; a normal prior's are exact at any length
_LEAST_GAIN = 0.2  # of a log sd, as a scale moves by 1: it is 1 for an sd, and 0.5 for a variance
_LEAST_SHARE = 0.5  # of the effects' precision that is the prior's, for it to rule


def unchanged(position: np.ndarray) -> NonCentring:
    size = len(position)
    return NonCentring(position, np.zeros((size, size)), position, np.zeros((size, size)))


def non_centring(
    position: np.ndarray, scales: np.ndarray, effects: np.ndarray, terms: Terms
) -> NonCentring:
    """Around a position. `scales` and `effects` are the numbers of coordinates."""
    moves, found = _STEP * np.eye(len(position)), unchanged(position)

    def bends(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior's second difference in each effect, and the whole density's."""
        here, up, down = (terms(centre + sign * moves[effects]) for sign in (0, 1, -1))
        parts = 2 * here - up - down
        return parts[:, :2].sum(axis=1), parts.sum(axis=1)

    with np.errstate(all="ignore"):
        (prior, whole), governed = bends(position), np.zeros(len(effects), bool)
        for scale in scales:
            gains = np.log(prior / bends(position + moves[scale])[0]) / (2 * _STEP)
            own = np.isfinite(gains) & (np.abs(gains) > _LEAST_GAIN)
            governed |= own
            if own.any() and np.mean((prior / whole)[own]) > _LEAST_SHARE:
                found.gains[effects[own], scale] = gains[own]
    if not found.gains.any():
        return found

    # A Newton step in the effects alone reaches their prior mean, given the other coordinates.
    # It takes in those that stay centred, since a slope's sd also scales its tie to an intercept.
    own = effects[governed]

    def slopes(centres: np.ndarray) -> np.ndarray:
        up, down = (terms(centres[:, None] + sign * moves[own])[..., :2] for sign in (1, -1))
        return (up - down).sum(axis=-1) / (2 * _STEP)

    usual, *moved = slopes(np.vstack([position, position + moves]))
    hessian = (np.array(moved) - usual).T / _STEP
    if not np.isfinite(hessian).all():
        return unchanged(position)
    inverse, means = np.linalg.pinv(hessian[:, own]), position.copy()
    means[own] -= inverse @ usual
    hessian[:, own] = hessian[:, scales] = 0.0
    found.slopes[own] = -inverse @ hessian
    return found._replace(means=means)
