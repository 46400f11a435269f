"""An uncertain factor on the counts of holidays and of the days around them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from epijax.data._holidays import Calendar, calendar_of
from epijax.data._observations import Observations
from epijax.data._wrong_type import not_observations
from epijax.dynamics.parameters._holiday_prior import days_around, prior_of
from epijax.dynamics.parameters._parameters import TimeVarying
from epijax.program._corrections import note_calendar
from epijax.program._likelihood import Labelled, Outcome
from epijax.program._request import current_request
from epijax.program._trace import ask, tell
from epijax.runtime._errors import DataError, ModelError


def holidays(calendar: Any, data: Observations, *, name: str = "holiday") -> TimeVarying:
    """An uncertain factor for holidays and the days around them, to put in `params`.

    Call it inside a model, and multiply the mean by it in `observe`. It is 1 on usual days. A
    holiday, its eve, the bridge days and weekend that follow, and the three days after each have a
    factor of their own. A count of several days has one factor for them all. Earlier holidays teach
    it about later ones, and `predict` draws those that are to come. `fit` stores its value on each
    date in the group `states`. Called with `data.times`, it gives them all.

    Parameters
    ----------
    calendar
        A country's ISO code such as `"DE"`, a region's such as `"DE-BY"`, or a list of dates.
    data
        The model's data, which must have dates.
    name
        The factor's name. It samples the site `{name}_shocks`.
    """
    if not isinstance(data, Observations):
        raise not_observations(data, "`holidays`")
    if data._first_day is None:
        raise DataError("`holidays` needs data with dates, and these have numbers for times.")
    calendar, given = calendar_of(calendar), ask(name)
    note_calendar(calendar)
    # The factor that was kept with a draw tells how many of these rows the fit saw.
    seen = len(given.kept.get(name, current_request().fitted or data))
    # Compiled code gets the prior as an argument, so it serves any dates with as many effects.
    prior = _prior(calendar, data, seen) if given.prepared is None else given.prepared

    logs = prior.mean
    for site, weights in ((f"{name}_shocks", prior.fitted), (f"{name}_shocks_ahead", prior.ahead)):
        if count := weights.shape[1]:
            logs = logs + weights @ numpyro.sample(site, dist.Normal().expand([count]).to_event(1))
    levels = jnp.append(jnp.exp(logs), 1.0)[prior.effect_of_day]
    factor = HolidayFactor(levels, int(_last_days(data)[0]), calendar)
    tell(given._replace(prepared=prior), Outcome(kept={name: Labelled(factor(data.times))}))
    return factor


class _Prior(NamedTuple):
    """The log effects are `mean + fitted @ shocks + ahead @ further shocks`, in order of date."""

    mean: Any
    fitted: Any
    ahead: Any
    effect_of_day: Any  # its number, or one past the last on a usual day


def _last_days(data: Observations) -> np.ndarray:
    """The time of the day before the first row's window, and then that of each row's last day."""
    return np.floor(np.r_[data._row_starts()[0], data.times]).astype(int)


def _prior(calendar: Calendar, data: Observations, seen: int) -> _Prior:
    """With an effect for each row that has an affected day. The first `seen` rows were fitted."""
    ends = int(data._first_day) + _last_days(data)
    kinds = days_around(calendar, ends[0] + 1, ends[-1])
    mean, covariance = prior_of(kinds)

    # A row's log effect is the mean over its days, of which the usual ones add nothing.
    row_of_affected = np.searchsorted(ends[1:], list(kinds))
    rows = np.unique(row_of_affected)
    averaging = (rows[:, None] == row_of_affected) / np.diff(ends)[rows, None]
    # No effect leans on a later shock, so the fitted effects are the same under any horizon.
    weights = np.linalg.cholesky(averaging @ covariance @ averaging.T)
    fitted = np.sum(rows < seen)

    effect_of_row = np.full(len(data), len(rows))
    effect_of_row[rows] = np.arange(len(rows))
    effect_of_day = np.r_[len(rows), np.repeat(effect_of_row, np.diff(ends))]
    return _Prior(averaging @ mean, weights[:, :fitted], weights[:, fitted:], effect_of_day)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HolidayFactor(TimeVarying):
    levels: Any  # by day. The first is 1, and holds for all earlier days too.
    first: int = field(metadata={"static": True})  # the time of the first
    days_off: Calendar = field(metadata={"static": True})

    @property
    def calendar(self) -> Calendar:
        return self.days_off

    @property
    def ends_with_data(self) -> bool:
        return True

    def __call__(self, t: Any) -> Any:
        day = jnp.floor(t).astype(int) - self.first
        return self.levels[jnp.clip(day, 0, len(self.levels) - 1)]

    def average(self, t: Any, span: Any) -> Any:
        starts = self.first + np.arange(len(self.levels))
        shares = jnp.clip(t + span - starts, 0.0, 1.0) - jnp.clip(t - starts, 0.0, 1.0)
        mean = 1 + shares @ (self.levels - 1) / jnp.where(span > 0, span, 1.0)
        return jnp.where(span > 0, mean, self(t))

    @property
    def breaks(self) -> np.ndarray:
        return self.first + np.arange(1.0, len(self.levels))

    def on(self, data: Observations | None, end: float) -> "HolidayFactor":
        if end >= (until := self.first + len(self.levels)):
            raise ModelError(
                f"The holidays are drawn up to time {until - 1}, but the model runs to {end:g}. "
                "To go past the data, use `ej.predict(..., horizon=)`."
            )
        return self
