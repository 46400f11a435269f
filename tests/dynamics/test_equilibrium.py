"""Steady states, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epijax as ej

MU = 1 / (70 * 365)
# With other values of `p`, it is a closed SIRS model, or has no equilibrium.
SIR = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
        "waning": ej.Flow("R", "S", lambda t, x, p: p.waning),
        "birth": ej.Flow(None, "S", lambda t, x, p: p.births * x.N),
        **{f"death_{c}": ej.Flow(c, None, lambda t, x, p: p.deaths) for c in "SIR"},
    },
)
MEASLES = {"beta": 3.4, "gamma": 0.2, "waning": 0.0, "births": MU, "deaths": MU}
CLOSED = {"beta": 0.5, "gamma": 0.2, "waning": 0.01, "births": 0.0, "deaths": 0.0}


def exact(p, people):
    """S, I and R."""
    susceptible = people * jnp.minimum((p["gamma"] + p["deaths"]) / p["beta"], 1.0)
    immune_per_case = p["gamma"] / (p["waning"] + p["deaths"])
    infectious = (people - susceptible) / (1 + immune_per_case)
    return jnp.array([susceptible, infectious, infectious * immune_per_case])


@jax.jit
def solved(p, guess):
    """At the start, and ten years on."""
    path = SIR.solve(ej.equilibrium(dict(zip("SIR", guess, strict=True))), [0.0, 3650.0], p)
    return jnp.array([path[name] for name in "SIR"]).T


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    R0=st.sampled_from([0.3, 0.999, 1.0001, 1.01]) | st.floats(1.1, 40),
    waning=st.sampled_from([0.0, 1e-4, 0.01]),
    unit=st.sampled_from([1 / 24, 1.0]),
    people=st.sampled_from([1.0, 1e3, 1e9]),
    shares=st.sampled_from([(1, 0, 0), (0, 1, 0), (0, 0, 1), (0.3, 0.3, 0.4)]),
)
def test_any_guess_leads_to_the_stable_state(R0, waning, unit, people, shares):
    p = MEASLES | {"beta": R0 * (0.2 + MU), "waning": waning}
    p = {name: unit * value for name, value in p.items()}
    first, last = solved(p, people * np.array(shares, float))
    np.testing.assert_allclose(first, exact(p, people), rtol=1e-7, atol=1e-12 * people)
    np.testing.assert_allclose(last, first, rtol=1e-5, atol=1e-12 * people)
    assert (first[1] == 0) == (R0 < 1)


def test_gradients_are_those_of_the_closed_form_long_after_the_start():
    """With these round numbers the slopes are exactly 0, and an unlimited solver leaps ahead."""

    def both(beta, people):
        p = CLOSED | {"beta": beta, "gamma": 0.25, "waning": 0.25}
        return solved(p, jnp.array([people, 0, 0]))[-1], exact(p, people)

    found, wanted = jax.jit(jax.jacfwd(both, (0, 1)))(0.5, 1024.0)
    np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-6)


def test_lanes_hand_lapack_no_batch_since_fits_side_by_side_would_then_hang():
    lanes = jax.vmap(lambda beta: solved(CLOSED | {"beta": beta}, np.array([1e6, 0, 0])))
    text = jax.jit(lanes).lower(np.linspace(0.3, 0.6, 17)).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert calls and not any("tensor<17x" in line for line in calls)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"births": 2 * MU}, "grows without bound"),
        ({"births": MU / 2}, "dies out"),
        ({"births": 0.0, "deaths": 0.0}, "depends on the outbreak"),
    ],
)
def test_a_model_with_no_equilibrium_says_why_and_is_nan_when_compiled(changes, message):
    assert np.isnan(solved(MEASLES | changes, np.array([1e6, 10, 0]))).all()
    with pytest.raises(ej.ModelError, match=message):
        SIR.solve(ej.equilibrium({"S": 1e6, "I": 10}), [0, 1], MEASLES | changes)


def test_mistakes_are_refused_before_anything_is_solved():
    seasons = CLOSED | {"beta": ej.seasonal(0.5, 0.1, peak=0.0)}
    with pytest.raises(ej.ModelError, match="`beta` repeats every 365.25.*`period=365.25`"):
        SIR.solve(ej.equilibrium({"S": 1e6}), [0, 1], seasons)
    with pytest.raises(ej.ModelError, match="has `period=365`"):
        SIR.solve(ej.equilibrium({"S": 1e6}, period=365), [0, 1], seasons)
    with pytest.raises(ej.ModelError, match="positive number"):
        ej.equilibrium({"S": 1e6}, period="1 year")
    with pytest.raises(ej.ModelError, match="must be a dict"):
        ej.equilibrium([1e6, 10, 0])
    with pytest.raises(ej.EpijaxError, match="Did you mean `S`"):
        SIR.process(ej.equilibrium({"s": 1e6}))


def test_ageing_hosts_with_stages_a_total_flow_and_closed_vectors_match_a_long_run():
    stay, bites = np.array([300.0, 2000.0]), np.array([0.02, 0.01])
    flows = {
        "infection": ej.Flow("S", "I", lambda t, x, p: bites * x.W.sum() / x.N.sum()),
        "recovery": ej.Flow("I", "S", lambda t, x, p: 0.02, stages=2),
        "emigration": ej.Flow("S", None, lambda t, x, p: 0.5, total=True),
        "killed": ej.Flow("I", "D", lambda t, x, p: 1e-4),
        "birth": ej.Flow(None, "S", lambda t, x, p: {"child": 10.0}),
        "uptake": ej.Flow("U", "W", lambda t, x, p: 0.1 * x.I.sum() / x.N.sum()),
        "renewal": ej.Flow("W", "U", lambda t, x, p: 0.1),
    }
    for c in "SI":
        flows[f"ageing_{c}"] = ej.Flow(c, c, lambda t, x, p: 1 / stay, to={"age": "next"})
        flows[f"death_{c}"] = ej.Flow(c, None, lambda t, x, p: [0, 1] / stay)
    model = ej.Compartments(
        list("SIDUW"), flows, strata={"age": ["child", "adult"]}, exclude=list("DUW")
    )
    path = model.solve(ej.equilibrium(lambda p: {"S": 1, "D": 7, "U": [p.m, 0]}), [0], {"m": 1e5})

    def slopes(t, y):
        hosts, W = y[:6].reshape(3, 2), y[6]
        S, first, second = hosts
        new = bites * W / hosts.sum() * S
        change = np.array([0.04 * second - new + [9.5, -0.5], new, 0.04 * first])
        change[1:] -= 0.0401 * hosts[1:]
        change += np.outer(hosts[:, 0] / stay[0], [0, 1]) - hosts / stay
        return [*change.ravel(), 0.1 * hosts[1:].sum() / hosts.sum() * (1e5 - W) - 0.1 * W]

    end = solve_ivp(slopes, (0, 1e5), np.full(7, 1e3), "LSODA", rtol=1e-10).y[:, -1]
    np.testing.assert_allclose(path["S"][0], end[:2], rtol=1e-6)
    np.testing.assert_allclose(path["I"][0], end[2:4] + end[4:6], rtol=1e-6)
    np.testing.assert_allclose(path["W"][0], [end[6], 0], rtol=1e-6)
    np.testing.assert_allclose(path["D"][0], 7)


def test_a_prediction_has_a_past_that_no_later_change_touches():
    """The first window lies before the start, where a step and a scenario begin."""
    observe = lambda t, x, p: {"cases": dist.Poisson(x.infection)}  # noqa: E731
    process = SIR.process(lambda p: ej.equilibrium({"S": 1e6}), observe)
    data = ej.Observations([0, 7, 14], {"cases": [40_000, 40_000, 40_000]})

    def model(data):
        beta = ej.steps([0.5 + 0 * numpyro.sample("x", dist.Normal()), 0.1], at=0.0)
        ej.observe_ode(process, CLOSED | {"beta": beta}, data)

    scenarios = [ej.Scenario({"waning": 0.02}), ej.Scenario({"gamma": 0.4}, start=0.0)]
    found = ej.predict(model, data, draws=2, scenario=scenarios, infections="infection")
    infectious = exact(CLOSED | {"waning": 0.02}, 1e6)[1]
    cases = found["prior_predictive"]["infection"].values[0, 0]
    np.testing.assert_allclose(cases[0], 7 * 0.2 * infectious, rtol=1e-6)
    assert cases[1] < cases[0] / 4
    np.testing.assert_allclose(found["prior_predictive"]["R0"], 2.5, rtol=1e-6)
    with pytest.raises(ej.ModelError, match="before t0=0"):
        ej.predict(model, data, draws=2, scenario=ej.Scenario({"gamma": 0.4}, start=-3.0))


def test_a_stochastic_model_starts_with_whole_people_and_a_first_window():
    process = SIR.process(ej.equilibrium({"S": 100_001}), dt=1.0)
    runs = ej.simulate(process, CLOSED, [0, 7], runs=400)
    first = np.array([runs.states[name][:, 0] for name in "SIR"]).T
    assert np.all(first.sum(axis=1) == 100_001)
    assert np.abs(first - exact(CLOSED, 100_001)).max() < 1
    weekly = 7 * 0.2 * exact(CLOSED, 100_001)[1]
    assert abs(runs.flows["infection"][:, 0].mean() - weekly) < 4 * np.sqrt(weekly / 400)
