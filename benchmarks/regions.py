"""The CPU seconds of `epijax rt --split` from a cold start: python benchmarks/regions.py [CASE ...]

Each case has 21 simulated regions of 85 days, from 2 to 5,000 cases a day, with weekday patterns,
a missing day and a backlog. In `ragged`, some begin later or end sooner. In `vintages`, reports
come late. The target is 60 CPU seconds, with every fit passing its checks.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from tables import figure, table

REGIONS, DAYS = 21, 85
DATES = pd.date_range("2025-01-06", periods=DAYS, name="date")
REPORTED = [0.3, 0.55, 0.7, 0.8, 0.88, 0.94, 0.98, 1.0]  # by each day after a count's date
FLAGS = ["--generation", "gamma(3.6, 3.1)", "--delay", "gamma(7, 3)", "--split", "region"]


def plain(generator):
    counts = {}
    for number, size in enumerate(np.geomspace(2, 5000, REGIONS)):
        phase, period = generator.uniform(0, 2 * np.pi), generator.uniform(60, 160)
        wave = np.exp(np.sin(phase + 2 * np.pi * np.arange(DAYS) / period))
        mean = size * wave * np.array([1.2, 1.3, 1.2, 1.1, 1.0, 0.7, 0.5])[DATES.day_of_week]
        counts[f"region {number + 1}"] = generator.poisson(generator.gamma(30, mean / 30))
    frame = pd.DataFrame(counts, DATES, dtype=float)
    frame.iloc[40, 8] = np.nan
    frame.iloc[53, 14] = frame.iloc[50:54, 14].sum()
    frame.iloc[50:53, 14] = 0
    return frame.melt(var_name="region", value_name="cases", ignore_index=False).reset_index()


def ragged(generator):
    rows = plain(generator)
    day = (rows["date"] - DATES[0]).dt.days
    first = rows["region"].map({"region 2": 14, "region 9": 3}).fillna(0)
    last = rows["region"].map({"region 5": DAYS - 2, "region 17": DAYS - 6}).fillna(DAYS)
    return rows[(first <= day) & (day <= last)]


def vintages(generator):
    rows = plain(generator).dropna()
    new = generator.multinomial(rows["cases"].astype(int), np.diff(REPORTED, prepend=0))
    known = pd.concat(
        rows.assign(as_of=rows["date"] + pd.Timedelta(days=age), cases=counts)
        for age, counts in enumerate(new.cumsum(axis=1).T)
    )
    return known[known["as_of"] <= DATES[-1]]


def timed(case):
    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryDirectory() as folder:
        rows, out = case(np.random.default_rng(0)), Path(folder, "out")
        rows.to_csv(file := Path(folder, "cases.csv"), index=False)
        flags = [*FLAGS, *["--as-of", "as_of"] * ("as_of" in rows), "--out", str(out), "--quiet"]
        before = used()
        subprocess.run(
            [sys.executable, "-m", "epijax", "rt", str(file), *flags],
            env=os.environ | {"EPIJAX_CACHE": "0"},
            stdout=subprocess.DEVNULL,
        )
        seconds = used() - before
        converged = pd.read_csv(out / "rt.csv").groupby("region")["converged"].all().sum()
    return [case.__name__, figure(seconds), f"{converged} of {REGIONS}"]


if __name__ == "__main__":
    cases = {case.__name__: case for case in (plain, ragged, vintages)}
    results = [timed(cases[name]) for name in sys.argv[1:] or cases]
    print(table(["regions", "CPU seconds", "passed their checks"], results))
