"""Every likelihood scores a range by its probability, and predictions are censored alike."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import epijax as ej
from epijax.analysis._backtest_scores import _censored
from epijax.analysis._replicates import Replicates
from epijax.inference.storage._identity import _data_parts
from epijax.inference.storage._stored_data import fitted_data
from epijax.output._report._html import Level
from epijax.output._report._misses import misses
from epijax.program._density import Density

COUNTS = np.random.default_rng(0).poisson(4, 100)
HIDDEN = ej.read_data(pd.DataFrame({"day": range(100), "y": np.where(COUNTS < 5, "<5", COUNTS)}))
MIXED = ej.Observations([1, 2, 3, 4], {"y": ["<5", 7, np.nan, "3-9"]})
# Nobody moves, so every way of running it has 6 people in I.
STILL = ej.Compartments(["I", "R"], {"recovery": ej.Flow("I", "R", lambda t, x, p: 0.0)})


def level(data):
    ej.observe("y", dist.Poisson(numpyro.sample("mean", dist.LogNormal(1, 1))), data)


def of_mixed(means):
    one, two, _, four = map(stats.poisson, np.broadcast_to(means, 4))
    return one.logcdf(4) + two.logpmf(7) + np.log(four.cdf(9) - four.cdf(2))


@pytest.fixture(scope="module")
def result():
    return ej.fit(level, HIDDEN, progress=False)


def test_suppressed_counts_give_the_exact_posterior(result):
    means = np.linspace(2, 7, 2001)
    logs = stats.lognorm.logpdf(means, 1, scale=np.e) + np.sum(COUNTS < 5) * stats.poisson.logcdf(
        4, means
    )
    logs += stats.poisson.logpmf(COUNTS[COUNTS >= 5, None], means).sum(axis=0)
    drawn = result["posterior"]["mean"].values
    # The posterior's sd is 0.22, and the ESS over 400.
    assert drawn.mean() == pytest.approx(np.average(means, weights=np.exp(logs)), abs=0.045)
    assert abs(drawn.mean() - COUNTS.mean()) < 0.3
    terms = result["log_likelihood"]["y"].values
    np.testing.assert_allclose(terms[..., np.argmin(COUNTS)], stats.poisson.logcdf(4, drawn))


def test_past_draws_are_censored_and_forecasts_are_not(result):
    prediction = ej.predict(level, HIDDEN, result, horizon=3, draws=400)
    draws = prediction["posterior_predictive"]
    reported, fell = draws["y"].values, draws["y_uncensored"].values
    np.testing.assert_array_equal(reported[..., :100], np.where(fell < 5, 2, fell)[..., :100])
    assert {0, 1, 2, 3, 4} <= set(reported[..., 100:].ravel())
    (bars,) = (
        x for x in ej.plot.predictive(prediction).axes[0].collections if x.get_label() == "range"
    )
    assert [bar[:, 1].tolist() for bar in bars.get_segments()] == [[0, 4]] * np.sum(COUNTS < 5)
    plt.close("all")


def test_a_stored_fit_keeps_its_ranges(result, tmp_path):
    ej.save(result, tmp_path / "fit.nc")
    stored = ej.load(tmp_path / "fit.nc")
    assert stored.attrs["epijax_format"] == 2
    assert fitted_data(stored).to_dataframe().equals(HIDDEN.to_dataframe())
    exact = ej.Observations(HIDDEN.times, {"y": HIDDEN["y"]})
    assert _data_parts(fitted_data(stored)) == _data_parts(HIDDEN) != _data_parts(exact)


def test_a_result_of_format_2_opens_with_its_ranges_and_spans():
    stored = ej.load(Path(__file__).parents[1] / "samples" / "fit-2.nc")
    table, rate = fitted_data(stored).to_dataframe(), stored["posterior"]["rate"].values
    assert table["positive"].tolist() == ["<5", 9, 6]
    assert (table.index - table["since"]).dt.days.tolist() == [6, 6, 2]
    terms = stored["log_likelihood"]["positive"].values
    np.testing.assert_allclose(terms[..., 0], stats.binom.logcdf(4, 30, rate))


def test_a_range_is_inside_any_band_that_it_overlaps():
    draws, bounds = np.random.default_rng(1).poisson(0.02, (400, 50)), np.tile([0.0, 4], (50, 1))
    assert [x.level for x in misses({"y": (bounds, draws)})] == [Level.PASSED]
    assert Level.FAILED in [x.level for x in misses({"y": (bounds, draws + 9)})]


def test_an_ode_a_renewal_model_and_a_filter_score_ranges():
    process = STILL.process({"I": 6}, lambda t, x, p: {"y": dist.Poisson(x.I)}, t0=0, dt=1.0)
    renewal = ej.Renewal([0, 1], 6.0, lambda t, x, p: {"y": dist.Poisson(x.infection)})
    for model in (
        lambda: ej.observe_ode(process, {}, MIXED),
        lambda: ej.observe_renewal(renewal, {"R": 1.0}, MIXED),
    ):
        found = jax.jit(lambda model=model: log_density(model, (), {}, {})[0])()
        assert found == pytest.approx(of_mixed(6.0))
    filtered = ej.particle_filter(process, {}, MIXED, particles=4)
    assert filtered.log_likelihood == pytest.approx(of_mixed(6.0))


def test_data_with_other_ranges_share_a_trace():
    other = ej.Observations([1, 2, 3, 4], {"y": [8, "<8", 1, 2]})
    assert Density(level, MIXED).fingerprint == Density(level, other).fingerprint


def test_what_cannot_score_a_range_refuses_it():
    pairs = ej.Observations([1, 2], {"y": [[1, "<5"], [2, 3]]})
    for model, data, message in (
        (
            lambda d: ej.observe("y", dist.Multinomial(5, np.ones(2) / 2), d),
            pairs,
            "<5.*row 1.*own",
        ),
        (lambda d: ej.observe("y", dist.Binomial(2, 0.5), d), MIXED, "3 to 9.*nothing in that"),
        (lambda d: numpyro.sample("y", dist.Poisson(2.0), obs=d["y"]), pairs, "ej.observe"),
        (ej.models.cumulative_seir(population=1e4), MIXED, "<5.*row 1.*to_counts"),
    ):
        with pytest.raises(ej.EpijaxError, match=message):
            ej.predict(model, data, dry_run=True)


def test_numpyros_censored_distributions_are_drawn_censored():
    values = np.array([4.1, 2.8, 0.6, 0.5, 0.5])
    pairs = np.array([[4.1, 4.1], [2.8, 2.8], [0.6, 0.6], [0, 0.5], [-0.2, 0.2]])
    series = {"left": values, "right": -values, "pair": pairs, "ode": values, "plain": values}
    data = ej.Observations(np.arange(5), series | {"filter": values})

    def under(name):
        def observe(t, x, p):
            return {name: dist.LeftCensoredDistribution(dist.Normal(x.I - 6), p[name] <= 0.5)}

        return STILL.process({"I": 6}, observe, dt=1.0)

    def model(data):
        normal, low = dist.Normal(np.zeros(len(data))), data["left"] <= 0.5
        ej.observe("left", dist.LeftCensoredDistribution(normal, low), data)
        ej.observe("right", dist.RightCensoredDistribution(normal, low), data)
        ej.observe("pair", dist.IntervalCensoredDistribution(normal, data.times == 3, False), data)
        numpyro.sample("plain", dist.LeftCensoredDistribution(normal, low), obs=data["plain"])
        ej.observe_ode(under("ode"), {}, data)
        ej.observe_filtered(under("filter"), {}, data)

    draws = ej.predict(model, data, draws=200, horizon=1)["prior_predictive"]
    for name, sign in {"left": 1, "right": -1, "ode": 1, "plain": 1, "filter": 1}.items():
        drawn = sign * draws[name].values[0]
        assert (drawn[:, :5].min(axis=0) == 0.5).all(), name
        assert np.mean(drawn[:, :5] == 0.5) == pytest.approx(stats.norm.cdf(0.5), abs=0.06)
        assert drawn[:, 5].min() < -1
    last = draws["pair"].values[0, :, 4]
    inside = (last == pairs[4]).all(axis=1)
    assert inside.any() and (np.abs(last[~inside]) > 0.2).all()


def test_a_backtest_scores_forecasts_as_they_would_have_been_reported():
    data = ej.Observations([1, 2, 3, 4], {"y": ["<5", 7, 6, "10-19"]})
    paths = np.array([[0.0, 12], [5, 9], [11, 4]])
    # `<5` overlaps no report, so it holds on every row. So does 10-19, which 14 stands for.
    assert _censored(paths, data, "y", (np.array([2, 3]),)).tolist() == [[2, 14], [5, 9], [14, 2]]
    data = ej.Observations([1, 2, 3, 4], {"y": [3, 12, "<5", "10-19"]})
    assert _censored(paths, data, "y", (np.array([2, 3]),)).tolist() == [[2, 14], [5, 9], [11, 4]]


def test_data_simulated_for_calibration_have_ranges_of_their_own():
    replicates = Replicates(level, HIDDEN, 4, 0)
    for run in range(4):
        cells = replicates.data(run).to_dataframe()["y"]
        assert all(cell == "<5" or cell >= 5 for cell in cells)
        hidden = stats.poisson.cdf(4, replicates.truth(run)["mean"])
        assert np.mean(cells == "<5") == pytest.approx(hidden, abs=0.2)  # 4 standard errors
