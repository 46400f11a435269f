"""Backtest `models.pooled` on three hubs' target data, and at the peaks of first waves.

    python benchmarks/hubs.py [rsv] [metrocast] [respicast] [first_peaks]

Each score is the WIS of 1 to 4 weeks ahead over that of a flat baseline. Only the RSV hub has
vintages: the others are replayed from their values as last revised.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from problems import DATA
from tables import figure, table

import epijax as ej

HUBS = DATA / "hubs"
HEADER = ["origins", "WIS over the flat baseline's", "log scale", "90% cover"]
WINTER = (10, 11, 12, 1, 2, 3, 4)  # the months in which the hubs take forecasts


def wide(rows, index, values):
    frame = rows.pivot_table(index=index, columns="location", values=values)
    return frame.drop(columns="US", errors="ignore")


def observations(frame):
    dates = pd.to_datetime(frame.index.get_level_values(0))
    as_of = pd.to_datetime(frame.index.get_level_values(1)) if frame.index.nlevels > 1 else None
    labels = {"location": list(frame.columns)}
    return ej.Observations(dates, {"value": frame.to_numpy(float)}, labels=labels, as_of=as_of)


def by_date(frame):
    return frame.set_axis(pd.to_datetime(frame.index)).asfreq("7D")


def rsv_vintages():
    """Admissions, and emergency visits per 10,000, so that log(1 + x) is a log scale."""
    rows = pd.read_parquet(HUBS / "rsv" / "time-series.parquet")
    frames = {
        target: wide(part, ["target_end_date", "as_of"], "observation")
        for target, part in rows.groupby("target")
    }
    return frames["wk inc rsv hosp"], frames["wk inc rsv prop ed visits"] * 10_000


def metrocast_visits():
    rows = pd.read_csv(HUBS / "metrocast" / "latest-data.csv")
    return [
        by_date(wide(part, "target_end_date", "observation")) * 100
        for _, part in rows.groupby("target")
    ]


def respicast_rates():
    rows = pd.read_csv(HUBS / "respicast" / "latest-ILI_incidence.csv")
    return by_date(wide(rows, "truth_date", "value"))


def scores(frame, origins, history=None):
    """The ratios on both scales, and the coverage."""
    model = ej.models.pooled(history=history)
    tested = ej.backtest(model, observations(frame), origins=origins, horizon=28, progress=False)
    if tested.failed:
        raise RuntimeError(tested.failed)
    means = tested.scores.groupby("forecaster")[["wis", "log_wis", "coverage_90"]].mean()
    relative = means.loc["model"] / means.loc["baseline"]
    return relative["wis"], relative["log_wis"], means.loc["model", "coverage_90"]


def row(name, count, wis, log_wis, covered):
    return [name, count, figure(wis), figure(log_wis), f"{covered:.0%}"]


def replay(name, frame, first, last, history=None):
    """From every fourth date of the winters on which data were published."""
    dates = pd.to_datetime(frame.index.get_level_values(-1).unique()).sort_values()
    origins = list(dates[(dates >= first) & (dates <= last) & dates.month.isin(WINTER)][::4])
    return row(name, len(origins), *scores(frame, origins, history))


def rsv():
    admissions, visits = rsv_vintages()
    yield replay("RSV admissions, their first winter", admissions, "2024-12-10", "2025-04-30")
    winter = "2025-10-01", "2026-04-30"
    yield replay("RSV admissions, 2025–26, alone", admissions, *winter)
    yield replay("RSV admissions, 2025–26, with visits", admissions, *winter, observations(visits))
    yield replay("RSV visits, 2025–26, with admissions", visits, *winter, observations(admissions))


def metrocast():
    flu, ili = metrocast_visits()
    yield replay(
        "Metrocast, influenza, 2023–25", flu, "2023-10-01", "2025-04-30", observations(ili)
    )
    yield replay(
        "Metrocast, New York's ILI, 2024–25", ili, "2024-10-01", "2025-04-30", observations(flu)
    )


def respicast():
    rates = respicast_rates()
    rates = rates.loc[:, rates.loc[:"2023-10-08"].notna().any()]
    yield replay("RespiCast, 2023–24", rates, "2023-10-08", "2024-04-30")
    yield replay("RespiCast, 2024–25", rates, "2024-10-01", "2025-04-30")


def simulated_wave(rng, places):
    """Weekly reports of an SEIR epidemic whose transmission drifts."""
    r0 = rng.uniform(1.2, 2.0) * rng.lognormal(0, 0.04, places)
    rate = 2 / rng.uniform(3, 7)  # of leaving E and I, each half of a generation
    susceptible, exposed = np.ones(places), 1e-4 * rng.lognormal(0, 0.7, places)
    infectious, drift, weeks = exposed, 0.0, np.zeros((70, places))
    for week in weeks:
        drift = 0.8 * drift + rng.normal(0, 0.03)
        for _ in range(7):
            new = -susceptible * np.expm1(-r0 * np.exp(drift) * rate * infectious)
            susceptible = susceptible - new
            infectious = infectious + rate * (exposed - infectious)
            exposed = exposed + new - rate * exposed
            week += new
    means = weeks * 10 ** rng.uniform(3.3, 5, places)
    dates = pd.date_range("2030-01-05", periods=len(weeks), freq="7D")
    return pd.DataFrame(rng.negative_binomial(50, 50 / (50 + means)), dates)


def real_waves():
    """Single winters of each data set, with all that came before them cut off."""
    read = {"dtype": {"location": str}}
    flu = pd.read_csv(DATA / "flusight" / "admissions_final.csv.gz", **read)
    ili = pd.read_csv(DATA / "flusight" / "ili_history.csv.gz", **read)
    admissions, visits = (by_date(x.groupby(level=0).last()) for x in rsv_vintages())
    winters = [
        (by_date(wide(flu, "date", "value")), (2022, 2023)),
        (by_date(wide(ili, "date", "ili_percent")) * 100, (2017, 2019)),
        (metrocast_visits()[0], (2024,)),
        (respicast_rates(), (2024,)),
        (admissions, (2025,)),
        (visits, (2025,)),
    ]
    for frame, years in winters:
        for year in years:
            wave = frame.loc[f"{year}-09-01" : f"{year + 1}-06-30"]
            yield wave.loc[:, wave.notna().mean() > 0.7]


def first_peaks():
    """From the week of the peak, the week before and the week after."""
    real, rng = list(real_waves()), np.random.default_rng(2)
    kinds = {
        "real, all locations": real,
        "real, the largest location alone": [x[[x.sum().idxmax()]] for x in real],
        "simulated": [simulated_wave(rng, places) for places in (1, 3, 12) * 2],
    }
    for kind, waves in kinds.items():
        found = []
        for wave in waves:
            peak = (wave / wave.max()).mean(axis=1).argmax()
            found.append(scores(wave, list(wave.index[peak - 1 : peak + 2])))
        wins = sum(wis < 1 for wis, *_ in found)
        name = f"First peaks, {kind} (wins {wins} of {len(waves)})"
        yield row(name, 3 * len(waves), *np.mean(found, axis=0))


def main():
    parts = {part.__name__: part for part in (rsv, metrocast, respicast, first_peaks)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    with warnings.catch_warnings(action="ignore", category=ej.DataWarning):
        rows = [each for name in parser.parse_args().parts or parts for each in parts[name]()]
    print(table(["target", *HEADER], rows))


if __name__ == "__main__":
    main()
