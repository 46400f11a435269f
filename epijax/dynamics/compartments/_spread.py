"""R0, Rt, growth and the attack rate of one predicted draw."""

import math
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from epijax.dynamics.compartments._initial import endemic_start, initial_values
from epijax.dynamics.compartments._next_generation import NextGeneration, spectral_radius
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.compartments._reproduction import amounts_and_drivers, basic_number
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._parameters import Parameters
from epijax.program._likelihood import (
    INFECTED,
    PEOPLE,
    PERIOD,
    REPLENISHED,
    SETTLED,
    SUSCEPTIBLE,
    Labelled,
)
from epijax.runtime._errors import ModelWarning, warn

# Small next-generation matrices are quickest side by side. Large ones would fill the memory.
_MOST_STRATA_AT_ONCE = 4


class Run(Protocol):
    """A solution or a random path, at a prediction's own times."""

    times: np.ndarray
    amounts: State  # the compartments, and any drivers
    totals: State  # of each flow, since the start

    def changes(self) -> State:
        """How fast each compartment is expected to change."""


def spread(
    process: Process,
    parameters: Parameters,
    t0: Any,
    run: Run,
    infections: Any,
    step: float | None = None,
    earlier: Any = None,
) -> dict[str, Labelled]:
    """What `predict` adds for `infections`, in continuous time or in steps of `step`.

    A path that has only its rows gives as `earlier` its first row's compartments and flows, and
    whether time passed before that row's window.
    """
    compartments = process.compartments
    drivers = {name: x[0] for name, x in run.amounts.items() if name not in compartments.names}
    generation = NextGeneration(compartments, parameters, infections, drivers, step)
    initial = initial_values(process, parameters, t0)
    means = {name: x.mean if isinstance(x, Distribution) else x for name, x in initial.items()}
    start = amounts_and_drivers(compartments, {name: means[name] for name in compartments.names})[0]

    flows = {name: compartments.flows[name] for name in generation.infections}
    first = flows[generation.infections[0]]
    hosts = generation.population(str(first.source or first.target))
    counted = [name for name, flow in flows.items() if (flow.source or flow.target) in hosts]
    ever: Any = sum(run.totals[name] for name in counted)
    if earlier is not None:
        ever += _earlier(process, counted, start, *earlier)
    people: Any = sum(start[name] for name in hosts)

    free = generation.disease_free(start)
    found = _numbers(process, generation, t0, run, free | drivers)
    basic, period = basic_number(process, parameters, generation, t0, free, drivers)
    if basic is not None:
        found["R0"] = Labelled(basic)
    if endemic_start(process, parameters, t0) is not None:
        found[SETTLED] = Labelled(jnp.ones(()))
    if period is not None:
        found[PERIOD] = Labelled(jnp.asarray(period, float))
    found |= _growth(process, parameters, run, counted, step)
    found["attack_rate"] = Labelled(_over_strata(ever) / people.sum())
    if compartments.strata:
        found["stratum_attack_rate"] = Labelled(ever / people, compartments.strata)
    return found | _turnover(process, run, hosts, generation.susceptible, ever)


def _numbers(
    process: Process, generation: NextGeneration, t0: Any, run: Run, free: State
) -> dict[str, Labelled]:
    compartments, size = process.compartments, math.prod(process.compartments._shape)

    def number(row: tuple[Any, Any]) -> Any:
        matrix = generation.matrix(row[0], *amounts_and_drivers(compartments, row[1]))
        radius = partial(spectral_radius, differentiable=False)
        if not compartments.strata:
            return radius(matrix), None
        # All whom one case of a stratum infects, wherever they live.
        caused = matrix.reshape(len(matrix) // size, size, -1, size).sum(axis=1)
        return radius(matrix), jax.vmap(spectral_radius, 2)(caused).reshape(compartments._shape)

    # R0 is one more row, so that the matrix is compiled once.
    amounts = {name: jnp.concatenate([free[name][None], x]) for name, x in run.amounts.items()}
    rows = jnp.append(t0, run.times), amounts
    numbers, each = (
        jax.vmap(number)(rows) if size <= _MOST_STRATA_AT_ONCE else lax.map(number, rows)
    )
    found = {"R0": Labelled(numbers[0]), "Rt": Labelled(numbers[1:])}
    if compartments.strata:
        found["stratum_Rt"] = Labelled(each[1:], compartments.strata)
    return found


def _growth(
    process: Process, parameters: Parameters, run: Run, infections: list[str], step: float | None
) -> dict[str, Labelled]:
    """The slope of the logarithm of new infections. A parameter's jump has no slope."""
    compartments = process.compartments
    drivers = {name: x for name, x in run.amounts.items() if name not in compartments.names}
    amounts = {name: run.amounts[name] for name in compartments.names}

    def incidence(drivers: State, t: Array, amounts: State) -> Any:
        slots = compartments._spread(amounts)
        rates = compartments._rates(t, slots, parameters, drivers)
        counts = compartments._count(compartments._speeds(rates, slots))
        return sum(counts[name] for name in infections)

    def with_slope(t: Array, amounts: State, changes: State, drivers: State) -> Any:
        return jax.jvp(partial(incidence, drivers), (t, amounts), (jnp.ones_like(t), changes))

    def rate(new: Array, slope: Array) -> Array:
        relative = jnp.where(new > 0, slope / new, jnp.nan)
        return relative if step is None else jnp.log1p(step * relative) / step

    new, slope = jax.vmap(with_slope)(jnp.asarray(run.times), amounts, run.changes(), drivers)
    found = {"growth_rate": Labelled(rate(_over_strata(new), _over_strata(slope)))}
    if compartments.strata:
        found["stratum_growth_rate"] = Labelled(rate(new, slope), compartments.strata)
    return found


def _turnover(
    process: Process, run: Run, hosts: list[str], susceptible: set[str], ever: Array
) -> dict[str, Labelled]:
    """What the figures of an endemic disease need, where people are born or lose immunity."""
    compartments, pool = process.compartments, [name for name in hosts if name in susceptible]
    entering = [
        name
        for name, flow in compartments.flows.items()
        if flow.target in pool and flow.source not in pool
    ]
    if not entering:
        return {}
    people: Any = sum(run.amounts[name] for name in hosts)
    return {
        PEOPLE: Labelled(people, compartments.strata),
        INFECTED: Labelled(ever, compartments.strata),
        SUSCEPTIBLE: Labelled(_over_strata(sum(run.amounts[name] for name in pool))),
        REPLENISHED: Labelled(_over_strata(sum(run.totals[name] for name in entering))),
    }


def _earlier(process: Process, counted: list[str], start: State, first: State, is_cut: Any) -> Any:
    """The infections before a path's first window, or NaN where its `first` row does not tell."""
    flows = process.compartments.flows
    sources: set[Any] = {flows[name].source for name in counted}
    others = [flow for name, flow in flows.items() if name not in counted]
    found: Any = jnp.nan
    if None not in sources and not any({flow.source, flow.target} & sources for flow in others):
        gone = sum(start[name] - first[name] for name in sources)
        found = jnp.maximum(gone - sum(first[name] for name in counted), 0)
    return jnp.where(is_cut, found, 0.0)


def _over_strata(values: Any) -> Array:
    return values.reshape(len(values), -1).sum(axis=1)


def warn_if_undefined(predictions: dict[str, np.ndarray], failed: np.ndarray) -> None:
    """Tell of NaN in what `spread` found, other than in the draws whose solve failed."""
    for name, advice in (
        ("Rt", "Check that the infected leave each compartment."),
        (
            "attack_rate",
            "This fit's paths do not hold the infections before the first row's window. Fit again.",
        ),
    ):
        if name not in predictions:
            continue
        if count := np.sum(~np.isfinite(predictions[name]).all(axis=-1) & ~failed):
            warn(f"`{name}` is undefined in {count} draws. {advice}", ModelWarning)
