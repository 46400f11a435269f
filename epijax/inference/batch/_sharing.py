"""One trace of a model for all data sets of a shape, and padding that makes shapes agree."""

import uuid
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from epijax.data._observations import Observations
from epijax.data._watched import Watched
from epijax.dynamics.parameters._calendar import Seasonal, Weekdays
from epijax.dynamics.parameters._parameters import TimeVarying
from epijax.dynamics.parameters._steps import Piecewise
from epijax.inference.batch._frames import Frames
from epijax.program._density import Density, is_numeric
from epijax.program._sites import discover
from epijax.runtime._compile import remembered
from epijax.runtime._errors import silenced

# Others, such as the completeness of the last reports, are placed by the rows of the data.
_IGNORE_ROWS = (Piecewise, Seasonal, Weekdays)
# A walk that runs on for longer without data would be harder to sample than to compile anew.
_MOST_LENGTHENING = 1.5


def padded_length(rows: int) -> int:
    """A multiple of 8, and past 64 one of four lengths for each doubling."""
    step = max(8, 2 ** (rows.bit_length() - 3))
    return -(-rows // step) * step


class Traces:
    """Makes a model's densities. Each data set is checked, and each shape is traced once.

    `length` gives the number of rows that so many are padded to.
    """

    def __init__(
        self, model: Callable[..., Any], length: Callable[[int], int] = padded_length
    ) -> None:
        self._model, self._length, self._token = model, length, uuid.uuid4()
        self._frames = Frames(model)

    def density(self, data: Any, *, pad: bool = True) -> Density:
        sites = self._frames.sites(data)
        with silenced():
            rows = self.rows(data, sites.trace.prepared) if pad else data
            shape = shape_of((rows, sites.trace.prepared))
            traced = self._once(shape, lambda: Density(self._model, rows))
            if shape is None or traced.holds_data:
                self._frames.forget()
                return traced if traced.data is data else Density(self._model, data)
        return traced.rebound(sites, rows)

    def rows(self, data: Any, prepared: Any) -> Any:
        """The data with their padding, unless that would change the posterior."""
        rows = padded(data, self._length(len(data))) if isinstance(data, Observations) else data
        if rows is data:
            return data
        own = shape_of((data, prepared))
        return rows if self._once(own and ("pads", own), lambda: self._pads(data, rows)) else data

    def _once(self, key: Hashable, build: Callable[[], Any]) -> Any:
        return build() if key is None else remembered((self._token, key), build)

    def _pads(self, data: Observations, rows: Observations) -> bool:
        """Whether missing rows at the end leave the posterior as it is.

        They do if only `observe_ode` sees the rows. A prior that ends at `data.times[-1]`, or the
        peak of the path that `observe_ode` returns, would change. A solve that fails in the padding
        is NaN, which the fit notices; a negative R there would rule a draw out with no sign.
        """
        watched = Watched(rows)
        try:
            long = discover(lambda _: self._model(watched), rows, outline=True)
        except Exception:  # the model took the real data, so the padding is to blame
            return False
        short = discover(self._model, data, outline=True)
        placed = [one.parameters for one in long.trace.likelihoods if one.parameters]
        values = [value for parameters in placed for value in parameters.values.values()]
        return (
            not watched.seen
            and all(type(x) in _IGNORE_ROWS for x in values if isinstance(x, TimeVarying))
            and (long.latent, long.deterministic) == (short.latent, short.deterministic)
        )


def padded(data: Observations, length: int) -> Observations:
    """With missing rows up to `length`, where the series are regular enough to go on."""
    extra = length - len(data)
    schedules = data._schedules.values()
    if not extra or data.covariates or any(each.lengths is None for each in schedules):
        return data
    # Half a step more allows for months of unequal length.
    longer = data._extended((extra + 0.5) * min(each.step for each in schedules))
    return longer if len(longer) == len(data) + extra else data


def of_few_lengths(data: Mapping[Any, Any]) -> dict[Any, Any]:
    """With the shorter data sets padded to the length of a longer one."""
    lengths = {len(each) for each in data.values() if isinstance(each, Observations)}
    goals, goal = {}, 0
    for length in sorted(lengths, reverse=True):
        if not goal or goal > _MOST_LENGTHENING * length:
            goal = length
        goals[length] = goal
    return {
        name: padded(each, goals[len(each)]) if isinstance(each, Observations) else each
        for name, each in data.items()
    }


def shape_of(tree: Any) -> Hashable:
    """Equal for data that one trace serves, and None where that cannot be told."""
    leaves, structure = jax.tree.flatten(tree)
    described: list[Any] = []
    for leaf in leaves:
        if is_numeric(leaf):
            described.append((np.shape(leaf), leaf.dtype))
        elif isinstance(leaf, str | int | float):
            described.append(repr(leaf))
        else:
            return None
    return structure, tuple(described)
