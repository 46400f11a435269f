"""Stages, events, totals and flows between strata, in the ODE and in discrete steps."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.stochastic._euler import EulerSteps
from epijax.likelihoods.cumulative._means import Means

SOLVERS = {
    "forward": ej.Solver(gradient="forward"),
    "reverse": ej.Solver(gradient="reverse"),
    "diffrax": ej.Solver(diffrax.Dopri5(), rtol=1e-8),
}


def constant(value):
    return lambda t, x, p: value


def assert_mean(draws, expected):
    """Within 4.5 standard errors, for each entry."""
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4.5 * error + 1e-9)


STAY = ej.Compartments(
    ["I", "R", "D"],
    {
        "recovery": ej.Flow("I", "R", constant(0.15), stages=3),
        "death": ej.Flow("I", "D", constant(0.05), stages=3),
        "emigration": ej.Flow("I", None, constant(0.02)),
    },
)


def test_stay_is_erlang_and_other_flows_act_at_every_stage():
    times = np.r_[0:20, 200.0]
    path = STAY.solve({"I": 1.0}, times, {})
    left = stats.gamma.sf(times, 3, scale=5 / 3) * np.exp(-0.02 * times)
    np.testing.assert_allclose(path["I"], left, atol=1e-6)
    finished = (0.6 / 0.62) ** 3
    totals = [path[flow].sum() for flow in ("recovery", "death", "emigration")]
    np.testing.assert_allclose(totals, [0.75 * finished, 0.25 * finished, 1 - finished], rtol=1e-5)


def test_stay_in_discrete_steps_is_negative_binomial():
    runs = ej.simulate(STAY.process({"I": 500}, dt=0.25), {}, np.arange(12.0), runs=400)
    leave = -np.expm1(-0.62 * 0.25)
    chain = (1 - leave) * np.eye(3) + leave * 0.6 / 0.62 * np.eye(3, k=1)
    left = [500 * np.linalg.matrix_power(chain, 4 * day)[0].sum() for day in range(12)]
    assert_mean(runs.states["I"], left)
    assert_mean(runs.states["D"] - runs.states["R"] / 3, 0)


VACCINATION = ej.Compartments(
    ["S", "V", "W"],
    {
        "second": ej.Flow("V", "W", lambda t, x, p: p.second, total=True),
        "doses": ej.Flow("S", "V", lambda t, x, p: p.doses, total=True),
    },
)
DAYS = np.arange(61.0)


def test_a_total_flow_stops_when_its_source_is_empty():
    initial, params = {"S": 50_000, "W": 50_000}, {"doses": 1000.0, "second": 0.0}
    expected = np.minimum(1000 * DAYS, 50_000)
    path = VACCINATION.solve(initial, DAYS, params)
    np.testing.assert_allclose(path["V"], expected, atol=0.3)
    assert path["V"][30] == pytest.approx(30_000) and 0 <= path["S"][-1] < 1e-6
    runs = ej.simulate(VACCINATION.process(initial, dt=1), params, DAYS)
    np.testing.assert_array_equal(runs.states["V"][0], expected)
    np.testing.assert_array_equal(runs.flows["doses"][0, 1:], np.diff(expected))

    # An empty source passes on whoever arrives, without making the ODE stiff.
    params = {"doses": 1000.0, "second": 5000.0}
    path = VACCINATION.solve(initial, DAYS, params, solver=ej.Solver(max_steps=200))
    np.testing.assert_allclose(path["W"] - 50_000, expected, atol=0.3)
    runs = ej.simulate(VACCINATION.process(initial, dt=1), params, DAYS)
    np.testing.assert_array_equal(runs.states["W"][0] - 50_000, expected)

    fractions = ej.simulate(VACCINATION.process(initial, dt=1), {"doses": 0.3, "second": 0.0}, DAYS)
    assert set(fractions.flows["doses"][0]) == {0, 1}
    assert stats.binomtest(fractions.states["V"][0, -1], 60, 0.3).pvalue > 0.001


def test_gradient_sees_where_a_source_runs_out():
    @jax.jit
    @jax.jacrev
    def slopes(point):
        path = VACCINATION.solve({"S": point[1]}, DAYS, {"doses": point[0], "second": 0.0})
        return path["V"][np.array([30, 60])]

    for size in (500.0, 5e4, 3e8):
        found = slopes(np.array([0.0203 * size, size])) / np.array([30, 1])
        np.testing.assert_allclose(found, np.eye(2), atol=0.01)


IMPORTED = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: 0.4 * x.I / 10_000),
        "recovery": ej.Flow("I", "R", constant(0.2)),
        "arrival": ej.Event(None, "I", lambda t, x, p: p.cases, at=lambda p: p.day),
        "drive": ej.Flow("S", "R", lambda t, x, p: 4000 * ((t >= 40) & (t < 40.5)), total=True),
    },
)


def split_by_hand(cases, day):
    def field(t, y, doses):
        return [-0.4 * y[0] * y[1] / 1e4 - doses, 0.4 * y[0] * y[1] / 1e4 - 0.2 * y[1]]

    y = [1e4, cases]
    for span, doses in (((day, 40), 0), ((40, 40.5), 4000), ((40.5, 60), 0)):
        y = solve_ivp(field, span, y, "DOP853", args=(doses,), rtol=1e-12, atol=1e-12).y[:, -1]
    return y[1]


@pytest.mark.parametrize("solver", SOLVERS)
def test_events_and_pulses_match_a_solve_split_by_hand(solver):
    def infectious(point):
        params = {"cases": point[0], "day": point[1]}
        path = IMPORTED.solve({"S": 10_000}, DAYS, params, solver=SOLVERS[solver])
        return path["I"][-1], path["arrival"]

    (value, arrivals), slope = jax.jit(jax.value_and_grad(infectious, has_aux=True))(
        jnp.array([10.0, 30.5])
    )
    assert value == pytest.approx(split_by_hand(10, 30.5), rel=1e-5)
    np.testing.assert_array_equal(arrivals, 10.0 * (DAYS == 31))
    differences = [
        (split_by_hand(10 + a, 30.5 + b) - split_by_hand(10 - a, 30.5 - b)) / 2e-4
        for a, b in ((1e-4, 0), (0, 1e-4))
    ]
    np.testing.assert_allclose(slope, differences, rtol=1e-4)


def test_events_on_dates_happen_once_and_take_no_more_than_there_is():
    dates = pd.date_range("2020-03-01", periods=6)
    at = ["2020-03-01", "2020-03-03", "2020-03-03", "2020-03-04 12:00", "2020-03-06", "2021-01-01"]
    model = ej.Compartments(["S", "V"], {"round": ej.Event("S", "V", 10, at=at)})
    path = model.solve({"S": 45}, dates, {})
    runs = ej.simulate(model.process({"S": 45}, dt=0.3), {}, dates)
    for vaccinated, counted in (
        (path["V"], path["round"]),
        (runs.states["V"], runs.flows["round"]),
    ):
        np.testing.assert_array_equal(np.ravel(vaccinated), [10, 10, 30, 30, 40, 45])
        np.testing.assert_array_equal(np.ravel(counted), [0, 0, 20, 0, 10, 5])
    with pytest.warns(ej.ModelWarning, match="`round` is over before"):
        model.solve({"S": 45}, dates + pd.Timedelta(days=400), {})


TRAVEL = pd.DataFrame([[0, 3, 1], [1, 0, 1], [0, 0, 0]], list("abc"), list("abc"))
MOVING = ej.Compartments(
    ["I"],
    {
        "recovery": ej.Flow("I", None, constant(0.05), stages=2),
        "travel": ej.Flow("I", "I", constant(0.2), to={"region": TRAVEL.iloc[::-1, [1, 0, 2]]}),
        "ageing": ej.Flow("I", "I", constant(0.1), to={"age": "next"}),
    },
    strata={"region": list("abc"), "age": ["young", "old"]},
)


def test_flows_between_strata_follow_the_matrix_exponential():
    travel = 0.2 * np.array([[-1, 0.75, 0.25], [0.5, -1, 0.5], [0, 0, 0]])
    moves = np.kron(travel, np.eye(2)) + np.kron(np.eye(3), [[-0.1, 0.1], [0, 0]])
    shares = linalg.expm(6 * moves)[0].reshape(3, 2) * stats.gamma.sf(6, 2, scale=10)
    initial = {"I": {("a", "young"): 40}}
    np.testing.assert_allclose(MOVING.solve(initial, [0, 6], {})["I"][1], 40 * shares, rtol=1e-5)

    # Cumulative counts take their expectation from the same steps.
    euler = EulerSteps(MOVING.process(initial), Parameters({}, None, 6))
    moved = jax.jit(lambda: euler.step(0.0, 1e-4, euler.start(0.0, Means()), Means())[0])()
    slopes = (euler.visible(moved)["I"].ravel() / 40 - np.eye(6)[0]) / 1e-4
    np.testing.assert_allclose(slopes, moves[0], atol=1e-4)

    # People move independently, so each stratum is binomial.
    counts = ej.simulate(MOVING.process(initial, dt=0.05), {}, [0, 6], runs=1000).states["I"][:, 1]
    assert_mean(counts, 40 * shares)
    assert_mean((counts - 40 * shares) ** 2, 40 * shares * (1 - shares))


def test_an_event_moves_people_between_strata_from_every_stage():
    model = ej.Compartments(
        ["I"],
        {
            "recovery": ej.Flow("I", None, constant(0.1), stages=3),
            "birthday": ej.Event("I", "I", lambda t, x, p: x.I / 2, at=5, to={"age": "next"}),
        },
        strata={"age": ["young", "old"]},
    )
    path = model.solve({"I": {"young": 100}}, [0, 12], {})
    np.testing.assert_allclose(path["I"][1], 50 * stats.gamma.sf(12, 3, scale=10 / 3), rtol=1e-5)
    runs = ej.simulate(model.process({"I": {"young": 100}}, dt=1), {}, [0, 12], runs=1000)
    assert_mean(runs.states["I"][:, 1], 50 * stats.binom.cdf(2, 12, -np.expm1(-0.3)))


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ({"a": ej.Flow("S", "I", abs, stages=2), "b": ej.Flow("S", None, abs, stages=3)}, "same"),
        ({"a": ej.Flow("S", "I", abs, stages=2.5)}, "whole number"),
        ({"a": ej.Flow(None, "I", abs, stages=2)}, "needs a source"),
        ({"a": ej.Flow("S", "I", abs, total=1000)}, "total=True"),
        ({"a": ej.Flow("S", "S", abs)}, "give `to`"),
        ({"a": ej.Flow("S", "S", abs, to={"ages": "next"})}, "Did you mean `age`"),
        ({"a": ej.Flow("S", "S", abs, to={"age": "nxt"})}, "2 by 2 matrix"),
        ({"a": ej.Event("S", "Ii", 1, at=3)}, "Did you mean `I`"),
    ],
)
def test_wrong_declarations_are_refused(flows, message):
    with pytest.raises(ej.ModelError, match=message):
        ej.Compartments(["S", "I"], flows, strata={"age": ["young", "old"]})
