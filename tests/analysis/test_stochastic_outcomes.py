"""Forecasts and scenarios from the kept paths of a filtered fit."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import epijax as ej

N, BETA, GAMMA, DRAWS = 1e9, 0.15, 0.1, 1000
RECOVERS = 1 - np.exp(-GAMMA)
SIR = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * jnp.exp(x.z) * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: GAMMA),
    },
)
PROCESS = SIR.process(
    {"S": N - 1, "I": 1, "z": 0.0},
    lambda t, x, p: {"cases": dist.Poisson(x.infection)},
    drivers=lambda t, x, p: {"z": x.z},
    t0=-100.0,
    dt=1,
)
DATA = ej.Observations([0, 1], {"cases": [30, 30]})


def model(data):
    ej.observe_filtered(PROCESS, {"beta": numpyro.sample("beta", dist.Uniform(0, 1))}, data)


def predict(**options):
    """From an outbreak that is far from where a replay would be, with twice the transmission."""
    rows = {"S": [N - 501, N - 531], "I": [80, 100], "R": [421, 431], "z": [np.log(2)] * 2}
    rows |= {"infection": [30, 30], "recovery": [10, 10], "filter_ess": [1, 1]}
    states = {
        n: (("chain", "draw", "time"), np.full((1, DRAWS, 2), x, float)) for n, x in rows.items()
    }
    states["_step_hazards"] = (("chain", "draw", "exit"), np.zeros((1, DRAWS, 2)))
    beta = {"beta": (("chain", "draw"), np.full((1, DRAWS), BETA))}
    posterior = xr.Dataset(beta, {"chain": [0], "draw": np.arange(DRAWS)})
    result = xr.DataTree.from_dict({"posterior": posterior, "states": xr.Dataset(states)})
    return ej.predict(model, DATA, result, horizon=14, **options)


@pytest.fixture(scope="module")
def baseline():
    return predict(infections="infection")


def expected_infections(beta):
    return sum(100 * 2 * beta * (1 + 2 * beta - RECOVERS) ** day for day in range(14))


def test_a_forecast_goes_on_from_the_fitted_state(baseline):
    total = baseline["posterior_predictive"]["infection"].values[0, :, 2:].sum(axis=1)
    assert abs(total.mean() - expected_infections(BETA)) < 4 * total.std() / DRAWS**0.5


def test_rt_counts_the_longer_stay_of_discrete_steps_and_the_driver(baseline):
    draws = baseline["posterior_predictive"]
    np.testing.assert_allclose(draws["Rt"], 2 * BETA / RECOVERS, rtol=1e-4)
    np.testing.assert_allclose(draws["attack_rate"], (N - 1 - draws["S"]) / N, rtol=1e-9)


def test_pairs_share_their_chance(baseline):
    changed = predict(scenario=ej.Scenario({"beta": lambda p: 0.95 * p.beta}, start=1))
    row = ej.averted(baseline, changed).loc["infection"]
    total = baseline["posterior_predictive"]["infection"].values[0, :, 2:].sum(axis=1)
    sd = (row["upper"] - row["lower"]) / 3.29
    # Unpaired draws would differ by √2 times their own spread.
    assert sd < 0.2 * total.std()
    fewer = expected_infections(BETA) - expected_infections(0.95 * BETA)
    assert row["averted"] == pytest.approx(fewer, abs=0.25 * sd)


def test_a_scenario_cannot_rewrite_the_past_of_a_fit_without_its_random_numbers():
    with pytest.raises(ej.ModelError, match="has not kept the random numbers"):
        predict(scenario=ej.Scenario({"beta": 0.0}, start=0))
