"""Rt from one series of counts, a generation interval and a delay."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

import epijax as ej
from epijax.models._odd_days import ODD_DAYS, counts_with_odd_days
from epijax.models._priors import (
    check_in_days,
    counts_for_priors,
    only_series,
    sample_all,
    with_priors,
)
from epijax.models._weekdays import weekday_prior


def renewal(
    generation: Any,
    delay: Any,
    *,
    every: float = 7.0,
    weekdays: bool | None = None,
    holidays: Any = None,
    completeness: Sequence[float] | None = None,
    population: float | None = None,
    longest: int | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Callable[[ej.Observations], None]:
    """Rt from one series of counts, by the renewal equation with a smooth R.

    The counts may be daily or weekly, and may begin in mid-epidemic. They are negative binomial
    around the delayed infections, with the variance m + dispersion × m². One daily count in 20 is
    taken to be odd, so that a missed report or a backlog does not move Rt. Log R is a spline on
    a random walk that reverts to R = 1. Times are in days.

    Parameters
    ----------
    generation, delay
        The generation interval, and the time from infection to report. Each is an `ej.Delay`, or
        the probabilities of 0, 1, 2, ... days. For an uncertain one, give a function without
        arguments that calls `numpyro.sample` and returns either.
    every
        The days between the spline's knots.
    weekdays
        Whether to estimate a weekly pattern of reporting. By default, for daily, dated data.
    holidays
        A country such as `"DE"`, a region such as `"DE-BY"`, or a list of dates. The counts on
        these days and around them get an uncertain factor: see `ej.holidays`.
    completeness
        The share of each of the last counts that has been reported so far, oldest first.
    population
        The susceptibles at the start. Without it they never run short.
    longest
        The longest that an uncertain interval or delay can be.
    priors
        A distribution or a fixed number for any of `initial_R`, `initial_cases` (a day, by date of
        infection), `volatility` (the standard deviation of log R's change over a week),
        `dispersion` and `weekday` (seven shares, Monday first). Counts cannot tell `reported` (the
        share of infections, 1), and barely `half_life` (of R's return to 1, 56 days) or `odd_days`
        (the share of counts that are odd: 0.05 if they are daily, and else 0), so these are
        fixed.
    """

    for name, given in (("generation", generation), ("delay", delay)):
        if isinstance(given, str | int | float):
            raise ej.ModelError(
                f"`{name}` is {given!r}. Give a delay with its mean and sd, such as "
                "ej.Delay.gamma(5, 2), or a list of the probabilities of 0, 1, 2, ... days."
            )

    def model(data: ej.Observations) -> None:
        series = only_series(data)
        check_in_days(data)
        period, counts = data.period(series), counts_for_priors(data, series)
        # The first week's counts, which no pattern of weekdays can all make zero.
        seen = ~jnp.isnan(counts)
        early = seen & (jnp.cumsum(seen) <= math.ceil(7 / period))
        first = (jnp.where(early, counts, 0).sum() + 1) / (early.sum() * period)
        defaults = {
            "initial_R": dist.LogNormal(math.log(1.2), 0.5),
            "initial_cases": dist.LogNormal(jnp.log(first), 2.0),
            "volatility": dist.LogNormal(math.log(0.15), 0.5),
            "dispersion": dist.LogNormal(math.log(0.03), 1.5),
            "reported": 1.0,
            "half_life": 56.0,
            # A week's count evens out an odd day, and a jump in it is as likely to be real.
            "odd_days": ODD_DAYS if period == 1 else 0.0,
        }
        if (period == 1 and _is_dated(data)) if weekdays is None else weekdays:
            if period != 1:
                raise ej.DataError(f"`weekdays` needs daily counts, not one in {period:g} days.")
            defaults["weekday"] = weekday_prior(data, series, 2.0)
        ej.assumption(
            f"`{series}` is taken for new cases in each window, a constant share of the "
            "infections. Rt and infections are by date of infection."
        )
        params = sample_all(with_priors(defaults, priors))
        odd_days = params.pop("odd_days")
        params["R"] = ej.random_walk(
            "R",
            data,
            start=params.pop("initial_R"),
            scale=params.pop("volatility") * math.sqrt(every / 7),
            every=every,
            smooth=True,
            half_life=params.pop("half_life"),
            towards=1.0,
        )
        params["weekday"] = (
            ej.weekdays(7 * jnp.asarray(params["weekday"])) if "weekday" in params else 1.0
        )
        params["holiday"] = 1.0 if holidays is None else ej.holidays(holidays, data)
        params["complete"] = 1.0 if completeness is None else ej.completeness(completeness)

        def observe(t: Any, x: Any, p: Any) -> dict[str, Any]:
            mean = p.reported * p.weekday * p.holiday * p.complete * x.due
            return {series: counts_with_odd_days(mean, p.dispersion, odd_days, p.holiday != 1)}

        lag = delay() if callable(delay) else delay
        process = ej.Renewal(
            generation() if callable(generation) else generation,
            lambda p: p.initial_cases / p.reported,
            observe,
            delayed={
                "due": ej.Delayed("infection", lag, longest=longest if callable(delay) else None)
            },
            population=population,
            longest=longest if callable(generation) else None,
        )
        ej.observe_renewal(process, params, data)

    return model


def _is_dated(data: ej.Observations) -> bool:
    """Without `data.dates`, whose use would compile each region's model afresh."""
    try:
        data.time("2020-01-01")
    except ej.DataError:
        return False
    return True
