"""The shares of late reports inside a model: as arguments of compiled code, and with their errors.

Vintages do not pass into compiled code. So the shares are learnt while the model is traced with
its real data, and come back as prepared arrays.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from scipy.special import ndtri

from epijax.data._completion import Shares, shares_of
from epijax.data._holidays import Calendar
from epijax.data._observations import Observations
from epijax.data._vintages import WITHHELD
from epijax.program._corrections import drawn_shares, noted_calendar
from epijax.program._likelihood import Outcome
from epijax.program._request import current_request
from epijax.program._trace import ask, tell
from epijax.runtime._errors import DataError
from epijax.runtime._private import active_handlers

REVISIONS = "_revisions"  # after a series' name, for the site of its shares' errors
IN_FULL = "_in_full"  # the same, for a prediction's draws as if no report were late
AS_FINAL = (
    "To take the latest counts as final, read the data with final=True, or call "
    "`ej.completeness([1.0])` first in a model of your own."
)


class Learnt(NamedTuple):
    """What the vintages say of a series."""

    shares: Shares
    is_count: Any
    has_fallen: Any  # whether any value was ever revised downwards

    def lengthened(self, rows: int) -> "Learnt":
        """With final rows after its own, for data that a batch has padded."""

        def padded(values: np.ndarray, final: float) -> np.ndarray:
            extra = np.full((rows - len(values), *values.shape[1:]), final)
            return np.concatenate([values, extra])

        share, *errors = self.shares
        return self._replace(shares=Shares(padded(share, 1.0), *(padded(x, 0.0) for x in errors)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Late:
    """Each value so far is a random sample of its final one. The arrays are shaped like them."""

    chance: Any  # the mean, which is 0 where nothing is due
    spread: Any  # the chance's variance over its mean squared, independently for each value
    unsettled: Any  # 1 or 0, as are the next two
    is_count: Any
    has_fallen: Any
    # Whether the model has multiplied its mean by the share, so that its final counts are unknown.
    in_model: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, learnt: Learnt, share: Any, own: Any, in_model: bool = False) -> "Late":
        """For the chance `share * exp(own * z)`, with a standard normal z for each value."""
        xp: Any = np if isinstance(own, np.ndarray) else jnp
        usual, *errors = learnt.shares
        flags = (usual != 1) | (sum(x**2 for x in errors) > 0), learnt.is_count, learnt.has_fallen
        unsettled, is_count, has_fallen = (xp.broadcast_to(x, own.shape) * 1.0 for x in flags)
        chance, spread = share * xp.exp(own**2 / 2), xp.expm1(own**2)
        return cls(chance, spread, unsettled, is_count, has_fallen, in_model)


def learnt_of(data: Observations, series: str, calendar: Calendar = ()) -> Learnt | None:
    """None if every value is final. Inside a model, the default calendar is the model's."""
    if data._vintages is WITHHELD:
        raise DataError(
            f"`{series}` has vintages, from which late reports are learnt, but they do not pass "
            f"into compiled code. Do not make the data an argument of `jax.jit`. {AS_FINAL}"
        )
    if data._vintages is None or np.isnan(data[series]).all():
        return None
    if not calendar and data._first_day is not None:
        calendar = noted_calendar()
    try:
        shares = _shares_on_rows(data, series, calendar)
    except DataError as error:
        raise DataError(f"{error} {AS_FINAL}") from None
    if not shares.unsettled.any():
        return None
    values, times = data._vintages.series[series], data._vintages.times
    is_count = not np.any(np.nan_to_num(values) % 1)
    has_fallen = np.any(np.diff(values, axis=0)[np.diff(times) == 0] < 0)
    return Learnt(shares, np.bool_(is_count), has_fallen)


def _shares_on_rows(data: Observations, series: str, calendar: Calendar) -> Shares:
    """From the vintages alone, whether the rows are a window, a forecast or simulated values."""
    assert data._vintages is not None
    whole = copy.copy(data)
    whole._set_vintages(data._vintages, data._first_day is not None)
    share, *errors = shares_of(whole, series, calendar)
    rows = whole._index().get_indexer(data._index())
    # A missing value, as in a forecast, has nothing to correct.
    missing = np.isnan(data[series])
    missing[rows < 0] = True
    errors = [np.where(missing, 0.0, error[rows]) for error in errors]
    return Shares(np.where(missing, 1.0, share[rows]), *errors)


def sampled_shares(
    data: Observations, series: str, learn: Callable[[], Learnt | None], what: str = "values"
) -> tuple[Learnt, Any] | None:
    """What `learn` gives, and a draw of its shares. Each run of a model draws them once."""
    drawn, key = drawn_shares(), (series, what, id(data))
    if key not in drawn:
        learnt = _prepared(data, series, learn, what)
        drawn[key] = learnt and (learnt, _sampled(series, learnt.shares))
    return drawn[key]


def usual_shares(data: Observations, series: str) -> Any:
    """Those by which this run of the model has corrected a series, without errors. Else None."""
    drawn = drawn_shares().get((series, "values", id(data)))
    return drawn and drawn[0].shares.share


def _prepared(
    data: Observations, series: str, learn: Callable[[], Learnt | None], what: str
) -> Learnt | None:
    """What `learn` gives, which compiled code gets as an argument, and the fit's assumption."""
    given, is_ours = ask(f"late reports of {series}"), current_request().level is not None
    is_compiled = is_ours and data._vintages is WITHHELD
    learnt = given.prepared if is_compiled or given.prepared is not None else learn()
    if learnt is not None:
        is_new = given.prepared is None
        text = _described(learnt.shares, f"{what} of `{given.scope}{series}`") if is_new else ""
        tell(given._replace(prepared=learnt), Outcome(assumption=text))
    return learnt


def _sampled(series: str, shares: Shares) -> Any:
    """The shares under a draw of the errors that rows have in common: one, and one a stratum."""
    strata = shares.share.shape[1:]
    shape = (1 + int(np.prod(strata)),) if strata else ()
    with _apart_from_observations():
        errors = numpyro.sample(series + REVISIONS, dist.Normal().expand(shape).to_event())
    if not strata:
        return shares.share * jnp.exp(shares.common * errors)
    common, by_stratum = errors[0], errors[1:].reshape(strata)
    return shares.share * jnp.exp(shares.common * common + shares.by_stratum * by_stratum)


@contextmanager
def _apart_from_observations() -> Iterator[None]:
    """Without the handlers that would repeat, drop or weigh a prior along with the series."""
    stack, of_series = active_handlers(), (numpyro.plate, handlers.mask, handlers.scale)
    whole = stack.copy()
    stack[:] = [handler for handler in whole if not isinstance(handler, of_series)]
    try:
        yield
    finally:
        stack[:] = whole


def _described(shares: Shares, what: str) -> str:
    rows = np.flatnonzero(shares.unsettled.reshape(len(shares.share), -1).any(axis=1))
    latest = shares.unsettled[rows[-1]]
    share, sd = (np.median(x[rows[-1]][latest]) for x in (shares.share, shares.sd))
    low, high = share * np.exp(sd * ndtri([0.05, 0.95]))
    size = f"is taken to be {share:.0%} of its final size (90% interval: {low:.0%} to {high:.0%})"
    size = size if share else "tells nothing, since none of it is due yet"
    stratum = ", in a typical stratum," * (shares.share.ndim > 1)
    return (
        f"The recent {what} are corrected for late reports, as the vintages show them, on "
        f"{len(rows)} row{'s' * (len(rows) > 1)}. The latest{stratum} {size}."
    )
