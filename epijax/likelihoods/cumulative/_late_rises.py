"""Running totals with vintages. It is each rise that is reported late, and not the total."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from epijax.data._completion import Shares
from epijax.data._holidays import Calendar
from epijax.data._observations import Observations
from epijax.data._times import as_dates
from epijax.likelihoods._still_to_come import known_values, thinned
from epijax.program._late import Late, Learnt, learnt_of
from epijax.program._likelihood import Completed


def learnt_of_rises(data: Observations, name: str, calendar: Calendar) -> Learnt | None:
    """The shares of the rise to each row from the row before."""
    reported = np.flatnonzero(~np.isnan(data[name]))
    if len(reported) < 2 or (learnt := learnt_of(_rises(data, name), name, calendar)) is None:
        return None
    # A row without a total is part of the next rise. What the first total holds counts as final.
    rise = np.searchsorted(reported, np.arange(len(data)))
    share, *errors = learnt.shares
    spread = (np.r_[0.0, error, 0.0][rise] for error in errors)
    return learnt._replace(shares=Shares(np.r_[1.0, share, 1.0][rise], *spread))


def _rises(data: Observations, name: str) -> Observations:
    """From each reported total to the next, in every vintage."""
    vintages, is_dated = data._known_vintages(), data._first_day is not None
    assert vintages is not None
    times = data.times[~np.isnan(data[name])] + (int(data._first_day) if is_dated else 0)
    revisions = pd.Series(vintages.series[name], [vintages.as_of, vintages.times])
    totals = revisions.unstack().ffill()[times]
    rises = totals.diff(axis=1).clip(lower=0).stack().dropna()
    as_of, ends = (rises.index.get_level_values(level).to_numpy() for level in (0, 1))
    if is_dated:
        return Observations(as_dates(ends), {name: rises.to_numpy()}, as_of=as_dates(as_of))
    return Observations(ends, {name: rises.to_numpy()}, as_of=as_of)


def expected_so_far(totals: Array, late: Late | None) -> Array:
    if late is None:
        return totals
    return totals - jnp.cumsum(jnp.diff(totals, prepend=0.0) * (1 - late.chance))


def drawn_so_far(late: Late | None, key: Array, totals: Array, number: Array | int) -> Array:
    """One of several simulations, as it would stand today."""
    if late is None:
        return totals
    return jnp.cumsum(thinned(jnp.diff(totals, prepend=0.0), late, jax.random.fold_in(key, number)))


def completed_totals(
    data: Observations, name: str, so_far: Array, to_come: Array, new: Array
) -> dict[str, Completed]:
    """Of the totals and of the `new` counts. `so_far` lacks `to_come` in the forecast too."""
    known, later = known_values(data, name), jnp.diff(to_come, prepend=0.0)
    is_forecast = np.cumsum(~np.isnan(data[name][::-1]))[::-1] == 0
    # A simulation between two reports must not pass either.
    floor = np.fmax.accumulate(np.nan_to_num(known))
    ceiling = np.fmin.accumulate(np.nan_to_num(known, nan=np.inf)[::-1])[::-1]
    final = jnp.where(np.isnan(known), jnp.clip(so_far, floor, ceiling), known) + to_come
    final_new = jnp.diff(final, prepend=jnp.where(jnp.isnan(new[0]), jnp.nan, 0.0))
    return {
        name: Completed(so_far + is_forecast * to_come, final, so_far + to_come),
        f"{name}_new": Completed(new, final_new, new + later),
    }
