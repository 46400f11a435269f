"""Without `dt`, a stochastic model runs in continuous time, whatever its rates and rows."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import epijax as ej

RUNS = 4000
ROWS = np.array([0.4, 7.0, 30.0])
SIR = ej.Compartments(
    "SIR",
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)


def start(p):
    return {"S": p.S, "I": p.I}


def outbreaks(beta, gamma, S, I, runs):  # noqa: E741
    params = {"beta": beta, "gamma": gamma, "S": float(S), "I": float(I)}
    return ej.simulate(SIR.process(start, t0=0.0), params, ROWS, runs=runs)


def solved(field, first, times):
    span = (0, times[-1])
    return integrate.solve_ivp(field, span, first, "LSODA", times, rtol=1e-9, atol=1e-6).y


@given(R0=st.floats(1.1, 18), stay=st.floats(0.5, 21))
def test_a_large_epidemic_follows_the_ode(R0, stay):
    S, I = 1e13, 1e9  # noqa: E741

    def field(t, x):
        new = R0 / stay * x[0] * x[1] / (S + I)
        return -new, new - x[1] / stay

    runs = outbreaks(R0 / stay, 1 / stay, S, I, 1)
    infected = S - solved(field, [S, I], ROWS)[0]
    np.testing.assert_allclose(S - runs.states["S"][0], infected, rtol=0.01)
    np.testing.assert_array_equal(sum(runs.states.values()), S + I)


@pytest.mark.parametrize(("R0", "stay"), [(1.5, 1.0), (3.0, 4.0), (18.0, 2.0)])
def test_one_case_dies_out_as_in_a_branching_process(R0, stay):
    infected = 1e6 - outbreaks(R0 / stay, 1 / stay, 1e6, 1, RUNS).states["S"][:, -1]
    for found, chance in ((infected < 100, 1 / R0), (infected == 0, 1 / (1 + R0))):
        assert abs(found.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / RUNS)


def test_a_household_has_the_law_of_its_markov_chain():
    states = [(s, i) for s in range(4) for i in range(5 - s)]
    rates = np.zeros((len(states),) * 2)
    for k, (s, i) in enumerate(states):
        for other, rate in (((s - 1, i + 1), 2.0 * s * i / 4), ((s, i - 1), 1.0 * i)):
            if rate:
                rates[k, [states.index(other), k]] += rate, -rate
    runs = outbreaks(2.0, 1.0, 3, 1, RUNS).states
    for row, t in enumerate(ROWS):
        exact = linalg.expm(rates * t)[states.index((3, 1))]
        found = [np.mean((runs["S"][:, row] == s) & (runs["I"][:, row] == i)) for s, i in states]
        assert np.all(np.abs(found - exact) <= 4 * np.sqrt(exact.clip(1 / RUNS) / RUNS))


def test_a_negative_rate_is_refused():
    with pytest.raises(ej.ModelError, match="rate that is negative"):
        outbreaks(1.0, -0.5, 100, 1, 1)


def test_the_summary_of_runs_does_not_depend_on_their_times():
    runs = outbreaks(1.0, 0.5, 1e9, 1e6, 1)
    drawn = ej.plot.simulations(runs, "I").axes[0].lines[0].get_ydata()
    # The peak of an SIR epidemic, which lies between the rows.
    threshold = 0.5 * (1e9 + 1e6)
    peak = 1e9 + 1e6 - threshold * (1 + np.log(1e9 / threshold))
    assert runs.states["I"].max() < peak / 2
    assert drawn.max() == pytest.approx(peak, rel=0.005)


def test_seasons_stages_doses_and_events_in_years():
    def beta(t):
        return 150 * (1 + 0.3 * jnp.cos(2 * jnp.pi * t))

    flows = {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.contact * beta(t) * x.I / 1e11),
        "recovery": ej.Flow("I", "S", lambda t, x, p: 100.0, stages=2),
        "doses": ej.Flow("S", None, lambda t, x, p: 4e10, total=True),
        "arrival": ej.Event(None, "I", 1e7, at=0.13),
    }
    params = {"contact": ej.steps([1.0, 0.8], at=[0.21])}
    times = np.array([0.25, 0.5])
    runs = ej.simulate(ej.Compartments("SI", flows).process({"S": 1e11}, t0=0.0), params, times)

    def field(since, x):
        t = since + 0.13
        new = (1.0 if t < 0.21 else 0.8) * 150 * (1 + 0.3 * np.cos(2 * np.pi * t))
        new *= x[0] * (x[1] + x[2]) / 1e11
        return 200 * x[2] - new - 4e10, new - 200 * x[1], 200 * (x[1] - x[2])

    exact = solved(field, [1e11 - 0.13 * 4e10, 1e7, 0], times - 0.13)
    np.testing.assert_allclose(runs.states["I"][0], exact[1] + exact[2], rtol=0.01)
    np.testing.assert_array_equal(runs.flows["doses"], 1e10)


def test_noise_and_drivers_do_not_depend_on_the_rows():
    flows = {"death": ej.Flow("X", None, lambda t, x, p: 1.5, noise=0.5)}
    process = ej.Compartments("X", flows).process(
        {"X": 1e6, "z": 0.0}, drivers=lambda t, x, p: {"z": x.z + 1}, t0=0.0
    )
    times = np.array([0.25, 0.5, 1.0, 2.5])
    runs = ej.simulate(process, {}, times, runs=RUNS)
    np.testing.assert_array_equal(runs.states["z"][0], [0, 0, 1, 2])
    for power in (1, 2):
        # The share alive is exp(−1.5 G), for a gamma process G with the variance 0.25 t.
        alive, exact = (runs.states["X"] / 1e6) ** power, (1 + power * 1.5 * 0.25) ** (-4 * times)
        assert np.all(np.abs(alive.mean(axis=0) - exact) < 4 * alive.std(axis=0) / RUNS**0.5)


def test_a_filter_gives_the_likelihood_of_continuous_time():
    flows = {
        "arrival": ej.Flow(None, "X", lambda t, x, p: p.arrivals),
        "leaving": ej.Flow("X", None, lambda t, x, p: 3.0),
    }
    process = ej.Compartments("X", flows, strata={"town": ["a", "b"]}).process(
        {}, lambda t, x, p: {"y": dist.Binomial(x.X, 0.5)}, t0=0.0
    )
    arrivals, counts = np.array([30.0, 60.0]), np.array([[4, 12], [7, 9]])
    data = ej.Observations([5, 10], {"y": counts}, labels={"town": ["a", "b"]})
    found = ej.particle_filter(process, {"arrivals": arrivals}, data, particles=RUNS, blocks="town")
    # The rows are so far apart that each is a fresh draw of the steady state, which is Poisson.
    exact = stats.poisson.logpmf(counts, 0.5 * arrivals / 3).sum()
    assert found.log_likelihood == pytest.approx(exact, abs=0.06)
    assert "do not interact" in repr(found)
