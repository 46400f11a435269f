"""How estimates that rest on few reports borrow from their neighbours."""

import numpy as np

PRIOR_REPORTS = 20.0  # a factor that rests on this many is drawn halfway back to 1
_WIDTH = 0.4  # the sd, in the log of the age, of the ages that share a factor


def nearness(ages: int) -> np.ndarray:
    """Weights between ages. Old ones differ less, and have fewer reports, so more are joined."""
    places = np.log(np.arange(ages) + 2.0)
    return np.exp(-0.5 * ((places[:, None] - places) / _WIDTH) ** 2)


def factor(came: np.ndarray, due: np.ndarray) -> np.ndarray:
    return (came + PRIOR_REPORTS) / (due + PRIOR_REPORTS)
