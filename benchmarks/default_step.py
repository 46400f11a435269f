"""The default step of a stochastic model beside `dt=1`: its errors, and what it costs.

python benchmarks/default_step.py [mean] [extinction] [cost]
"""

import sys
import time
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from tables import figure, table

import epijax as ej

CONTACTS = np.array([[1.4, 0.3, 0.1], [0.3, 0.8, 0.2], [0.1, 0.2, 0.5]])


def force(t, x, p):
    return p.beta * x.I / x.N


def seasonal(t, x, p):
    return force(t, x, p) * (1 + 0.2 * jnp.cos(2 * jnp.pi * t))


def mixing(t, x, p):
    return p.beta * CONTACTS @ (x.I / x.N)


def sir(force=force, strata=None):
    flows = {
        "infection": ej.Flow("S", "I", force),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    }
    return ej.Compartments("SIR", flows, strata=strata)


def seir(force=force, stages=1, **more):
    flows = {
        "infection": ej.Flow("S", "E", force),
        "onset": ej.Flow("E", "I", lambda t, x, p: p.sigma, stages=stages),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma, stages=stages),
    }
    return ej.Compartments("SEIR", flows | more)


def rates(R0, infectious, latent=None):
    found = {"beta": R0 / infectious, "gamma": 1 / infectious}
    return found | ({"sigma": 1 / latent} if latent else {})


TURNOVER = {
    "waning": ej.Flow("R", "S", lambda t, x, p: 1.0),
    "birth": ej.Flow(None, "S", lambda t, x, p: 0.02 * x.N),
    **{f"death_{name}": ej.Flow(name, None, lambda t, x, p: 0.02) for name in "SEIR"},
}
SIR, SEIR, STAGED = sir(), seir(), seir(stages=3)
# Each has its compartments, its parameters, and the times of its rows.
MODELS = {
    "SIR, R0 1.5, 4 days": (SIR, rates(1.5, 4), np.arange(1.0, 161)),
    "SIR, R0 1.1, half a day": (SIR, rates(1.1, 0.5), np.arange(1.0, 101)),
    "SIR, R0 18, half a day": (SIR, rates(18, 0.5), np.arange(1.0, 11)),
    "SIR, R0 3, cut off as it grows": (SIR, rates(3, 4), np.arange(1.0, 13)),
    "SEIR, R0 2.5, 5 + 7 days": (SEIR, rates(2.5, 7, 5), np.arange(1.0, 201)),
    "SEIR, R0 18, 8 + 5 days, weekly rows": (SEIR, rates(18, 5, 8), np.arange(7.0, 71, 7)),
    "SEIR, R0 1.3, 3 stages, in weeks": (STAGED, rates(1.3, 3 / 7, 2 / 7), np.arange(1.0, 41)),
    "SIR, 3 age groups": (
        sir(mixing, {"age": ["young", "adult", "old"]}),
        rates(1.5, 3),
        np.arange(1.0, 101),
    ),
    "seasonal SEIRS with births, in years": (
        seir(seasonal, **TURNOVER),
        rates(2, 5 / 365, 3 / 365),
        np.arange(1, 37) / 12,
    ),
}


def errors(compartments, params, times, dt):
    """Of the total infected, and of the largest I on a row, where chance plays no part."""
    start = {"S": 1e10, "I": 1e6}
    ode = compartments.solve(start, times, params, t0=0.0)
    runs = ej.simulate(compartments.process(start, t0=0.0, dt=dt), params, times, runs=50)
    total = runs.flows["infection"].mean(axis=0).sum() / ode["infection"].sum()
    peak = runs.states["I"].mean(axis=0).max() / ode["I"].max()
    return [f"{float(ratio) - 1:+.2%}" for ratio in (total, peak)]


def mean():
    header = ["model", "total infected", "peak", "total with `dt=1`", "peak with `dt=1`"]
    rows = [[name, *errors(*one, None), *errors(*one, 1.0)] for name, one in MODELS.items()]
    return table(header, rows)


def extinction():
    """The chance that one case infects under 1,000 people, against a branching process's."""
    rows = []
    for name, (compartments, params, _) in MODELS.items():
        if compartments not in (SIR, SEIR, STAGED):
            continue
        R0, stages = params["beta"] / params["gamma"], compartments.flows["recovery"].stages
        exact = 0.0
        for _ in range(10_000):
            exact = (1 + R0 * (1 - exact) / stages) ** -stages
        end = 12 * (1 / params["gamma"] + 1 / params.get("sigma", np.inf)) / min(R0 - 1, 1)
        row = [name, f"{exact:.3f}"]
        for dt in (None, 1.0):
            process = compartments.process({"S": 1e8, "I": 1}, t0=0.0, dt=dt)
            runs = ej.simulate(process, params, [end], runs=20_000)
            row.append(f"{np.mean(runs.flows['infection'][:, 0] < 1000):.3f}")
        rows.append(row)
    return table(["model", "exact", "default", "`dt=1`"], rows)


def seconds(compartments, params, times, dt):
    """CPU seconds of a filter of 1,000 particles: to compile, and to run."""

    def observe(t, x, p):
        return {"cases": dist.NegativeBinomial2(x.infection.sum() + 1, 2.0)}

    start = {"S": 1e6, "I": 100}
    cases = compartments.solve(start, times, params, t0=0.0)["infection"]
    data = ej.Observations(times, {"cases": np.round(cases.reshape(len(times), -1).sum(1)).clip(0)})
    process, spent = compartments.process(start, observe, t0=0.0, dt=dt), []
    for _ in range(4):
        began = time.process_time()
        ej.particle_filter(process, params, data)
        spent.append(time.process_time() - began)
    return spent[0] - min(spent), min(spent)


def cost():
    rows = []
    for name, one in MODELS.items():
        default, plain = seconds(*one, None), seconds(*one, 1.0)
        rows.append([name, *map(figure, (default[0], plain[0], 1e3 * default[1], 1e3 * plain[1]))])
    return table(["model", "compiling, s", "with `dt=1`", "a filter, ms", "with `dt=1`"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the long steps that `dt=1` takes
    for study in sys.argv[1:] or ["mean", "extinction", "cost"]:
        print({"mean": mean, "extinction": extinction, "cost": cost}[study](), flush=True)
