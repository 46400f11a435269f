"""Surveys: the number tested on each row, and the model's mean over each one's fieldwork."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax.data._observations import Observations
from epijax.data._ranges import LEAST, with_exact
from epijax.data._spans import quadrature
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._row_values import on_row
from epijax.likelihoods._checks import refuse_any
from epijax.program._series import layers
from epijax.program._value_checks import value_check
from epijax.runtime._errors import ModelError, ModelWarning, warn
from epijax.runtime._jaxprs import Traced, is_traced

BINOMIALS = (dist.BinomialProbs, dist.BinomialLogits, dist.BetaBinomial)


def total_of(distribution: dist.Distribution) -> Any:
    """The `total_count` of a binomial or beta-binomial distribution, or None."""
    inner = layers(distribution)[-1]
    return inner.total_count if type(inner) in BINOMIALS else None


def number_tested(name: str, total: Any, data: Observations) -> np.ndarray | None:
    """A total for each value, checked, unless it depends on what is estimated."""
    if total is None or is_traced(total):
        return None
    tested = np.broadcast_to(np.asarray(total, float), data[name].shape)
    _check_tested(name, tested, data)
    return tested


def tested_by_row(
    name: str, distribution: Callable[[Any, Any], dist.Distribution], x: Any, data: Observations
) -> np.ndarray | None:
    """The same for `distribution(t, x)` of one row, which is worked out with `x` unknown."""
    if is_traced(data[name]):
        return None
    totals = []

    def of_row(x: Any, t: Any, row: Any) -> Any:
        with on_row(row):
            return jnp.broadcast_to(total_of(distribution(t, x)), data[name].shape[1:])

    def of_rows(x: Any) -> None:
        with jax.ensure_compile_time_eval():
            totals.append(jax.vmap(of_row, (None, 0, 0))(x, data.times, np.arange(len(data))))

    # Working on numbers compiles each operation, which a total of people in the model is spared.
    if not Traced(of_row, x, 0.0, 0).sources((jax.tree.map(lambda _: "x", x), "", "")) - {""}:
        jax.eval_shape(of_rows, x)
    return number_tested(name, totals[0], data) if totals else None


@value_check
def _check_tested(name: str, tested: np.ndarray, data: Observations) -> None:
    if is_traced(data[name]):
        return
    least = with_exact(np.asarray(data[name]), data._ranges.get(name))[..., LEAST]
    seen = ~np.isnan(least)
    advice = "Give it, or make this value missing too."
    refuse_any(seen & np.isnan(tested), name, data, f"the number tested is missing. {advice}")
    for wrong, advice in (
        ((tested < 0) | (tested % 1 > 0), "It must be a whole number, 0 or more."),
        (least > tested, "A binomial count cannot exceed its total. Correct one or the other."),
    ):
        for total in tested[seen & wrong][:1]:
            refuse_any(seen & wrong, name, data, f"the number tested is {total:.10g}. {advice}")


def warn_if_not_averaged(name: str, distribution: dist.Distribution, data: Observations) -> None:
    """A share that differs by row, and was worked out at `data.times`, is that of spans' ends."""
    inner = layers(distribution)[-1]
    shares = [getattr(inner, key) for key in inner.arg_constraints if key != "total_count"]
    varies = any(np.shape(share)[:1] == (len(data),) for share in shares)
    if varies and data._spans is not None and not data._averaged:
        warn(
            f"Each row of `{name}` is a span of {data._axis or 'time'}, and `data.times` has only "
            "its end. Give the distribution the mean share over it: `data.average(lambda t: ...)`.",
            ModelWarning,
        )


def without_unknown_totals(distribution: dist.Distribution) -> dist.Distribution:
    """With 0 tested where that is missing, since NaN would spread through the gradient."""
    if type(distribution) not in (dist.BinomialLogits, dist.BetaBinomial):
        return distribution
    if not jnp.issubdtype(jnp.result_type(total := distribution.total_count), jnp.floating):
        return distribution
    known = copy.copy(distribution)
    known.total_count = jnp.where(jnp.isnan(total), 0.0, total)
    return known


def span_times(data: Observations) -> np.ndarray:
    """The times at which an ODE's state is needed for `span_means`."""
    return np.zeros(0) if data._spans is None else quadrature(data._span_starts(), data.times).times


def span_means(states: Mapping[str, Any], grid: np.ndarray, t0: Any, data: Observations) -> State:
    """Each state's mean over each row's span, from its values at `grid`, which has `span_times`."""
    rule = quadrature(data._span_starts(), data.times)
    rows, started = np.searchsorted(grid, rule.times), data._starts_in_time(t0)
    return {n: jnp.where(started, rule.means(x[rows]), jnp.nan) for n, x in states.items()}


def daily_span_means(daily: Any, t0: float, data: Observations) -> Any:
    """The same for one state, at `t0` and each day after, with straight lines between the days."""
    data._starts_in_time(t0)
    if np.any((starts := data._span_starts() - t0) % 1):
        raise ModelError("A renewal model goes by whole days, so each `since` must be one.")
    first, last = starts.astype(int), (data.times - t0).astype(int)
    areas = jnp.cumsum(daily, axis=0) - daily / 2
    days = (last - first).reshape(-1, *[1] * (daily.ndim - 1))
    return jnp.where(days > 0, (areas[last] - areas[first]) / np.maximum(days, 1), daily[last])
