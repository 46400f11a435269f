"""The data as a filter meets them: checked, laid on its legs, and scored row by row."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, Independent

from epijax.data._observations import Observations
from epijax.data._ranges import is_range
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._row_values import on_row
from epijax.dynamics.stochastic._course import Course, Leg, Particle
from epijax.dynamics.stochastic._plan import Plan
from epijax.likelihoods._checks import check_data, check_empty_windows, check_shape, check_values
from epijax.likelihoods._late import outside_a_model
from epijax.likelihoods._range_prob import range_log_prob
from epijax.likelihoods._so_far import log_prob_so_far
from epijax.likelihoods._surveys import tested_by_row, total_of
from epijax.likelihoods.particle._blocks import Blocks
from epijax.likelihoods.particle._weights import weight_of
from epijax.program._late import Late
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced


def planned(process: Any, params: Mapping[str, Any], data: Any, caller: str, **layout: Any) -> Plan:
    """A plan for filtering `data`, which are checked against the process."""
    check_data(data, caller)
    binomial = []

    def check(name: str, distribution: Distribution, course: Course) -> None:
        check_shape(name, distribution.shape(), data[name].shape[1:])
        check_values(name, distribution, data)
        # Without a column to read it from, a total that varies is one of people in the model.
        has_columns = data.covariates or {*data.names} - course.reads.keys()
        if (total := total_of(distribution)) is not None and (has_columns or not is_traced(total)):
            binomial.append(name)
        only_flows = course.flows[name] and course.reads[name] <= set(course.dynamics.flows)
        if only_flows and distribution.support.is_discrete and not is_traced(course.t0):
            has_past = course.endemic() is not None
            check_empty_windows(name, (data.times <= float(course.t0)) & (not has_past), data)

    plan = Plan(process, params, data, check=check, **layout)
    if not plan.course.reads:
        raise ModelError(
            f"`{caller}` needs a process with `observe`, such as "
            'observe=lambda t, x, p: {"cases": dist.Poisson(x.infection)}.'
        )
    plan.course.tested = {name: _tested(plan.course, name, data) for name in binomial}
    return plan


def _tested(course: Course, name: str, data: Observations) -> np.ndarray | None:
    return tested_by_row(name, partial(_distribution, course, name), _blank(course), data)


def _distribution(course: Course, name: str, t: Any, x: Any) -> Distribution:
    return course.dynamics.distributions(t, *x)[name]


def _blank(course: Course) -> tuple[State, dict[str, Any]]:
    """A state and flows of the right shapes."""
    return course.zeros(), dict.fromkeys(course.dynamics.flows, np.zeros(course.dynamics.shape))


def late_of(
    course: Course, data: Observations, name: str, find: Callable[..., Late | None]
) -> Late | None:
    """What `find` says of the late reports of one series."""

    def distribution() -> Distribution:
        return _distribution(course, name, *jax.tree.map(jnp.asarray, (0.0, _blank(course))))

    return find(data, name, course.parameters, course.tested.get(name), distribution)


class WithRanges(NamedTuple):
    values: Any
    ends: Any


class WithLate(NamedTuple):
    given: Any  # the values, with any ranges
    late: Late


def observed(
    course: Course, data: Observations, find: Callable[..., Late | None] = outside_a_model
) -> dict[str, Any]:
    """The series that the process observes, each with any ranges and shares of late reports."""
    series = {}
    for name in course.reads:
        given = WithRanges(data[name], data._ranges[name]) if name in data._ranges else data[name]
        late = late_of(course, data, name, find)
        series[name] = given if late is None else WithLate(given, late)
    return series


def with_values(course: Course, series: State) -> tuple[Leg, State]:
    """Each leg, and what was observed at its end."""
    return course.legs, {
        name: jax.tree.map(lambda values: course.on_legs(values, np.nan), each)
        for name, each in series.items()
    }


def log_weight(
    course: Course, particle: Particle, leg: Leg, values: State, blocks: Blocks
) -> Array:
    """The log probability of one row given one particle, and NaN if the particle holds NaN."""
    total = jnp.where(jnp.isnan(sum(x.sum() for x in particle.state.values())), jnp.nan, 0.0)
    for name, given in values.items():
        given, late = given if isinstance(given, WithLate) else (given, None)
        value, ends = given if isinstance(given, WithRanges) else (given, None)
        with on_row(row_of(course, leg)):
            distribution, missing = course.distribution(name, particle, leg), jnp.isnan(value)
        while isinstance(distribution, Independent):
            distribution = distribution.base_dist
        stand_in = jnp.asarray(distribution.support.feasible_like(value), value.dtype)
        terms = weight_of(distribution, jnp.where(missing, stand_in, value))
        missing = missing.any(axis=tuple(range(-distribution.event_dim, 0)))
        data: Any = course.parameters.data
        if ends is not None and not distribution.event_dim:
            terms = _with_ranges(terms, distribution, ends, data._terms[name])
        if late is not None:
            terms = _with_late(terms, distribution, late, value, ends, data._terms.get(name))
        total += blocks.summed(name, jnp.where(missing, 0.0, terms))
    return total


def row_of(course: Course, leg: Leg) -> Any:
    """The row at the end of a leg, or None where its time tells."""
    if np.all(np.diff(course.times) > 0):
        return None
    return course.on_legs(np.arange(len(course.times)), 0)[leg.number]


def _with_ranges(terms: Array, distribution: Distribution, ends: Array, most: int | None) -> Array:
    """A range takes many times the work of a value, so rows without one skip it."""
    ranged = is_range(ends)

    def scored() -> Array:
        return jnp.where(ranged, range_log_prob(distribution, ends, most), terms)

    return lax.cond(ranged.any(), scored, lambda: terms)


def _with_late(terms: Array, distribution: Distribution, late: Late, *observed: Any) -> Array:
    """Only the last rows are unsettled, so the others skip this work too."""
    is_unsettled = jnp.any(late.unsettled > 0)
    return lax.cond(
        is_unsettled, lambda: log_prob_so_far(distribution, late, *observed), lambda: terms
    )
