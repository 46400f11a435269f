"""A chain-binomial SEIR model whose transmission follows a random walk."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

import epijax as ej
from epijax.models._priors import check_in_days, only_series, sample_all, with_priors

_SEIR = ej.Compartments(
    ["S", "E", "I", "R"],
    {
        "infection": ej.Flow("S", "E", lambda t, x, p: p.rho * jnp.exp(x.z) * x.I / p.population),
        "onset": ej.Flow("E", "I", lambda t, x, p: -math.log1p(-1 / 5.1)),
        "recovery": ej.Flow("I", "R", lambda t, x, p: -math.log1p(-1 / 5)),
    },
)


def stockholm(
    *,
    population: float | None = None,
    particles: int = 2000,
    priors: Mapping[str, Any] | None = None,
) -> Callable[[ej.Observations], None]:
    """A stochastic SEIR model of daily admissions to intensive care, as in Stockholm in 2020.

    Each day a susceptible person is infected with probability 1 − exp(−rho exp(z) I / N), where
    z is a Gaussian random walk that starts standard normal. The stays in E and I average 5.1 and
    5 days. The day's count is binomial, out of I. `fit` runs a particle filter on it.

    Parameters
    ----------
    population
        It defaults to the data's constant `population`, or else to 2,500,000.
    particles
        As in `observe_filtered`.
    priors
        A distribution or a fixed number for any of `rho` (uniform from 0.1 to 0.9), `volatility`
        (the standard deviation of z's change over a day: 0.1), `reported` (the share of I that is
        counted each day: 0.001), and the means `initial_exposed` (5,000) and `initial_infected`
        (1,000).
    """
    defaults = {
        "rho": dist.Uniform(0.1, 0.9),
        "volatility": 0.1,
        "reported": 0.001,
        "initial_exposed": 5000.0,
        "initial_infected": 1000.0,
    }
    chosen = with_priors(defaults, priors)

    def model(data: ej.Observations) -> None:
        series = only_series(data)
        check_in_days(data)
        size = data.constants.get("population", 2_500_000) if population is None else population
        process = _SEIR.process(
            _initial,
            observe=lambda t, x, p: {series: dist.Binomial(x.I, p.reported)},
            drivers=lambda t, x, p: {"z": dist.Normal(x.z, p.volatility)},
            dt=1.0,
        )
        params = {**sample_all(chosen), "population": size}
        ej.observe_filtered(process, params, data, particles=particles)

    return model


def _initial(p: Any) -> dict[str, Any]:
    means = {"E": p.initial_exposed, "I": p.initial_infected}
    means["S"] = p.population - means["E"] - means["I"]
    counts = {name: dist.Binomial(p.population, x / p.population) for name, x in means.items()}
    return counts | {"z": dist.Normal(0.0, 1.0)}
