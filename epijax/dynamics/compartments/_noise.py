"""A flow's gamma white noise, which strata may share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from epijax.dynamics.compartments._flows import Flow
from epijax.dynamics.parameters._labels import Strata
from epijax.dynamics.random._draws import Draws
from epijax.runtime._errors import unknown_name


class Noise:
    """The noise of one flow. It has one draw for all the labels of the `shared` dimensions."""

    def __init__(self, name: str, flow: Flow, strata: Strata) -> None:
        self.place = f"The noise of flow `{name}`"
        self.shared = _shared_dimensions(name, flow.shared_noise, strata)
        self._axes = tuple(axis for axis, dim in enumerate(strata) if dim in self.shared)

    def factor(self, sigma: Array, span: Any, draws: Draws) -> Array:
        """What multiplies each stratum's rate in one step: of mean 1 and variance σ² / `span`.

        Strata that share a draw take it at their largest σ. One with a smaller σ has that part of
        its rate noisy, and the rest steady. A negative σ gives NaN.
        """
        sigma = jnp.where(sigma >= 0, sigma, jnp.nan)
        largest = sigma.max(axis=self._axes, keepdims=True)
        largest = jnp.where(largest == 0, 1.0, largest)
        size, noisy = span / largest**2, jnp.where(sigma == largest, 1.0, sigma / largest)
        return noisy * (draws.gamma(size) / size) + (1 - noisy)


def _shared_dimensions(name: str, given: Any, strata: Strata) -> tuple[str, ...]:
    if isinstance(given, str | list | tuple):
        dims = (given,) if isinstance(given, str) else tuple(given)
    else:
        dims = tuple(strata) if given else ()
    for dim in dims:
        if dim not in list(strata):
            what = f"`shared_noise` of the flow `{name}` names"
            raise unknown_name(what, dim, "dimensions of the strata", strata)
    return dims
