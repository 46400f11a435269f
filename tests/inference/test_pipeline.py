"""A batch through the one pipeline: each fit is right, and goes as it would alone."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from samplers.chain_checks import assert_mean
from scipy import stats
from small_fits import DATA, assert_same_draws, filtered, series

import epijax as ej
from epijax.inference.batch import _executors
from epijax.methods.kernels._independence import Independence
from epijax.program._density import Density
from epijax.program._target import Resources, Target
from epijax.runtime._compile import Program
from epijax.runtime._seeds import NO_KEY

SCALE = {"rate": 1.0}


def counts(data):
    rate = numpyro.sample("rate", dist.Gamma(2.0, SCALE["rate"]))
    numpyro.deterministic("twice", 2 * rate)
    ej.observe("y", dist.Poisson(rate), data)


COUNTS = {k: series(*np.random.default_rng(k).poisson(k % 4, 4)) for k in range(60)}


@pytest.fixture(scope="module")
def fits():
    return ej.fit_many(counts, COUNTS, ess=400)


def test_skewed_posteriors_are_the_conjugate_ones(fits):
    rows = fits.summary.xs("rate", level="parameter")
    exact = stats.gamma([2 + data["y"].sum() for data in COUNTS.values()], scale=1 / 5)
    scores = (rows["mean"] - exact.mean()) / exact.std() * np.sqrt(rows["ess_bulk"])
    assert abs(scores.mean()) < 4 / 60**0.5 and 0.65 < scores.std() < 1.35
    assert np.mean(exact.cdf(rows["eti90_lb"])) == pytest.approx(0.05, abs=0.005)
    assert rows["ess_bulk"].min() >= 400 and rows["r_hat"].max() < 1.01
    result = fits[7]
    draws = result.posterior["rate"].values
    assert result.attrs["attempts"] == "independence: gave these draws"
    assert fits.summary.loc[(7, "twice"), "mean"] == pytest.approx(2 * draws.mean())
    np.testing.assert_allclose(
        result.log_likelihood["y"], stats.poisson.logpmf(COUNTS[7]["y"], draws[..., None])
    )


def test_a_result_depends_on_neither_its_batch_nor_where_it_ran(fits, tmp_path):
    class Elsewhere(Executor):
        def submit(self, function, *arguments):
            (future := Future()).set_result(pickle.loads(pickle.dumps(function(*arguments))))
            return future

    some = {k: COUNTS[k] for k in (9, 7)}
    for options in ({}, {"executor": Elsewhere()}, {"out": tmp_path}):
        assert_same_draws(ej.fit_many(counts, some, ess=400, **options)[7], fits[7])
    assert ej.fit_many(counts, some, ess=400, out=tmp_path)._unchanged == 2


def test_a_result_built_late_is_of_the_model_and_the_data_as_they_were(fits, monkeypatch):
    data = {6: COUNTS[6], 7: series(*COUNTS[7]["y"])}
    late = ej.fit_many(counts, data, ess=400)
    monkeypatch.setitem(SCALE, "rate", 50.0)
    data[7]["y"][:] = 0
    assert_same_draws(pickle.loads(pickle.dumps(late))[7], fits[7])


def test_each_data_set_is_checked_though_the_model_is_traced_once():
    data = {"good": COUNTS[1], "negative": series(1, -2, 0, 1), "half": series(1, 0.5, 0, 1)}
    with pytest.warns(ej.EpijaxWarning, match="2 of 3"):
        failures = ej.fit_many(counts, data, ess=400).failures
    assert "is -2 on" in failures["negative"] and "whole numbers" in failures["half"]


def test_a_data_set_is_held_to_its_own_limits_and_told_its_own_values():
    def positives(data):
        share = numpyro.sample("share", dist.Beta(2.0, 2.0))
        ej.observe("y", dist.Binomial(data["tested"][0], share), data)

    given = {"small": (10, 4), "big": (100, 40), "bad": (20, 44)}
    data = {k: ej.Observations([0], {"tested": [n], "y": [y]}) for k, (n, y) in given.items()}
    with ThreadPoolExecutor(1) as pool, pytest.warns(ej.EpijaxWarning, match="1 of 3"):
        fits = ej.fit_many(positives, data, ess=400, executor=pool)
    assert list(fits.failures) == ["bad"] and "44" in fits.failures["bad"]


def test_each_fit_of_a_batch_has_its_own_modes():
    def squared(data):
        x = numpyro.sample("x", dist.Normal(0.3, 2.0))
        ej.observe("y", dist.Normal((x - 1) ** 2, 0.3), data)

    with pytest.warns(ej.EpijaxWarning, match="1 of 2.*`two`.*pool 2 separate modes"):
        fits = ej.fit_many(squared, {"one": series(-2.0, -2.0), "two": series(9.0, 9.0)}, ess=1000)
    assert ["2 modes" in fit.attrs["sampler_description"] for fit in fits.values()] == [False, True]
    near, far = stats.norm.pdf([-2, 4], 0.3, 2.0)
    assert np.mean(fits["two"].posterior["x"] > 1) == pytest.approx(far / (near + far), abs=0.05)


def test_ctrl_c_ends_a_slice_at_its_next_call(monkeypatch):
    call, answered = Target.terms, []

    def interrupted(self, *arguments):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        self.resources.stopped.wait(30)
        answered.append(call(self, *arguments))

    monkeypatch.setattr(Target, "terms", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ej.fit_many(counts, {1: COUNTS[1]})
    assert not answered


def test_a_crash_in_a_batch_is_reported_and_not_hidden_by_another_path(monkeypatch):
    def crash(*_):
        raise RuntimeError("a lane broke")

    monkeypatch.setattr(Independence, "advance", crash)
    with pytest.warns(ej.EpijaxWarning, match="3 of 3.*RuntimeError: a lane broke"):
        assert not ej.fit_many(counts, {k: COUNTS[k] for k in range(3)})


def test_a_batch_has_the_attributes_and_the_cautions_of_one_fit():
    def heavy(data):
        numpyro.sample("tail", dist.LogNormal(0.0, 3.0))
        counts(data)

    with pytest.warns(ej.ModelWarning, match="`tail` has a heavy tail"):
        alone = ej.fit(heavy, COUNTS[1], progress=False)
    with pytest.warns(ej.EpijaxWarning, match="`tail` has a heavy tail"):
        batch = ej.fit_many(heavy, {1: COUNTS[1]})
    assert "heavy tail" in batch.summary.loc[(1, "tail"), "message"]
    assert batch[1].attrs.keys() - alone.attrs.keys() == {"batch_record"}
    assert batch[1].sample_stats.keys() == alone.sample_stats.keys()
    assert batch[1].attrs["sampler_description"] == alone.attrs["sampler_description"]


def test_only_the_hard_fits_go_on_to_the_next_attempt():
    def tailed(data):
        # With 100 degrees of freedom it is normal. With one, no Student-t of ours covers it.
        x = numpyro.sample("x", dist.Normal(0.0, 30.0))
        numpyro.factor("y", dist.StudentT(data["y"][0], 0.0, 0.1).log_prob(x))

    with warnings.catch_warnings(action="ignore", category=ej.EpijaxWarning):
        fits = ej.fit_many(tailed, {"normal": series(100.0), "heavy": series(1.0)}, ess=400)
    assert fits["normal"].attrs["sampler"] == "independence"
    assert "ridge" not in fits["heavy"].attrs["sampler_description"]
    first, second, *_ = fits["heavy"].attrs["attempts"].splitlines()
    assert first.startswith("independence: ") and second.startswith("DRAM on a mixture")
    assert_mean(np.abs(fits["heavy"].posterior["x"].values) < 0.1, 0.5, least_ess=200)


def hierarchy(data):
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    each = numpyro.sample("each", dist.Normal(0.0, scale).expand([len(data)]))
    ej.observe("y", dist.Normal(each, 1.0), data)


def test_hierarchies_in_a_batch_match_quadrature_and_other_values_compile_no_model(monkeypatch):
    quantiles, scales = stats.norm.ppf((np.arange(12) + 0.5) / 12), np.linspace(5e-4, 6, 6000)
    data = {sd: series(*quantiles * np.hypot(1, sd)) for sd in (0.0, 0.7, 2.0, 3.0)}
    ej.fit_many(hierarchy, {0.0: data[0.0]}, sampler="nuts", ess=400)
    compiled, init = [], Program.__init__
    monkeypatch.setattr(
        Program,
        "__init__",
        lambda s, f, *a, **k: compiled.append(f.__name__) or init(s, f, *a, **k),
    )
    for sampler in ("nuts", "auto"):
        fits = ej.fit_many(hierarchy, data, sampler=sampler, ess=400)
        for sd, own in data.items():
            logs = stats.norm.logpdf(own["y"], 0, np.hypot(scales, 1)[:, None]).sum(axis=1)
            exact = np.average(scales, weights=np.exp(logs - logs.max() - scales**2 / 2))
            assert_mean(fits[sd].posterior["scale"].values, exact, least_ess=300)
    assert not {"in_turn", "side_by_side", "chunk", "traced"} & set(compiled)


@pytest.mark.filterwarnings("ignore:. of 20000 draws diverged")
def test_textbook_nuts_goes_down_a_funnel_past_the_tables_without_diverging():
    data = series(*stats.norm.ppf((np.arange(12) + 0.5) / 12))
    result = ej.fit(hierarchy, data, sampler="nuts", target_acceptance=0.9, draws=5000)
    scale, diverging = result.posterior["scale"].values, result.sample_stats["diverging"].values
    # Whatever the seed, about one draw in 20,000 diverges at an ordinary scale.
    assert scale.min() < 1e-3 and not diverging[scale < 0.01].any()


@pytest.mark.parametrize("seed", [5, 7])
def test_a_gently_curved_ridge_is_followed_to_its_far_end(seed):
    def reported():
        share = numpyro.sample("share", dist.Beta(1.0, 1.0))
        size = numpyro.sample("size", dist.LogNormal(6.0, 2.0))
        numpyro.sample("cases", dist.Poisson(share * size), obs=500)

    # The product is all but known, so the share has the size's prior at 500 / share.
    shares = np.linspace(1e-5, 1, 10_000)
    weights = stats.norm.pdf(np.log(500 / shares), 6.0, 2.0)
    drawn = ej.fit(reported, seed=seed).posterior["share"].values
    assert_mean(drawn < 0.137, np.average(shares < 0.137, weights=weights), least_ess=300)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_tail_that_one_attempt_saw_is_not_forgotten_by_the_next(seed):
    with warnings.catch_warnings(action="ignore", category=ej.ModelWarning):  # of a heavy tail
        result = ej.fit(lambda: numpyro.sample("x", dist.Cauchy()), seed=seed)
    assert_mean(np.abs(result.posterior["x"].values) > 30, 2 * stats.cauchy.sf(30), least_ess=200)


def test_an_error_in_python_code_fails_only_the_data_set_that_raised_it():
    def checked(mean, first):
        if np.asarray(first) > 50:  # JAX would take far longer over each comparison
            raise ValueError("too many")
        return mean

    def model(data):
        mean = numpyro.sample("mean", dist.Normal())
        mean = jax.pure_callback(checked, mean, mean, data["y"][0], vmap_method="sequential")
        ej.observe("y", dist.Normal(mean, 1.0), data)

    data = {k: series(float(k), 1.0) for k in (1, 99, 2, 3, 4, 5)}
    with pytest.warns(ej.EpijaxWarning, match="too many"):
        fits = ej.fit_many(model, data, ess=400)
    assert list(fits.failures) == [99] and len(fits) == 5


def test_in_32_bits_an_ode_is_approximated_well_enough_for_importance_sampling():
    script = """
import epijax as ej
model = ej.models.sir(priors={"initial_infected": 1.0})
result = ej.fit(model, ej.datasets.boarding_school(), sampler="laplace")
assert result.posterior["R0"].dtype == "float32" and result.attrs["importance_ess"] > 1000
"""
    variables = os.environ | {"JAX_ENABLE_X64": "0"}
    subprocess.run([sys.executable, "-c", script], env=variables, check=True, timeout=300)


def test_particle_mcmc_in_a_batch_is_the_kalman_filters():
    data = {k: series(*np.cumsum(np.random.default_rng(k).normal(k - 1, 1, 4))) for k in range(3)}
    fits, steps = ej.fit_many(filtered, data, ess=400), np.arange(4)
    for name, own in data.items():
        weights = np.linalg.solve(np.minimum.outer(steps, steps) + np.eye(4), steps)
        exact = weights @ own["y"] / (1 + weights @ steps)
        assert_mean(fits[name].posterior["drift"].values, exact, least_ess=300)


def test_target_acceptance_is_refused_where_there_is_no_nuts():
    with pytest.raises(ej.EpijaxError, match="`target_acceptance` is for NUTS"):
        ej.fit(filtered, DATA, target_acceptance=0.95)


def test_arviz_in_other_processes_gives_the_same_summary(fits, monkeypatch):
    monkeypatch.setattr(_executors, "usable_cores", lambda: 3)
    monkeypatch.setattr(_executors, "_FITS_A_CHECKER", 30)
    with _executors._checkers(len(COUNTS), 3, False) as pool:
        assert pool is not None
    pd.testing.assert_frame_equal(ej.fit_many(counts, COUNTS, ess=400).summary, fits.summary)


def test_a_file_from_a_batch_holds_its_result_and_nothing_of_another(fits, tmp_path):
    stored = ej.fit_many(counts, {k: COUNTS[k] for k in (7, 9)}, ess=400, out=tmp_path)
    ej.save(fits[9], tmp_path / "plain.nc")
    found, plain = stored[9], ej.load(tmp_path / "plain.nc")
    for result in (found, plain):
        result.attrs = {n: x for n, x in result.attrs.items() if not n.endswith("_time")}
    xr.testing.assert_identical(found, plain)
    for own, other in ((7, 9), (9, 7)):
        content = (tmp_path / f"{own}.nc").read_bytes()
        assert (
            f'"name": "{own}"'.encode() in content and f'"name": "{other}"'.encode() not in content
        )


def decay(data):
    rate, day = (numpyro.sample(name, dist.Normal()) for name in ("rate", "day"))
    flows = {
        "recovery": ej.Flow("I", None, lambda t, x, p: p.rate),
        "import": ej.Event(None, "I", 50.0, at=4.0),
    }
    process = ej.Compartments(["I"], flows).process(
        {"I": 100.0}, lambda t, x, p: {"y": dist.Normal(x.I, 1.0)}, t0=-3.0
    )
    ej.observe_ode(process, {"rate": ej.steps([rate, 2 * rate], at=[day])}, data)


def test_fixed_steps_give_the_closed_form_or_say_that_they_cannot():
    times = np.arange(0.0, 8.0, 2.0)

    def left(start, rate=0.1, day=2.6):
        return np.exp(-rate * (times - start + np.maximum(times - max(day, start), 0)))

    exact = 100 * left(-3.0) + 50 * (times >= 4) * left(4.0)
    density = Density(decay, ej.Observations(times, {"y": exact + 1}))
    terms = jax.jit(density.fixed_step_terms.__call__)
    found = terms(np.array([0.1, 2.6]), NO_KEY, density.arguments).log_likelihood
    assert found == pytest.approx(4 * stats.norm.logpdf(1.0), abs=1e-4)
    assert np.isnan(terms(np.array([2.0, 2.6]), NO_KEY, density.arguments).log_likelihood)

    # A batch's target has the adaptive solver take over there.
    positions = np.array([[[0.1, 2.6], [2.0, 2.6]]])
    found = Target([density], Resources(batch=True)).log_density(np.zeros(1, int), positions)
    np.testing.assert_allclose(found[0], density.evaluate(positions[0]).log_density, atol=1e-4)
