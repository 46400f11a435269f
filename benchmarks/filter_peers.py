"""The Stockholm filter against C, NumPy, pypomp and `particles`, on one core."""

import numpy as np
from filter_contest import Contestant, contest, faster
from peers.environments import pythons
from tables import spread, table, target_row, target_table

OURS = {f"epijax on {v}": Contestant(v, "epijax_filter.py", "jit") for v in pythons()}
PLAIN = {"epijax, a plain call": Contestant(pythons()[0], "epijax_filter.py", "call")}
CONTESTANTS = {
    **OURS,
    **PLAIN,
    "C by hand": Contestant("C", "c_filter.py"),
    "NumPy": Contestant("numpy", "epijax_filter.py", "numpy"),
    "pypomp": Contestant("pypomp", "pypomp_peer.py"),
    "particles": Contestant("particles", "particles_peer.py"),
}
TARGETS = {"NumPy": 10, "pypomp": 20, "particles": 20}


def rows_of(found, particles):
    for name, one in found.items():
        value = f"{np.median(one.log_likelihoods):.1f}" if len(one.first) else ""
        yield [f"{particles:,}", name, spread(one.nanoseconds), spread(one.first), value]


def main():
    rows, targets = [], []
    for particles in (1000, 10_000):
        found = contest(CONTESTANTS, particles, runs=9)
        rows += rows_of(found, particles)
        for name, target in TARGETS.items():
            ratios = [faster(found[ours], found[name]) for ours in OURS]
            targets.append(target_row(f"{name}, {particles:,} particles", ratios, target))
    for particles in (100_000, 1_000_000):
        rows += rows_of(contest(PLAIN, particles, runs=2), particles)
    header = ["particles", "tool", "ns a particle and day", "first run, s", "median log-likelihood"]
    print(table(header, rows), target_table(targets, pythons()), sep="\n")


if __name__ == "__main__":
    main()
