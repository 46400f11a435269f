"""Giving a process the draws of its fitted delays, in one run of a model.

A process is often built once, outside the model, and a likelihood goes on using it after the model
has returned. So each likelihood starts by taking a copy that holds the draws.
"""

import copy
from dataclasses import replace
from typing import Any

from numpyro.distributions import Distribution

from epijax.dynamics.parameters._delay import Delay
from epijax.dynamics.parameters._delay_estimate import DelayEstimate, in_a_model
from epijax.dynamics.parameters._parameters import TimeVarying


def with_drawn_delays(process: Any) -> Any:
    """A process of any kind. One whose delays are all fixed is returned as it is."""
    changes: dict[str, Any] = {}
    delayed = dict(getattr(process, "_delayed", {}))
    for name, it in list(delayed.items()):
        if (delay := drawn(it.delay)) is not it.delay:
            delayed[name] = replace(it, delay=delay, longest=_longest(it.delay, it.longest))
            changes["_delayed"] = delayed
    generation = getattr(process, "_generation", None)
    if (interval := drawn(generation)) is not generation:
        changes |= {"_generation": interval, "_longest": _longest(generation, process._longest)}
    if not changes:
        return process
    other = copy.copy(process)
    vars(other).update(changes)
    return other


def drawn(delay: Any) -> Any:
    """A delay, or a function of `p` that returns one. Anything else is returned as it is."""
    if not in_a_model():
        return delay
    if isinstance(delay, Delay):
        return delay._drawn() if delay._is_uncertain else delay
    if not callable(delay) or isinstance(
        delay, TimeVarying | Distribution
    ):  # which are refused later
        return delay
    draws: dict[DelayEstimate, tuple[Any, Any]] = {}

    def remembered(estimate: DelayEstimate) -> tuple[Any, Any]:
        if estimate not in draws:
            draws[estimate] = estimate.draw()
        return draws[estimate]

    def of_parameters(p: Any) -> Any:
        given = delay(p)
        uncertain = isinstance(given, Delay) and given._is_uncertain
        return given._with_moments(remembered) if uncertain else given

    return of_parameters


def _longest(delay: Any, given: Any) -> Any:
    return delay._longest_needed() if given is None and isinstance(delay, Delay) else given
