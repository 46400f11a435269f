"""Simulating a stochastic process."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.data._observations import Observations
from epijax.data._times import as_times
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._row_values import on_row
from epijax.dynamics.random._draws import Draws, drawn, random_draws
from epijax.dynamics.renewal._renewal import Renewal
from epijax.dynamics.stochastic._adaptive import MOST_STEPS
from epijax.dynamics.stochastic._course import ROWS, Course, Leg, Particle
from epijax.dynamics.stochastic._path import Path
from epijax.dynamics.stochastic._plan import Plan
from epijax.dynamics.stochastic._simulations import OwnSteps, Simulations
from epijax.dynamics.stochastic._state_space import StateSpaceModel
from epijax.dynamics.stochastic._step_size import fastest_exit, warn_of_long_steps
from epijax.program._censored import censored, flags_of
from epijax.runtime._compile import as_key
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    DataError,
    ModelError,
    check_count,
    check_memory,
    listing,
)
from epijax.runtime._jaxprs import is_traced

# Forks of a source of draws, apart from those that `Course` takes for its legs.
OBSERVING, RESAMPLING, PERTURBING, CHOOSING = -1, -2, -3, -4
_GROUP = 200


@on_cpu
def simulate(
    process: Process | Renewal | StateSpaceModel,
    params: Mapping[str, Any],
    times: Any,
    *,
    runs: int = 1,
    seed: Any = 0,
    variates: str = "fast",
) -> Simulations:
    """Simulate a process with chance, and observe it.

    Parameters
    ----------
    process
        What `Compartments.process` returns, a `Renewal` or a `StateSpaceModel`.
    params
        The values that `p` offers, by name.
    times
        Increasing numbers or dates. Given `Observations`, each series keeps its own windows.
    runs
        The number of independent runs. A run does not depend on how many others there are.
    seed
        An integer or a JAX key.
    variates
        `"fast"` draws counts with a total-variation error under 2e-4, `"exact"` by rejection.

    Returns
    -------
    Simulations
        With `states`, `flows` and `observed`, each by name and of shape (run, time, *strata).
    """
    return simulated(Plan(process, params, as_frame(times), all_flows=True), runs, seed, variates)


@on_cpu
def simulate_events(
    process: Process, params: Mapping[str, Any], times: Any, *, runs: int = 1, seed: Any = 0
) -> Simulations:
    """Simulate compartments event by event, in continuous time, by Gillespie's method.

    It is exact for rates that depend on the compartments alone, and its time grows with the
    number of events. The time `t`, drivers, noise, totals and delays still go by steps, each of
    at most 20 million events. The arguments and the result are as in `simulate`.
    """
    if not isinstance(process, Process):
        raise ModelError("`simulate_events` needs a process: `compartments.process(initial)`.")
    plan = Plan(process, params, as_frame(times), all_flows=True, events=True)
    _check_runs(plan, runs)

    def run(numbers: State, key: Array) -> Any:
        course, draws = plan.course_for(numbers), random_draws(key)
        return lax.map(lambda run: trajectory(course, draws.of(run), plan.data), jnp.arange(runs))

    paths = plan.compiled(("events", runs), run)(plan.numbers, as_key(seed))
    return collected(paths, plan, partial(summed_paths, plan, runs, seed, "fast"))


def simulated(plan: Plan, runs: int, seed: Any, variates: str) -> Simulations:
    _check_runs(plan, runs)

    def run(numbers: State, key: Array) -> Any:
        course, draws = plan.course_for(numbers), random_draws(key, variates)
        paths = jax.vmap(lambda run: trajectory(course, draws.of(run), plan.data))(jnp.arange(runs))
        return paths, fastest_exit(course, {name: x[0] for name, x in paths[0].items()})

    compiled = plan.compiled(("simulate", runs, variates), run)
    paths, hazards = compiled(plan.numbers, as_key(seed))
    result = collected(paths, plan, partial(summed_paths, plan, runs, seed, variates))
    if not is_traced(hazards):
        warn_of_long_steps(plan.process, np.asarray(hazards)[None])
    return result


@on_cpu
def summed_paths(plan: Plan, runs: int, seed: Any, variates: str) -> Path:
    """The runs of `simulated` on their own steps, summed over strata, each of shape (run, time)."""
    check_count("runs", runs)

    def one(course: Course, draws: Draws) -> tuple[State, State]:
        path = trajectory(course, draws, record=True)[3]
        assert path is not None
        path = path.with_counters(course.counters, course.times)
        return jax.tree.map(lambda x: x.reshape(len(x), -1).sum(axis=1), (path.states, path.totals))

    def run(numbers: State, key: Array) -> Any:
        course, draws = plan.course.given(plan.parameters(numbers)), random_draws(key, variates)
        # Runs go in groups, so that a large model's paths are summed before they fill the memory.
        group = 1 if plan.by_events else math.gcd(runs, _GROUP)
        return lax.map(lambda run: one(course, draws.of(run)), jnp.arange(runs), batch_size=group)

    times = plan.course.path_times()
    check_memory(int(runs) * len(times) * len(plan.course.blank), "runs")
    job = "paths", runs, variates, float(plan.course.t0)
    return Path(times, *jax.device_get(plan.compiled(job, run)(plan.numbers, as_key(seed))))


def collected(paths: tuple[Any, ...], plan: Plan, rerun: Callable[[], Path]) -> Simulations:
    """Runs for users: in the order of their declaration, checked, and with counts as integers."""
    course, dynamics = plan.course, plan.course.dynamics
    orders: Any = dynamics.visible(course.zeros()), dynamics.flows, course.reads
    if not is_traced(paths):
        paths = jax.device_get(paths)
    states, flows, observed = (
        {name: part[name] for name in order} for part, order in zip(paths, orders, strict=False)
    )
    if not is_traced(paths):
        _refuse_nan(flows | states, plan.data)
        due = {name: np.where(course.due(name), x.T, 0).T for name, x in _by_row(observed).items()}
        _refuse_nan(_by_row(due), plan.data)
        states |= {name: _whole(states[name]) for name in dynamics.counted}
        flows |= {name: _whole(flows[name]) for name in flows if name not in dynamics.bins}
        starts_earlier = bool(flows) and float(course.t0) < course.starts[ROWS][0]
        own = OwnSteps(rerun, starts_earlier)
        return Simulations(states, flows, observed, plan.data, dynamics.strata, own)
    return Simulations(states, flows, observed, plan.data, dynamics.strata)


def trajectory(
    course: Course, draws: Draws, data: Observations | None = None, record: bool = False
) -> tuple[State, State, State, Path | None]:
    """One run at the rows: its states, its flows from row to row, and its observations.

    With `record`, also its path on its own steps.
    """

    def advance(carry: tuple[Particle, Any], leg: Leg) -> tuple[tuple[Particle, Any], Any]:
        particle, recording = course.recorded(*carry, leg, draws)
        return (particle, recording), (particle.state, windows(course, particle, leg))

    first = course.start(draws)
    start = first, course.recording(first) if record else None
    (_, recording), on_legs = lax.scan(advance, start, course.legs)
    states, counts = course.on_rows(on_legs)
    observed = {
        name: observations(course, name, states, counts[name], draws.fork(index), data)
        for index, name in enumerate(course.reads)
    }
    path = recording and recording.finished(course.path_times())
    return course.dynamics.visible(states), counts[ROWS], observed, path


def windows(course: Course, particle: Particle, leg: Leg) -> dict[str, State]:
    """For each series and for `ROWS`, the flows over the window that closes with `leg`."""
    return {name: course.window(name, particle, leg) for name in course.flows}


def observations(
    course: Course, name: str, states: State, flows: State, draws: Draws, data: Observations | None
) -> Array:
    """A draw of one series from the states and its windows' flows at the rows."""
    values = data[name] if data is not None and name in data else None
    shape = () if values is None else values.shape[1:]

    def draw(row: Array, t: Any, state: State, flows: State, due: Any) -> Any:
        with on_row(row):
            distribution = course.dynamics.distributions(t, state, course.as_read(name, t, flows))[
                name
            ]
        fresh = jnp.where(due, drawn(distribution, draws.fork(OBSERVING).fork(row), shape), jnp.nan)
        if name in course.completing:
            return course.completing[name](row, distribution, fresh), None
        return fresh, None if values is None else flags_of(distribution, shape)

    rows = jnp.arange(len(course.times))
    fresh, flags = jax.vmap(draw)(rows, course.times, states, flows, course.due(name))
    return censored(fresh, flags, values)


def as_frame(times: Any) -> Observations:
    """`Observations` as they are, and times as `Observations` with nothing in them."""
    if isinstance(times, Observations):
        return times
    if is_traced(times):
        raise DataError("The times fix the number of steps, so they cannot be traced.")
    numbers, _ = as_times(times)
    if not np.all(np.diff(numbers) > 0):
        raise DataError("The times must be finite and in increasing order.")
    return Observations(times, {" ": np.zeros(len(numbers))})


def _check_runs(plan: Plan, runs: int) -> None:
    check_count("runs", runs)
    size = sum(blank.size for blank in plan.course.blank.values())
    check_memory(2 * int(runs) * len(plan.course.points) * size, "runs")


def nan_error(names: list[str], when: str) -> ModelError:
    return ModelError(
        f"{listing(names)} became NaN by {when}. Look for a rate that is negative or NaN, an "
        "initial value below zero, a `t0` after the first time, or a distribution with invalid "
        f"parameters. Rates that need over {MOST_STEPS:,} steps in a unit of time need a `dt`."
    )


def _whole(counts: Any) -> Any:
    """Integers, unless the counts are too large for them."""
    return counts.astype(np.int64) if np.all(counts < 2.0**63) else counts


def _by_row(arrays: Mapping[str, Any]) -> State:
    return {name: values.swapaxes(0, 1) for name, values in arrays.items()}


def _refuse_nan(arrays: State, frame: Observations) -> None:
    bad: dict[str, Any] = {
        name: np.isnan(values).any(axis=(0, *range(2, values.ndim)))
        for name, values in arrays.items()
    }
    for row in np.flatnonzero(np.any(list(bad.values()), axis=0)):
        raise nan_error([name for name, rows in bad.items() if rows[row]], frame._when(row))
