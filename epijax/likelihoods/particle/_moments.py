"""A filter's likelihood without its noise: an assumed-density filter on the process's moments.

It is only an approximation. It finds where to start and guides a filter, and no result rests on it.
Each value is taken in turn. Its expectation is lognormal, or normal if it can be negative, and the
true density of the value is integrated over that. The other states follow by regression.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, Independent

from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._row_values import on_row
from epijax.dynamics.stochastic._course import Course, Leg
from epijax.dynamics.stochastic._moments import Moments, MomentSteps
from epijax.likelihoods.particle._blocks import WHOLE
from epijax.likelihoods.particle._rows import (
    WithLate,
    WithRanges,
    log_weight,
    row_of,
    with_values,
)

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_PASSES = 2  # of the quadrature, each centred on the last one's result
_LEAST_KEPT = 0.05  # of a count in one update, which a regression could make negative
_TINY = 1e-12


class Filtered(NamedTuple):
    """By leg."""

    terms: Array  # of the log-likelihood
    means: Array  # once that leg's values are known


def filter_moments(steps: MomentSteps, series: State) -> Filtered:
    def assimilate(moments: Moments, at: Any) -> tuple[Moments, Filtered]:
        moments, total = steps.advance(moments, at[0]), jnp.zeros(())
        for name, given in at[1].items():
            moments, term = updated(steps, moments, at[0], name, given)
            total += term
        return moments, Filtered(total, moments.mean)

    return lax.scan(assimilate, steps.start(), with_values(steps.course, series))[1]


def updated(
    steps: MomentSteps, moments: Moments, leg: Leg, name: str, given: Any
) -> tuple[Moments, Array]:
    """The moments given one series' values at the end of a leg, and their log probability."""
    course, values = steps.course, _values(given)

    def distribution(x: Array) -> Distribution:
        return _distribution(course, name, steps.unravel(x), leg)

    def one(moments: Moments, place: Array) -> tuple[Moments, Array]:
        def of_place(array: Any) -> Array:
            return jnp.broadcast_to(jnp.asarray(array, float), values.shape).ravel()[place]

        only = np.arange(values.size).reshape(values.shape) == place
        alone = {name: _with_values(given, jnp.where(only, values, jnp.nan))}
        mean, covariance = moments.mean, moments.covariance
        expected, index = jax.value_and_grad(lambda x: of_place(distribution(x).mean))(mean)
        index = jnp.where(jnp.isfinite(index), index, 0.0)
        variance = jnp.maximum(index @ covariance @ index, _TINY * (expected**2 + _TINY))
        regression = covariance @ index / variance

        def moved(to: Array) -> Array:
            x = mean + regression * (to - expected)
            return jnp.where(steps.is_count, jnp.maximum(x, _LEAST_KEPT * mean), x)

        def log_prob(to: Array) -> Array:
            x = mean + regression * (to - expected)
            x = jnp.where(steps.is_count, jnp.maximum(x, 0), x)
            return log_weight(course, steps.unravel(x), leg, alone, WHOLE)

        shown, value = distribution(mean), of_place(values)
        seen = jnp.nan_to_num(value), of_place(shown.variance)
        term, after, left = _integrated(log_prob, expected, variance, *seen, _is_positive(shown))
        change = jnp.outer(regression, regression) * (left - variance)
        found = moments._replace(mean=moved(after), covariance=covariance + change), term
        return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(value), a, b), (moments, 0.0), found)

    moments, terms = lax.scan(one, moments, np.arange(values.size))
    return moments, terms.sum()


def _integrated(
    log_prob: Any, mean: Array, variance: Array, value: Array, noise: Array, is_positive: bool
) -> tuple[Array, Array, Array]:
    """By adaptive Gauss–Hermite: the value's log probability, and its expectation's new moments."""
    if is_positive:
        mean = jnp.maximum(mean, _TINY)
        variance = jnp.log1p(variance / mean**2)
        # Half a count keeps a report of 0 on the log scale.
        half = 0.5 * jnp.minimum(1, mean)
        value, noise = jnp.log(value + half), jnp.log1p(noise / mean**2)
        mean = jnp.log(mean) - variance / 2
    # The first nodes are those of a normal value.
    gain = variance / (variance + noise)
    first = mean + gain * (value - mean), variance * jnp.maximum(1 - gain, 1e-6)

    def quadrature(carry: Any, _: None) -> Any:
        centre, spread = carry
        nodes = centre + jnp.sqrt(spread) * _NODES
        points = jnp.exp(nodes) if is_positive else nodes
        logs = jax.vmap(log_prob)(points) + np.log(_WEIGHTS / _WEIGHTS.sum())
        logs += (_NODES**2 - (nodes - mean) ** 2 / variance + jnp.log(spread / variance)) / 2
        logs = jnp.where(logs > -jnp.inf, logs, -1e10)
        weights = jax.nn.softmax(logs)
        centre, after = weights @ nodes, weights @ points
        # Where one node has all the weight, the next ones must still be apart.
        spread = jnp.maximum(weights @ (nodes - centre) ** 2, spread / 4)
        left = jnp.maximum(weights @ (points - after) ** 2, spread / 4 * after ** (2 * is_positive))
        return (centre, spread), (jax.nn.logsumexp(logs), after, left)

    return tuple(x[-1] for x in lax.scan(quadrature, first, None, _PASSES)[1])


def _distribution(course: Course, name: str, particle: Any, leg: Leg) -> Distribution:
    with on_row(row_of(course, leg)):
        distribution = course.distribution(name, particle, leg)
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if distribution.event_dim:
        raise NotImplementedError(f"The values of `{name}` cannot be taken one at a time.")
    return distribution


def _is_positive(distribution: Distribution) -> bool:
    support = distribution.support
    lowest = getattr(support, "lower_bound", 0 if support.is_discrete else -1)
    return isinstance(lowest, int | float) and lowest >= 0


def _values(given: Any) -> Array:
    return _values(given[0]) if isinstance(given, WithLate | WithRanges) else given


def _with_values(given: Any, values: Array) -> Any:
    if isinstance(given, WithLate | WithRanges):
        return type(given)(_with_values(given[0], values), given[1])
    return values
