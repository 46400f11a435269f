"""The guided filter against the bootstrap filter: what a log-likelihood of variance 1 costs.

    python benchmarks/guided_filter.py [--runs 40] [model ...]

Each filter has about enough particles for that variance, where that is affordable. The rest is
extrapolated as 1 / particles, and the guide's own time is counted once.
"""

import argparse
import time
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import stochastic_rotavirus
from london_measles import london

import epijax as ej


def rotavirus():
    data = stochastic_rotavirus.read_cases()
    return stochastic_rotavirus.rotavirus(data), stochastic_rotavirus.NEAR_MAXIMUM, data


def simulated(process, times):
    return process, {}, ej.simulate(process, {}, times, seed=1).data()


def reports(t, x, p):
    return {"cases": dist.NegativeBinomial2(0.3 * x.infection + 0.001, 100.0)}


def groups(count, noise, step):
    """An SEIR epidemic in groups of 200,000, who have half their contacts at random."""
    contacts = np.eye(count) / 2 + 0.5 / count
    flows = {
        "infection": ej.Flow("S", "E", lambda t, x, p: contacts @ x.I / 4e5, noise=noise),
        "onset": ej.Flow("E", "I", lambda t, x, p: 0.25),
        "recovery": ej.Flow("I", None, lambda t, x, p: 0.25),
    }
    seir = ej.Compartments(["S", "E", "I"], flows, strata={"group": list("abcdefgh"[:count])})
    process = seir.process({"S": 2e5, "I": 20}, reports, t0=0.0, dt=0.5)
    return simulated(process, np.arange(step, 141.0, step))


def walk():
    """An SIR epidemic in the default steps, whose transmission takes a random walk."""
    flows = {
        "infection": ej.Flow("S", "I", lambda t, x, p: jnp.exp(x.log_beta) * x.I / 5e6),
        "recovery": ej.Flow("I", None, lambda t, x, p: 0.2),
    }
    process = ej.Compartments(["S", "I"], flows).process(
        {"S": 5e6, "I": 500, "log_beta": np.log(0.27)},
        reports,
        drivers=lambda t, x, p: {"log_beta": dist.Normal(x.log_beta, 0.03)},
        t0=0.0,
    )
    return simulated(process, np.arange(1.0, 121))


# With the particles of the bootstrap filter and of the guided one.
MODELS = {
    "london": ("measles in London, 730 weeks", london, 5000, 512),
    "rotavirus": ("rotavirus in 3 ages, 416 weeks", rotavirus, 640, 128),
    "groups": ("SEIR with noise in 8 groups, 20 weeks", partial(groups, 8, 0.2, 7), 2048, 128),
    "walk": ("SIR with a random walk, 120 days", walk, 256, 64),
    "plain": ("SEIR without noise, 140 days", partial(groups, 1, None, 1), 64, 64),
}


def timed(arguments, **options):
    """The replicates, and one filter's CPU seconds once it is compiled."""
    ej.filter_replicates(*arguments, **options | {"runs": 2})
    began = time.process_time()
    replicates = ej.filter_replicates(*arguments, **options)
    return replicates, (time.process_time() - began) / options["runs"]


def cells(arguments, particles, runs, guided):
    replicates, seconds = timed(arguments, particles=particles, runs=runs, guided=guided)
    fixed = timed(arguments, particles=1, runs=runs, guided=True)[1] if guided else 0.0
    variance = replicates.sd**2
    return [
        f"{replicates.log_likelihood:.1f} ({replicates.standard_error:.1f})",
        f"{replicates.particles_for():,}",
        f"{1000 * (fixed + (seconds - fixed) * variance):,.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--runs", type=int, default=40)
    args = parser.parse_args()
    print("| model | bootstrap | particles | ms | guided | particles | ms |")
    print("| --- " * 7 + "|")
    for name in args.models:
        title, build, plain, guided = MODELS[name]
        arguments = build()
        row = cells(arguments, plain, args.runs, False) + cells(arguments, guided, args.runs, True)
        print(f"| {' | '.join([title, *row])} |", flush=True)


if __name__ == "__main__":
    main()
