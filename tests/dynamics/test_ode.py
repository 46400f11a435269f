from types import SimpleNamespace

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


def decay_until(factor, day, solver=None):
    """The log of what is left at time 30, after a decay at a tenth of `factor`."""

    def slope(t, x, p):
        return {"u": -0.1 * factor(t, p) * x.u}

    return jnp.log(ej.solve_ode(slope, {"u": 1.0}, [0, 30], {"day": day}, solver=solver)["u"][-1])


# Each with the time for which it is 1, and the slope of that time in `day`.
SWITCHES = [
    (lambda t, p: t - p.day > 0, 17.7, -1),
    (lambda t, p: t / 7 > p.day / 14, 23.85, -0.5),
    (lambda t, p: p.day * (2 - t) >= -123, 12, -123 / 12.3**2),
    (lambda t, p: jnp.heaviside(p.day - t, 0.5), 12.3, 1),
    (lambda t, p: (1 + jnp.sign(t - p.day)) / 2, 17.7, -1),
    (lambda t, p: jnp.abs(t - 20) < p.day / 100, 0.246, 0.02),
    (lambda t, p: jnp.clip(t - p.day, 0, 5) > 2, 15.7, -1),
    (lambda t, p: (t - p.day * jnp.array([1, 2]))[1] > 0, 5.4, -2),
    (lambda t, p: t < sum([p.day] * 400) / 400, 12.3, 1),
    (jax.jit(lambda t, day: t < day), 12.3, 1),
]


def test_a_jump_is_found_however_its_straight_line_is_written():
    def logs(days):
        def slope(t, x, p):
            pairs = zip(SWITCHES[:-1], p.days, strict=False)
            on = [f(t, SimpleNamespace(day=day)) for (f, *_), day in pairs]
            return {"u": -0.1 * jnp.array([*on, SWITCHES[-1][0](t, p.days[-1])], float)}

        start, solver = {"u": np.zeros(len(days))}, ej.Solver(gradient="forward")
        return ej.solve_ode(slope, start, [0, 30], {"days": days}, solver=solver)["u"][-1]

    lengths, slopes = np.array([switch[1:] for switch in SWITCHES]).T
    # Each day differs a little, so that no switch profits from another's stop.
    shifts = 1e-7 * np.arange(len(SWITCHES))
    values, changes = jax.jit(lambda days: jax.jvp(logs, (days,), (days * 0 + 1,)))(12.3 + shifts)
    np.testing.assert_allclose(values, -0.1 * lengths, rtol=1e-6)
    np.testing.assert_allclose(changes, -0.1 * slopes, rtol=1e-6)


@pytest.mark.parametrize(
    "factor",
    [
        lambda t, p: t % p.day < 1,
        lambda t, p: t**2 > p.day,
        lambda t, p: jnp.floor(t / p.day),
        lambda t, p: jnp.searchsorted(p.day * jnp.arange(3), t),
    ],
)
def test_an_estimated_jump_that_cannot_be_found_gets_a_warning(factor):
    with pytest.warns(ej.ModelWarning, match=r"test_ode.py:\d+.*jumps="):
        jax.eval_shape(lambda day: decay_until(factor, day), 3.0)
    jax.eval_shape(lambda day: decay_until(factor, day, ej.Solver(jumps=lambda p: p.day)), 3.0)


@pytest.mark.parametrize(
    "factor",
    [
        lambda t, p: p.day * (t % 7 < 2),
        lambda t, p: jnp.interp(t - p.day, jnp.arange(3.0), jnp.ones(3)),
        lambda t, p: jax.scipy.stats.norm.cdf(t, p.day),
        lambda t, p: jax.nn.softplus(t - p.day) + jax.nn.sigmoid(t - p.day),
        lambda t, p: jnp.maximum(jnp.cos(t - p.day), 0),
    ],
)
def test_a_smooth_rate_or_a_fixed_jump_gets_no_warning(factor):
    jax.eval_shape(lambda day: decay_until(factor, day), 3.0)


def test_pulses_that_repeat_are_not_stepped_over_and_their_length_has_a_gradient():
    yearly = jnp.zeros(400).at[200].set(1.0)

    def slope(t, x, p):
        pulses = [t % 7 > 6, (2 * t - 1) % 100 < p.length, yearly[t.astype(int)], t // 90 == 3]
        return {"u": jnp.array(pulses, float)}

    def totals(length):
        start, solver = {"u": np.zeros(4)}, ej.Solver(gradient="forward")
        return ej.solve_ode(slope, start, [-364, 364], {"length": length}, solver=solver)["u"][-1]

    values, changes = jax.jit(lambda length: jax.jvp(totals, (length,), (jnp.ones(()),)))(0.5)
    # A negative index counts from the table's end, so its pulse comes twice.
    np.testing.assert_allclose(values, [104, 15 * 0.25, 2, 90], rtol=1e-6)
    np.testing.assert_allclose(changes, [0, 7.5, 0, 0], atol=1e-6)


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
