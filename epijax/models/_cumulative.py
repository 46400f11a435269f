"""An SEIR epidemic whose transmission changes in steps, for running totals."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import epijax as ej
from epijax.models._priors import check_in_days, only_series, population_of, sample_all, with_priors
from epijax.models._simple import Model

# The epidemic starts this long before the data, so that its stages and backlog have filled.
_LEAD = 7.0


def cumulative_seir(
    *,
    population: float | None = None,
    changes: int = 1,
    at: Any = None,
    noise: float = 0.2,
    delay: ej.Delay | None = None,
    reporting: ej.Backlog | str | None = "auto",
    since: Any = None,
    revisions: str | None = None,
    likelihood: str = "calibrated",
    priors: Mapping[str, Any] | None = None,
) -> Model:
    """An SEIR epidemic whose transmission changes in steps, fitted to one series of running totals.

    It counts those who become infectious, from the first total on. The epidemic starts a week
    before the data, so begin them where cases are reported on most days. Times are in days.

    Parameters
    ----------
    population
        It defaults to the data's constant `population`.
    changes
        How many times transmission changes. The times are estimated, as `change`.
    at
        The dates or times of the changes, if they are known. `changes` is then ignored.
    noise
        The standard deviation of the day-to-day factor on transmission: see `Flow`.
    delay, reporting, since, revisions, likelihood
        As in `observe_cumulative`. The epidemic is under way at its start, so a `delay` is full.
    priors
        A distribution or a fixed number for any of `beta` (one for each period), `change`,
        `initial_infected`, `sigma` (fixed at 1/3), `gamma` (1/5) and `reported` (1).
    """
    if not isinstance(changes, int | np.integer) or changes < 0:
        raise ej.EpijaxError(f"`changes` must be a whole number, 0 or more, not {changes!r}.")
    count = changes if at is None else np.size(at)
    flows = {
        "infection": ej.Flow("S", "E", lambda t, x, p: p.beta * x.I / x.N, noise=noise or None),
        "onset": ej.Flow("E", "I", lambda t, x, p: p.sigma),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    }
    compartments = ej.Compartments(["S", "E", "I", "R"], flows)

    def model(data: ej.Observations) -> None:
        series, size, first = only_series(data), population_of(data, population), data.times[0]
        check_in_days(data)
        defaults = {
            "beta": dist.LogNormal(math.log(0.3), 0.8),
            "initial_infected": dist.LogNormal(math.log(50), 2.0),
            "sigma": 1 / 3,
            "gamma": 1 / 5,
            "reported": 1.0,
        }
        chosen = with_priors(defaults | ({"change": None} if at is None else {}), priors)
        when = _changes(chosen.pop("change"), count, data) if at is None else at
        beta = _each("beta", chosen.pop("beta"), "period", count + 1)
        params = sample_all(chosen)
        # In steps of a day, people stay infectious for 1 / (1 - exp(-gamma)) days.
        with numpyro.plate("period", count + 1):
            numpyro.deterministic("R0", beta / -jnp.expm1(-params["gamma"]))
        params["beta"] = ej.steps(beta, at=when) if count else beta[0]
        reported = params.pop("reported")

        def initial(p: Any) -> dict[str, Any]:
            half = dist.Poisson(p.initial_infected / 2)
            return {"S": size - p.initial_infected, "E": half, "I": half}

        ej.observe_cumulative(
            compartments.process(initial, t0=first - _LEAD, dt=1.0),
            params,
            data,
            series=series,
            flow="onset",
            share=reported,
            delay=delay,
            reporting=reporting,
            since=first if since is None else since,
            revisions=revisions,
            likelihood=likelihood,
        )

    return model


def _each(name: str, prior: Any, plate: str, size: int) -> Any:
    if not isinstance(prior, dist.Distribution):
        return jnp.broadcast_to(jnp.asarray(prior, float), (size,))
    with numpyro.plate(plate, size):
        return numpyro.sample(name, prior)


def _changes(prior: Any, count: int, data: ej.Observations) -> Any:
    if not count:
        return []
    if prior is not None:
        return _each("change", prior, "change_number", count)
    # The periods share the data's span, and none is likely to be very short.
    spacing = numpyro.sample("spacing", dist.Dirichlet(np.full(count + 1, 2.0)))
    first, last = data.times[[0, -1]]
    with numpyro.plate("change_number", count):
        return numpyro.deterministic("change", first + (last - first) * jnp.cumsum(spacing[:-1]))
