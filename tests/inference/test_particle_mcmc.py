import functools

import arviz_stats as azs
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import stochastic_problems as problems
from filter_accuracy import autoregression_model, exact_posterior
from monte_carlo import assert_moments
from scipy import optimize, stats

import epijax as ej

DATA = problems.autoregression_data()


@pytest.mark.parametrize("sampler", ["auto", functools.partial(ej.DRAM, stages=3, shrink=0.5)])
def test_it_is_exact_with_ten_particles(sampler):
    result = ej.fit(autoregression_model, DATA, sampler=sampler, draws=6000, progress=False)
    mean, sd, levels = exact_posterior(DATA)
    assert_moments(result, {"a": (mean, sd)}, slack=0)
    paths = azs.summary(result, group="states", var_names=["level"], round_to="none")
    assert np.all(np.abs(paths["mean"] - levels) < 4.5 * paths["mcse_mean"])
    assert "log_likelihood" not in result.children


def test_other_samplers_are_refused_with_the_reason():
    with pytest.raises(ej.ModelError, match="no gradient"):
        ej.fit(autoregression_model, DATA, sampler="nuts")
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(autoregression_model), num_warmup=1, num_samples=1)
    with pytest.raises(ej.ModelError, match="only under `ej.fit`"):
        mcmc.run(jax.random.key(0), DATA)


def test_a_noisy_filter_is_reported_with_its_weakest_row():
    outlying = ej.Observations(DATA.times, {"y": np.where(DATA.times == 9, 12.0, DATA["y"])})
    with pytest.warns(ej.ConvergenceWarning, match="standard deviation of .* weakest on time 9"):
        ej.fit(autoregression_model, outlying, draws=50, progress=False)


# Arrivals pass through a stay of two stages, and are reported daily and, exactly, weekly.
CLINIC = ej.Compartments(
    ["I", "R"],
    {
        "entry": ej.Flow(None, "I", lambda t, x, p: p.rate),
        "exit": ej.Flow("I", "R", lambda t, x, p: 0.15, stages=2),
    },
).process(
    {},
    lambda t, x, p: {"daily": dist.Poisson(x.entry), "weekly": dist.Binomial(x.entry, 1.0)},
    t0=-1.0,
    dt=1,
)


def clinic(data):
    params = {"rate": numpyro.sample("rate", dist.Gamma(20.0, 4.0))}
    ej.observe_filtered(CLINIC, params, data, particles=100)


def clinic_data(week=35):
    weekly = np.where(np.arange(10) == 6, week, np.nan)
    series = {"daily": [5, 4, 6, 5, 3, 7, 5, 9, 11, 12], "weekly": weekly}
    return ej.Observations(pd.date_range("2021-01-01", periods=10), series, periods={"weekly": 7})


@pytest.fixture(scope="module")
def fitted():
    return ej.fit(clinic, clinic_data(), draws=500, progress=False)


@pytest.fixture(scope="module")
def future(fitted):
    return ej.predict(clinic, clinic_data(), fitted, horizon=5)["posterior_predictive"]


def test_each_forecast_goes_on_from_its_own_path(fitted, future):
    states = fitted["states"]
    I, entry, exit, weekly = (future[name].values for name in ("I", "entry", "exit", "weekly"))
    np.testing.assert_array_equal(I[..., :10], states["I"])
    np.testing.assert_array_equal(np.diff(I), (entry - exit)[..., 1:])
    assert np.all(weekly[..., 6] == 35)
    # The second week began three days before the data ended.
    np.testing.assert_array_equal(weekly[..., 13], entry[..., 7:14].sum(axis=-1))
    assert np.isnan(np.delete(weekly, [6, 13], axis=-1)).all()
    # Only those in the second stage can leave.
    surprise = (exit[..., 10] - states["_I (stage 2)"].values * -np.expm1(-0.3)).ravel()
    assert abs(surprise.mean()) < 4 * stats.sem(surprise)
    noise = (future["daily"].values - entry)[..., 12].ravel()
    assert noise.var() == pytest.approx(entry[..., 12].mean(), rel=0.15)


def test_a_scenario_is_paired(fitted, future):
    closed = ej.Scenario({"rate": 0.0}, start="2021-01-13")
    other = ej.predict(clinic, clinic_data(), fitted, horizon=5, scenario=closed)
    other = other["posterior_predictive"]
    np.testing.assert_array_equal(other["I"][..., :13], future["I"][..., :13])
    np.testing.assert_array_equal(other["daily"][..., :13], future["daily"][..., :13])
    assert not other["entry"][..., 13:].any()


def test_a_scenario_within_the_data_keeps_each_draws_stages_and_windows(fitted, future):
    pause = ej.Scenario({"rate": 0.0}, start="2021-01-05", end="2021-01-06")
    other = ej.predict(clinic, clinic_data(), fitted, horizon=5, scenario=pause)
    I, entry, exit, weekly = (
        other["posterior_predictive"][name].values for name in ("I", "entry", "exit", "weekly")
    )
    missed = future["entry"].values[..., 5]
    np.testing.assert_array_equal(entry, future["entry"] * (np.arange(15) != 5))
    np.testing.assert_array_equal(weekly[..., 6], 35 - missed)
    np.testing.assert_array_equal(np.diff(I), (entry - exit)[..., 1:])
    # The missed arrivals would have taken two days to leave, and then left as two stages do.
    np.testing.assert_array_equal(exit[..., :7], future["exit"][..., :7])
    staying = stats.binom.cdf(1, 9, -np.expm1(-0.3))
    fewer = future["I"].values[..., 14] - I[..., 14]
    assert fewer.mean() == pytest.approx(staying * missed.mean(), rel=0.15)

    earlier = fitted.copy()
    earlier["states"] = fitted["states"].dataset.drop_vars(["_filter_seed", "_line_of_descent"])
    with pytest.raises(ej.ModelError, match="end on 2021-01-10. This fit is from an earlier"):
        ej.predict(clinic, clinic_data(), earlier, scenario=pause)


def test_a_forecast_from_other_data_is_refused(fitted):
    with pytest.raises(ej.ModelError, match="paths have 10 rows, but these data have 13"):
        ej.predict(clinic, clinic_data()._extended(3), fitted)


def test_the_prior_is_simulated_from_the_start():
    prior = ej.predict(clinic, clinic_data())["prior_predictive"]
    week = prior["weekly"].values[0, :, 6]
    assert abs(week.mean() - 35) < 4 * stats.sem(week)


def test_data_that_no_particle_fits_are_refused_with_the_date(fitted):
    with pytest.raises(ej.ModelError, match="none of 100 particles fits the data on 2021-01-07"):
        ej.fit(clinic, clinic_data(week=600), progress=False)


def test_iterated_filtering_finds_the_kalman_filters_maximum():
    data = problems.autoregression_data(60)
    shifted = ej.StateSpaceModel(
        lambda p: {"level": dist.Normal(0.0, 1.0), "offset": p.offset},
        problems.autoregression.step,
        lambda t, x, p: {"y": dist.Normal(x.level + x.offset, p.sd)},
    )

    def height(a, sd, offset):
        return problems.kalman(data["y"] - offset, a, sd)[0].sum()

    best = -optimize.minimize(lambda x: -height(*x), [0.5, 1.0, 0.0], method="Nelder-Mead").fun
    estimate = {"a": dist.Uniform(0, 1), "sd": dist.LogNormal(), "offset": dist.Normal()}
    starts = [{"a": 0.1, "sd": 3.0, "offset": 2.0}, {"a": 0.95, "sd": 0.3}]
    found = ej.iterated_filter(shifted, {}, data, estimate, start=starts, scale=0.05, iterations=50)
    assert height(**starts[0]) < best - 30
    assert height(**found.params) > best - 0.3
    error = found.table["standard_error"].iloc[0]
    assert found.log_likelihood == pytest.approx(height(**found.params), abs=5 * error)
    assert len(found.trace) == 100
    with pytest.raises(ej.EpijaxError, match="outside its distribution"):
        ej.iterated_filter(shifted, {}, data, estimate, start=[{"a": 1.5}])


def test_a_ridge_is_straightened_and_the_particles_are_chosen():
    noisy = ej.StateSpaceModel(
        {"z": dist.Normal(0.0, 0.3)},
        lambda t, x, p: {"z": dist.Normal(0.0, 0.3)},
        lambda t, x, p: {"y": dist.Normal(jnp.log(p.a * p.b) + x.z, 0.04)},
    )

    def model(data):
        params = {name: numpyro.sample(name, dist.Uniform(0.0, 10.0)) for name in "ab"}
        ej.observe_filtered(noisy, params, data, particles="auto")

    y = np.random.default_rng(0).normal(1.0, 0.3, 20)
    result = ej.fit(model, ej.Observations(range(20), {"y": y}), ess=400, progress=False)
    assert "logarithms" in result.attrs["sampler_description"]
    assert 64 < result.attrs["particles"] <= 1024 and result.posterior.sizes["draw"] < 1500
    a, b = np.meshgrid(*[np.linspace(0.005, 9.995, 1000)] * 2)
    weights = stats.norm.pdf(np.log(a * b), y.mean(), np.hypot(0.3, 0.04) / 20**0.5)
    mean = np.average(a, weights=weights)
    assert_moments(result, {"a": (mean, np.average((a - mean) ** 2, weights=weights) ** 0.5)})
