"""A renewal process with its parameters: its start, and one day of it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from epijax.data._observations import Observations
from epijax.dynamics.compartments._next_generation import spectral_radius
from epijax.dynamics.ode._ode import State, fitted_to, start_time
from epijax.dynamics.parameters._labels import by_stratum, is_labelled
from epijax.dynamics.parameters._observed import distributions_of, reads_of
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.dynamics.parameters._reporting import check_longest
from epijax.dynamics.random._draws import Draws
from epijax.dynamics.renewal._intervals import Generation, daily_delay, growth_rate
from epijax.dynamics.renewal._renewal import INFECTION, Renewal
from epijax.program._request import current_request
from epijax.runtime._errors import DataError, ModelError
from epijax.runtime._jaxprs import is_traced

_RECENT = "recent infections"
# Each day works these out afresh.
PASSING = _SUSCEPTIBILITY, _DAY = "R times the share susceptible", "day"
_MOST_DAYS = 100_000


class RenewalSteps:
    """In the form of `EulerSteps`, whose draws make it a branching process.

    A state holds the recent days' infections, oldest first, the susceptibles, and the last Rt.
    """

    dt = 1.0

    def __init__(self, process: Renewal, parameters: Parameters) -> None:
        self.process, self.parameters, self.strata = process, parameters, process._strata
        self.shape = tuple(map(len, self.strata.values()))
        self.flows = (INFECTION, *process._delayed)
        parameters.match(self.strata)
        self.t0 = _start(process, parameters)
        generation = self._given(process._generation, "`generation`")
        self.interval = Generation(generation, process._longest)
        self.generation = self.interval.usual
        check_longest("The generation interval", generation, process._longest, parameters)
        # As the model gave them, for the report.
        self.given_generation, self.given_delays, self.bins = generation, {}, {}
        for name, it in process._delayed.items():
            delay = self._given(it.delay, what := f"The delay of `{name}`")
            self.given_delays[name] = delay
            self.bins[name] = daily_delay(name, delay, it.longest)
            check_longest(what, delay, it.longest, parameters)
        self.reach = max(map(len, (self.generation, *self.bins.values())))
        self.population: Any = None
        if process._population is not None:
            self.population = self._by_stratum(process._population, "`population`", positive=True)
        self.counted = () if self.population is None else ("S",)
        self._check_windows()

    def _check_windows(self) -> None:
        """Refuse a `t0` that cuts a count's window in two. A survey of `S` has no such window."""
        data = self.parameters.data
        assert data is not None
        starts = _window_starts(data)
        cut = {n for n, x in starts.items() if np.any((x < self.t0) & (self.t0 < data.times))}
        if not cut:
            return
        reads = self.reads() or {"": set(self.flows)}
        counts = [name if name in starts else None for name in reads if reads[name] & {*self.flows}]
        for name in cut & {*counts}:
            raise ModelError(
                f"`t0` is inside the first count's window, which would be counted in part. Make it "
                f"{self.t0 - starts[name].min():g} days earlier, or leave it out."
            )

    def given(self, parameters: Parameters) -> "RenewalSteps":
        return RenewalSteps(self.process, parameters)

    def rates(self, day: Any) -> tuple[Array, Any]:
        """R and the imports."""
        R, imports = self.process._R, self.process._imports
        imports = None if imports is None else self._by_stratum(imports, "`imports`", day)
        return self._by_stratum(R, "`R`", day), imports

    def seeds(self, draws: Draws | None = None) -> tuple[Array, Any]:
        """The infections of the `reach` days up to `t0`, and the susceptibles that they leave."""
        given = self._given(self.process._initial, "`initial`", self.t0)
        if self._lists_days(given):
            listed = _array(given)
            if is_labelled(given):
                raise ModelError("Give the days of `initial` as a plain array, oldest first.")
            days = _checked(listed, (len(listed), *self.shape), "`initial`")
            days = days if draws is None else draws.rounded(days)
            recent = jnp.concatenate([jnp.zeros((self.reach, *self.shape)), days])[-self.reach :]
        else:
            level = self._by_stratum(given, "`initial`")
            ago = np.arange(self.reach)[::-1].reshape(-1, *[1] * len(self.shape))
            recent = level * jnp.exp(jnp.minimum(-self._first_growth(level) * ago, 50.0))
            recent = recent if draws is None else draws.poisson(recent)
            days = recent[-1:]
        if self.population is None:
            return recent, None
        return recent, jnp.maximum(self.population - days.sum(axis=0), 0.0)

    def starts_with_first_cases(self) -> bool:
        """If not, the epidemic is taken to be under way at `t0`."""
        return self._lists_days(self._given(self.process._initial, "`initial`", self.t0))

    def _lists_days(self, initial: Any) -> bool:
        return not isinstance(initial, Mapping) and np.ndim(_array(initial)) > len(self.shape)

    def weights(self, day: Any, R: Array) -> Any:
        """Those of the infections 1, 2, 3, ... days earlier, or None if they are the usual ones."""
        if not self.interval.depends_on_R:
            return None
        if (contacts := self._contacts(day)) is not None:
            # Each stratum's growth over the third and fourth generations, by when it has settled.
            sizes = [jnp.ones(R.size)]
            for _ in range(4):
                sizes.append(R.ravel() * (contacts * sizes[-1]).sum(axis=1))
            R = jnp.sqrt((sizes[4] + 1e-9) / (sizes[2] + 1e-9)).reshape(self.shape)
        return jnp.moveaxis(self.interval.at(R), -1, 0)

    def pressure(self, weights: Any, recent: Array) -> Array:
        """The infectiousness of those infected on the recent days."""
        return weighted(self.generation if weights is None else weights, recent)

    def infected(
        self, day: Any, R: Array, pressure: Array, S: Any, draws: Draws | None = None
    ) -> Array:
        """The day's local infections, from the infectiousness of those infected earlier."""
        if S is None:
            mean = jnp.where(R >= 0, R * pressure, jnp.nan)
            return mean if draws is None else draws.poisson(mean)
        prevalence = pressure / self.population
        if (contacts := self._contacts(day)) is not None:
            prevalence = (contacts * prevalence.ravel()).sum(axis=1).reshape(self.shape)
        force = jnp.where(R >= 0, R * prevalence, jnp.nan)
        linear = self.process._depletion == "linear"
        risk = jnp.minimum(force, 1.0) if linear else -jnp.expm1(-force)
        return S * risk if draws is None else draws.binomial(S, risk)

    def numbers(
        self, day: Any, R: Array, pressure: Array, S: Any, differentiable: bool = False
    ) -> State:
        """The people whom one case would infect: in each stratum, and overall."""
        return self._shown(self._transmission(day, R, pressure, S), differentiable)

    def _transmission(self, day: Any, R: Array, pressure: Array, S: Any) -> State:
        """What a state holds of those numbers. An eigenvalue waits until it is shown."""
        each = R if S is None else R * S / self.population
        if not self.strata:
            return {"Rt": each}
        if (contacts := self._contacts(day)) is None:
            return {"Rt": _of_a_case(each, pressure), "stratum_Rt": each}
        infected = (contacts * (each * self.population).reshape(-1, 1)).sum(axis=0)
        caused = infected.reshape(self.shape) / self.population
        return {"stratum_Rt": caused, _SUSCEPTIBILITY: each, _DAY: jnp.asarray(day, float)}

    def _shown(self, state: State, differentiable: bool = False) -> State:
        """Where strata mix, Rt is the largest eigenvalue of the next-generation matrix."""
        shown = {name: x for name, x in state.items() if name not in (_RECENT, *PASSING)}
        if _DAY not in state:
            return shown

        def radius(day: Array, each: Any) -> Array:
            matrix = each.reshape(-1, 1) * self._contacts(day)
            return spectral_radius(matrix, differentiable=differentiable)

        days, each = jnp.ravel(state[_DAY]), state[_SUSCEPTIBILITY].reshape(-1, *self.shape)
        numbers = lax.map(lambda pair: radius(*pair), (days, each))
        return shown | {"Rt": numbers.reshape(jnp.shape(state[_DAY]))}

    def start(self, t0: Any, draws: Draws) -> State:
        recent, S = self.seeds(draws)
        numbers = self._transmission(t0, self.rates(t0)[0], weighted(self.generation, recent), S)
        return {_RECENT: recent} | ({} if S is None else {"S": draws.whole(S)}) | numbers

    def step(self, t: Any, span: Any, state: State, draws: Draws) -> tuple[State, State]:
        day, recent, S = t + 1, state[_RECENT], state.get("S")
        R, imports = self.rates(day)
        pressure = self.pressure(self.weights(day, R), recent)
        local = self.infected(day, R, pressure, S, draws)
        new = local if imports is None else local + draws.poisson(imports)
        recent = jnp.concatenate([recent[1:], new[None]])
        moved = {_RECENT: recent} | ({} if S is None else {"S": S - local})
        flows = {INFECTION: new} | {name: weighted(x, recent) for name, x in self.bins.items()}
        return moved | self._transmission(day, R, pressure, S), flows

    def visible(self, state: State) -> State:
        return self._shown(state)

    def reads(self, state: Any = None) -> dict[str, set[str]]:
        """For each series, the names that its distribution reads."""
        if self.process._observe is None:
            return {}
        blank = jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))
        x = dict.fromkeys((*self.flows, *self.counted), blank)
        x |= {} if self.population is None else {"N": blank}
        return reads_of(self.process._observe, x, self.parameters)

    def distributions(self, t: Any, state: State, flows: State) -> dict[str, Distribution]:
        x = dict.fromkeys(self.flows, jnp.zeros(self.shape)) | flows
        if self.population is not None:
            x |= {"S": flows.get("S", state["S"]), "N": self.population}
        return distributions_of(self.process._observe, t, x, self.parameters)

    def _first_growth(self, level: Array) -> Array:
        steps, day = self, self.t0 + 1
        if current_request().scenario:  # which changes nothing before the start
            given, data = self.parameters.given, self.parameters.data
            steps = self.given(Parameters(given, data, day, factual=True))
        R = steps.rates(day)[0]
        if self.process._contacts is not None:
            R = _of_a_case(
                steps._transmission(day, R, level, steps.population)["stratum_Rt"], level
            )
        return growth_rate(R, steps.interval)

    def _given(self, value: Any, what: str, day: Any = None) -> Any:
        if isinstance(value, TimeVarying | Distribution):
            raise ModelError(
                f"{what} cannot be a distribution, or vary in time by itself. Put the draw or the "
                "curve in the parameters, and give a function such as `lambda p: p.name`."
            )
        if not callable(value):
            return value
        return value(self.parameters.at(day, what, None if day is None else 1.0))

    def _by_stratum(self, value: Any, what: str, day: Any = None, positive: bool = False) -> Array:
        value = by_stratum(self._given(value, what, day), self.strata, what)
        return _checked(value, self.shape, what, positive)

    def _contacts(self, day: Any) -> Array | None:
        if self.process._contacts is None:
            return None
        given, size = self._given(self.process._contacts, "`contacts`", day), math.prod(self.shape)
        given = _array(by_stratum(given, self.strata, "`contacts`"))
        if np.shape(given) != (size, size):
            raise ModelError(
                f"`contacts` has the shape {np.shape(given)}, but needs a row and a column for "
                f"each of the {size} strata. For several dimensions, build it with `np.kron`."
            )
        return _checked(given, (size, size), "`contacts`")


def weighted(shares: Any, recent: Array) -> Array:
    """The sum over recent days, with the first of `shares` for the latest."""
    weights = shares[::-1].reshape(*shares.shape, *[1] * (recent.ndim - shares.ndim))
    return (weights * recent[-len(shares) :]).sum(axis=0)


def _of_a_case(each: Array, cases: Array) -> Array:
    """The mean of a number by stratum, over these cases."""
    weights = jnp.where(cases.sum() > 0, cases, 1.0)
    return (each * weights).sum() / weights.sum()


def _array(value: Any) -> Any:
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value)


def _checked(value: Any, shape: tuple[int, ...], what: str, positive: bool = False) -> Array:
    """Floats of this shape. An estimated value that is out of range is NaN."""
    array = fitted_to(value, shape, what)
    if is_traced(value):
        return jnp.where(array > 0 if positive else array >= 0, array, jnp.nan)
    least = np.min(np.asarray(value, float), initial=np.inf)
    if not (0 < least < np.inf or least == 0 and not positive):
        raise ModelError(
            f"{what} has {least:g}; it must be {'over 0' if positive else '0 or more'}."
        )
    return array


def _start(process: Renewal, parameters: Parameters) -> float:
    """`t0`, checked to be whole days from each row and each window."""
    data = parameters.data
    assert data is not None
    starts = np.concatenate(list(_window_starts(data).values()))
    t0 = start_time(starts.min() if process._t0 is None else process._t0, data.times, parameters)
    if is_traced(t0):
        raise ModelError("A renewal process needs a fixed `t0`. Estimate `initial` instead.")
    for time in (time for time in (*data.times, *starts) if abs(time - t0) % 1):
        raise DataError(
            f"A renewal process moves in whole days, but a row or its window is {time - t0:g} "
            "from its start. Give dates, or times in days."
        )
    if data.times[-1] - t0 > _MOST_DAYS:
        raise ModelError(f"The process would run for over {_MOST_DAYS:,} days. Check `t0`.")
    return float(t0)


def _window_starts(data: Observations) -> dict[str | None, np.ndarray]:
    """Those of each series that has windows, and under None those from row to row."""
    starts: dict[str | None, np.ndarray] = {None: data._row_starts()}
    for name in data.names:
        with suppress(DataError):  # which is raised again if the series needs its windows
            starts[name] = data._window_starts(name)
    return starts
