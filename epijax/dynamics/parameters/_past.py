"""Parameters as they are taken to have been, for all time up to a start."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.dynamics.parameters._calendar import Seasonal, Weekdays
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.dynamics.parameters._scenario import _Changed
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced

# Shares of a period at which to compare it with the next. Uneven, so as to fall on no change.
PHASES = (np.arange(1, 65) * (np.sqrt(5) - 1) / 2) % 1
# Of a period's own variation. Whole days cannot repeat exactly in a year of 365.25.
_MOST_DIFFERENCE = 0.1


def margin(t: Any) -> Any:
    """More than the rounding error of a time, which must not move an event to the next step."""
    return 1e-10 * (1 + abs(t))


def just_before(t0: Any) -> Any:
    """Earlier than `t0` by more than rounding."""
    return t0 - margin(t0)


def in_the_past(parameters: Parameters, when: Any, period: Any) -> Parameters:
    """Those of the calendar go on, and so does any other that repeats with `period` after `when`.

    The rest stay at their value at `when`. A scenario counts only if it holds at `when`.
    """

    def past(value: Any) -> Any:
        if isinstance(value, _Changed):
            if not _holds(value, when):
                return past(value.old.values[value.name])
            if value.name not in {*value.scenario.changes, *value.scenario.shift}:  # it is held
                return value(when)
            old = in_the_past(value.old, when - value._shift, period)
            new = in_the_past(value.new, when, period)
            return replace(value, start=-np.inf, end=np.inf, old=old, new=new)
        if isinstance(value, Seasonal | Weekdays) or not isinstance(value, TimeVarying):
            return value
        if period is None or value.ends_with_data:
            return value(when)
        return Repeating(value, when, period, _repeats(value, when, period))

    varying = {name: x for name, x in parameters.varying.items() if not x.by_row}
    return parameters.replaced({name: past(x) for name, x in varying.items()})


def declared_periods(value: Any) -> list[Any]:
    """Those of a parameter of the calendar, whether or not a scenario has changed it."""
    if isinstance(value, _Changed):
        with value.old.watching() as read:
            value._values(0.0, None)
        inner = [*read.values(), *value.new.varying.values()]
        return [period for each in inner for period in declared_periods(each)]
    if isinstance(value, Weekdays):
        return [7.0]
    return [value.period] if isinstance(value, Seasonal) else []


def refuse_earlier_scenario(value: Any, t0: Any) -> None:
    """An equilibrium has no room for a change at a date before its start."""
    while isinstance(value, _Changed) and not is_traced(t0):
        if -np.inf < value.start < just_before(t0) or value.end < just_before(t0):
            raise ModelError(
                f"The scenario changes `{value.name}` at a time before t0={float(t0):g}, where the "
                "process is still at its equilibrium. Give the process an earlier `t0`, or leave "
                "out `start` and `end` to change the equilibrium itself."
            )
        value = value.old.values[value.name]


@dataclass(frozen=True, eq=False)
class Repeating(TimeVarying):
    """The period of `value` that begins at `start` if it `repeats`, and else its value there."""

    value: TimeVarying
    start: Any
    period: Any
    repeats: Any

    def __call__(self, t: Any) -> Any:
        since = jnp.mod(t - self.start, self.period)
        return self.value(self.start + jnp.where(self.repeats, since, 0.0))

    @property
    def breaks(self) -> Any:
        """Those of the period before `start`."""
        return jnp.where(self.repeats, self.value.breaks - self.period, jnp.inf)


def _holds(change: _Changed, when: Any) -> bool:
    # An estimated start is taken to lie before any date of a scenario.
    return change.start == -np.inf if is_traced(when) else change.start <= when < change.end


def _repeats(value: TimeVarying, start: Any, period: Any) -> Any:
    first, second = (jax.vmap(value)(start + period * (PHASES + k)) for k in (0, 1))
    variation = jnp.abs(first - first.mean(axis=0)).sum()
    return jnp.abs(second - first).sum() <= _MOST_DIFFERENCE * variation
