"""One run of a stochastic process on its own steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._past import margin
from epijax.dynamics.random._variates import in_any_particle

# With this many points, a peak that lasts a twentieth of the run is missed by under 0.3%.
_LEAST_POINTS = 500
# Ten years of days. Each point is held for every draw of a prediction.
_MOST_POINTS = 4000


class Path(NamedTuple):
    """The visible states at `times`, and the running total of each flow since the start."""

    times: np.ndarray
    states: State
    totals: State

    def at(self, times: np.ndarray) -> tuple[State, State]:
        """The states and totals at other times, in straight lines between its own."""
        places = np.interp(times, self.times, np.arange(len(self.times)))
        low, high = np.floor(places).astype(int), np.ceil(places).astype(int)

        def between(values: Array) -> Array:
            share = (places - low).reshape(-1, *[1] * (values.ndim - 1))
            return values[low] + share * (values[high] - values[low])

        states, totals = ({n: between(x) for n, x in part.items()} for part in self[1:])
        return states, totals

    def with_counters(self, counters: tuple[str, ...], rows: np.ndarray) -> "Path":
        """With the states that start from zero after each of `rows` as running totals instead."""
        states, totals = dict(self.states), dict(self.totals)
        for name in counters:
            values = states.pop(name)
            on_rows = values[np.searchsorted(self.times, rows)]
            earlier = jnp.cumsum(on_rows, axis=0) - on_rows
            totals[name] = values + earlier[np.searchsorted(rows, self.times)]
        return Path(self.times, states, totals)


def path_times(edges: np.ndarray, dt: float, adaptive: bool) -> np.ndarray:
    """`edges`, and the ends of the steps between them, thinned if they are very many.

    The lengths of `adaptive` steps are not known beforehand, so `dt` is halved until the points
    are many.
    """
    gaps, length = np.diff(edges), edges[-1] - edges[0]
    while adaptive and 0 < length < _LEAST_POINTS * dt:
        dt /= 2
    steps = np.ceil(gaps / dt - 1e-6).clip(1).astype(int)
    stride = max(int(np.ceil(length / dt / _MOST_POINTS)), 1)
    legs = zip(edges, gaps, steps, strict=False)
    inner = [start + gap * np.arange(0, count, stride) / count for start, gap, count in legs]
    return np.concatenate([*inner, edges[-1:]])


class Recording(NamedTuple):
    """A path that is being written as a run goes on. It changes none of the run's draws.

    A time inside a step gets a value between the step's ends, which need not be whole.
    """

    times: Array
    written: Array  # how many of the times
    path: tuple[State, State]
    t: Array
    latest: tuple[State, State]  # the states and totals at `t`

    @classmethod
    def starting(cls, times: np.ndarray, t0: Any, states: State, totals: State) -> "Recording":
        """Times before `t0` get the values there."""
        path = jax.tree.map(lambda x: jnp.zeros((len(times), *x.shape)), (states, totals))
        t0 = jnp.asarray(t0, float)
        return cls(jnp.append(times, jnp.inf), jnp.array(0), path, t0, (states, totals))

    def at_once(self, states: State, passed: State) -> "Recording":
        """After a jump at the present time."""
        totals = {name: total + passed.get(name, 0) for name, total in self.latest[1].items()}
        return self._replace(latest=(states, totals))

    def after(self, t: Any, states: State, passed: State, bends: State) -> "Recording":
        """After a step to `t`. The value at `t` itself waits, since a jump may follow.

        `bends` has the height above a straight line, halfway, of any state or total.
        """
        latest = self.at_once(states, passed).latest
        heights = tuple({name: bends.get(name, 0.0) for name in part} for part in latest)

        def is_passed(index: Array) -> Array:
            return self.times[index] < t - margin(t)

        def write(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            index, path = carry
            elapsed = self.times[index] - self.t
            share = jnp.where(elapsed > margin(self.t), elapsed / (t - self.t), 0.0)

            def between(first: Array, last: Array, height: Array) -> Array:
                return first + share * (last - first) + 4 * share * (1 - share) * height

            values = jax.tree.map(between, self.latest, latest, heights)
            # Where another run keeps the loop going, this entry is written again when it is due.
            path = jax.tree.map(lambda column, x: column.at[index].set(x), path, values)
            return index + is_passed(index), path

        written, path = lax.while_loop(
            lambda carry: in_any_particle(is_passed(carry[0])), write, (self.written, self.path)
        )
        return Recording(self.times, written, path, jnp.asarray(t, float), latest)

    def finished(self, times: np.ndarray) -> Path:
        """The path at the `times` that it started with."""

        def filled(values: Array, last: Array) -> Array:
            waiting = np.arange(len(times)).reshape(-1, *[1] * last.ndim) >= self.written
            return jnp.where(waiting, last, values)

        return Path(times, *jax.tree.map(filled, self.path, self.latest))
