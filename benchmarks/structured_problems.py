"""Models with strata and a random walk, written as a user would write them, and data for them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from problems import DATA

import epijax as ej

LATENT_DAYS, INFECTIOUS_DAYS = 3.0, 4.0


def seir(force, strata=None):
    flows = {
        "infection": ej.Flow("S", "E", force),
        "onset": ej.Flow("E", "I", lambda t, x, p: 1 / LATENT_DAYS),
        "recovery": ej.Flow("I", "R", lambda t, x, p: 1 / INFECTIOUS_DAYS),
    }
    return ej.Compartments(["S", "E", "I", "R"], flows, strata=strata)


def observe_cases(t, x, p):
    return {"cases": dist.NegativeBinomial2(p.share * x.onset, 1 / p.dispersion)}


def data_from(model, truth, frame, seed):
    """The series that `model` gives on the rows of `frame`, with its parameters set to `truth`."""
    fixed = numpyro.handlers.substitute(model, truth)
    cases = ej.predict(fixed, frame, draws=1, seed=seed).prior_predictive["cases"].values[0, 0]
    return ej.Observations(
        frame.dates, {"cases": cases}, labels=frame.labels, constants=frame.constants
    )


def blank(days, shape=(), **arguments):
    dates = pd.date_range("2020-03-02", periods=days)
    return ej.Observations(dates, {"cases": np.zeros((days, *shape))}, **arguments)


# An SEIR model by age. Susceptibility is pooled across the groups.


def polymod():
    """The UK's POLYMOD contact matrix in three age groups, and their sizes."""
    table = pd.read_csv(DATA / "polymod_uk_3groups.csv", index_col="age_group")
    contacts = table.filter(like="contacts_").set_axis(table.index, axis="columns")
    return ej.contact_matrix(contacts, table["population"]), table["population"]


def age_process(ages):
    compartments = seir(lambda t, x, p: p.beta * (p.contacts @ (x.I / x.N)), {"age": ages})
    return compartments.process(
        lambda p: {"S": p.population - p.seed, "I": p.seed}, observe_cases, t0=-1.0
    )


def age_seir(data):
    typical = numpyro.sample("typical", dist.LogNormal(jnp.log(0.05), 0.5))
    with numpyro.plate("age", len(data.labels["age"])):
        beta = numpyro.sample("beta", dist.LogNormal(jnp.log(typical), 0.5))
    params = {
        "beta": beta,
        "seed": numpyro.sample("seed", dist.LogNormal(jnp.log(300.0), 1.0)),
        "share": numpyro.sample("share", dist.Beta(2.0, 8.0)),
        "dispersion": numpyro.sample("dispersion", dist.Exponential(10.0)),
        **data.constants,
    }
    ej.observe_ode(age_process(data.labels["age"]), params, data)


AGE_TRUTH = {
    "beta": np.array([0.06, 0.045, 0.035]),
    "seed": 500.0,
    "share": 0.15,
    "dispersion": 0.05,
}


def age_data(seed=0, days=120):
    contacts, population = polymod()
    constants = {"contacts": contacts, "population": population}
    frame = blank(days, (3,), labels={"age": population.index}, constants=constants)
    return data_from(age_seir, AGE_TRUTH, frame, seed)


# The same by age and region, with made-up contacts. Each region has its own transmission.


def regional_process(labels):
    def force(t, x, p):
        return p.beta * (p.contacts @ (x.I / x.N) @ p.mixing.T)

    return seir(force, labels).process(
        lambda p: {"S": p.population - p.seed, "I": p.seed}, observe_cases, t0=-1.0
    )


def regional_seir(data):
    typical = numpyro.sample("typical", dist.LogNormal(jnp.log(0.05), 0.5))
    with numpyro.plate("region", len(data.labels["region"])):
        beta = numpyro.sample("beta", dist.LogNormal(jnp.log(typical), 0.2))
    params = {
        "beta": beta,
        "seed": numpyro.sample("seed", dist.LogNormal(jnp.log(20.0), 1.0)),
        "share": numpyro.sample("share", dist.Beta(2.0, 8.0)),
        "dispersion": numpyro.sample("dispersion", dist.Exponential(10.0)),
        **data.constants,
    }
    ej.observe_ode(regional_process(data.labels), params, data)


def regional_truth(regions=10):
    beta = np.linspace(0.04, 0.06, regions)
    return {"typical": 0.05, "beta": beta, "seed": 20.0, "share": 0.15, "dispersion": 0.05}


def regional_frame(ages=16, regions=10, days=120):
    """Rows, labels and constants, with no counts yet."""
    order = np.arange(ages)
    sizes = np.linspace(4e5, 2e5, ages)
    contacts = (0.2 + np.exp(-np.abs(order[:, None] - order))) * sizes
    constants = {
        "contacts": ej.contact_matrix(10 * contacts / contacts.sum(axis=1).mean(), sizes),
        "mixing": 0.95 * np.eye(regions) + 0.05 / regions,
        "population": np.outer(sizes, np.linspace(0.5, 1.5, regions)).round(),
    }
    labels = {
        "age": [f"{5 * k}-{5 * k + 4}" for k in order],
        "region": [f"region {k + 1}" for k in range(regions)],
    }
    return blank(days, (ages, regions), labels=labels, constants=constants)


def regional_data(seed=0, ages=16, regions=10, days=120):
    frame = regional_frame(ages, regions, days)
    return data_from(regional_seir, regional_truth(regions), frame, seed)


# An SEIR model whose transmission rate walks, with one parameter for each `every` days of data.

walk_process = seir(lambda t, x, p: p.beta * x.I / x.N).process(
    lambda p: {"S": p.population - 2 * p.seed, "E": p.seed, "I": p.seed}, observe_cases, t0=-1.0
)


def walk_seir(data, every=7, **options):
    start = numpyro.sample("beta_start", dist.LogNormal(jnp.log(0.35), 0.3))
    scale = numpyro.sample("beta_scale", dist.HalfNormal(0.2))
    params = {
        "beta": ej.random_walk("beta", data, start=start, scale=scale, every=every, **options),
        "seed": numpyro.sample("seed", dist.LogNormal(jnp.log(300.0), 1.5)),
        "dispersion": numpyro.sample("dispersion", dist.Exponential(10.0)),
        "share": 0.3,
        "population": data.constants["population"],
    }
    ej.observe_ode(walk_process, params, data)


def walk_truth(days=140):
    """A transmission rate that rises and falls in waves, one value a week."""
    weeks = np.arange(1, (days - 1) // 7 + 1)
    log_beta = np.log(0.25) + 0.4 * np.cos(2 * np.pi * weeks / 13)
    start = 0.25 * np.exp(0.4)
    return {"beta_start": start, "beta_walk": log_beta, "seed": 500.0, "dispersion": 0.02}


def walk_data(seed=0, days=140, **changes):
    """`changes` replace entries of the truth: a `dispersion` of 0.5 makes weak data."""
    frame = blank(days, constants={"population": 1e7})
    return data_from(walk_seir, walk_truth(days) | changes, frame, seed)
