"""The Stockholm filter against NumPy, pypomp and `particles`, on one core, taking turns."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
from peers.environments import peer_variables, python_of
from stochastic_problems import stockholm_data
from tables import TARGET_HEADER, figure, spread, table, target_row

SCRIPTS = {
    "epijax": ["epijax_filter.py"],
    "NumPy": ["epijax_filter.py", "numpy"],
    "pypomp": ["pypomp_peer.py"],
    "particles": ["particles_peer.py"],
}
TARGETS = {"NumPy": 10, "pypomp": 20, "particles": 20}


def ask(process, line):
    print(line, file=process.stdin, flush=True)


def contest(counts, particles, runs):
    """By tool, the seconds and the log-likelihood of each run. The first run compiles."""
    processes = {
        name: subprocess.Popen(
            [python, Path(__file__).parent / "peers" / script, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=peer_variables(),
        )
        for name, (script, *arguments) in SCRIPTS.items()
        if (python := python_of(name))
    }
    found = {name: [] for name in SCRIPTS}
    for seed in range(runs + 1):
        for name, process in processes.items():
            if not seed:
                ask(process, json.dumps([counts, particles]))
            ask(process, seed)
            found[name].append(json.loads(process.stdout.readline()))
    for process in processes.values():
        process.communicate()
    return {name: np.array(runs).reshape(-1, 2) for name, runs in found.items()}


def main():
    counts = stockholm_data()["ICU"].astype(int).tolist()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    rows, targets = [], []
    for particles, runs in ((1000, 9), (10_000, 5)):
        found = contest(counts, particles, runs)
        for name, (seconds, values) in ((name, timed.T) for name, timed in found.items()):
            each = seconds[1:] / particles / len(counts) * 1e9
            more = [figure(seconds[0]), f"{np.median(values):.1f}"] if len(each) else ["", ""]
            rows.append([f"{particles:,}", name, spread(each), *more])
            if name in TARGETS:
                ratio = np.median(seconds[1:] / found["epijax"][1:, 0]) if len(each) else np.nan
                targets.append(target_row(f"{name}, {particles:,} particles", ratio, TARGETS[name]))
    header = ["particles", "tool", "ns a particle and day", "first run, s", "median log-likelihood"]
    print(table(header, rows), table(TARGET_HEADER, targets), sep="\n")


if __name__ == "__main__":
    main()
