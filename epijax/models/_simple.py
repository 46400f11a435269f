"""SIR and SEIR with constant rates, for one series of counts."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import epijax as ej
from epijax.models._priors import check_in_days, only_series, population_of, sample_all, with_priors

Model = Callable[[ej.Observations], None]

_KINDS = ("auto", "incidence", "prevalence")
_PREVALENCES = ("in_bed", "infected", "infectious", "active", "prevalence", "i")


def sir(
    *,
    population: float | None = None,
    observed: str = "auto",
    priors: Mapping[str, Any] | None = None,
) -> Model:
    """An SIR epidemic with constant rates, fitted as an ODE to one series of counts.

    The counts are negative binomial, with the variance m + dispersion × m². The epidemic starts
    one reporting period before the data. The default priors suit times in days, so numbered weeks
    need a prior for `gamma`.

    Parameters
    ----------
    population
        It defaults to the data's constant `population`.
    observed
        `"incidence"` (new infections in each window) or `"prevalence"` (the number infectious).
        `"auto"` takes a series named in_bed, infected, infectious, active, prevalence or I for a
        prevalence, and any other for incidence.
    priors
        A distribution or a fixed number for any of `beta`, `gamma`, `initial_infected`,
        `reported` (the share that is counted; fixed at 1 for a prevalence) and `dispersion`.
    """
    flows = {"infection": ej.Flow("S", "I", _force), "recovery": _RECOVERY}
    compartments = ej.Compartments(["S", "I", "R"], flows)
    return _model(compartments, "infection", {}, population, observed, priors)


def seir(
    *,
    population: float | None = None,
    observed: str = "auto",
    priors: Mapping[str, Any] | None = None,
) -> Model:
    """An SEIR epidemic with constant rates, fitted as an ODE to one series of counts.

    It is `sir` with a latent stage, which people leave at the rate `sigma`. Incidence counts
    those who become infectious.

    Parameters
    ----------
    population, observed, priors
        As in `sir`.
    """
    flows = {
        "infection": ej.Flow("S", "E", _force),
        "onset": ej.Flow("E", "I", lambda t, x, p: p.sigma),
        "recovery": _RECOVERY,
    }
    latent = {"sigma": dist.LogNormal(math.log(1 / 3), 0.4)}
    compartments = ej.Compartments(["S", "E", "I", "R"], flows)
    return _model(compartments, "onset", latent, population, observed, priors)


def _force(t: Any, x: Any, p: Any) -> Any:
    return p.beta * x.I / x.N


_RECOVERY = ej.Flow("I", "R", lambda t, x, p: p.gamma)


def _model(
    compartments: ej.Compartments,
    flow: str,
    more_priors: Mapping[str, Any],
    population: float | None,
    observed: str,
    priors: Mapping[str, Any] | None,
) -> Model:
    if observed not in _KINDS:
        raise ej.ModelError.unknown("`observed` is", observed, "choices", _KINDS)

    def model(data: ej.Observations) -> None:
        series, size = only_series(data), population_of(data, population)
        # The counts tell little of how long each stage lasts, so its prior must have their unit.
        if in_days := [name for name in ("gamma", *more_priors) if name not in (priors or {})]:
            rates = " and ".join(f"`{name}`" for name in in_days)
            check_in_days(data, f" Or give `priors` for {rates} in the data's own unit.")
        by_name = observed == "auto" and series.lower() in _PREVALENCES
        counted = "I" if observed == "prevalence" or by_name else flow
        meaning = "the number infectious" if counted == "I" else "new cases in each window"
        ej.assumption(f"`{series}` is taken for {meaning} (setting `observed`).")
        defaults = {
            "beta": dist.LogNormal(math.log(0.6), 0.8),
            "gamma": dist.LogNormal(math.log(0.25), 0.6),
            **more_priors,
            "initial_infected": dist.LogNormal(math.log(5), 2.0),
            "reported": 1.0 if counted == "I" else dist.Uniform(0.0, 1.0),
            "dispersion": dist.Exponential(5.0),
        }
        params = sample_all(with_priors(defaults, priors))
        numpyro.deterministic("R0", params["beta"] / params["gamma"])
        process = compartments.process(
            initial=lambda p: {"S": size - p.initial_infected, "I": p.initial_infected},
            observe=lambda t, x, p: {
                series: dist.NegativeBinomial2(p.reported * x[counted], jnp.divide(1, p.dispersion))
            },
            t0=data.times[0] - data.period(series),
        )
        ej.observe_ode(process, params, data)

    return model
