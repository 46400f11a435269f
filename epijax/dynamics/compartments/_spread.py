"""R0, Rt and the attack rate of one predicted draw."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import Distribution

from epijax.dynamics.compartments._initial import initial_values
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._reproduction import (
    NextGeneration,
    amounts_and_drivers,
    spectral_radius,
)
from epijax.dynamics.ode._ode import start_time
from epijax.dynamics.parameters._parameters import Parameters
from epijax.program._likelihood import Labelled
from epijax.runtime._errors import ModelWarning, warn


def spread(
    process: Process,
    parameters: Parameters,
    curves: Mapping[str, Labelled],
    before: Mapping[str, Any] | None,
    infections: Any,
) -> dict[str, Labelled]:
    """What `predict` adds for `infections`.

    `before` has an ODE's flows up to the first row's window, and is None for discrete steps.
    """
    assert parameters.data is not None
    compartments, times = process.compartments, parameters.data.times
    t0 = start_time(process._t0, times, parameters)
    initial = initial_values(process, parameters, t0)
    path = {name: curves[name].values for name in initial}
    drivers = {name: x for name, x in path.items() if name not in compartments.names}
    first_drivers = {name: x[0] for name, x in drivers.items()}
    step = _step(times, process._step) if before is None else None
    generation = NextGeneration(compartments, parameters, infections, first_drivers, step)

    means = {name: x.mean if isinstance(x, Distribution) else x for name, x in initial.items()}
    start = amounts_and_drivers(compartments, {name: means[name] for name in compartments.names})[0]
    free = generation.disease_free(start) | first_drivers

    def number(row: tuple[Any, Any]) -> Any:
        matrix = generation.matrix(row[0], *amounts_and_drivers(compartments, row[1]))
        radius = partial(spectral_radius, differentiable=False)
        if not compartments.strata:
            return radius(matrix), None
        # All whom one case of a stratum infects, wherever they live.
        size = math.prod(compartments._shape)
        caused = matrix.reshape(len(matrix) // size, size, -1, size).sum(axis=1)
        return radius(matrix), jax.vmap(spectral_radius, 2)(caused).reshape(compartments._shape)

    # R0 is one more row, so that the matrix is compiled once.
    rows = {name: jnp.concatenate([free[name][None], x]) for name, x in path.items()}
    numbers, each = lax.map(number, (jnp.append(t0, times), rows))

    flows = {name: compartments.flows[name] for name in generation.infections}
    first = flows[generation.infections[0]]
    hosts = generation.population(str(first.source or first.target))
    counted = [name for name, flow in flows.items() if (flow.source or flow.target) in hosts]
    new: Any = sum(curves[name].values for name in counted)
    if before is not None:
        earlier = sum(before[name] for name in counted)
    else:
        earlier = _earlier(process, counted, start, path, new[0], t0, times)
    ever = earlier + jnp.cumsum(new, axis=0)
    people: Any = sum(start[name] for name in hosts)
    found = {
        "R0": Labelled(numbers[0]),
        "Rt": Labelled(numbers[1:]),
        "attack_rate": Labelled(ever.reshape(len(times), -1).sum(axis=1) / people.sum()),
    }
    if compartments.strata:
        found["stratum_Rt"] = Labelled(each[1:], compartments.strata)
        found["stratum_attack_rate"] = Labelled(ever / people, compartments.strata)
    return found


def warn_if_undefined(predictions: dict[str, np.ndarray], failed: np.ndarray) -> None:
    """Tell of NaN in what `spread` found, other than in the draws whose solve failed."""
    for name, advice in (
        ("Rt", "Check that the infected leave each compartment."),
        (
            "attack_rate",
            "The paths do not hold the infections between `t0` and the first row's window. Add "
            "rows of missing values back to `t0`.",
        ),
    ):
        if name not in predictions:
            continue
        if count := np.sum(~np.isfinite(predictions[name]).all(axis=-1).ravel() & ~failed):
            warn(f"`{name}` is undefined in {count} draws. {advice}", ModelWarning)


def _earlier(
    process: Process, counted: list[str], start: Any, path: Any, first: Any, t0: Any, times: Any
) -> Any:
    """The infections before a stochastic path's first window, or NaN where it does not tell."""
    flows = process.compartments.flows
    sources = {flows[name].source for name in counted}
    others = [flow for name, flow in flows.items() if name not in counted]
    earlier: Any = jnp.nan
    if None not in sources and not any({flow.source, flow.target} & sources for flow in others):
        earlier = jnp.maximum(sum(start[name] - path[name][0] for name in sources) - first, 0)
    return jnp.where(len(times) < 2 or t0 >= 2 * times[0] - times[1] - 1e-9, 0.0, earlier)


def _step(times: np.ndarray, dt: float) -> float:
    """The length of the steps into which the usual gap between rows is cut."""
    gap = float(np.median(np.diff(times))) if len(times) > 1 else dt
    return gap / np.ceil(gap / dt - 1e-6)
