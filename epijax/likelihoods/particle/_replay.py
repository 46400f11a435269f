"""A posterior draw's path between its rows, from the random numbers that made it in the filter.

A draw keeps the filter's seed, and which particle its line of descent went through on each row.
Running those particles again gives their steps, so a fit neither records nor stores them. A
scenario runs them under other parameters.

A replay can end beside the kept row: a block's particle had other neighbours in the filter, and
another processor may round a count differently. The path is then corrected to meet the row.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import random_draws
from epijax.dynamics.stochastic._adaptive import AdaptiveSteps
from epijax.dynamics.stochastic._course import ROWS, Course, Particle
from epijax.dynamics.stochastic._path import Path, Recording
from epijax.dynamics.stochastic._simulate import windows
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.likelihoods.particle._kept import HIDDEN, Past, Row, past_of
from epijax.likelihoods.particle._kept_steering import steered_as_kept
from epijax.program._likelihood import Labelled
from epijax.runtime._jaxprs import is_traced
from epijax.runtime._seeds import wrap

SEED, LINE = "_filter_seed", "_line_of_descent"


class Replay(NamedTuple):
    """A run up to the last fitted row, with each row before and after it was corrected."""

    recording: Recording | None
    reached: Row
    met: Row
    counts: dict[str, State]  # in each series' windows, before any correction


def for_replay(key: Array, line: Array) -> dict[str, Labelled]:
    """What to keep with a draw. Both are exact as floats."""
    kept = {SEED: jax.random.key_data(key), LINE: line}
    return {name: Labelled(x.astype(float), kind="optional") for name, x in kept.items()}


def steps_between_rows(course: Course, fitted: int) -> bool:
    """If not, the first `fitted` rows are the whole path."""
    if is_traced(course.t0) or isinstance(course.dynamics, AdaptiveSteps):
        return bool(np.isfinite(course.dynamics.dt))
    return np.diff(np.cumsum(course.legs.steps)[course.rows[:fitted]], prepend=0).max() > 1


def replayed(kept: Mapping[str, Array], course: Course, settings: Settings) -> Replay:
    """Run the kept line of descent again, and hold it to the kept rows."""
    past, fitted = past_of(kept, course), len(kept[LINE])
    hidden = {name: x for name, x in past.end.items() if HIDDEN + name in kept}

    def meet(number: Array, found: Row) -> Row:
        shown, flows = jax.tree.map(lambda x: x[number], (past.shown, past.counts[ROWS]))
        state = _with_visible(course, found.state, shown)
        state |= {n: jnp.where(number == fitted - 1, x, state[n]) for n, x in hidden.items()}
        return Row(state, flows)

    return followed(kept, course, settings, meet, record=steps_between_rows(course, fitted))


def followed(
    kept: Mapping[str, Array],
    course: Course,
    settings: Settings,
    meet: Callable[[Array, Row], Row],
    record: bool,
) -> Replay:
    """Run `course` on a draw's random numbers. `meet` corrects each row, given its number."""
    line, dynamics, blocks = kept[LINE].astype(int), course.dynamics, settings.blocks
    if blocks.dim:
        line = line.reshape(*line.shape, *[1] * (-1 - blocks.axis))
    draws = random_draws(wrap(kept[SEED].astype(jnp.uint32)), settings.variates)
    rows = course.rows[: len(line)]
    numbers = np.arange(rows[-1] + 1)
    # Between two rows nothing is weighed, so a line stays with the particle of the next row.
    next_rows = np.searchsorted(rows, numbers)

    def advance(carry: tuple[Particle, Any], at: Any) -> tuple[tuple[Particle, Any], Any]:
        leg, next_row, on_row = at
        own = steered_as_kept(draws.of(line[next_row]), kept, course, leg)
        particle, recording = course.recorded(*carry, leg, own)
        counts = windows(course, particle, leg)
        reached = Row(particle.state, counts[ROWS])
        met = jax.tree.map(partial(jnp.where, on_row), meet(next_row, reached), reached)
        recording = recording and recording.at_once(dynamics.visible(met.state), {})
        return (particle._replace(state=met.state), recording), (reached, met, counts)

    first = course.start(draws.of(line[0]))
    legs = jax.tree.map(lambda values: values[numbers], course.legs)
    start = first, course.recording(first) if record else None
    (_, recording), found = lax.scan(advance, start, (legs, next_rows, rows[next_rows] == numbers))
    return Replay(recording, *jax.tree.map(lambda values: values[rows], found))


def corrected(recording: Recording, replay: Replay, past: Past, course: Course) -> Path:
    """The path, with each difference from a kept row spread over the time that leads to it."""
    path, reached = recording.finished(course.path_times()), replay.reached
    shown = course.dynamics.visible(reached.state)
    times, fitted = path.times, course.times[: len(jax.tree.leaves(shown)[0])]
    edges = np.r_[times[0], fitted]
    next_rows = np.searchsorted(fitted, times).clip(max=len(fitted) - 1)
    lengths = np.diff(edges)[next_rows]
    between = times < fitted[next_rows]  # the rows themselves hold the kept values already
    shares = between * (times - edges[next_rows]) / np.where(between, lengths, 1.0)
    states = {}
    for name, values in path.states.items():
        values = values + _along(shares, (past.shown[name] - shown[name])[next_rows])
        states[name] = jnp.maximum(values, 0) if name in course.dynamics.counted else values

    totals = {}
    for name, total in path.totals.items():
        # A flow is scaled in each row's window, or spread evenly where the replay had none.
        opens = np.maximum(course.starts[ROWS][next_rows], times[0])
        inside = (opens < times) & (times <= fitted[next_rows])
        widths = np.where(inside, fitted[next_rows] - opens, np.inf)
        found = reached.flows[name][next_rows]
        missing = past.counts[ROWS][name][next_rows] - found
        passed = jnp.diff(total, axis=0, prepend=0.0)
        scaled = _along(inside, missing * passed / jnp.where(found > 0, found, 1.0))
        even = _along(np.diff(times, prepend=times[0]) / widths, missing)
        totals[name] = total + jnp.cumsum(jnp.where(found > 0, scaled, even), axis=0)
    return Path(times, states, totals)


def _along(weights: np.ndarray, values: Array) -> Array:
    """`values` times a weight for each time."""
    return weights.reshape(-1, *[1] * (values.ndim - 1)) * values


def _with_visible(course: Course, state: State, shown: State) -> State:
    """`state` with these compartments and drivers, each shared among its stages as before."""
    compartments = getattr(course.dynamics, "compartments", None)
    state = state | {name: values for name, values in shown.items() if name in state}
    for name, slots in compartments._stages.items() if compartments else ():
        if len(slots) > 1:
            up_to = jnp.cumsum(jnp.stack([state[slot] for slot in slots]), axis=0)
            scaled = jnp.round(up_to * shown[name] / up_to[-1])
            up_to = jnp.where(up_to[-1] > 0, scaled, shown[name])
            state |= dict(zip(slots, jnp.diff(up_to, axis=0, prepend=0.0), strict=True))
    return state
