"""Who is waiting to be reported at `t0`, and delays in any unit of time."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import optimize, stats

import epijax as ej
from epijax.dynamics.compartments._reports import Queues, _lags, reported
from epijax.dynamics.parameters._cells import estimated_cells, fixed_cells, shares_by_step
from epijax.dynamics.parameters._parameters import Parameters

DAYS = np.arange(31.0)
LAG = ej.Delay.gamma(7.0, 3.0)
SIR = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: 0.25),
    },
)
SEIRD = ej.Compartments(
    ["S", "E", "I", "H", "D"],
    {
        "infection": ej.Flow("S", "E", lambda t, x, p: p.beta * p.mixing @ (x.I / x.N)),
        "onset": ej.Flow("E", "I", lambda t, x, p: 1 / 3),
        "admission": ej.Flow("I", "H", lambda t, x, p: 0.2),
        "death": ej.Flow("H", "D", lambda t, x, p: 0.1),
    },
    strata={"age": ["young", "old"]},
)
MIXING = np.array([[0.8, 0.2], [0.2, 0.8]])


def steady(level, growth, times, mean=7.0, sd=3.0):
    """The reports between `times` of the flow level × exp(growth × t), through a gamma delay."""
    seen = level * (1 + growth * sd**2 / mean) ** -((mean / sd) ** 2)
    return seen * np.diff(np.exp(growth * times) / growth if growth else times)


def daily(process, params, times=DAYS, t0=0.0):
    found = reported(process, Parameters(params, None, times[-1]), t0, times, [*process._delayed])
    return {name: jnp.diff(total, axis=0) for name, total in found.totals.items()}


def queued_daily(process, params, slots, flow, edges):
    """The reports of each step, where `flow` has the running total of the process's one delay."""
    queues = Queues(process, Parameters(params, None, edges[-1]))
    (source,) = {it.flow for it in process._delayed.values()}

    def step(state, given):
        start, span, amount = given
        return queues.step(start, span, state, {source: amount})

    first = queues.start(edges[0], jax.tree.map(jnp.asarray, slots), {})
    return jax.lax.scan(step, first, (edges[:-1], np.diff(edges), np.diff(flow(edges))))[1]["seen"]


@jax.jit
def sir_reports(beta, infected=400.0, susceptible=1e12):
    delayed = {
        "seen": ej.Delayed("infection", LAG),
        "new": ej.Delayed("infection", LAG, past=False),
    }
    process = SIR.process({"S": susceptible, "I": infected}, delayed=delayed)
    return daily(process, {"beta": beta})


@given(st.sampled_from([0.25]) | st.floats(0.15, 0.5))
def test_a_steady_epidemic_has_the_reports_of_one_that_began_long_before(beta):
    wanted = steady(400 * beta, round(beta - 0.25, 9), DAYS)
    np.testing.assert_allclose(sir_reports(beta, 400.0, 1e12)["seen"], wanted, rtol=0.005)


def test_without_a_past_nobody_is_waiting():
    arrived = stats.gamma((7 / 3) ** 2, scale=9 / 7).cdf(DAYS[:-1] + 0.5)
    np.testing.assert_allclose(sir_reports(0.25, 400.0, 1e12)["new"], 100 * arrived, atol=0.01)


def test_a_fast_fall_puts_no_more_people_in_the_past_than_there_are():
    assert sir_reports(0.05, 400.0, 600.0)["seen"].sum() < 1000
    assert np.all(sir_reports(0.25, 0.0, 1e12)["seen"] == 0)


def test_level_counts_are_likeliest_with_R_at_1_whatever_the_start_and_the_delay():
    data = ej.Observations(np.arange(1, 29), {"cases": np.full(28, 100)})
    process = SIR.process(
        lambda p: {"S": 1e9, "I": p.I0},
        lambda t, x, p: {"cases": dist.Poisson(x.seen)},
        delayed={"seen": ej.Delayed("infection", lambda p: ej.Delay.gamma(p.lag, 3.0), longest=30)},
        t0=lambda p: p.t0,
    )

    def loss(x):
        params = dict(zip(["beta", "I0", "t0", "lag"], x * np.array([1, 1000, 1, 1]), strict=True))
        return -log_density(lambda: ej.observe_ode(process, params, data), (), {}, {})[0]

    both = jax.jit(jax.value_and_grad(loss))
    start = np.array([0.3, 0.2, -1.3, 6.0])
    slopes = [(both(start + h)[0] - both(start - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(both(start)[1], slopes, rtol=1e-3)
    bounds = [(0.1, 0.5), (0.01, 2), (-3, -1), (5, 9)]
    best = optimize.minimize(both, start, jac=True, bounds=bounds)
    assert best.x[:2] == pytest.approx([0.25, 0.4], rel=0.002)


@jax.jit
def seird_reports(beta, initial):
    delayed = {f"late_{flow}": ej.Delayed(flow, LAG) for flow in ("infection", "onset", "death")}
    process = SEIRD.process({"S": 1e12} | initial, delayed=delayed)
    return daily(process, {"beta": beta, "mixing": MIXING})


def seeded(E=0.0, I=0.0, H=0.0):  # noqa: E741
    return {name: np.full(2, x, float) for name, x in {"E": E, "I": I, "H": H}.items()}


@pytest.mark.parametrize("growth", [-0.05, 0.0, 0.15])
def test_every_flow_of_a_longer_chain_has_its_steady_past(growth):
    E = 300.0
    I = E / 3 / (0.2 + growth)  # noqa: E741
    H = 0.2 * I / (0.1 + growth)
    beta = E * (1 / 3 + growth) / I
    found = seird_reports(beta, seeded(E, I, H))
    for flow, level in {"infection": beta * I, "onset": E / 3, "death": 0.1 * H}.items():
        wanted = steady(level, growth, DAYS)
        np.testing.assert_allclose(found[f"late_{flow}"][:, 0], wanted, rtol=0.005)


@pytest.mark.parametrize("start", [seeded(E=800), seeded(I=800), seeded(I=[1600, 0])])
def test_seeds_in_one_place_have_the_past_of_the_epidemic_that_they_settle_into(start):
    # With R = 1, the 1,600 infected stay as many, and each is infected for 8 days.
    found = seird_reports(0.2, start)
    assert found["late_infection"][0].sum() == pytest.approx(200, rel=0.1)
    assert np.all(found["late_death"][0] < 0.01)


def test_people_who_were_exposed_once_have_no_past():
    found = seird_reports(0.0, seeded(E=100))
    assert found["late_onset"][:, 0].sum() == pytest.approx(100, rel=0.01)
    assert seird_reports(0.0, seeded(H=100))["late_death"][:, 0].sum() < 100


def test_a_total_flow_has_a_past_and_a_scenario_does_not_change_it():
    doses = ej.Flow("S", "V", lambda t, x, p: p.doses, total=True)
    process = ej.Compartments(["S", "V"], {"dose": doses}).process(
        {"S": 1e6},
        lambda t, x, p: {"y": dist.Normal(x.seen)},
        delayed={"seen": ej.Delayed("dose", [0, 0, 0.5, 0.5])},
        t0=0,
    )
    data = ej.Observations(np.arange(1, 6), {"y": np.zeros(5)})

    def model(data):
        ej.observe_ode(process, {"doses": 10.0}, data)

    found = ej.predict(model, data, draws=1, scenario=ej.Scenario({"doses": 30.0}))
    np.testing.assert_allclose(found.prior_predictive["seen"][0, 0], [10, 10, 20, 30, 30])


@pytest.mark.parametrize(("growth", "rtol"), [(0.0, 1e-9), (0.05, 0.02)])
def test_a_queue_starts_full_and_takes_steps_of_any_length(growth, rtol):
    edges = -0.3 + np.cumsum([0, 0.1, 0.25, 1, 0.4, 2.5, 0.01, 3, 1, 1, 0.7])
    process = SIR.process({}, delayed={"seen": ej.Delayed("infection", ej.Delay.gamma(4.0, 3.0))})
    level, ages = 400 * (0.25 + growth), edges - edges[0]

    def flow(_):
        return level * (np.exp(growth * ages) / growth if growth else ages)

    slots = {"S": 1e15, "I": 400.0, "R": 0.0}
    found = jax.jit(lambda: queued_daily(process, {"beta": 0.25 + growth}, slots, flow, edges))()
    np.testing.assert_allclose(found, steady(level, growth, ages, 4.0), rtol=rtol)


def test_the_past_of_the_users_own_steps_grows_as_they_do():
    process = SIR.process({}, delayed={"seen": ej.Delayed("infection", [0, 0.5, 0.5])}, dt=1)
    factor = 0.5 + np.exp(-0.25)

    def flow(days):
        return 200 * factor**days / (factor - 1)

    slots = {"S": 1e15, "I": 400.0, "R": 0.0}
    found = jax.jit(lambda: queued_daily(process, {"beta": 0.5}, slots, flow, DAYS))()
    np.testing.assert_allclose(found, 100 * (factor + 1) * factor ** (DAYS[:-1] - 2))


def test_time_in_years_and_many_uneven_times_give_the_same_reports():
    arriving = ej.Compartments(["I"], {"onset": ej.Flow(None, "I", lambda t, x, p: 36.5 * x.I)})
    late = ej.Delay.gamma(7 / 365, 3 / 365)
    process = arriving.process({"I": 1000}, delayed={"seen": ej.Delayed("onset", late)})
    days = np.linspace(0, 60, 499)
    found = jax.jit(lambda: daily(process, {}, days / 365))()["seen"]
    np.testing.assert_allclose(found, steady(100, 0.1, days), rtol=0.01)
    assert len(_lags(days / 365, fixed_cells(late, None)).earlier) < 100


@given(st.floats(0.01, 30), st.floats(0.05, 1.2))
def test_cells_keep_the_mean_of_any_delay(mean, variation):
    delay = ej.Delay.gamma(mean, variation * mean)
    for shares, length in (
        fixed_cells(delay, None),
        estimated_cells(delay, 25 * mean),
        (shares_by_step(delay, 1.0, 600), 1.0),
    ):
        assert shares.min() >= -1e-12 and shares.sum() == pytest.approx(1)
        assert length * shares @ np.arange(len(shares)) == pytest.approx(mean, rel=0.015)


def test_a_usual_delay_in_days_keeps_cells_of_a_day():
    for delay in (LAG, ej.Delay.lognormal(5.0, 8.0), ej.Delay.gamma(3.0, 2.0) + LAG):
        assert fixed_cells(delay, None).length == 1


def test_people_wait_under_whole_steps_where_most_rows_share_a_time():
    arrivals = ej.Compartments(["C"], {"new": ej.Flow(None, "C", lambda t, x, p: 1e10)})
    delayed = {"late": ej.Delayed("new", ej.Delay.gamma(4.0, 2.0))}
    process = arrivals.process({}, delayed=delayed, t0=0.0, dt=1.0)
    surveys = ej.Observations([1.0, 1, 1, 3], {"y": [1, 1, 1, 1]}, repeats="keep")
    assert ej.simulate(process, {}, surveys).flows["late"][0, -1] == pytest.approx(2e10, rel=1e-3)
