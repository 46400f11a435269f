"""The ready-made renewal model around holidays and odd days.

python benchmarks/renewal_holidays.py forecasts | odd_days | alarms [RUNS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from problems import DATA
from tables import table

import epijax as ej
from epijax.output._report._pattern import broken_pattern

GENERATION, DELAY = ej.Delay.gamma(4.0, 2.5), ej.Delay.gamma(7.0, 3.0)
WEEKDAYS = np.array([0.7, 0.9, 1.2, 1.2, 1.15, 1.0, 0.85])
DAYS = 56
# The name, the file, the calendar and the last day of the data.
ORIGINS = [
    ("Germany, before Christmas 2020", "germany_easter_2021", "DE", "2020-12-22"),
    ("Germany, after New Year 2021", "germany_easter_2021", "DE", "2021-01-03"),
    ("Germany, after Easter 2021", "germany_easter_2021", "DE", "2021-04-07"),
    ("Germany, after Ascension 2021", "germany_easter_2021", "DE", "2021-05-16"),
    ("Germany, before Whit Monday 2021", "germany_easter_2021", "DE", "2021-05-23"),
    ("Spain, after 8 December 2020", "covid/spain", "ES", "2020-12-09"),
    ("British Columbia, Christmas 2020", "covid/british_columbia", "CA-BC", "2020-12-24"),
    ("South Korea, after Chuseok 2020", "covid/south_korea", "KR", "2020-10-04"),
]


def cases(file):
    found = pd.read_csv(DATA / f"{file}.csv", index_col="date", parse_dates=True)
    return found["count"] if "count" in found else found["cases"].diff().where(lambda x: x >= 0)


def predicted(counts, **settings):
    model = ej.models.renewal(GENERATION, DELAY, **settings)
    data = ej.Observations(counts.index, {"cases": counts.values})
    with warnings.catch_warnings(action="ignore", category=ej.ConvergenceWarning):
        result = ej.fit(model, data, ess=400, progress=False)
        return ej.predict(model, data, result, horizon=7, draws=1000, times=[])


def next_week(prediction):
    totals = prediction.posterior_predictive["cases"][..., -7:].sum("date")
    return "{1:,.0f} ({0:,.0f} to {2:,.0f})".format(*np.quantile(totals, [0.05, 0.5, 0.95]))


def chance_growing(prediction):
    return float((prediction.posterior_predictive["Rt"][..., -8] > 1).mean())


def simulated(seed, growth, level=300):
    """Steady growth up to `level` a day, with weekdays and negative binomial noise."""
    days = np.arange(DAYS)
    mean = level * np.exp(growth * (days - days[-1])) * WEEKDAYS[days % 7]
    counts = np.random.default_rng(seed).negative_binomial(60, 60 / (60 + mean))
    return pd.Series(counts, pd.date_range("2021-01-04", periods=DAYS), float)


def forecasts():
    rows = []
    for name, file, calendar, last in ORIGINS:
        counts = cases(file)
        came, known = counts[last:].iloc[1:8].sum(), counts[:last].iloc[-DAYS:]
        with_calendar, without = (predicted(known, holidays=x) for x in (calendar, None))
        alarm = "yes" if broken_pattern(without) else "no"
        rows.append([name, f"{came:,.0f}", next_week(with_calendar), next_week(without), alarm])
        print(rows[-1], file=sys.stderr)
    print(table(["data up to", "next week", "with the calendar", "without", "flagged"], rows))


def odd_days():
    rows = []
    for name, growth, factor in (
        ("growing", 0.03, 1),
        ("growing, and the last day is 0", 0.03, 0),
        ("growing, and the last day is a tenth", 0.03, 0.1),
        ("shrinking", -0.03, 1),
        ("shrinking, and the last day is five times", -0.03, 5),
    ):
        counts = simulated(0, growth)
        counts.iloc[-1] = round(factor * counts.iloc[-1])
        fits = predicted(counts), predicted(counts, priors={"odd_days": 0})
        rows.append([name, *(f"{chance_growing(x):.0%}" for x in fits)])
    print(table(["epidemic", "chance that it is growing", "with `odd_days=0`"], rows))


def alarms(runs=100):
    """How often a usual week is flagged, at 3 to 3,000 cases a day."""
    rng = np.random.default_rng(0)
    series = [
        simulated(seed, rng.uniform(-0.04, 0.04), 3 * 1000 ** rng.uniform())
        for seed in range(int(runs))
    ]
    flagged = sum(bool(broken_pattern(predicted(counts))) for counts in series)
    print(f"{flagged} of {runs} simulated epidemics with no odd day were flagged.")


if __name__ == "__main__":
    {"forecasts": forecasts, "odd_days": odd_days, "alarms": alarms}[sys.argv[1]](*sys.argv[2:])
