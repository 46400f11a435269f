"""Parameters of `observe` that change within the window of a count, such as a share reported.

Each is averaged over the window, weighted by the flows that the series reads. That is exact for one
factor of one flow. With several factors, flows or strata, the flows are then scaled by the little
that makes the mean the sum of its parts' means.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from epijax.dynamics.parameters._observed import HELD
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.dynamics.parameters._steps import Piecewise
from epijax.program._request import current_request
from epijax.program._series import layers
from epijax.runtime._jaxprs import Traced, is_traced

State = dict[str, Array]
Observe = Callable[[Any, State], Mapping[str, Any]]
# Without days to go by, a window has a part for each unit of time, within these limits. The error
# falls with the square of their number.
_LEAST_PARTS, _MOST_PARTS = 4, 64


class Windows(NamedTuple):
    """Those of a series' rows. Counts `by_day` are of whole days, each with its date's values."""

    starts: np.ndarray
    ends: np.ndarray
    by_day: bool


@dataclass(frozen=True)
class Averaging:
    """That of one series. `x` is shaped like the state that `observe` takes."""

    observe: Observe
    x: Mapping[str, Any]
    parameters: Parameters
    series: str
    windows: Windows
    flows: tuple[str, ...]
    factors: Mapping[str, tuple[int, ...]]  # the shape of each parameter
    scales_flows: bool

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """That of each sum over a window."""
        flows = {flow: self.x[flow].shape for flow in self.flows if self.scales_flows}
        return {HELD + name: shape for name, shape in self.factors.items()} | flows

    def given(self, observe: Observe, parameters: Parameters) -> "Averaging":
        return replace(self, observe=observe, parameters=parameters)

    def edges(self) -> np.ndarray:
        """For each row, the times that cut its window into parts. Some parts may be empty."""
        starts, ends = self.windows.starts[:, None], self.windows.ends[:, None]
        longest = int(np.ceil(np.max(ends - starts)))
        if self.windows.by_day:
            return np.maximum(ends - np.arange(longest, -1, -1), starts)
        shares = np.linspace(0, 1, int(np.clip(longest, _LEAST_PARTS, _MOST_PARTS)) + 1)
        return np.where(shares < 1, starts + shares * (ends - starts), ends)

    def weighted(self, start: Any, end: Any, flows: State) -> State:
        """What a part of a window, in which `flows` passed, adds to each sum."""
        levels = {}
        for name in self.factors:
            value = self.parameters.values[name]
            if self.windows.by_day:
                levels[name] = value(jnp.ceil(end - 1e-6))
            elif isinstance(value, Piecewise):
                levels[name] = Piecewise.average(value, start, end - start)
            else:
                levels[name] = value((start + end) / 2)
        found = {HELD + name: x * self._weight(name, flows) for name, x in levels.items()}
        return found | {flow: x * flows[flow] for flow, x in self._slopes(levels).items()}

    def held(self, t: Any, flows: State, sums: State) -> State:
        """The averages and any scaled flows, to go into the state of `observe`."""
        levels = {}
        for name in self.factors:
            value, weight = self.parameters.values[name], self._weight(name, flows)
            unknown = (weight <= 0) | jnp.isnan(sums[HELD + name])
            own = unknown | _is_of_rows(value, self.windows)
            levels[name] = jnp.where(own, value(t), sums[HELD + name] / jnp.where(own, 1.0, weight))
        found = {HELD + name: level for name, level in levels.items()}
        for flow, slope in self._slopes(levels).items():
            usable = (slope > 0) & (sums[flow] > 0)
            found[flow] = jnp.where(usable, sums[flow] / jnp.where(usable, slope, 1), flows[flow])
        return found

    def rescaled(self, sums: State, old: State, new: State) -> State:
        """The sums of a window that counted `old`, for the same averages with the flows `new`."""
        weights = {
            HELD + name: [self._weight(name, x) for x in (old, new)] for name in self.factors
        }
        weights |= {flow: [old[flow], new[flow]] for flow in self.flows}
        ratios = {name: jnp.where(a == b, 1.0, b / a) for name, (a, b) in weights.items()}
        return {name: total * ratios[name] for name, total in sums.items()}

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
        return weight if self.factors[name] == weight.shape else weight.sum()

    def _slopes(self, levels: State) -> State:
        """What one person of each flow adds to the mean, with the parameters at `levels`.

        All else is the same for any `levels`, as only the ratio of two slopes is used.
        """
        if not self.scales_flows:
            return {}
        t, x = self.windows.ends[-1], {name: jnp.ones(like.shape) for name, like in self.x.items()}
        for name, level in levels.items():
            value = self.parameters.values[name]
            level = jnp.where(_is_of_rows(value, self.windows), value(t), level)
            # A negative binomial has no slope at a mean of 0.
            x[HELD + name] = jnp.where(level == 0, 1e-12, level)

        def mean(flows: State) -> Array:
            return jnp.sum(self.observe(t, x | flows)[self.series].mean)

        return jax.grad(mean)({flow: x[flow] for flow in self.flows})


def averagings(
    observe: Observe,
    x: Mapping[str, Any],
    flows: Mapping[str, Collection[str]],
    starts: Mapping[str, np.ndarray],
    parameters: Parameters,
    whole_days: bool = False,
) -> dict[str, Averaging]:
    """For those of the series in `starts` that need one. `flows` are those that each reads."""
    if (data := parameters.data) is None or not starts or not parameters.varying:
        return {}
    with parameters.watching() as varying:
        jax.eval_shape(partial(_arrays, observe), 0.0, x)
    windows, changing = {}, {}
    for series, first in starts.items():
        daily = data._first_day is not None and not np.any(np.mod([first, data.times], 1))
        windows[series] = Windows(first, data.times, whole_days or daily)
        changing[series] = [name for name, v in varying.items() if _changes(v, windows[series])]
    if not any(changing.values()):
        return {}
    blanks = {HELD + name: jax.eval_shape(value, 0.0) for name, value in varying.items()}
    state = {**x, **blanks}
    traced = Traced(partial(_arrays, observe), 0.0, state)
    sources, found = traced.sources(("", {name: name for name in state})), {}
    for series, names in changing.items():
        read, own = set().union(*sources[series]), tuple(flows[series])
        factors = {name: blanks[HELD + name].shape for name in names if HELD + name in read}
        if factors:
            exact = len(own) == 1 and list(factors.values()) == [x[own[0]].shape]
            scales = not exact and _can_scale(observe, x, series)
            arguments = parameters, series, windows[series], own, factors, scales
            found[series] = Averaging(observe, x, *arguments)
    return found


def _arrays(observe: Observe, t: Any, x: State) -> dict[str, list[Any]]:
    return {name: jax.tree.leaves(value) for name, value in observe(t, x).items()}


def _can_scale(observe: Observe, x: Mapping[str, Any], series: str) -> bool:
    """Whether a series has a mean, and no total of whole people, which a flow may be."""
    found = []

    def look(t: Any, x: State) -> None:
        parts = layers(observe(t, x)[series])
        has_mean = all(type(part).mean is not Distribution.mean for part in parts)
        support = parts[-1].support
        found.append(has_mean and not (support.is_discrete and hasattr(support, "upper_bound")))

    jax.eval_shape(look, 0.0, x)
    return found[0]


def _changes(value: TimeVarying, windows: Windows) -> bool:
    """Whether a parameter's average may differ from its value at the end of some window."""
    starts, ends, by_day = windows
    if value.by_row or by_day and np.max(ends - starts) <= 1:
        return False
    if not is_traced(of_rows := _is_of_rows(value, windows)) and of_rows:
        return False
    if not isinstance(value, Piecewise) or is_traced(value.changes):
        return True
    margin = 1e-6 * (ends - starts)
    return bool(np.any(_among(value.changes, starts + by_day + margin, ends + margin) > 0))


def _is_of_rows(value: TimeVarying, windows: Windows) -> Any:
    """Whether a parameter was given for each row, as the number of tests in each week may be."""
    given, (starts, ends, by_day) = value.unchanged, windows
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
