"""Running totals: their simulation, and the four steps that `fit` takes for them."""

from epijax.dynamics._simulate_totals import expectation, simulate
from epijax.likelihoods._cumulative._daily_noise import daily_noise

__all__ = ["daily_noise", "expectation", "simulate"]
