"""A series that a deterministic process predicts row by row."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State, safe_zeros
from epijax.likelihoods._checks import check_empty_windows, check_shape, check_values
from epijax.likelihoods._observe import draw, frozen_where, observed_log_prob
from epijax.program._likelihood import Pointwise


def observed_series(
    observe: Callable[[Any, State], Mapping[str, Any]],
    data: Observations,
    name: str,
    x: State,
    ok: Array,
    due: np.ndarray,
    empty: np.ndarray,
) -> Pointwise:
    """The distribution of a series, given what it reads on each row."""
    times, shape = data.times, data[name].shape[1:]
    x = {key: safe_zeros(jnp.where(ok, values, 1.0)) for key, values in x.items()}

    def distribution(t: Array, x: State) -> Any:
        found = observe(t, x)[name]
        check_shape(name, found.shape(), shape)
        return found

    def row_log_prob(t: Any, x: State, values: Array) -> Array:
        absent = jnp.isnan(values).all()
        found = distribution(t, {key: frozen_where(absent, value) for key, value in x.items()})
        return observed_log_prob(found, values)

    def log_probs(values: Array) -> Array:
        return jnp.where(ok, jax.vmap(row_log_prob)(times, x, values), -jnp.inf)

    def row_draw(t: Any, x: State, key: Array, due: Any) -> Array:
        found = distribution(t, x)
        batch = shape[: len(shape) - found.event_dim]
        return jnp.where(ok & due, draw(found.expand(batch), key), jnp.nan)

    def sample(key: Array) -> Array:
        # A key for each row keeps earlier draws the same under any horizon.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(times)))
        return jax.vmap(row_draw)(times, x, keys, due)

    def check(t: Array, x: State) -> Array:
        found = distribution(t, x)
        check_values(name, found, data)
        if found.support.is_discrete:
            check_empty_windows(name, empty, data)
        return jnp.zeros(found.event_shape)

    event = jax.eval_shape(check, times[0], {key: values[0] for key, values in x.items()})
    return Pointwise(log_probs, sample, event.ndim)
