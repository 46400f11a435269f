"""Running totals at given parameters, outside a model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from epijax.dynamics.compartments._process import Process
from epijax.dynamics.parameters._delay import Delay
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.random._draws import random_draws
from epijax.dynamics.stochastic._plan import numeric
from epijax.dynamics.stochastic._simulate import as_frame, nan_error
from epijax.likelihoods.cumulative._backlog import Backlog
from epijax.likelihoods.cumulative._totals import RunningTotal, check_source, lay_out
from epijax.runtime._compile import as_key, call_compiled
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ModelError, check_count, check_memory
from epijax.runtime._jaxprs import is_traced


@on_cpu
def expectation(
    process: Process,
    params: Mapping[str, Any],
    times: Any,
    *,
    flow: str,
    share: Any = 1.0,
    delay: Delay | None = None,
    past: bool = True,
    reporting: Backlog | None = None,
) -> Any:
    """The reported total of a flow at `times`, from a simulation with each draw at its mean.

    JAX can differentiate it in the parameters, dates of change included. `times` are increasing
    numbers or dates, or `Observations`. The other arguments are as in `observe_cumulative`.
    """
    source = (flow, share, delay, past, reporting)
    return _totals("expectation", RunningTotal.expected, process, params, times, *source)


@on_cpu
def simulate(
    process: Process,
    params: Mapping[str, Any],
    times: Any,
    *,
    flow: str,
    share: Any = 1.0,
    delay: Delay | None = None,
    past: bool = True,
    reporting: Backlog | None = None,
    runs: int = 1,
    seed: Any = 0,
) -> Any:
    """Simulate the reported total of a flow, as an array of shape (run, time).

    The arguments are as in `expectation`.
    """
    check_count("runs", runs)
    check_memory(8 * int(runs) * len(as_frame(times)), "runs")

    def batch(total: RunningTotal, key: Array) -> Array:
        return total.simulated(random_draws(key), runs)

    source = (flow, share, delay, past, reporting)
    return _totals("simulate", batch, process, params, times, *source, as_key(seed))


def _totals(
    caller: str,
    compute: Callable[..., Array],
    process: Process,
    params: Mapping[str, Any],
    times: Any,
    flow: str,
    share: Any,
    delay: Delay | None,
    past: bool,
    reporting: Backlog | None,
    *arguments: Any,
) -> Any:
    check_source(process, flow, share, delay, past, f"cumulative.{caller}")
    if not (reporting is None or isinstance(reporting, Backlog)):
        raise ModelError(f"Give `reporting` as ej.Backlog(...), not {reporting!r}.")
    frame = as_frame(times)
    placed = Parameters(params, frame, frame.times[-1])
    grid = lay_out(process, placed, frame.times, daily=reporting is not None)

    def run(numbers: Any, week: Any, *arguments: Any) -> Array:
        parameters = Parameters({**params, **numbers}, frame, frame.times[-1])
        total = RunningTotal(process, parameters, grid, flow, share, delay, past, week)
        totals = compute(total, *arguments)
        parameters.check_all_read()
        return totals

    week = reporting and reporting._week()
    totals = call_compiled(run, numeric(params), week, *arguments)
    if is_traced(totals):
        return totals
    for row in np.flatnonzero(np.isnan(np.atleast_2d(totals)).any(axis=0)):
        raise nan_error([flow], frame._when(row))
    return np.array(totals)
