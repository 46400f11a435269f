"""A delay cut into cells of time, and the reports that wait in them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.parameters._delay import MOST_BINS, Delay
from epijax.runtime._jaxprs import is_traced

# Rounding to cells of length c inflates a flow that grows at the rate r by (r c)² / 24. With
# three cells to the mean, that is under 1% for a flow that quadruples during the delay.
_CELLS_IN_MEAN = 3
_CELLS_IN_LONGEST = 4 * _CELLS_IN_MEAN  # as `longest` is seldom over four times the mean
_MEAN_ERROR = 0.01
_NEGLIGIBLE = 1e-4  # the share of a delay that is left out of its tail


class Cells(NamedTuple):
    """The `shares` that are reported 0, 1, 2, ... times `length` late. They add up to 1."""

    shares: Any
    length: float

    @property
    def reach(self) -> float:
        return len(self.shares) * self.length


def rounded(delay: Delay, longest: float | None, length: float) -> Cells:
    """Each delay rounded to whole cells."""
    if longest is None:
        return Cells(delay._bins(length, MOST_BINS), length)
    arrived = delay.cdf((np.arange(round(longest / length)) + 0.5) * length)
    xp: Any = jnp if is_traced(arrived) else np
    return Cells(xp.diff(arrived, prepend=0.0, append=1.0), length)


def fixed_cells(delay: Delay, longest: float | None) -> Cells:
    """In the longest cells of 1, 1/2, 1/4, ... for which rounding does no harm."""
    length = 1.0
    while True:
        cells = rounded(delay, longest, length)
        short = length * _CELLS_IN_MEAN <= min(delay.mean, longest or np.inf)
        if short and _keeps_mean(delay, length) or 2 * len(cells.shares) >= MOST_BINS:
            return cells
        length /= 2


def _keeps_mean(delay: Delay, length: float) -> bool:
    """Against far shorter cells, which leave out the same tail."""
    coarse = delay._bins(length, MOST_BINS)
    fine = delay._bins(length / 16, 16 * len(coarse))
    means = coarse @ np.arange(len(coarse)), fine @ np.arange(len(fine)) / 16
    return bool(abs(means[0] - means[1]) < _MEAN_ERROR * means[1])


def shares_by_step(delay: Delay, step: float, most: int) -> Any:
    """As `Delay._bins`, for steps that were not chosen to suit the delay. It keeps the mean."""
    shares = delay._bins(step, most)
    if not is_traced(shares):
        return shares if _keeps_mean(delay, step) else delay._censored(step, most)
    whole = Cells(jnp.append(shares, jnp.maximum(1 - shares.sum(), 0.0)), step)
    return _with_mean(whole, delay).shares[:most]


def estimated_cells(delay: Delay, longest: float) -> Cells:
    """Their number cannot follow an estimate, so `longest` sets their length."""
    length = min(2.0 ** np.floor(np.log2(longest / _CELLS_IN_LONGEST)), 1.0)
    return _with_mean(rounded(delay, longest, float(length)), delay)


def _with_mean(cells: Cells, delay: Delay) -> Cells:
    """Undo what rounding does to the mean of a delay that is short or narrow beside a cell."""
    shares, length = cells
    xp: Any = jnp if is_traced(shares) else np
    lacking = delay.mean / length - shares @ np.arange(len(shares))
    # Where the last cell holds a tail, the mean is short because of `longest`, as was asked.
    lacking = lacking * xp.exp(-shares[-1] / _NEGLIGIBLE)
    later = xp.clip(lacking, 0.0, 1.0) * shares[:-1]
    sooner = xp.clip(-lacking / xp.maximum(1 - shares[0], _NEGLIGIBLE), 0.0, 1.0) * shares[1:]
    return Cells(shares - xp.diff(later - sooner, prepend=0.0, append=0.0), length)


def place_in_cell(t: Any, length: float) -> tuple[Array, Array]:
    """The number of the cell that holds `t`, and the share of it that has gone by."""
    number = jnp.floor(t / length + 1e-6)  # rounding error must not leave `t` just short of a cell
    return number, jnp.maximum(t / length - number, 0.0)


def first_queue(cells: Cells, earlier: Array, gone: Array) -> Array:
    """The queue that `earlier` leaves: the people of the present cell so far, the one before, ...

    `gone` is the share of the present cell that has gone by.
    """
    size = len(cells.shares)
    xp: Any = jnp if is_traced(cells.shares) else np
    lags = np.arange(size)[:, None] + np.arange(size)
    waiting = xp.concatenate([np.zeros(1), cells.shares[1:], np.zeros(size)])
    queue = jnp.tensordot(waiting[lags], earlier, 1)
    return queue.at[0].multiply(1 - gone)


def queued(
    queue: Array, shares: Any, amount: Array, t: Any, span: Any, length: float
) -> tuple[Array, Array]:
    """The queue after `amount` joins it evenly over a step, and the reports that left meanwhile.

    `queue[k]` is due evenly over the k-th cell from the present one, or over what is left of it.
    """
    (first, begun), (last, gone) = place_in_cell(t, length), place_in_cell(t + span, length)
    crossed, places = last - first, np.arange(len(queue))
    shift = jnp.minimum(crossed, len(queue)).astype(int)

    def by_cell(values: Any) -> Any:
        return values.reshape(-1, *[1] * amount.ndim)

    def shifted(values: Array) -> Array:
        return values.at[places + shift].get(mode="fill", fill_value=0.0)

    # Of those who join in the step's first cell, in its whole cells, and in its last.
    waiting = jnp.where(places > 0, shares, 0.0)
    onwards = jnp.cumsum(waiting[::-1])[::-1]
    joining = (1 - begun) * shifted(waiting) + onwards - waiting - shifted(onwards) + gone * waiting
    cells = jnp.maximum(crossed + gone - begun, 1e-12)
    joining = jnp.where(crossed > 0, jnp.maximum(joining, 0.0) / cells, waiting)

    # What is due in the step's last cell leaves in part.
    part = jnp.where(crossed > 0, gone, (gone - begun) / (1 - begun))
    staying = jnp.where(places == 0, 1 - part, 1.0)
    leaving = jnp.where(places == shift, part, 1.0 * (places < shift))
    at_once = jnp.maximum(1 - (staying * joining).sum(), 0.0)
    reports = jnp.tensordot(leaving, queue, 1) + at_once * amount
    return by_cell(staying) * (shifted(queue) + by_cell(joining) * amount), reports
