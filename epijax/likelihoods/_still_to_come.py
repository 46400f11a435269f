"""Predictions of a series with late reports: as it stands today, and as it will end."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from epijax.data._observations import Observations
from epijax.dynamics.random._draws import random_draws
from epijax.likelihoods._so_far import (
    by_component,
    huge,
    is_gamma_poisson,
    is_telling,
    log_prob_so_far,
    moments,
    stretch,
    unwrapped,
)
from epijax.likelihoods._values import draw
from epijax.program._late import Late
from epijax.program._likelihood import Completed
from epijax.program._request import current_request


def known_values(data: Observations, name: str) -> np.ndarray:
    """The values so far that a prediction rests on: none from the prior, or under a scenario."""
    request, values = current_request(), np.array(data[name], float)
    values[data.times > getattr(request.scenario, "start", np.inf)] = np.nan
    return values if request.fitted is not None else np.full(values.shape, np.nan)


def completed(
    final: dist.Distribution, late: Late, known: Any, in_full: Array, key: Array
) -> Completed:
    """`in_full` is a draw from `final`, and `known` has the values so far, or NaN."""
    thinning, completing = jax.random.split(key)
    so_far = thinned(in_full, late, thinning)
    if late.in_model:
        return Completed(so_far)
    tells = is_telling(final, late, known)
    telling = replace(late, chance=jnp.where(tells, late.chance, 1.0))
    given = _given(final, telling, jnp.where(tells, known, 0.0), completing)
    ended = jnp.where(tells, given, in_full)
    ended = jnp.where((late.has_fallen > 0) | jnp.isnan(known), ended, jnp.maximum(ended, known))
    is_settled = (late.unsettled == 0) & ~jnp.isnan(known)
    ended = jnp.where(jnp.isnan(in_full), jnp.nan, jnp.where(is_settled, known, ended))
    return Completed(so_far, ended, in_full)


def thinned(final: Array, late: Late, key: Array) -> Array:
    """A draw of what is in so far, given the final values."""
    first, second = jax.random.split(key)
    chance = late.chance * _around_one(late.spread, first)
    whole = jnp.round(jnp.maximum(final, 0.0))
    counts = _scaled_counts(whole, chance, whole, second) + (final - whole) * chance
    so_far = jnp.where(late.is_count > 0, counts, final * chance)
    return jnp.where(late.unsettled > 0, so_far, final)


def _scaled_counts(counts: Array, factor: Array, mean: Array, key: Array) -> Array:
    """A sample of `counts` for a factor under 1. Over 1, more come, in proportion to `mean`."""
    first, second = jax.random.split(key)
    kept = draw(dist.BinomialProbs(jnp.minimum(factor, 1.0), counts, validate_args=False), first)
    more = dist.Poisson(mean * jnp.maximum(factor - 1, 0.0), validate_args=False)
    return kept + draw(more, second)


def _around_one(variance: Array, key: Array) -> Array:
    """A gamma variable of mean 1."""
    size = 1 / jnp.maximum(variance, huge() ** -0.5)
    if size.dtype == jnp.float64:  # which compiles in a fraction of the time
        return random_draws(key).gamma(size) / size
    return jax.random.gamma(key, size) / size


def _given(final: Any, late: Late, so_far: Array, key: Array) -> Array:
    """A draw of the final values, given those so far."""
    final = unwrapped(final)
    if isinstance(final, dist.MaskedDistribution):
        return _given(final.base_dist, late, so_far, key)
    if is_gamma_poisson(final):
        return _counts_given(*_mean_and_dispersion(final), late, so_far, key)
    fits = by_component(final, log_prob_so_far, late, so_far)
    if not fits:
        return _regressed(final, late, so_far, key)
    choosing, drawing = jax.random.split(key)
    chosen = jax.random.categorical(choosing, jnp.stack([sum(pair) for pair in fits]), axis=0)

    def of_chosen(function: Any) -> Array:
        each = [found for _, found in by_component(final, function, late, so_far)]
        return jnp.select([chosen == number for number in range(len(each))], each)

    parts = getattr(final, "component_distributions", ())
    if not parts or not all(map(is_gamma_poisson, parts)):
        return of_chosen(partial(_given, key=drawing))
    # Choosing first leaves one set of generators to compile.
    mean = of_chosen(lambda part, *_: _mean_and_dispersion(part)[0])
    dispersion = of_chosen(lambda part, *_: _mean_and_dispersion(part)[1])
    return _counts_given(mean, dispersion, late, so_far, drawing)


def _mean_and_dispersion(counts: Any) -> tuple[Any, Any]:
    """The variance is mean + dispersion × mean²."""
    if type(counts) is dist.Poisson:
        return counts.rate, 0.0
    size = counts.concentration
    return jnp.where(size == 0, 0.0, size / counts.rate), 1 / jnp.where(size == 0, 1.0, size)


def _counts_given(mean: Any, dispersion: Any, late: Late, so_far: Array, key: Array) -> Array:
    """For Poisson counts around a gamma rate, of which a gamma share is in.

    The share's posterior is taken for the gamma with its mode and curvature on the log scale, which
    is exact if the rate or the share is known. Given the share, the rate's is a gamma too.
    """
    keys, due, spread = jax.random.split(key, 3), late.chance * mean, late.spread
    # The mode of the share over its mean solves a x² + b x = c.
    a, b, c = dispersion * due, 1 + (spread - dispersion) * due, 1 + spread * so_far
    root = jnp.sqrt(b**2 + 4 * a * c)
    mode = jnp.where(b > 0, 2 * c / (b + root), (root - b) / (2 * a))
    seen = 1 + dispersion * so_far
    information = seen * due * mode / (1 + a * mode) ** 2
    factor = mode * _around_one(spread / (mode + spread * information), keys[0])
    rate = mean * seen / (1 + a * factor) * _around_one(dispersion / seen, keys[1])
    chance = late.chance * factor
    return _scaled_counts(so_far, 1 / chance, rate * chance, keys[2])


def _regressed(final: Any, late: Late, so_far: Array, key: Array) -> Array:
    """A draw of the final value, moved by its regression on how far its own report misses."""
    drawing, thinning = jax.random.split(key)
    fresh = draw(final.expand(so_far.shape), drawing)
    slope = 1 / (late.chance * stretch(*moments(final), late) ** 2)
    moved = fresh + slope * (so_far - thinned(fresh, late, thinning))
    moved = jnp.where(late.is_count > 0, jnp.maximum(jnp.round(moved), 0.0), moved)
    lowest = getattr(final.support, "lower_bound", -jnp.inf)
    return jnp.clip(moved, lowest, getattr(final.support, "upper_bound", jnp.inf))
