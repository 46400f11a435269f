"""10,000 SIR fits against a loop over NumPyro: python benchmarks/many_fits.py [PART ...]

The parts are `batch` (time, memory and coverage), `peer`, `dask`, `lanes` and `backtest`. Each fit
of a batch runs to an ESS of 400. The peer's loop compiles once, and is timed on a sample.
"""

import argparse
import json
import re
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import cloudpickle
import jax
import numpy as np
import simulated_outbreaks as outbreaks
from arviz_stats.base import array_stats
from peers.environments import peer_variables
from tables import figure, ratio_row, ratio_table, spread, table

import epijax as ej
from epijax.inference.batch import _executors
from epijax.methods.lockstep import _wide
from epijax.methods.lockstep._wide import GROUP, wide_function
from epijax.program._density import Density
from epijax.runtime import _compile
from epijax.runtime._compile import Program
from epijax.runtime._seeds import NO_KEY

ESS = 400
PEER = Path(__file__).resolve().parent / "peers" / "numpyro_loop.py"
PEER_LENGTHS = {"warmup": 300, "draws": 300}  # for each of two chains: about the least for that ESS


def timed(data, count, **options):
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.EpijaxWarning)  # they are counted
        fits = ej.fit_many(outbreaks.model, dict(enumerate(data[:count])), ess=ESS, **options)
    return time.perf_counter() - began, fits


def messy(data):
    """Of 25 to 40 days, and one in fifty with a count that is impossible or wild."""
    rng, changed = np.random.default_rng(0), []
    for number, each in enumerate(data):
        counts = each["ill"][: rng.integers(25, 41)].copy()
        if number % 50 == 0:
            counts[10] = rng.choice([-1, 9000])
        changed.append(ej.Observations(each.times[: len(counts)], {"ill": counts}))
    return changed


def batch(truths, data):
    """Print times, memory and coverage, and give the CPU seconds of one fit."""
    first, tenth, stored = timed(data, 1)[0], max(len(data) // 10, 1), min(32, len(data))
    rows = [["the first, with compiling", figure(first), "", "", ""]]
    with tempfile.TemporaryDirectory() as out:
        timed(messy(data[:16]), 16)  # compiles the other lengths
        for label, sets, count, options in (
            (f"{stored}, written to files", data, stored, {"out": out}),
            (f"{stored} again, with none changed", data, stored, {"out": out}),
            (f"{tenth:,} of 16 lengths, 2% bad", messy(data[:tenth]), tenth, {}),
            (f"{tenth:,}", data, tenth, {}),
            (f"{len(data):,}", data, len(data), {}),
        ):
            used = time.process_time()
            with python_seconds() as outside:
                seconds, fits = timed(sets, count, **options)
            used = time.process_time() - used
            each = 1000 / count * np.array([seconds, used])
            rows.append([label, *map(figure, [seconds, *each]), f"{sum(outside) / used:.0%}"])
            print(rows[-1], fits, file=sys.stderr)
    print(table(["data sets", "seconds", "ms for each", "CPU ms for each", "in Python"], rows))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)
    summary = fits.summary
    print(f"{fits} Least ESS {summary.ess_bulk.min():.0f}. Peak memory {peak / 1e9:.2f} GB.\n")
    rows = []
    for name in outbreaks.PRIORS:
        found, true = summary.xs(name, level="parameter"), [truth[name] for truth in truths]
        rows.append([name, f"{np.mean((found.eti90_lb < true) & (true < found.eti90_ub)):.1%}"])
    print(table(["parameter", f"90% intervals cover (± {0.3 / len(data) ** 0.5:.1%})"], rows))
    return used / len(data)


@contextmanager
def python_seconds():
    """A list that adds up to the CPU time of the batch's threads, less their compiled calls."""
    seconds = []

    def counted(owner, name, sign):
        call = getattr(owner, name)

        def timing(*arguments):
            began = time.thread_time()
            found = call(*arguments)
            seconds.append(sign * (time.thread_time() - began))
            return found

        return mock.patch.object(owner, name, timing)

    began = time.thread_time()
    with counted(_executors, "_do", 1), counted(Program, "__call__", -1):
        yield seconds
    seconds.append(time.thread_time() - began)


def lanes(data):
    """What a gradient costs in each lane, and what a GPU would be asked to do."""
    density = Density(outbreaks.model, data[0])
    points = np.log([0.6, 0.2, 0.05]) + np.random.default_rng(0).normal(0, 0.1, (256, 3))
    rows = []
    for name, terms in (("adaptive", density.terms), ("fixed", density.lockstep_terms)):
        gradient = jax.jacfwd(
            lambda x, terms=terms: terms(x, NO_KEY, density.arguments).log_density
        )
        costs = []
        for function in (partial(jax.lax.map, gradient), jax.vmap(gradient)):
            program = Program(function, points, wide=True)
            costs.append(min(timeit.repeat(partial(program, points), number=1, repeat=20)))
        rows.append([name, *(figure(1e6 * cost / len(points)) for cost in costs)])
    print(table(["steps", "a gradient alone, µs", "in each of 256 lanes, µs"], rows))
    tables = [np.zeros((1, 2, *np.shape(x))) for x in density.arguments]
    wide = jax.jit(wide_function(density, [slice(0, 3)]))
    text = jax.export.export(wide, platforms=["cuda"])(
        np.zeros((1, 3, 2 * GROUP)), 1, tables
    ).mlir_module()
    conditions = re.findall(r"cond \{\n(.*?)\} do", text, re.DOTALL)
    counted = sum(
        bool(re.match(r"[^\n]*compare LT, %iterArg\w*, %c\w*,[^\n]*\n\s*stablehlo.return", x))
        for x in conditions
    )
    branches = len(re.findall(r"stablehlo\.(case|if)\b", text))
    print(
        f"Lowered for CUDA, the program has {len(conditions)} loop, {counted} with a fixed count, "
        f"and {branches} branches. A GPU's slice of {len(data):,} fits launches it "
        f"{launches(data)} times.\n"
    )


def launches(data):
    """Of the wide program for one slice, with as many lanes as a large GPU is given."""
    call, calls = Program.__call__, []

    def counting(program, *arguments):
        calls.append(program.function.__name__ == "blocks")
        return call(program, *arguments)

    # The same number of points to a call, in blocks that a CPU can leave empty.
    lanes = _wide._MOST_DEVICE_LANES // 256, 256
    with (
        mock.patch.object(Program, "__call__", counting),
        mock.patch.object(_wide, "lanes_for", return_value=lanes),
        mock.patch.dict(_executors._SLICES, {(True, False): len(data)}),
        mock.patch.object(_executors, "usable_cores", return_value=1),
        mock.patch.dict(_compile._kept, clear=True),
    ):
        timed(data, len(data))
    return sum(calls)


def backtest():
    """Print the CPU seconds of a backtest and of a loop over its origins, and give their ratio."""
    data, origins = outbreaks.simulate(1, 60)[1], range(20, 54, 3)
    began = time.process_time()
    ej.backtest(outbreaks.model, data, origins=origins, horizon=7, progress=False)
    ours, began = time.process_time() - began, time.process_time()
    for origin in origins:
        seen = ej.Observations(data.times[:origin], {"ill": data["ill"][:origin]})
        ej.predict(outbreaks.model, seen, ej.fit(outbreaks.model, seen, progress=False), horizon=7)
    loop = time.process_time() - began
    rows = [["`backtest`", figure(ours)], ["a loop over `fit` and `predict`", figure(loop)]]
    print(table([f"{len(origins)} origins", "CPU seconds, with compiling"], rows))
    return loop / ours


def peer(data, sample):
    """Print the loop's times, and give its CPU seconds for each later fit."""
    job = {
        "population": outbreaks.POPULATION,
        "infected": outbreaks.INFECTED,
        "priors": outbreaks.PRIORS,
        "data": [each["ill"].astype(int).tolist() for each in data[: sample + 1]],
        **PEER_LENGTHS,
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "job.json")).write_text(json.dumps(job))
        command = [sys.executable, PEER, path]
        fits = json.loads(subprocess.check_output(command, env=peer_variables(our_flags=True)))
    axes = {"chain_axis": 0, "draw_axis": 1}
    for fit in fits:
        fit["ess"] = min(array_stats.ess(np.array(x), **axes) for x in fit["draws"].values())
    rows = [
        [label, *(spread([fit[key] for fit in some]) for key in ("seconds", "compiling", "ess"))]
        for label, some in (("the first", fits[:1]), (f"the next {sample}", fits[1:]))
    ]
    print(table(["NumPyro's data sets", "seconds for each", "compiling, s", "least ESS"], rows))
    return np.mean([fit["cpu"] for fit in fits[1:]])


def dask(data, count):
    """Print the times on one worker and on two, once they have compiled, and give their ratio."""
    from distributed import Client, LocalCluster

    cloudpickle.register_pickle_by_value(outbreaks)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        each = [client.get_executor(workers=[name], pure=False) for name in client.nthreads()]
        # A few fits take the careful path, which each worker compiles too.
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda only: timed(data, count, executor=only), each))
        two, one = (timed(data, count, executor=which)[0] for which in (client, each[0]))
    print(table(["Dask workers", f"seconds for {count}"], [[1, figure(one)], [2, figure(two)]]))
    return one / two


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["batch", "peer", "dask", "lanes", "backtest"])
    parser.add_argument("--count", type=int, default=10_000, help="data sets")
    parser.add_argument("--sample", type=int, default=20, help="timed fits of the peer")
    args = parser.parse_args()
    truths, data = zip(*map(outbreaks.simulate, range(args.count)), strict=True)
    comparisons = []
    ours = batch(truths, data) if "batch" in args.parts else np.nan
    if "peer" in args.parts:
        comparisons.append(ratio_row("CPU time, against NumPyro", peer(data, args.sample) / ours))
    if "dask" in args.parts:
        comparisons.append(
            ratio_row("two Dask workers against one", dask(data, min(512, args.count)))
        )
    if "lanes" in args.parts:
        lanes(data[: _executors._SLICES[False, False]])
    if "backtest" in args.parts:
        comparisons.append(ratio_row("a backtest, against a loop", backtest()))
    print(ratio_table(comparisons))


if __name__ == "__main__":
    main()
