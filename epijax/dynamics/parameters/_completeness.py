"""Counts that are not yet complete, for a model that corrects them itself."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.data._completion import revised_series
from epijax.data._observations import Observations
from epijax.dynamics.parameters._parameters import ByLabel, Parameters, TimeVarying
from epijax.dynamics.parameters._steps import stacked
from epijax.program._corrections import correction_of, note_correction
from epijax.program._late import Late, learnt_of, sampled_shares
from epijax.program._request import current_request
from epijax.runtime._errors import DataError, ModelError, unknown_name
from epijax.runtime._jaxprs import Traced, is_traced


@dataclass
class Replay:
    """Tells `completeness` that a model's data are earlier rows of `whole`."""

    whole: Observations
    offset: float | None  # the time in `whole` of the model's time 0; None for an earlier vintage
    incomplete: set[float] = field(default_factory=set)  # times in `whole`, as the model has it

    def of(self, model: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(model)
        def replayed(data: Observations) -> Any:
            token = _replay.set(self)
            try:
                return model(data)
            finally:
                _replay.reset(token)

        return replayed


_replay: ContextVar[Replay | None] = ContextVar("epijax_replay", default=None)


def completeness(shares: Any, *, series: str | None = None) -> TimeVarying:
    """The share of each count that has been reported so far, to put in `params`.

    It is 1 except on the last rows of the fitted data, so a forecast is not scaled down. Multiply
    the mean by it in `observe`.

    Data with vintages are corrected without it, and a series whose distribution reads it is not
    corrected again. `ej.completeness([1.0])`, called first in a model, takes the counts as final.

    Parameters
    ----------
    shares
        The completeness of the last rows, oldest first, such as `[0.8, 0.5, 0.2]`. Or the model's
        `data`, if they have vintages: the shares are then those of `learn_revisions`, and their
        errors are the parameter `{series}_revisions`. Called with `data.times`, it gives them all.
    series
        The series that it is for. Only the rows on which this series is due are counted.
    """
    if isinstance(shares, Observations):
        return _learnt(shares, series)
    with jax.ensure_compile_time_eval():
        levels, axes = stacked(shares, "The shares of `completeness`")
    if not is_traced(levels) and not np.all((np.asarray(levels) > 0) & (np.asarray(levels) <= 1)):
        raise ModelError(
            f"The shares of `completeness` must be over 0 and at most 1; got {shares}. To leave "
            "counts out altogether, make them missing (NaN)."
        )
    # Other shares without a series are for those that read them, which only `observe` can tell.
    if series is not None or not is_traced(levels) and np.all(np.asarray(levels) == 1):
        note_correction(series)
    varying = Completeness(levels, series, None)
    return ByLabel(varying, axes) if axes else varying


def _learnt(data: Observations, series: str | None) -> "Completeness":
    if data._vintages is None or series is None and len(data.names) > 1:
        revised_series(data, series)  # says what is lacking
    name = series or data.names[0]
    share, left = np.ones(data[name].shape), None
    if (noted := correction_of(name)) and noted.series is None and not noted.warning:
        return Completeness(jnp.asarray(share), name, data._times)  # all counts are taken as final
    if drawn := sampled_shares(data, name, lambda: learnt_of(data, name)):
        learnt, share = drawn
        # Each value's own error, and those of which nothing is due, are left to the likelihood.
        is_due = learnt.shares.share > 0
        left = Late.of(learnt, is_due * 1.0, learnt.shares.own, in_model=True)
    note_correction(name, left)
    return Completeness(jnp.asarray(share), name, data._times)


def has_completeness(
    parameters: Parameters | None, series: str, distribution: Callable[[], Any] | None = None
) -> bool:
    """Whether one among them corrects this series. It may have been made outside the model.

    `distribution` builds that of one row. One that it reads counts, whatever series that names.
    """
    if parameters is None:
        return False
    given = {n: x.varying if isinstance(x, ByLabel) else x for n, x in parameters.given.items()}
    named = {name: x.series for name, x in given.items() if isinstance(x, Completeness)}
    if not named or series in named.values():
        return bool(named)
    if distribution is None:
        return None in named.values()

    def arrays(shares: dict[str, Any]) -> list[Any]:
        with parameters.holding(shares):
            return jax.tree.leaves(distribution())

    shares = {name: x(0.0) for name, x in parameters.varying.items() if name in named}
    return any(Traced(arrays, shares).sources(({name: name for name in shares},)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Completeness(TimeVarying):
    levels: Array
    series: str | None = field(metadata={"static": True})
    times: tuple[float, ...] | None = field(metadata={"static": True})

    @property
    def by_row(self) -> bool:
        return True

    def __call__(self, t: Any) -> Any:
        if self.times is None:
            raise ModelError("Put `completeness` in `params` and read it through `p`.")
        t = jnp.asarray(t)[..., None]
        here = jnp.abs(t - np.array(self.times)) < 1e-10 * (1 + jnp.abs(t))
        incomplete = jnp.expand_dims(here.any(axis=-1), range(1 - self.levels.ndim, 0))
        return jnp.where(incomplete, jnp.asarray(self.levels)[jnp.argmax(here, axis=-1)], 1.0)

    def on(self, data: Observations | None, end: float) -> "Completeness":
        if self.times is not None:
            return self
        data = current_request().original or data
        if data is None:
            raise DataError("`completeness` needs data, to know which rows are the last.")
        if replay := _replay.get():
            latest = self._last_times(replay.whole)
            replay.incomplete.update(latest.tolist())
        if replay and replay.offset is not None:
            # The rows before an origin have long been complete, unless they are among the last.
            times = latest - replay.offset
            times[times > data.times[-1]] = np.inf
        else:
            times = self._last_times(data)
        return Completeness(self.levels, self.series, tuple(times.tolist()))

    def _last_times(self, data: Observations) -> np.ndarray:
        if self.series is not None and self.series in data:
            times = data.times[data._due(self.series)]
        elif self.series is not None and any(name.strip() for name in data.names):
            raise unknown_name("`completeness` names", self.series, "series", data.names)
        else:
            times = data.times
        if len(times) < len(self.levels):
            raise DataError(f"`completeness` has {len(self.levels)} shares for {len(times)} rows.")
        return times[-len(self.levels) :]
