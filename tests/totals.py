"""Running totals of SIR outbreaks, simulated without epijax, and the model that fits them."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import epijax as ej

DATES = pd.date_range("2021-03-01", periods=40)
BETA, POPULATION = 0.55, 20_000
SIR = ej.Compartments(
    ["S", "I"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / POPULATION),
        "recovery": ej.Flow("I", None, lambda t, x, p: 0.25),
    },
)
PROCESS = SIR.process({"S": POPULATION, "I": 40}, t0="2021-02-28", dt=1)


def outbreaks(runs, seed=0, least=(0.5, 0.5), days=40):
    rng = np.random.default_rng(seed)
    S, I, waiting, reports = np.full(runs, POPULATION), np.full(runs, 40), np.zeros(runs, int), []
    for _ in range(days):
        infections = rng.binomial(S, -np.expm1(-BETA * I / POPULATION))
        S, I = S - infections, I + infections - rng.binomial(I, -np.expm1(-0.25))
        cases = rng.binomial(infections, 0.3)
        reported = rng.binomial(cases, rng.uniform(least[0], 1, runs))
        reported += rng.binomial(waiting, rng.uniform(least[1], 1, runs))
        waiting = waiting + cases - reported
        reports.append(reported)
    return np.cumsum(reports, axis=0).T.astype(float)


def dated(totals):
    return ej.Observations(DATES[: len(totals)], {"cases": totals})


def model_with(process=PROCESS, **settings):
    settings = {
        "series": "cases",
        "flow": "infection",
        "reporting": ej.Backlog(0.5, 0.5),
    } | settings

    def model(data):
        beta = numpyro.sample("beta", dist.LogNormal(-0.7, 0.5))
        share = numpyro.sample("share", dist.Uniform(0.0, 1.0))
        ej.observe_cumulative(process, {"beta": beta}, data, share=share, **settings)

    return model
