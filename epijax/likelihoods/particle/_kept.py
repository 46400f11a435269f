"""What a posterior draw keeps of its path, read back for a prediction."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from epijax.dynamics.ode._ode import State
from epijax.dynamics.stochastic._course import ROWS, Course
from epijax.program._likelihood import EFFECTIVE_SIZE

HIDDEN = "_"  # before the names of what is kept for `predict` alone


class Row(NamedTuple):
    """The whole state on a row, and the flows since the row before. Rows may be stacked."""

    state: State
    flows: State


class Past(NamedTuple):
    """A draw on the fitted rows."""

    shown: State  # the compartments and drivers
    counts: dict[str, State]  # for each series and for `ROWS`, the flows in its windows
    end: State  # the whole state on the last row, with its stages and queues


def past_of(kept: Mapping[str, Array], course: Course) -> Past:
    shown = {name: kept[name] for name in course.dynamics.visible(course.zeros())}

    def stored(name: str, flow: str) -> Array:
        """A fit of an earlier release has no averages, and took each factor on its row."""
        absent = jnp.full((len(kept[EFFECTIVE_SIZE]), *course.count_shape(flow)), jnp.nan)
        return kept.get(stored_window(course, name, flow), absent)

    counts = {name: {f: stored(name, f) for f in flows} for name, flows in course.flows.items()}
    end = {
        name: shown[name][-1] if name in shown else kept.get(HIDDEN + name, jnp.zeros(blank.shape))
        for name, blank in course.blank.items()
    }
    return Past(shown, counts, end)


def stored_window(course: Course, name: str, flow: str) -> str:
    same = course.schedule[name] == course.schedule[ROWS]
    return flow if same else f"{HIDDEN}{flow} for {name}"
