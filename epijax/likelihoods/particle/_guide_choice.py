"""Whether a filter is guided. That depends on the model and the data, and never on chance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._normal_draws import NormalDraws
from epijax.dynamics.stochastic._course import Course
from epijax.dynamics.stochastic._plan import Plan
from epijax.dynamics.stochastic._state_space import StateSpaceModel
from epijax.likelihoods.particle._blocks import Blocks
from epijax.likelihoods.particle._moments import _distribution
from epijax.program._value_checks import value_check
from epijax.runtime._errors import EpijaxError, ModelError
from epijax.runtime._jaxprs import is_traced

_LARGE = 30  # a count that is near enough to normal
_LEAST_LARGE = 30
_MOST_STATES = 40


def is_guided(wanted: Any, plan: Plan, blocks: Blocks, threshold: float = 1.0) -> bool:
    """What the argument `guided` comes to."""
    if isinstance(wanted, str) and wanted == "auto":
        pays = _size(plan.course) <= _MOST_STATES and has_large_counts(plan.course, plan.data)
        return pays and not _obstacle(plan, blocks, threshold)
    if not isinstance(wanted, bool | np.bool_):
        raise EpijaxError(f'`guided` must be True, False or "auto", not {wanted!r}.')
    if wanted and (obstacle := _obstacle(plan, blocks, threshold)):
        raise ModelError(f"This filter cannot be guided: {obstacle}. Leave `guided` out.")
    return bool(wanted)


def has_large_counts(course: Course, data: Observations) -> bool:
    series = [data[name] for name in course.reads]
    if is_traced(series):
        return False
    large = _count_large(series) >= _LEAST_LARGE
    _check_as_large(data, tuple(course.reads), large)
    return large


def _count_large(series: list[Any]) -> int:
    """The number of rows with a large value."""
    rows = [(np.reshape(values, (len(values), -1)) >= _LARGE).any(axis=1) for values in series]
    return int(np.any(rows, axis=0).sum())


@value_check
def _check_as_large(data: Observations, names: tuple[str, ...], large: bool) -> None:
    """So that a batch traces the model again for data on the other side of the rule."""
    if (_count_large([data[name] for name in names]) >= _LEAST_LARGE) != large:
        raise EpijaxError("These data call for another filter.")


def _size(course: Course) -> int:
    lanes = [opens.shape[1] for opens in course.legs.opens]
    counts = [
        count * np.prod(course.count_shape(flow), dtype=int)
        for count, flows in zip(lanes, course._counted, strict=True)
        for flow in flows
    ]
    return sum(blank.size for blank in course.blank.values()) + sum(counts)


def _obstacle(plan: Plan, blocks: Blocks, threshold: float) -> str:
    if isinstance(plan.process, StateSpaceModel):
        return "a `StateSpaceModel` declares no flows to approximate"
    if blocks.dim:
        return "it has `blocks`"
    if threshold != 1:
        return "a guided filter resamples on every row, and this one has a `threshold`"

    def differentiate(numbers: State) -> Any:
        course = plan.course_for(numbers)
        first, leg = course.start(NormalDraws()), jax.tree.map(lambda x: x[0], course.legs)
        step = getattr(course.dynamics, "plain_step", course.dynamics.step)

        def moments(particle: Any) -> Any:
            series = [_distribution(course, name, particle, leg) for name in course.reads]
            moved = step(jnp.zeros(()), jnp.ones(()), particle.state, NormalDraws())
            return moved, [(each.mean, each.variance) for each in series]

        return jax.jvp(moments, (first,), (first,))

    try:
        jax.eval_shape(plan.compiled("has moments", differentiate), plan.numbers)
    except NotImplementedError:
        return "it needs the mean and variance of each draw, and values that are scored one by one"
    except (TypeError, ValueError) as error:  # the plan has run all this without a derivative
        return f"JAX cannot differentiate the model ({str(error).splitlines()[0]})"
    return ""
