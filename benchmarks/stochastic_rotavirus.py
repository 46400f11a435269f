"""Stocks, Britton and Höhle's (2020) stochastic model of rotavirus in Germany, 2001 to 2008.

    python benchmarks/stochastic_rotavirus.py [--particles 1000] [--filters 4]

A seasonal SIRS model with three age groups, whose transmission has one gamma noise for all ages.
Time is in weeks. The priors are ours. Run as a script, it sets the likelihood near its maximum
against the published one, with the noise shared and with separate noise for each age.
"""

import argparse

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from problems import DATA
from scipy.special import logsumexp

import epijax as ej

PUBLISHED = -10060.2
NEAR_MAXIMUM = {
    "beta": np.array([11.298, 0.267, 0.433]),
    "amplitude": 0.148,
    "phase": 0.085,
    "overdispersion": 0.111,
    "sigma": 0.091,
}

AGES = ["0-4", "5-59", "60+"]
POPULATION, WANING = 82372825, 1 / 52
STAY = 52 * np.array([5, 55, 18.86912])  # weeks spent in each age group
BIRTHS = POPULATION / STAY.sum()


def read_cases():
    table = pd.read_csv(DATA.parent / "problems" / "data" / "rotavirus.csv")
    cases = table[AGES].to_numpy()
    return ej.Observations(table.week.to_numpy(), {"cases": cases}, labels={"age": AGES})


def steady_state(incidence):
    """The state that this weekly incidence would sustain without seasons."""
    leaving = np.diag(1 / STAY) - np.diag(1 / STAY[:2], -1)
    infectious = np.linalg.solve(leaving + np.eye(3), incidence)
    immune = np.linalg.solve(leaving + WANING * np.eye(3), infectious)
    return {"S": BIRTHS * STAY - infectious - immune, "I": infectious, "R": immune}


def force(t, x, p):
    season = 1 + p.amplitude * jnp.cos(2 * jnp.pi * t / 52 + p.phase)
    return p.beta * season * x.I.sum() / POPULATION


def observe(t, x, p):
    return {"cases": dist.NegativeBinomial2(x.infection, 1 / p.overdispersion)}


def rotavirus(data, shared_noise=True):
    """The process, which starts six years before the data."""
    flows = {
        "infection": ej.Flow(
            "S", "I", force, noise=lambda t, x, p: p.sigma, shared_noise=shared_noise
        ),
        "recovery": ej.Flow("I", "R", lambda t, x, p: 1.0),
        "waning": ej.Flow("R", "S", lambda t, x, p: WANING),
        "birth": ej.Flow(None, "S", lambda t, x, p: {"0-4": BIRTHS}),
    }
    for c in "SIR":
        flows[f"ageing_{c}"] = ej.Flow(c, c, lambda t, x, p: [1, 1, 0] / STAY, to={"age": "next"})
        flows[f"death_{c}"] = ej.Flow(c, None, lambda t, x, p: [0, 0, 1] / STAY)
    sirs = ej.Compartments(["S", "I", "R"], flows, strata={"age": AGES})
    return sirs.process(
        steady_state(np.asarray(data["cases"][0])), observe, t0=1.0 - 6 * 52, dt=0.1
    )


def build():
    """The model and its data."""
    data = read_cases()
    process = rotavirus(data)

    def model(data):
        with numpyro.plate("age", 3):
            beta = numpyro.sample("beta", dist.LogNormal(np.log([12.0, 0.3, 0.4]), 0.3))
        params = {
            "beta": beta,
            "amplitude": numpyro.sample("amplitude", dist.Beta(2, 10)),
            "phase": numpyro.sample("phase", dist.Normal(0, 1)),
            "overdispersion": numpyro.sample("overdispersion", dist.Exponential(2.0)),
            "sigma": numpyro.sample("sigma", dist.LogNormal(np.log(0.1), 1.0)),
        }
        ej.observe_filtered(process, params, data, particles="auto")

    return model, data


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--filters", type=int, default=4)
    args = parser.parse_args()
    data = read_cases()
    print(f"published: {PUBLISHED}")
    for label, shared in {"shared noise": True, "separate noise": False}.items():
        process = rotavirus(data, shared)
        filters = [
            ej.particle_filter(process, NEAR_MAXIMUM, data, particles=args.particles, seed=seed)
            for seed in range(args.filters)
        ]
        estimates = np.array([one.log_likelihood for one in filters])
        pooled = logsumexp(estimates) - np.log(args.filters)
        print(f"{label}: {pooled:.1f} (one filter's sd {estimates.std():.2f})")
