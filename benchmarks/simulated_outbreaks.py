"""An SIR model, and data sets simulated by SciPy with truths drawn from its prior."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.integrate import odeint

import epijax as ej

POPULATION, INFECTED, DAYS = 10_000, 10, 40
# The median and the log-scale sd of each log-normal prior.
PRIORS = {"beta": (0.6, 0.25), "gamma": (0.2, 0.25), "dispersion": (0.05, 0.5)}

sir = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)
outbreak = sir.process(
    initial={"S": POPULATION - INFECTED, "I": INFECTED},
    observe=lambda t, x, p: {"ill": dist.NegativeBinomial2(x.I, 1 / p.dispersion)},
    t0=0.0,
)


def model(data):
    params = {
        name: numpyro.sample(name, dist.LogNormal(np.log(median), sd))
        for name, (median, sd) in PRIORS.items()
    }
    ej.observe_ode(outbreak, params, data, independent=True)


def simulate(seed, days=DAYS):
    """The true parameters, and the number ill on each day."""
    rng = np.random.default_rng(seed)
    truth = {name: rng.lognormal(np.log(median), sd) for name, (median, sd) in PRIORS.items()}
    beta, gamma, dispersion = truth.values()

    def field(y, t):
        infections = beta * y[0] * y[1] / POPULATION
        return -infections, infections - gamma * y[1]

    ill = odeint(field, [POPULATION - INFECTED, INFECTED], np.arange(days + 1.0))[1:, 1]
    counts = rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * ill))
    return truth, ej.Observations(np.arange(1, days + 1), {"ill": counts})
