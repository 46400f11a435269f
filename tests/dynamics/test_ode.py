import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epijax as ej

SIR = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)
TIMES = np.arange(0.0, 161.0, 4)


def scipy_sir(size, seed, beta, gamma):
    def field(t, y):
        return [-beta * y[0] * y[1] / size, beta * y[0] * y[1] / size - gamma * y[1]]

    return solve_ivp(
        field, (0, 160), [size - seed, seed], "DOP853", TIMES, rtol=1e-12, atol=1e-14 * seed
    ).y


@jax.jit
def our_sir(size, seed, beta, gamma):
    return SIR.solve({"S": size - seed, "I": seed}, TIMES, {"beta": beta, "gamma": gamma})


@pytest.mark.parametrize(("size", "seed"), [(10.0, 1.0), (3e8, 1.0), (1.0, 1e-8)])
def test_defaults_are_accurate_at_any_population(size, seed):
    path = our_sir(size, seed, 0.5, 0.2)
    S, I = scipy_sir(size, seed, 0.5, 0.2)
    np.testing.assert_allclose(path["I"], I, rtol=3e-4, atol=1e-6 * seed)
    np.testing.assert_allclose(path["infection"][1:], -np.diff(S), rtol=3e-4, atol=1e-6 * seed)
    assert path["infection"][0] == 0


@given(st.floats(0.05, 3), st.floats(0.05, 2))
def test_people_are_conserved_and_flows_add_up(beta, gamma):
    path = our_sir(1000.0, 5.0, beta, gamma)
    np.testing.assert_allclose(path["S"] + path["I"] + path["R"], 1000)
    np.testing.assert_allclose(np.cumsum(path["recovery"]), path["R"], atol=1e-4)
    assert min(values.min() for values in path.values()) >= 0


def test_first_window_is_as_long_as_the_second_and_stops_at_the_start():
    births = ej.Compartments(["S"], {"birth": ej.Flow(None, "S", lambda t, x, p: 10.0)})
    np.testing.assert_allclose(births.solve({}, [7, 14, 28], {}, t0=-60)["birth"], [70, 70, 140])
    np.testing.assert_allclose(births.solve({}, [7, 14, 28], {}, t0=5)["birth"], [20, 70, 140])


def switching_decay(theta, solver):
    def slope(t, x, p):
        return {"u": -jnp.where(t < p.switch, p.early, p.late) * x.u}

    params = {"early": theta[0], "late": theta[1], "switch": theta[2]}
    path = ej.solve_ode(slope, {"u": theta[3]}, [10.0, 30.0], params, t0=theta[4], solver=solver)
    return jnp.log(path["u"]).sum()


@pytest.mark.parametrize(
    "solver",
    [ej.Solver(), ej.Solver(gradient="reverse"), ej.Solver(diffrax.Dopri5())],
    ids=["forward", "reverse", "diffrax"],
)
def test_gradient_through_an_estimated_jump_matches_the_closed_form(solver):
    def exact(theta):
        early, late, switch, u0, t0 = theta
        return 2 * jnp.log(u0) - early * (10 + switch - 2 * t0) - late * (30 - switch)

    theta = jnp.array([0.05, 0.15, 20.3, 50.0, 1.0])
    value, gradient = jax.jit(jax.value_and_grad(switching_decay), static_argnums=1)(theta, solver)
    np.testing.assert_allclose(value, exact(theta), rtol=1e-5)
    np.testing.assert_allclose(gradient, jax.grad(exact)(theta), rtol=2e-4)


def test_a_declared_half_day_pulse_is_not_stepped_over():
    def slope(t, x, p):
        return {"u": -2.0 * (jnp.abs(t - 30.25) < 0.25) * x.u}

    path = ej.solve_ode(slope, {"u": 1.0}, [0, 100], {}, solver=ej.Solver(jumps=[30, 30.5]))
    assert path["u"][-1] == pytest.approx(np.exp(-1), rel=1e-5)


def test_a_stiff_system_fails_with_advice_that_works():
    def solve(solver):
        def slope(t, x, p):
            return {"E": -1e5 * x.E, "I": 1e5 * x.E - x.I}

        return ej.solve_ode(slope, {"E": 1.0, "I": 0.0}, [0, 2], {}, solver=solver)

    with pytest.raises(ej.ModelError, match="500 steps.*stiff"):
        solve(ej.Solver(max_steps=500))
    assert solve(ej.Solver("stiff", max_steps=500))["I"][-1] == pytest.approx(np.exp(-2), rel=1e-4)


def test_a_changed_global_is_not_served_from_old_compiled_code():
    rates = np.array([0.1, 0.2])

    def solve():
        path = ej.solve_ode(lambda t, x, p: {"u": -rates * x.u}, {"u": np.ones(2)}, [0, 1], {})
        return path["u"][-1]

    solve()
    rates = np.array([0.1, 0.7])
    np.testing.assert_allclose(solve(), np.exp(-rates), rtol=1e-5)


def test_the_dead_can_be_left_out_of_the_total():
    flows = {"death": ej.Flow("I", "D", lambda t, x, p: 1 / x.N)}
    path = ej.Compartments(["I", "D"], flows, exclude=["D"]).solve({"I": 10}, [0, 4], {})
    assert path["I"][-1] == pytest.approx(6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SIR.solve({"Infectd": 1}, [0, 1], {}), "`Infectd`.*`S`, `I` and `R`"),
        (lambda: SIR.solve({"I": 1}, [0, 1], {"betta": 1}), "`infection`.*`beta`.*mean `betta`"),
        (lambda: SIR.solve({"I": -1}, [0, 1], {}), "`I` is -1"),
        (lambda: SIR.solve({"I": 1}, [0, 1], {}, t0=0.5), "after the first time"),
        (lambda: SIR.solve({"I": 1}, [1, 0], {}), "increasing"),
        (lambda: ej.Compartments(["S"], {"f": ej.Flow("S", "X", abs)}), "`f` names `X`"),
        (lambda: ej.solve_ode(lambda t, x, p: {}, {"u": 1}, [0, 1], {}), "nothing for `u`"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ej.EpijaxError, match=message):
        call()
