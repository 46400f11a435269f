"""Simulated reporting, with known final counts. `benchmarks/nowcast_coverage.py` uses it too."""

import numpy as np
import pandas as pd

import epijax as ej

MONDAY = pd.Timestamp("2024-01-01")


def reported(final, hazard, random):
    """By date of publication, row and stratum. `hazard(day, age)` is a waiting report's chance."""
    rows = np.arange(len(final))
    known, counts = np.zeros_like(final), np.full((len(final), *final.shape), np.nan)
    for day in rows:
        chance = np.clip(hazard(day, day - rows[: day + 1, None]), 0, 1)
        known[: day + 1] += random.binomial((final - known)[: day + 1], chance)
        counts[day, : day + 1] = known[: day + 1]
    return counts


def as_data(counts, days=1, released=None):
    """`released` picks the dates of publication."""
    dates = pd.date_range(MONDAY, periods=len(counts), freq=f"{days}D")
    issue, row = np.nonzero(~np.isnan(counts).all(axis=2))
    kept = slice(None) if released is None else released(issue)
    issue, row = issue[kept], row[kept]
    return ej.Observations(dates[row], {"cases": counts[issue, row]}, as_of=dates[issue])


def waves(rows, sizes, random, size=30):
    means = np.exp(np.sin(np.arange(rows) / 15 + random.uniform(0, 6)))[:, None] * sizes
    return random.negative_binomial(size, size / (size + means))


def final_counts(data, **options):
    return ej.nowcast(data, **options)["posterior_predictive"]["cases"].values[0]


def chain_ladder(counts):
    """The textbook one, for strata together."""
    total, last = counts.sum(axis=2), len(counts) - 1
    steps = [(np.diagonal(total, -age)[:-1], np.diagonal(total, -age - 1)) for age in range(last)]
    ratios = [(after.sum() + 1e-9) / (before.sum() + 1e-9) for before, after in steps]
    return counts[-1] * np.r_[1, np.cumprod(ratios[::-1])][:, None]


def weekends(day, age):
    return np.full(age.shape, 0.35) * (0.15 if day % 7 >= 5 else 1)
