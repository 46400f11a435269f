"""An epidemic declared by its generation interval."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from epijax.dynamics.parameters._labels import checked_strata
from epijax.dynamics.parameters._reporting import Delayed, check_delayed
from epijax.dynamics.renewal._intervals import daily_generation
from epijax.runtime._errors import ModelError, unknown_name

INFECTION = "infection"
_TAKEN = (INFECTION, "S", "N", "R0", "Rt", "stratum_Rt", "growth_rate", "attack_rate", "informed")
_DEPLETIONS = ("exponential", "linear")


class Renewal:
    """An epidemic in which each day's infections are R times a weighted sum of earlier days'.

    It is for `observe_renewal`. `simulate` and `observe_filtered` run it as a branching process.
    It moves in whole days, and the parameters of a date act on the infections of that date.
    `generation`, `initial`, `R`, `imports`, `population` and `contacts` each take a value, or a
    function of `p` that returns one.

    Parameters
    ----------
    generation
        The time from an infection to those that it causes: a `Delay`, or the probabilities of
        0, 1, 2, ... days, of which the first must be 0.
    initial
        The infections on the day `t0`. Before it they grew or fell steadily, at the rate that the
        first R gives. Or a list of the infections on each day up to `t0`, with none before.
    observe
        A function of `(t, x, p)` that returns a distribution for each series. `x.infection` and
        each delayed flow are counts in the series' own window. With a population, there are also
        `x.S` and `x.N`.
    delayed
        Each `Delayed("infection", delay)`, by the name under which `observe` reads it.
    R
        The reproduction number with the whole population susceptible. The default is `p.R`.
    imports
        Infections a day from outside. They are observed, and infect others, like the rest.
    population
        Those who can be infected. Without it, susceptibles never run short.
    depletion
        With a force of infection h, each susceptible's risk in a day is 1 − exp(−h) if
        "exponential", which gives an SEIR model's final size, and h if "linear".
    strata
        The labels of each dimension, as in `Compartments`.
    contacts
        A matrix whose entry [i, j] is the contacts of one person of stratum i with stratum j. R
        multiplies it, so rows of shares leave R as it is. It needs `population`. Without it,
        the strata do not infect each other.
    t0
        The last day of `initial`, as a time or a date. By default the first row's window starts
        there.
    longest
        The longest generation interval, in days. An estimated `Delay` needs it. The shorter ones
        make up for the growth that this would add; to truncate, give `delay.probabilities(14)`.
    """

    _lead = 1.0  # a change on a date shows on that row, where compartments show it on the next

    def __init__(
        self,
        generation: Any,
        initial: Any,
        observe: Callable[[Any, Any, Any], Mapping[str, Any]] | None = None,
        *,
        delayed: Mapping[str, Delayed] | None = None,
        R: Any = None,
        imports: Any = None,
        population: Any = None,
        depletion: str = "exponential",
        strata: Mapping[str, Sequence[Any]] | None = None,
        contacts: Any = None,
        t0: Any = None,
        longest: int | None = None,
    ) -> None:
        self._generation, self._initial, self._observe = generation, initial, observe
        self._R = (lambda p: p.R) if R is None else R
        self._imports, self._population, self._contacts = imports, population, contacts
        self._delayed, self._strata = dict(delayed or {}), checked_strata(strata)
        self._depletion, self._t0, self._longest = depletion, t0, longest
        if not callable(generation):
            daily_generation(generation, longest)
        if depletion not in _DEPLETIONS:
            raise unknown_name("`depletion` is", depletion, "choices", _DEPLETIONS)
        if contacts is not None and (population is None or not self._strata):
            raise ModelError("`contacts` needs `strata`, and the `population` of each.")
        for name, flow in self._delayed.items():
            if name in _TAKEN:
                raise ModelError(f"`{name}` in `delayed` needs a name of its own.")
            check_delayed(name, flow, [INFECTION])
            if not flow.past:
                raise ModelError(
                    f"`{name}` has past=False, but a renewal process takes its past from "
                    "`initial`. For no infections before `t0`, give that as a list, such as [10]."
                )

    def __repr__(self) -> str:
        return f"Renewal({', '.join((INFECTION, *self._delayed))})"
