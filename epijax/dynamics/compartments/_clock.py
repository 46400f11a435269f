"""When the course of some compartments starts, and where it jumps."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from epijax.dynamics.compartments._initial import endemic_start
from epijax.dynamics.compartments._transfers import Transfers
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._steps import Piecewise
from epijax.program._likelihood import ProcessClock
from epijax.program._request import current_request
from epijax.runtime._jaxprs import is_traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._process import Process

# More changes than this are a walk's small ones, which a grid need not meet.
_MOST_JUMPS = 64


def clock_of(
    process: "Process", parameters: Parameters, t0: Any, step: float = 0.0
) -> ProcessClock:
    changes = [x.changes for x in parameters.varying.values() if isinstance(x, Piecewise)]
    events = Transfers(process.compartments, parameters).times.values()
    return ProcessClock(_start(process, parameters, t0), step, _fixed(changes), _fixed(events))


def even_step(times: np.ndarray, dt: float) -> float:
    """The length of the equal steps, of at most `dt`, that fill the usual gap between rows."""
    gaps = np.diff(np.unique(times))
    gap = float(np.median(gaps)) if gaps.size else dt
    return gap / max(math.ceil(gap / dt - 1e-6), 1)


def _start(process: "Process", parameters: Parameters, t0: Any) -> Any:
    """An equilibrium is followed over a whole cycle up to the last row, however few the rows."""
    endemic, data = endemic_start(process, parameters, t0), parameters.data
    if endemic is None or data is None:
        return t0
    fitted = len(current_request().original or data)
    start = data.times[:fitted][-1] - (1.0 if endemic.period is None else endemic.period)
    return jnp.minimum(start, t0) if is_traced((start, t0)) else min(float(start), float(t0))


def _fixed(times: Iterable[Any]) -> list[float]:
    known = [np.ravel(x) for x in times if not is_traced(x) and np.size(x) <= _MOST_JUMPS]
    return np.concatenate([[], *known]).tolist()
