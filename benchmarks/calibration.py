"""Simulation-based calibration of DRAM, NUTS and a broken sampler, on the boarding school model."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import problems
from jax.flatten_util import ravel_pytree
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import log_density
from tables import figure, table

import epijax as ej


class State(NamedTuple):
    logs: dict
    height: jax.Array
    key: jax.Array


class ForgetfulMetropolis(MCMCKernel):
    """A random walk on the logs of positive parameters that forgets the Jacobian."""

    sample_field = "logs"

    def __init__(self, model):
        self.model = model

    def init(self, rng_key, num_warmup, init_params, model_args, model_kwargs):
        return State(init_params, jnp.array(-jnp.inf), rng_key)

    def sample(self, state, model_args, model_kwargs):
        key, *keys = jax.random.split(state.key, 4)
        flat, unravel = ravel_pytree(state.logs)
        sizes = 10 ** jax.random.uniform(keys[0], flat.shape, minval=-2.5, maxval=0.0)
        logs = unravel(flat + sizes * jax.random.normal(keys[1], flat.shape))
        height, _ = log_density(self.model, (), {}, jax.tree.map(jnp.exp, logs))
        accept = -jax.random.exponential(keys[2]) < height - state.height
        return State(*jax.lax.cond(accept, lambda: (logs, height), lambda: state[:2]), key)


# Each with its draws for each of two chains, and whether it should pass.
SAMPLERS = {
    "dram": ("dram", 2500, True),
    "nuts": ("nuts", 300, True),
    "broken": (ForgetfulMetropolis, 10_000, False),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", metavar="SAMPLER", help=", ".join(SAMPLERS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--out", type=Path, help="a folder for the rank plots")
    args = parser.parse_args()
    data, rows, surprises = ej.datasets.boarding_school(), [], 0
    for name in args.samplers or SAMPLERS:
        sampler, draws, right = SAMPLERS[name]
        began = time.process_time()
        found = ej.check_calibration(
            problems.boarding_school, data, sampler=sampler, runs=args.runs, chains=2, draws=draws
        )
        seconds = time.process_time() - began
        print(f"{name}: {found}\n", flush=True)
        worst = found.table["p_value"].idxmin()
        p_value, problem = found.table.loc[worst, ["p_value", "problem"]]
        coverage = found.table["coverage_90"]
        rows.append(
            [
                name,
                "calibrated" if found.passed else f"caught: {problem}",
                f"{p_value:.2g} ({worst})",
                f"{coverage.min():.0%} to {coverage.max():.0%}",
                figure(seconds / args.runs),
            ]
        )
        surprises += found.passed != right
        if args.out:
            args.out.mkdir(parents=True, exist_ok=True)
            ej.plot.ranks(found).savefig(args.out / f"ranks_{name}.png")
    print(table(["sampler", "verdict", "least p-value", "90% coverage", "CPU s a run"], rows))
    raise SystemExit(surprises)


if __name__ == "__main__":
    main()
