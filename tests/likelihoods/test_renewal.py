import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import optimize, stats

import epijax as ej
from epijax.dynamics.renewal._intervals import daily_generation

G, LAG = np.array([0, 0.2, 0.5, 0.3]), np.array([0.1, 0.2, 0.3, 0.2, 0.2])
DATES = pd.date_range("2020-03-02", periods=28)
ROWS = ej.Observations(DATES, {"cases": np.zeros(28)})


def poisson(t, x, p):
    return {"cases": dist.Poisson(x.infection)}


def expected(process, params, data=ROWS, **options):
    model = lambda data: ej.observe_renewal(process, params, data)  # noqa: E731
    return ej.predict(model, data, draws=1, **options)


def first(prediction):
    return prediction.prior_predictive.to_dataset().isel(chain=0, draw=0)


def rate(R, g=G):
    return optimize.brentq(lambda r: R * g @ np.exp(-r * np.arange(len(g))) - 1, -3, 3)


def by_hand(R, history, g=G):
    infections = list(history)
    for today in R:
        infections.append(today * sum(g[k] * infections[-k] for k in range(1, len(g))))
    return np.array(infections)


def test_the_likelihood_and_its_gradient_are_those_of_the_equation():
    rng, pattern = np.random.default_rng(0), np.array([1.3, 1.1, 1.1, 1.1, 1.0, 0.8, 0.6])
    cases = np.where(np.arange(28) == 9, np.nan, rng.poisson(40, 28))
    deaths = np.where(DATES.day_of_week == 6, rng.poisson(5, 28), np.nan)
    data = ej.Observations(DATES, {"cases": cases, "deaths": deaths})
    process = ej.Renewal(
        lambda p: jnp.array([0, p.early, 0.7 - p.early, 0.3]),
        initial=20.0,
        delayed={
            "tested": ej.Delayed("infection", LAG),
            "died": ej.Delayed("infection", lambda p: ej.Delay.lognormal(p.lag, 2.0), longest=12),
        },
        observe=lambda t, x, p: {
            "cases": dist.NegativeBinomial2(p.weekday * p.complete * x.tested, 9.0),
            "deaths": dist.Poisson(0.02 * x.died),
        },
    )

    def ours(values):
        params = dict(zip(("early", "lag"), values[2:], strict=True))
        params |= {"R": ej.steps(values[:2], at=10.5), "weekday": ej.weekdays(pattern)}
        params["complete"] = ej.completeness([0.8, 0.5], series="cases")
        return log_density(ej.observe_renewal, (process, params, data), {}, {})[0]

    def exact(values):
        before, after, early, lag = values
        g, width = np.array([0, early, 0.7 - early, 0.3]), np.sqrt(np.log1p(4 / lag**2))
        R = np.r_[[before] * 10, (before + after) / 2, [after] * 17]
        new = by_hand(R, 20 * np.exp(rate(before, g) * np.arange(-19, 1)), g)
        waits = stats.lognorm(width, scale=lag * np.exp(-(width**2) / 2))
        arrived = waits.cdf(np.arange(13)[:, None] - np.linspace(0, 1, 4001)[1::2]).mean(axis=1)
        died = np.convolve(new, np.diff(arrived, append=1.0))[20:48].reshape(4, 7).sum(axis=1)
        mean = np.convolve(new, LAG)[20:48] * np.tile(pattern, 4) * np.r_[[1] * 26, 0.8, 0.5]
        total = np.nansum(stats.nbinom.logpmf(cases, 9, 9 / (9 + mean)))
        return total + stats.poisson.logpmf(deaths[6::7], 0.02 * died).sum()

    values = np.array([1.3, 0.8, 0.2, 6.0])
    value, slope = jax.jit(jax.value_and_grad(ours))(values)
    assert value == pytest.approx(exact(values), rel=1e-8)
    np.testing.assert_allclose(slope, optimize.approx_fprime(values, exact, 1e-7), rtol=1e-4)


def test_it_agrees_with_the_seir_model_of_its_generation_interval():
    seir = ej.Compartments(
        ["S", "E", "I", "R"],
        {
            "infection": ej.Flow("S", "E", lambda t, x, p: 0.5 * x.I / x.N),
            "onset": ej.Flow("E", "I", lambda t, x, p: 1 / 3),
            "recovery": ej.Flow("I", "R", lambda t, x, p: 1 / 4),
        },
    )
    path = seir.solve({"S": 1e7, "E": 1.0}, np.arange(301), {})
    new = np.asarray(path["infection"])
    stays = ej.Delay.erlang(3.0, 1) + ej.Delay.erlang(4.0, 1)
    data = ej.Observations(np.arange(41, 301), {"cases": np.zeros(260)})
    drawn = first(expected(ej.Renewal(stays, new[40], poisson, population=1e7), {"R": 2.0}, data))
    assert np.abs(drawn["infection"] - new[41:]).max() < 0.01 * new.max()
    assert drawn["attack_rate"][-1] == pytest.approx(0.79681, abs=1e-4)  # z = 1 − exp(−2z)
    assert drawn["growth_rate"][0] == pytest.approx((-7 + np.sqrt(97)) / 24, rel=2e-3)


@pytest.mark.parametrize("depletion", ["exponential", "linear"])
def test_strata_infect_each_other_and_run_short(depletion):
    people = pd.Series({"old": 500.0, "young": 2000.0})
    matrix, size = np.array([[1.5, 0.25], [1.0, 0.5]]), np.array([2000.0, 500.0])
    table = pd.DataFrame(matrix, ["young", "old"], ["young", "old"]).iloc[::-1, ::-1]
    process = ej.Renewal(
        G,
        [[3.0, 0.0], [5.0, 0.0]],
        lambda t, x, p: {"cases": dist.Poisson(x.infection.sum())},
        population=people,
        depletion=depletion,
        strata={"age": ["young", "old"]},
        contacts=lambda p: p.contacts,
        imports={"old": 0.5},
    )
    drawn = first(expected(process, {"R": 1.2, "contacts": table}))
    new, S = [np.zeros(2), np.array([3.0, 0]), np.array([5.0, 0])], size - [8, 0]
    for _ in range(28):
        pressure = sum(G[k] * new[-k] for k in (1, 2, 3))
        generation = 1.2 * S[:, None] * matrix / size
        force = generation @ pressure / S
        local = S * (force if depletion == "linear" else 1 - np.exp(-force))
        new, S = [*new, local + [0, 0.5]], S - local
    np.testing.assert_allclose(drawn["infection"], new[3:])
    np.testing.assert_allclose(drawn["S"].sel(age=["young", "old"])[-1], S)
    np.testing.assert_allclose(drawn["stratum_Rt"][-1], generation.sum(axis=0))
    assert drawn["Rt"][-1] == pytest.approx(np.linalg.eigvals(generation).max())


def test_the_branching_process_has_the_right_mean_and_chance_of_extinction():
    process = ej.Renewal(G, [1], delayed={"seen": ej.Delayed("infection", LAG)})
    runs = ej.simulate(process, {"R": 1.5}, np.arange(1, 41), runs=4000)
    mean = by_hand([1.5] * 40, [0, 0, 1])
    for name, wanted in ("infection", mean[3:]), ("seen", np.convolve(mean, LAG)[3:43]):
        counts = runs.flows[name]
        assert np.all(np.abs(counts.mean(axis=0) - wanted) < 4 * stats.sem(counts))
    dies = optimize.brentq(lambda q: q - np.exp(1.5 * (q - 1)), 0, 0.9)
    gone = ~runs.flows["infection"][:, -3:].any(axis=1)
    assert abs(gone.mean() - dies) < 4 * stats.sem(gone)


def test_the_filter_gives_the_likelihood_of_a_reed_frost_chain():
    observe = lambda t, x, p: {"cases": dist.Poisson(x.infection + 0.5)}  # noqa: E731
    process = ej.Renewal([0, 1], [2], observe, population=12)
    data = ej.Observations([1, 2], {"cases": [4, 1]})
    one, two = np.ogrid[:11, :11]
    chances = stats.binom.pmf(one, 10, -np.expm1(-4 / 12)) * stats.poisson.pmf(4, one + 0.5)
    chances = chances * stats.binom.pmf(two, 10 - one, -np.expm1(-2 * one / 12))
    exact = np.log(np.sum(chances * stats.poisson.pmf(1, two + 0.5)))
    found = ej.particle_filter(process, {"R": 2.0}, data, particles=40_000)
    assert found.log_likelihood == pytest.approx(exact, abs=0.02)


def test_a_shifted_or_held_curve_is_the_curve_with_other_dates():
    process = ej.Renewal(G, 10.0, poisson)
    params = {"R": ej.steps([1.5, 0.7], at="2020-03-16")}
    history = 10 * np.exp(rate(1.5) * np.arange(-2, 1))
    as_it_was = expected(process, params)
    old = by_hand([1.5] * 14 + [0.7] * 14, history)[3:]
    for scenario, changed, row in [
        (ej.Scenario(shift={"R": -7}), 7, 0),
        (ej.Scenario(hold="R", start="2020-03-16"), 28, 14),
    ]:
        new = by_hand([1.5] * changed + [0.7] * (28 - changed), history)[3:]
        other = expected(process, params, scenario=scenario)
        table = ej.averted(as_it_was, other, "infection")
        assert table["averted"].item() == pytest.approx((old - new).sum())
        assert table["baseline"].item() == pytest.approx(old[row:].sum())
        table = ej.averted(as_it_was, other, "infection", start="2020-03-12", end="2020-03-21")
        assert table["averted"].item() == pytest.approx((old - new)[10:20].sum())
    with pytest.raises(ej.EpijaxError, match="runs from 2020-03-02 to 2020-03-29"):
        ej.averted(as_it_was, other, end="2020-04-21")
    # The past of the outbreak is not rewritten to suit a scenario's R.
    halved = first(expected(process, params, scenario=ej.Scenario({"R": 0.75})))
    np.testing.assert_allclose(halved["infection"], by_hand([0.75] * 28, history)[3:])


@given(st.sampled_from(["gamma", "lognormal"]), st.floats(2.5, 20), st.floats(0.1, 0.9))
def test_a_generation_interval_keeps_its_mean_without_lag_zero(family, mean, variation):
    shares = daily_generation(getattr(ej.Delay, family)(mean, variation * mean), None)
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
    assert shares @ np.arange(1, len(shares) + 1) == pytest.approx(mean, rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generation": [0.2, 0.5, 0.3]}, "0.2 at lag zero"),
        ({"generation": ej.Delay.gamma(0.7, 0.4)}, "mass at lag zero"),
        ({"generation": [0, 0.5, 0.3]}, "add up to 0.8"),
        ({"delayed": {"late": ej.Delayed("infection", [0.5, 0.7])}}, "`late`.*add up to 1.2"),
        ({"delayed": {"late": ej.Delayed("onset", LAG)}}, "names `onset`"),
        ({"initial": -1.0}, "`initial` has -1"),
        ({"R": lambda p: p.beta}, "asks `p` for `beta`"),
        ({"R": ej.steps([1, 2], at=3)}, "Put the draw or the curve in the parameters"),
        ({"contacts": np.eye(2)}, "needs `strata`"),
        ({"observe": None}, "no `observe`"),
        ({"t0": -1.5}, "whole days"),
        ({"t0": 3}, "after the first time"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        process = ej.Renewal(**{"generation": G, "initial": 1.0, "observe": poisson} | options)
        expected(process, {"R": 1.0}, dry_run=True)


def test_a_start_inside_a_window_is_refused():
    weekly = ej.Observations([0, 7, 14], {"cases": [3, 1, 2]})
    with pytest.raises(ej.ModelError, match="4 days earlier"):
        expected(ej.Renewal(G, 1.0, poisson, t0=-3), {"R": 1.0}, weekly, dry_run=True)


def test_a_series_shorter_than_its_delay_gets_a_warning():
    model = ej.models.renewal(G, ej.Delay.gamma(23.0, 9.0))
    with pytest.warns(ej.DataWarning, match="`cases` is shorter than its delay"):
        ej.predict(model, ej.Observations(DATES[:14], {"cases": np.ones(14)}), dry_run=True)


def test_an_estimated_interval_with_mass_at_lag_zero_is_named():
    def model(data):
        early = numpyro.sample("early", dist.Uniform())
        process = ej.Renewal(jnp.array([early, 1 - early]), [1.0], poisson)
        ej.observe_renewal(process, {"R": 1.0}, data)

    with pytest.raises(ej.ModelError, match="at lag zero"):
        ej.find_map(model, ROWS)
