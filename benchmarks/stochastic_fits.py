"""The default fit of stochastic models: python benchmarks/stochastic_fits.py [--seed N] [NAME ...]

`london` takes about an hour, and is run only if it is named.
"""

import argparse
import runpy
import time

import jax.numpy as jnp
import london_measles
import numpy as np
import numpyro
import numpyro.distributions as dist
import stochastic_rotavirus
from problems import DATA

import epijax as ej


def tristan():
    return runpy.run_path(str(DATA.parent / "problems/stochastic/tristan.py"))["build"]()


def with_priors(process, priors, params=dict):
    def model(data):
        drawn = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        ej.observe_filtered(process, params(drawn), data, particles="auto")

    return model


def sirs():
    """Six simulated years of a seasonal disease among 100,000 people. Time is in weeks."""

    def infection(t, x, p):
        return p.beta * (1 + p.amplitude * jnp.cos(2 * np.pi * t / 52)) * (x.I + 2) / x.N

    flows = {
        "infection": ej.Flow("S", "I", infection, noise=lambda t, x, p: p.sigma),
        "recovery": ej.Flow("I", "R", lambda t, x, p: 1.0),
        "waning": ej.Flow("R", "S", lambda t, x, p: 1 / p.immunity),
    }
    process = ej.Compartments(["S", "I", "R"], flows).process(
        {"S": 50_000, "I": 200, "R": 49_800},
        lambda t, x, p: {"cases": dist.NegativeBinomial2(p.rho * x.infection + 0.1, 30.0)},
        t0=0.0,
        dt=1 / 7,
    )
    truth = {"beta": 1.9, "amplitude": 0.2, "sigma": 0.08, "immunity": 80.0, "rho": 0.2}
    priors = {
        "beta": dist.LogNormal(0.7, 0.4),
        "amplitude": dist.Beta(2, 5),
        "sigma": dist.HalfNormal(0.2),
        "immunity": dist.LogNormal(4.5, 0.5),
        "rho": dist.Beta(2, 5),
    }
    data = ej.simulate(process, truth, np.arange(1.0, 313), seed=1).data(0)
    return with_priors(process, priors), data


def london():
    """He and others give no priors. These are wide, around what was known of measles."""
    process, fixed, data = london_measles.london()
    medians = {"R0": 30, "sigma": 45, "gamma": 60, "iota": 2, "sigmaSE": 0.1, "psi": 0.1}
    medians |= {"S_0": 0.04, "E_0": 5e-5, "I_0": 5e-5}
    priors = {name: dist.LogNormal(np.log(x), 0.7) for name, x in medians.items()}
    priors |= dict.fromkeys(("rho", "cohort", "amplitude"), dist.Beta(2, 2))
    priors["alpha"] = dist.Normal(1, 0.05)

    def params(drawn):
        first = [drawn.pop(name) for name in ("S_0", "E_0", "I_0")]
        return fixed | drawn | {"shares": jnp.array([*first, 1 - sum(first)])}

    return with_priors(process, priors, params), data


MODELS = {
    "tristan": tristan,
    "sirs": sirs,
    "rotavirus": stochastic_rotavirus.build,
    "london": london,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*MODELS][:-1])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| model | parameters | particles | least ESS | Pareto k | log evidence | CPU seconds |")
    print("| --- " * 7 + "|")
    for name in arguments.names:
        model, data = MODELS[name]()
        began = time.process_time()
        result = ej.fit(model, data, seed=arguments.seed)
        seconds, table, attrs = time.process_time() - began, ej.summary(result), result.attrs
        evidence = f"{attrs['log_evidence']:.2f} ± {attrs['log_evidence_error']:.2f}"
        sizes = f"{len(table)} | {attrs['particles']} | {table['ess_bulk'].min():,.0f}"
        print(f"| {name} | {sizes} | {attrs['pareto_k']:.2f} | {evidence} | {seconds:,.0f} |")


if __name__ == "__main__":
    main()
