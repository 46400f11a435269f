"""What passed through a process's flows before `t0`, as far as its initial state tells.

Each flow is taken to have grown or fallen steadily, under the rates just before `t0`.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.compartments._flows import Flow, reachable
from epijax.dynamics.compartments._transfers import Transfers
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._past import just_before
from epijax.program._request import current_request
from epijax.runtime._jaxprs import Traced

if TYPE_CHECKING:
    from epijax.dynamics.compartments._compartments import Compartments

# Seeds in one stage spread over the others within two whole infections. Looking further ahead
# would let the fastest stratum swamp those that it barely touches.
_INFECTIONS_AHEAD = 2.0
_STEPS_FOR_A_STAGE = 16
# No epidemic falls steadily for ever. A fall of over a hundredfold is believed only if the state
# holds the people who would have passed.
_MOST_FALL = 100.0
_MOST_EXPONENT = 50.0  # which does not overflow, even in single precision


class Trend(NamedTuple):
    """A flow at `t0`, in each stratum."""

    level: Array  # people per unit of time
    growth: Array
    refilled: Any  # the share of those leaving its source whom others replace, 1 at most


class Past:
    """The past of some flows, from the `slots` and `drivers` at `t0`.

    It is that of the ODE, or of discrete steps of length `step`.
    """

    def __init__(
        self,
        compartments: "Compartments",
        parameters: Parameters,
        t0: Any,
        slots: State,
        drivers: State,
        flows: Collection[str],
        step: float | None = None,
    ) -> None:
        self._compartments, self._parameters = compartments, _factual(compartments, parameters)
        self._t0, self._step = just_before(jnp.asarray(t0, float)), step
        self._slots, self._drivers = slots, drivers
        self._transfers = Transfers(compartments, self._parameters)
        # A rate such as sqrt(t) has no value before `t0`, and is then read at `t0` itself.
        known = jnp.isfinite(jnp.stack(list(self._slopes(slots).values()))).all()
        self._t0 = jnp.where(known, self._t0, t0)
        self._flows = {n: f for n, f in compartments.flows.items() if isinstance(f, Flow)}
        self._reads = self._compartments_read()
        self._susceptible, self._infected = self._chain_of_infection()
        self._infections = [
            name
            for name, flow in self._flows.items()
            if flow.target in self._infected and flow.source not in self._infected
        ]
        stages = [slot for name in self._infected for slot in compartments._stages[name]]
        # With one infected compartment and no strata, every state is already a steady one.
        uneven = len(stages) > 1 or bool(stages and compartments.strata)
        settling = [name for name in dict.fromkeys(flows) if uneven and self._is_of_infected(name)]
        self._trends = self._settled(stages, settling) if settling else {}
        if others := [name for name in flows if name not in settling]:
            self._trends |= self._present(others)

    def passed(self, flow: str, ages: Any, reach: Any) -> Array:
        """The people who passed within each of `ages` before `t0`, for a delay of up to `reach`."""
        level, growth, refilled = self._trends[flow]
        ages = jnp.reshape(ages, (-1, *[1] * level.ndim))
        steady = level * ages * _mean_of_exp(jnp.minimum(-growth * ages, _MOST_EXPONENT))
        # Those who have recovered are often left out of `initial`, so a flow that is kept going
        # may have had more people than the state shows. A group that was exposed once may not.
        kept_going = jnp.maximum(refilled, jnp.exp(-jnp.abs(growth) * reach))
        fallen = refilled * _MOST_FALL * level / jnp.maximum(-growth, 1e-6 / reach)
        unseen = kept_going * level * ages + jnp.minimum(fallen, self._everyone())
        return jnp.minimum(steady, self._downstream(flow) + unseen)

    # Each flow's trend.

    def _present(self, flows: list[str]) -> dict[str, Trend]:
        """From each flow's value and slope at `t0`."""
        now, linear = jax.linearize(self._slopes, self._slots)
        change = linear({slot: now[slot] for slot in self._slots})
        exits, trends = self._exit_rates(self._rates(self._slots)), {}
        for name in flows:
            growth, source = _ratio(change[name], now[name]), self._flows[name].source
            refilled: Any = 1.0
            if source is not None:
                refilled = 1 + _ratio(growth, exits[self._compartments._stages[source][-1]])
            trends[name] = self._trend(name, now[name], growth, refilled)
        return trends

    def _settled(self, stages: list[str], flows: list[str]) -> dict[str, Trend]:
        """From the steady epidemic into which the infected settle, traced back to `t0`.

        Their slope at `t0` would mislead: an SEIR model that is seeded in I alone first falls.
        """
        count = _STEPS_FOR_A_STAGE * len(stages)
        exits = self._exit_rates(self._rates(self._slots))
        fastest = jnp.stack([exits[slot].max() for slot in stages])
        ahead = _INFECTIONS_AHEAD * _ratio(1.0, fastest).sum()
        # No step empties more than half of a stage, so that none goes negative.
        length = jnp.minimum(ahead / count, _ratio(0.5, fastest.max()))
        first = jnp.stack([self._slots[slot] for slot in stages])

        # Scaling the infected back to their number at `t0` keeps the conditions of `t0`.
        def advance(carry: Any, _: None) -> Any:
            infected, log_scale = carry
            slopes = self._slopes(self._slots | dict(zip(stages, infected, strict=True)))
            infected = infected + length * jnp.stack([slopes[slot] for slot in stages])
            infected = jnp.maximum(infected, 0.0)
            factor = _ratio(infected.sum(), first.sum(), otherwise=1.0)
            factor = jnp.where(factor > 0, factor, 1.0)
            new = sum(slopes[name].sum() for name in self._infections)
            ended = new - sum(slopes[slot].sum() for slot in stages)
            seen = jnp.stack([slopes[name] for name in flows]), log_scale, _ratio(new, ended, 1.0)
            return (infected / factor, log_scale + jnp.log(factor)), seen

        values, log_scales, R = lax.scan(advance, (first, jnp.zeros(())), length=count + 1)[1]
        factor = _ratio(values[-1], values[-2], 1.0) * jnp.exp(log_scales[-1] - log_scales[-2])
        log_factor = jnp.log(jnp.where(factor > 0, factor, 1.0))
        back = jnp.minimum(log_scales[-1] - count * log_factor, _MOST_EXPONENT)
        levels = jnp.where(first.sum() > 0, values[-1] * jnp.exp(back), 0.0)
        growths = _ratio(jnp.expm1(log_factor), length)
        return {n: self._trend(n, levels[k], growths[k], R[-1]) for k, n in enumerate(flows)}

    def _trend(self, flow: str, level: Array, growth: Array, refilled: Any) -> Trend:
        # Only a rate per head follows its source. Other flows are kept going from elsewhere.
        is_driven = self._flows[flow].total or self._reads[flow] & {*self._infected}
        refilled = 1.0 if is_driven else jnp.clip(refilled, 0.0, 1.0)
        if self._step is None:
            return Trend(level, growth, refilled)
        # Discrete steps compound once a step. The floor is for a step that empties a compartment.
        log_factor = jnp.log1p(jnp.maximum(growth * self._step, -0.999))
        return Trend(level / _mean_of_exp(log_factor), log_factor / self._step, refilled)

    def _slopes(self, slots: State) -> State:
        """The rate of change of each slot, and the people that each flow moves per unit of time."""
        compartments, rates = self._compartments, self._rates(slots)
        if self._step is not None:  # in which nobody leaves twice
            exits = self._exit_rates(rates)
            rates = [
                rate * _mean_of_exp(-self._step * exits[move.source]) if move.source else rate
                for move, rate in zip(compartments._transitions, rates, strict=True)
            ]
        slopes = compartments._slopes(rates, slots)
        return self._transfers.slopes(self._t0, slots, slopes, self._held())

    def _rates(self, slots: State) -> list[Array]:
        return self._compartments._rates(self._t0, slots, self._parameters, self._held())

    def _held(self) -> State:
        people = self._compartments._view(self._slots)["N"]
        return self._drivers | {"N": people}

    def _exit_rates(self, rates: list[Array]) -> State:
        exits = {slot: jnp.zeros(self._compartments._shape) for slot in self._slots}
        for move, rate in zip(self._compartments._transitions, rates, strict=True):
            if move.source is not None:
                exits[move.source] += rate
        return exits

    # What the declaration tells.

    def _compartments_read(self) -> dict[str, set[str]]:
        """For each flow, the compartments besides its source that its rate reads."""
        compartments, place = self._compartments, "The rate of a flow"
        blank = jax.ShapeDtypeStruct(compartments._shape, jnp.result_type(float))

        def rates(view: State) -> dict[str, Array]:
            x, p = Names(view | self._held(), place, "x"), self._parameters.at(self._t0, place)
            return {
                name: compartments._leaving(name, flow.rate(self._t0, x, p), place)
                for name, flow in self._flows.items()
            }

        traced = Traced(rates, dict.fromkeys(compartments.names, blank))
        found = traced.sources(({name: name for name in compartments.names},))
        return {name: set(found[name]) - {flow.source} for name, flow in self._flows.items()}

    def _chain_of_infection(self) -> tuple[set[Any], list[str]]:
        """The susceptible compartments, and those between an infection and the next."""
        driven = [f for name, f in self._flows.items() if self._reads[name] and f.source]
        susceptible = {flow.source for flow in driven} - {flow.target for flow in driven}
        causes: list[tuple[Any, Any]] = []
        links: list[tuple[Any, Any]] = []
        for name, flow in self._flows.items():
            if flow.target is not None and flow.target not in susceptible:
                own = [(read, flow.target) for read in self._reads[name] - susceptible]
                causes += own
                links += own or [(flow.source, flow.target)]
        backwards = [link[::-1] for link in links]
        infected: set[str] = set()
        for infectious, entry in causes:
            infected |= reachable([entry], links) & reachable([infectious], backwards)
        return susceptible, [name for name in self._compartments.names if name in infected]

    def _is_of_infected(self, flow: str) -> bool:
        return bool({self._flows[flow].source, *self._reads[flow]} & {*self._infected})

    def _downstream(self, name: str) -> Any:
        """The people in the compartments to which a flow leads."""
        flow, view = self._flows[name], self._compartments._view(self._slots)
        ends = {None, flow.source, *self._susceptible}
        moves = [(f.source, f.target) for f in self._flows.values() if f.target not in ends]
        names = reachable({flow.target} - {None}, moves)
        return self._pooled(sum(view[n] for n in self._compartments.names if n in names))

    def _everyone(self) -> Any:
        """The most people there can ever have been."""
        if any(flow.source is None for flow in self._flows.values()):
            return np.inf
        return self._pooled(sum(self._slots.values()))

    def _pooled(self, people: Any) -> Any:
        """Those who move between strata may have come from any."""
        return jnp.sum(people) if self._compartments._routes else people


def _factual(compartments: "Compartments", parameters: Parameters) -> Parameters:
    """The parameters without any scenario, which changes nothing before the start."""
    if not current_request().scenario:
        return parameters
    end = -np.inf if parameters.data is None else parameters.data.times[0]
    factual = Parameters(parameters.given, parameters.data, end, factual=True)
    factual.match(compartments.strata)
    return factual


def _ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Array:
    """`otherwise` where `bottom` is so near 0 that the second derivative would overflow."""
    positive = bottom > jnp.finfo(bottom.dtype).tiny ** (1 / 4)
    return jnp.where(positive, top / jnp.where(positive, bottom, 1.0), otherwise)


def _mean_of_exp(x: Array) -> Array:
    """(exp(x) − 1) / x, with the right derivatives at 0."""
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x / 2 + x * x / 6, jnp.expm1(safe) / safe)
