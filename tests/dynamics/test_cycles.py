"""Seasonal cycles and their R0, against long runs and Floquet theory in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.integrate import odeint
from scipy.optimize import brentq

import epijax as ej

YEAR, MU = 365.0, 1 / (70 * 365)


def force(t, x, p):
    return p.beta * (1 + p.amplitude * jnp.cos(2 * jnp.pi * t / YEAR)) * x.I / x.N


SEIR = ej.Compartments(
    ["S", "E", "I", "R"],
    {
        "infection": ej.Flow("S", "E", force),
        "onset": ej.Flow("E", "I", lambda t, x, p: 1 / 8),
        "recovery": ej.Flow("I", "R", lambda t, x, p: 1 / 5),
        "birth": ej.Flow(None, "S", lambda t, x, p: MU * x.N),
        **{f"death_{c}": ej.Flow(c, None, lambda t, x, p: MU) for c in "SEIR"},
    },
)


def long_run(beta, amplitude, times):
    """S, E, I and the infections so far, after 300 years."""

    def slopes(logs, t):
        S, E, I = np.exp(logs[:3])  # noqa: E741
        new = beta * (1 + amplitude * np.cos(2 * np.pi * t / YEAR)) * S * I / 1e6
        return (1e6 * MU - new) / S - MU, new / E - 1 / 8 - MU, E / 8 / I - 1 / 5 - MU, new

    start = [*np.log([2e5 / beta, 290, 180]), 0]
    path = odeint(slopes, start, [-300 * YEAR, *times], rtol=1e-9, atol=1e-9, mxstep=10**6)[1:]
    return np.c_[np.exp(path[:, :3]), path[:, 3]]


def threshold(beta, amplitude):
    def growth(number):
        def slopes(x, t):
            new = beta * (1 + amplitude * np.cos(2 * np.pi * t / YEAR)) / number
            return (np.array([[-1 / 8 - MU, new], [1 / 8, -1 / 5 - MU]]) @ x.reshape(2, 2)).ravel()

        end = odeint(slopes, np.eye(2).ravel(), [0, YEAR], rtol=1e-9, atol=1e-20, mxstep=10**5)[1]
        return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())

    return brentq(growth, 4 * beta, 5.1 * beta)


def cycle(beta, amplitude, period):
    """S, E, I, and the infections of the 400 days before, on day 100."""
    start = ej.equilibrium({"S": 1e6}, period)
    path = SEIR.solve(start, [100.0, 500.0], {"beta": beta, "amplitude": amplitude})
    return jnp.array([path[name][0] for name in ("S", "E", "I", "infection")])


compiled = jax.jit(cycle)


def expected(beta, amplitude, shift=0.0):
    before, now = long_run(beta, amplitude, [shift - 300, shift + 100])
    return np.r_[now[:3], now[3] - before[3]]


def test_measles_starts_on_its_annual_cycle_at_the_phase_of_t0():
    np.testing.assert_allclose(compiled(3.4, 0.1, YEAR), expected(3.4, 0.1), rtol=1e-4)


def test_a_biennial_cycle_needs_two_years_and_the_error_says_so():
    assert np.isnan(compiled(5.6, 0.1, YEAR)).all()
    found = compiled(5.6, 0.1, 2 * YEAR)
    assert any(np.allclose(found, expected(5.6, 0.1, shift), rtol=1e-3) for shift in (0, YEAR))
    with pytest.raises(ej.ModelError, match="only every 2 periods.*`period=730`"):
        cycle(5.6, 0.1, YEAR)


def test_school_terms_in_a_table_repeat_only_if_they_are_seen_to():
    sis = ej.Compartments(
        ["S", "I"],
        {
            "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
            "recovery": ej.Flow("I", "S", lambda t, x, p: 0.02),
        },
    )

    @jax.jit
    def prevalence(second_holiday):
        beta = ej.steps([0.05, 0.03, 0.05, second_holiday, 0.05], at=[200, 300, 565, 665])
        return sis.solve(ej.equilibrium({"S": 1.0}, YEAR), [0.0], {"beta": beta})["I"][0]

    # Within each term 1 / I relaxes exponentially.
    inverse = 2.0
    for beta, days in [(0.05, 200), (0.03, 100), (0.05, 65)] * 5:
        level = beta / (beta - 0.02)
        inverse = level + (inverse - level) * np.exp(-(beta - 0.02) * days)
    np.testing.assert_allclose(prevalence(0.03), 1 / inverse, rtol=1e-5)
    assert np.isnan(prevalence(0.05))


def test_a_wrong_period_is_a_failed_solve():
    assert np.isnan(compiled(3.4, 0.1, 360.0)).all()


def test_the_disease_persists_just_where_the_periodic_R0_is_over_1():
    """The mean rates give an R0 over 1 on both sides."""
    critical = 1 / threshold(1.0, 0.6)
    assert 0.99 * critical * 5 > 1.02
    assert compiled(0.99 * critical, 0.6, YEAR)[2] == 0
    assert compiled(1.01 * critical, 0.6, YEAR)[2] > 1e-6


def test_the_gradient_of_a_cycle_matches_differences():
    slope = jax.jit(jax.grad(lambda amplitude: cycle(3.4, amplitude, YEAR)[2]))(0.1)
    above, below = (compiled(3.4, 0.1 + step, YEAR)[2] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=2e-3)


def test_the_periodic_R0_and_its_gradient_match_floquet_theory():
    def number(amplitude, t):
        params = {"beta": ej.seasonal(3.4, amplitude, peak=0.0, period=YEAR), "amplitude": 0.0}
        state = {"S": 1e6}
        return ej.reproduction_number(SEIR, state, params, infections="infection", t=t, period=YEAR)

    both, wanted = jax.jit(jax.value_and_grad(number)), threshold(3.4, 0.8)
    assert wanted < 0.92 * 17
    slope = (threshold(3.4, 0.802) - threshold(3.4, 0.798)) / 0.004
    for t in (0.0, 200.0):
        np.testing.assert_allclose(both(0.8, t), [wanted, slope], rtol=1e-4)


def test_R0_of_a_burn_in_is_the_threshold_even_with_seasons_written_in_the_rate():
    """It starts in the trough, and a later lockdown does not count."""
    process = SEIR.process({"S": 1e6, "I": 1}, lambda t, x, p: {"y": dist.Poisson(x.I)}, t0=-180.0)

    def model(data):
        beta = ej.steps([0.4 + 0 * numpyro.sample("x", dist.Normal()), 0.1], at=-50.0)
        ej.observe_ode(process, {"beta": beta, "amplitude": 0.8}, data)

    data = ej.Observations([1, 2], {"y": [np.nan, np.nan]})
    found = ej.predict(model, data, draws=2, infections="infection")["prior_predictive"]["R0"]
    np.testing.assert_allclose(found, threshold(0.4, 0.8), rtol=1e-5)
