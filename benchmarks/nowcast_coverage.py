"""How often nowcasts' intervals cover, under simulated kinds of reporting.

python benchmarks/nowcast_coverage.py [RUNS]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from late_reports import MONDAY, as_data, chain_ladder, final_counts, reported, waves, weekends

SIZES = np.array([3, 10, 30, 100, 300])
HOLIDAYS = (45, 88, 91)  # a Thursday, and a Friday and Monday


def steady(day, age):
    return np.full(age.shape, 0.25)


def kinds(random):
    """By name: the hazard of a report, the sizes of the strata, and the days in a row."""
    drift = np.exp(np.cumsum(random.normal(0, 0.04, 200)))
    noise = random.lognormal(0, 0.3, (200, len(SIZES)))
    return {
        "steady": (steady, SIZES, 1),
        "one small series": (steady, SIZES[:1], 1),
        "one large series": (steady, 30 * SIZES[-1:], 1),
        "quiet weekends": (weekends, SIZES, 1),
        "nothing for two days": (lambda day, age: 0.4 * (age > 1), SIZES, 1),
        "a long thin tail": (lambda day, age: 0.08 + 0.4 * 0.5**age, SIZES, 1),
        "delays that drift": (lambda day, age: steady(day, age) * drift[day], SIZES, 1),
        "erratic days": (lambda day, age: steady(day, age) * noise[day], SIZES, 1),
        "holidays": (lambda day, age: weekends(6 if day in HOLIDAYS else day, age), SIZES, 1),
        "weekly": (lambda day, age: (0.6 + 0 * age) * noise[day] ** 0.3, 7 * SIZES, 7),
    }


def run(name, seed):
    random = np.random.default_rng(seed)
    hazard, sizes, days = kinds(random)[name]
    final = waves(89 + seed % 7 if days == 1 else 40, sizes, random)
    counts = reported(final, hazard, random)
    calendar = MONDAY + pd.to_timedelta(HOLIDAYS, "D") if name == "holidays" else None
    draws = final_counts(as_data(counts, days), holidays=calendar, seed=seed)

    def covered(draws, truth):
        # Counts tie, so each gets a random place among its equals.
        place = (draws < truth).mean(0) + random.random(np.shape(truth)) * (draws == truth).mean(0)
        return np.mean(np.abs(place - 0.5) < 0.45)

    return {
        "last row": covered(draws[:, -1], final[-1]),
        "last 7 rows": covered(draws[:, -7:].sum(1), final[-7:].sum(0)),
        "and all strata": covered(draws[:, -7:].sum((1, 2)), final[-7:].sum()),
        "ours": np.abs(np.median(draws, 0) - final)[-7:].mean(),
        "ladder": np.abs(chain_ladder(counts) - final)[-7:].mean(),
    }


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 100
    print("| reporting | last row | last 7 rows | and all strata | error, to a chain ladder's |")
    print("| --- " * 5 + "|")
    for name in sys.argv[2:] or kinds(np.random.default_rng(0)):
        *cover, ours, ladder = pd.DataFrame([run(name, seed) for seed in range(runs)]).mean()
        print(f"| {name} |", *(f"{x:.0%} |" for x in cover), f"{ours / ladder:.2f} |", flush=True)
