"""A proposal for a random density, fitted to rounds of its own estimates."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from epijax.methods._fit_state import Approximation, FitState, numbers
from epijax.methods.approximation import _modes_and_ridges
from epijax.program._target import Target
from epijax.samplers.approximate._adaptive import adapted, reaching


def approximate(target: Target, fits: Sequence[FitState]) -> None:
    _modes_and_ridges.approximate(target, fits)
    # A covariance has d² entries to learn. The pilot then takes about a fifth of the fit.
    ess = 150 + target.dimension**2
    for fit in fits:
        given = partial(_estimates, target, fit), fit.approximation.mixture
        fit.approximation = Approximation(*adapted(*given, ess, fit.seeds, "pilot"))


def again(target: Target, fits: Sequence[FitState]) -> None:
    """A longer pilot, which also looks around the proposal that had the greatest weight."""
    ess = 3 * (150 + target.dimension**2)
    for fit in fits:
        drawn = fit.chains.rows()["position"].reshape(-1, target.dimension)
        points, copies = np.unique(drawn, axis=0, return_counts=True)
        mixture = reaching(fit.approximation.mixture, points[copies.argmax()])
        found = adapted(partial(_estimates, target, fit), mixture, ess, fit.seeds, "second pilot")
        fit.approximation = Approximation(*found)


def _estimates(target: Target, fit: FitState, points: np.ndarray, name: str) -> np.ndarray:
    keys = fit.seeds.keys(f"filters of {name}", len(points))
    return target.log_density(numbers([fit]), points[None], keys[None])[0]
