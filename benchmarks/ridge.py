"""The default fit on the product model and on other ridges: its accuracy, and its time."""

import argparse
import operator
import os
import subprocess
import sys
import time
from pathlib import Path

import arviz_stats as azs
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
from tables import figure, spread, table

import epijax as ej

# Two parameters, of which one measurement determines one combination: the priors of a and b, the
# combination, and the measurement with its sd.
RIDGES = {
    "a b, Normal(0.5, 1) priors": ([dist.Normal(0.5, 1)] * 2, operator.mul, 0.05, 0.002),
    "a b, Normal(0, 10) priors": ([dist.Normal(0, 10)] * 2, operator.mul, 0.02, 0.0016),
    "a b, Uniform(-3, 3) priors": ([dist.Uniform(-3, 3)] * 2, operator.mul, 0.05, 0.002),
    "share × population": ([dist.Uniform(0, 1), dist.LogNormal(9, 2)], operator.mul, 3000.0, 10.0),
    "a / b, Normal(0, 1) priors": ([dist.Normal(0, 1)] * 2, operator.truediv, 2.0, 0.02),
    "a + b, exponential priors": ([dist.Exponential(1.0)] * 2, operator.add, 2.0, 0.01),
    "a - b, lognormal priors": ([dist.LogNormal(-1, 1)] * 2, operator.sub, 0.2, 0.003),
}


def exact_quantiles(priors, combine, measured, sd, levels):
    """Quantiles of a, by quadrature over a and the combination c."""
    a = np.asarray(priors[0].icdf(np.linspace(0, 1, 400_001)[1::2]))[:, None]
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    c = measured + sd * nodes
    b, slope = {
        operator.mul: (c / a, 1 / a),
        operator.truediv: (a / c, a / c**2),
        operator.add: (c - a, 1),
        operator.sub: (a - c, 1),
    }[combine]
    inside = np.asarray(priors[1].support(b))
    density = inside * np.exp(priors[1].log_prob(np.where(inside, b, 1.0))) * np.abs(slope)
    totals = np.cumsum(density @ weights)
    return np.interp(levels, totals / totals[-1], a[:, 0])


def other_ridge(name, priors, combine, measured, sd, seeds):
    def model():
        a, b = numpyro.sample("a", priors[0]), numpyro.sample("b", priors[1])
        numpyro.sample("measured", dist.Normal(combine(a, b), sd), obs=measured)

    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    quantiles = exact_quantiles(priors, combine, measured, sd, levels)
    results = [ej.fit(model, seed=seed, progress=False) for seed in range(seeds)]
    draws = [result["posterior"]["a"].values.reshape(-1, 1) for result in results]
    errors = [np.abs(np.mean(a < quantiles, axis=0) - levels).max() for a in draws]
    return [name, spread(errors), spread([a.size for a in draws]), spread(list(map(ess, results)))]


def ess(result):
    return azs.summary(result, round_to="none")["ess_bulk"].min()


def product_model(seeds):
    exact, columns = problems.study_exact()["product"]["log_abs_gamma"], []
    for seed in range(seeds):
        result = ej.fit(*problems.load("product"), seed=seed, progress=False)
        gamma = result["posterior"]["gamma"].values
        sizes, crossings = np.log(np.abs(gamma)), np.diff(gamma < 0).sum(axis=1).min()
        columns.append([np.mean(gamma < 0), sizes.mean(), sizes.std(), crossings, ess(result)])
    names = ["share with gamma < 0", "mean of log abs(gamma)", "its sd", "fewest crossings", "ESS"]
    truths = [0.5, figure(exact["mean"]), figure(exact["sd"]), "", ""]
    rows = zip(names, map(spread, np.transpose(columns)), truths, strict=True)
    return table(["product model", f"median (range) of {seeds} seeds", "exact"], rows)


def cold_seconds(problem):
    """The wall and CPU time of `fit` in a new process that has no compiled code to reuse."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, Path(__file__), "--time", problem]
    return np.array(subprocess.check_output(command, env=environment).split(), float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3, help="of the timed fits")
    parser.add_argument("--time", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.time:
        fit, problem = ej.fit, problems.load(options.time)
        wall, cpu = time.perf_counter(), time.process_time()
        fit(*problem, progress=False)
        print(time.perf_counter() - wall, time.process_time() - cpu)
        return

    print(product_model(options.seeds))
    rows = [other_ridge(name, *ridge, options.seeds) for name, ridge in RIDGES.items()]
    print(table(["ridge", "worst error in the CDF of a", "draws", "ESS"], rows))
    ratios = [cold_seconds("product") / cold_seconds("study") for _ in range(options.repeats)]
    rows = zip(["wall", "CPU"], map(spread, np.transpose(ratios)), ["at most 3", ""], strict=False)
    print(table(["time", "product model over identifiable, with compiling", "target"], rows))


if __name__ == "__main__":
    main()
