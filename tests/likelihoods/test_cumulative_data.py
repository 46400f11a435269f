"""Running totals as they are really published. Nothing here is compiled."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from totals import DATES, POPULATION, PROCESS, SIR, dated, model_with, outbreaks

import epijax as ej
from epijax.likelihoods._independence import looks_like_totals
from epijax.likelihoods.cumulative._series import check_fittable
from epijax.program._sites import discover


def understood(totals, model=None, **settings):
    sites = discover(model or model_with(**settings), dated(np.array(totals, float)))
    series = sites.trace.likelihoods[0].series
    check_fittable(series)
    return series


@pytest.mark.parametrize(
    ("totals", "settings", "counts"),
    [
        ([10, 18, np.nan, 40], {}, [10, 8, np.nan, 22]),
        ([0, 0, 7, 7, 9], {}, [0, 0, 7, 0, 2]),
        ([10, 18, 31, 29, 45], {"revisions": "drop_high"}, [10, 8, np.nan, 11, 16]),
        ([10, 18, 31, 29, 45], {"revisions": "drop_low"}, [10, 8, 13, np.nan, 14]),
        ([10, 18, np.nan, 40, 45], {"since": "2021-03-03"}, [np.nan] * 3 + [22, 5]),
        ([500, 510, 530], {"process": SIR.process({"S": 99, "I": 9}, dt=1)}, [np.nan, 10, 20]),
    ],
)
def test_gaps_revisions_and_late_starts_become_the_right_counts(totals, settings, counts):
    np.testing.assert_array_equal(understood(totals, **settings).counts, counts)


@pytest.mark.parametrize(
    ("totals", "settings", "message"),
    [
        ([10, 18, 31, 29, 45], {}, r'2021-03-04 \(from 31 to 29\).*revisions="drop_high"'),
        (np.diff(outbreaks(1)[0]), {"revisions": "drop_low"}, "looks like daily counts"),
        ([3, -1, 4], {}, "is -1 on 2021-03-02"),
        ([0, 0, 0], {}, "never rises"),
        ([1, 2, 3], {"since": "2021-03-02"}, "1 totals after 2021-03-02"),
        ([1, 2, 3], {"since": "2021-01-01"}, "no total by then"),
        (range(8), {"reporting": ej.Backlog(closed="Sunday")}, "on 2021-03-07, a Sunday"),
        ([1, 2, 3], {"likelihood": "pypmc"}, "Did you mean `pypmca`"),
        ([1, 2, 3], {"dof": 3}, 'belongs to likelihood="pypmca"'),
        ([1, 2, 3], {"reporting": "weekly"}, "ej.Backlog"),
    ],
)
def test_faults_are_named(totals, settings, message):
    with pytest.raises(ej.EpijaxError, match=message):
        understood(totals, **settings)


def test_a_weekly_count_spread_over_its_days_gets_a_warning():
    with pytest.warns(ej.DataWarning, match="from 2021-03-02 to 2021-03-09"):
        understood(np.cumsum([5, 9, 101, 101, 100, 100, 100, 100, 100, 170]))


@pytest.mark.parametrize("sampled", ["min_reported", "noise", "noise function", "t0"])
def test_what_the_covariance_cannot_follow_cannot_be_sampled(sampled):
    def model(data):
        value = numpyro.sample("value", dist.Uniform(0.0, 1.0))
        noise = {"noise": value, "noise function": lambda t, x, p: p.value}.get(sampled, 0.1)
        flow = ej.Flow(None, "I", lambda t, x, p: p.value, noise=noise)
        t0 = -value if sampled == "t0" else None
        process = ej.Compartments(["I"], {"onset": flow}).process({}, t0=t0, dt=1)
        backlog = ej.Backlog(value if sampled == "min_reported" else 0.5)
        settings = {"series": "cases", "flow": "onset", "reporting": backlog}
        ej.observe_cumulative(process, {"value": value}, data, **settings)

    with pytest.raises(ej.ModelError, match=f"{sampled.split()[0]}.*(sampled|Fix it)"):
        understood([1, 2, 3], model)


def test_a_process_can_have_events():
    flows = {**SIR.flows, "arrival": ej.Event(None, "I", lambda t, x, p: 10, at="2021-03-02")}
    process = ej.Compartments(["S", "I"], flows).process({"S": POPULATION}, t0=-1, dt=1)
    np.testing.assert_array_equal(understood([0, 0, 2], process=process).counts, [0, 0, 2])


def test_a_foreign_sampler_is_refused():
    with pytest.raises(ej.ModelError, match="only under `ej.fit`"):
        numpyro.handlers.seed(model_with(), 0)(dated([1.0, 2.0]))


def test_two_totals_of_one_outbreak_get_a_warning():
    def model(data):
        params = {"beta": numpyro.sample("beta", dist.LogNormal())}
        for name in data.names:
            ej.observe_cumulative(PROCESS, params, data, series=name, flow="infection")

    data = ej.Observations(DATES[:2], {"cases": [1, 2], "deaths": [0, 1]})
    with pytest.warns(ej.ModelWarning, match="count the same outbreak"):
        discover(model, data)


def steady_totals(a, b, closed=(), days=3000):
    rng, waiting, reports = np.random.default_rng(1), 0, []
    for day in range(days):
        cases = rng.poisson(200)
        reported = rng.binomial(cases, rng.uniform(a, 1)) + rng.binomial(waiting, rng.uniform(b, 1))
        reports.append(0 if day % 7 in closed else reported)
        waiting += cases - reports[-1]
    return ej.Observations(pd.date_range("2021-03-01", periods=days), {"y": np.cumsum(reports)})


def test_daily_noise_recovers_a_backlog():
    noise = ej.cumulative.daily_noise(steady_totals(0.3, 0.2), "y")
    assert noise.backlog.min_reported == pytest.approx(0.3, abs=0.1)
    assert noise.backlog.min_released == pytest.approx(0.2, abs=0.2)
    assert noise.table.variance["backlog"] == pytest.approx(noise.table.variance["data"], rel=0.1)
    assert repr(noise.backlog) in repr(noise) and "<table" in noise._repr_html_()
    assert ej.cumulative.daily_noise(steady_totals(1, 1), "y").backlog == ej.Backlog()
    weekdays = ej.cumulative.daily_noise(steady_totals(1, 1, closed=(5, 6)), "y").backlog
    assert weekdays == ej.Backlog(closed=["Saturday", "Sunday"])
    with pytest.raises(ej.DataError, match="too few daily counts"):
        ej.cumulative.daily_noise(ej.Observations([7, 14, 21], {"y": [5, 50, 99]}), "y")


def test_totals_are_told_from_daily_counts():
    totals = outbreaks(200)
    assert all(map(looks_like_totals, totals)) and all(map(looks_like_totals, 1000 * totals))
    assert not any(map(looks_like_totals, np.diff(totals)))
    rng = np.random.default_rng(0)
    for first, growth in [(3, 0.3), (40, 0.05), (5000, 0.1)]:
        growing = rng.poisson(first * np.exp(growth * np.arange(25)), (200, 25))
        assert not any(map(looks_like_totals, growing))


@pytest.mark.parametrize("caller", ["observe", "observe_ode"])
def test_independent_errors_on_totals_take_an_explicit_choice(caller):
    def trace(**choice):
        def model(data):
            beta = numpyro.sample("beta", dist.LogNormal())
            if caller == "observe":
                return ej.observe("cases", dist.Poisson(beta), data, **choice)
            process = SIR.process(
                {"S": 10 * POPULATION, "I": 40},
                lambda t, x, p: {"cases": dist.Poisson(x.infection)},
                t0=-1,
                dt=1,
            )
            ej.observe_ode(process, {"beta": beta}, data, **choice)

        discover(model, dated(outbreaks(1)[0]))

    with pytest.warns(ej.DataWarning, match="looks like a running total.*observe_cumulative"):
        trace()
    trace(independent=True)
