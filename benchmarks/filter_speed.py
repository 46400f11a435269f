"""The Stockholm filter against vectorised NumPy, as ratios of interleaved runs.

`python benchmarks/filter_speed.py` takes about 2 minutes. `--large` goes on to a million
particles. Both filters return the log-likelihood, the ESS and the means of all five states.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings


def seconds(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def one_core(sizes, rounds):
    import jax
    import stochastic_problems as problems

    import epijax as ej

    data, found = problems.stockholm_data(), []
    for particles in sizes:

        def call(seed, particles=particles):
            params = problems.STOCKHOLM_PARAMS
            return ej.particle_filter(
                problems.stockholm, params, data, particles=particles, seed=seed
            )

        first, jitted = seconds(call, 0), jax.jit(call)
        rivals = {"call": call, "jit": lambda seed, f=jitted: jax.block_until_ready(f(seed))}
        if particles <= 10_000:
            rivals["jit"](0)
            rivals["numpy"] = lambda seed, n=particles: problems.numpy_stockholm(
                data["ICU"], n, seed
            )
        else:
            del rivals["jit"]
        repeats = rounds if particles <= 10_000 else 1
        times = [{name: seconds(f, seed) for name, f in rivals.items()} for seed in range(repeats)]
        found.append({"particles": particles, "steps": len(data), "first": first, "times": times})
    return found


def replicates(rounds, particles=10_000, runs=8):
    """Nanoseconds for each particle and step."""
    import stochastic_problems as problems

    import epijax as ej

    data = problems.stockholm_data()

    def call():
        params = problems.STOCKHOLM_PARAMS
        ej.filter_replicates(problems.stockholm, params, data, particles=particles, runs=runs)

    call()
    return min(seconds(call) for _ in range(rounds)) * 1e9 / (particles * runs * len(data))


def pinned(cores, job):
    """The result of `job` in a fresh process that may use only this many cores."""
    chosen = sorted(os.sched_getaffinity(0))[-cores:]
    done = subprocess.run(
        [sys.executable, __file__, "--job", json.dumps(job)],
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)


def report(sizes, rounds):
    print("One core: nanoseconds for each particle and step, and NumPy's time over ours")
    rows = pinned(1, ["one_core", sizes, rounds])
    for row in rows:
        times, work = row["times"], row["particles"] * row["steps"] / 1e9
        usual = {name: statistics.median(one[name] for one in times) for name in times[0]}
        row["compile"] = row["first"] - usual["call"]
        print(f"  {row['particles']:,} particles")
        for name, label in (("numpy", "NumPy"), ("jit", "under jax.jit"), ("call", "a plain call")):
            if name in usual:
                line = f"    {label:14}{usual[name] / work:6.1f}"
                if "numpy" in usual and name != "numpy":
                    ratios = sorted(one["numpy"] / one[name] for one in times)
                    line += (
                        f"  {statistics.median(ratios):.1f}x ({ratios[0]:.1f} to {ratios[-1]:.1f})"
                    )
                print(line)
    slow = statistics.median(one["numpy"] for one in rows[1]["times"])
    first = rows[0]["compile"]
    print(f"Compiling: {first:.1f} s, or {first / slow:.1f} NumPy passes at 10,000 particles")
    if len(os.sched_getaffinity(0)) > 1:
        one, two = (pinned(cores, ["replicates", 3]) for cores in (1, 2))
        print(f"Replicates: {one:.1f} ns on one core, {two:.1f} on two: {one / two:.2f}x")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        warnings.filterwarnings("ignore", "The effective number of particles")
        name, *arguments = json.loads(args.job)
        print(json.dumps({"one_core": one_core, "replicates": replicates}[name](*arguments)))
    else:
        report([1000, 10_000] + [100_000, 1_000_000] * args.large, args.rounds)
