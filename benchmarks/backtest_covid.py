"""Backtest the random-walk SEIR on Germany's weekly COVID-19 cases, 1 to 4 weeks ahead.

    python benchmarks/backtest_covid.py [--chains 2 --warmup 150 --draws 300] [--plot FILE]

Each fit sees the weeks from May 2020 to its origin. The origins are three weeks apart, from July
to December. The counts are those of October 2021, so later revisions are not withheld.
"""

import argparse
import time

import pandas as pd
from problems import DATA

import epijax as ej

ORIGINS = pd.date_range(end="2020-11-29", periods=8, freq="21D")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("chains", 2), ("warmup", 150), ("draws", 300)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--plot", metavar="FILE", help="save a figure of the forecasts")
    options = vars(parser.parse_args())
    plot = options.pop("plot")
    data = ej.read_data(
        DATA / "covid" / "germany.csv",
        columns={"cases": "cases"},
        to_counts=True,
        weekly=True,
        start="2020-05-01",
        constants={"population": 83_200_000},
    )
    model = ej.models.random_walk_seir()
    tested = ej.backtest(model, data, origins=ORIGINS, horizon=28, sampler="nuts", **options)
    print(tested, end="\n\n")
    rows = tested.scores.pivot_table("wis", "origin", "forecaster")
    model_rows = tested.scores[tested.scores["forecaster"] == "model"]
    rows = rows.join(model_rows.groupby("origin")[["coverage_90", "converged"]].mean())
    print(rows.round(2), f"\n\n{time.process_time():.0f} s of CPU")
    if plot:
        ej.plot.backtest(tested).savefig(plot, dpi=150)


if __name__ == "__main__":
    main()
