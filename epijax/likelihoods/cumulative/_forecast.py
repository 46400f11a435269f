"""Predictions of running totals that pass through the last report.

Of several simulations, the one nearest to the data is scaled twice: up to the last report so that
it ends on that total, and beyond it so that its recent rise is the data's. Given the parameters,
the ratio of a future rise to a recent one hardly depends on an outbreak's size, which is why this
serves in place of conditioning on every report.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import FastDraws
from epijax.likelihoods.cumulative._series import Prepared, rises_from
from epijax.likelihoods.cumulative._totals import RunningTotal

_CANDIDATES = 16
# The recent rise spans at least this many days, and this many cases.
_RECENT_DAYS, _RECENT_CASES = 7, 50


class Drawn(NamedTuple):
    totals: Array  # without any reports that are late today
    to_come: Array  # the running total of those
    paths: State  # the compartments and flows


# From a simulation's totals and its number, to those totals as they would stand today.
SoFar = Callable[[Array, Any], Array]


def fresh(total: RunningTotal, prepared: Prepared, draws: FastDraws, so_far: SoFar) -> Drawn:
    """A simulation that takes nothing from the data but the total that it is counted from."""
    totals, paths = total.run(draws, paths=True)
    seen = so_far(totals, 0)
    return Drawn(_as_totals(rises_from(seen, prepared.base), prepared), totals - seen, paths)


def continued(
    total: RunningTotal,
    scenario: RunningTotal | None,
    prepared: Prepared,
    draws: FastDraws,
    so_far: SoFar,
) -> Drawn:
    """A simulation through the last report.

    A scenario takes the draws and the scale of the run without it, so that its effect stays.
    """
    times, rows = total.data.times, np.arange(len(total.data))
    used = jnp.asarray(prepared.used)
    last = jnp.max(jnp.where(used, rows, 0))
    data = jnp.asarray(prepared.rises)
    early = (times <= jnp.asarray(times)[last] - _RECENT_DAYS) & (
        data <= data[last] - _RECENT_CASES
    )
    recent = jnp.max(jnp.where(used & early, rows, -1))

    def sizes(rises: Array) -> Array:
        return jnp.stack([rises[last], rises_from(rises, recent)[last]])

    def candidate(number: Array) -> tuple[Array, Array, Array, State]:
        totals, paths = total.run(draws.of(number), paths=scenario is None)
        seen = so_far(totals, number)
        rises = rises_from(seen, prepared.base)
        distance = jnp.sum(jnp.log((sizes(rises) + 0.5) / (sizes(data) + 0.5)) ** 2)
        return distance, rises, totals - seen, paths

    distances, *candidates = jax.vmap(candidate)(jnp.arange(_CANDIDATES))
    number = jnp.argmin(distances)
    rises, late, paths = jax.tree.map(lambda values: values[number], candidates)
    past, future = sizes(data) / jnp.maximum(sizes(rises), 1)
    # A run that died out has no shape of its own to scale.
    gap = jnp.where(used.any() & (rises[last] == 0) & (rows >= last), data[last], 0.0)
    if scenario is not None:
        totals, paths = scenario.run(draws.of(number), paths=True)
        seen = so_far(totals, number)
        rises, late = rises_from(seen, prepared.base), totals - seen
    before = jnp.where(rows <= last, rises, rises[last])
    scaled = jnp.round(past * before) + jnp.round(future * (rises - before)) + gap
    totals = _as_totals(jnp.where(used.any(), scaled, rises), prepared)
    return Drawn(totals, jnp.round(future * late), paths)


def _as_totals(rises: Array, prepared: Prepared) -> Array:
    # Before the base row a run may have had more cases than the data's total leaves room for.
    return jnp.maximum(rises + prepared.offset, 0.0)
