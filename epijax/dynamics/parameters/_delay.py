"""The distribution of the time from an event to its report."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy import special
from scipy import special as scipy_special

from epijax.dynamics.parameters._delay_estimate import DelayEstimate, in_a_model
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced

if TYPE_CHECKING:
    import xarray as xr

FITTED_FAMILIES = ("gamma", "lognormal", "weibull")

# The first bin by whose end this share has arrived takes all the rest.
_NEARLY_ALL = 0.9999
MOST_BINS = 2000
# A sum of delays is worked out on a lattice, with this many points to a step or to its whole range.
_POINTS_IN_STEP, _POINTS_IN_RANGE = 8, 1024
_POINTS_IN_SD = 32  # of the fixed parts of a sum, where one part is estimated
_MOST_IN_MATRIX = 2**19  # numbers, which take 4 MB
# Negative delays count as none, which may lengthen the mean by this share at most.
_MOST_LENGTHENING = 0.01
OFTEN_NEGATIVE = (
    "is so often negative that counting those values as 0 would lengthen its mean. Nothing comes "
    "before its cause, so give one that is never negative, such as ej.Delay.gamma(mean, sd). A "
    "serial interval can be negative, but the generation interval behind it has the same mean "
    "and a smaller sd."
)


@jax.tree_util.register_pytree_node_class
class Delay:
    """The time from an event to its report, in the data's unit of time.

    Build it with `Delay.gamma`, `lognormal`, `weibull`, `normal`, `uniform` or `erlang`. The mean
    and the width can be sampled parameters. `a + b` is one delay followed by another that is
    independent of it. A normal or uniform delay counts its negative values as 0, and is refused if
    that would add over 1% to its mean.

    `fit_delay` gives an uncertain one. A model that observes through it, or calls its
    `probabilities`, samples `fitted_delay_mean` and `fitted_delay_sd` with that fit as their
    prior. Elsewhere, as in `simulate` and `cdf`, it stands at its estimate.

    Attributes
    ----------
    family, mean, sd
        The distribution's name, mean and standard deviation.
    result
        The fit that a delay of `fit_delay` or `Delay.from_fit` comes from, and else None.
    """

    family: str
    mean: Any
    sd: Any
    result: "xr.DataTree | None" = None
    _estimate: DelayEstimate | None
    _stages: int | None
    _parts: tuple["Delay", ...]

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        raise ModelError(
            "Choose a delay's distribution: ej.Delay.gamma(mean, sd), "
            "ej.Delay.lognormal(mean, sd), ej.Delay.weibull(mean, sd), ej.Delay.normal(mean, sd), "
            "ej.Delay.uniform(mean, half_width) or ej.Delay.erlang(mean, stages)."
        )

    @classmethod
    def gamma(cls, mean: Any, sd: Any) -> "Delay":
        """A gamma distribution with this mean and standard deviation."""
        _check_positive(mean=mean, sd=sd)
        return cls.tree_unflatten(("gamma", None, None), (mean, sd))

    @classmethod
    def lognormal(cls, mean: Any, sd: Any) -> "Delay":
        """A lognormal distribution. The mean and sd are those of the delay, not its logarithm."""
        _check_positive(mean=mean, sd=sd)
        return cls.tree_unflatten(("lognormal", None, None), (mean, sd))

    @classmethod
    def weibull(cls, mean: Any, sd: Any) -> "Delay":
        """A Weibull distribution with this mean and standard deviation."""
        _check_positive(mean=mean, sd=sd)
        return cls.tree_unflatten(("weibull", None, None), (mean, sd))

    @classmethod
    def normal(cls, mean: Any, sd: Any) -> "Delay":
        """A normal distribution with this mean and standard deviation."""
        _check_positive(mean=mean, sd=sd)
        return cls.tree_unflatten(("normal", None, None), (mean, sd))._seldom_negative()

    @classmethod
    def uniform(cls, mean: Any, half_width: Any) -> "Delay":
        """Any time within `half_width` of `mean`, all equally likely."""
        _check_positive(mean=mean, half_width=half_width)
        sd = half_width / math.sqrt(3)
        return cls.tree_unflatten(("uniform", None, None), (mean, sd))._seldom_negative()

    @classmethod
    def erlang(cls, mean: Any, stages: int) -> "Delay":
        """The time to pass through `stages` equal exponential stages, `mean` in all."""
        _check_positive(mean=mean)
        if not isinstance(stages, int | np.integer) or stages < 1:
            raise ModelError(
                f"An Erlang delay needs a fixed whole number of stages, 1 or more, not {stages}. "
                "For any other shape use ej.Delay.gamma(mean, sd)."
            )
        return cls.tree_unflatten(("erlang", int(stages), None), (mean, mean / math.sqrt(stages)))

    @classmethod
    def from_fit(cls, result: "xr.DataTree") -> "Delay":
        """The delay of `fit_delay` again, from its `result`, such as one that `load` opened."""
        family = getattr(result, "attrs", {}).get("delay_family")
        if family not in FITTED_FAMILIES:
            raise ModelError(
                "This is not the fit of a delay. Give the `result` of `ej.fit_delay`, or what "
                '`ej.load("delay.nc")` returns.'
            )
        draws = (np.ravel(result["posterior"][name]) for name in ("delay_mean", "delay_sd"))
        estimate = DelayEstimate.of(*draws)
        delay = cls.tree_unflatten((family, None, estimate), estimate.at(0.0, 0.0))
        delay.result = result
        return delay

    def __add__(self, other: "Delay") -> "Delay":
        if not isinstance(other, Delay):
            raise ModelError(f"Only a delay can be added to a delay, not {other!r}.")
        moments = self.mean + other.mean, (self.sd**2 + other.sd**2) ** 0.5
        parts = *(self._parts or [self]), *(other._parts or [other])
        return self.tree_unflatten(("sum", None, None), (*moments, *parts))

    def cdf(self, time: Any) -> Any:
        """The share reported within `time` of the event."""
        if (parts := self._estimated_and_fixed()) and not is_traced(time):
            estimated, fixed = parts
            step = fixed.sd / _POINTS_IN_SD
            count = max(math.ceil(min(np.max(time) / step, _MOST_IN_MATRIX)), 0) + 1
            if count * max(count, np.size(time)) <= _MOST_IN_MATRIX:
                rest = np.asarray(time)[..., None] - step * np.arange(count)
                return fixed.cdf(rest) @ estimated._censored(step, count)
        xp, functions = _libraries(self, time)
        time = xp.asarray(time, dtype=float)
        positive = xp.where(time > 0, time, 1.0)
        if self.family == "normal":
            return xp.where(time < 0, 0.0, functions.ndtr((time - self.mean) / self.sd))
        if self.family == "uniform":
            share = xp.clip(0.5 + (time - self.mean) / (self.sd * math.sqrt(12)), 0.0, 1.0)
            return xp.where(time < 0, 0.0, share)
        if self.family == "sum":
            step = (self.mean + 20 * self.sd) / _POINTS_IN_RANGE
            shares = xp.append(0.0, xp.cumsum(self._convolved(step, _POINTS_IN_RANGE)))
            edges = np.r_[0.0, np.arange(_POINTS_IN_RANGE) + 0.5]
            share = xp.interp(time / step, edges, shares, right=1.0)
        elif self.family == "lognormal":
            width = xp.sqrt(xp.log1p((self.sd / self.mean) ** 2))
            share = functions.ndtr(xp.log(positive / self.mean) / width + width / 2)
        elif self.family == "weibull":
            share = -xp.expm1(-self._weibull_hazard(positive)[1])
        else:
            shape = self._stages or (self.mean / self.sd) ** 2
            share = _incomplete_gamma(1.0 * shape, positive * shape / self.mean)
        return xp.where(time > 0, share, 0.0)

    def probabilities(self, longest: int | None = None) -> Any:
        """The probabilities that a report is dated 0, 1, 2, ... days after its event.

        They allow for the censoring of both dates: the event is at any time of its day, and the
        report is counted in the day in which it falls. This keeps the delay's mean.

        Parameters
        ----------
        longest
            Longer delays are left out, and the rest are scaled up to a sum of 1. A delay that is
            estimated needs it. By default under 0.01% is left out.
        """
        if self._is_uncertain and in_a_model():
            return self._drawn().probabilities(
                self._longest_needed() if longest is None else longest
            )
        if longest is None:
            if is_traced(self):
                raise ModelError("This delay is estimated, so give it `longest`, such as 30.")
            longest = self._day_of(_NEARLY_ALL)
        shares = self._censored(1.0, checked_longest(longest) + 1)
        if not is_traced(shares) and shares.sum() < 0.5:
            raise ModelError(f"Most of {self} lies past longest={longest}. Raise `longest`.")
        return shares / shares.sum()

    def __repr__(self) -> str:
        if self._parts:
            return " + ".join(map(repr, self._parts))
        if is_traced(self):
            return f"Delay.{self.family}(...)"
        if self._estimate is not None:
            interval = "90% interval {:.3g} to {:.3g}".format(*self._estimate.interval)
            return f"fitted {self.family} (mean {self.mean:.3g}, {interval}; sd {self.sd:.3g})"
        width = {
            "uniform": f"half_width={self.sd * math.sqrt(3):g}",
            "erlang": f"stages={self._stages}",
        }.get(self.family, f"sd={self.sd:g}")
        return f"Delay.{self.family}(mean={self.mean:g}, {width})"

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.mean, self.sd, *self._parts), (self.family, self._stages, self._estimate)

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Delay":
        delay = object.__new__(cls)
        delay.family, delay._stages, delay._estimate = structure
        delay.mean, delay.sd = leaves[:2]
        delay._parts = tuple(leaves[2:])
        return delay

    # The methods below serve the rest of the package.

    @property
    def _is_uncertain(self) -> bool:
        """Whether it, or a part of it, was fitted and has not been drawn yet."""
        return any(part._estimate is not None for part in self._parts or [self])

    def _with_moments(self, choose: Callable[[DelayEstimate], tuple[Any, Any]]) -> "Delay":
        """With this choice of a mean and an sd for each part that was fitted."""
        if self._parts:
            first, *others = (part._with_moments(choose) for part in self._parts)
            return sum(others, first)
        if self._estimate is None:
            return self
        return self.tree_unflatten((self.family, None, None), choose(self._estimate))

    def _drawn(self) -> "Delay":
        """As it is in this run of the model."""
        return self._with_moments(DelayEstimate.draw)

    def _longest_needed(self) -> int | None:
        """Days that hold nearly all of an uncertain delay, unless the model estimates a part."""
        if is_traced(self):
            return None
        # Even a draw that is three standard deviations too long loses no more than 1%.
        long = self._with_moments(lambda estimate: estimate.at(3.0, 1.0))
        return max(self._day_of(_NEARLY_ALL), long._day_of(0.99), 1)

    def _day_of(self, share: float) -> int:
        """The first day by which this share has been reported."""
        arrived = np.cumsum(self._censored(1.0, MOST_BINS))
        if arrived[-1] < share:
            raise ModelError(
                f"{self} spans over {MOST_BINS} days. Check its unit, or give it `longest`."
            )
        return int(np.searchsorted(arrived, share))

    def _is_often_negative(self) -> Any:
        if self.family not in ("normal", "uniform"):
            return sum(part._is_often_negative() for part in self._parts) > 0
        end = self.mean + 10 * self.sd
        return end - self._area(end)[0] > (1 + _MOST_LENGTHENING) * self.mean

    def _seldom_negative(self) -> "Delay":
        if not is_traced(self) and self._is_often_negative():
            raise ModelError(f"{self} {OFTEN_NEGATIVE}")
        return self

    def _bins(self, step: float, most: int) -> Any:
        """The share of a step's events that is reported 0, 1, 2, ... steps later.

        Each delay is rounded to whole steps. What comes after `most` bins is left out, so the sum
        can be under 1. A fixed delay gives a NumPy array without its trailing zeros.
        """
        arrived = self.cdf((np.arange(most) + 0.5) * step)
        if is_traced(arrived):
            # Cutting the tail here would make the likelihood jump as the parameters move.
            return jnp.diff(arrived, prepend=0.0)
        arrived = np.where(arrived >= _NEARLY_ALL, 1.0, arrived)
        return np.diff(arrived, prepend=0.0)[: np.searchsorted(arrived, 1.0) + 1]

    def _censored(self, step: Any, count: int) -> Any:
        """As `_bins`, for an event at any time in its step (Park and others, 2024)."""
        xp = _libraries(self, step)[0]
        parts, size = self._estimated_and_fixed(), count * _POINTS_IN_STEP
        if parts and not is_traced(step) and count * size <= _MOST_IN_MATRIX:
            estimated, fixed = parts
            return fixed._from_lattice(step, count) @ estimated._censored(
                step / _POINTS_IN_STEP, size
            )
        if self._parts:
            fine = self._convolved(step / _POINTS_IN_STEP, count * _POINTS_IN_STEP)
            fine, late = fine.reshape(count, -1), np.arange(_POINTS_IN_STEP) / _POINTS_IN_STEP
            return fine @ (1 - late) + xp.append(0.0, fine[:-1] @ late)
        areas = xp.concatenate([np.zeros(2), self._area(step * np.arange(1.0, count + 1))])
        return xp.maximum(xp.diff(areas, 2) / step, 0.0)

    def _estimated_and_fixed(self) -> tuple["Delay", "Delay"] | None:
        """Of a sum with one estimated part: that part, and the sum of the others.

        The fixed ones then make a matrix, which takes a fraction of the time of a convolution.
        """
        estimated = [part for part in self._parts if is_traced(part)]
        if len(estimated) != 1:
            return None
        first, *others = (part for part in self._parts if not is_traced(part))
        return estimated[0], sum(others, first)

    def _from_lattice(self, step: float, count: int) -> np.ndarray:
        """The chance that it ends in each step, if it starts at each point of the lattice."""
        size = count * _POINTS_IN_STEP
        fixed = self._convolved(step / _POINTS_IN_STEP, size)
        # Each point is shared between the steps on either side.
        nearness = 1 - np.abs(np.arange(-_POINTS_IN_STEP, _POINTS_IN_STEP + 1)) / _POINTS_IN_STEP
        lags = _POINTS_IN_STEP * np.arange(1, count + 1)[:, None] - np.arange(size)
        return np.convolve(fixed, nearness)[np.maximum(lags, 0)]

    def _convolved(self, step: Any, count: int) -> Any:
        xp, (first, *others) = _libraries(self, step)[0], self._parts or [self]
        shares = first._censored(step, count)
        for part in others:
            shares = xp.convolve(shares, part._censored(step, count))[:count]
        return shares

    def _area(self, time: Any) -> Any:
        """The integral of `cdf` from 0 to a positive `time`."""
        (xp, functions), mean, sd = _libraries(self, time), self.mean, self.sd
        if self.family in ("normal", "uniform"):
            z = (xp.append(0.0, time) - mean) / sd
            if self.family == "normal":
                area = z * functions.ndtr(z) + xp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            else:
                end = math.sqrt(3)
                area = xp.where(z > end, z, xp.maximum(z + end, 0.0) ** 2 / (4 * end))
            return sd * (area[1:] - area[0])
        # By parts, it takes the share of the mean that comes from delays up to `time`.
        arrived = self.cdf(time)
        if self.family == "lognormal":
            width = xp.sqrt(xp.log1p((sd / mean) ** 2))
            share = functions.ndtr(xp.log(time / mean) / width - width / 2)
        elif self.family == "weibull":
            inverse_shape, hazard = self._weibull_hazard(time)
            share = _incomplete_gamma(1 + inverse_shape, hazard)
        else:
            shape = self._stages or (mean / sd) ** 2
            x = time * shape / mean
            share = arrived - xp.exp(shape * xp.log(x) - x - functions.gammaln(shape + 1.0))
        return time * arrived - mean * share

    def _weibull_hazard(self, time: Any) -> tuple[Any, Any]:
        """One over the shape, and the cumulative hazard."""
        xp, functions = _libraries(self, time)
        wanted = xp.log1p((self.sd / self.mean) ** 2)
        inverse = (self.sd / self.mean) ** 1.086  # Newton's method starts within a few per cent
        for _ in range(5):
            pair = 1 + inverse * np.array([1.0, 2.0]).reshape(2, *[1] * np.ndim(inverse))
            logs, slopes = functions.gammaln(pair), functions.digamma(pair)
            inverse = inverse - (logs[1] - 2 * logs[0] - wanted) / (2 * (slopes[1] - slopes[0]))
        log_hazard = (xp.log(time / self.mean) + functions.gammaln(1 + inverse)) / inverse
        return inverse, xp.exp(xp.minimum(log_hazard, 6.0))


def checked_longest(longest: Any) -> int:
    if not (isinstance(longest, int | np.integer) and 0 <= longest < MOST_BINS):
        raise ModelError(f"`longest` must be a whole number under {MOST_BINS}, not {longest}.")
    return int(longest)


def checked_probabilities(values: Any, what: str) -> Any:
    """Those of 0, 1, 2, ... days, scaled to a sum of 1. Estimated ones are NaN if they are wrong.

    A Series is read by its index.
    """
    xp = _libraries(values)[0]
    try:
        shares = xp.asarray(values, float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not 0 < len(shares) <= MOST_BINS:
        raise ModelError(
            f"{what} must be a delay, such as ej.Delay.gamma(5.0, 2.0), or a list of the "
            f"probabilities of 0, 1, 2, ... days, up to {MOST_BINS} of them."
        )
    if isinstance(values, pd.Series):
        days = values.index
        if not (days.is_unique and days.isin(range(MOST_BINS)).all()):
            raise ModelError(f"{what} is a Series, so its index must be distinct numbers of days.")
        shares = np.bincount(days.astype(int), shares)
    total = shares.sum()
    valid = xp.all(shares >= 0) & (xp.abs(total - 1) <= 0.005)  # published tables are rounded
    if not is_traced(shares) and not valid:
        fault = f"add up to {total:.4g}" if np.all(shares >= 0) else "hold a negative value or NaN"
        raise ModelError(
            f"{what} has probabilities that {fault}. They must be 0 or more and add up to 1: "
            "divide them by their sum, or for a mean and sd give ej.Delay.gamma(mean, sd)."
        )
    return shares / xp.where(valid, total, np.nan)


def _libraries(*values: Any) -> tuple[Any, Any]:
    """Fixed delays stay in NumPy and SciPy, so that they add nothing to a model's compiled code."""
    return (jnp, special) if is_traced(values) else (np, scipy_special)


def _incomplete_gamma(shape: Any, x: Any) -> Any:
    return (_gammainc if is_traced(shape) else _libraries(x)[1].gammainc)(shape, x)


def _check_positive(**values: Any) -> None:
    for name, value in values.items():
        if np.shape(value) or not (is_traced(value) or 0 < value < np.inf):
            raise ModelError(f"A delay's `{name}` must be one positive number, not {value}.")


@jax.custom_jvp
def _gammainc(shape: Array, x: Array) -> Array:
    """JAX's own has no second derivative in `shape`, which the search for a mode needs."""
    return special.gammainc(shape, x)


@_gammainc.defjvp
def _gammainc_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    shape, x = jnp.broadcast_arrays(*primals)
    h = jnp.finfo(x.dtype).eps ** 0.25 * jnp.minimum(shape, jnp.sqrt(shape))
    offsets = jnp.array([-1.0, 0.0, 1.0]).reshape(3, *[1] * x.ndim)
    below, value, above = _gammainc(shape + h * offsets, x)
    density = jnp.exp((shape - 1) * jnp.log(x) - x - special.gammaln(shape))
    return value, (above - below) / (2 * h) * tangents[0] + density * tangents[1]
