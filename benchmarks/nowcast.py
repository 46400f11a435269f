"""Replay the rounds of the German hospitalisation nowcast hub, each from what was known then.

python benchmarks/nowcast.py FOLDER --out DIR
python FOLDER/score.py FOLDER DIR
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import epijax as ej

QUANTILES = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
DAYS_BACK, WEEK = 28, 7
# A sum is final 40 days after its last day, when its days have had 40 to 46 days of reports.
LONGEST = 43


def read(vintages: pd.DataFrame) -> dict[str, ej.Observations]:
    """The two ways in which the hub divides the nation, by the column that labels their strata."""
    parts = {"location": vintages["location"] != "DE", "age_group": vintages["age_group"] != "00+"}
    return {
        name: ej.read_data(
            vintages.loc[rows, ["date", "as_of", name, "value"]], as_of="as_of", strata=name
        )
        for name, rows in parts.items()
    }


def answer(data: dict[str, ej.Observations], date: str) -> pd.DataFrame:
    """One round, in the hub's columns."""
    tables = []
    for name, part in data.items():
        now = ej.nowcast(part.as_of(date), holidays="DE", longest=LONGEST, draws=2000)
        days = now["posterior_predictive"]["value"].isel(date=slice(-DAYS_BACK - WEEK, None))
        weeks = days.rolling(date=WEEK).sum().isel(date=slice(WEEK - 1, None))
        # The states add up to the nation.
        for sums in [weeks, weeks.sum(name)] if name == "location" else [weeks]:
            table = sums.quantile(QUANTILES, ("chain", "draw")).to_dataframe().reset_index()
            tables.append(table)
    table = pd.concat(tables).fillna({"location": "DE", "age_group": "00+"})
    columns = ["forecast_date", "location", "age_group", "date", "quantile", "value"]
    return table.assign(forecast_date=date)[columns]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    data, seconds = read(pd.read_csv(args.folder / "vintages.csv.gz")), []
    for date in pd.read_csv(args.folder / "rounds.csv")["forecast_date"]:
        start = time.process_time()
        answer(data, date).to_csv(args.out / f"{date}-epijax.csv", index=False)
        seconds.append(time.process_time() - start)
    print(f"CPU seconds for a round: {np.median(seconds):.1f}, and at most {max(seconds):.1f}")


if __name__ == "__main__":
    main()
