"""Whether the intervals of `ej.fit_delay` cover the true mean, in simulated and in real line lists.

python benchmarks/delay_coverage.py [--runs 90] [--ebola ../shared/data/ebola_onset_to_sample.csv]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special
from tables import figure, table

import epijax as ej

MEAN, SD = 6.0, 4.0
FAMILIES = ("gamma", "lognormal", "weibull")
# The daily growth rate, the days of the epidemic, the cases seen, and the days that a date spans.
EPIDEMICS = {
    "growing by 15% a day": (0.15, 40, 300, 1),
    "growing, 5,000 cases": (0.15, 40, 5000, 1),
    "growing, 30 cases": (0.1, 40, 30, 1),
    "level, 12 cases": (0.001, 100, 12, 1),
    "falling by 10% a day": (-0.1, 40, 300, 1),
    "growing, weekly dates": (0.1, 56, 1000, 7),
    "falling, weekly dates": (-0.1, 56, 1000, 7),
    "growing, 14 days of data": (0.15, 14, 300, 1),
    "growing, 7 days of data": (0.15, 7, 300, 1),
}


def delays(family, size, generator):
    spread = np.log1p((SD / MEAN) ** 2)
    if family == "gamma":
        return generator.gamma((MEAN / SD) ** 2, SD**2 / MEAN, size)
    if family == "lognormal":
        return generator.lognormal(np.log(MEAN) - spread / 2, np.sqrt(spread), size)
    shape = optimize.brentq(
        lambda k: special.gammaln(1 + 2 / k) - 2 * special.gammaln(1 + 1 / k) - spread, 0.2, 50
    )
    return MEAN / special.gamma(1 + 1 / shape) * generator.weibull(shape, size)


def line_list(family, growth, days, cases, width, generator):
    first = np.log1p(generator.random(60 * cases) * np.expm1(growth * days)) / growth
    times = np.column_stack([first, first + delays(family, len(first), generator)])
    seen = times[times[:, 1] < days][:cases]
    dates = np.datetime64("2024-01-01") + (seen // width * width).astype(int)
    return pd.DataFrame(dates, columns=["onset", "report"])


def summary(delay):
    draws = delay.result["posterior"]["delay_mean"]
    return delay.result.attrs["mean_seen"], delay.mean, *np.quantile(draws, [0.05, 0.95])


def simulated(runs):
    """The true family takes turns, and the fit is not told it."""
    for name, epidemic in EPIDEMICS.items():
        found = []
        for run in range(runs):
            cases = line_list(FAMILIES[run % 3], *epidemic, np.random.default_rng(run))
            try:
                found.append(summary(ej.fit_delay(cases, "onset", "report")))
            except ej.DataError as error:
                if "to tell the delay" not in str(error):
                    raise
        seen, fitted, low, high = np.reshape(found, (-1, 4)).T
        covered = f"{np.sum((low < MEAN) & (high > MEAN))} of {len(found)}"
        means = [figure(np.median(x)) if found else "–" for x in (seen, fitted)]
        yield name, runs - len(found), *means, covered


def ebola(path):
    """Each 30 days of onsets, as they were known on the last of those days."""
    cases = pd.read_csv(path, parse_dates=[0, 1])
    onset, sample = (cases[name] for name in cases)
    for last in pd.date_range("2014-07-22", "2015-05-01", freq="30D"):
        start = last - pd.Timedelta(days=29)
        final = (sample - onset)[onset.between(start, last)].dt.days.mean()
        seen, fitted, low, high = summary(ej.fit_delay(cases, start=start, as_of=last))
        yield last.date(), f"{seen:.2f}", f"{fitted:.2f} ({low:.2f} to {high:.2f})", f"{final:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=90)
    parser.add_argument("--ebola")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ej.DataWarning)
    header = ["epidemic", "refused", "mean seen", "fitted mean", "90% intervals that cover"]
    print(table(header, simulated(args.runs)))
    if args.ebola:
        print(table(["as of", "mean seen", "fitted (90%)", "in the end"], ebola(args.ebola)))
