"""The default steps under a scenario, cut where they are without it.

A step that ended at the scenario's start would shift the random numbers of the steps after it, and
two runs would differ by chance even if nothing had changed. So the step that holds such a jump
takes the parameter's mean over its length, as a step of a fixed `dt` does.
"""

import copy
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.dynamics.parameters._past import margin
from epijax.dynamics.stochastic._adaptive import AdaptiveSteps

# A smooth curve is read at the start of each part, which lags it by a sixteenth of one step.
_PARTS = 8


class PairedSteps(AdaptiveSteps):
    """`steps`, which stop only where those of `factual` do."""

    def __init__(self, steps: AdaptiveSteps, factual: AdaptiveSteps) -> None:
        super().__init__(steps.process, steps.parameters, steps.parts)
        self._factual = factual
        self._own_breaks = {name: x.breaks for name, x in self.parameters.varying.items()}

    def breaks(self) -> list[Array]:
        return self._factual.breaks()

    def during(self, t: Any, span: Any) -> AdaptiveSteps:
        values = {}
        for name, value in self.parameters.varying.items():
            breaks = self._own_breaks[name]
            jumps = jnp.any((breaks > t + margin(t)) & (breaks < t + span - margin(t + span)))
            values[name] = _InStep(value, self._factual.parameters, name, t, span, jumps)
        steps = copy.copy(self)
        steps.parameters = self.parameters.replaced(values)
        steps.transfers = self.transfers.given_parameters(steps.parameters)
        return steps


@dataclass(frozen=True, eq=False)
class _InStep(TimeVarying):
    """A parameter within one step: its mean there, if a scenario makes it jump."""

    value: TimeVarying
    factual: Parameters
    name: str
    t: Any
    span: Any
    jumps: Array

    def __call__(self, t: Any) -> Any:
        part = self.span / _PARTS

        def means(start: Array) -> tuple[Any, Any]:
            unchanged = self.factual.at(start, "The scenario", part)[self.name]
            return self.value.average(start, part), jnp.asarray(unchanged, float)

        starts = self.t + part * np.arange(_PARTS)
        mean, unchanged = (x.mean(axis=0) for x in jax.vmap(means)(starts))
        is_changed = ~jnp.isclose(mean, unchanged, rtol=1e-12, atol=0)
        return jnp.where(self.jumps & is_changed, mean, self.value(t))
