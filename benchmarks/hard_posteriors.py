"""Small hard posteriors, each made up to any size by easy parameters of three kinds.

The reference weighs millions of SciPy's draws from the hard parameters' priors by a NumPy
likelihood. The other parameters leave that posterior as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_DRAWS = 4_000_000


class Core(NamedTuple):
    priors: dict  # by name, NumPyro's distribution and SciPy's
    log_likelihood: Callable  # of NumPy or JAX, and the parameters


def lognormal(median, sd):
    return dist.LogNormal(np.log(median), sd), stats.lognorm(sd, scale=median)


def normal(mean, sd):
    return dist.Normal(mean, sd), stats.norm(mean, sd)


def uniform(low, high):
    return dist.Uniform(low, high), stats.uniform(low, high - low)


def loguniform(low, high):
    return dist.LogUniform(low, high), stats.loguniform(low, high)


def student(degrees, scale):
    return dist.StudentT(degrees, 0.0, scale), stats.t(degrees, scale=scale)


def measured(value, seen, error):
    return -(((value - seen) / error) ** 2) / 2


def two_stages(xp, first, second):
    """The share in the second of two stages on three days, as if either could be the slower."""
    shares = (first * second * (xp.exp(-first * t) - xp.exp(-second * t)) for t in (1, 4, 9))
    pairs = zip(shares, (0.125, 0.098, 0.038), strict=True)
    return sum(measured(share / (second - first), seen, 0.003) for share, seen in pairs)


def peak_and_base(narrow, share, place):
    def log_likelihood(xp, a, b, c):
        peak = sum(measured(x, place, narrow) for x in (a, b, c)) - 3 * np.log(narrow)
        base = sum(measured(x, 0.0, 1.0) for x in (a, b, c))
        return xp.logaddexp(np.log(share) + peak, np.log(1 - share) + base)

    return Core(dict.fromkeys("abc", normal(0.0, 1.5)), log_likelihood)


CORES = {
    # A season seen once a year could have turned once, twice or three times.
    "aliases": Core(
        {"turns": lognormal(1.6, 0.5), "amplitude": lognormal(1.0, 0.1)},
        lambda xp, turns, amplitude: measured(amplitude * xp.sin(np.pi * turns), 0.6, 0.03),
    ),
    "swapped": Core({"first": lognormal(0.5, 0.7), "second": lognormal(0.35, 0.7)}, two_stages),
    # A final size that a small R0 with many susceptible gives, or a count past its peak.
    "up_or_down": Core(
        {"rate": lognormal(1.0, 0.9), "height": lognormal(1.0, 0.2)},
        lambda xp, rate, height: measured(height * rate * xp.exp(-rate), 0.15, 0.004),
    ),
    "peak": peak_and_base(0.08, 0.3, 0.2),
    "base": peak_and_base(0.05, 0.8, 0.0),
    # Deaths fix attack rate × fatality, and the attack rate cannot pass 1.
    "cut_curve": Core(
        {"R0": uniform(1.0, 4.0), "fatality": uniform(0.0, 0.03)},
        lambda xp, R0, fatality: measured(fatality * (1 - xp.exp(2 - 2 * R0)), 0.008, 0.0001),
    ),
    "cut_sheet": Core(
        {"a": uniform(0.0, 1.0), "b": uniform(0.0, 1.0), "c": loguniform(1e-3, 10.0)},
        lambda xp, a, b, c: measured(a * b + c / (1 + c), 0.4, 0.005),
    ),
    # Any rate over a few a day fits as well.
    "plateau": Core(
        {"rate": loguniform(1e-4, 1e4), "level": lognormal(1.0, 0.3)},
        lambda xp, rate, level: measured(level * (1 - xp.exp(-rate)), 0.6, 0.02),
    ),
    # A measurement that may be an outlier leaves some of the prior's tails.
    "both_tails": Core(
        {"effect": student(1.0, 1.0)},
        lambda xp, effect: xp.logaddexp(measured(effect, 0.5, 0.3), np.log(0.1)),
    ),
    "separation": Core(
        {"first": student(1.0, 2.5), "second": student(2.0, 1.0)},
        lambda xp, first, second: -5 * xp.logaddexp(0.0, -first) - xp.logaddexp(0.0, second),
    ),
}


def effects(count, leader):
    """Independent, and each measured once."""
    effect = numpyro.sample("other", dist.Normal(0, 1).expand([count]))
    errors = np.geomspace(0.1, 3.0, count)
    numpyro.sample("other_seen", dist.Normal(effect, errors), obs=np.sin(np.arange(count)))


def hierarchy(count, leader):
    """Groups that differ little."""
    spread = numpyro.sample("spread", dist.HalfNormal(0.5))
    group = numpyro.sample("other", dist.Normal(0, spread).expand([count - 1]))
    numpyro.sample("other_seen", dist.Normal(group, 0.5), obs=np.sin(np.arange(count - 1)))


def followers(count, leader):
    """They move with the first hard parameter."""
    numpyro.sample("other", dist.Normal(jnp.arcsinh(leader), 1).expand([count]))


OTHERS = {"effects": effects, "hierarchy": hierarchy, "followers": followers}


def problem(name, size):
    """The model, its data and its reference. A name is as "peak" or "peak+hierarchy"."""
    kind, _, others = name.partition("+")
    priors, log_likelihood = CORES[kind]

    def model(data):
        values = {name: numpyro.sample(name, prior) for name, (prior, _) in priors.items()}
        numpyro.factor("data", log_likelihood(jnp, **values))
        if size > len(priors) + 1:
            OTHERS[others or "effects"](size - len(priors), next(iter(values.values())))

    rng = np.random.default_rng(0)
    draws = {name: prior.rvs(_DRAWS, rng) for name, (_, prior) in priors.items()}
    weights = np.exp(log_likelihood(np, **draws))
    quantiles = {
        name: np.quantile(x, LEVELS, weights=weights, method="inverted_cdf")
        for name, x in draws.items()
    }
    return (
        model,
        np.zeros(1),
        {"quantiles": quantiles, "size": weights.sum() ** 2 / (weights**2).sum()},
    )
