"""From a flow to its reports, by a delay."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from epijax.dynamics.parameters._cells import Cells, estimated_cells, fixed_cells, rounded
from epijax.dynamics.parameters._delay import (
    MOST_BINS,
    OFTEN_NEGATIVE,
    Delay,
    checked_probabilities,
)
from epijax.dynamics.parameters._parameters import Parameters
from epijax.runtime._errors import ModelError, ModelWarning, unknown_name, warn
from epijax.runtime._jaxprs import is_traced

_MOST_CUT_OFF = 0.05


@dataclass(frozen=True)
class Delayed:
    """A flow as it comes to be reported, for the `delayed` of a process.

    `observe` reads it like a flow. It is the number expected in the window, given who has passed
    through the flow, so it need not be whole.

    Parameters
    ----------
    flow
        The name of a flow or an event.
    delay
        A `Delay`, the probabilities of 0, 1, 2, ... days, or a function of `p` that returns either.
    longest
        Longer delays count as this long. A `Delay` that is estimated needs it.
    past
        Whether people who passed through the flow before `t0` are still to be reported. Their
        number follows from the initial state. Give False if nothing happened before `t0`.
    """

    flow: str
    delay: Any
    _: KW_ONLY
    longest: float | None = None
    past: bool = True


def check_delayed(name: str, delayed: Any, flows: Any, dt: float | None = None) -> None:
    """`dt` is the step to which the user has asked for delays to be rounded."""
    what, step = f"`{name}` in `delayed`", dt or 1.0
    if not isinstance(delayed, Delayed):
        raise ModelError(f'Declare {what} as ej.Delayed("flow", ej.Delay.gamma(mean, sd)).')
    if delayed.flow not in flows:
        raise unknown_name(f"{what} names", delayed.flow, "flows", flows)
    if not isinstance(delayed.past, bool | np.bool_):
        raise ModelError(f"The `past` of {what} must be True or False, not {delayed.past!r}.")
    delay, longest = delayed.delay, delayed.longest
    if not (isinstance(delay, Delay) or callable(delay)):
        _daily(name, delay, longest, dt)
        return
    fixed = isinstance(delay, Delay) and not is_traced(delay)
    if longest is None and not fixed:
        raise ModelError(f"The delay of {what} is estimated, so give it `longest`, such as 30.")
    if longest is not None and not (longest >= (dt or 0) and 0 < longest < MOST_BINS * step):
        raise ModelError(
            f"The `longest` of {what} is {longest}; it must be from {dt or 0:g} to "
            f"{MOST_BINS * step:g}."
        )
    if isinstance(delay, Delay) and fixed:
        if longest is None and delay.cdf((MOST_BINS - 0.5) * step) < 0.9999:
            raise ModelError(
                f"The delay of {what} spans over {MOST_BINS} steps of dt={step:g}. Check its unit, "
                "raise `dt`, or give it `longest`."
            )
        if dt is not None and delay.mean < 0.9 * dt:
            warn(
                f"The delay of {what} has a mean of {delay.mean:g}, but is rounded to steps of "
                f"dt={dt:g}. Give the process a smaller `dt`, or none.",
                ModelWarning,
            )


def delay_cells(name: str, delayed: Delayed, parameters: Parameters, dt: float | None) -> Cells:
    """A delay in cells of length `dt`, or else of a length that suits it."""
    delay, longest, what = delayed.delay, delayed.longest, f"The delay of `{name}`"
    estimated = callable(delay) or is_traced(delay)
    if callable(delay):
        delay = delay(parameters.at(None, what))
    if not isinstance(delay, Delay):
        cells = Cells(_daily(name, delay, longest, dt), 1.0)
    elif dt is not None:
        cells = rounded(delay, longest, dt)
    elif estimated and longest is not None:
        cells = estimated_cells(delay, longest)
    else:
        cells = fixed_cells(delay, longest)
    check_longest(what, delay, longest, parameters, cells.length)
    return cells


def check_longest(
    what: str, delay: Any, longest: float | None, parameters: Parameters, dt: float = 1.0
) -> None:
    if longest is None:
        return
    if isinstance(delay, Delay):
        parameters.doubt(delay._is_often_negative(), f"{what} {OFTEN_NEGATIVE}")
        later = 1 - delay.cdf(longest + dt / 2)
    else:
        later = checked_probabilities(delay, what)[round(longest) + 1 :].sum()
    share = f"over {_MOST_CUT_OFF:.0%}" if is_traced(later) else f"{later:.0%}"
    parameters.doubt(
        later > _MOST_CUT_OFF,
        f"{what} has {share} of its mass beyond longest={longest:g}, so it acts as a shorter one. "
        "Raise `longest`.",
    )


def _daily(name: str, probabilities: Any, longest: float | None, dt: float | None) -> Any:
    shares = checked_probabilities(probabilities, f"The delay of `{name}`")
    if dt not in (None, 1):
        raise ModelError(
            f"The delay of `{name}` is given by day, so it needs dt=1, or no `dt`, not {dt:g}."
        )
    return shares if longest is None else cut_off(shares, round(longest))


def cut_off(shares: Any, longest: int) -> Any:
    """Probabilities in which all that is later than `longest`, or left out, counts as that."""
    xp: Any = jnp if is_traced(shares) else np
    if len(shares) <= longest:
        return shares
    return xp.append(shares[:longest], xp.maximum(1 - shares[:longest].sum(), 0.0))
