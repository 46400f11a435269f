"""The reports that are on their way at `t0`, of people who passed through a flow before it."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.parameters._delay import MOST_BINS, Delay
from epijax.runtime._jaxprs import is_traced

# An estimate cannot set the size of an array, so the past of an estimated delay is as long as the
# data, and at least this many days: about the longest time from an infection to a death.
_LEAST_PAST = 64


def reach_of(delay: Delay) -> Any:
    """The time by which nearly everyone has been reported."""
    return delay.mean + 6 * delay.sd


def steps_of_past(delay: Delay, step: float, steps: int, times: np.ndarray) -> int:
    """How many steps to look back, from a run of `steps` with rows at `times`."""
    if is_traced(delay):
        day = np.diff(times).min(initial=1.0)  # rows are closer than 1 if time is in years
        count = max(steps, _LEAST_PAST * day / step)
    else:
        count = reach_of(delay) / step
    return min(math.ceil(count), MOST_BINS)


def still_due(earlier: Array, bins: Array, gone: float, steps: int) -> Array:
    """The mean arrivals in each step, of the people of the first step so far, the one before, ...

    `gone` is the share of the first step that lies before `t0`.
    """
    # Longer delays count as the last, so that nobody is lost.
    waiting = bins.at[-1].add(jnp.maximum(1 - bins.sum(), 0.0)).at[0].set(0.0)
    due = jnp.correlate(jnp.pad(waiting, (0, steps - 1)), earlier, "valid")
    return jnp.maximum(due, 0.0).at[0].multiply(1 - gone)
