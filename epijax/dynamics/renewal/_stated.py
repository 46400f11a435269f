"""What a prediction keeps of a renewal process's intervals, so that a report can state them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from epijax.dynamics.parameters._delay import Delay
from epijax.dynamics.renewal._days import RenewalSteps
from epijax.program._likelihood import Labelled
from epijax.runtime._jaxprs import is_traced

# The kind of an R0 whose process begins with the first cases.
FROM_FIRST_CASES = "from the first cases"
# An interval is GENERATION, or DELAY and its name. Its moments come under that with these endings.
GENERATION, DELAY = "_generation", "_delay_"
MEAN, SD = "_mean", "_sd"


def intervals_of(steps: RenewalSteps) -> dict[str, Labelled]:
    """The mean and sd of each, in days. The mean's kind names the distribution."""
    found = _moments(GENERATION, steps.given_generation, jnp.append(0.0, steps.generation))
    for name, delay in steps.given_delays.items():
        found |= _moments(DELAY + name, delay, steps.bins[name])
    return found


def _moments(name: str, given: Any, daily: Any) -> dict[str, Labelled]:
    if isinstance(given, Delay):
        mean, sd, kind = given.mean, given.sd, _family(given)
    else:
        days = np.arange(len(daily))
        mean = daily @ days
        sd, kind = jnp.sqrt(daily @ (days - mean) ** 2), "given day by day"
    return {
        name + MEAN: Labelled(jnp.asarray(mean, float), kind=kind),
        name + SD: Labelled(jnp.asarray(sd, float)),
    }


def _family(delay: Delay) -> str:
    if not delay._parts:
        return delay.family
    return " + ".join(
        part.family if is_traced(part) else f"{part.family}({part.mean:g}, {part.sd:g})"
        for part in delay._parts
    )
