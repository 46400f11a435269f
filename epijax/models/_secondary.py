"""One series from another: deaths from cases, or occupied beds from admissions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import epijax as ej
from epijax.models._priors import check_in_days, sample_all, with_priors

_KINDS = ("incidence", "prevalence")
_LONGEST = 90  # days, which hold nearly all of a hospital stay or of the time to a death
_MOMENTUM = 0.8  # a week's change of the trend or of the share fades by half in three weeks
_STEADY_DAYS = 28  # before the data, for which the growth at their start is taken to have held
# The least change in the log share that data can show, which helps the sampler and leaves the prior
# as it is. New events are noisier than a prevalence.
_SHARE_RESOLUTION = {"incidence": 0.2, "prevalence": 0.03}
_TINY = 1e-6  # keeps a mean above 0, where a count would else be impossible


def secondary(
    primary: str,
    secondary: str,
    *,
    kind: str,
    delay: Any = None,
    future: Sequence[float] | None = None,
    every: float = 7.0,
    weekdays: bool = True,
    holidays: Any = None,
    longest: int | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Callable[[ej.Observations], None]:
    """One series from another, such as deaths from cases, or occupied beds from admissions.

    A `share` of each day's primary count goes on to the secondary series, and may drift in time.
    The primary series has a smooth trend of its own, which fills its gaps, completes its late
    reports and forecasts it. Either series may be daily or weekly. Times are in days.

    Parameters
    ----------
    primary, secondary
        The names of the series that comes first, and of the one that follows from it.
    kind
        `"incidence"` if the secondary series counts new events, such as deaths. `"prevalence"` if
        it counts those present at the end of the row's day, such as patients in hospital.
    delay
        The time from the primary event to the secondary one, or for a prevalence the length of
        stay: an `ej.Delay`, or the probabilities of 0, 1, 2, ... days. By default it is a lognormal
        distribution, estimated from the two series.
    future
        The primary counts to expect on its next reports, in place of its own forecast.
    every
        The days between the knots of the trend and of the share.
    weekdays
        Whether daily counts of new events have a weekly pattern of reporting.
    holidays
        A country such as `"DE"`, a region such as `"DE-BY"`, or a list of dates. Counts of new
        events on these days and around them get an uncertain factor: see `ej.holidays`.
    longest
        The longest delay, in days. For one that is estimated here it is 90 by default.
    priors
        A distribution or a fixed number for any of these. `initial_share`; `share_volatility`, the
        sd of the log share's change in a week, which is 0 if `initial_share` is fixed; `delay_mean`
        and `delay_sd`, if there is no `delay`. Of the primary series, `initial_level` (a day) and
        its `volatility`; `past_level`, the count just before the data over that level; and
        `past_growth`, a day. `primary_dispersion` and `dispersion`: the variance around a mean m
        is m + dispersion × m². For a prevalence, `noise` multiplies the first term, and
        `persistence` is the share of a day's departure from the mean that lasts to the next.
        `primary_weekday` and `weekday` are seven shares, Monday first.
    """
    if kind not in _KINDS:
        raise ej.ModelError.unknown("`kind` is", kind, "kinds", _KINDS)
    if primary == secondary:
        raise ej.ModelError(f"`primary` and `secondary` are both `{primary}`. Name two series.")
    if isinstance(delay, str | int | float) or callable(delay):
        raise ej.ModelError(
            f"`delay` is {delay!r}. Give one with its mean and sd, such as ej.Delay.gamma(8, 5), "
            "or leave it out to estimate it."
        )
    plan = None if future is None else _checked_future(future)

    def model(data: ej.Observations) -> None:
        stock = kind == "prevalence"
        _check_series(data, primary, secondary)
        check_in_days(data)
        windows = _windows(data, primary), _windows(data, secondary, stock)
        days = np.arange(min(each.min() for each in windows), data.times[-1] + 1)
        first, second = (_Rows.of(each, days) for each in windows)

        defaults = _defaults(data, primary, stock, delay is None, priors or {})
        if weekdays and data.period(primary) == 1:
            defaults["primary_weekday"] = dist.Dirichlet(jnp.full(7, 5.0))
        if weekdays and data.period(secondary) == 1 and not stock:
            defaults["weekday"] = dist.Dirichlet(jnp.full(7, 5.0))
        ej.assumption(
            f"`{primary}` is taken for new events in each window, and `{secondary}` for "
            + ("those of them who are present at a day's end." if stock else "what follows later.")
            + " The share is by the date of the primary event."
        )
        p = sample_all(with_priors(defaults, priors))

        trend = _curve("level", data, days, p["initial_level"], p["volatility"], every)
        expected = trend * _pattern(p.get("primary_weekday"), data, days)
        if holidays is not None:
            expected = expected * ej.holidays(holidays, data, name="primary_holiday")(days)
        counts, unknown = _observe_primary(primary, data, first, expected, p, plan)

        share = _curve(
            "share",
            data,
            days,
            p["initial_share"],
            p["share_volatility"],
            every,
            _SHARE_RESOLUTION[kind],
        )
        weights = _weights(delay, longest, stock, p)
        ago = np.minimum(np.arange(len(weights), 0, -1), _STEADY_DAYS)
        past = p["initial_level"] * p["past_level"] * jnp.exp(-p["past_growth"] * ago)
        daily = _convolved(share[0] * past, share * counts, weights)
        if holidays is not None and not stock:
            daily = daily * ej.holidays(holidays, data)(days)
        mean = second.sums(daily * _pattern(p.get("weekday"), data, days)) + _TINY
        # What is not known of the primary counts adds to the variance of the secondary ones.
        added = second.sums(_convolved(0 * past, share**2 * unknown, weights**2))
        if stock:
            # Each count leans on the one before, so both must be on the scale of those so far.
            complete = _completeness(data, secondary)
            counts = jnp.where(complete > 0, data[secondary], jnp.nan)
            noise = _present(counts, data.times, mean * complete + _TINY, added, p)
        else:
            noise = dist.NegativeBinomial2(mean, 1 / (p["dispersion"] + added / mean**2 + _TINY))
        ej.observe(secondary, noise, data, independent=stock)

    return model


def _defaults(
    data: ej.Observations, primary: str, stock: bool, estimated: bool, priors: Mapping[str, Any]
) -> dict[str, Any]:
    period, counts = data.period(primary), jnp.asarray(data[primary])
    seen = ~jnp.isnan(counts)
    early = seen & (jnp.cumsum(seen) <= math.ceil(7 / period))
    level = (jnp.where(early, counts, 0).sum() + 1) / (early.sum() * period)
    fixed = "initial_share" in priors and not isinstance(priors["initial_share"], dist.Distribution)
    defaults = {
        "initial_share": dist.LogNormal(math.log(0.2), 2.0),
        "share_volatility": 0.0 if fixed else dist.LogNormal(math.log(0.05), 1.0),
        "initial_level": dist.LogNormal(jnp.log(level), 1.0),
        "volatility": dist.LogNormal(math.log(0.15), 0.5),
        "past_level": dist.LogNormal(0.0, 1.0),
        "past_growth": dist.Normal(0.0, 0.05),
        "primary_dispersion": dist.LogNormal(math.log(0.02), 1.5),
        "dispersion": dist.LogNormal(math.log(0.001 if stock else 0.02), 1.5),
    }
    if stock:
        defaults |= {"noise": dist.LogNormal(-0.3, 0.5), "persistence": dist.Beta(4.0, 2.0)}
    if estimated:
        defaults["delay_mean"] = dist.LogNormal(math.log(10.0), 0.6)
        defaults["delay_sd"] = dist.LogNormal(math.log(6.0), 0.4)
    return defaults


class _Rows(NamedTuple):
    """The days that each row of a series counts. A row on which none is due counts none."""

    places: np.ndarray  # among all days, shaped (row, day of its window)
    inside: np.ndarray  # false where a window is shorter than the longest

    @classmethod
    def of(cls, windows: np.ndarray, days: np.ndarray) -> "_Rows":
        starts, ends = windows
        back = np.arange(max((ends - starts).max() + 1, 1))
        places = np.maximum(ends[:, None] - back - days[0], 0).astype(int)
        return cls(places, ends[:, None] - back >= starts[:, None])

    def sums(self, daily: Any) -> Any:
        return (daily[self.places] * self.inside).sum(axis=1)

    def spread(self, values: Any, days: int) -> Any:
        """Each row's value on each of its days."""
        return jnp.zeros(days).at[self.places].add(values[:, None] * self.inside)


def _windows(data: ej.Observations, name: str, stock: bool = False) -> np.ndarray:
    """The first and the last day of each row."""
    lengths = np.ones(len(data)) if stock else data.period(name, by_row=True)
    if np.any(lengths % 1) or np.any(data.times % 1):
        raise ej.DataError(f"This model moves in whole days, and the rows of `{name}` do not.")
    return np.array([data.times + 1 - lengths, data.times])


def _curve(
    name: str,
    data: ej.Observations,
    days: np.ndarray,
    start: Any,
    volatility: Any,
    every: float,
    resolution: float = 0.03,
) -> Any:
    """A smooth walk on each day. `volatility` is for a week."""
    if isinstance(volatility, int | float) and volatility == 0:
        return jnp.full(len(days), start)
    scale = volatility * math.sqrt(every / 7)
    walk = ej.random_walk(
        name,
        data,
        start=start,
        scale=scale,
        every=every,
        smooth=True,
        momentum=_MOMENTUM,
        resolution=resolution,
    )
    return jax.vmap(walk)(days)


def _pattern(shares: Any, data: ej.Observations, days: np.ndarray) -> Any:
    """Each day's factor, from seven shares: Monday first, or time 0 where there are no dates."""
    if shares is None:
        return 1.0
    try:
        monday = data.time("2024-01-01")
    except ej.DataError:
        monday = 0
    return 7 * jnp.asarray(shares)[jnp.asarray((days - monday) % 7, int)]


def _observe_primary(
    name: str, data: ej.Observations, rows: _Rows, expected: Any, p: Any, plan: np.ndarray | None
) -> tuple[Any, Any]:
    """The final count of each day, as well as it is known, and the variance that is left."""
    so_far, due = jnp.asarray(data[name]), rows.inside[:, 0]
    seen, size = ~jnp.isnan(so_far), jnp.full(len(data), 1 / p["primary_dispersion"])
    trend = mean = rows.sums(expected) + _TINY
    if plan is not None:
        ahead = _reports_ahead(seen, due)
        planned = (ahead > 0) & (ahead <= len(plan))
        mean = jnp.where(planned, jnp.asarray(plan)[ahead - 1] + _TINY, trend)
        size = jnp.where(planned, 1 / _TINY, size)  # which leaves only Poisson chance
    # In a prediction this is a fresh draw, which fills the gaps and the forecast.
    drawn = ej.observe(name, dist.NegativeBinomial2(mean, size), data)
    # Asked for only now, the shares are those by which `observe` has corrected the series.
    complete = _completeness(data, name)
    known = seen | (due & ~jnp.isnan(drawn))
    count = jnp.where(seen, so_far, jnp.where(known, drawn, 0.0))

    # Given the count so far, the rest is negative binomial too. A fall is no part of the variance.
    complete, shape = known * complete, size + count
    rest = (1 - complete) * mean * shape / (size + complete * mean)
    final, variance = jnp.maximum(count + rest, 0.0), jnp.maximum(rest, 0.0) * (1 + rest / shape)
    # A count is shared among the days of its window as the trend is.
    days = len(expected)
    return (
        expected * (1 + rows.spread(final / trend - 1, days)),
        expected * rows.spread(variance / trend, days),
    )


def _completeness(data: ej.Observations, name: str) -> Any:
    """The share of each row that has been reported so far."""
    try:
        revised = data.vintages is not None
    except ej.DataError:  # compiled code cannot read the vintages that there are
        revised = True
    return ej.completeness(data, series=name)(data.times) if revised else 1.0


def _reports_ahead(seen: Any, due: np.ndarray) -> Any:
    """For each row, which report it is after the last one seen: 1, 2, 3, ... and else 0."""
    later = jnp.cumsum(seen) == seen.sum()
    return due * jnp.cumsum(due & later & ~seen)


def _weights(delay: Any, longest: int | None, stock: bool, p: Any) -> Any:
    """The share of a day's events that counts 0, 1, 2, ... days later."""
    if delay is None:
        delay, longest = ej.Delay.lognormal(p["delay_mean"], p["delay_sd"]), longest or _LONGEST
    shares = delay.probabilities(longest) if isinstance(delay, ej.Delay) else _listed(delay)
    # Those who leave on a day are no longer there at its end.
    return jnp.maximum(1 - jnp.cumsum(shares), 0.0) if stock else jnp.asarray(shares)


def _listed(delay: Any) -> np.ndarray:
    shares = np.asarray(delay, float)
    if shares.ndim != 1 or not (np.all(shares >= 0) and abs(shares.sum() - 1) <= 0.005):
        raise ej.ModelError(
            "`delay` must be an `ej.Delay`, or the probabilities of 0, 1, 2, ... days, which add "
            "up to 1."
        )
    shares = np.bincount(delay.index, shares) if hasattr(delay, "iloc") else shares
    return shares / shares.sum()


def _convolved(past: Any, daily: Any, weights: Any) -> Any:
    """For each of `daily`, the weighted sum of it and the days before, which run into `past`."""
    series, lags = jnp.concatenate([past, daily]), len(weights)
    # Rows that are one longer than the series each start a day later. Indexing would give the same
    # with a far slower gradient.
    shifted = jnp.tile(series, lags + 1)[: lags * (len(series) + 1)].reshape(lags, -1)
    return weights[::-1] @ shifted[:, 1 : len(daily) + 1]


def _present(counts: Any, times: np.ndarray, mean: Any, added: Any, p: Any) -> Any:
    """A prevalence, given the last one seen: many of the same people are still there."""
    counts, rows = jnp.asarray(counts), np.arange(len(times))
    last = jax.lax.cummax(jnp.where(jnp.isnan(counts), -1, rows))
    last = jnp.append(-1, last[:-1])
    kept = jnp.where(last < 0, 0.0, p["persistence"] ** jnp.abs(times - jnp.asarray(times)[last]))
    departure = (jnp.nan_to_num(counts) - mean)[last]
    variance = (1 - kept**2) * (p["noise"] * mean + p["dispersion"] * mean**2)
    # The last count has shown what was unknown of the primary counts up to then.
    variance += jnp.maximum(added - kept**2 * added[last], 0.0)
    return ej.RoundedNormal(mean + kept * departure, jnp.sqrt(variance))


def _check_series(data: ej.Observations, *names: str) -> None:
    if not isinstance(getattr(data, "names", None), tuple):
        raise ej.DataError(
            f"This model needs data that are `Observations`, not {type(data).__name__}. "
            "`ej.read_data` makes them from a file or a DataFrame."
        )
    for name in names:
        if data[name].ndim > 1:
            raise ej.DataError(
                f"This model fits series without strata, and `{name}` has some. Read the data "
                "with `split` or `sum_over`."
            )


def _checked_future(future: Any) -> np.ndarray:
    try:
        plan = np.atleast_1d(np.asarray(future, float))
    except (TypeError, ValueError):
        plan = np.zeros(0)
    if plan.ndim != 1 or not plan.size or not np.all(np.isfinite(plan) & (plan >= 0)):
        raise ej.ModelError("`future` must be a list of counts, one for each report to come.")
    return plan
