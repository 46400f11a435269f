"""He, Ionides and King's (2010) model of measles in London, against its published likelihood.

    python benchmarks/london_measles.py [--particles 10000] [--filters 8]

Time is in years. The published value is pomp's, from 8 filters of 10,000 particles.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
from problems import DATA
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

import epijax as ej

PUBLISHED, PUBLISHED_ERROR = -3801.57, 0.31

# The model starts here.
DAY = 1 / 365.25
TERMS = np.array([[7, 100], [115, 199], [252, 300], [308, 356]])


def entry(t, x, p):
    school_starts = jnp.abs(t % 1 - 251 / 365) < DAY / 2
    return p.births * (1 - p.cohort + p.cohort * school_starts / DAY)


def infection(t, x, p):
    day = t % 1 / DAY
    in_term = jnp.any((day >= TERMS[:, 0]) & (day <= TERMS[:, 1]))
    season = jnp.where(in_term, 1 + p.amplitude * 0.2411 / 0.7589, 1 - p.amplitude)
    beta = p.R0 * season * -jnp.expm1(-(p.gamma + p.mu) * DAY) / DAY
    return beta * (x.I + p.iota) ** p.alpha / p.population


def initial(p):
    return dict(zip("SEI", p.population * p.shares[:3] / p.shares.sum(), strict=True))


def observe(t, x, p):
    mean = p.rho * x.recovery
    return {"cases": ej.RoundedNormal(mean, jnp.sqrt(mean * (1 - p.rho + p.psi**2 * mean)))}


seir = ej.Compartments(
    ["S", "E", "I"],
    {
        "entry": ej.Flow(None, "S", entry),
        "infection": ej.Flow("S", "E", infection, noise=lambda t, x, p: p.sigmaSE),
        "onset": ej.Flow("E", "I", lambda t, x, p: p.sigma),
        "recovery": ej.Flow("I", None, lambda t, x, p: p.gamma),
        **{f"death_{name}": ej.Flow(name, None, lambda t, x, p: p.mu) for name in "SEI"},
    },
)


def london():
    """The process, its published estimates and the data."""
    table = pd.read_csv(DATA / "london_measles.csv", index_col="date", parse_dates=True)
    cases = table["cases"]["1950":"1963"]
    years = 1950 + (cases.index - pd.Timestamp("1950-01-01")).days * DAY
    census = pd.read_csv(DATA / "london_demography.csv")
    months = np.arange(1949, 1964.1, 1 / 12)
    population = CubicSpline(census["year"], census["pop"], bc_type="natural")(months)
    births = CubicSpline(census["year"] + 0.5, census["births"], bc_type="natural")(months - 4)
    params = dict(R0=56.8, mu=0.02, sigma=28.9, gamma=30.4, alpha=0.976, iota=2.9, rho=0.488)
    params |= dict(sigmaSE=0.0878, psi=0.116, cohort=0.557, amplitude=0.554)
    params["shares"] = np.array([0.0297, 5.17e-5, 5.14e-5, 0.97])
    params["population"] = ej.covariate(population, at=months)
    params["births"] = ej.covariate(births, at=months)
    process = seir.process(initial, observe, t0=years[0] - 7 * DAY, dt=DAY)
    return process, params, ej.Observations(years, {"cases": cases})


# The model ends here.


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--particles", type=int, default=10_000)
    parser.add_argument("--filters", type=int, default=8, choices=range(2, 101), metavar="N")
    arguments = parser.parse_args()
    process, params, data = london()
    estimates, seconds = [], []
    for seed in range(arguments.filters):
        began = time.process_time()
        out = ej.particle_filter(process, params, data, particles=arguments.particles, seed=seed)
        estimates.append(float(out.log_likelihood))
        seconds.append(time.process_time() - began)
        print(f"filter {seed}: {estimates[-1]:.2f}")

    count, estimates = len(estimates), np.array(estimates)
    value = logsumexp(estimates) - np.log(count)
    error = np.sqrt(count - 1) * np.std([logsumexp(np.delete(estimates, k)) for k in range(count)])
    gap = (value - PUBLISHED) / np.hypot(error, PUBLISHED_ERROR)
    print(f"log of the mean likelihood: {value:.2f} (jackknife se {error:.2f})")
    print(f"published: {PUBLISHED} (se {PUBLISHED_ERROR}), {abs(gap):.1f} standard errors away")
    each = np.median(seconds[1:])
    cost = 1e9 * each / (arguments.particles * 7 * len(data))
    print(f"CPU: {each:.1f} s a filter ({cost:.0f} ns a particle and step), ", end="")
    print(f"{seconds[0] - each:.1f} s to compile")
    if not abs(gap) < 3:
        raise SystemExit("The likelihood differs from the published one.")


if __name__ == "__main__":
    main()
