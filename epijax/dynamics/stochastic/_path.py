"""One run of a stochastic process on its own steps."""

from typing import NamedTuple

import numpy as np

from epijax.dynamics.ode._ode import State


class Path(NamedTuple):
    """The visible states at `times`, and the running total of each flow since the start."""

    times: np.ndarray
    states: State
    totals: State
