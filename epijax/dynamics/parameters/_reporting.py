"""From a flow to its reports: delays, and counts that are not yet complete."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from epijax.data._completion import checked_completion, revised_series
from epijax.data._observations import Observations
from epijax.dynamics.parameters._cells import Cells, estimated_cells, fixed_cells, rounded
from epijax.dynamics.parameters._delay import (
    MOST_BINS,
    OFTEN_NEGATIVE,
    Delay,
    checked_probabilities,
)
from epijax.dynamics.parameters._parameters import ByLabel, Parameters, TimeVarying
from epijax.dynamics.parameters._steps import stacked
from epijax.program._request import current_request
from epijax.runtime._errors import DataError, ModelError, ModelWarning, unknown_name, warn
from epijax.runtime._jaxprs import is_traced

_MOST_CUT_OFF = 0.05


@dataclass(frozen=True)
class Delayed:
    """A flow as it comes to be reported, for the `delayed` of a process.

    `observe` reads it like a flow. It is the number expected in the window, given who has passed
    through the flow, so it need not be whole.

    Parameters
    ----------
    flow
        The name of a flow or an event.
    delay
        A `Delay`, the probabilities of 0, 1, 2, ... days, or a function of `p` that returns either.
    longest
        Longer delays count as this long. A `Delay` that is estimated needs it.
    past
        Whether people who passed through the flow before `t0` are still to be reported. Their
        number follows from the initial state. Give False if nothing happened before `t0`.
    """

    flow: str
    delay: Any
    _: KW_ONLY
    longest: float | None = None
    past: bool = True


def check_delayed(name: str, delayed: Any, flows: Any, dt: float | None = None) -> None:
    """`dt` is the step to which the user has asked for delays to be rounded."""
    what, step = f"`{name}` in `delayed`", dt or 1.0
    if not isinstance(delayed, Delayed):
        raise ModelError(f'Declare {what} as ej.Delayed("flow", ej.Delay.gamma(mean, sd)).')
    if delayed.flow not in flows:
        raise unknown_name(f"{what} names", delayed.flow, "flows", flows)
    if not isinstance(delayed.past, bool | np.bool_):
        raise ModelError(f"The `past` of {what} must be True or False, not {delayed.past!r}.")
    delay, longest = delayed.delay, delayed.longest
    if not (isinstance(delay, Delay) or callable(delay)):
        _daily(name, delay, longest, dt)
        return
    fixed = isinstance(delay, Delay) and not is_traced(delay)
    if longest is None and not fixed:
        raise ModelError(f"The delay of {what} is estimated, so give it `longest`, such as 30.")
    if longest is not None and not (longest >= (dt or 0) and 0 < longest < MOST_BINS * step):
        raise ModelError(
            f"The `longest` of {what} is {longest}; it must be from {dt or 0:g} to "
            f"{MOST_BINS * step:g}."
        )
    if isinstance(delay, Delay) and fixed:
        if longest is None and delay.cdf((MOST_BINS - 0.5) * step) < 0.9999:
            raise ModelError(
                f"The delay of {what} spans over {MOST_BINS} steps of dt={step:g}. Check its unit, "
                "raise `dt`, or give it `longest`."
            )
        if dt is not None and delay.mean < 0.9 * dt:
            warn(
                f"The delay of {what} has a mean of {delay.mean:g}, but is rounded to steps of "
                f"dt={dt:g}. Give the process a smaller `dt`, or none.",
                ModelWarning,
            )


def delay_cells(name: str, delayed: Delayed, parameters: Parameters, dt: float | None) -> Cells:
    """A delay in cells of length `dt`, or else of a length that suits it."""
    delay, longest, what = delayed.delay, delayed.longest, f"The delay of `{name}`"
    estimated = callable(delay) or is_traced(delay)
    if callable(delay):
        delay = delay(parameters.at(None, what))
    if not isinstance(delay, Delay):
        cells = Cells(_daily(name, delay, longest, dt), 1.0)
    elif dt is not None:
        cells = rounded(delay, longest, dt)
    elif estimated and longest is not None:
        cells = estimated_cells(delay, longest)
    else:
        cells = fixed_cells(delay, longest)
    check_longest(what, delay, longest, parameters, cells.length)
    return cells


def check_longest(
    what: str, delay: Any, longest: float | None, parameters: Parameters, dt: float = 1.0
) -> None:
    if longest is None:
        return
    if isinstance(delay, Delay):
        parameters.doubt(delay._is_often_negative(), f"{what} {OFTEN_NEGATIVE}")
        later = 1 - delay.cdf(longest + dt / 2)
    else:
        later = checked_probabilities(delay, what)[round(longest) + 1 :].sum()
    share = f"over {_MOST_CUT_OFF:.0%}" if is_traced(later) else f"{later:.0%}"
    parameters.doubt(
        later > _MOST_CUT_OFF,
        f"{what} has {share} of its mass beyond longest={longest:g}, so it acts as a shorter one. "
        "Raise `longest`.",
    )


def _daily(name: str, probabilities: Any, longest: float | None, dt: float | None) -> Any:
    shares = checked_probabilities(probabilities, f"The delay of `{name}`")
    if dt not in (None, 1):
        raise ModelError(
            f"The delay of `{name}` is given by day, so it needs dt=1, or no `dt`, not {dt:g}."
        )
    return shares if longest is None else cut_off(shares, round(longest))


def cut_off(shares: Any, longest: int) -> Any:
    """Probabilities in which all that is later than `longest`, or left out, counts as that."""
    xp: Any = jnp if is_traced(shares) else np
    if len(shares) <= longest:
        return shares
    return xp.append(shares[:longest], xp.maximum(1 - shares[:longest].sum(), 0.0))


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

    Parameters
    ----------
    shares
        The completeness of the last rows, oldest first, such as `[0.8, 0.5, 0.2]`. Or the model's
        `data`, if they have vintages: the shares are then those of `learn_revisions`, and their
        errors are the parameter `{series}_revisions`. Called with `data.times`, it gives them all.
    series
        Count only the rows on which this series is due, where the series differ in frequency.
    """
    if isinstance(shares, Observations):
        return _learnt(shares, revised_series(shares, series))
    with jax.ensure_compile_time_eval():
        levels, axes = stacked(shares, "The shares of `completeness`")
    if not is_traced(levels) and not np.all((np.asarray(levels) > 0) & (np.asarray(levels) <= 1)):
        raise ModelError(
            f"The shares of `completeness` must be over 0 and at most 1; got {shares}. To leave "
            "counts out altogether, make them missing (NaN)."
        )
    varying = Completeness(levels, series, None)
    return ByLabel(varying, axes) if axes else varying


def _learnt(data: Observations, series: str) -> "Completeness":
    found = checked_completion(data, series)
    errors = dist.Normal().expand(found.sd.shape).to_event(found.sd.ndim)
    shares = jnp.exp(-found.mean - found.sd * numpyro.sample(f"{series}_revisions", errors))
    return Completeness(shares, series, tuple(found.times.tolist()))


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
