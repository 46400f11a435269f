"""The stochastic reference problems, written as a user would write them, and their answers."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from problems import DATA
from scipy.special import gammaln

import epijax as ej

seir = ej.Compartments(
    ["S", "E", "I", "R"],
    {
        "infection": ej.Flow("S", "E", lambda t, x, p: p.rho * jnp.exp(x.z) * x.I / p.population),
        "onset": ej.Flow("E", "I", lambda t, x, p: -jnp.log1p(-1 / 5.1)),
        "recovery": ej.Flow("I", "R", lambda t, x, p: -jnp.log1p(-1 / 5)),
    },
)
stockholm = seir.process(
    initial=lambda p: {
        "S": dist.Binomial(p.population, 1 - 6000 / p.population),
        "E": dist.Binomial(p.population, 5000 / p.population),
        "I": dist.Binomial(p.population, 1000 / p.population),
        "z": dist.Normal(0.0, 1.0),
    },
    drivers=lambda t, x, p: {"z": dist.Normal(x.z, 0.1)},
    observe=lambda t, x, p: {"ICU": dist.Binomial(x.I, 0.001)},
    dt=1.0,
)
STOCKHOLM_PARAMS = {"rho": 0.3, "population": 2_500_000}


def stockholm_data():
    table = pd.read_csv(DATA / "stockholm_icu.csv")
    return ej.Observations(table["Date"], {"ICU": table["ICU"]})


def numpy_stockholm(counts, particles, seed, rho=0.3, population=2_500_000):
    """The same filter in vectorised NumPy: its log-likelihood, ESS and filter means."""
    rng = np.random.default_rng(seed)
    shares = np.array([population - 6000, 5000, 1000, 0]) / population
    S, E, I, R = (rng.binomial(population, share, particles) for share in shares)
    z, grid = rng.standard_normal(particles), np.arange(particles)
    total, ess, means = 0.0, [], []
    for day, count in enumerate(counts):
        if day:
            infected = rng.binomial(S, -np.expm1(-rho / population * np.exp(z) * I))
            onsets, recovered = rng.binomial(E, 1 / 5.1), rng.binomial(I, 1 / 5)
            S, E, I, R = S - infected, E + infected - onsets, I + onsets - recovered, R + recovered
            z = z + 0.1 * rng.standard_normal(particles)
        fits = gammaln(I + 1) - gammaln(I - count + 1) + (I - count) * np.log1p(-0.001)
        top = fits.max()
        weights = np.exp(fits - top)
        edges = np.cumsum(weights)
        total += top + np.log(edges[-1] / particles) + count * np.log(0.001) - gammaln(count + 1)
        ess.append(edges[-1] ** 2 / (weights @ weights))
        means.append([weights @ x / edges[-1] for x in (S, E, I, R, z)])
        ends = np.ceil(edges / edges[-1] * particles - rng.random()).astype(int)
        ancestors = np.repeat(grid, np.diff(ends, prepend=0))
        S, E, I, R, z = S[ancestors], E[ancestors], I[ancestors], R[ancestors], z[ancestors]
    return total, np.array(ess), np.array(means)


# Measles in Consett in 1948, in weeks (King and Ionides, Simulation-based Inference course).
consett = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.Beta * x.I / 38_000),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.mu_IR),
    },
).process(
    initial=lambda p: {"S": p.eta * 38_000, "I": 1, "R": (1 - p.eta) * 38_000},
    observe=lambda t, x, p: {"cases": dist.NegativeBinomial2(p.rho * x.recovery, 10.0)},
    t0=0.0,
    dt=1 / 7,
)


def consett_data():
    table = pd.read_csv(DATA / "consett_measles_1948.csv").query("week <= 42")
    return ej.Observations(table["week"], {"cases": table["cases"]})


# An autoregression seen with noise, whose answers the Kalman filter gives exactly.
autoregression = ej.StateSpaceModel(
    initial={"level": dist.Normal(0.0, 1.0)},
    step=lambda t, x, p: {"level": dist.Normal(p.a * x.level, 0.6)},
    observe=lambda t, x, p: {"y": dist.Normal(x.level, p.sd)},
)


def autoregression_data(rows=20, seed=1, a=0.8, sd=0.7):
    rng = np.random.default_rng(seed)
    levels = [rng.normal()]
    for _ in range(rows - 1):
        levels.append(rng.normal(a * levels[-1], 0.6))
    values = rng.normal(levels, sd)
    values[rows // 3] = np.nan
    return ej.Observations(np.arange(rows), {"y": values})


def kalman(values, a, sd):
    """Each row's log probability, and the filtered and the smoothed means and variances."""
    mean, variance, terms, filtered = 0.0, 1.0, [], []
    for value in values:
        spread, error = variance + sd**2, value - mean
        terms.append(np.nan_to_num(-(np.log(2 * np.pi * spread) + error**2 / spread) / 2))
        if not np.isnan(value):
            mean, variance = mean + variance / spread * error, variance * sd**2 / spread
        filtered.append((mean, variance))
        mean, variance = a * mean, a**2 * variance + 0.36
    smoothed = [filtered[-1]]
    for mean, variance in filtered[-2::-1]:
        ahead = a**2 * variance + 0.36
        gain, (later, spread) = a * variance / ahead, smoothed[-1]
        smoothed.append((mean + gain * (later - a * mean), variance + gain**2 * (spread - ahead)))
    return np.array(terms), np.array(filtered).T, np.array(smoothed[::-1]).T
