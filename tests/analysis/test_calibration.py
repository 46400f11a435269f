from contextlib import contextmanager

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample
from scipy import stats

import epijax as ej
from epijax.analysis._calibration import judge
from epijax.analysis._replicates import Replicates

DATA = ej.Observations(np.arange(5.0), {"y": [0.3, np.nan, 0.1, -0.4, 0.2]})
QUICK = {"runs": 20, "chains": 1, "warmup": 100, "draws": 500, "progress": False}


def model(data):
    mean = sample("mean", dist.Normal(0.0, 1.0))
    ej.observe("y", dist.Normal(mean, 0.5), data, independent=True)
    sample("survey", dist.Normal(mean, 0.2), obs=7.0)


@contextmanager
def counted_compilations():
    seen = []

    def listen(event, duration, **_):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module")
def calibration():
    with counted_compilations() as compilations:
        found = ej.check_calibration(model, DATA, sampler="dram", **QUICK)
    assert 0 < len(compilations) < QUICK["runs"]
    return found


def test_a_right_sampler_passes(calibration):
    assert calibration.passed and not calibration.skipped
    assert list(calibration.table.index) == ["mean", "log_likelihood"]
    assert str(calibration).startswith("Calibrated: in 20 runs")
    figure = ej.plot.ranks(calibration)
    assert [ax.get_title() for ax in figure.axes] == ["mean", "log_likelihood"]
    plt.close(figure)


def test_a_stopped_calibration_resumes_to_the_same_ranks(calibration, tmp_path):
    def run():
        return ej.check_calibration(model, DATA, sampler="dram", out=tmp_path, **QUICK)

    run()
    (tmp_path / "7.nc").unlink()
    kept = {path: path.stat().st_ino for path in tmp_path.glob("*.nc")}
    assert run().ranks.equals(calibration.ranks) and (tmp_path / "7.nc").exists()
    assert len(kept) == 19 and kept == {path: path.stat().st_ino for path in kept}


def test_a_sampler_that_ignores_the_data_is_caught_by_the_likelihood():
    def deaf(model):
        return numpyro.infer.BarkerMH(handlers.block(model, hide=["y", "survey"]))

    with counted_compilations() as compilations:
        calibration = ej.check_calibration(model, DATA, sampler=deaf, **QUICK)
    assert len(compilations) < QUICK["runs"]
    assert not calibration.passed
    assert list(calibration.table["problem"] != "") == [False, True]


def test_simulated_data_keep_their_gaps_and_reach_every_site():
    replicates = Replicates(model, DATA, 3, 0)
    data, mean = replicates.data(2), replicates.truth(2)["mean"]
    np.testing.assert_array_equal(np.isnan(data["y"]), np.isnan(DATA["y"]))
    survey = handlers.trace(handlers.seed(replicates.model, 0)).get_trace(data)["survey"]["value"]
    assert abs(survey - mean) < 1
    expected = np.nansum(stats.norm.logpdf(data["y"], mean, 0.5))
    expected += stats.norm.logpdf(survey, mean, 0.2)
    assert replicates.log_likelihood(2) == pytest.approx(expected)


def test_a_filtered_series_is_simulated():
    decay = ej.Compartments(["I"], {"recovery": ej.Flow("I", None, lambda t, x, p: p.gamma)})
    process = decay.process({"I": 5000}, lambda t, x, p: {"y": dist.Poisson(x.I)}, dt=0.1)

    def filtered(data):
        gamma = sample("gamma", dist.Uniform(0.1, 0.3))
        ej.observe_filtered(process, {"gamma": gamma}, data, particles=50)

    replicates = Replicates(filtered, ej.Observations([0, 1, 2], {"y": [3, 2, 1]}), 2, 0)
    means = 5000 * np.exp(-replicates.truth(0)["gamma"] * np.arange(3))
    np.testing.assert_allclose(replicates.data(0)["y"], means, atol=4 * np.sqrt(5000))
    assert replicates.log_likelihood(0) is None


def test_each_fault_is_named():
    z = np.random.default_rng(0).normal(size=(5, 200))
    errors = {"": z[0], "draws too low": z[1] + 0.5, "draws too high": z[2] - 0.5}
    errors |= {"posterior too narrow": 1.5 * z[3], "posterior too wide": 0.6 * z[4]}
    table = judge(pd.DataFrame(errors).apply(stats.norm.cdf))
    assert list(table["problem"]) == list(errors)


def test_p_values_of_uniform_ranks_are_uniform():
    p_values = judge(pd.DataFrame(np.random.default_rng(1).random((30, 500))))["p_value"]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_what_cannot_be_simulated_is_refused():
    def with_factor():
        numpyro.factor("fit", -(sample("a", dist.Normal(0.0, 1.0)) ** 2))

    with pytest.raises(ej.ModelError, match="numpyro.factor` `fit`"):
        ej.check_calibration(with_factor)
    with pytest.raises(ej.EpijaxError, match="20 or more"):
        ej.check_calibration(model, DATA, runs=5)
