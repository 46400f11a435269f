"""The data as a filter meets them: checked, laid on its legs, and scored row by row."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Independent

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.stochastic._course import Course, Leg, Particle
from epijax.dynamics.stochastic._plan import Plan
from epijax.likelihoods._checks import check_data, check_empty_windows, check_shape, check_values
from epijax.likelihoods.particle._blocks import Blocks
from epijax.likelihoods.particle._weights import weight_of
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced


def planned(process: Any, params: Mapping[str, Any], data: Any, caller: str, **layout: Any) -> Plan:
    """A plan for filtering `data`, which are checked against the process."""
    check_data(data, caller)

    def check(name: str, distribution: Distribution, course: Course) -> None:
        check_shape(name, distribution.shape(), data[name].shape[1:])
        check_values(name, distribution, data)
        only_flows = course.flows[name] and course.reads[name] <= set(course.dynamics.flows)
        if only_flows and distribution.support.is_discrete and not is_traced(course.t0):
            check_empty_windows(name, data.times <= float(course.t0), data)

    plan = Plan(process, params, data, check=check, **layout)
    if not plan.course.reads:
        raise ModelError(
            f"`{caller}` needs a process with `observe`, such as "
            'observe=lambda t, x, p: {"cases": dist.Poisson(x.infection)}.'
        )
    return plan


def observed(course: Course, data: Observations) -> State:
    """The series that the process observes."""
    return {name: data[name] for name in course.reads}


def with_values(course: Course, series: State) -> tuple[Leg, State]:
    """Each leg, and what was observed at its end."""
    return course.legs, {name: course.on_legs(values, np.nan) for name, values in series.items()}


def log_weight(
    course: Course, particle: Particle, leg: Leg, values: State, blocks: Blocks
) -> Array:
    """The log probability of one row given one particle, and NaN if the particle holds NaN."""
    total = jnp.where(jnp.isnan(sum(x.sum() for x in particle.state.values())), jnp.nan, 0.0)
    for name, value in values.items():
        distribution, missing = course.distribution(name, particle, leg), jnp.isnan(value)
        while isinstance(distribution, Independent):
            distribution = distribution.base_dist
        stand_in = jnp.asarray(distribution.support.feasible_like(value), value.dtype)
        terms = weight_of(distribution, jnp.where(missing, stand_in, value))
        missing = missing.any(axis=tuple(range(-distribution.event_dim, 0)))
        total += blocks.summed(name, jnp.where(missing, 0.0, terms))
    return total
