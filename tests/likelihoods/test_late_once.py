"""Which series a model's own shares are for, which holidays they know, and first reports of 0."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import epijax as ej
from epijax.data._completion import shares_of
from epijax.models._pooled_data import corrected, shares_reported, target_of
from epijax.program._request import Request
from epijax.program._sites import discover
from epijax.program._trace import run
from tests.late import revised, set_shares, triangle

CASES = np.array([100.0, 104, 96, 80, 50, 0])


def both(for_deaths):
    return lambda t, x, p: {
        "cases": dist.Poisson(p.seen * (100 + x.z)),
        "deaths": dist.Poisson((p.seen if for_deaths else 1) * (100 + x.z)),
    }


def solved(observe, params, data):
    flows = ej.Compartments(["z"], {"new": ej.Flow(None, "z", lambda t, x, p: 0.0)})
    ej.observe_ode(flows.process({}, observe, t0=0.0), params, data)


def filtered(observe, params, data):
    process = ej.StateSpaceModel({"z": 0.0}, lambda t, x, p: {"z": x.z}, observe)
    ej.observe_filtered(process, params, data, particles=2)


@pytest.mark.parametrize("likelihood", [solved, filtered])
@pytest.mark.parametrize(("series", "for_deaths"), [(None, False), (None, True), ("cases", True)])
def test_given_shares_are_for_the_series_that_read_them(
    monkeypatch, likelihood, series, for_deaths
):
    def model(data):
        likelihood(both(for_deaths), {"seen": ej.completeness([0.5], series=series)}, data)

    set_shares(monkeypatch, [0.5])
    sites = discover(model, revised({"cases": CASES, "deaths": CASES}))
    assert list(sites.latent) == ["deaths_revisions"] * (not for_deaths)


@pytest.mark.parametrize("order", ["before", "after", "elsewhere"])
def test_a_models_holidays_reach_its_correction_wherever_it_names_them(monkeypatch, order):
    def model(data):
        if order == "before":
            ej.holidays("DE", data)
        ej.observe("cases", dist.Poisson(100.0), data)
        with numpyro.handlers.scope(prefix="south"):
            if order == "elsewhere":
                ej.holidays("DE", data)
        if order == "after":
            ej.holidays("DE", data)

    def spy(data, series, calendar):
        calendars.append(calendar)
        return shares_of(data, series, calendar)

    calendars = []
    monkeypatch.setattr("epijax.program._late.shares_of", spy)
    discover(model, ej.read_data(triangle([100] * 12, [0.5]), as_of="as_of"))
    assert calendars[-1] == (() if order == "elsewhere" else "DE")


@pytest.mark.parametrize("last", [0.0, 0.02])
def test_a_positive_distribution_takes_a_first_report_of_0_as_missing(monkeypatch, last):
    def model(data):
        ej.observe("rate", dist.LogNormal(4.5, 0.5), data)

    set_shares(monkeypatch, [last])
    found, _ = log_density(model, (revised({"rate": CASES * 1.01}),), {}, {"rate_revisions": 0.0})
    expected = stats.lognorm.logpdf(CASES[:-1] * 1.01, 0.5, scale=np.exp(4.5)).sum()
    assert found == pytest.approx(expected + stats.norm.logpdf(0))
    with pytest.raises(ej.DataError, match="is 0 .*row 1.* only positive"):
        discover(model, revised({"rate": CASES[::-1]}))


def test_shares_asked_for_twice_are_drawn_once_and_may_be_0(monkeypatch):
    def model(data):
        first, again = (ej.completeness(data)(data.times) for _ in range(2))
        ej.observe("cases", dist.Poisson(50 * (first + again)), data)

    set_shares(monkeypatch, [0.8, 0.5, 0.0])
    found, _ = log_density(model, (revised({"cases": CASES}),), {}, {"cases_revisions": 0.0})
    expected = stats.poisson.logpmf(CASES[:-1], [100, 100, 100, 80, 50]).sum()
    assert found == pytest.approx(expected + stats.norm.logpdf(0))


def test_the_secondary_model_leaves_its_counts_to_the_usual_correction(monkeypatch):
    set_shares(monkeypatch, [0.5, 0.0])
    model = ej.models.secondary("cases", "deaths", kind="incidence", delay=[1.0], weekdays=False)
    data = revised({"cases": CASES, "deaths": CASES // 10})
    trace = run(numpyro.handlers.seed(model, 0), Request(data))
    assert {"cases_revisions", "deaths_revisions"} <= trace.sites.keys()
    for name, series in trace.series.items():
        terms = series.log_prob(data[name])
        assert terms[-1] == 0 and np.all(np.isfinite(terms[:-1]) & (terms[:-1] < 0))
    assert trace.series["cases"].of.complete is not None


def weeks(shares, last):
    table = triangle([30] * 30, shares, np.random.default_rng(0))
    start = table["date"].min()
    for column in ("date", "as_of"):
        table[column] = start + 7 * (table[column] - start)
    table.loc[table.index[-1], "cases"] = last
    return ej.read_data(table, as_of="as_of")


def test_the_pooled_forecaster_does_not_divide_a_count_of_0_by_its_share():
    def completed(data):
        series = target_of(data)
        return corrected(data, series, shares_reported(data, series))

    series, doubt = completed(weeks([0.05, 0.7], last=0))
    assert series.values[-1] == pytest.approx(30, rel=0.25) and doubt[-1] > 0.1
    series, _ = completed(data := weeks([0.0, 0.7], last=0))
    assert series.dates[-1] == data.dates[-2] and series.values[-1] == pytest.approx(30, rel=0.25)


def test_the_sd_of_a_share_includes_the_chance_in_a_small_count(monkeypatch):
    set_shares(monkeypatch, [0.5])
    found = ej.learn_revisions(revised({"cases": np.full(5, 20.0)}))["sd"][-1]
    counts = np.random.default_rng(0).binomial(40, 0.5, 10_000)
    assert found == pytest.approx(np.log(counts / 40).std(), rel=0.1)


def test_infections_whose_reports_are_late_have_not_shown_yet(monkeypatch):
    process = ej.Renewal(
        [0, 1.0],
        100.0,
        lambda t, x, p: {"cases": dist.Poisson(x.due)},
        delayed={"due": ej.Delayed("infection", [0.5, 0.5])},
    )
    set_shares(monkeypatch, [0.6, 0.2])
    data = revised({"cases": CASES})
    found = ej.predict(lambda data: ej.observe_renewal(process, {"R": 1.0}, data), data, draws=2)
    informed = found["prior_predictive"]["informed"][0, 0]
    np.testing.assert_allclose(informed[-4:], [1, (1 + 0.6) / 2, (0.6 + 0.2) / 2, 0.2 / 2])
