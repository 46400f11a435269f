"""A posterior draw's path under a scenario that starts within the data.

The data say which chance events happened, and a draw keeps them as the random numbers of its line
of descent. The scenario runs those same numbers under its own parameters. So it follows the kept
path up to its start, a small change moves the path a little, and no change leaves it as it is.

Where a replay misses a kept row, as a block's may, the scenario is given the same correction. That
correction is of people who moved, so it fades with the flows and compartments that it belongs to.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._past import margin
from epijax.dynamics.random._draws import FastDraws
from epijax.dynamics.stochastic._course import ROWS, WEIGHTED, Course
from epijax.dynamics.stochastic._path import Path
from epijax.likelihoods.particle._blocks import Blocks
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.likelihoods.particle._kept import Past, Row
from epijax.likelihoods.particle._replay import Replay, followed

# Two runs that agree this closely differ by rounding, which an unstable model would blow up.
_ROUNDING = 1e-12


def counterfactual(
    kept: Mapping[str, Array],
    past: Past,
    factual: Replay,
    course: Course,
    settings: Settings,
    draws: FastDraws,
) -> tuple[Past, Replay]:
    """The fitted rows under the parameters of `course`, and the run that gave them."""
    visible, blocks = course.dynamics.visible, settings.blocks
    # A state that is never negative is taken for an amount of something, as every flow is.
    amounts = {name: jnp.all(x >= 0) for name, x in factual.met.state.items()}
    amounts |= {name: jnp.all(x >= 0) for name, x in past.shown.items()}

    def meet(number: Array, found: Row) -> Row:
        reached, met = jax.tree.map(lambda x: x[number], (factual.reached, factual.met))
        moved = jax.tree.map(_moved, met, found, reached)
        parts = [visible(row.state) | row.flows for row in (found, reached, met)]
        chance = jnp.ones(blocks.shape)
        for name in parts[0]:
            share = _share_left(*(part[name] for part in parts))
            chance = jnp.minimum(
                chance, _least(jnp.where(amounts.get(name, True), share, 1), blocks)
            )
        for name, values in (moved.state | moved.flows).items():
            possible = (values >= 0) | ~jnp.asarray(amounts.get(name, True))
            chance *= _least(possible, blocks)
        # All of a correction or none keeps people whole, and each block's total.
        is_made = draws.fork(number).uniform(blocks.shape) < chance
        is_made = is_made.reshape(-1, *[1] * (-1 - blocks.axis)) if blocks.dim else is_made
        return jax.tree.map(partial(jnp.where, is_made), moved, found)

    replay = followed(kept, course, settings, meet, record=factual.recording is not None)
    counts = {name: _windows(name, past, factual, replay, course) for name in course.flows}
    end = {name: values[-1] for name, values in replay.met.state.items()}
    shown = jax.tree.map(_moved, past.shown, visible(replay.met.state), visible(factual.met.state))
    return Past(shown, counts, end), replay


def _moved(kept: Array, found: Array, replayed: Array) -> Array:
    """A kept value, moved by the difference that the scenario made to its replay."""
    same = partial(jnp.isclose, rtol=_ROUNDING, atol=0)
    moved = jnp.where(same(kept, replayed), found, kept + (found - replayed))
    return jnp.where(same(found, replayed), kept, moved)


def _share_left(found: Array, replayed: Array, kept: Array) -> Array:
    """The share of a replayed amount that the scenario leaves, up to 1, where it missed `kept`."""
    everywhere = jnp.where(replayed.sum() > 0, found.sum() / replayed.sum(), 1.0)
    share = jnp.where(replayed > 0, found / replayed, everywhere)
    return jnp.where(kept == replayed, 1.0, share.clip(0, 1))


def _least(values: Array, blocks: Blocks) -> Array:
    if not blocks.dim:
        return values.min()
    return jnp.moveaxis(values, blocks.axis, 0).reshape(len(blocks.labels), -1).min(axis=1)


def _windows(name: str, past: Past, factual: Replay, replay: Replay, course: Course) -> State:
    """What a series counts in each of its windows under the scenario."""
    found, counts = replay.counts[name], {}
    for flow in (flow for flow in found if not flow.startswith(WEIGHTED)):
        if course.schedule[name] == course.schedule[ROWS] and flow in replay.met.flows:
            counts[flow] = replay.met.flows[flow]
            continue
        kept, replayed = past.counts[name][flow], factual.counts[name][flow]
        faded = (1 - jax.vmap(_share_left)(found[flow], replayed, kept)) * (kept - replayed)
        is_whole = (kept == jnp.round(kept)) & (replayed == jnp.round(replayed))
        faded = jnp.where(is_whole, jnp.round(faded), faded)
        counts[flow] = _moved(kept, found[flow], replayed) - faded
    return jax.vmap(partial(course.recounted, name))(found, counts) if found else {}


def parting_at(start: float, path: Path, factual: Path, course: Course) -> Path:
    """`path`, which keeps to `factual` up to `start` even where that is inside a step."""
    leg: Any = jax.tree.map(lambda x: x[np.searchsorted(course.points, start)], course.legs)
    span = (leg.end - leg.start) / jnp.maximum(leg.steps, 1)
    left = jnp.where(start > leg.start, jnp.mod(leg.end - start + margin(start), span), 0.0)
    times, is_inside = path.times, left > 2 * margin(start)
    before = is_inside & (times <= start)
    fading = jnp.where(is_inside, 1 - (times - start) / left, 0.0).clip(0, 1)

    def parted(own: Array, other: Array, own_then: Array, other_then: Array) -> Array:
        shape = -1, *[1] * (own.ndim - 1)
        later = own - fading.reshape(shape) * (own_then - other_then)
        return jnp.where(before.reshape(shape), other, later)

    then = [each.at(np.array([start])) for each in (path, factual)]
    states, totals = jax.tree.map(parted, tuple(path[1:]), tuple(factual[1:]), *then)
    states |= {name: jnp.maximum(states[name], 0) for name in course.dynamics.counted}
    # The step's own count stands, if it is less than the factual path had shown by `start`.
    return Path(times, states, {n: lax.cummin(x, reverse=True) for n, x in totals.items()})
