"""A posterior draw's kept path, and its forecast."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import FastDraws
from epijax.dynamics.renewal._days import RenewalSteps
from epijax.dynamics.stochastic._course import ROWS, Course, Leg, Particle
from epijax.dynamics.stochastic._path import Path
from epijax.dynamics.stochastic._simulate import observations, windows
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.likelihoods.particle._replay import LINE, corrected, replayed
from epijax.program._likelihood import (
    EFFECTIVE_SIZE,
)
from epijax.program._request import current_request
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced

HIDDEN = "_"  # before the names of what is kept for `predict` alone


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
    """The path that was kept with a posterior draw, and then fresh steps from its end."""
    dynamics, fitted = course.dynamics, len(kept[EFFECTIVE_SIZE])
    _check_continuable(data, fitted, isinstance(dynamics, RenewalSteps))
    shown = {name: kept[name] for name in dynamics.visible(course.zeros())}

    def stored(name: str, flow: str) -> Array:
        """A fit of an earlier release has no averages, and took each factor on its row."""
        absent = jnp.full((fitted, *course.count_shape(flow)), jnp.nan)
        return kept.get(stored_window(course, name, flow), absent)

    past = {name: {f: stored(name, f) for f in flows} for name, flows in course.flows.items()}
    end = {
        name: shown[name][-1] if name in shown else kept.get(HIDDEN + name, jnp.zeros(blank.shape))
        for name, blank in course.blank.items()
    }
    ahead = course.rows[fitted - 1] + 1

    def advance(carry: tuple[Particle, Any], leg: Leg) -> tuple[tuple[Particle, Any], Any]:
        particle, recording = course.recorded(*carry, leg, draws)
        found = dynamics.visible(particle.state), windows(course, particle, leg)
        return (particle, recording), found

    legs = jax.tree.map(lambda values: values[ahead:], course.legs)
    replay = replayed(kept, course, settings) if LINE in kept else None
    start = Particle(end, course.start(draws).counts), replay and replay.recording
    (_, recording), steps = lax.scan(advance, start, legs)
    path = None
    if replay is not None and recording is not None:
        path = corrected(recording.finished(course.path_times()), replay, kept, course)
    later, counts = jax.tree.map(lambda values: values[course.rows[fitted:] - ahead], steps)
    by_row = past[ROWS]
    if course.averagings:
        edges = np.r_[data.times[0], data.times[:fitted]]
        by_row = by_row | jax.vmap(course.weighted)(edges[:-1], edges[1:], by_row)
    for name, starts in course.starts.items():
        # A window that opened before the forecast already holds the flows of the rows since.
        inside = data.times[:fitted] > starts[fitted:, None]
        for flow in counts[name] if inside.any() else ():
            counts[name][flow] += jnp.tensordot(inside.astype(float), by_row[flow], 1)
    shown, counts = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), (shown, past), (later, counts)
    )
    states = jax.vmap(lambda row: end | _observable(course, row))(shown)
    series = {
        name: observations(course, name, states, counts[name], draws.fork(index), data)
        for index, name in enumerate(course.reads)
    }
    return shown, counts[ROWS], series, path


def _check_continuable(data: Observations, fitted: int, same_day: bool) -> None:
    request = current_request()
    given = min(len(data), len(request.fitted or data))
    if given != fitted:
        raise ModelError(
            f"The fit's paths have {fitted} rows, but these data have {given}. Give `predict` the "
            "data that were fitted, and a `horizon`."
        )
    first, soonest = data.times[fitted - 1] + same_day, "a day after" if same_day else "there"
    if request.scenario and getattr(request.scenario, "start", -np.inf) < first:
        raise ModelError(
            f"The paths of a filtered model are tied to the data up to {data._when(fitted - 1)}, "
            f"so a scenario cannot start before then. Start it {soonest} or later, or compare runs "
            "of `ej.simulate` under both sets of parameters."
        )


def _observable(course: Course, shown: State) -> State:
    """A state that `observe` cannot tell from the one with these compartments and drivers."""
    compartments = getattr(course.dynamics, "compartments", None)
    state = shown | (compartments._spread(shown) if compartments else {})
    return {name: values for name, values in state.items() if name in course.blank}


def stored_window(course: Course, name: str, flow: str) -> str:
    same = course.schedule[name] == course.schedule[ROWS]
    return flow if same else f"{HIDDEN}{flow} for {name}"
