"""What `predict` tells of a renewal process."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.data._observations import Observations
from epijax.dynamics.ode._ode import State, rows_of
from epijax.dynamics.renewal._days import RenewalSteps
from epijax.dynamics.renewal._renewal import INFECTION
from epijax.dynamics.renewal._stated import FROM_FIRST_CASES, intervals_of
from epijax.program._late import usual_shares
from epijax.program._likelihood import CASES_SEEN, Labelled, Outcome, OwnCourse
from epijax.program._request import current_request

# Cases bear on a date's Rt within this many mean generations before it, or mean delays after it.
_NEAR = 2


def with_course(
    outcome: Outcome,
    steps: RenewalSteps,
    by_row: State,
    by_day: State,
    reads: Mapping[str, Iterable[str]],
) -> Outcome:
    """`by_row` has the flows from row to row. `by_day` has them and `S` on each day after `t0`."""
    data = steps.parameters.data
    assert data is not None
    daily, kinds = _daily(steps, by_day, reads), dict.fromkeys(steps.flows, "flow")
    kinds[INFECTION] = "infection"

    def on(times: np.ndarray) -> State:
        days = np.maximum(np.ceil(times - steps.t0) - 1, 0).astype(int)
        found = {name: rows_of(values, days) for name, values in daily.items()}
        for name, first in _at_start(steps).items():
            started = (times > steps.t0).reshape(-1, *[1] * (found[name].ndim - 1))
            found[name] = jnp.where(started, found[name], first)
        return found

    def labelled(curves: State) -> dict[str, Labelled]:
        return {
            name: Labelled(x, steps.strata if x.ndim > 1 else {}, kinds.get(name, ""))
            for name, x in curves.items()
        }

    times = current_request().own_time(data).times
    course = on(times)
    totals = {name: _running(daily[name], times - steps.t0) for name in steps.flows}
    curves = labelled(on(data.times) | {name: by_row[name] for name in steps.flows})
    day, everyone = steps.t0 + 1, steps.population
    first = steps.numbers(day, steps.rates(day)[0], steps.seeds()[0][-1], everyone)
    curves["R0"] = Labelled(first["Rt"], kind=FROM_FIRST_CASES * steps.starts_with_first_cases())
    curves |= intervals_of(steps)
    return outcome._replace(curves=curves, course=OwnCourse(labelled(course), totals))


def _daily(steps: RenewalSteps, by_day: State, reads: Mapping[str, Iterable[str]]) -> State:
    """The flows and S of each day, and what follows from them."""
    new, (seeds, first_S) = by_day[INFECTION], steps.seeds()
    days = steps.t0 + 1 + np.arange(len(new))
    lags = np.arange(-len(steps.generation), 0)
    recent = jnp.concatenate([seeds, new])[len(seeds) + np.arange(len(new))[:, None] + lags]
    S = None if first_S is None else jnp.concatenate([first_S[None], by_day["S"][:-1]])

    def numbers(given: Any) -> State:
        day, recent, S = given
        R = steps.rates(day)[0]
        return steps.numbers(day, R, steps.pressure(steps.weights(day, R), recent), S)

    if steps.strata:  # whose matrices for all days at once could fill the memory
        found = by_day | jax.lax.map(numbers, (days, recent, S))
    else:
        found = by_day | jax.vmap(numbers)((days, recent, S))
    found |= _growth(steps, days, recent, S) | _informed(steps, days, reads)
    return found | ({} if S is None else _attack_rates(steps, by_day["S"]))


def _at_start(steps: RenewalSteps) -> State:
    """What differs on the day `t0` from the day after."""
    found: dict[str, Any] = dict.fromkeys(steps.flows, 0.0)
    if (S := steps.seeds()[1]) is not None:
        found |= {"S": S} | _attack_rates(steps, S[None])
    return found


def _attack_rates(steps: RenewalSteps, S: Array) -> State:
    found = {"attack_rate": 1 - S.reshape(len(S), -1).sum(axis=1) / steps.population.sum()}
    return found | ({"stratum_attack_rate": 1 - S / steps.population} if steps.strata else {})


def _running(daily: Array, elapsed: np.ndarray) -> Array:
    """The total after these numbers of days."""
    elapsed = np.maximum(elapsed, 0)
    days = np.maximum(np.ceil(elapsed) - 1, 0).astype(int)
    to_come = (days + 1 - elapsed).reshape(-1, *[1] * (daily.ndim - 1))
    return jnp.cumsum(daily, axis=0)[days] - to_come * daily[days]


def _growth(steps: RenewalSteps, days: np.ndarray, recent: Array, S: Any) -> State:
    """The logarithm of each day's expected infections over those of the day before.

    A jump in R moves their level, and is no growth. So the day before is worked out with each
    parameter taken back along its own slope.
    """
    parameters = steps.parameters

    def infected(day: Array, recent: Array, S: Any) -> Array:
        R = steps.rates(day)[0]
        return steps.infected(day, R, steps.pressure(steps.weights(day, R), recent), S)

    with parameters.watching() as read:
        jax.eval_shape(infected, *jax.tree.map(lambda x: x[0], (days, recent, S)))

    def local(day: Array, back: int, recent: Array, S: Any) -> Array:
        slopes = {n: jax.jvp(x, (day - 0.5,), (jnp.ones_like(day),))[1] for n, x in read.items()}
        held = {name: x.average(day, 1.0) - back * slopes[name] for name, x in read.items()}
        with parameters.holding(held):
            return infected(day, recent, S)

    def expected(back: int) -> Array:
        # The first day has no day before it, and takes the growth of the second.
        today = np.minimum(np.maximum(np.arange(len(days)), 1), len(days) - 1)
        then = jax.tree.map(lambda x: x[np.maximum(today - back, 0)], (recent, S))
        new = jax.vmap(lambda day, *state: local(day, back, *state))(days[today], *then)
        imports = jax.vmap(steps.rates)(days[today] - back)[1]
        return new if imports is None else new + imports

    def rate(later: Array, earlier: Array) -> Array:
        return jnp.where((later > 0) & (earlier > 0), jnp.log(later / earlier), jnp.nan)

    pair = expected(0), expected(1)
    found = {"growth_rate": rate(*(x.reshape(len(x), -1).sum(axis=1) for x in pair))}
    return found | ({"stratum_growth_rate": rate(*pair)} if steps.strata else {})


def _informed(steps: RenewalSteps, days: np.ndarray, reads: Mapping[str, Iterable[str]]) -> State:
    """The share of each day's infections that the quickest series has had time to show."""
    data = steps.parameters.data
    assert data is not None
    original = current_request().original or data
    shares, seen = [jnp.zeros(len(days))], [jnp.zeros(len(days), bool)]
    generation = steps.generation @ np.arange(1, len(steps.generation) + 1)
    for name, read in reads.items():
        values = jnp.reshape(data[name], (len(data), -1))
        reported = ~jnp.isnan(values).all(axis=1) & (data.times <= original.times[-1])
        last = jnp.where(reported, data.times, -np.inf).max()
        with_cases = jnp.append(0, jnp.cumsum(reported & (jnp.nan_to_num(values) != 0).any(axis=1)))
        for state in read:
            bins = steps.bins.get(state, np.ones(1))
            arrived = jnp.append(0.0, jnp.cumsum(bins))
            due = arrived[jnp.clip(last - days + 1, 0, len(bins)).astype(int)]
            shares.append(due - _still_to_come(data, name, days, bins))
            delay = _NEAR * bins @ np.arange(len(bins)) + data.period(name)
            ends = jnp.stack([days - _NEAR * generation, days + delay])
            first, after = with_cases[jnp.searchsorted(data.times, ends)]
            seen.append(after > first)
    return {"informed": jnp.stack(shares).max(axis=0), CASES_SEEN: jnp.stack(seen).any(0) * 1.0}


def _still_to_come(data: Observations, name: str, days: np.ndarray, bins: Any) -> Any:
    """The share of each day's infections that belong to the data's rows, but are reported late."""
    if (shares := usual_shares(data, name)) is None:
        return 0.0
    lacking = 1 - jnp.minimum(jnp.reshape(shares, (len(data), -1)), 1).mean(axis=1)
    reports = np.flatnonzero(data._due(name))
    rows = np.searchsorted(data.times[reports], days[:, None] + np.arange(len(bins)))
    return jnp.append(lacking[reports], 0.0)[rows] @ bins
