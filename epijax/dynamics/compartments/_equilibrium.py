"""A start at equilibrium: the steady state or the seasonal cycle, and the past that it implies."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.compartments._settled import (
    Cause,
    Settled,
    periods_in_cycle,
    stable_cycle,
    steady_state,
)
from epijax.dynamics.compartments._settling import Settling, for_the_past
from epijax.dynamics.compartments._transfers import Transfers
from epijax.dynamics.compartments._unsettled import explained, refuse_wrong_period
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.parameters._past import in_the_past, just_before, refuse_earlier_scenario
from epijax.program._request import current_request
from epijax.runtime._compile import jitted
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import Traced, is_traced
from epijax.runtime._private import eval_context

if TYPE_CHECKING:
    from epijax.dynamics.compartments._process import Process


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """What `equilibrium` returns."""

    guess: Any
    period: Any


def equilibrium(
    guess: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]], period: Any = None
) -> Equilibrium:
    """A start in the stable state, or on the stable cycle, that a population settles into.

    Give it as `initial`. It is found anew under each draw's parameters, and has gradients. Where
    there is none, plain numbers raise `ModelError`, and in a fit the draw is a failed solve.

    Parameters
    ----------
    guess
        People by compartment, or a function of `p` that returns them. It sets each total that no
        flow changes, such as a closed population, and compartments that only count, such as the
        dead. The rest may be rough, and nobody need be infected.
    period
        The time after which seasonal rates repeat. For epidemics every second year, two years.

    Examples
    --------
    >>> initial = ej.equilibrium({"S": 1e6, "I": 500}, period=365.25)
    """
    if not isinstance(guess, Mapping) and not callable(guess):
        raise ModelError(
            'The guess of `equilibrium` must be a dict, such as {"S": 1e6}, or a function of `p`.'
        )
    return Equilibrium(guess, checked_period(period))


def checked_period(period: Any) -> Any:
    if period is None or is_traced(period):
        return period
    is_number = isinstance(period, Real) or isinstance(period, Array) and not period.shape
    if not is_number or not 0 < float(period) < np.inf:
        raise ModelError(
            f"`period` must be a positive number in the model's unit of time, not {period!r}."
        )
    return float(period)


class Endemic:
    """The equilibrium of a process under some parameters, with the flows in `without` stopped.

    `slots` is the state at `t0`, and NaN if there is none. `guess` has every slot.
    """

    def __init__(
        self,
        process: "Process",
        parameters: Parameters,
        t0: Any,
        period: Any,
        guess: State,
        drivers: State,
        without: Sequence[str] = (),
    ) -> None:
        self.period, self._t0, self._process = period, t0, process
        self._parameters, self._given = parameters, (guess, drivers, tuple(without))
        if not without:  # or else the whole process has passed
            self._check()
        if current_request().outline:
            self.slots, self.cause, self.longest = guess, Cause.NONE, None
            return

        def settle(system: Settling) -> tuple[Settled, State]:
            if period is None:
                settled = steady_state(system, t0)
            else:
                settled = stable_cycle(system, t0, period, process._solver)
            return settled, system.state(settled.vector)

        self._settled, slots = self._computed(settle)
        self.slots = {slot: slots[slot] for slot in guess}
        self.cause, self.longest = self._settled.cause, self._settled.longest

    def fault(self) -> str:
        """Why there is none, if that is known by now."""
        if is_traced(self.cause) or self.cause == Cause.NONE:
            return ""

        def count(system: Settling) -> Array:
            solver, last = self._process._solver, self._settled.last
            return periods_in_cycle(system, self._t0, self.period, solver, last)

        with eval_context():
            return explained(
                self._settled, self.system(), self.period, lambda: int(self._computed(count))
            )

    def system(self) -> Settling:
        """The ODE as it was before `t0`."""
        return self._system(self._parameters, *self._given[:2])

    def earlier(self, times: np.ndarray) -> State:
        """The slots at these times, which are in order, within the period before `t0`."""
        slots = {slot: jnp.tensordot(np.ones(len(times)), x, 0) for slot, x in self.slots.items()}
        if (period := self.period) is None:
            return slots
        system, begin = self.system(), self._t0 - period
        solver = for_the_past(self._process._solver, system.parameters, period, self.longest)
        inside = jnp.clip(times, begin, self._t0)
        path, ok = system.solve(system.vector(self.slots), begin, inside, solver)
        return slots | {slot: jnp.where(ok, values, jnp.nan) for slot, values in path.items()}

    def passed(self, flows: Iterable[str], ages: Any) -> State:
        """The people who passed through each of `flows` within each of `ages` before `t0`."""
        system, t0, period, flows = self.system(), self._t0, self.period, list(flows)
        ages = jnp.asarray(ages, float)
        if period is None:
            rates = system.slopes(just_before(t0), self.slots)
            return {name: jnp.tensordot(ages, rates[name], 0) for name in flows}
        # Each age is some whole periods, and a last part of one.
        whole, part = jnp.divmod(ages, period)
        order = jnp.argsort(-part)
        times = t0 - jnp.append(part[order], 0.0)
        solver = for_the_past(self._process._solver, system.parameters, period, self.longest)
        totals, ok = system.solve(system.vector(self.slots), t0 - period, times, solver, flows)
        return {
            name: jnp.tensordot(whole, totals[name][-1], 0)
            + jnp.where(ok, totals[name][-1] - totals[name][jnp.argsort(order)], jnp.nan)
            for name in flows
        }

    def _system(self, parameters: Parameters, guess: State, drivers: State) -> Settling:
        past = in_the_past(parameters, just_before(self._t0), self.period)
        return Settling(self._process.compartments, past, guess, drivers, self._given[2])

    def _computed(self, function: Callable[[Settling], Any]) -> Any:
        """On plain numbers it runs now, even within a trace, as code that other numbers reuse."""
        structure: Any
        leaves, structure = jax.tree.flatten((self._parameters.values, *self._given[:2]))
        numbers = {index: x for index, x in enumerate(leaves) if _is_float(x)}
        if is_traced((leaves, self._t0, self.period)):
            return function(self.system())

        def of_numbers(numbers: dict[int, Any]) -> Any:
            values, *given = structure.unflatten(numbers.get(i, x) for i, x in enumerate(leaves))
            return function(self._system(self._parameters.replaced(values), *given))

        traced = Traced(of_numbers, numbers)
        if traced.captured:
            return traced(numbers)
        with eval_context():
            return jax.device_get(jitted(traced)(numbers))

    def _check(self) -> None:
        """Refuse what is wrong whatever the parameters' values are."""
        compartments, parameters, t0 = self._process.compartments, self._parameters, self._t0
        if jnp.result_type(float) != np.float64:
            raise ModelError("`equilibrium` needs 64-bit numbers. Leave `JAX_ENABLE_X64` unset.")
        for name, times in Transfers(compartments, parameters).times.items():
            if not is_traced((times, t0)) and np.any(np.asarray(times) < just_before(t0)):
                raise ModelError(
                    f"The event `{name}` happens before t0={float(t0):g}, but an equilibrium has "
                    "no events. Give an earlier `t0`, or write a regular campaign as a flow whose "
                    "rate repeats, and give its `period`."
                )
        read = Settling(compartments, parameters.replaced({}), *self._given).varying()
        for value in read.values():
            refuse_earlier_scenario(value, t0)
        past = in_the_past(parameters, just_before(t0), None).values
        refuse_wrong_period({name: past[name] for name in read}, self.period, "`equilibrium`")


def _is_float(leaf: Any) -> bool:
    is_number = isinstance(leaf, float | np.floating | np.ndarray | Array)
    return is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
