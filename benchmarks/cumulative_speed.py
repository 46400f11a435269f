"""Running totals against pypmca: CPU time for a simulation, an MCMC step and a whole fit.

Both run the 60-day SEIR outbreak of cumulative_coverage.py, with its backlog, and with or without a
gamma reporting delay. pypmca gives each stay a gamma distribution with the same two moments. It
is installed from PyPI, in an environment of its own, on first use.
"""

import json
import platform
import subprocess
import time
from pathlib import Path

import cumulative_coverage as outbreak
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from peers.environments import python_of
from tables import figure, ratio_row, table

import epijax as ej

TIMES, RUNS, STEPS = outbreak.TIMES[: outbreak.DAYS], 2000, 20_000


def seconds(function, repeats=1):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return np.median(times)


def ours(mean_delay):
    source = {"flow": "onset", "share": outbreak.SHARE, "reporting": outbreak.BACKLOG}
    source["delay"] = ej.Delay.gamma(mean_delay, 2.0) if mean_delay else None
    source["past"] = False  # as in pypmca, the outbreak starts with its first cases
    truth = outbreak.parameters(np.log([*outbreak.BETAS, 30.0]))
    totals = ej.cumulative.simulate(outbreak.PROCESS, truth, TIMES, runs=100, **source)
    first, second = (ej.Observations(TIMES, {"cases": run}) for run in totals[:2])

    def model(data):
        logs = numpyro.sample("logs", dist.Normal(outbreak.GUESS, 1.5))
        params = outbreak.parameters(logs)
        ej.observe_cumulative(outbreak.PROCESS, params, data, series="cases", **source)

    found = {
        name: seconds(lambda data=data: ej.fit(model, data, sampler="dram", progress=False))
        for name, data in (("first fit", first), ("second fit", second))
    }
    simulate = ej.cumulative.point_fit(model, first)._reference.simulator("cases", "timing")
    found["simulation"] = seconds(lambda: simulate(RUNS), 9) / RUNS
    options = {"sampler": "dram", "chains": 1, "draws": STEPS, "progress": False}
    sampling = [ej.fit(model, first, **options).attrs["sampling_time"] for _ in range(5)]
    found["step"] = np.median(sampling) / STEPS
    return found | {"total": totals[:, -1].mean()}


def theirs(mean_delay):
    python = python_of("pypmca")
    if python is None:
        return None
    script = Path(__file__).parent / "peers" / "pypmca_peer.py"
    output = subprocess.check_output([python, script, str(mean_delay)], text=True)
    return json.loads(output.splitlines()[-1])


def main():
    rows, fits = [], []
    for name, mean_delay in (("backlog", 0.0), ("backlog and delay", 5.0)):
        mine, peer = ours(mean_delay), theirs(mean_delay)
        for job in ("simulation", "step"):
            other = peer[job] if peer else np.nan
            times = [figure(1e6 * mine[job]), figure(1e6 * other) if peer else "absent"]
            rows.append([name, job, *times, *ratio_row(job, other / mine[job])[1:]])
        totals = [f"{mine['total']:,.0f}", f"{peer['total']:,.0f}" if peer else "absent"]
        fits.append([name, f"{mine['first fit']:.1f}", f"{mine['second fit']:.1f}", *totals])
    against = f", pypmca {peer['version']}" if peer else ""
    print(f"Python {platform.python_version()}, JAX {jax.__version__}{against}; CPU time:\n")
    header = ["reporting", "one", "epijax, µs", "pypmca, µs", "times faster"]
    print(table(header, rows))
    header = ["first fit with compiling, s", "second data set, s", "mean total", "in pypmca"]
    print(table(["reporting", *header], fits))


if __name__ == "__main__":
    main()
