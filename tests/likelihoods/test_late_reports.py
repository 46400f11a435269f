"""Every likelihood corrects data with vintages, once, and predictions show the final counts."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer.util import log_density
from scipy import stats

import epijax as ej
from epijax.analysis._backtest_rows import last_rows
from epijax.analysis._backtest_scores import _scaled_up
from epijax.analysis._course import Epidemic
from epijax.inference.batch._sharing import Traces
from epijax.likelihoods.cumulative._late_rises import _rises, completed_totals
from epijax.program._density import Density
from epijax.program._request import Request, asking
from epijax.program._sites import discover
from tests.late import revised, set_shares, triangle

SHARES = np.array([0.8, 0.5, 0.2])
CASES = np.array([100.0, 104, 96, 80, 50, 20])
DATA, WHOLE = revised({"cases": CASES}), np.r_[1, 1, 1, SHARES]
STEADY = ej.Compartments(["C"], {"new": ej.Flow(None, "C", lambda t, x, p: p.rate)})
PROCESS = STEADY.process({}, lambda t, x, p: {"cases": dist.Poisson(x.new)}, t0=0.0)
HIDDEN = ej.StateSpaceModel(
    {"z": 0.0}, lambda t, x, p: {"z": x.z}, lambda t, x, p: {"cases": dist.Poisson(p.rate + x.z)}
)


@pytest.fixture(autouse=True)
def shares(monkeypatch):
    set_shares(monkeypatch, SHARES, common=0.1)


def rate():
    return numpyro.sample("rate", dist.LogNormal(4.6, 1.0))


def level(data):
    ej.observe("cases", dist.Poisson(rate()), data)


def solved(data):
    ej.observe_ode(PROCESS, {"rate": rate()}, data)


def filtered(data):
    ej.observe_filtered(HIDDEN, {"rate": rate()}, data, particles=2)


def by_hand(data):
    ej.observe("cases", dist.Poisson(rate() * ej.completeness(data)(data.times)), data)


def exact(cases=CASES, error=0.0):
    shares = np.r_[np.ones(len(cases) - 3), SHARES * np.exp(0.1 * error)]
    return stats.poisson.logpmf(cases, 100 * shares).sum()


def log_likelihood(density, position):
    return density.evaluate(np.array([position]), np.zeros((1, 2), np.uint32)).log_likelihood[0]


def result_of(attrs=None, **draws):
    arrays = {name: (("chain", "draw"), np.full((1, 2000), x)) for name, x in draws.items()}
    result = xr.DataTree.from_dict(
        {"posterior": xr.Dataset(arrays, {"chain": [0], "draw": np.arange(2000)})}
    )
    result.attrs = {"vintages_used": 1} if attrs is None else attrs
    return result


@pytest.mark.parametrize("model", [level, filtered, by_hand])
def test_each_likelihood_is_corrected_once(model):
    density = Density(model, DATA)
    assert not density.holds_data and list(density.sites.latent) == ["rate", "cases_revisions"]
    assert log_likelihood(density, [np.log(100), 1.5]) == pytest.approx(exact(error=1.5))
    (assumed,) = filter(None, (call.outcome.assumption for call in density.sites.trace.calls))
    assert "on 3 rows" in assumed and "20% of its final size (90% interval: 17% to 24%)" in assumed


def test_numpyros_own_samplers_and_a_filter_alone_are_corrected(monkeypatch):
    prior = stats.lognorm.logpdf(100, 1, scale=np.exp(4.6)) + stats.norm.logpdf(1.5)
    for model in (level, by_hand):
        found = jax.jit(lambda x, model=model: log_density(model, (DATA,), {}, x)[0])
        assert found({"rate": 100.0, "cases_revisions": 1.5}) == pytest.approx(
            prior + exact(error=1.5)
        )
    with pytest.raises(ej.DataError, match="do not pass into compiled code.*final=True"):
        jax.jit(lambda data: log_density(level, (data,), {}, {"rate": 100.0})[0])(DATA)
    set_shares(monkeypatch, SHARES)
    found = ej.particle_filter(HIDDEN, {"rate": 100.0}, DATA, particles=2)
    assert found.log_likelihood == pytest.approx(exact())


def test_a_padded_batch_shares_one_program_and_keeps_each_regions_shares():
    traces = Traces(solved)
    long, short = (traces.density(revised({"cases": x})) for x in (CASES, CASES[1:]))
    assert long.padded and long.fingerprint == short.fingerprint
    assert log_likelihood(long, [np.log(100), 0.0]) == pytest.approx(exact())
    assert log_likelihood(short, [np.log(100), -1.0]) == pytest.approx(exact(CASES[1:], -1.0))


def test_strata_share_one_error_and_have_one_each_whatever_surrounds_the_series(monkeypatch):
    set_shares(monkeypatch, [[0.5, 0.25]], common=0.1, by_stratum=0.2)

    def model(data):
        mean = rate()
        with numpyro.plate("place", 2), numpyro.handlers.scale(scale=0.5):
            ej.observe("cases", dist.Poisson(mean), data)

    cases = np.array([[100.0, 90], [60, 20]])
    terms = Density(model, revised({"cases": cases})).evaluate(np.array([[np.log(100), 1, 2, -1]]))
    means = 100 * np.array([[1, 1], [0.5 * np.exp(0.1 + 0.4), 0.25 * np.exp(0.1 - 0.2)]])
    assert terms.log_likelihood[0] == pytest.approx(stats.poisson.logpmf(cases, means).sum() / 2)
    prior = stats.lognorm.logpdf(100, 1, scale=np.exp(4.6)) + stats.norm.logpdf([1, 2, -1]).sum()
    assert terms.log_prior[0] == pytest.approx(prior)


def test_what_needs_no_correction_traces_as_data_without_vintages(monkeypatch):
    def as_final(data):
        ej.completeness([1.0])
        level(data)

    plain = Density(level, ej.Observations(DATA.times, {"cases": CASES})).fingerprint
    assert Density(as_final, DATA).fingerprint == plain != Density(level, DATA).fingerprint
    set_shares(monkeypatch, [1.0])
    assert Density(level, DATA).fingerprint == plain


def test_a_models_own_correction_holds_for_its_series_and_its_scope_alone():
    def model(data):
        with numpyro.handlers.scope(prefix="north"):
            ej.learn_revisions(data, "cases")
            level(data)
            ej.observe("deaths", dist.Poisson(1.0), data)
        level(data)

    sites = discover(model, revised({"cases": CASES, "deaths": CASES}))
    assert list(sites.latent) == ["north/rate", "north/deaths_revisions", "rate", "cases_revisions"]


def test_positives_are_not_scaled_up_where_the_tests_are_late_too():
    def survey(total):
        def model(data):
            share = numpyro.sample("share", dist.Beta(1, 1))
            ej.observe("positive", dist.Binomial(total(data), share), data)

        return discover(model, revised({"positive": CASES, "tested": 10 * CASES})).latent

    assert "positive_revisions" not in survey(lambda data: data["tested"])
    assert "positive_revisions" in survey(lambda data: 1000)


def test_refusals_name_a_remedy(monkeypatch):
    with pytest.raises(ej.ModelError, match="Observe it with `ej.observe`.*final=True"):
        discover(lambda data: numpyro.sample("y", dist.Poisson(rate()), obs=data["cases"]), DATA)

    def refuse(*_):
        raise ej.DataError("There are too few vintages.")

    monkeypatch.setattr("epijax.program._late.shares_of", refuse)
    with pytest.raises(ej.DataError, match=r"too few vintages. To take .* `ej.completeness\(\[1.0"):
        discover(level, DATA)


def test_predictions_hubs_and_scenarios_use_the_final_counts():
    dates = pd.date_range("2025-01-01", periods=6)
    as_of = np.repeat([dates[-1], dates[-1] + pd.Timedelta(days=1)], 6)
    data = ej.Observations([*dates, *dates], {"cases": np.r_[0 * CASES, CASES]}, as_of=as_of)
    result = result_of(rate=100.0, cases_revisions=0.0)
    prediction = ej.predict(level, data, result, horizon=1)
    draws = prediction["posterior_predictive"].to_dataset().isel(chain=0)
    # Four standard errors of a mean of 2,000 Poisson counts.
    np.testing.assert_allclose(draws["cases"].mean("draw"), 100 * np.r_[WHOLE, 1], atol=0.9)
    np.testing.assert_allclose(draws["cases_in_full"].mean("draw"), 100, atol=0.9)
    final = draws["cases_final"]
    np.testing.assert_allclose(final.mean("draw"), np.r_[CASES + 100 * (1 - WHOLE), 100], atol=0.9)
    np.testing.assert_allclose(final.var("draw"), 100 * np.r_[1 - WHOLE, 1], rtol=0.13)
    assert final.attrs["final_of"] == "cases" and final[:, -1].equals(draws["cases"][:, -1])
    # `outcomes` and `averted` read it through this.
    np.testing.assert_allclose(Epidemic(prediction, "")["cases"].mean("sample"), 100, atol=0.9)
    table = ej.to_hub(prediction, target="cases", horizons=[-1, 0], quantiles=[0.5])
    np.testing.assert_allclose(table["value"], 100, atol=1)


def test_a_fit_that_took_its_counts_as_final_predicts_as_it_was_fitted():
    with pytest.warns(ej.ModelWarning, match="took the latest values of `cases` as final"):
        prediction = ej.predict(level, DATA, result_of({}, rate=100.0), dry_run=True)
    assert list(prediction["posterior_predictive"]) == ["cases"]


def test_it_is_the_rises_of_running_totals_that_are_late():
    def model(data):
        process = STEADY.process({}, t0=-1.0, dt=1.0)
        ej.observe_cumulative(process, {"rate": rate()}, data, series="cases", flow="new")

    data = ej.read_data(triangle(np.full(8, 100), SHARES[::-1]), as_of="as_of", to_totals=True)
    rises = _rises(data, "cases")
    assert rises["cases"].tolist() == [100] * 4 + [80, 50, 20]
    assert rises.as_of("2025-01-05")["cases"].tolist() == [100, 80, 50, 20]
    density = Density(model, data)

    def expected(position):
        return density.run_at(position, density.arguments).likelihoods[0].rises

    np.testing.assert_allclose(jax.jit(expected)(np.r_[np.log(100), 0.0]), data["cases"])


def test_a_backtests_baseline_and_window_keep_the_shares():
    data = ej.read_data(triangle(np.full(8, 100), SHARES[::-1]), as_of="as_of")
    window = last_rows(data, 1.5)
    assert len(window) == 2 and len(window.vintages) == len(data.vintages)
    np.testing.assert_allclose(_scaled_up(window, "cases"), 100)


def test_a_forecast_of_totals_goes_on_from_the_final_total():
    data = ej.Observations([1, 2, 3, 4], {"cases": [10, 18, 21, np.nan]})
    so_far, to_come = np.array([9.0, 17, 21, 31]), np.array([0.0, 2, 9, 9])
    with asking(Request(data, fitted=data)):
        found = completed_totals(data, "cases", so_far, to_come, np.diff(so_far, prepend=0))
    assert found["cases"].so_far.tolist() == [9, 17, 21, 40]
    assert found["cases"].final.tolist() == [10, 20, 30, 40]
    assert found["cases_new"].final.tolist() == [10, 10, 10, 10]


@pytest.mark.parametrize("model", [solved, filtered])
def test_each_process_predicts_final_counts(model):
    draws = ej.predict(model, DATA, horizon=1, times=[], dry_run=True)["prior_predictive"]
    assert draws["cases_final"].sizes == draws["cases"].sizes
