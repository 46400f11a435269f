"""Whether a device pays: python benchmarks/device.py gpu

It times three fits on the CPU and on the device, after compiling, and checks that they agree.
"""

import argparse
import time
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import simulated_outbreaks as outbreaks
from arviz_stats.base import array_stats
from tables import figure, table

import epijax as ej

PARTICLE_LENGTHS = {"warmup": 50, "draws": 100}


def workloads(data_sets, particles):
    """By name, a function from a device and a scale to some results. Scale 0 only compiles."""
    data = {seed: outbreaks.simulate(seed)[1] for seed in range(data_sets)}
    truth, quiet = outbreaks.simulate(0)[0], {"progress": False}

    def stochastic(data):
        beta = numpyro.sample("beta", dist.LogNormal(np.log(0.6), 0.25))
        ej.observe_filtered(outbreaks.outbreak, truth | {"beta": beta}, data, particles=particles)

    def one(device, scale):
        return [ej.fit(outbreaks.model, data[0], device=device, **quiet)]

    def many(device, scale):
        some = data if scale else {0: data[0]}
        return list(ej.fit_many(outbreaks.model, some, ess=400, device=device).values())

    def filtered(device, scale):
        lengths = {name: scale * count + 1 for name, count in PARTICLE_LENGTHS.items()}
        return [ej.fit(stochastic, data[0], device=device, **lengths, **quiet)]

    return {
        "one SIR fit": one,
        f"{data_sets:,} SIR fits": many,
        f"particle MCMC, {particles:,} particles": filtered,
    }


def largest_gap(ours, theirs):
    """Between the means of beta, in Monte Carlo standard errors."""
    gaps = []
    for pair in zip(ours, theirs, strict=True):
        draws = [result.posterior["beta"].values for result in pair]
        errors = [array_stats.mcse(x, chain_axis=0, draw_axis=1) for x in draws]
        gaps.append(abs(draws[0].mean() - draws[1].mean()) / np.hypot(*errors))
    return max(gaps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="+", help="such as gpu, or gpu:0 gpu:1")
    parser.add_argument("--data-sets", type=int, default=256)
    parser.add_argument("--particles", type=int, default=100_000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ej.ConvergenceWarning)  # the particle chains are short
    warnings.simplefilter("ignore", ej.ModelWarning)  # and their steps are long
    rows = []
    for name, run in workloads(args.data_sets, args.particles).items():
        seconds, results = [], []
        for device in (args.device, "cpu"):
            run(device, 0)
            began = time.perf_counter()
            results.append(run(device, 1))
            seconds.append(time.perf_counter() - began)
        gap = largest_gap(*results)
        agreed = f"{'yes' if gap < 4.5 else '**no**'} ({gap:.2g} standard errors)"
        rows.append([name, *map(figure, [*seconds, seconds[1] / seconds[0]]), agreed])
    device = results[0][0].attrs["device"]
    print(table(["work", f"seconds on {device}", "on the CPU", "times faster", "agree"], rows))


if __name__ == "__main__":
    main()
