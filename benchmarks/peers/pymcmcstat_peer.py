"""The SIR study in pymcmcstat's DRAM, with SciPy's `odeint`."""

import multiprocessing
import time
import warnings

import numpy as np
from common import ATOL, CHAINS, RTOL, find_start, finish, read_job
from pymcmcstat.MCMC import MCMC
from scipy.integrate import odeint

NAMES = {"study": ("beta", "r", "delta"), "product": ("gamma", "kappa", "r", "delta")}


def field(y, t, beta, r, delta):
    S, I, R = y.tolist()
    return delta * (1000 - S) - beta * I * S, beta * I * S - (r + delta) * I, r * I - delta * R


def squares(theta, times, infected):
    theta = theta.tolist()
    rates = theta if len(theta) == 3 else [theta[0] * theta[1], *theta[2:]]
    path, info = odeint(
        field, [900.0, 100.0, 0.0], times, tuple(rates), rtol=RTOL, atol=ATOL, full_output=True
    )
    total = np.sum((path[:, 1] - infected) ** 2)
    return total if "successful" in info["message"] and np.isfinite(total) else np.inf


def chain(job, times, infected, start, covariance, seed):
    mcmc = MCMC(rngseed=seed)
    mcmc.data.add_data_set(times, infected)
    for name, value in zip(NAMES[job["problem"]], start):  # noqa: B905
        mcmc.parameters.add_model_parameter(name=name, theta0=value, prior_mu=0.0, prior_sigma=1.0)
    mcmc.model_settings.define_model_settings(
        sos_function=lambda theta, data: squares(theta, times, infected), sigma2=50.0**2
    )
    total = job["warmup"] + job["draws"]
    mcmc.simulation_options.define_simulation_options(
        nsimu=total, method="dram", qcov=covariance, updatesigma=False, verbosity=0, waitbar=False
    )
    began = time.perf_counter()
    mcmc.run_simulation()
    seconds = (time.perf_counter() - began) * job["draws"] / total
    return mcmc.simulation_results.results["chain"][job["warmup"] :], seconds


def main(job):
    warnings.simplefilter("ignore")
    names = NAMES[job["problem"]]
    times, infected = (np.array(job["data"][key]) for key in ("times", "infected"))

    def height(theta):
        return -squares(theta, times, infected) / (2 * 50.0**2) - theta @ theta / 2

    mode, _ = find_start(height, len(names), job["seed"])
    narrow = np.diag((0.03 * mode) ** 2)
    tasks = [(job, times, infected, mode, narrow, CHAINS * job["seed"] + c) for c in range(CHAINS)]
    with multiprocessing.Pool(CHAINS) as pool:
        chains, seconds = zip(*pool.starmap(chain, tasks))  # noqa: B905
    draws = {name: np.array(chains)[..., column] for column, name in enumerate(names)}
    finish(job, draws, sampling_time=max(seconds))


if __name__ == "__main__":
    main(read_job())
