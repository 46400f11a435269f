import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epijax as ej
from epijax.dynamics.compartments._next_generation import spectral_radius


def rate(name):
    return lambda t, x, p: p[name]


def force(t, x, p):
    return p.beta * x.I / x.N


def number(compartments, state, params, infections="infection"):
    def of(state):
        return ej.reproduction_number(compartments, state, params, infections=infections)

    return float(jax.jit(of)(state))


def sir(force, **more):
    flows = {"infection": ej.Flow("S", "I", force), "recovery": ej.Flow("I", "R", rate("gamma"))}
    return ej.Compartments(["S", "I", "R"], flows | more)


PARAMS = {"beta": 0.6, "gamma": 0.2, "sigma": 0.4, "mu": 0.05}
MIDWAY = {"S": 500.0, "I": 300.0, "R": 200.0}


@pytest.mark.parametrize(
    "force, expected",
    [
        (force, 1.5),
        (lambda t, x, p: p.beta * x.I / (x.S + x.I + x.R), 1.5),
        (lambda t, x, p: p.beta * x.I / x.N + 0.01, 1.5),  # imports infect, but no case does that
        (lambda t, x, p: p.beta / (1 + x.I / 300) * x.I / x.N, 0.75),
        (lambda t, x, p: p.beta * x.I**0.9 / x.N, 1.5 * 300**-0.1),
    ],
)
def test_rt_is_present_infections_per_case_times_the_stay(force, expected):
    assert number(sir(force), MIDWAY, PARAMS) == pytest.approx(expected)


def test_immunity_counts_with_nobody_infected_and_an_own_denominator():
    waning = ej.Flow("R", "S", rate("mu"))
    model = sir(lambda t, x, p: p.beta * x.I / (x.S + x.I + x.R), waning=waning)
    assert number(model, {"S": 400.0, "R": 600.0}, PARAMS) == pytest.approx(1.2)


def test_erlang_stays_with_deaths():
    model = ej.Compartments(
        ["S", "E", "I", "R"],
        {
            "birth": ej.Flow(None, "S", lambda t, x, p: p.mu * x.N),
            "infection": ej.Flow("S", "E", force),
            "onset": ej.Flow("E", "I", rate("sigma"), stages=2),
            "recovery": ej.Flow("I", "R", rate("gamma"), stages=3),
            **{f"death_{name}": ej.Flow(name, None, rate("mu")) for name in "SEIR"},
        },
    )
    survives, stay = (0.8 / 0.85) ** 2, (1 - (0.6 / 0.65) ** 3) / 0.05
    assert number(model, {"S": 1e6}, PARAMS) == pytest.approx(0.6 * survives * stay)


def test_shedding_into_water_adds_a_route():
    flows = {
        "infection": ej.Flow("S", "I", lambda t, x, p: (p.beta * x.I + 0.1 * x.W) / x.N),
        "recovery": ej.Flow("I", "R", rate("gamma")),
        "shedding": ej.Flow(None, "W", lambda t, x, p: 2.0 * x.I),
        "decay": ej.Flow("W", None, rate("sigma")),
    }
    model = ej.Compartments(["S", "I", "R", "W"], flows, exclude=["W"])
    assert number(model, {"S": 100.0}, PARAMS) == pytest.approx((0.6 + 0.1 * 2 / 0.4) / 0.2)


def test_hosts_and_vectors_give_the_geometric_mean():
    flows = {
        "bitten": ej.Flow("S", "I", lambda t, x, p: 0.3 * x.Z / (x.S + x.I)),
        "fed": ej.Flow("X", "Z", lambda t, x, p: 0.2 * x.I / (x.S + x.I)),
        "recovery": ej.Flow("I", "S", rate("gamma")),
        "death": ej.Flow("Z", "X", rate("mu")),
    }
    model, state = ej.Compartments(["S", "I", "X", "Z"], flows), {"S": 100.0, "X": 500.0}
    expected = np.sqrt(5 * 0.3 * 0.2 / (0.2 * 0.05))
    assert number(model, state, PARAMS, ["bitten", "fed"]) == pytest.approx(expected)
    with pytest.raises(ej.ModelError, match="`fed`.*infection too"):
        number(model, state, PARAMS, "bitten")


@pytest.mark.parametrize("ageing", [0.0, 0.1])
def test_strata_match_a_matrix_written_by_hand(ageing):
    ages, people, gamma = ["young", "old"], np.array([2e4, 8e4]), np.array([0.25, 0.1])
    contacts = pd.DataFrame([[8.0, 2.0], [0.5, 4.0]], ages, ages)
    flows = {
        "infection": ej.Flow("S", "E", lambda t, x, p: 0.05 * p.contacts @ (x.I / x.N)),
        "onset": ej.Flow("E", "I", lambda t, x, p: 0.5),
        "recovery": ej.Flow("I", "R", rate("gamma")),
    }
    if ageing:
        flows["ageing"] = ej.Flow("I", "I", lambda t, x, p: ageing, to={"age": "next"})
    model = ej.Compartments(["S", "E", "I", "R"], flows, strata={"age": ages})
    susceptible = people * [0.5, 0.9]
    f = 0.05 * contacts.values * susceptible[:, None] / people
    v = np.diag(gamma) + [[ageing, 0], [-ageing, 0]]
    state = {"S": susceptible, "I": people * 0.05, "R": people * 0.95 - susceptible}
    found = number(model, state, {"contacts": contacts.iloc[::-1, ::-1], "gamma": gamma})
    assert found == pytest.approx(np.linalg.eigvals(f @ np.linalg.inv(v)).real.max())


def test_gradient_and_dates():
    def of(beta):
        params = {"beta": ej.steps([beta, beta / 2], at="2020-03-23"), "gamma": 0.2}
        return ej.reproduction_number(
            sir(force), {"S": 10}, params, infections="infection", t="2020-04-01"
        )

    assert jax.jit(jax.value_and_grad(of))(0.6) == pytest.approx((1.5, 2.5))


@pytest.mark.parametrize(
    "more, state, infections, message",
    [
        ({}, {"S": 10}, "infecton", "Did you mean `infection`"),
        ({}, {"s": 10}, "infection", "Did you mean `S`"),
        ({"again": ej.Flow("R", "I", force)}, {"S": 10}, "infection", "`again`.*infection too"),
        ({"cure": ej.Flow("I", "R", rate("mu"), total=True)}, {"S": 10}, "infection", "per head"),
    ],
)
def test_mistakes_are_named(more, state, infections, message):
    with pytest.raises(ej.ModelError, match=message):
        number(sir(force, **more), state, PARAMS, infections)


quick_radius = jax.jit(lambda matrix: spectral_radius(matrix, differentiable=False))


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.05, 0.2, 1.0]))
def test_power_iteration_finds_the_radius_of_sparse_matrices_too(seed, density):
    generator = np.random.default_rng(seed)
    matrix = generator.exponential(size=(20, 20)) * (generator.random((20, 20)) < density)
    expected = np.abs(np.linalg.eigvals(matrix)).max()
    assert quick_radius(jnp.asarray(matrix)) == pytest.approx(expected, rel=1e-6, abs=1e-12)
