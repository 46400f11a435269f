"""A posterior draw's kept path, and its forecast."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.random._draws import FastDraws
from epijax.dynamics.renewal._days import RenewalSteps
from epijax.dynamics.stochastic._adaptive import AdaptiveSteps
from epijax.dynamics.stochastic._course import ROWS, Course, Leg, Particle
from epijax.dynamics.stochastic._path import Path, Recording
from epijax.dynamics.stochastic._simulate import CHOOSING, observations, windows
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.likelihoods.particle._counterfactual import counterfactual, parting_at
from epijax.likelihoods.particle._kept import Past, past_of
from epijax.likelihoods.particle._replay import LINE, corrected, replayed, steps_between_rows
from epijax.program._likelihood import EFFECTIVE_SIZE
from epijax.program._request import current_request
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced


def path_of_rows(course: Course, shown: State, flows: State) -> Path:
    """The path of a draw that has only its rows, from where the first row's window opens."""
    times, rows = np.unique(course.times, return_index=True)
    totals = {name: jnp.cumsum(counts, axis=0)[rows] for name, counts in flows.items()}
    path = Path(times, {name: values[rows] for name, values in shown.items()}, totals)
    opens = course.starts[ROWS][0] if flows else times[0]
    opens = opens if is_traced(course.t0) else max(opens, float(course.t0))
    if not -np.inf < opens < times[0]:
        return path
    states = {name: jnp.concatenate([x[:1], x]) for name, x in path.states.items()}
    totals = {name: jnp.concatenate([0 * x[:1], x]) for name, x in totals.items()}
    return Path(np.r_[opens, times], states, totals)


def continued(
    kept: Mapping[str, Array],
    course: Course,
    data: Observations,
    draws: FastDraws,
    settings: Settings,
) -> tuple[State, State, State, Path | None]:
    """The path that was kept with a posterior draw, and then fresh steps from its end.

    A scenario that starts within the data changes that path from its start on.
    """
    fitted, start = len(kept[EFFECTIVE_SIZE]), getattr(current_request().scenario, "start", np.inf)
    _check_rows(data, fitted)
    past, replay, factual_path = past_of(kept, course), None, None
    # A renewal process takes a date's parameters for that date's own infections.
    if start < data.times[fitted - 1] + isinstance(course.dynamics, RenewalSteps):
        factual = _without_scenario(kept, course, data, fitted)
        course, replay = course.paired_with(factual), replayed(kept, factual, settings)
        is_continuous = isinstance(course.dynamics, AdaptiveSteps)
        if is_continuous and replay.recording is not None and start > course.path_times()[0]:
            factual_path = corrected(replay.recording, replay, past, factual)
        past, replay = counterfactual(kept, past, replay, course, settings, draws.fork(CHOOSING))
    elif LINE in kept and steps_between_rows(course, fitted):
        replay = replayed(kept, course, settings)

    shown, counts, recording = _with_forecast(past, replay and replay.recording, course, draws)
    path = None
    if replay is not None and recording is not None:
        path = corrected(recording, replay, past, course)
        path = path if factual_path is None else parting_at(start, path, factual_path, course)
    states = jax.vmap(lambda row: past.end | _observable(course, row))(shown)
    series = {
        name: observations(course, name, states, counts[name], draws.fork(index), data)
        for index, name in enumerate(course.reads)
    }
    return shown, counts[ROWS], series, path


def _with_forecast(
    past: Past, recording: Recording | None, course: Course, draws: FastDraws
) -> tuple[State, dict[str, State], Recording | None]:
    """The states and windows of all rows, with fresh steps after the fitted ones."""
    fitted, times = len(jax.tree.leaves(past.shown)[0]), course.times
    ahead = course.rows[fitted - 1] + 1

    def advance(carry: tuple[Particle, Any], leg: Leg) -> tuple[tuple[Particle, Any], Any]:
        particle, recording = course.recorded(*carry, leg, draws)
        found = course.dynamics.visible(particle.state), windows(course, particle, leg)
        return (particle, recording), found

    legs = jax.tree.map(lambda values: values[ahead:], course.legs)
    start = Particle(past.end, course.start(draws).counts), recording
    (_, recording), steps = lax.scan(advance, start, legs)
    later, counts = jax.tree.map(lambda values: values[course.rows[fitted:] - ahead], steps)
    by_row = past.counts[ROWS]
    if course.averagings:
        edges = np.r_[times[0], times[:fitted]]
        by_row = by_row | jax.vmap(course.weighted)(edges[:-1], edges[1:], by_row)
    for name, starts in course.starts.items():
        # A window that opened before the forecast already holds the flows of the rows since.
        inside = times[:fitted] > starts[fitted:, None]
        for flow in counts[name] if inside.any() else ():
            counts[name][flow] += jnp.tensordot(inside.astype(float), by_row[flow], 1)
    shown, counts = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), (past.shown, past.counts), (later, counts)
    )
    return shown, counts, recording


def _check_rows(data: Observations, fitted: int) -> None:
    request = current_request()
    given = min(len(data), len(request.fitted or data))
    if given != fitted:
        raise ModelError(
            f"The fit's paths have {fitted} rows, but these data have {given}. Give `predict` the "
            "data that were fitted, and a `horizon`."
        )


def _without_scenario(
    kept: Mapping[str, Array], course: Course, data: Observations, fitted: int
) -> Course:
    """The course as it was fitted."""
    if LINE not in kept:
        soonest = "the day after" if isinstance(course.dynamics, RenewalSteps) else "then"
        raise ModelError(
            f"The scenario starts within the data, which end on {data._when(fitted - 1)}. This "
            "fit is from an earlier release, and has not kept the random numbers of its paths. "
            f"Fit again, or start the scenario {soonest} or later."
        )
    parameters = Parameters(course.parameters.given, data, data.times[fitted - 1], factual=True)
    return Course(course.process, parameters, data.times, data, all_flows=True)


def _observable(course: Course, shown: State) -> State:
    """A state that `observe` cannot tell from the one with these compartments and drivers."""
    compartments = getattr(course.dynamics, "compartments", None)
    state = shown | (compartments._spread(shown) if compartments else {})
    return {name: values for name, values in state.items() if name in course.blank}
