"""Forecasts, scenarios, Rt and outcomes, from draws whose parameters are known."""

import datetime

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize
from scipy.integrate import solve_ivp

import epijax as ej

N, GAMMA, T0, DRAWS = 1e5, 0.25, -25.0, 200
BETAS = np.linspace(0.42, 0.48, DRAWS)
SIR = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)
OUTBREAK = SIR.process(
    lambda p: {"S": N - p.seed, "I": p.seed},
    lambda t, x, p: {"cases": dist.Poisson(0.5 * x.infection)},
    t0=T0,
)
DAYS = ej.Observations(pd.date_range("2020-03-01", periods=41), {"cases": np.full(41, 5.0)})
HALVED = ej.Scenario({"beta": lambda p: p.beta / 2}, start="2020-03-21")


def posterior(**draws):
    """A result that holds exactly these draws."""
    arrays = {
        name: (("chain", "draw", *(f"{name}_{k}" for k in range(np.ndim(x) - 1))), x[None])
        for name, x in draws.items()
    }
    coords = {"chain": [0], "draw": np.arange(len(next(iter(draws.values()))))}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays, coords)})


def values(prediction, name):
    return prediction["posterior_predictive"][name].values[0]


def model(data):
    beta = numpyro.sample("beta", dist.Uniform(0.0, 1.0))
    ej.observe_ode(OUTBREAK, {"beta": beta, "gamma": GAMMA, "seed": 10.0}, data)


def predict(**options):
    return ej.predict(model, DAYS, posterior(beta=BETAS), **options)


def by_scipy(beta, until, change=np.inf):
    """S and I at `until`, where beta halves at `change`."""
    state = [N - 10, 10]
    for span, b in (((T0, min(change, until)), beta), ((min(change, until), until), beta / 2)):

        def slopes(t, y, b=b):
            return [-b * y[0] * y[1] / N, b * y[0] * y[1] / N - GAMMA * y[1]]

        state = solve_ivp(slopes, span, state, rtol=1e-10, atol=1e-8).y[:, -1]
    return state


@pytest.fixture(scope="module")
def baseline():
    return predict(horizon=140, infections="infection")


@pytest.fixture(scope="module")
def halved():
    return predict(horizon=140, infections="infection", scenario=HALVED)


def test_paths_are_recomputed_equal_before_the_change_and_different_after(baseline, halved):
    assert values(halved, "I").shape == (DRAWS, 181)
    np.testing.assert_allclose(values(halved, "I")[:, :21], values(baseline, "I")[:, :21], 1e-4)
    assert np.mean(values(halved, "cases")[:, :21] == values(baseline, "cases")[:, :21]) > 0.98
    expected = by_scipy(BETAS[7], 40, change=20)
    assert [values(halved, name)[7, 40] for name in "SI"] == pytest.approx(expected, rel=1e-4)


def test_rt_follows_the_susceptibles_and_the_scenario(halved):
    beta = BETAS[:, None] * np.where(np.arange(181) < 20, 1, 0.5)
    np.testing.assert_allclose(values(halved, "Rt"), beta / GAMMA * values(halved, "S") / N, 1e-5)
    np.testing.assert_allclose(values(halved, "R0"), BETAS / GAMMA)


def test_outcomes_match_the_closed_forms_of_the_sir(baseline):
    table = ej.outcomes(baseline, peak="I")
    for column, beta in zip(table, np.quantile(BETAS, [0.5, 0.05, 0.95]), strict=False):
        r0, s0 = beta / GAMMA, 1 - 10 / N
        left = optimize.brentq(lambda s, r0=r0, s0=s0: s - s0 * np.exp(-r0 * (1 - s)), 0, 0.9)
        assert table[column]["R0"] == pytest.approx(r0)
        assert table[column]["attack_rate"] == pytest.approx(s0 - left, rel=1e-4)
        peak = N * (1 - (1 + np.log(r0 * s0)) / r0)
        assert table[column]["peak_size"] == pytest.approx(peak, rel=1e-4)
    day = optimize.brentq(lambda t: by_scipy(0.45, t)[0] - N * GAMMA / 0.45, 0, 60)
    assert table["median"]["peak_time"] == datetime.date(2020, 3, 1) + datetime.timedelta(
        round(day)
    )
    assert table["about"]["Rt"] == "on 2020-04-10"
    assert repr(table).splitlines()[2].split()[:2] == ["R0", "1.80"]
    assert "<td>1.80</td>" in table._repr_html_()
    assert table["median"]["Rt"] == pytest.approx(np.median(values(baseline, "Rt")[:, 40]))


def test_a_peak_beyond_the_prediction_is_flagged(baseline):
    with pytest.warns(ej.ModelWarning, match="longer `horizon`"):
        table = ej.outcomes(baseline.isel(date=slice(10)))
    assert "still rising in 100%" in table["about"]["peak_time"]


def test_cases_averted_are_differences_of_pairs(baseline, halved, tmp_path):
    ej.save(halved, tmp_path / "halved.nc")
    table = ej.averted(baseline, ej.load(tmp_path / "halved.nc"))
    fewer = [by_scipy(b, 180, 20)[0] - by_scipy(b, 180)[0] for b in BETAS[::11]]
    expected = np.quantile(np.interp(BETAS, BETAS[::11], fewer), [0.5, 0.05, 0.95])
    row = table.loc["infection"]
    assert row[["averted", "lower", "upper"]].tolist() == pytest.approx(expected, rel=2e-3)
    assert row["baseline"] == pytest.approx(by_scipy(0.45, 20)[0] - by_scipy(0.45, 180)[0], 1e-3)
    assert table["averted"]["cases"] == pytest.approx(row["averted"] / 2, rel=0.02)
    assert list(table.index) == ["cases", "infection", "recovery"]


def test_predictions_that_are_not_pairs_are_refused(baseline, halved):
    other = baseline.copy()
    other.attrs["seed"] = "1"
    for pair, message in (
        ((other, halved), "`seed`"),
        ((baseline.isel(date=slice(60)), halved), "`horizon`"),
        ((halved, baseline), "baseline first"),
    ):
        with pytest.raises(ej.EpijaxError, match=message):
            ej.averted(*pair)


@pytest.mark.parametrize(
    "scenario, message",
    [
        (ej.Scenario({"gama": 0.5}, start=20), "`beta`, `gamma` and `seed`. Did you mean `gamma`"),
        (ej.Scenario({"beta": lambda p: p.betta}, start=20), "Did you mean `beta`"),
        (ej.Scenario({"seed": 5.0}, start=20), "Nothing reads `p.seed`"),
        (ej.Scenario({"beta": 0.1}, start="2021-01-01"), "longer `horizon`"),
        ({"beta": 0.1}, "ej.Scenario"),
    ],
)
def test_a_scenario_that_would_do_nothing_is_refused(scenario, message):
    with pytest.raises(ej.EpijaxError, match=message):
        predict(scenario=scenario)


def test_plots_show_the_medians(baseline, halved):
    line = ej.plot.rt(halved).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata()[24:], np.median(values(halved, "Rt"), axis=0))
    line = ej.plot.scenarios({"as is": baseline, "halved": halved}, "I").axes[0].lines[1]
    np.testing.assert_allclose(line.get_ydata()[24:], np.median(values(halved, "I"), axis=0))
    plt.close("all")


def test_a_flat_incidence_is_forecast_in_weekly_totals_under_stacked_scenarios():
    arrivals = ej.Compartments(["I"], {"onset": ej.Flow(None, "I", lambda t, x, p: p.rate)})
    process = arrivals.process({}, lambda t, x, p: {"cases": dist.Poisson(x.onset)}, t0=0.0)

    def flat(data):
        rate = numpyro.sample("rate", dist.Uniform(0, 200))
        ej.observe_ode(process, {"rate": ej.covariate([rate, rate], at=[0, 42])}, data)

    weeks = ej.Observations([7, 14, 28], {"cases": [700, 700, 700]})
    scenario = [
        ej.Scenario({"rate": ej.steps([0.0, 200.0], at=44.0)}, start=42),  # the table ends here
        ej.Scenario({"rate": lambda p: p.rate / 2}, start=45, end=45.5),
    ]
    future = ej.predict(
        flat, weeks, posterior(rate=np.full(400, 100.0)), horizon=28, scenario=scenario
    )
    expected = np.array([700, 700, 700, 700, 700, 0 + 200 + 50 + 700, 1400])
    assert np.all(np.abs(values(future, "cases").mean(0) - expected) < 4 * np.sqrt(expected / 400))


def test_strata_stages_and_a_walk_that_goes_on():
    ages, people = ["young", "old"], np.array([2e4, 8e4])
    contacts = pd.DataFrame([[8.0, 2.0], [0.5, 4.0]], ages, ages)
    closed = pd.DataFrame([[4.0, 0.5], [2.0, 1.0]], ages[::-1], ages[::-1])
    seir = ej.Compartments(
        ["S", "E", "I", "R"],
        {
            "infection": ej.Flow("S", "E", lambda t, x, p: p.q * p.contacts @ (x.I / x.N)),
            "onset": ej.Flow("E", "I", lambda t, x, p: 0.5, stages=2),
            "recovery": ej.Flow("I", "R", lambda t, x, p: GAMMA, stages=2),
        },
        strata={"age": ages},
    )
    process = seir.process(
        {"S": people - 10, "I": 10.0}, lambda t, x, p: {"cases": dist.Poisson(x.onset)}, t0=0.0
    )

    def walking(data):
        q = ej.random_walk("q", data, start=0.06, scale=0.1, every=7)
        ej.observe_ode(process, {"q": q, "contacts": contacts}, data)

    data = ej.Observations([7, 14], {"cases": np.ones((2, 2))}, labels={"age": ages})
    result = posterior(q_walk=np.full((DRAWS, 1), jnp.log(0.07)))
    result["states"] = xr.Dataset({"q": (("chain", "draw", "time"), np.ones((1, DRAWS, 2)))})
    scenario = ej.Scenario({"contacts": closed}, start=28)
    future = ej.predict(
        walking, data, result, horizon=28, infections="infection", scenario=scenario
    )

    moved = np.log(values(future, "q")[:, -1] / 0.07)
    assert abs(moved.mean()) < 4 * 0.2 / DRAWS**0.5
    assert moved.std() == pytest.approx(0.2, rel=4 / (2 * DRAWS) ** 0.5)
    for row, matrix in ((2, contacts), (4, closed.loc[ages, ages])):
        share = values(future, "S")[5, row, :, None] / people
        radius = np.linalg.eigvals(share * matrix.values).max()
        assert values(future, "Rt")[5, row] == pytest.approx(
            values(future, "q")[5, row] * radius / GAMMA
        )
    assert values(future, "R0") == pytest.approx(0.06 / GAMMA * np.linalg.eigvals(contacts).max())
    infected = (people - 10 - values(future, "S")[:, -1]) / people
    np.testing.assert_allclose(values(future, "stratum_attack_rate")[:, -1], infected, 1e-4)
    with pytest.warns(ej.ModelWarning, match="highest on the last row"):
        table = ej.outcomes(future, peak="R")
    assert table["median"]["attack_rate[old]"] == pytest.approx(np.median(infected[:, 1]), 1e-4)
