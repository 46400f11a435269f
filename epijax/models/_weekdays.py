"""The prior of a weekly pattern of reporting, in which some weekdays may never have a report."""

import math
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

import epijax as ej

# A weekday is closed if it lacks what another has in so many weeks: a value, or a count of at least
# `_CLEAR_COUNT`. At such a mean, four zeros come by chance less than once in 100 million.
_LEAST_WEEKS, _CLEAR_COUNT = 4, 5
# The sd of a closed weekday's log share. Much more would bend the posterior, and slow the sampler.
_SPREAD = 0.2


def weekday_prior(data: ej.Observations, series: str, concentration: float) -> "WeekdayShares":
    """For daily counts. A weekday that is always missing is like the others on average, since no
    count can tell its share from the level. One that is always 0 has next to no share.
    """
    counts = jnp.asarray(data[series])
    is_on = weekday_of(data, data.times) == np.arange(7)[:, None]
    kinds = jnp.stack([counts >= 0, counts > 0, counts >= _CLEAR_COUNT])
    with_value, with_cases, with_many = (kinds[:, None] & is_on).sum(axis=-1)
    is_missing = (with_value == 0) & (with_value.max() >= _LEAST_WEEKS)
    is_zero = (with_cases == 0) & (with_value >= _LEAST_WEEKS) & (with_many.max() >= _LEAST_WEEKS)
    is_closed = is_missing | is_zero
    # The first puts half a case on that weekday in all the data.
    ratios = jnp.where(is_zero, 0.5 / jnp.maximum(jnp.nansum(counts), 1), 1 / (~is_closed).sum())
    return WeekdayShares(concentration, is_closed, jnp.log(ratios))


def weekday_of(data: ej.Observations, times: np.ndarray) -> Any:
    """From 0 on a Monday, or at time 0 where there are no dates."""
    monday = 0
    with suppress(ej.DataError):
        monday = data.time("2024-01-01")
    return jnp.asarray((times - monday) % 7, int)


class WeekdayShares(dist.Distribution):
    """Seven shares. Those of the open weekdays are Dirichlet among themselves.

    That of a closed one, over the total of the open ones, is lognormal around `log_ratios`.
    """

    support = constraints.simplex
    pytree_data_fields = ("is_closed", "log_ratios")
    pytree_aux_fields = ("concentration",)

    def __init__(self, concentration: float, is_closed: Any, log_ratios: Any) -> None:
        self.concentration, self.is_closed, self.log_ratios = concentration, is_closed, log_ratios
        super().__init__(event_shape=(7,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        (first, second), shape = jax.random.split(key), self.shape(sample_shape)
        sizes = ~self.is_closed * jax.random.gamma(first, self.concentration, shape)
        ratios = jnp.exp(self.log_ratios + _SPREAD * jax.random.normal(second, shape))
        sizes = jnp.where(self.is_closed, ratios, sizes / sizes.sum(axis=-1, keepdims=True))
        return sizes / sizes.sum(axis=-1, keepdims=True)

    def log_prob(self, value: Any) -> Any:
        alpha, is_open = self.concentration, ~self.is_closed
        log_total = jnp.log((is_open * value).sum(axis=-1))
        logs = jnp.log(value) - log_total[..., None]
        lognormal = dist.Normal(self.log_ratios, _SPREAD, validate_args=False).log_prob(logs) - logs
        terms = jnp.where(is_open, (alpha - 1) * logs - math.lgamma(alpha), lognormal)
        constant = jnp.array([math.lgamma(alpha * days) for days in range(1, 8)])[is_open.sum() - 1]
        # The last term is for the change from shares of the open days to shares of the week.
        return terms.sum(axis=-1) + constant - 7 * log_total
