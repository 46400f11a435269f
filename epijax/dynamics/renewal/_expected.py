"""The expected course of a renewal process, day by day."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State, rows_of
from epijax.dynamics.renewal._days import RenewalSteps
from epijax.dynamics.renewal._renewal import INFECTION
from epijax.runtime._jaxprs import is_traced


class ExpectedCourse:
    """The infections of each day after `t0`, up to the last of `times`."""

    def __init__(self, steps: RenewalSteps, times: np.ndarray) -> None:
        self._steps, self._times = steps, times
        self._days = days = np.arange(steps.t0 + 1, max(times[-1], steps.t0 + 1) + 1)
        self._seeds, self._first_S = steps.seeds()
        self._R, imports = jax.vmap(steps.rates)(days)

        # The loop holds only what depends on the day before, so that XLA compiles it whole.
        def advance(carry: Any, given: Any) -> Any:
            (recent, S), (day, R, imports, weights) = carry, given
            pressure = steps.pressure(weights, recent)
            local = steps.infected(day, R, pressure, S)
            new = local if imports is None else local + imports
            S = None if S is None else S - local
            return (jnp.concatenate([recent[1:], new[None]]), S), (new, pressure, S)

        first = self._seeds[-len(steps.generation) :], self._first_S
        given = days, self._R, imports, jax.vmap(steps.weights)(days, self._R)
        self._new, self._pressure, self._S = lax.scan(advance, first, given)[1]

    def daily(self, name: str) -> Array:
        """A flow's count on each day."""
        if name == INFECTION:
            return self._new
        bins = self._steps.bins[name]
        return convolved(jnp.concatenate([self._seeds[-len(bins) :], self._new]), bins)[len(bins) :]

    def by_day(self) -> State:
        """Each flow, and `S` if there is one."""
        flows = {name: self.daily(name) for name in self._steps.flows}
        return flows | ({} if self._S is None else {"S": self._S})

    def on_days(self, names: list[str], starts: np.ndarray, ends: np.ndarray) -> State:
        """Some flows in spans that are each one day long, or empty."""
        days = (ends - self._steps.t0).astype(int) - 1
        counted = ((starts < ends) & (days >= 0)).reshape(-1, *[1] * len(self._steps.shape))
        return {name: counted * self.daily(name)[np.maximum(days, 0)] for name in names}

    def flow(self, name: str, starts: np.ndarray) -> Array:
        """Its count from each of `starts` to that row. Nothing is counted up to `t0`."""
        daily = self.daily(name)
        ends = (self._times - self._steps.t0).astype(int)
        lengths = np.minimum(self._times - starts, ends).astype(int)
        if np.all(lengths == 1):
            return rows_of(daily, ends - 1)
        back = np.arange(lengths.max())
        inside = (back < lengths[:, None]).reshape(len(ends), -1, *[1] * (daily.ndim - 1))
        return jnp.where(inside, daily[np.maximum(ends[:, None] - 1 - back, 0)], 0.0).sum(axis=1)

    def susceptibles(self, back: int = 0) -> State:
        """`S` at the end of each row's day, or of one this many days before, if there is one."""
        if self._S is None:
            return {}
        days = np.maximum(self._times - self._steps.t0 - back, 0).astype(int)
        return {"S": rows_of(jnp.concatenate([self._first_S[None], self._S]), days)}

    def numbers(self) -> State:
        """Rt on each row."""
        rows = np.maximum(self._times - self._steps.t0 - 1, 0).astype(int)
        days, R, pressure = (rows_of(x, rows) for x in (self._days, self._R, self._pressure))
        numbers = partial(self._steps.numbers, differentiable=True)
        return jax.vmap(numbers)(days, R, pressure, self.susceptibles(1).get("S"))


def convolved(daily: Array, shares: Any) -> Array:
    """Σ shares[k] daily[t − k] along the first axis.

    It is one product with a small Toeplitz matrix, block by block, which is quick in both
    directions, and, unlike a Fourier transform, keeps small values precise.
    """
    xp: Any = jnp if is_traced(shares) else np
    size, days = len(shares), len(daily)
    toeplitz = xp.tile(xp.pad(shares, (0, size + 1)), size)[: 2 * size * size].reshape(size, -1)
    series = daily.reshape(days, -1).T
    blocks = jnp.pad(series, ((0, 0), (size, -days % size))).reshape(len(series), -1, size)
    spread = blocks @ toeplitz
    total = spread[:, 1:, :size] + spread[:, :-1, size:]
    return total.reshape(len(series), -1)[:, :days].T.reshape(daily.shape)
