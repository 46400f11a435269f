"""A warning for more cases than there are people."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from epijax.data._observations import Observations
from epijax.dynamics.compartments._flows import reachable
from epijax.dynamics.compartments._initial import given_values
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.parameters._parameters import Parameters
from epijax.program._value_checks import value_check
from epijax.runtime._errors import DataWarning, warn
from epijax.runtime._jaxprs import is_traced

_SPREADS = 5.0  # Poisson standard deviations, by which counts may exceed their mean


def warn_if_too_many(
    process: Any, parameters: Parameters, data: Observations, reads: Mapping[str, set[str]]
) -> None:
    """Where a closed population of a fixed size cannot give a series, even if all are counted."""
    if isinstance(process, Process) and (people := _people(process, parameters)) is not None:
        _compare(process, parameters, people, data, reads)


@value_check
def _compare(
    process: Process,
    parameters: Parameters,
    people: np.ndarray,
    data: Observations,
    reads: Mapping[str, set[str]],
) -> None:
    for name, read in reads.items():
        flows = read & {*process._flows}
        if not read or is_traced(data[name]) or not all(_passed_once(process, f) for f in flows):
            continue
        counts = np.nan_to_num(data[name]).reshape(len(data), -1).sum(axis=1)
        due = data._due(name)
        summed = read == flows and np.all(
            data._window_starts(name)[due][1:] >= data.times[due][:-1]
        )
        seen = counts.sum() if summed else counts.max()
        if seen <= people.sum() or people.sum() < 2:  # or the compartments hold shares
            continue
        most = max(_mean_if_all(process, parameters, name, people), people.sum())
        if seen > most + _SPREADS * np.sqrt(most):
            warn(
                f"`{name}` {'adds up to' if summed else 'reaches'} {seen:,.0f}, but the model has "
                f"only {people.sum():,.0f} people, each of whom counts once. Check the population, "
                "and that the series is not a running total.",
                DataWarning,
            )


def _people(process: Process, parameters: Parameters) -> np.ndarray | None:
    """The number in each stratum, if nobody enters, and no estimate changes it."""
    compartments, totals = process.compartments, []
    if any(flow.source is None for flow in compartments.flows.values()):
        return None
    for stand_in in (0.25, 0.5):
        # A model's own functions may fail in any way on values that no prior would give.
        with suppress(Exception), np.errstate(all="ignore"):
            initial, endemic = given_values(process, _with_estimates_at(parameters, stand_in), None)
            if endemic is not None:  # its flows can only be those that people pass again and again
                return None
            total = sum(np.asarray(initial[name], float) for name in compartments.names)
            totals.append(np.broadcast_to(total, compartments._shape))
    return totals[0] if len(totals) == 2 and np.allclose(totals[0], totals[1], rtol=0.02) else None


def _passed_once(process: Process, name: str) -> bool:
    flows = process.compartments.flows
    flow = flows[process._delayed[name].flow if name in process._delayed else name]
    moves = [(each.source, each.target) for each in flows.values()]
    return flow.source not in reachable([flow.target], moves)


def _mean_if_all(process: Process, parameters: Parameters, name: str, people: np.ndarray) -> float:
    """The mean count of a row in which everyone is everywhere. Infinite if that is not known."""
    x: Any = dict.fromkeys((*process.compartments.names, "N", *process._flows), people)
    with suppress(Exception), jax.ensure_compile_time_eval():
        found = process._distributions(0.0, x, _with_estimates_at(parameters, 1.0))[name]
        if found.support.is_discrete:
            return float(np.nan_to_num(np.sum(found.mean), nan=np.inf))
    return np.inf


def _with_estimates_at(parameters: Parameters, value: float) -> Parameters:
    def plain(leaf: Any) -> Any:
        return np.full(leaf.shape, value) if is_traced(leaf) else leaf

    return parameters.replaced(jax.tree.map(plain, parameters.values))
