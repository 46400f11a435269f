"""What users are told where a model has no equilibrium."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epijax.dynamics.compartments._settled import Cause, Settled
from epijax.dynamics.compartments._settling import Settling
from epijax.dynamics.parameters._calendar import Seasonal
from epijax.dynamics.parameters._past import declared_periods
from epijax.runtime._errors import ModelError, listing
from epijax.runtime._jaxprs import is_traced

_BY_HAND = "give `initial` as plain numbers"


def refuse_wrong_period(read: Mapping[str, Any], period: Any, caller: str) -> None:
    """For the parameters that the rates `read`."""
    for name, value in read.items():
        if (
            type(value) is Seasonal
            and not is_traced(value)
            and not np.any(np.asarray(value.levels)[1])
        ):
            continue  # its amplitude is 0
        for own in (own for own in declared_periods(value) if not is_traced((own, period))):
            if period is None:
                raise ModelError(
                    f"The parameter `{name}` repeats every {own:g}, so the model has a cycle and "
                    f"no steady state. Give {caller} `period={own:.10g}`."
                )
            # The tolerance allows for a period written with six digits.
            if abs(period / own - max(round(period / own), 1)) > 1e-5:
                raise ModelError(
                    f"The parameter `{name}` repeats every {own:.10g}, but {caller} has "
                    f"`period={period:.10g}`. Give a whole multiple of each parameter's period."
                )


def explained(settled: Settled, system: Settling, period: Any, count: Callable[[], int]) -> str:
    """The cause and the remedy. `count` finds the periods that a long run takes to repeat."""
    cause, eigenvalue = settled.cause, complex(settled.eigenvalue)
    if cause == Cause.INVALID:
        return (
            "The guess of `equilibrium` is negative or NaN, or a rate is not finite at some time "
            "before `t0`. Check both, and the parameters."
        )
    if cause == Cause.VARIES:
        fault = (
            "change before `t0`, so there is no steady state. If they are seasonal, give "
            "`equilibrium` their `period`"
            if period is None
            else f"do not repeat every {period:g} before `t0`. Give `equilibrium` the `period` "
            "with which they do"
        )
        return (
            f"The rates {fault}. Put a trend in `params`, as `ej.covariate` or `ej.steps`, which "
            "keep their value at `t0` for the time before it."
        )
    if cause == Cause.NO_SEASONS:
        return (
            f"`equilibrium` has a `period`, but no rate repeats every {period:g}. If the changes "
            f"in {listing(system.varying())} are seasons, give them for two whole periods from "
            "`t0`. If not, leave out `period`."
        )
    if cause == Cause.GROWS:
        return (
            f"The model has no equilibrium: `{_largest(settled, system)}` grows without bound. Let "
            "deaths balance births, and put compartments that only count, such as the dead, in "
            f"`exclude`. For a growing population, {_BY_HAND}."
        )
    if cause == Cause.DIES_OUT:
        return (
            "The model has no equilibrium: its population dies out, or all ends in a compartment "
            "that nobody leaves. Let births replace all who leave, those whom the disease kills "
            f"too, or {_BY_HAND}."
        )
    if cause == Cause.NEUTRAL:
        return (
            "The model has no single equilibrium: where it ends depends on the outbreak on the "
            "way. Let births or waning immunity replace the susceptible, and put compartments "
            f"that only count, such as the dead, in `exclude`. For one outbreak, {_BY_HAND}."
        )
    if period is None and cause == Cause.UNSTABLE and eigenvalue.imag:
        return (
            "The model has no stable steady state: it oscillates of itself, with waves about "
            f"{2 * np.pi / abs(eigenvalue.imag):.3g} apart that never die down. The phase of such "
            f"a cycle is not fixed by the parameters, so {_BY_HAND}, and estimate them."
        )
    if period is not None and cause == Cause.UNSTABLE:
        # Just past a doubling, a run settles too slowly to show it.
        doubles = eigenvalue.imag == 0 and -1.05 < eigenvalue.real < 0
        if (periods := count() or 2 * doubles) > 1:
            return (
                f"The model has no stable cycle of period {period:g}: its epidemics repeat only "
                f"every {periods} periods. Give `equilibrium` `period={periods * period:.10g}`."
            )
        if not periods:
            return (
                f"The model has no stable cycle of period {period:g}, and a long run does not "
                "repeat within 16 periods: its epidemics are irregular. Check the strength of "
                f"the seasons, or {_BY_HAND}."
            )
    return (
        "No stable equilibrium was found from this guess. Check that no rate is negative, and give "
        "a guess nearer to the end of a long `solve`. If some rates are far faster than others, "
        'use `solver=ej.Solver("stiff")`.'
    )


def _largest(settled: Settled, system: Settling) -> str:
    view = system.compartments._view(system.state(settled.last))
    return max(system.compartments.names, key=lambda name: float(np.sum(view[name])))
