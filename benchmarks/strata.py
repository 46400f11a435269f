"""Models with strata: right answers by age, and the cost of 16 age groups in 10 regions.

    python benchmarks/strata.py [answers] [recovery] [cost] [fit]

Times are CPU seconds. The peers are SciPy and NumPy, on the same model in the same run.
"""

import argparse
import time

import arviz_stats as azs
import jax
import numpy as np
import structured_problems as problems
from numpyro.infer.util import log_density
from scipy import stats
from scipy.integrate import solve_ivp
from structured_problems import INFECTIOUS_DAYS, LATENT_DAYS

import epijax as ej


def answers():
    """R0 and final sizes with the POLYMOD matrix, against linear algebra in NumPy."""
    contacts, population = problems.polymod()
    beta, sizes = problems.AGE_TRUTH["beta"], population.to_numpy()
    reach = beta[:, None] * contacts.to_numpy() * INFECTIOUS_DAYS
    attack = np.ones(3)
    for _ in range(1000):
        attack = -np.expm1(-reach @ attack)

    compartments = problems.age_process(population.index).compartments
    params = {"beta": beta, "contacts": contacts}
    path = compartments.solve({"S": population, "I": 1e-9}, [0, 80, 100, 3000], params)
    growth = np.log(path["I"][2].sum() / path["I"][1].sum()) / 20
    r0 = (1 + growth * LATENT_DAYS) * (1 + growth * INFECTIOUS_DAYS)
    process = compartments.process({"S": population, "I": 100}, dt=0.02)
    runs = ej.simulate(process, params, [0, 400], runs=20).states["R"][:, -1] / sizes

    exact = np.abs(np.linalg.eigvals(reach)).max()
    print(f"R0: {r0:.6f} from the ODE's growth, {exact:.6f} from the next-generation matrix")
    print("attack rates, final-size equation:", attack.round(6))
    print("attack rates, ODE:                ", np.round(np.asarray(path["R"][-1]) / sizes, 6))
    print("attack rates, 20 runs at dt=0.02: ", runs.mean(axis=0).round(6))
    np.testing.assert_allclose([r0, *(path["R"][-1] / sizes)], [exact, *attack], rtol=1e-4)
    np.testing.assert_allclose(runs.mean(axis=0), attack, rtol=0.01)


def recovered(model, data, truth):
    result = ej.fit(model, data, progress=False)
    table = azs.summary(result, var_names=list(truth), round_to="none")
    table.insert(0, "truth", np.hstack(list(truth.values())))
    table["z"] = (table["mean"] - table["truth"]) / table["sd"]
    print(table[["truth", "mean", "sd", "z", "ess_bulk", "r_hat"]].to_string(float_format="%.4g"))
    print({k: v for k, v in result.attrs.items() if k.endswith("_time") or k == "sampler"})
    if not table["z"].abs().max() < 4:
        raise SystemExit("The fit misses the truth.")


def recovery():
    recovered(problems.age_seir, problems.age_data(), problems.AGE_TRUTH)


def fit():
    recovered(problems.regional_seir, problems.regional_data(), problems.regional_truth())


def scipy_log_likelihood(data, truth):
    contacts, mixing, sizes = (data.constants[k] for k in ("contacts", "mixing", "population"))

    def field(t, y):
        s, e, i, _ = y.reshape(4, *sizes.shape)
        infection = s * truth["beta"] * (contacts @ (i / sizes) @ mixing.T)
        onset = e / LATENT_DAYS
        return np.ravel([-infection, infection - onset, onset - i / INFECTIOUS_DAYS, onset])

    start = np.ravel([sizes - truth["seed"], 0 * sizes, 0 * sizes + truth["seed"], 0 * sizes])
    times = np.r_[-1, data.times]
    path = solve_ivp(field, times[[0, -1]], start, t_eval=times, rtol=1e-6, atol=1e-8).y
    mean = truth["share"] * np.diff(path.T.reshape(-1, 4, *sizes.shape)[:, 3], axis=0)
    size = 1 / truth["dispersion"]
    return stats.nbinom.logpmf(data["cases"], size, size / (size + mean)).sum()


def numpy_runs(data, truth, runs):
    contacts, mixing, sizes = (data.constants[k] for k in ("contacts", "mixing", "population"))
    random, i = np.random.default_rng(0), np.full((runs, *sizes.shape), int(truth["seed"]))
    s, e, size = sizes.astype(int) - i, 0 * i, 1 / truth["dispersion"]
    for _ in data.times:
        force = truth["beta"] * (contacts @ (i / sizes) @ mixing.T)
        infection = random.binomial(s, -np.expm1(-force))
        onset = random.binomial(e, -np.expm1(-1 / LATENT_DAYS))
        recovery = random.binomial(i, -np.expm1(-1 / INFECTIOUS_DAYS))
        s, e, i = s - infection, e + infection - onset, i + onset - recovery
        random.negative_binomial(size, size / (size + truth["share"] * onset))


def seconds(function, repeats=1):
    began = time.process_time()
    for _ in range(repeats):
        jax.block_until_ready(function())
    return (time.process_time() - began) / repeats


def cost_of(ages, regions, runs=50):
    truth, data = problems.regional_truth(regions), problems.regional_data(0, ages, regions)
    process = problems.regional_process(data.labels)
    params = {name: truth[name] for name in truth if name != "typical"} | data.constants

    def density(point):
        return log_density(problems.regional_seir, (data,), {}, point)[0]

    def likelihood(point):
        return log_density(lambda: ej.observe_ode(process, params | point, data), (), {}, {})[0]

    value, slope = jax.jit(likelihood), jax.jit(jax.value_and_grad(density))
    point = {"beta": truth["beta"]}
    np.testing.assert_allclose(value(point), scipy_log_likelihood(data, truth), rtol=1e-5)

    def simulate():
        return ej.simulate(process, params, data, runs=runs)

    first = seconds(lambda: slope(truth)), seconds(simulate)
    ours = seconds(lambda: value(point), 20), seconds(lambda: slope(truth), 20), seconds(simulate)
    scipy = seconds(lambda: scipy_log_likelihood(data, truth), 3)
    numpy = seconds(lambda: numpy_runs(data, truth, runs))
    return (
        f"{ages:>3} x {regions:<3} {first[0] - ours[1]:>8.1f} {first[1] - ours[2]:>8.1f} "
        f"{1e3 * ours[0]:>9.2f} {scipy / ours[0]:>8.1f} {1e3 * ours[1]:>11.2f} "
        f"{1e3 * ours[2]:>11.0f} {numpy / ours[2]:>8.1f}"
    )


def cost():
    """Every size has ten regions, so that all have the same parameters and mode of gradient."""
    cost_of(3, 10)  # the first use of each library is not a cost of the strata
    print("          compile, s        log density        gradient    50 stochastic runs")
    print("strata    gradient simulate        ms  x SciPy          ms          ms  x NumPy")
    for ages in (2, 16, 64):
        print(cost_of(ages, 10), flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (answers, recovery, cost, fit)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    for name in parser.parse_args().studies or studies:
        if name not in studies:
            parser.error(f"there is no study {name!r}")
        print(f"\n{name}")
        studies[name]()
