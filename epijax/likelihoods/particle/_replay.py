"""A posterior draw's path between its rows, from the random numbers that made it in the filter.

A draw keeps the filter's seed, and which particle its line of descent went through on each row.
Running those particles again gives their steps, so a fit neither records nor stores them.

A replay can end beside the kept row: a block's particle had other neighbours in the filter, and
another processor may round a count differently. The path is then corrected to meet the row.
"""

from collections.abc import Mapping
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
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.likelihoods.particle._kept_steering import steered_as_kept
from epijax.program._likelihood import Labelled
from epijax.runtime._jaxprs import is_traced
from epijax.runtime._seeds import wrap

SEED, LINE = "_filter_seed", "_line_of_descent"


class Replay(NamedTuple):
    """The path up to the last fitted row, and what it gave on each row before it was corrected."""

    recording: Recording
    shown: State
    flows: State


def for_replay(course: Course, key: Array, line: Array) -> dict[str, Labelled]:
    """What to keep with a draw, unless every step ends on a row. Both are exact as floats."""
    if is_traced(course.t0) or isinstance(course.dynamics, AdaptiveSteps):
        is_finer = np.isfinite(course.dynamics.dt)
    else:
        is_finer = np.diff(np.cumsum(course.legs.steps)[course.rows], prepend=0).max() > 1
    kept = {SEED: jax.random.key_data(key), LINE: line} if is_finer else {}
    return {name: Labelled(x.astype(float), kind="optional") for name, x in kept.items()}


def replayed(kept: Mapping[str, Array], course: Course, settings: Settings) -> Replay:
    """Run the kept line of descent again."""
    line, dynamics, blocks = kept[LINE].astype(int), course.dynamics, settings.blocks
    if blocks.dim:
        line = line.reshape(*line.shape, *[1] * (-1 - blocks.axis))
    draws = random_draws(wrap(kept[SEED].astype(jnp.uint32)), settings.variates)
    rows = course.rows[: len(line)]
    numbers = np.arange(rows[-1] + 1)
    # Between two rows nothing is weighed, so a line stays with the particle of the next row.
    next_rows = np.searchsorted(rows, numbers)
    shown = {name: kept[name][next_rows] for name in dynamics.visible(course.zeros())}

    def advance(carry: tuple[Particle, Any], at: Any) -> tuple[tuple[Particle, Any], Any]:
        leg, index, on_row, wanted = at
        particle, recording = course.recorded(
            *carry, leg, steered_as_kept(draws.of(index), kept, course, leg)
        )
        found = dynamics.visible(particle.state), course.window(ROWS, particle, leg)
        held = _with_visible(course, particle.state, wanted)
        state = jax.tree.map(lambda new, old: jnp.where(on_row, new, old), held, particle.state)
        recording = recording and recording.at_once(dynamics.visible(state), {})
        return (particle._replace(state=state), recording), found

    first = course.start(draws.of(line[0]))
    legs = jax.tree.map(lambda values: values[numbers], course.legs)
    inputs = legs, line[next_rows], rows[next_rows] == numbers, shown
    (_, recording), found = lax.scan(advance, (first, course.recording(first)), inputs)
    return Replay(recording, *jax.tree.map(lambda values: values[rows], found))


def corrected(path: Path, replay: Replay, kept: Mapping[str, Array], course: Course) -> Path:
    """`path`, with each difference from a kept row spread over the time that leads to that row."""
    times, fitted = path.times, course.times[: len(kept[LINE])]
    edges = np.r_[times[0], fitted]
    next_rows = np.searchsorted(fitted, times).clip(max=len(fitted) - 1)
    lengths = np.diff(edges)[next_rows]
    between = times < fitted[next_rows]  # the rows themselves hold the kept values already
    shares = between * (times - edges[next_rows]) / np.where(between, lengths, 1.0)
    states = {}
    for name, values in path.states.items():
        values = values + _along(shares, (kept[name] - replay.shown[name])[next_rows])
        states[name] = jnp.maximum(values, 0) if name in course.dynamics.counted else values

    totals = {}
    for name, total in path.totals.items():
        # A flow is scaled in each row's window, or spread evenly where the replay had none.
        opens = np.maximum(course.starts[ROWS][next_rows], times[0])
        inside = (opens < times) & (times <= fitted[next_rows])
        widths = np.where(inside, fitted[next_rows] - opens, np.inf)
        found, missing = replay.flows[name][next_rows], (kept[name] - replay.flows[name])[next_rows]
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
