"""How far below the maximum `iterated_filter` ends by default, where the likelihood is exact.

python benchmarks/search_accuracy.py [CASE ...] [--seeds N]

Each seed draws other data. The maximum is that of the Kalman filter or the forward algorithm.
"""

import argparse
import time
import warnings

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, stats
from tables import table

import epijax as ej


def kalman(values, first, growth, drift, step_sd, sd):
    """Of a level in each column, which starts at `first`."""
    mean, variance, total = first, 0.0, 0.0
    for row in values:
        mean, variance = growth * mean + drift, growth**2 * variance + step_sd**2
        spread = variance + sd**2
        total -= np.sum(np.log(2 * np.pi * spread) + (row - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (row - mean), variance * sd**2 / spread
    return total


def gaussian(terms, truth, estimate, rows, seed, towns=0):
    """`terms` gives the arguments of `kalman` from a function that reads a parameter."""
    zeros = np.zeros((towns,) if towns else ())

    def step(t, x, p):
        _, growth, drift, step_sd, _ = terms(p.__getattr__)
        return {"level": dist.Normal(growth * x.level + drift, step_sd)}

    process = ej.StateSpaceModel(
        lambda p: {"level": terms(p.__getattr__)[0] + zeros},
        step,
        lambda t, x, p: {"y": dist.Normal(x.level, terms(p.__getattr__)[4])},
        t0=0.0,
    )
    generator, values = np.random.default_rng(seed), []
    level, growth, drift, step_sd, sd = terms(truth.get)
    for _ in range(rows):
        level = generator.normal(growth * level + drift + zeros, step_sd)
        values.append(generator.normal(level, sd))
    labels = {"town": [f"town {k}" for k in range(towns)]} if towns else {}
    data = ej.Observations(1 + np.arange(rows), {"y": np.array(values)}, labels=labels)
    problem = {"process": process, "data": data, "estimate": estimate}
    problem["blocks"] = "town" if towns else None
    return problem, truth, lambda p: kalman(values, *terms(p.get))


def ridge(seed):
    """An initial value, two noises, and two rates of which only the product is determined."""
    truth = {"first": 8.0, "a": 0.9, "b": 2.0, "c": 0.25, "q": 0.3, "sd": 0.5}
    estimate = dict.fromkeys(truth, dist.LogNormal(0.0, 1.0)) | {"a": dist.Uniform(0, 1)}

    def terms(p):
        return p("first"), p("a"), p("b") * p("c"), p("q"), p("sd")

    return gaussian(terms, truth, estimate, 80, seed)


def shared(seed):
    """Each town's growth is its own rate less a shared one, which only the noise tells apart."""
    truth = {"beta": np.linspace(0.3, 0.6, 6), "gamma": 0.2, "first": np.full(6, 2.0), "sd": 0.3}
    estimate = {"beta": dist.LogNormal(-0.7, 0.7).expand([6]), "gamma": dist.LogNormal(-0.7, 0.7)}
    estimate |= {"first": dist.LogNormal(0.5, 0.7).expand([6]), "sd": dist.LogNormal(-1.0, 0.7)}

    def terms(p):
        return p("first"), 1.0, p("beta") - p("gamma"), 0.3 * (p("beta") + p("gamma")), p("sd")

    return gaussian(terms, truth, estimate, 25, seed, towns=6)


def apart(seed):
    """Towns that share nothing."""
    truth = {"a": np.linspace(0.3, 0.9, 6), "drift": np.ones(6), "sd": np.full(6, 0.6)}
    estimate = {"a": dist.Uniform(-1, 1), "drift": dist.Normal(0, 2), "sd": dist.LogNormal()}
    estimate = {name: each.expand([6]) for name, each in estimate.items()}

    def terms(p):
        return 0.0, p("a"), p("drift"), 0.4, p("sd")

    return gaussian(terms, truth, estimate, 30, seed, towns=6)


def ward(seed, beds=20):
    """Carriage among the patients of a ward, as a chain binomial with imperfect swabs."""
    truth = {"beta": 0.5, "gamma": 0.25, "found": 0.6}
    estimate = {"beta": dist.LogNormal(), "gamma": dist.LogNormal(), "found": dist.Uniform()}
    flows = {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * (x.I + 0.5) / beds),
        "clearance": ej.Flow("I", "S", lambda t, x, p: p.gamma),
    }
    process = ej.Compartments(["S", "I"], flows).process(
        {"S": beds - 2, "I": 2}, lambda t, x, p: {"y": dist.Binomial(x.I, p.found)}, t0=0.0, dt=1.0
    )
    data = ej.simulate(process, truth, 1.0 + np.arange(60), seed=seed).data(0)
    counts = np.arange(beds + 1)

    def forward(p):
        chances = -np.expm1(-p["beta"] * (counts + 0.5) / beds)
        new = stats.binom.pmf(counts, beds - counts[:, None], chances[:, None])
        still = stats.binom.pmf(counts, counts[:, None], np.exp(-p["gamma"]))
        moves = np.array([np.convolve(*pair)[: beds + 1] for pair in zip(new, still, strict=True)])
        weights, total = 1.0 * (counts == 2), 0.0
        for fits in stats.binom.pmf(data["y"][:, None], counts, p["found"]):
            weights = weights @ moves * fits
            total, weights = total + np.log(weights.sum()), weights / weights.sum()
        return total

    return {"process": process, "data": data, "estimate": estimate}, truth, forward


def maximum(log_likelihood, estimate, starts):
    """By L-BFGS-B within the supports, from each of `starts`."""
    shapes = {name: each.shape() for name, each in estimate.items()}
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    supports = np.repeat(np.array([each.support for each in estimate.values()]), sizes)
    bounds = [
        (getattr(x, "lower_bound", -np.inf) + 1e-6, getattr(x, "upper_bound", np.inf) - 1e-6)
        for x in supports
    ]

    def loss(x):
        parts = zip(shapes.items(), np.split(x, np.cumsum(sizes)[:-1]), strict=True)
        return -log_likelihood({name: part.reshape(shape) for (name, shape), part in parts})

    flat = (np.hstack([start[name] for name in shapes]) for start in starts)
    return -min(optimize.minimize(loss, x, bounds=bounds).fun for x in flat)


CASES = {case.__name__: case for case in (ridge, shared, apart, ward)}


def row(name, seeds):
    falls, warned, began = [], 0, time.process_time()
    for seed in range(seeds):
        problem, truth, exact = CASES[name](seed)
        found = ej.iterated_filter(params={}, **problem, seed=seed, progress=False)
        top = maximum(exact, problem["estimate"], [truth, found.params])
        falls.append(top - exact(found.params))
        warned += not found.converged
        print(f"{name}: {falls[-1]:.2f} below; its own guess {found.shortfall:.2f}", flush=True)
    size = sum(np.size(x) for x in truth.values())
    seconds = (time.process_time() - began) / seeds
    return [name, size, seeds, f"{max(falls):.2f}", warned, f"{seconds:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ej.ModelWarning)  # the ward's steps are long by design
    header = ["model", "parameters", "data sets", "most below", "not converged", "CPU seconds"]
    print(table(header, [row(name, args.seeds) for name in args.cases or CASES]))
