"""Whether a filter is guided. That depends on the model and the data, and never on chance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.data._observations import Observations
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._normal_draws import NormalDraws
from epijax.dynamics.stochastic._course import Course
from epijax.dynamics.stochastic._plan import Plan
from epijax.dynamics.stochastic._state_space import StateSpaceModel
from epijax.likelihoods.particle._blocks import Blocks
from epijax.likelihoods.particle._moments import _distribution
from epijax.program._guides import may_guide
from epijax.program._value_checks import value_check
from epijax.runtime._errors import EpijaxError, ModelError, check_memory
from epijax.runtime._jaxprs import is_traced

# With fewer than 50 counts of 30 or more, a bootstrap filter needs so few particles that a guide
# does not repay the seconds that it takes to compile.
_LARGE, _LEAST_LARGE = 30, 50
# A guide's time is cubic in the states, and what it saves grows with the values on a row.
_STATES, _STATES_FOR_A_VALUE, _MOST_STATES = 20, 5, 100
_MOST_ENTRIES = 4_000_000  # of one matrix for each leg; the guide then holds about 200 MB


def is_guided(wanted: Any, plan: Plan, blocks: Blocks, threshold: float = 1.0) -> bool:
    """What the argument `guided` comes to."""
    if isinstance(wanted, str) and wanted == "auto":
        return may_guide.get() and _pays(plan) and not _obstacle(plan, blocks, threshold)
    if not isinstance(wanted, bool | np.bool_):
        raise EpijaxError(f'`guided` must be True, False or "auto", not {wanted!r}.')
    if not wanted:
        return False
    if obstacle := _obstacle(plan, blocks, threshold):
        raise ModelError(f"This filter cannot be guided: {obstacle}. Leave `guided` out.")
    check_memory(
        6 * len(plan.course.points) * _size(plan.course) ** 2, "states, or leave `guided` out"
    )
    return True


def _pays(plan: Plan) -> bool:
    """A renewal process has many states, and no gamma noise or drivers to steer."""
    course, data = plan.course, plan.data
    series = [data[name] for name in course.reads]
    if not isinstance(plan.process, Process) or is_traced(series):
        return False
    size, values = _size(course), sum(np.size(each) for each in series) / len(data)
    most = min(_STATES + _STATES_FOR_A_VALUE * values, _MOST_STATES)
    if size > most or len(course.points) * size**2 > _MOST_ENTRIES:
        return False
    are_large = _are_large(data, tuple(course.reads))
    _check_as_large(data, tuple(course.reads), are_large)
    return are_large


def _are_large(data: Observations, names: tuple[str, ...]) -> bool:
    return bool(sum(np.sum(np.asarray(data[name]) >= _LARGE) for name in names) >= _LEAST_LARGE)


@value_check
def _check_as_large(data: Observations, names: tuple[str, ...], are_large: bool) -> None:
    """So that a batch traces the model again for data on the other side of the rule."""
    if _are_large(data, names) != are_large:
        raise EpijaxError("These data call for another filter.")


def _size(course: Course) -> int:
    """The numbers in one particle."""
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
