"""Which strata share a flow's gamma noise, and its intensity for each separate draw."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from epijax.dynamics.compartments._flows import Flow
from epijax.dynamics.ode._ode import fitted_to
from epijax.dynamics.parameters._labels import Strata, by_stratum
from epijax.runtime._errors import ModelError, unknown_name


class Noise:
    """The noise of one flow. `shape` is that of the strata, with 1 for each `shared` dimension."""

    def __init__(self, name: str, flow: Flow, strata: Strata) -> None:
        self.place, self._strata = f"The noise of flow `{name}`", strata
        self.shared = _shared_dimensions(name, flow.shared_noise, strata)
        self.shape = tuple(1 if dim in self.shared else len(strata[dim]) for dim in strata)

    def intensity(self, value: Any) -> Array:
        """σ for each separate draw, from what the user gave."""
        strata = self._strata
        spread = by_stratum(value, strata, self.place)
        everywhere = fitted_to(spread, tuple(map(len, strata.values())), self.place)
        for dim in self.shared:
            if _varies_with(dim, value, strata, self.place):
                raise ModelError(
                    f"{self.place} has a value for each `{dim}`, but `shared_noise` gives them all "
                    f"one draw. Give one value for every `{dim}`, or do not share it over `{dim}`."
                )
        return everywhere[tuple(slice(size) for size in self.shape)]


def _varies_with(dim: str, value: Any, strata: Strata, place: str) -> bool:
    """Whether `value` has an entry for each label of `dim`, or as a dict names one of them."""
    if len(strata[dim]) == 1:
        return False
    if not isinstance(value, Mapping):
        sizes = jnp.asarray(by_stratum(value, strata, place)).shape
        return dict(zip(reversed(list(strata)), reversed(sizes), strict=False)).get(dim, 1) > 1
    for key, entry in value.items():
        labels = set(key if isinstance(key, tuple) else [key])
        rest = {name: own for name, own in strata.items() if labels.isdisjoint(own)}
        if dim not in rest or _varies_with(dim, entry, rest, place):
            return True
    return False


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
