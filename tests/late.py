"""Data with vintages, and shares that a test sets in place of those learnt from them."""

import numpy as np
import pandas as pd

import epijax as ej
from epijax.data._completion import Shares


def triangle(final, shares, generator=None):
    """Daily counts, of which `shares[k]` are in after k days: exactly, or each by chance."""
    final, days = np.asarray(final), len(final)
    known = np.r_[shares, np.ones(days)][:days]
    if generator is None:
        seen = np.round(final[:, None] * known)
    else:
        seen = generator.multinomial(final, np.diff(known, prepend=0.0)).cumsum(axis=1)
    issue, day = np.tril_indices(days)
    dates = pd.date_range("2025-01-01", periods=days)
    table = {"date": dates[day], "as_of": dates[issue], "cases": seen[day, issue - day]}
    return pd.DataFrame(table)


def revised(series, **options):
    """These values, from time 1 on, with an earlier vintage in which all were 0."""
    rows = len(next(iter(series.values())))
    times, both = np.tile(np.arange(1.0, rows + 1), 2), {}
    for name, values in series.items():
        both[name] = [*np.zeros(np.shape(values)), *values]
    return ej.Observations(times, both, as_of=np.repeat([rows, rows + 1], rows), **options)


def set_shares(monkeypatch, share, common=0.0, by_stratum=0.0, own=0.0):
    """For the last rows. The errors are those of the shares other than 1."""
    share = np.asarray(share, float)

    def shares_of(data, series, calendar=()):
        whole = np.ones(data[series].shape)
        whole[-len(share) :] = share
        return Shares(whole, *((whole != 1) * sd for sd in (common, by_stratum, own)))

    monkeypatch.setattr("epijax.program._late.shares_of", shares_of)
