"""Daily counts of which a few are far off, as after a missed report or a backlog."""

from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

# The share of days that are odd. With more, the outer quantiles of forecasts would grow wide. It
# is not estimated, as a series holds too few such days, and the fit hardly depends on it.
ODD_DAYS = 0.01
# An odd day's count has a standard deviation of 1.4 times its mean. A quarter of them are under a
# tenth of it, and one in 40 is over five times it, so that neither moves the mean much.
_ODD_CONCENTRATION = 0.5


def counts_with_odd_days(mean: Any, dispersion: Any, odd_days: Any) -> dist.Distribution:
    """A negative binomial, or on a share of days a far wider one with the same mean."""
    usual = dist.NegativeBinomial2(mean, 1 / dispersion)
    if isinstance(odd_days, Real) and odd_days == 0:
        return usual
    odd = dist.NegativeBinomial2(mean, _ODD_CONCENTRATION)
    kind_of_day = dist.Categorical(jnp.stack([1.0 - odd_days, 1.0 * odd_days]))
    return dist.MixtureGeneral(kind_of_day, [usual, odd])
