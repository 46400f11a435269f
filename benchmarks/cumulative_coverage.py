"""How often 95% intervals from running totals cover the truth.

Outbreaks come from a NumPy simulator that shares no code with epijax. Each is prepared and fitted
on its own, by the steps of `fit`, but the model is traced once for each row of the table and each
point fit climbs from one fixed guess. The exit status is 1 if the default likelihood misses its
targets: coverage of 88-99% in every cell, and median standard deviations within 15% of `WIDTHS`.

    python benchmarks/cumulative_coverage.py [--outbreaks 200] [--rows Default Weekly]
"""

# ruff: noqa: E402
import os

# The matrices are small, and idle threads would spin for four times the work's own CPU time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import sys
import time
from dataclasses import dataclass, replace

import epijax as ej  # isort: skip  (its settings must come before JAX starts)
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.optimize import minimize

from epijax.dynamics.random._draws import random_draws
from epijax.likelihoods.cumulative import _forecast
from epijax.likelihoods.cumulative import _preparation as steps
from epijax.likelihoods.cumulative._series import INCREMENTS, SQUARES, prepare
from epijax.program._density import Density
from epijax.runtime._errors import silenced
from epijax.runtime._seeds import Seeds

POPULATION, DAYS, CHANGE, HORIZON = 10**6, 60, 30, 7
BETAS, SHARE, BACKLOG = (0.45, 0.12), 0.5, ej.Backlog(0.3, 0.2)
NAMES = ["beta1", "beta2", "i0", "M"]
WIDTHS = np.array([0.030, 0.031, 0.197, 0.205])  # of the logs, from an independent implementation
GUESS = np.log([0.3, 0.3, 10.0])
TIMES = np.arange(1.0, DAYS + HORIZON + 1)

SEIR = ej.Compartments(
    ["S", "E", "I", "R"],
    {
        "infection": ej.Flow("S", "E", lambda t, x, p: p.beta * x.I / POPULATION),
        "onset": ej.Flow("E", "I", lambda t, x, p: 1 / 3),
        "removal": ej.Flow("I", "R", lambda t, x, p: 1 / 5),
    },
)
PROCESS = SEIR.process(
    lambda p: {"S": POPULATION - 2 * p.i0, "E": dist.Poisson(p.i0), "I": dist.Poisson(p.i0)},
    t0=0,
    dt=1.0,
)


@dataclass(frozen=True)
class Row:
    name: str
    i0: float = 30.0
    spoil: str = ""
    closed: tuple[int, ...] = ()
    assumed: object = None  # the backlog, if not the true one
    since: float | None = None
    revisions: str | None = None
    likelihood: str = "calibrated"
    quantiles: bool = False
    target: bool = True


ROWS = [
    Row("Default"),
    Row("Independent repeat"),
    Row("Posterior quantiles, flat prior", quantiles=True),
    Row("i0 = 5", i0=5.0),
    Row("i0 = 300", i0=300.0),
    Row("Weekly", spoil="weekly"),
    Row("20% of days missing", spoil="missing"),
    Row("Closed two days a week", closed=(0, 6)),
    Row("Days 40-42 overstated", spoil="overstated", revisions="drop_high"),
    Row("Rise since day 20", since=20.0),
    Row("Backlog chosen from the data", assumed="auto", target=False),
    Row("Backlog wrongly (0.8, 0.8)", assumed=ej.Backlog(0.8, 0.8), target=False),
    Row("pypmca, by MCMC", likelihood="pypmca", quantiles=True, target=False),
    Row("Poisson on the totals", likelihood="poisson", target=False),
]


class Means:
    """In place of a NumPy generator, for the expectation."""

    binomial = staticmethod(lambda n, p: n * p)
    poisson = staticmethod(lambda mean, size: np.full(size, mean))
    uniform = staticmethod(lambda low, high, size: (low + high) / 2)


def outbreaks(row, count, rng):
    E, I = rng.poisson(row.i0, count), rng.poisson(row.i0, count)
    S, waiting, reports = POPULATION - E - I, 0 * E, []
    for day in TIMES:
        infections = rng.binomial(S, -np.expm1(-BETAS[int(day > CHANGE)] * I / POPULATION))
        onsets, removals = rng.binomial(E, -np.expm1(-1 / 3)), rng.binomial(I, -np.expm1(-1 / 5))
        S, E, I = S - infections, E + infections - onsets, I + onsets - removals
        cases = rng.binomial(onsets, SHARE)
        reported = rng.binomial(cases, rng.uniform(BACKLOG.min_reported, 1, count))
        reported = reported + rng.binomial(waiting, rng.uniform(BACKLOG.min_released, 1, count))
        reported = reported * (day % 7 not in row.closed)
        waiting = waiting + cases - reported
        reports.append(reported)
    return np.cumsum(reports, axis=0).T.astype(float)


def as_published(row, totals, rng):
    totals, days = totals[:DAYS].copy(), TIMES[:DAYS]
    if row.spoil == "weekly":
        totals[days % 7 != 4] = np.nan
    elif row.spoil == "missing":
        totals[:-1][rng.random(DAYS - 1) < 0.2] = np.nan
    elif row.spoil == "overstated":
        totals[39:42] += np.round(0.2 * totals[39])
    return ej.Observations(days, {"cases": totals})


def parameters(logs):
    return {"beta": ej.steps(jnp.exp(logs[:2]), at=CHANGE), "i0": jnp.exp(logs[2])}


def backlog_of(row):
    return row.assumed or replace(BACKLOG, closed=row.closed)


def model_for(row):
    def model(data):
        logs = numpyro.sample("logs", dist.ImproperUniform(dist.constraints.real, (), (3,)))
        expected = ej.observe_cumulative(
            PROCESS,
            parameters(logs),
            data,
            series="cases",
            flow="onset",
            share=SHARE,
            reporting=backlog_of(row),
            since=row.since,
            revisions=row.revisions,
            likelihood=row.likelihood,
        )
        before = 0.0 if row.since is None else expected[int(row.since) - 1]
        numpyro.deterministic("log_M", jnp.log(expected[DAYS - 1] - before))

    return model


def laplace(evaluate, mode):
    """Intervals from the inverse Hessian, with the delta method for log M."""
    h = 1e-3 * np.eye(3)
    corners = [
        a * h[i] + b * h[j] for i in range(3) for j in range(3) for a in (1, -1) for b in (1, -1)
    ]
    heights = evaluate(mode + np.array(corners))[0].reshape(3, 3, 4)
    covariance = np.linalg.inv(-heights @ np.array([1, -1, -1, 1]) / 4e-6)
    values = evaluate(mode + np.vstack([np.zeros(3), h, -h]))[1]
    slopes = (values[1:4] - values[4:]) / 2e-3
    sd = np.sqrt(np.diag(slopes.T @ covariance @ slopes))
    return values[0] - 1.96 * sd, values[0] + 1.96 * sd, sd


def posterior(evaluate, start, rng, walkers=32, sweeps=300):
    """Draws by differential evolution (ter Braak 2006), which needs no mode and no tuning."""
    positions = start + 0.01 * rng.normal(size=(2, walkers, 3))
    heights, values = (np.stack(parts) for parts in zip(*map(evaluate, positions), strict=True))
    draws = []
    for half in np.arange(sweeps) % 2:
        one, other = (rng.permutation(positions[1 - half]) for _ in range(2))
        trial = positions[half] + rng.uniform(0.5, 1.2) * (one - other)
        new_heights, new_values = evaluate(trial)
        taken = np.log(rng.random(walkers)) < new_heights - heights[half]
        positions[half, taken], heights[half, taken] = trial[taken], new_heights[taken]
        values[half, taken] = new_values[taken]
        draws.append(values[half].copy())
    return np.vstack(draws[sweeps // 3 :])


def fitter(row, example):
    """From data to a log density, its mode and the misfit check's p-value."""
    density = Density(model_for(row), example)
    found = ej.cumulative.point_fit(model_for(row), example)._reference
    series, simulators = found.series["cases"], found.simulators

    def fit(data, seed):
        settings = backlog_of(row), row.since, row.revisions, row.likelihood
        ready, backlog = prepare("cases", data, series.prepared.grid, *settings)
        own = {"cases": replace(series, data=data, backlog=backlog, prepared=ready)}
        start = density.with_prepared({"cases": ready})
        reference = steps.Reference(start, own, Seeds(seed), simulators, GUESS, np.ones(3))
        for stage in [INCREMENTS, SQUARES][: 1 + (row.likelihood == "pypmca")]:
            reference = reference.climbed({"cases": {"stage": np.int64(stage)}})
        calibration = steps.calibrate(reference)
        final = steps.finished(calibration, steps.judge(calibration))

        def evaluate(positions):
            terms = final.evaluate(positions)
            return terms.log_likelihood, terms.record

        return evaluate, calibration.mode.position, final.findings.attrs["misfit_p_value"]

    return fit


def poisson_fitter():
    @jax.jit
    @jax.vmap
    def curves(logs):
        source = {"flow": "onset", "share": SHARE, "reporting": BACKLOG}
        return ej.cumulative.expectation(PROCESS, parameters(logs), TIMES[:DAYS], **source)

    def fit(data, seed):
        def evaluate(positions):
            m = np.asarray(curves(positions))
            heights = np.sum(data["cases"] * np.log(m) - m, axis=1)
            return heights, np.column_stack([positions, np.log(m[:, -1])])

        options = {"xatol": 1e-6, "fatol": 1e-5, "maxfev": 2000}
        best = minimize(
            lambda x: -evaluate(x[None])[0][0], GUESS, method="Nelder-Mead", options=options
        )
        return evaluate, best.x, np.nan

    return fit


def forecaster(row, example):
    """From posterior draws to the totals that `predict` gives a week after the data."""
    density = Density(model_for(row), example._extended(HORIZON))

    @jax.jit
    def totals(positions, keys, arguments):
        def one(position, key):
            given, _, totals = steps._call_at(density, "cases", position, arguments)
            draws = random_draws(key)
            return _forecast.continued(totals.total(given.prepared), None, given.prepared, draws)[
                0
            ][-1]

        return jax.vmap(one)(positions, keys)

    def forecast(data, positions, seed):
        grid, longer = density.prepared["cases"].grid, data._extended(HORIZON)
        ready = prepare("cases", longer, grid, backlog_of(row), None, None, row.likelihood)[0]
        keys = jax.random.split(jax.random.key(seed), len(positions))
        return totals(positions, keys, density.with_prepared({"cases": ready}).arguments)

    return forecast


def study(row, count):
    rng = np.random.default_rng(ROWS.index(row))
    m = outbreaks(row, 1, Means)[0]
    M = m[DAYS - 1] - (0 if row.since is None else m[int(row.since) - 1])
    truth, series = np.log([*BETAS, row.i0, M]), outbreaks(row, count, rng)
    example = as_published(row, series[0], rng)
    fit = poisson_fitter() if row.likelihood == "poisson" else fitter(row, example)
    forecast = forecaster(row, example) if row.quantiles and row.target else None
    results = []
    for seed, totals in enumerate(series):
        data = as_published(row, totals, rng)
        try:
            evaluate, mode, p_value = fit(data, seed)
        except ej.EpijaxError as error:
            print(f"{row.name}, outbreak {seed}, counts as missed: {error}", file=sys.stderr)
            results.append([False] * 4 + [np.nan] * 6)
            continue
        foreseen = np.nan
        if row.quantiles:
            draws = posterior(evaluate, mode, rng)
            (low, high), sd = np.quantile(draws, [0.025, 0.975], axis=0), draws.std(axis=0)
            if forecast:
                later = forecast(data, rng.choice(draws[:, :3], 200), seed)
                foreseen = np.quantile(later, 0.025) <= totals[-1] <= np.quantile(later, 0.975)
        else:
            low, high, sd = laplace(evaluate, mode)
        alarm = np.nan if np.isnan(p_value) else p_value < 0.05
        results.append([*((low <= truth) & (truth <= high)), alarm, foreseen, *sd])
    found = pd.DataFrame(results, dtype=float)
    return [*(100 * found.iloc[:, :6].mean()), *found.iloc[:, 6:].median()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--outbreaks", type=int, default=200)
    parser.add_argument("--rows", nargs="+", default=[""], help="the starts of the rows' names")
    args = parser.parse_args()
    rows = [row for row in ROWS if row.name.startswith(tuple(args.rows))]
    columns = [*NAMES, "alarms", "forecast", *(f"sd {name}" for name in NAMES)]
    table = pd.DataFrame(columns=columns, dtype=float)
    for row in rows:
        began = time.process_time()
        with silenced():
            table.loc[row.name] = study(row, args.outbreaks)
        found, seconds = table.loc[row.name].round(3).tolist(), time.process_time() - began
        print(f"{row.name}: {found}, in {seconds:.0f} s of CPU", file=sys.stderr)
    print(f"Percent of {args.outbreaks} outbreaks covered or alarmed at, and median sd of the logs")
    print(table.round(3).to_string(na_rep=""))
    cells = table.loc[[row.name for row in rows if row.target], NAMES].stack()
    misses = [
        f"{row}, {name}: {value:g}%"
        for (row, name), value in cells.items()
        if not 88 <= value <= 99
    ]
    if "Default" in table.index:
        ratios = table.loc["Default", columns[6:]] / WIDTHS
        misses += [
            f"{name} is {r:.2f} of its target" for name, r in ratios.items() if abs(r - 1) > 0.15
        ]
    print("Missed: " + "; ".join(misses) if misses else "Every target is met.")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
