"""Whether intervals of a growth rate cover when the last counts are incomplete.

    python benchmarks/late_reports.py [RUNS]

Each run has 42 days of counts, whose delays differ from day to day. A growth rate is fitted to the
last 14, with the correction for late reports and without it.
"""

import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import epijax as ej

DAYS, FITTED, SIZE = 42, 14, 100.0
PREDICTED = 25  # runs, each of which compiles its own prediction
DELAYS = np.array([0.25, 0.25, 0.2, 0.1, 0.08, 0.06, 0.04, 0.02])
DATES = pd.date_range("2025-01-01", periods=DAYS)


def simulated(growth: float, generator: np.random.Generator) -> tuple[ej.Observations, np.ndarray]:
    """The data with their vintages, and the final counts."""
    means = 300 * np.exp(growth * (np.arange(DAYS) - DAYS + 1))
    final = generator.negative_binomial(SIZE, SIZE / (SIZE + means))
    arrivals = generator.multinomial(final, generator.dirichlet(100 * DELAYS, DAYS))
    issue, day = np.tril_indices(DAYS)
    so_far = arrivals.cumsum(axis=1)[day, np.minimum(issue - day, len(DELAYS) - 1)]
    return ej.Observations(DATES[day], {"cases": so_far}, as_of=DATES[issue]), final


def corrected(data: ej.Observations) -> None:
    days = data.times - data.times[-1]
    level = numpyro.sample("level", dist.LogNormal(5.0, 2.0))
    growth = numpyro.sample("growth", dist.Normal(0.0, 0.2))
    with numpyro.handlers.mask(mask=days > -FITTED):
        ej.observe("cases", dist.NegativeBinomial2(level * jnp.exp(growth * days), SIZE), data)


def uncorrected(data: ej.Observations) -> None:
    ej.completeness([1.0])
    corrected(data)


def main(runs: int) -> None:
    generator = np.random.default_rng(0)
    growths = generator.uniform(-0.05, 0.05, runs)
    sets, finals = zip(*(simulated(growth, generator) for growth in growths), strict=True)
    for model in (corrected, uncorrected):
        fits = ej.fit_many(model, dict(enumerate(sets)), progress=False)
        draws = np.array([fits[run]["posterior"]["growth"].values.ravel()[:1000] for run in fits])
        truth = growths[list(fits)]
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=1)
        print(
            f"{model.__name__}: {len(fits)} fits; the 90% interval of the growth rate covers "
            f"{np.mean((low < truth) & (truth < high)):.0%}; bias {np.mean(median - truth):+.4f}"
        )
        if model is corrected:
            covered = []
            for run in list(fits)[:PREDICTED]:
                drawn = ej.predict(model, sets[run], fits[run], draws=400)["posterior_predictive"]
                low, high = drawn["cases_final"].quantile([0.05, 0.95], ("chain", "draw")).values
                covered.append(((low <= finals[run]) & (finals[run] <= high))[-4:])
            print(f"  that of the last four final counts covers {np.mean(covered):.0%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
