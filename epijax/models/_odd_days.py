"""Daily counts of which a few are far off, as after a missed report or a backlog."""

from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

# The share of days that are odd. It is not estimated, as a series holds too few such days.
ODD_DAYS = 0.05
# Most odd days have four times the usual relative error. Without this step between the usual and
# the wild, a run of low days gives the posterior separate modes, which samplers cannot cross.
_NOISIER = 4.0
# The others are wild. With more of these, the outer quantiles of forecasts would grow wide.
_WILD = 0.1
# A wild count has a standard deviation of 1.4 times its mean. A quarter of them are under a tenth
# of it, and one in 40 is over five times it, so that neither moves the mean much.
_WILD_CONCENTRATION = 0.5


def counts_with_odd_days(
    mean: Any, dispersion: Any, odd_days: Any, near_holiday: Any = False
) -> dist.Distribution:
    """A negative binomial, or on a share of days a wider one with the same mean."""
    usual = dist.NegativeBinomial2(mean, 1 / dispersion)
    if isinstance(odd_days, Real) and odd_days == 0:
        return usual
    # A holiday's own factor takes up such noise, and samplers are slow to choose between the two.
    noisier = jnp.where(near_holiday, 1.0, _NOISIER)
    # The first term keeps a noisy day from being wider than a wild one.
    noisy = dist.NegativeBinomial2(mean, _WILD_CONCENTRATION + 1 / (noisier**2 * dispersion))
    wild = dist.NegativeBinomial2(mean, _WILD_CONCENTRATION)
    shares = jnp.stack([1.0 - odd_days, (1 - _WILD) * odd_days, _WILD * odd_days])
    return dist.MixtureGeneral(dist.Categorical(shares), [usual, noisy, wild])
