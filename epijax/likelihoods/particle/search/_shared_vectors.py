"""Telling a value for each unit from a vector that serves all units, and is as long by chance."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.likelihoods.particle._blocks import MeanDraws
from epijax.likelihoods.particle.search._passes import Passes
from epijax.runtime._compile import call_once
from epijax.runtime._errors import ModelError

_TIMES_TRIED = 256
_CHANGE = 0.1  # of a coordinate
_ROUNDING = 1e-10
# Where units interact, one's own value may reach the others, as its infectiousness does. But some
# element of a shared vector acts on another unit at least as strongly as on its own.
_AS_STRONGLY = 0.95


def refuse_shared_vectors(passes: Passes, point: np.ndarray) -> None:
    space, labels = passes.space, passes.space.blocks.labels
    if not space.by_block or space.rows == 1:
        return
    names = sorted(space.by_block)
    masks = np.array([space.mask([name]) for name in names])
    effects = np.asarray(call_once(partial(_effects, passes), point, masks))
    for name, element, unit in _reaching_others(effects, passes, point):
        raise ModelError(
            f"With `blocks`, `{names[name]}` must have an element for each `{space.blocks.dim}`, "
            f"but that of `{labels[element]}` acts on `{labels[unit]}`. If it is a vector that "
            "all of them share, estimate its elements under names of their own."
        )


def _reaching_others(effects: np.ndarray, passes: Passes, point: np.ndarray) -> Iterator[Any]:
    own = np.einsum("nii->ni", effects)[..., None]
    reaching = (effects > _ROUNDING) & ~np.eye(passes.space.rows, dtype=bool)
    if reaching.any() and passes.blocks_interact(point):
        reaching &= effects > _AS_STRONGLY * own
    return iter(np.argwhere(reaching))


def _effects(passes: Passes, point: Array, masks: Array) -> Array:
    """(parameter, element, unit): the largest relative change that an element makes to a unit.

    The start, a step and the reports all read unchanged states, so that an effect which passes
    from unit to unit through the states does not count.
    """
    space, blocks, times = passes.space, passes.space.blocks, passes.course.times
    # All units at one value, so that they can be compared.
    point = jnp.broadcast_to(point[0], point.shape)
    seed = jnp.zeros((), jnp.uint64)
    state = {name: x + 0.3 for name, x in passes.own(point).start(MeanDraws(seed)).state.items()}

    def numbers(point: Array, t: Array) -> Array:
        course = passes.own(point)
        dynamics, span = course.dynamics, min(course.dynamics.dt, gap)
        # Default steps are as short as any block needs, which is no effect of one on another.
        step = getattr(dynamics, "plain_step", dynamics.step)
        moved, passed = step(t - span, span, state, MeanDraws(seed))
        series = dynamics.distributions(t, state, jax.tree.map(jnp.ones_like, passed))
        first = course.start(MeanDraws(seed)).state
        return blocks.numbers([*first.values(), *moved.values(), *passed.values()], series)

    def effect(change: Array) -> Array:
        changed = at_all_times(point + _CHANGE * change, tried)
        relative = jnp.abs(changed - usual) / (jnp.abs(changed) + jnp.abs(usual))
        return jnp.nan_to_num(relative).max(axis=(0, 2))

    gaps = np.diff(np.unique(times))
    gap = float(np.median(gaps)) if len(gaps) else 1.0
    rows = np.unique(np.linspace(0, len(times) - 1, _TIMES_TRIED).round().astype(int))
    tried = np.r_[times[rows], np.linspace(times[0], times[-1], _TIMES_TRIED)]
    at_all_times = jax.vmap(numbers, (None, 0))
    usual = at_all_times(point, tried)
    changes = masks[:, None, None, :] * np.eye(space.rows)[..., None]
    found = lax.map(effect, changes.reshape(-1, *point.shape))
    return found.reshape(len(masks), space.rows, space.rows)
