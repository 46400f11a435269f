"""Generation intervals and delays by day, and the growth that goes with a reproduction number."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.parameters._delay import Delay, checked_longest, checked_probabilities
from epijax.dynamics.parameters._reporting import cut_off
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced

_WHAT = "The generation interval"
# With more at lag zero, R = 2 can already grow faster than if everyone infected after one day.
_MOST_SAME_DAY = 0.25
_NEWTON_STEPS = 8
# The growth rate is kept to this share, for R from 0.2 to 20. Others take the nearest's weights.
_GROWTH_ERROR = 0.008
# Weights that follow R slow a fit by about a third, so a fixed interval does without them if its
# growth rate is never out by more than this share.
_NEGLIGIBLE = 0.025
_LEAST_R, _MOST_R = 0.2, 20.0
# The daily growth rates that get weights of their own, from −1.5 to 12 and about 13% apart.
_RATES = 0.02 * np.sinh(np.linspace(-5.0, 7.1, 96))
_BLOCK = 8  # of those rates
# The parts into which a day is cut to stand for continuous time. An estimated interval pays for
# them in every evaluation.
_FIXED_PARTS, _ESTIMATED_PARTS = 32, 3
_TINY = 1e-12


class Generation:
    """The weight of each earlier day's infections in those of today.

    Whole days leave out the quickest infections, which matter more the faster an epidemic grows.
    So no one set of weights keeps a `Delay`'s growth rate at every R. Where the `usual` ones miss
    it, just enough of them moves to the first day, or one day on.
    """

    def __init__(self, generation: Any, longest: int | None) -> None:
        self.depends_on_R = False
        if not isinstance(generation, Delay):
            self.usual = daily_generation(generation, longest)
            return
        estimated = is_traced(generation)
        parts = _ESTIMATED_PARTS if estimated else _FIXED_PARTS
        if estimated and longest is not None:
            fine = _in_parts(generation, checked_longest(longest), parts)
            self.usual = _without_lag_zero(_by_day(fine, parts), generation)
        else:
            self.usual = daily_generation(generation, longest)
            fine = _in_parts(generation, len(self.usual), parts)
        inverse_R = _inverse_R(fine, parts, generation.mean)
        self._log_R = -(jnp if estimated else np).log(inverse_R)
        self._table = _weights_by_rate(self.usual, inverse_R)
        if estimated:
            self.depends_on_R = True
        else:
            used = (self._log_R > np.log(_LEAST_R)) & (self._log_R < np.log(_MOST_R))
            self.depends_on_R = bool(np.any(_is_missed(self.usual, inverse_R)[used]))

    def at(self, R: Any) -> Any:
        """The weights of 1, 2, 3, ... days, along a last axis after any that they take from R."""
        if not self.depends_on_R:
            return self.usual
        between = _traced_between if is_traced((self._table, R)) else partial(_between, np)
        return between(self._log_R, self._table, R)


def _between(xp: Any, known: Any, table: Any, R: Any) -> Any:
    """The rows of `table`, which are for these `known` values of log R, interpolated at R."""
    log_R = xp.log(xp.clip(R, _LEAST_R, _MOST_R))[..., None]
    # Finding the block first, and then the row in it, takes a fifth of the comparisons.
    block = xp.sum(known[_BLOCK::_BLOCK] < log_R, axis=-1)
    row = _BLOCK * block + xp.sum(known.reshape(-1, _BLOCK)[block][..., 1:] < log_R, axis=-1)
    row = xp.minimum(row, len(known) - 2)
    low, high = known[row][..., None], known[row + 1][..., None]
    onwards = xp.clip((log_R - low) / (high - low), 0.0, 1.0)
    return (1 - onwards) * table[row] + onwards * table[row + 1]


# A model reads it many times, and this traces it once.
_traced_between = jax.jit(partial(_between, jnp), inline=True)


def _in_parts(delay: Delay, days: int, parts: int) -> Any:
    """The probabilities of 0, 1, 2, ... parts of a day, as far as `days` days hold them."""
    lags = np.arange((days + 1) * parts) / parts
    return delay._censored(1 / parts, len(lags)) * np.minimum(days + 1 - lags, 1.0)


def _by_day(fine: Any, parts: int) -> Any:
    """Those of 0, 1, 2, ... days: each lag is shared between the whole days on either side."""
    lags, days = np.arange(len(fine)) / parts, np.arange(len(fine) // parts)
    return fine / fine.sum() @ np.maximum(1 - abs(np.minimum(lags, days[-1])[:, None] - days), 0.0)


def _discounts(rates: np.ndarray, lags: Any) -> Any:
    xp: Any = jnp if is_traced(lags) else np
    return xp.exp(xp.minimum(-rates[:, None] * lags, 30.0))


def _inverse_R(fine: Any, parts: int, mean: Any) -> Any:
    """1 / R at each of `_RATES`, by the Euler–Lotka equation: Σ probability × exp(−rate × lag)."""
    xp: Any = jnp if is_traced(fine) else np
    lags = np.arange(len(fine)) / parts
    # Cutting a day into parts widens the interval a little, which `blur` takes out again.
    half = _RATES / (2 * parts)
    blur = (np.sinh(half) / half) ** 2
    # What lies past the last day counts at its own mean. The bounds are for rounding error.
    tail = xp.maximum(1 - fine.sum(), _TINY)
    tail_lag = xp.clip((mean - fine @ lags) / tail, lags[-1] - 1, 2 * lags[-1])
    return (
        _discounts(_RATES, lags) @ fine / blur + tail * _discounts(_RATES, tail_lag)[:, 0] + _TINY
    )


def _is_missed(usual: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of `_RATES`, whether the usual weights give a growth rate that is far from it."""
    days, margin = np.arange(1.0, len(usual) + 1), _NEGLIGIBLE * abs(_RATES)
    slow, fast = (_discounts(_RATES + side * margin, days) @ usual for side in (-1, 1))
    return (slow < wanted) | (fast > wanted)


def _weights_by_rate(usual: Any, wanted: Any) -> Any:
    """For each of `_RATES`, weights for which that sum over whole days is the `wanted` one."""
    xp: Any = jnp if is_traced(usual) else np
    days = np.arange(1.0, len(usual) + 1)

    # Aim at the nearer end of the range of growth rates that are close enough.
    margin = _GROWTH_ERROR * abs(_RATES)
    slow, fast = _discounts(_RATES - margin, days), _discounts(_RATES + margin, days)
    too_slow, too_fast = slow @ usual < wanted, fast @ usual > wanted
    sooner = too_slow == (_RATES > 0)
    first, later = 1.0 * (days == 1), xp.append(0.0, usual[:-1]) + (days == days[-1]) * usual[-1]
    now = xp.where(too_slow, slow @ usual, fast @ usual)
    at_first = xp.where(too_slow, slow[:, 0], fast[:, 0])
    moved = xp.where(sooner, at_first, xp.where(too_slow, slow @ later, fast @ later))
    needed = (too_slow | too_fast) & (abs(moved - now) > _TINY)
    share = xp.where(needed, (wanted - now) / xp.where(needed, moved - now, 1.0), 0.0)
    target = xp.where(sooner[:, None], first, later)
    weights = usual + xp.clip(share, 0.0, 1.0)[:, None] * (target - usual)
    # Where even one day is too slow, a case's weight includes those that it leads to that day.
    chains = xp.where(sooner & (share > 1), wanted / at_first, 1.0)
    return weights * chains[:, None]


def daily_generation(generation: Any, longest: int | None) -> Any:
    """The probabilities of 1, 2, 3, ... days. Estimated ones are NaN if they are wrong."""
    if isinstance(generation, Delay):
        if longest is None and is_traced(generation):
            raise ModelError(f"{_WHAT} is estimated, so give `ej.Renewal` `longest`, such as 21.")
        return _without_lag_zero(generation.probabilities(longest), generation)
    shares = checked_probabilities(generation, _WHAT)
    if is_traced(shares):
        return jnp.where(shares[0] == 0, shares[1:], jnp.nan)
    if shares[0] > 0:
        raise ModelError(
            f"{_WHAT} has the probability {shares[0]:.3g} at lag zero, but nobody can infect "
            "others on the day of their own infection. If its first entry is that of one day, put "
            "a 0 in front. Else set it to 0, and divide the rest by their sum."
        )
    return np.trim_zeros(shares[1:], "b")


def _without_lag_zero(shares: Any, delay: Delay) -> Any:
    """Lag 0 goes to lag 1, and so does enough of each longer lag to keep the mean."""
    lags = np.arange(1, len(shares))
    mean = shares[1:] @ lags
    if not is_traced(shares) and not (mean > 1 and shares[0] <= _MOST_SAME_DAY):
        raise ModelError(
            f"{_WHAT}, {delay}, has {shares[0]:.0%} of its mass at lag zero, but the renewal "
            "equation moves in whole days, and could not grow as fast. Check that it is in days, "
            "and that its sd is right. If so, give it and the data's times in a shorter unit, "
            "such as hours, or use compartments."
        )
    xp: Any = jnp if is_traced(shares) else np
    kept = xp.where(mean > 1, (mean - 1) / (mean - 1 + shares[0]), np.nan)
    return kept * shares[1:] + (lags == 1) * (1 - kept * (1 - shares[0]))


def daily_delay(name: str, delay: Any, longest: float | None) -> Any:
    """The probabilities of 0, 1, 2, ... days."""
    if not isinstance(delay, Delay):
        shares = checked_probabilities(delay, f"The delay of `{name}`")
    elif longest is None:
        shares = delay.probabilities()
    else:
        shares = delay._censored(1.0, round(longest) + 1)
    return shares if longest is None else cut_off(shares, round(longest))


def growth_rate(R: Array, generation: Generation) -> Array:
    """The r for which R Σ g(k) exp(−r k) = 1, the Euler–Lotka equation."""
    lags, log_R = np.arange(1.0, len(generation.usual) + 1), jnp.log(jnp.maximum(R, 1e-6))
    weights = generation.at(R)

    # The equation's logarithm is convex and nearly straight, so Newton's method is quick from 0.
    def improved(r: Array, _: None) -> tuple[Array, None]:
        terms = weights * jnp.exp(jnp.minimum(-r[..., None] * lags, 80.0))
        total = terms.sum(axis=-1)
        return r + (log_R + jnp.log(total)) * total / (terms * lags).sum(axis=-1), None

    return lax.scan(improved, jnp.zeros_like(log_R), length=_NEWTON_STEPS)[0]
