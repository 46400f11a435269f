"""Whether the default fit is right: python benchmarks/outside_problems.py [--seeds 5] [NAME ...]

The problems are those of `../shared/problems`, if that is there, and those of `hard_posteriors.py`.
A name of the second kind is as "peak@40" or "peak+hierarchy@200". Each runs in a process of its
own, so its first seed includes compiling.
"""

import argparse
import re
import runpy
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import hard_posteriors
import large_problems
import numpy as np
import problems
from hard_posteriors import LEVELS
from tables import figure, table

import epijax as ej

OUTSIDE = problems.DATA.parent / "problems"
SIZES = "@0", "@40", "+hierarchy@200", "+followers@30"
PROMISED_ESS, MOST_Z = 1000, 4.5


def outside_names():
    return sorted(x.stem for x in OUTSIDE.glob("[!_]*.py") if x.stem != "run")


def load(name):
    """The model, its data and its reference. A letter is a large problem, which has none."""
    if name in large_problems.PROBLEMS:
        return *large_problems.PROBLEMS[name](), {}
    if "@" in name:
        kind, size = name.split("@")
        return hard_posteriors.problem(kind, int(size))
    sys.path.insert(0, str(OUTSIDE))
    problem = runpy.run_path(str(OUTSIDE / f"{name}.py"))
    return *problem["build"](), problem["reference"]()


def agrees(posterior, best, reference, ess=PROMISED_ESS):
    """Whether the share of draws under each quantile, and the best draw's likelihood, do."""
    for name, quantiles in reference.get("quantiles", {}).items():
        site, index = re.fullmatch(r"([^\[]+)(?:\[(\d+)\])?", name).groups()
        values = np.asarray(posterior[site])
        draws = values.reshape(np.prod(values.shape[:2]), -1)[:, int(index or 0), None]
        errors = np.sqrt(LEVELS * (1 - LEVELS) * (1 / ess + 1 / reference["size"]))
        if np.any(np.abs(np.mean(draws < quantiles, axis=0) - LEVELS) > MOST_Z * errors):
            return False
    return "best" not in reference or best > reference["best"] - reference["slack"]


def is_right(result, reference):
    if "best" not in reference:
        return agrees(result.posterior, None, reference)
    terms = [x.values.reshape(*x.shape[:2], -1).sum(-1) for x in result.log_likelihood.values()]
    return agrees(result.posterior, np.sum(terms, axis=0).max(), reference)


def row_for(name, seeds):
    warnings.simplefilter("ignore", ej.EpijaxWarning)
    (model, data, reference), verdicts, seconds = load(name), [], []
    for seed in range(seeds):
        began = time.process_time()
        result = ej.fit(model, data, seed=seed, progress=False)
        seconds.append(time.process_time() - began)
        passed = result.attrs["converged"]
        verdicts.append(
            "warned" if not passed else "right" if is_right(result, reference) else "wrong"
        )
    counts = map(verdicts.count, ("right", "warned", "wrong"))
    return [name, *counts, figure(seconds[0]), figure(max(seconds)), result.attrs["sampler"]]


def main():
    own = [kind + size for size in SIZES for kind in hard_posteriors.CORES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=outside_names() + own)
    parser.add_argument("--seeds", type=int, default=5)
    args, rows = parser.parse_args(), []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in args.names:
            rows.append(pool.submit(row_for, name, args.seeds).result())
            print(rows[-1], file=sys.stderr, flush=True)
    header = ["problem", "right", "failed its checks", "wrong, and passed"]
    print(table([*header, "CPU seconds, cold", "at most", "last sampler"], rows))


if __name__ == "__main__":
    main()
