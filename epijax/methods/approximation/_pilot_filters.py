"""A proposal for a random density, fitted to rounds of its own estimates."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from epijax.methods._fit_state import Approximation, FitState, numbers
from epijax.methods.approximation import _modes_and_ridges
from epijax.program._target import Target
from epijax.samplers.approximate._adaptive import adapted


def approximate(target: Target, fits: Sequence[FitState]) -> None:
    _modes_and_ridges.approximate(target, fits)
    # A covariance has d² entries to learn. It is about an eighth of the fit's own ESS.
    ess = 100 + target.dimension**2
    for fit in fits:
        given = partial(_estimates, target, fit), fit.approximation.mixture
        fit.approximation = Approximation(*adapted(*given, ess, fit.seeds, "pilot"))


def _estimates(target: Target, fit: FitState, points: np.ndarray, name: str) -> np.ndarray:
    keys = fit.seeds.keys(f"filters of {name}", len(points))
    return target.log_density(numbers([fit]), points[None], keys[None])[0]
