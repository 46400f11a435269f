"""Models that would mean something else than their authors meant."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej

FLOWS = {
    "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
    "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
}
SIR = ej.Compartments(["S", "I", "R"], FLOWS)
START = {"S": 990, "I": 10}
STEADY = ej.Compartments(["C"], {"new": ej.Flow(None, "C", lambda t, x, p: p.rate)})
WEEK = [1.3, 1.1, 1.1, 1.1, 1.0, 0.8, 0.6]
QUICK = {"sampler": "dram", "ess": 100, "chains": 2, "progress": False}


def dated(rows, days, **series):
    dates = pd.date_range("2021-03-07", periods=rows, freq=f"{days}D")
    return ej.Observations(dates, series or {"cases": np.full(rows, 7)})


def run(observe, process, params, data):
    def model(data):
        observe(process, params | {"rate": numpyro.sample("rate", dist.LogNormal())}, data)

    ej.predict(model, data, dry_run=True)


@pytest.mark.parametrize(
    ("params", "named"),
    [
        ({"beta": 0.5 * (1 - 0.7 - 0.6), "gamma": 0.2}, "`infection` is negative at time 0"),
        ({"beta": 0.5, "gamma": -0.1}, "`recovery` is negative at time 0"),
        ({"beta": ej.steps([0.5, -0.1, 0.5], [3, 4]), "gamma": 0.2}, "negative at time 3"),
    ],
)
def test_a_negative_rate_is_refused(params, named):
    with pytest.raises(ej.ModelError, match=named):
        SIR.solve(START, [0.0, 10.0], params)


def test_a_fit_rejects_negative_rates_and_says_when_all_are():
    def model(data, mean):
        process = SIR.process(START, lambda t, x, p: {"cases": dist.Normal(x.I, 1e3)})
        gamma = numpyro.sample("gamma", dist.Normal(mean, 0.1))
        ej.observe_ode(process, {"beta": 0.1, "gamma": gamma}, data)

    with pytest.raises(ej.ModelError, match="`recovery` is negative"):
        ej.fit(lambda data: model(data, -1.0), dated(3, 1), **QUICK)
    with pytest.warns(ej.ConvergenceWarning, match="negative rate"):
        result = ej.fit(lambda data: model(data, 0.0), dated(3, 1), **QUICK)
    assert result.posterior["gamma"].min() >= 0


def test_an_empty_stratum_stays_empty_and_leaves_the_gradient_right():
    places = ej.Compartments(["S", "I", "R"], FLOWS, strata={"place": ["town", "moor"]})

    def ill(beta, model, start):
        return model.solve(start, [0.0, 5.0], {"beta": beta, "gamma": 0.2})["I"][-1].sum()

    both = jax.value_and_grad(ill)(0.5, places, {"S": [990, 0], "I": [10, 0]})
    np.testing.assert_allclose(both, jax.value_and_grad(ill)(0.5, SIR, START), rtol=1e-4)


def test_places_that_do_not_mix_have_their_own_rt_peak_and_growth():
    labels = {"place": ["big", "tiny"]}
    data = ej.Observations(np.arange(5.0), {"y": np.ones((5, 2))}, labels=labels)
    process = ej.Compartments(["S", "I", "R"], FLOWS, strata=labels).process(
        {"S": np.array([4e9, 5e5]), "I": np.array([1e5, 1.0])},
        lambda t, x, p: {"y": dist.Poisson(x.infection)},
        t0=-1.0,
    )

    def model(data):
        ej.observe_ode(process, {"beta": np.array([0.7, 1.5]) / 4, "gamma": 0.25}, data)

    drawn = ej.predict(model, data, infections="infection", draws=2)
    table = ej.outcomes(drawn, by_stratum=True)["median"]
    for place, R, peak in (("big", 0.7, -1), ("tiny", 1.5, 4)):
        assert table[f"Rt[{place}]"] == pytest.approx(R, rel=1e-3)
        assert table[f"growth_rate[{place}]"] == pytest.approx((R - 1) / 4, rel=1e-2)
        assert table[f"peak_time[{place}]"] == peak


def delayed(delay, longest):
    late = {"late": ej.Delayed("new", delay, longest=longest)}
    return STEADY.process(
        {"C": 0}, lambda t, x, p: {"cases": dist.Poisson(x.late + 1)}, delayed=late, t0=-1.0
    )


@pytest.mark.parametrize("observe", [ej.observe_ode, ej.observe_filtered])
def test_a_longest_that_cuts_off_a_delay_is_pointed_out(observe):
    with pytest.warns(ej.ModelWarning, match="9[0-9]% of its mass beyond longest=10"):
        run(observe, delayed(ej.Delay.gamma(18.0, 6.0), 10), {}, dated(4, 1))
    run(observe, delayed(ej.Delay.gamma(18.0, 6.0), 40), {}, dated(4, 1))


def test_an_estimated_delay_is_judged_by_its_posterior():
    def model(data):
        mean = numpyro.sample("mean", dist.LogNormal(jnp.log(data.constants["mean"]), 0.02))
        process = delayed(lambda p: ej.Delay.gamma(p.mean, 1.0), 10)
        ej.observe_ode(process, {"rate": 1.0, "mean": mean}, data)

    def fit(mean):
        data = ej.Observations(np.arange(4), {"cases": np.ones(4)}, constants={"mean": mean})
        return ej.fit(model, data, **QUICK)

    assert fit(5.0).attrs["converged"]
    with pytest.warns(ej.ConvergenceWarning, match="beyond longest=10"):
        fit(12.0)


@pytest.mark.parametrize("observe", [ej.observe_ode, ej.observe_filtered])
def test_more_cases_than_people_are_pointed_out(observe):
    def process(compartments, people, each=1):
        return compartments.process(
            lambda p: {"S": people - p.rate, "I": p.rate},
            lambda t, x, p: {"cases": dist.Poisson(each * x.infection)},
            t0=-1.0,
        )

    data, params = dated(4, 1, cases=[50, 90, 80, 40]), {"beta": 1.0, "gamma": 0.5}
    with pytest.warns(ej.DataWarning, match="adds up to 260, but the model has only 100 people"):
        run(observe, process(SIR, 100), params, data)
    waning = ej.Compartments(SIR.names, FLOWS | {"waning": ej.Flow("R", "S", lambda t, x, p: 1)})
    for fine in (process(SIR, 300), process(SIR, 1, each=300), process(waning, 100)):
        run(observe, fine, params, data)


def test_data_without_a_value_are_pointed_out():
    def model(data):
        ej.observe("cases", dist.Poisson(numpyro.sample("mean", dist.LogNormal())), data)

    with pytest.warns(ej.EpijaxWarning, match="`cases` has no observed value") as caught:
        ej.fit(model, dated(3, 1, cases=np.full(3, np.nan)), **QUICK)
    assert [each.category for each in caught] == [ej.DataWarning, ej.ConvergenceWarning]


def ill(beta, force, **options):
    flows = FLOWS | {"infection": ej.Flow("S", "I", force)}
    params = {"beta": beta, "gamma": 0.2}
    return ej.Compartments(SIR.names, flows).solve(START, [0.0, 20.0], params, **options)["I"][-1]


@pytest.mark.parametrize(
    "force",
    [
        lambda t, x, p: jnp.where(x.I > 50, 0.5, 1.0) * p.beta * x.I / x.N,
        lambda t, x, p: (1 - 0.5 * (x.I - 50 > 0)) * p.beta * x.I / x.N,
        lambda t, x, p: jax.lax.cond(x.I > 50, lambda: 0.5, lambda: 1.0) * p.beta * x.I / x.N,
        lambda t, x, p: p.beta * jnp.floor(x.I) / x.N,
    ],
)
def test_the_gradient_through_a_jump_that_follows_the_state_is_refused(force):
    assert 10 < ill(0.5, force) < 990
    with pytest.raises(ej.ModelError, match="crosses a threshold, at .*test_meaning.py"):
        jax.grad(ill)(0.5, force)


@pytest.mark.parametrize(
    "force",
    [
        lambda t, x, p: p.beta * jnp.where(x.N > 0, x.I / x.N, 0.0),
        lambda t, x, p: p.beta * jnp.where(x.I > 50, 50, x.I) / x.N,
        lambda t, x, p: p.beta * (x.I - jnp.where(x.I > 50, x.I - 50, 0) / 2) / x.N,
        lambda t, x, p: p.beta * jnp.minimum(x.I, 50) / x.N,
    ],
)
def test_a_bend_keeps_its_gradient(force):
    exact = {"solver": ej.Solver(rtol=1e-10)}
    slope = (ill(0.5001, force, **exact) - ill(0.4999, force, **exact)) / 2e-4
    assert jax.grad(ill)(0.5, force, **exact) == pytest.approx(float(slope), rel=1e-3)


def test_a_fit_with_such_a_jump_goes_without_a_gradient():
    def model(data):
        beta = numpyro.sample("beta", dist.LogNormal(-0.7, 0.1))
        found = ill(beta, lambda t, x, p: jnp.where(x.I > 50, 0.9, 1.0) * p.beta * x.I / x.N)
        ej.observe("cases", dist.Normal(found, 300.0), data)

    data = dated(2, 1, cases=[50, 55])
    with pytest.raises(ej.ModelError, match='threshold.*sampler="dram"'):
        ej.fit(model, data, sampler="nuts")
    assert ej.fit(model, data, **QUICK).attrs["converged"]
