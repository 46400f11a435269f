"""The Stockholm filter on two cores against one, over replicates and over chains."""

from filter_contest import Contestant, contest, faster
from peers.environments import pythons
from tables import spread, table, target_row, target_table

# Each work's way of running, particles and turns.
WORK = {
    "20 replicates of 10,000 particles": ("replicates", 10_000, 5),
    "a fit of 4 chains, with 1,000 particles": ("chains", 1000, 3),
    "one filter of 1,000 particles": ("jit", 1000, 21),
    "one filter of 100,000 particles": ("jit", 100_000, 5),
}


def main():
    rows, targets = [], []
    for work, (way, particles, runs) in WORK.items():
        contestants = {
            (python, cores): Contestant(python, "epijax_filter.py", way, cores)
            for python in pythons()
            for cores in (1, 2)
        }
        found = contest(contestants, particles, runs)
        pairs = {python: (found[python, 1], found[python, 2]) for python in pythons()}
        rows += [[work, v, *(spread(one.seconds) for one in pair)] for v, pair in pairs.items()]
        if way != "jit":
            targets.append(target_row(work, [faster(two, one) for one, two in pairs.values()], 1.7))
    print(table(["work", "Python", "one core, s", "two cores, s"], rows))
    print(target_table(targets, pythons()))


if __name__ == "__main__":
    main()
