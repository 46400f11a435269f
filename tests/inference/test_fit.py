from functools import partial

import arviz_stats as azs
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from monte_carlo import assert_moments
from scipy import stats

import epijax as ej

BIRTHS = ej.Compartments(["S"], {"birth": ej.Flow(None, "S", lambda t, x, p: p.rate)})
PROCESS = BIRTHS.process(
    {},
    lambda t, x, p: {"cases": dist.Poisson(x.birth), "deaths": dist.Poisson(x.birth / 10)},
    t0=-1,
)


def counts(cases, first="2021-05-01"):
    series = {"cases": cases, "deaths": [3, 5, 4, 6, 2]}
    return ej.Observations(pd.date_range(first, periods=5), series)


def poisson_model(data):
    ej.observe_ode(PROCESS, {"rate": numpyro.sample("rate", dist.Gamma(2.0, 0.1))}, data)


DATA = counts([40, 44, np.nan, 53, 58])
EXACT = stats.gamma(2 + 195 + 20, scale=1 / (0.1 + 4 + 0.5))


@pytest.fixture(scope="module")
def result():
    return ej.fit(poisson_model, DATA, chains=2, thin=3)


def test_a_conjugate_posterior(result):
    assert_moments(result, {"rate": (EXACT.mean(), EXACT.std())})
    assert result.attrs["missing_values"] == 1


def test_a_stored_result_is_whole_and_has_one_term_for_each_observation(result, tmp_path):
    ej.save(result, tmp_path / "fit.nc")
    loaded = ej.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded, result)
    terms, rate = loaded["log_likelihood"], loaded["posterior"]["rate"].values
    expected = stats.poisson.logpmf([40, 44, 53, 58], rate[..., None])
    np.testing.assert_allclose(terms["cases"], expected, rtol=1e-8)
    assert list(terms["cases_date"].dt.day) == [1, 2, 4, 5]
    assert terms["deaths"].dims == ("chain", "draw", "date")
    assert azs.loo(loaded, var_name="cases").n_data_points == 4


def test_a_damaged_or_newer_file_is_refused(result, tmp_path):
    newer = result.copy()
    newer.attrs["epijax_format"] = 99
    newer.to_netcdf(tmp_path / "newer.nc")
    with pytest.raises(ej.DataError, match="format 99"):
        ej.load(tmp_path / "newer.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:5000])
    with pytest.raises(ej.DataError, match="not a whole"):
        ej.load(tmp_path / "cut.nc")


def test_the_same_seed_gives_the_same_draws(result):
    again = ej.fit(poisson_model, DATA, chains=2, thin=3, seed=jax.random.key(0))
    other = ej.fit(poisson_model, DATA, chains=2, thin=3, seed=1)
    np.testing.assert_array_equal(again["posterior"]["rate"], result["posterior"]["rate"])
    assert not np.isin(other["posterior"]["rate"], result["posterior"]["rate"]).any()


def test_new_data_of_the_same_shape_compile_nothing(result, caplog):
    with jax.log_compiles():
        other = ej.fit(poisson_model, counts([4, 4, 5, 5, np.nan], "2022-01-01"), chains=2)
    assert "Compiling" not in caplog.text
    exact = stats.gamma(2 + 18 + 20, scale=1 / 4.6)
    assert_moments(other, {"rate": (exact.mean(), exact.std())})


def test_predictions_are_the_conjugate_predictive(result):
    future = ej.predict(poisson_model, DATA, result, horizon=3)["posterior_predictive"]
    assert str(future["date"].values[-1])[:10] == "2021-05-08"
    last, variance = future["cases"].isel(date=-1), EXACT.mean() + EXACT.var()
    assert abs(last.mean() - EXACT.mean()) < 4 * np.sqrt(variance / 1000)
    assert float(last.var()) == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))
    np.testing.assert_allclose(future["birth"].isel(date=2), result["posterior"]["rate"])
    prior = ej.predict(poisson_model, DATA)["prior_predictive"]["cases"].isel(date=0)
    assert abs(prior.mean() - 20) < 4 * np.sqrt(220 / 1000)


def test_a_stored_site_that_no_longer_fits_is_an_error():
    def model(data):
        level = numpyro.sample("level", dist.Normal().expand([len(data)]))
        ej.observe("cases", dist.Normal(level), data)

    stored = xr.Dataset({"level": (("chain", "draw", "row"), np.zeros((1, 2, 5)))})
    stored = stored.assign_coords(chain=[0], draw=[0, 1])
    with pytest.raises(ej.ModelError, match=r"`level` with the shape \(5,\).*\(7,\)"):
        ej.predict(model, DATA, xr.DataTree.from_dict({"posterior": stored}), horizon=2)


def shares():
    with numpyro.plate("group", 2):
        numpyro.sample("scale", dist.Gamma(3.0, 2.0))
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("y", dist.Multinomial(12, weights), obs=jnp.array([7, 4, 1]))


@pytest.mark.parametrize(
    "sampler", ["auto", partial(ej.DRAM, stages=3), numpyro.infer.BarkerMH], ids=str
)
def test_vector_and_simplex_parameters_under_any_kernel(sampler):
    result = ej.fit(shares, sampler=sampler)
    first = stats.beta(8, 7)
    exact = {"weights[0]": (first.mean(), first.std()), "scale[1]": (1.5, np.sqrt(3) / 2)}
    assert_moments(result, exact)
    assert result["posterior"]["scale"].dims == ("chain", "draw", "group")


def test_a_density_without_a_gradient():
    def model():
        x = numpyro.sample("x", dist.Normal(0.0, 1.0))
        numpyro.factor("y", jax.pure_callback(lambda x: -((x - 2) ** 2) / 2, jnp.zeros(()), x))

    assert_moments(ej.fit(model, chains=2), {"x": (1.0, np.sqrt(0.5))})
    with pytest.raises(ej.ModelError, match="NUTS needs a gradient"):
        ej.fit(model, sampler="nuts")


def test_the_mode_has_no_jacobian_and_its_covariance_is_in_the_users_terms():
    mode = ej.find_map(poisson_model, DATA)
    assert mode.params["rate"] == pytest.approx(216 / 4.6, rel=1e-5)
    assert mode.covariance.loc["rate", "rate"] == pytest.approx(216 / 4.6**2, rel=1e-3)


def test_the_laplace_covariance_on_a_curved_ridge():
    def model():
        a, b = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(a * b, 0.0016), obs=0.021)

    # At the mode a = ±b, and the curvature is 2 along the ridge.
    covariance = ej.find_map(model).covariance.values
    assert np.linalg.eigvalsh(covariance)[-1] == pytest.approx(0.5, rel=0.05)


def test_a_singular_hessian_gives_a_usable_covariance():
    def model():
        a, b = numpyro.sample("x", dist.Uniform(-5.0, 5.0).expand([2]))
        numpyro.sample("y", dist.Normal(a + b, 0.1), obs=1.0)

    with pytest.warns(ej.ModelWarning, match="flat"):
        mode = ej.find_map(model)
    assert mode.params["x"].sum() == pytest.approx(1, abs=1e-3)
    assert np.linalg.eigvalsh(mode.covariance).min() > 0
    assert mode.covariance.values.sum() == pytest.approx(0.01, rel=0.2)


def test_a_funnel_has_no_mode():
    def model():
        spread = numpyro.sample("spread", dist.HalfNormal(5.0))
        effects = numpyro.sample("effects", dist.Normal(0.0, spread).expand([5]))
        numpyro.sample("y", dist.Normal(effects, 10.0), obs=jnp.array([2.0, 8, -3, 7, -1]))

    with pytest.raises(ej.ModelError, match="no mode"):
        ej.find_map(model)


def test_chains_that_disagree_are_named_and_predictions_carry_the_warning():
    starts = [{"rate": rate} for rate in (47.0, 47.0, 0.01, 4000.0)]
    with pytest.warns(ej.ConvergenceWarning, match="disagree on `rate`.*chain 3 at"):
        result = ej.fit(poisson_model, DATA, sampler="dram", start=starts, warmup=0, draws=20)
    assert not result.attrs["converged"]
    with pytest.warns(ej.ConvergenceWarning, match="failed its checks"):
        ej.predict(poisson_model, DATA, result)


def test_failed_solves_are_counted_and_warned_of_where_they_cut_into_the_posterior():
    def model(data):
        rate = numpyro.sample("rate", dist.LogNormal(np.log(300.0), 1.5))
        solver = ej.Solver(max_steps=500)
        path = ej.solve_ode(lambda t, x, p: {"E": -rate * x.E}, {"E": 1}, [0, 4], {}, solver=solver)
        numpyro.sample("y", dist.Normal(path["E"][-1]), obs=0.0)

    with pytest.warns(ej.ConvergenceWarning, match="cut into the posterior"):
        result = ej.fit(model, DATA, draws=1000)
    assert result.attrs["failed_evaluations"] >= result["sample_stats"]["failures"].sum() > 100
    assert result["posterior"]["rate"].max() < 500


def test_data_that_no_draw_can_produce_are_named():
    def model(data):
        rate = numpyro.sample("rate", dist.Exponential())
        ej.observe("cases", dist.Poisson(rate * (data.times != 3)), data)

    with pytest.raises(ej.ModelError, match="`cases` is impossible.*2021-05-04, where it is 53"):
        ej.fit(model, DATA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "nut"}, "Did you mean `nuts`"),
        ({"sampler": lambda model: ej.DRAM(numpyro.handlers.scale(model, 2.0))}, "unchanged"),
        ({"chains": 0}, "`chains` must be"),
        ({"start": {"rat": 1}}, "Did you mean `rate`"),
        ({"start": {"rate": -1}}, "outside its prior"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.fit(poisson_model, DATA, **options)


def test_samplers_are_compared():
    table = ej.compare_samplers(poisson_model, DATA, samplers=["dram", "auto"])
    assert table["agrees"].all()
    assert table.loc["auto", "iac"] < table.loc["dram", "iac"]
    dram = table.loc["dram"]
    assert dram["acceptance"] == pytest.approx(dram["acceptance_1"] + dram["acceptance_2"])
    # On a Gaussian, a proposal 2.4 times as wide is accepted at this rate.
    assert dram["acceptance_1"] == pytest.approx(2 / np.pi * np.arctan(2 / 2.4), abs=0.05)


def test_a_shifted_posterior_does_not_agree(result):
    from epijax.analysis._compare import comparison

    shifted = result.copy(deep=True)
    shifted["posterior"]["rate"] = shifted["posterior"]["rate"] + 0.3 * EXACT.std()
    assert list(comparison({"a": result, "b": shifted})["agrees"]) == [True, False]


def test_the_predictive_plot_shows_the_data_the_bands_and_the_truth(result):
    prediction = ej.predict(poisson_model, DATA, result, horizon=3)
    cases, deaths = ej.plot.predictive(prediction, truth={"cases": np.full(5, 47)}).axes
    lines = {line.get_label(): line.get_ydata() for line in cases.lines}
    np.testing.assert_array_equal(lines["data"], DATA["cases"])
    np.testing.assert_allclose(lines["median"], 47, atol=1.5)
    assert (len(lines["truth"]), len(cases.collections), deaths.get_ylabel()) == (5, 2, "deaths")
    assert len(ej.plot.predictive(prediction, "S", paths=7).axes[0].lines) == 7 + 1
