"""A series that a deterministic process predicts row by row."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State, safe_zeros
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._row_values import on_row
from epijax.likelihoods._checks import check_empty_windows, check_shape, check_values
from epijax.likelihoods._independence import warn_if_totals
from epijax.likelihoods._late import late_reports
from epijax.likelihoods._so_far import log_prob_so_far
from epijax.likelihoods._still_to_come import completed, known_values
from epijax.likelihoods._surveys import tested_by_row, total_of
from epijax.likelihoods._values import draw, frozen_where, observed_log_prob, ranges_among
from epijax.program._censored import censored, flags_of
from epijax.program._likelihood import Completed, Pointwise


def observed_series(
    observe: Callable[[Any, State], Mapping[str, Any]],
    data: Observations,
    parameters: Parameters,
    name: str,
    x: State,
    ok: Array,
    due: np.ndarray,
    empty: np.ndarray,
    caller: str | None,
) -> Pointwise:
    """The distribution of a series, given what it reads on each row.

    With the name of its `caller`, a series that looks like a running total gets a warning.
    """
    times, shape = data.times, data[name].shape[1:]
    x = {key: safe_zeros(jnp.where(ok, values, 1.0)) for key, values in x.items()}
    rows = np.arange(len(times))

    def distribution(t: Array, x: State) -> Any:
        found = observe(t, x)[name]
        check_shape(name, found.shape(), shape)
        return found

    def check(t: Array, x: State) -> Any:
        found = distribution(t, x)
        check_values(name, found, data)
        if found.support.is_discrete:
            check_empty_windows(name, empty, data)
        return jnp.zeros(found.event_shape), total_of(found)

    first = {key: values[0] for key, values in x.items()}
    event, total = jax.eval_shape(check, times[0], first)
    tested = None if total is None else tested_by_row(name, distribution, first, data)
    if caller and tested is None:
        warn_if_totals(name, data, caller)
    late = late_reports(data, name, parameters, tested, lambda: distribution(times[0], first))

    def row_log_prob(row: Any, t: Any, x: State, values: Array, ends: Any, late: Any) -> Array:
        absent = jnp.isnan(values).all()
        with on_row(row):
            found = distribution(t, {key: frozen_where(absent, value) for key, value in x.items()})
        if late is not None:
            return log_prob_so_far(found, late, values, ends, data._terms.get(name))
        return observed_log_prob(found, values, ends, data._terms.get(name))

    def log_probs(values: Array) -> Array:
        ends, _ = ranges_among(values, data, name)
        terms = jax.vmap(row_log_prob)(rows, times, x, values, ends, late)
        return jnp.where(ok, terms, -jnp.inf)

    def row_draw(row: Any, t: Any, x: State, key: Array, due: Any) -> Any:
        with on_row(row):
            found = distribution(t, x)
        batch = shape[: len(shape) - found.event_dim]
        return jnp.where(ok & due, draw(found.expand(batch), key), jnp.nan), flags_of(found, shape)

    def sample(key: Array) -> Array:
        # A key for each row keeps earlier draws the same under any horizon.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(times)))
        fresh, flags = jax.vmap(row_draw)(rows, times, x, keys, due)
        return censored(fresh, flags, data[name])

    def row_completed(row: Any, t: Any, x: State, *more: Any) -> Completed:
        with on_row(row):
            return completed(distribution(t, x), *more)

    def complete(key: Array) -> Completed:
        first, second = jax.random.split(key)
        keys, known = (
            jax.vmap(jax.random.fold_in, (None, 0))(second, rows),
            known_values(data, name),
        )
        return jax.vmap(row_completed)(rows, times, x, late, known, sample(first), keys)

    series = Pointwise(log_probs, sample, event.ndim, tested=tested)
    return series._replace(complete=complete) if late else series
