"""The reference problems, written as a user would write them, with their known answers."""

import json
import os
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd

import epijax as ej

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("EPIJAX_DATA", ROOT.parent / "shared" / "data"))

# The SIR study: births and deaths at rate delta, and normal errors on the number infected.
study_compartments = ej.Compartments(
    ["S", "I", "R"],
    {
        "birth": ej.Flow(None, "S", lambda t, x, p: p.delta * 1000),
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.r),
        **{f"death_{name}": ej.Flow(name, None, lambda t, x, p: p.delta) for name in "SIR"},
    },
)
study_process = study_compartments.process(
    initial={"S": 900, "I": 100},
    observe=lambda t, x, p: {"infected": dist.Normal(x.I, 50.0)},
)


def standard_normals(*names):
    return {name: numpyro.sample(name, dist.Normal(0.0, 1.0)) for name in names}


def study(data):
    ej.observe_ode(study_process, standard_normals("beta", "r", "delta"), data)


def study_product(data):
    gamma, kappa = standard_normals("gamma", "kappa").values()
    beta = numpyro.deterministic("beta", gamma * kappa)
    ej.observe_ode(study_process, {"beta": beta, **standard_normals("r", "delta")}, data)


def study_data():
    table = pd.read_csv(DATA / "sir_study.csv")
    return ej.Observations(table["time"], {"infected": table["infected"]})


def study_exact():
    return json.loads((DATA / "sir_study_exact.json").read_text())


boarding_school = runpy.run_path(str(ROOT / "examples" / "boarding_school.py"))["model"]
# Mean and sd, by quadrature.
BOARDING_SCHOOL_EXACT = {
    "beta": (1.735, 0.053),
    "gamma": (0.542, 0.045),
    "R0": (3.222, 0.276),
    "dispersion": (0.138, 0.075),
}


def predation(t, x, p):
    return {
        "hare": (p.alpha - p.beta * x.lynx) * x.hare,
        "lynx": (p.delta * x.hare - p.gamma) * x.lynx,
    }


def lynx_hare(data):
    priors = {"alpha": (1.0, 0.5), "beta": (0.05, 0.05), "gamma": (1.0, 0.5), "delta": (0.05, 0.05)}
    params = {
        name: numpyro.sample(name, dist.TruncatedNormal(*prior, low=0.0))
        for name, prior in priors.items()
    }
    start = {
        name: numpyro.sample(f"{name}_0", dist.LogNormal(jnp.log(10.0), 1.0))
        for name in ("hare", "lynx")
    }
    path = ej.solve_ode(predation, start, data.times, params)
    for name in start:
        sigma = numpyro.sample(f"{name}_sigma", dist.LogNormal(-1.0, 1.0))
        ej.observe(name, dist.LogNormal(jnp.log(path[name]), sigma), data)


def lynx_hare_data():
    table = pd.read_csv(DATA / "lynx_hare.csv")
    return ej.Observations(table["t"], {"hare": table["hare"], "lynx": table["lynx"]})


# Mean and sd of 10,000 draws: posteriordb, hudson_lynx_hare-lotka_volterra.
LYNX_HARE_REFERENCE = {
    "alpha": (0.546864, 0.063055),
    "beta": (0.0277473, 0.0041547),
    "gamma": (0.800095, 0.089370),
    "delta": (0.0240859, 0.0035281),
    "hare_0": (34.0352, 2.9169),
    "lynx_0": (5.93590, 0.53055),
    "hare_sigma": (0.248057, 0.043263),
    "lynx_sigma": (0.251017, 0.043590),
}


def load(name):
    """A problem's model and data."""
    if name == "age":
        import structured_problems

        return structured_problems.age_seir, structured_problems.age_data()
    model, data = {
        "study": (study, study_data),
        "product": (study_product, study_data),
        "boarding_school": (boarding_school, ej.datasets.boarding_school),
        "lynx_hare": (lynx_hare, lynx_hare_data),
    }[name]
    return model, data()
