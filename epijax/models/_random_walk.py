"""An SEIR epidemic whose transmission walks at random, for forecasts from one series of counts."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

import epijax as ej
from epijax.models._priors import (
    check_in_days,
    counts_for_priors,
    only_series,
    population_of,
    sample_all,
    with_priors,
)

_SEIR = ej.Compartments(
    ["S", "E", "I", "R"],
    {
        "infection": ej.Flow("S", "E", lambda t, x, p: p.beta * x.I / x.N),
        "onset": ej.Flow("E", "I", lambda t, x, p: p.sigma),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)


def random_walk_seir(
    *,
    population: float | None = None,
    every: float = 7.0,
    holidays: Any = None,
    priors: Mapping[str, Any] | None = None,
) -> Callable[[ej.Observations], None]:
    """An SEIR epidemic whose log transmission rate is a random walk, fitted as an ODE.

    It takes one series of new cases, which may begin in mid-epidemic. They are negative binomial
    around a share of those who become infectious, with the variance m + dispersion × m². Times
    are in days.

    Parameters
    ----------
    population
        It defaults to the data's constant `population`.
    every
        The days between changes in transmission.
    holidays
        A country such as `"DE"`, a region such as `"DE-BY"`, or a list of dates. The counts on
        these days and around them get an uncertain factor: see `ej.holidays`.
    priors
        A distribution or a fixed number for any of `initial_R` (beta / gamma at the start),
        `initial_cases` (reported cases a day then), `volatility` (the standard deviation of log
        beta's change over a week) and `dispersion`. Counts alone cannot tell `sigma` (1/3),
        `gamma` (1/4) or `reported` (0.25), so these are fixed: set them for your disease.
    """

    def model(data: ej.Observations) -> None:
        series, size = only_series(data), population_of(data, population)
        check_in_days(data)
        period, counts = data.period(series), counts_for_priors(data, series)
        first = counts[jnp.argmax(~jnp.isnan(counts))]
        defaults = {
            "initial_R": dist.LogNormal(math.log(1.2), 0.5),
            "initial_cases": dist.LogNormal(jnp.log((first + 1) / period), 1.0),
            "volatility": dist.LogNormal(math.log(0.15), 0.5),
            # No count is trusted to better than 10%, or the walk would run through every one.
            "dispersion": dist.LogUniform(0.01, 1.0),
            "sigma": 1 / 3,
            "gamma": 1 / 4,
            "reported": 0.25,
        }
        chosen = with_priors(defaults, priors)
        fixed = ", ".join(f"{k}={v:.3g}" for k, v in chosen.items() if isinstance(v, int | float))
        fixed = f", with the fixed values {fixed}" if fixed else ""
        ej.assumption(f"`{series}` is taken for new cases in each window{fixed}.")
        params = sample_all(chosen)
        params["beta"] = ej.random_walk(
            "beta",
            data,
            start=params.pop("initial_R") * params["gamma"],
            scale=params.pop("volatility") * math.sqrt(every / 7),
            every=every,
        )
        params["holiday"] = 1.0 if holidays is None else ej.holidays(holidays, data)

        def initial(p: Any) -> dict[str, Any]:
            # E and I stand in the ratio that steady growth or decline gives them.
            growth = (
                jnp.sqrt((p.sigma - p.gamma) ** 2 / 4 + p.sigma * p.beta) - (p.sigma + p.gamma) / 2
            )
            onsets = p.initial_cases / p.reported
            exposed, infectious = onsets / p.sigma, onsets / (growth + p.gamma)
            return {"S": size - exposed - infectious, "E": exposed, "I": infectious}

        def observe(t: Any, x: Any, p: Any) -> dict[str, Any]:
            mean = p.reported * p.holiday * x.onset
            return {series: dist.NegativeBinomial2(mean, jnp.divide(1, p.dispersion))}

        process = _SEIR.process(initial, observe, t0=data.times[0] - period)
        ej.observe_ode(process, params, data)

    return model
