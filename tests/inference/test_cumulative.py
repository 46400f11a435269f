from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot as plt
from monte_carlo import assert_moments
from scipy import optimize, stats
from small_fits import rehearse
from totals import BETA, DATES, POPULATION, PROCESS, dated, model_with, outbreaks

import epijax as ej
from epijax.likelihoods.cumulative import _forecast
from epijax.likelihoods.cumulative import _preparation as _cumulative

MODEL, TOTALS = model_with(), outbreaks(1)[0]
DATA = dated(TOTALS)


def expectation(beta, share):
    """By plain NumPy, with time as the last axis."""
    S, I, waiting, reports = POPULATION, 40, 0, []
    for _ in DATES:
        infections = S * -np.expm1(-beta * I / POPULATION)
        S, I = S - infections, I * np.exp(-0.25) + infections
        reports.append(0.75 * (share * infections + waiting))
        waiting = reports[-1] / 3
    return np.cumsum(np.stack(reports, axis=-1), axis=-1)


def least(loss, start=(0.5, 0.3)):
    options = {"xatol": 1e-8, "fatol": 1e-8}
    return optimize.minimize(
        lambda x: loss(expectation(*x)), start, method="Nelder-Mead", options=options
    ).x


def poisson_fit(totals):
    return least(
        lambda m: -stats.poisson.logpmf(np.diff(totals, prepend=0), np.diff(m, prepend=0)).sum()
    )


def four_steps(model, data, **settings):
    reference = ej.cumulative.point_fit(model, data)
    covariance = ej.cumulative.autocovariance(reference)
    goodness = ej.cumulative.goodness_of_fit(covariance, **settings)
    return reference, covariance, goodness, ej.cumulative.likelihood(goodness)


@pytest.fixture(scope="module")
def result():
    return ej.fit(MODEL, DATA, progress=False)


@pytest.fixture(scope="module")
def steps():
    return four_steps(MODEL, DATA)


@pytest.fixture(scope="module")
def exact():
    """The posterior's moments by quadrature, with a covariance from the NumPy simulator."""

    def residuals(y, m):
        N, F = y[..., -1:], m[..., :-1] / m[..., -1:]
        s = np.sqrt(F * (1 - F) / N)
        z = np.concatenate([(y[..., :-1] / N - F) / s, np.log(N / m[..., -1:])], axis=-1)
        return z, np.log(s).sum(axis=-1)

    z = residuals(outbreaks(20_000, seed=1), expectation(BETA, 0.3))[0]
    beta, share = np.meshgrid(np.linspace(0.5, 0.6, 101), np.linspace(0.27, 0.33, 101))
    at, log_s = residuals(TOTALS, expectation(beta, share))
    height = stats.multivariate_normal(z.mean(axis=0), np.cov(z.T)).logpdf(at) - log_s
    weights = np.exp(height - height.max()) * stats.lognorm(0.5, scale=np.exp(-0.7)).pdf(beta)
    return {
        name: (np.average(x, weights=weights), np.cov(x.ravel(), aweights=weights.ravel()) ** 0.5)
        for name, x in {"beta": beta, "share": share}.items()
    }


def test_the_posterior_matches_quadrature(result, exact):
    # A covariance from 2,000 runs moves a mean by about sqrt(40 / 2000) of its sd.
    assert_moments(result, exact, slack=0.1)
    for name, (_, sd) in exact.items():
        assert result["posterior"][name].std() == pytest.approx(sd, rel=0.12)


def test_nuts_samples_the_same_posterior(result):
    draws = result["posterior"]
    moments = {name: (float(draws[name].mean()), float(draws[name].std())) for name in draws}
    nuts = ej.fit(MODEL, DATA, sampler="nuts", chains=2, warmup=200, draws=600, progress=False)
    assert_moments(nuts, moments, slack=0.03)


def test_the_result_holds_the_goodness_of_fit_and_no_pointwise_terms(result, steps, tmp_path):
    ej.save(result, tmp_path / "fit.nc")
    stored = ej.load(tmp_path / "fit.nc")
    group = stored["goodness_of_fit"].sel(series="cases")
    assert stored.attrs["misfit_p_value"] == steps[2].p_value > 0.05
    np.testing.assert_allclose(group["simulated"].sel(statistic="Q"), steps[2].simulated.Q)
    np.testing.assert_array_equal(stored["observed_data"]["cases"], TOTALS)
    assert "log_likelihood" not in stored.children
    assert len(ej.plot.cumulative(stored).axes) == group.sizes["statistic"]


def test_the_four_steps(steps):
    reference, covariance, goodness, likelihood = steps
    assert list(reference.params.values()) == pytest.approx(poisson_fit(TOTALS), rel=1e-3)
    np.testing.assert_allclose(reference.totals.expected, expectation(**reference.params))
    assert covariance.simulated.shape == (2000, 40) and goodness.simulated.shape[0] == 500
    n, table = len(covariance.matrix) + 1, goodness.table
    assert table["mean"]["Q"] == pytest.approx(n, abs=4 * table.sd["Q"] / 500**0.5)
    assert table["mean"]["chi2_s"] == pytest.approx((n - 1) / 2, rel=0.1)
    assert table["mean"]["chi2_f"] < 0.7 * table["mean"]["chi2_m"]
    assert np.sum(goodness.surprises**2) == pytest.approx(table.observed["Q"])
    assert likelihood({"beta": 0.6}) < likelihood({}) - 5
    for step in steps:
        assert "cases" in repr(step) and "<table" in step._repr_html_()
        assert all(ax.get_ylabel() for ax in ej.plot.cumulative(step).axes)
    plt.close("all")


def test_the_misfit_p_value_is_the_share_of_simulations_that_stray_as_far(steps, result):
    goodness = steps[2]
    Q, n = goodness.table.observed["Q"], len(steps[1].matrix) + 1
    assert result.attrs["misfit_p_value"] == (1 + np.sum(goodness.simulated.Q >= Q)) / 501
    # Q is roughly chi-square, with heavier tails from an estimated covariance and the backlog.
    assert result.attrs["misfit_p_value"] == pytest.approx(stats.chi2(n).sf(Q), abs=0.1)


def test_a_forecast_scales_its_past_to_the_total_and_its_future_to_the_recent_rise():
    """The simulation has 10 cases a day. The data have had 10 for a week, and then 30."""
    rows = np.arange(17)
    rises = np.where(rows < 14, np.cumsum(np.where(rows < 7, 10.0, 30.0)), 0.0)
    steady = SimpleNamespace(
        data=dated(rises), run=lambda *_, **__: (10.0 * (jnp.arange(17) + 1), {})
    )
    prepared = SimpleNamespace(used=rows < 14, rises=rises, base=-1, offset=0.0)
    draws = SimpleNamespace(of=lambda _: None)
    totals = _forecast.continued(steady, None, prepared, draws, lambda totals, _: totals)[0]
    np.testing.assert_array_equal(np.diff(totals, prepend=0), [20] * 14 + [30] * 3)


def test_other_data_compile_nothing_even_with_gaps(result, caplog):
    totals = outbreaks(1, seed=5)[0]
    totals[np.arange(40) % 7 != 4] = np.nan
    with jax.log_compiles():
        weekly = ej.fit(MODEL, dated(totals), progress=False)["posterior"]
    assert "Compiling" not in caplog.text
    assert abs(weekly["beta"].mean() - BETA) < 4 * weekly["beta"].std()
    np.testing.assert_allclose(weekly["beta"].std(), result["posterior"]["beta"].std(), rtol=0.3)


def test_noisier_data_get_a_warning_whose_advice_works(result):
    data = dated(outbreaks(1, least=(0.0, 0.0))[0])
    with pytest.warns(ej.ModelWarning, match=r"noisier.*try reporting=ej\.Backlog") as caught:
        noisy = ej.fit(model_with(reporting=ej.Backlog(0.9, 0.9)), data, progress=False)
    assert noisy.attrs["misfit"] == str(caught[0].message)
    assert repr(ej.cumulative.daily_noise(data, "cases").backlog) in noisy.attrs["misfit"]
    assert ej.fit(model_with(reporting="auto"), data, progress=False).attrs["misfit"] == ""


def test_a_late_start_fits_the_rise_alone(result):
    model = model_with(since="2021-03-10")
    plain, raised = (ej.find_map(model, dated(TOTALS + extra)).params for extra in (0, 5000))
    assert plain == raised and plain["beta"] == pytest.approx(BETA, abs=0.04)
    with pytest.warns(ej.ModelWarning, match="2021-03-01.*`since`"):
        four_steps(MODEL, dated(TOTALS + 300), refit=False)


def test_forecasts_go_on_from_the_last_total(result):
    draws = ej.predict(MODEL, DATA, result, horizon=7, draws=400)["posterior_predictive"]
    totals, new = (draws[name].values.reshape(400, 47) for name in ("cases", "cases_new"))
    assert np.all(totals[:, 39] == TOTALS[-1]) and np.all(new >= 0)
    np.testing.assert_array_equal(np.cumsum(new, axis=1), totals)
    # Runs of the NumPy simulator that have lately risen as the data have.
    runs = outbreaks(20_000, seed=2, days=47)
    alike = runs[np.abs((runs[:, 39] - runs[:, 32]) / (TOTALS[39] - TOTALS[32]) - 1) < 0.03]
    exact, rises = alike[:, 46] - alike[:, 39], totals[:, 46] - totals[:, 39]
    assert abs(rises.mean() - exact.mean()) < 0.5 * exact.std()
    assert 0.9 < rises.std() / exact.std() < 1.4


def test_a_scenario_within_the_data_keeps_its_effect(result):
    halved = ej.Scenario({"beta": lambda p: p.beta / 2}, start="2021-03-10")
    prediction = ej.predict(MODEL, DATA, result, draws=40, scenario=halved)
    totals = prediction["posterior_predictive"]["cases"].values.reshape(40, 40)
    assert np.mean(totals[:, 9]) == pytest.approx(TOTALS[9], rel=0.25)
    assert np.all(totals[:, -1] < TOTALS[-1] / 2)


def test_the_pypmca_method():
    reference, covariance, goodness, likelihood = four_steps(
        model_with(likelihood="pypmca"), DATA, refit=False
    )
    best = least(lambda m: np.sum((TOTALS - m) ** 2))
    assert list(reference.params.values()) == pytest.approx(best, rel=1e-5)
    p, means = len(covariance.matrix), goodness.table["mean"]
    assert likelihood.dof == means["chi2_s"] == pytest.approx(p / 2 * 100 / (99 - p), rel=0.2)
    m = expectation(0.56, 0.3)
    e = (TOTALS - m)[:-1]
    X = e @ np.linalg.solve(covariance.matrix, e) / 2 + (TOTALS - m)[-1] ** 2 / (
        m[-1] * means["chi2_n"]
    )
    at = {"beta": 0.56, "share": 0.3}
    assert likelihood(at) == pytest.approx(stats.chi2(likelihood.dof).logpdf(X))
    chosen = four_steps(model_with(likelihood="pypmca", dof=50), DATA, refit=False)[3]
    assert chosen(at) == pytest.approx(stats.chi2(50).logpdf(X))


def test_totals_that_are_no_counts_get_a_warning():
    with pytest.raises(ej.DataWarning, match="on 2021-03-01.*whole numbers"):
        ej.cumulative.point_fit(MODEL, dated(TOTALS + 0.5))


def test_a_covariance_that_stays_far_from_the_mode_gets_a_warning(steps, monkeypatch):
    monkeypatch.setattr(_cumulative, "_MOST_REBUILDS", 0)
    monkeypatch.setattr(_cumulative._misfit, "LEVEL", 0)  # a misfit would be told instead
    reference = steps[0]._reference
    far = _cumulative.calibrate(reference._replace(position=reference.position - [0, 1]))
    with pytest.warns(ej.ModelWarning, match="`cases` .* still far"):
        _cumulative.judge(far)


def test_two_outbreaks_keep_their_own_curves_and_rt_says_whose_it_is():
    data = ej.Observations(DATES[:4], {"north": TOTALS[:4], "south": TOTALS[:4]})

    def model(data, same=False, extra=False):
        beta = ej.steps([numpyro.sample("beta", dist.Uniform(0.4, 0.5)), 0.3], at=2.0)
        if extra:
            PROCESS.compartments.solve({"I": 1}, data.times, {"beta": 0.1})
        for name, own in (("north", beta), ("south", beta if same else ej.steps([0, 0.0], at=2.0))):
            ej.observe_cumulative(PROCESS, {"beta": own}, data, series=name, flow="infection")

    with pytest.warns(ej.ModelWarning, match="`infection` 2 times.*those of the first"):
        curves = rehearse(model, data, infections="infection")["prior_predictive"]
    assert {"S_2", "infection_2", "beta", "beta_2"} <= {*curves.data_vars}
    with pytest.warns(ej.ModelWarning, match="the same outbreak"):
        curves = rehearse(partial(model, same=True), data, infections="infection")
    assert not {"S_2", "beta_2"} & {*curves["prior_predictive"].data_vars}
    with pytest.warns(ej.ModelWarning):
        curves = rehearse(partial(model, extra=True), data, infections="infection")
    kinds = {n: x.attrs.get("kind") for n, x in curves["prior_predictive"].items()}
    assert [kinds[f"infection{end}"] for end in ("", "_2", "_3")] == [None, "infection", "flow"]
