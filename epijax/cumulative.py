"""Running totals: their simulation, and the four steps that `fit` takes for them."""

from epijax.dynamics._simulate_totals import expectation, simulate
from epijax.inference._cumulative_steps import (
    autocovariance,
    goodness_of_fit,
    likelihood,
    point_fit,
)
from epijax.likelihoods._cumulative._daily_noise import daily_noise

__all__ = [
    "autocovariance",
    "daily_noise",
    "expectation",
    "goodness_of_fit",
    "likelihood",
    "point_fit",
    "simulate",
]
