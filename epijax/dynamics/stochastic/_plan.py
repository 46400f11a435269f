"""Compiled code for a stochastic process, found again by a quick trace of one particle.

`call_compiled` traces the whole program on every call, which takes longer than a small filter.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from epijax.data._observations import Observations
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.random._draws import NotedDraws
from epijax.dynamics.stochastic._course import Course
from epijax.runtime._compile import remembered
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import Traced, is_traced

T = TypeVar("T")


def numeric(params: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that are floats, as arrays."""
    return {
        name: jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
        for name, value in params.items()
        if isinstance(value, float | np.floating | np.ndarray | Array)
        and jnp.issubdtype(jnp.result_type(value), jnp.floating)
    }


class Plan:
    """A process, its parameters and the rows of `data`.

    `numbers` are the parameters that compiled code takes as arguments, so that new values reuse
    it. Whole numbers stay in the code, where they can be sizes and indices. `check` sees each
    series' name and distribution, and the course.
    """

    def __init__(
        self,
        process: Any,
        params: Mapping[str, Any],
        data: Observations,
        *,
        check: Callable[[str, Distribution, Course], None] | None = None,
        **layout: Any,
    ) -> None:
        if not isinstance(params, Mapping):
            raise ModelError(
                f'Give the parameters as a dict, such as {{"beta": 0.5}}, not {type(params)}.'
            )
        self.data, self.process, self._params, self._layout = data, process, dict(params), layout
        self.numbers, self.by_events = numeric(params), layout.get("events", False)
        self.course = course = Course(process, self.parameters({}), data.times, data, **layout)
        self._start_moves = callable(course.given_start)

        def probe(numbers: dict[str, Array], t: Array, span: Array, state: Any) -> Any:
            parameters, draws = self.parameters(numbers), NotedDraws(t)
            dynamics = course.dynamics.given(parameters)
            flows = {name: jnp.broadcast_to(-span, dynamics.shape) for name in dynamics.flows}
            series = dynamics.distributions(t, state, flows) if course.reads else {}
            for name, distribution in series.items():
                draws.note(distribution)
                if check:
                    check(name, distribution, course)
            moved = dynamics.step(t, span, state, draws)
            t0, timing = course.t0, self.parameters(numbers)
            if self._start_moves:
                t0 = parameters.time(course.given_start, "`t0`")
                timing.time(course.given_start, "`t0`")
            results = dynamics.start(t0, draws), moved
            self.read, self.read_by_t0 = _read(parameters), _read(timing)
            parameters.check_all_read()
            self._kinds = (*series, *draws.kinds)
            return t0, results, draws.arrays

        self._probe = Traced(probe, self.numbers, 0.0, 0.0, course.blank)

    def parameters(self, numbers: Mapping[str, Any]) -> Parameters:
        return Parameters({**self._params, **numbers}, self.data, self.data.times[-1])

    def course_for(self, numbers: Mapping[str, Any]) -> Course:
        """The course under other values of some parameters."""
        parameters, data = self.parameters(numbers), self.data
        if self._start_moves:
            return Course(self.process, parameters, data.times, data, **self._layout)
        return self.course.given(parameters)

    def compiled(self, job: Hashable, function: Callable[..., T]) -> Callable[..., T]:
        """`function`, compiled. `job` must hold all that it depends on besides this plan."""
        if self._probe.captured or is_traced(self.course.t0) and not self._start_moves:
            return function
        course = self.course
        layout = (
            jax.tree.structure(self.data),
            tuple(np.shape(self.data[name]) for name in self.data.names),
            tuple(self._layout.items()),
            course.dynamics.dt,
            course.counters,
            repr(course.flows),
        )
        key = (job, layout, self._kinds, self._probe.fingerprint())
        return remembered(key, lambda: jax.jit(function))


def _read(parameters: Parameters) -> list[str]:
    return [name for name in parameters.values if name not in parameters._unread]
