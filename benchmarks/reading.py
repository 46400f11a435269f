"""The time and memory of `read_data` as files grow, beside pandas on the same files.

Each read runs in a fresh process. Time is CPU time, and memory is the rise in the peak resident
size (on Linux), both after imports. The exit status is 1 if a result differs from pandas', or if
time or memory per byte grows by over a half from the middle size to the largest.

    python benchmarks/reading.py [--megabytes 500] [--tasks where]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax import read_data

DAYS = pd.date_range("2020-01-01", periods=1000).astype(str)
AGES = ["0-4", "5-14", "15-34", "35-59", "60-79", "80+"]


def write_national(path: Path, size: float) -> None:
    """A row for each district, age group and day, with as many districts as fill the size."""
    rng = np.random.default_rng(0)
    rows = [f"{day},{age}" for day in DAYS for age in AGES]
    with path.open("w") as file:
        file.write("district,name,date,age,cases,deaths,incidence,population,status\n")
        district = 0
        while file.tell() < size:
            counts = rng.poisson(120, len(rows)).tolist()
            file.writelines(
                f'{district:05},"Upper Valley, {district}",{row},{n},{n // 50},{n / 7:.2f},'
                "184302,confirmed\n"
                for row, n in zip(rows, counts, strict=True)
            )
            district += 1


def write_wide(path: Path, size: float) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(f"place,{','.join(DAYS)}\n")
        while file.tell() < size:
            totals = rng.poisson(120, len(DAYS)).cumsum().tolist()
            file.write(f"place {file.tell()},{','.join(map(str, totals))}\n")


def chosen_district(path: Path) -> float:
    table = pd.read_csv(path, dtype={"district": str})
    return table[table.district == "00001"].groupby("date").cases.sum().sum()


class Task(NamedTuple):
    write: Callable[[Path, float], None]
    share: float  # of --megabytes
    epijax: Callable[[Path], float]
    pandas: Callable[[Path], float]


TASKS = {
    "where": Task(
        write_national,
        1.0,
        lambda path: read_data(path, columns="cases", where={"district": "00001"}, sum_over="age")[
            "cases"
        ].sum(),
        chosen_district,
    ),
    "split": Task(
        write_national,
        0.2,
        lambda path: sum(
            part["cases"].sum()
            for part in read_data(path, columns="cases", split="district", strata="age").values()
        ),
        lambda path: sum(
            part.pivot(index="date", columns="age", values="cases").to_numpy().sum()
            for _, part in pd.read_csv(path).groupby("district")
        ),
    ),
    "line list": Task(
        write_national,
        0.2,
        lambda path: read_data(path, line_list=True, columns={"cases": None}, strata="age")[
            "cases"
        ].sum(),
        lambda path: pd.read_csv(path).groupby(["date", "age"]).size().sum(),
    ),
    "wide": Task(
        write_wide,
        0.05,
        lambda path: read_data(path, sum_over="place")["value"].sum(),
        lambda path: pd.read_csv(path, index_col="place").sum().sum(),
    ),
}


def measure(task: str, reader: str, path: Path) -> tuple[float, float, float]:
    """The result, the seconds and the megabytes."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    result = getattr(TASKS[task], reader)(path)
    seconds = time.process_time() - start
    return result, seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1000


def in_fresh_process(task: str, reader: str, path: Path) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(measure, task, reader, path).result()


def quickest(runs: int, task: str, reader: str, path: Path) -> tuple[float, float, float]:
    return min((in_fresh_process(task, reader, path) for _ in range(runs)), key=lambda run: run[1])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, default=500, help="the largest file's size")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--runs", type=int, default=3, help="the quickest of these is shown")
    args = parser.parse_args()
    print("| task | file (MB) | time (s) | ratio to pandas | memory (MB) | pandas' memory (MB) |")
    print("|---|--:|--:|--:|--:|--:|")
    misses = []
    for name in args.tasks:
        costs = []
        for part in (1 / 16, 1 / 4, 1):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "table.csv")
                TASKS[name].write(path, 1e6 * args.megabytes * TASKS[name].share * part)
                size = path.stat().st_size / 1e6
                result, seconds, memory = quickest(args.runs, name, "epijax", path)
                expected, peer_seconds, peer_memory = quickest(args.runs, name, "pandas", path)
            print(
                f"| {name} | {size:.0f} | {seconds:.2f} | {seconds / peer_seconds:.2f} "
                f"| {memory:.0f} | {peer_memory:.0f} |",
                flush=True,
            )
            costs.append(np.array([seconds, memory]) / size)
            if result != expected:
                misses.append(f"{name}: the sum is {result}, and pandas gives {expected}")
        if np.any(costs[-1] > 1.5 * costs[-2]):
            misses.append(f"{name}: the cost grows faster than the file")
    print(*misses, sep="\n")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
