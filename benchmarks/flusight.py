"""Replay the rounds of FluSight with `models.pooled`, each from the data as they were known then.

    python benchmarks/flusight.py FOLDER --out DIR [--dates DATE ...] [--overwrite] [--no-history]

FOLDER holds rounds.csv, admissions_vintages.csv.gz and ili_history.csv.gz. A round whose file is
already in DIR is skipped, so a replay that was stopped goes on where it was.
"""

import argparse
import time
from pathlib import Path

import pandas as pd

import epijax as ej


def read(folder, with_history=True):
    """The admissions with their vintages, and the model."""
    admissions = ej.read_data(
        folder / "admissions_vintages.csv.gz",
        time="date",
        as_of="as_of",
        strata="location",
        columns={"admissions": "value"},
    )
    history = ej.read_data(
        folder / "ili_history.csv.gz", strata="location", columns={"ili": "ili_percent"}
    )
    return admissions, ej.models.pooled(history=history if with_history else None)


def forecast(model, admissions, reference_date, as_of, path=None):
    known = admissions.as_of(as_of)
    days = (pd.Timestamp(reference_date) - known.dates[-1]).days + 21
    result = ej.fit(model, known, progress=False)
    future = ej.predict(model, known, result, horizon=days, draws=2000)
    return ej.to_hub(
        future, path, target="wk inc flu hosp", reference_date=reference_date, horizons=range(4)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--dates", nargs="+", metavar="DATE", help="replay only these rounds")
    parser.add_argument("--overwrite", action="store_true", help="skip no round")
    parser.add_argument("--no-history", action="store_true", help="use the admissions alone")
    options = parser.parse_args()
    admissions, model = read(options.folder, not options.no_history)
    rounds = pd.read_csv(options.folder / "rounds.csv", dtype=str)
    for date, as_of in zip(rounds["reference_date"], rounds["as_of"], strict=True):
        path = options.out / f"{date}-epijax-pooled.csv"
        if date in (options.dates or [date]) and (options.overwrite or not path.exists()):
            start = time.process_time()
            forecast(model, admissions, date, as_of, path)
            print(f"{path.name}: {time.process_time() - start:.1f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
