"""Whether a device pays: python benchmarks/device.py gpu

It times four batches, a large filter and a search on the device and on all the CPU's cores, after
compiling, and checks that they agree. The batches also run in a process for each core. Work that
needs published data is left out without it.

Without a GPU, `device.py --compile-for CARD.txtpb` shows what one would be asked to do.
"""

import argparse
import time
import warnings
from functools import partial

import gpu_dry_run
import jax
import loky
import numpy as np
import pomp_studies
import simulated_outbreaks as outbreaks
from simulated_batches import BATCHES
from tables import figure, table

import epijax as ej
from epijax.runtime._cores import usable_cores
from epijax.runtime._devices import describe_devices, find_devices


def workloads(args):
    """By name, a function from a device and `whole` to some estimates and their standard errors."""
    truth, outbreak = outbreaks.simulate(0)

    def batch(model, data, device, whole, executor=None):
        # A device's programs are as wide as the batch, so all of it is needed to compile them.
        some = data if whole or device != "cpu" else {0: data[0]}
        options = {"ess": 400, "device": device, "executor": executor, "progress": False}
        fits = ej.fit_many(model, some, **options).summary
        return fits["mean"].values, (fits["sd"] / np.sqrt(fits["ess_bulk"])).values

    def filters(device, whole):
        with jax.default_device(find_devices(device)[0]):
            runs = max(usable_cores(), 4) if whole else 2
            found = ej.filter_replicates(
                outbreaks.outbreak, truth, outbreak, particles=args.particles, runs=runs
            )
        return found.log_likelihood, found.standard_error

    def search(device, whole):
        problem, _ = pomp_studies.dhaka()
        starts = args.starts if whole or device != "cpu" else 1
        options = {"start": starts, "particles": 2000, "iterations": 5 if whole else 1}
        found = ej.iterated_filter(**problem, **options, device=device, progress=False)
        # Rounding can send a start along another path, so compare the first pass alone.
        first = found.trace.xs(0, level="iteration")["log_likelihood"]
        return first.mean(), first.sem()

    found, has_data = {}, pomp_studies.STUDIES.is_dir()
    for name, (model, simulate, count) in BATCHES.items():
        if name in args.only and (has_data or name != "study"):
            data = {seed: simulate(seed) for seed in range(min(count, args.data_sets))}
            found[f"{name}: {len(data):,} fits"] = partial(batch, model, data)
    if "filter" in args.only:
        found[f"filters of {args.particles:,} particles"] = filters
    if "search" in args.only and has_data:
        found[f"Dhaka: {args.starts} starts of 2,000 particles, 5 iterations"] = search
    return found


def timed(run, *arguments):
    began = time.perf_counter()
    return run(*arguments), time.perf_counter() - began


def in_processes(run):
    """The seconds of a batch the first time, when each worker compiles, and the second."""
    variables = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    with loky.ProcessPoolExecutor(usable_cores(), env=variables) as pool:
        return [timed(run, "cpu", True, pool)[1] for _ in range(2)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", default="gpu", help="such as gpu, or gpu:1")
    parser.add_argument("--compile-for", metavar="CARD", help="a file of a card's figures")
    parser.add_argument("--only", nargs="+", default=[*BATCHES, "filter", "search"])
    parser.add_argument("--data-sets", type=int, default=1000, help="the most in a batch")
    parser.add_argument("--particles", type=int, default=1_000_000)
    parser.add_argument("--starts", type=int, default=48)
    args = parser.parse_args()
    # The search is cut short, the filter's steps are long, and a few simulated counts are wild.
    warnings.simplefilter("ignore", ej.EpijaxWarning)
    if args.compile_for:
        return gpu_dry_run.report(workloads(args), args.compile_for)
    rows, agree = [], True
    for name, run in workloads(args).items():
        cold = timed(run, args.device, False)[1]
        (ours, error), seconds = timed(run, args.device, True)
        run("cpu", False)
        (theirs, other_error), in_threads = timed(run, "cpu", True)
        gap = np.max(np.abs(ours - theirs) / np.hypot(error, other_error))
        agree &= gap < 5
        apart = map(figure, in_processes(run)) if isinstance(run, partial) else ["", ""]
        rows.append([name, *map(figure, [cold, seconds, in_threads]), *apart, f"{gap:.2g}"])
        print(rows[-1], flush=True)
    print(f"Seconds on {describe_devices(find_devices(args.device))} and {usable_cores()} cores.")
    header = ["work", "GPU, first call", "GPU", "cores", "processes, first call", "processes"]
    print(table([*header, "largest gap, in standard errors"], rows))
    if not agree:
        raise SystemExit("The device and the CPU disagree.")


if __name__ == "__main__":
    main()
