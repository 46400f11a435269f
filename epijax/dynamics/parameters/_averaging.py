"""Parameters of `observe` that change within the window of a count, such as a share reported.

Each is averaged over the window, weighted by the flows that the series reads.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.data._observations import Observations
from epijax.dynamics.parameters._observed import HELD
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.dynamics.parameters._steps import Piecewise
from epijax.program._request import current_request
from epijax.runtime._jaxprs import Traced, is_traced

State = dict[str, Array]
Observe = Callable[[Any, State], Mapping[str, Any]]
# Without days to go by, a window has a part for each unit of time, within these limits. The error
# falls with the square of their number.
_LEAST_PARTS, _MOST_PARTS = 4, 64


@dataclass(frozen=True)
class Averaging:
    """That of one series.

    A count `by_day` is of whole days, each of which has its own date's values.
    """

    parameters: Parameters
    series: str
    flows: tuple[str, ...]
    shapes: Mapping[str, tuple[int, ...]]  # of each average: that of the strata, or else its own
    strata: tuple[int, ...]
    by_day: bool

    def given(self, parameters: Parameters) -> "Averaging":
        return replace(self, parameters=parameters)

    def edges(self) -> np.ndarray:
        """For each row, the times that cut its window into parts. Some parts may be empty."""
        starts, ends = (x[:, None] for x in _windows(self.parameters, self.series))
        longest = int(np.ceil(np.max(ends - starts)))
        if self.by_day:
            return np.maximum(ends - np.arange(longest, -1, -1), starts)
        shares = np.linspace(0, 1, int(np.clip(longest, _LEAST_PARTS, _MOST_PARTS)) + 1)
        return np.where(shares < 1, starts + shares * (ends - starts), ends)

    def weighted(self, start: Any, end: Any, flows: State) -> State:
        """Each parameter times its weight, in a part of a window in which `flows` passed."""
        found = {}
        for name in self.shapes:
            value = self.parameters.values[name]
            if self.by_day:
                level = value(jnp.ceil(end - 1e-6))
            elif isinstance(value, Piecewise):
                level = Piecewise.average(value, start, end - start)
            else:
                level = value((start + end) / 2)
            found[name] = level * self._weight(name, flows)
        return found

    def held(self, t: Any, flows: State, weighted: State) -> State:
        """The averages, to go with the state of `observe`, from the sums over a window."""
        found = {}
        for name in self.shapes:
            value, weight = self.parameters.values[name], self._weight(name, flows)
            unknown = (weight <= 0) | jnp.isnan(weighted[name])
            own = unknown | _is_of_rows(value, self.parameters, self.series, self.by_day)
            average = weighted[name] / jnp.where(own, 1.0, weight)
            found[HELD + name] = jnp.where(own, value(t), average)
        return found

    def of_rows(self, between: Callable[[np.ndarray, np.ndarray], State]) -> State:
        """The same for every row. `between` gives the flows from some times to others."""
        edges = self.edges()
        starts, ends = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        flows = between(starts, ends)
        parts = flows, jax.vmap(self.weighted)(starts, ends, flows)
        sums = jax.tree.map(lambda x: x.reshape(len(edges), -1, *x.shape[1:]).sum(axis=1), parts)
        return jax.vmap(self.held)(edges[:, -1], *sums)

    def _weight(self, name: str, flows: State) -> Array:
        weight = jnp.asarray(sum(flows[flow] for flow in self.flows))
        return weight if self.shapes[name] == self.strata else weight.sum()


def averagings(
    observe: Observe,
    x: Mapping[str, Any],
    flows: Mapping[str, Collection[str]],
    parameters: Parameters,
    whole_days: bool = False,
) -> dict[str, Averaging]:
    """For the series that need one. `x` is shaped like a state, and `flows` go by series."""
    data = parameters.data
    counts = [name for name in flows if flows[name] and data is not None and name in data]
    if not counts or not parameters.varying:
        return {}
    with parameters.watching() as varying:
        jax.eval_shape(lambda t, x: _arrays(observe, t, x), 0.0, x)
    by_day = {series: whole_days or _is_daily(parameters, series) for series in counts}
    changing = {
        series: [n for n, v in varying.items() if _changes(v, parameters, series, by_day[series])]
        for series in counts
    }
    if not any(changing.values()):
        return {}
    blanks = {HELD + name: jax.eval_shape(value, 0.0) for name, value in varying.items()}
    state = {**x, **blanks}
    traced = Traced(lambda t, x: _arrays(observe, t, x), 0.0, state)
    sources, found = traced.sources(("", {name: name for name in state})), {}
    for series in counts:
        strata, read = x[next(iter(flows[series]))].shape, set().union(*sources[series])
        shapes = {
            name: blanks[HELD + name].shape for name in changing[series] if HELD + name in read
        }
        for name in shapes:
            if _takes_one_each(observe, state, HELD + name, series, strata):
                shapes[name] = strata
        if shapes:
            named = tuple(flows[series])
            found[series] = Averaging(parameters, series, named, shapes, strata, by_day[series])
    return found


def _arrays(observe: Observe, t: Any, x: State) -> dict[str, list[Any]]:
    return {name: jax.tree.leaves(value) for name, value in observe(t, x).items()}


def _takes_one_each(
    observe: Observe, x: Mapping[str, Any], name: str, series: str, strata: tuple[int, ...]
) -> bool:
    """Whether `observe` works as well if one number becomes an average for each stratum."""
    own = x[name]

    def shape_with(blank: Any) -> tuple[int, ...]:
        probe = jax.eval_shape(
            lambda t, x: jnp.zeros(observe(t, x)[series].shape()), 0.0, {**x, name: blank}
        )
        return tuple(probe.shape)

    if not strata or own.shape or shape_with(own) != strata:
        return False
    try:
        return shape_with(jax.ShapeDtypeStruct(strata, own.dtype)) == strata
    except (TypeError, ValueError):  # the answer is no: it uses the parameter as one number
        return False


def _windows(parameters: Parameters, series: str) -> tuple[np.ndarray, np.ndarray]:
    assert parameters.data is not None
    return parameters.data._window_starts(series), parameters.data.times


def _is_daily(parameters: Parameters, series: str) -> bool:
    dated = isinstance(parameters.data, Observations) and parameters.data._first_day is not None
    return dated and not np.any(np.mod(_windows(parameters, series), 1))


def _changes(value: TimeVarying, parameters: Parameters, series: str, by_day: bool) -> bool:
    """Whether a parameter's average may differ from its value at the end of some window."""
    starts, ends = _windows(parameters, series)
    if value.by_row or by_day and np.max(ends - starts) <= 1:
        return False
    if not is_traced(of_rows := _is_of_rows(value, parameters, series, by_day)) and of_rows:
        return False
    if not isinstance(value, Piecewise) or is_traced(value.changes):
        return True
    margin = 1e-6 * (ends - starts)
    return bool(np.any(_among(value.changes, starts + by_day + margin, ends + margin) > 0))


def _is_of_rows(value: TimeVarying, parameters: Parameters, series: str, by_day: bool) -> Any:
    """Whether a parameter was given for each row, as the number of tests in each week may be."""
    given, (starts, ends) = value.unchanged, _windows(parameters, series)
    if not isinstance(given, TimeVarying) or not np.size(given.breaks):
        return False
    fitted = len(current_request().original or ends)
    due = np.flatnonzero((starts < ends)[:fitted])
    starts, ends = starts[due], ends[due]
    margin = 1e-6 * (ends - starts)
    inside = (_among(given.breaks, starts + margin, ends - margin) > 0).any()
    on_each = (_among(given.breaks, ends - margin, ends + margin)[1:] > 0).all() & (len(due) > 2)
    # Rows that are numbered like days take a step from the row of its own number on.
    numbered = not by_day and isinstance(given, Piecewise) and bool(np.all(ends - starts == 1))
    return ~inside & (on_each | numbered)


def _among(breaks: Any, lows: np.ndarray, highs: np.ndarray) -> Any:
    """How many of `breaks` lie between each low and high."""
    xp: Any = jnp if is_traced(breaks) else np
    ordered = xp.sort(xp.ravel(jax.lax.stop_gradient(breaks) if xp is jnp else np.asarray(breaks)))
    return xp.searchsorted(ordered, highs) - xp.searchsorted(ordered, lows)
