"""pypmca on the outbreak of cumulative_speed.py. It prints its CPU times as JSON.

It runs in pypmca's own environment. The argument is the mean reporting delay, or 0 for none.
"""

import json
import math
import sys
import time
from importlib.metadata import version

import numpy as np
import pypmca as pm
from pypmca.analysis.Optimizer import Optimizer

DAYS, RUNS, STEPS = 60, 100, 300


def number(name, value, low=0.0, high=100.0):
    return pm.Parameter(name, value, low, high)


def outbreak(reporting_delay):
    model = pm.Model("seir")
    model.set_t0(2020, 3, 1)

    def gamma(name, mean, sd):
        moments = {"mean": number(f"{name}_mean", mean), "sigma": number(f"{name}_sd", sd)}
        return pm.Delay(name, "gamma", moments, model)

    def stay(name, rate):
        """With the moments of a stay in daily steps, less the step that every link takes."""
        leaving = -math.expm1(-rate)
        return gamma(name, 1 / leaving - 1, math.sqrt(1 - leaving) / leaving)

    everyone, susceptible = pm.Population("total", 10**6), pm.Population("susceptible", 10**6)
    infected, removed = pm.Population("infected", 0), pm.Population("removed", 0)
    first = number("first", 36.5, 1.0, 500.0)
    infectious = pm.Population("infectious", first)
    reported = pm.Population(
        "reported",
        0,
        report_noise=True,
        report_noise_par=number("min_reported", 0.3, high=1.0),
        report_backlog_par=number("min_released", 0.2, high=1.0),
    )
    betas = {"beta": 0.45, "before": 0.45, "after": 0.12}
    beta, before, after = (number(name, value, 0.01, 2.0) for name, value in betas.items())
    at_once, all_of = pm.Delay("at_once", "fast"), number("all", 1.0, high=1.0)
    reporting = gamma("reporting", reporting_delay, 2.0) if reporting_delay else at_once
    meeting = [susceptible, infectious, everyone]
    for connector in (
        pm.Multiplier("infection", meeting, infected, beta, at_once, model),
        pm.Propagator("onset", infected, infectious, all_of, stay("latent", 1 / 3)),
        pm.Propagator("report", infectious, reported, number("share", 0.5, high=1.0), reporting),
        pm.Propagator("removal", infectious, removed, all_of, stay("illness", 1 / 5)),
        pm.Subtractor("fewer_susceptible", susceptible, infected),
        pm.Subtractor("fewer_infectious", infectious, removed),
    ):
        model.add_connector(connector)
    day = pm.Parameter("change", 30, 0, DAYS, parameter_type="int")
    model.add_transition(pm.Modifier("lockdown", "rel_days", day, beta, before, after, model=model))
    model.boot_setup(infectious, 10, exclusion_populations=[everyone, susceptible])
    for parameter in (beta, after, first):
        low, high = parameter.get_min(), parameter.get_max()
        parameter.set_variable(
            "uniform", {"mean": (low + high) / 2, "half_width": (high - low) / 2}
        )
        parameter.mcmc_step = parameter.get_value() / 200
    return model


def main():
    np.random.seed(0)
    model = outbreak(float(sys.argv[1]))
    began, finals = time.process_time(), []
    for _ in range(RUNS):
        model.reset()
        model.generate_data(DAYS)
        finals.append(model.populations["reported"].history[-1])
    simulation = (time.process_time() - began) / RUNS
    optimizer = Optimizer(
        model, "total reported", list(model.populations["reported"].history), [5, DAYS]
    )
    optimizer.fit()
    optimizer.calc_auto_covariance(RUNS)
    began = time.process_time()
    optimizer.mcmc(DAYS, 200.0, STEPS)
    step = (time.process_time() - began) / STEPS
    timings = {"simulation": simulation, "step": step, "total": float(np.mean(finals))}
    print(json.dumps({"version": version("pypmca"), **timings}))


if __name__ == "__main__":
    main()
