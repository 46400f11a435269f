"""Backtest the random-walk SEIR on Germany's weekly COVID-19 cases, 1 to 4 weeks ahead.

    python benchmarks/backtest_covid.py [--weeks 10] [--plot FILE]

Each fit sees the last weeks up to its origin. The origins are three weeks apart, from July to
November 2020. The counts are those of October 2021, so later revisions are not withheld.
"""

import argparse
import time

import pandas as pd
from problems import DATA

import epijax as ej

ORIGINS = pd.date_range(end="2020-11-29", periods=8, freq="21D")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--weeks", type=int, default=10, help="how many weeks each fit sees")
    parser.add_argument("--plot", metavar="FILE", help="save a figure of the forecasts")
    options = parser.parse_args()
    data = ej.read_data(
        DATA / "covid" / "germany.csv",
        columns={"cases": "cases"},
        to_counts=True,
        weekly=True,
        start="2020-04-20",
        constants={"population": 83_200_000},
    )
    model = ej.models.random_walk_seir()
    tested = ej.backtest(model, data, origins=ORIGINS, horizon=28, window=7 * options.weeks)
    print(tested, end="\n\n")
    rows = tested.scores.pivot_table("wis", "origin", "forecaster")
    model_rows = tested.scores[tested.scores["forecaster"] == "model"]
    rows = rows.join(model_rows.groupby("origin")[["coverage_90", "converged"]].mean())
    print(rows.round(2), f"\n\n{time.process_time():.0f} s of CPU")
    if options.plot:
        ej.plot.backtest(tested).savefig(options.plot, dpi=150)


if __name__ == "__main__":
    main()
