import errno
import functools
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import totals
import xarray as xr
from monte_carlo import assert_moments
from small_fits import (
    DATA,
    assert_same_draws,
    exact_level,
    filtered,
    level,
    product,
    series,
    walk,
    walks,
)

import epijax as ej
from epijax.inference.storage import _checkpoint, _identity
from epijax.methods import _chains, _plan, _runner
from epijax.methods.kernels._nuts import NUTS
from epijax.runtime._jaxprs import Traced

pytestmark = pytest.mark.filterwarnings("ignore::epijax.ConvergenceWarning")
TESTS = Path(__file__).resolve().parents[1]
fit = functools.partial(ej.fit, progress=False)
LENGTHS = {"chains": 2, "warmup": 1000, "draws": 1000}
KILLED = {"dram": (level, "dram"), "nuts": (level, "nuts"), "particles": (filtered, "auto")}
# It writes after every iteration, so that the kill may well come in the middle of a write.
CHILD = f"""
import sys, threading, small_fits, epijax as ej
from epijax.inference.storage import _checkpoint
from epijax.methods.kernels import _kernel
_kernel._CHUNK_SECONDS, _checkpoint._LEAST_SECONDS, _checkpoint._MOST_SHARE = 0, 0, 1e9
together, begin = threading.Barrier(3), _checkpoint.Checkpoint.begin
_checkpoint.Checkpoint.begin = lambda *given: (together.wait(), begin(*given))
for name, model, sampler in {[(n, m.__name__, s) for n, (m, s) in KILLED.items()]}:
    options = dict({LENGTHS}, sampler=sampler, checkpoint=f"{{sys.argv[1]}}/{{name}}")
    given = getattr(small_fits, model), small_fits.DATA
    threading.Thread(target=ej.fit, args=given, kwargs=options, daemon=True).start()
while threading.active_count() > 1:
    threading.Event().wait(0.1)
"""


def done(path):
    return _checkpoint.read(path)[0]["done"] if path.exists() else -1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


@pytest.fixture
def after_chunks(monkeypatch):
    """Chunks of at most 350 iterations, each written, and then a call of the hook."""
    chunk, keep = _runner.Chunk, _checkpoint.Checkpoint.keep

    def install(hook):
        def short(fit, state, keys, first, most, warmup):
            # A chunk ends with warm-up, so that some do.
            return chunk(
                fit, state, keys, first, min(most, 350, max(warmup - first, 0) or 350), warmup
            )

        def kept(self, fit):
            keep(self, fit)
            hook(fit.chains.at.done)

        monkeypatch.setattr(_runner, "Chunk", short)
        monkeypatch.setattr(_checkpoint.Checkpoint, "keep_if_due", kept)

    return install


def test_a_process_killed_in_warm_up_resumes_to_the_draws_of_an_unbroken_run(tmp_path):
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)])}
    with subprocess.Popen([sys.executable, "-c", CHILD, tmp_path], env=variables) as child:
        try:
            deadline = time.monotonic() + 600
            while min(done(tmp_path / name) for name in KILLED) < 60:
                assert child.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
        finally:
            child.kill()
    for name, (model, sampler) in KILLED.items():
        assert 60 <= done(tmp_path / name) < LENGTHS["warmup"]
        resumed = fit(model, DATA, sampler=sampler, checkpoint=tmp_path / name, **LENGTHS)
        assert_same_draws(resumed, fit(model, DATA, sampler=sampler, **LENGTHS))


@pytest.mark.parametrize(
    "case", ["default", "to an ESS", "fallback", "ridge", "particles", "totals"]
)
def test_every_kind_of_fit_resumes_from_any_chunk(case, path, after_chunks, monkeypatch):
    model, data, options = {
        "default": (level, DATA, {}),
        "to an ESS": (level, DATA, {"sampler": "dram", "ess": 3000}),
        "fallback": (level, DATA, {"ess": 2500}),
        "ridge": (product, DATA, {"draws": 400}),
        "particles": (filtered, DATA, {"draws": 200, "thin": 3}),
        "totals": (
            totals.model_with(),
            totals.dated(totals.outbreaks(1)[0, :20]),
            {"draws": 200, "warmup": 100},
        ),
    }[case]
    monkeypatch.setattr(_chains, "_MOST_BYTES", 1)  # so that it thins as it goes
    if case == "fallback":
        monkeypatch.setattr(_plan, "_INDEPENDENCE", _plan._INDEPENDENCE._replace(patience=200))
        monkeypatch.setattr(_plan, "_MIXTURE_DRAM", _plan._MIXTURE_DRAM._replace(patience=200))
    copies = []
    after_chunks(lambda _: copies.append(path.read_bytes()))
    whole = fit(model, data, chains=2, checkpoint=path, **options)
    assert {
        "to an ESS": whole.attrs["thin"] > 1,
        "fallback": whole.attrs["sampler"] == "mixture",
        "ridge": ", on " in whole.attrs["sampler_description"],
    }.get(case, True)
    places = [-2] if case == "totals" else np.linspace(1, len(copies) - 1, 5).astype(int)
    for copy in [copies[place] for place in places]:
        path.write_bytes(copy)
        assert_same_draws(fit(model, data, chains=2, checkpoint=path, **options), whole)


def test_resuming_runs_only_what_is_left_and_extends_a_finished_run(path, after_chunks):
    options = {"sampler": "dram", "warmup": 300, "thin": 2}
    short = fit(level, DATA, draws=200, checkpoint=path, **options)
    reached = []
    after_chunks(reached.append)
    long = fit(level, DATA, draws=500, checkpoint=path, **options)
    assert (min(reached) > 700, max(reached)) == (True, 1300)
    assert_same_draws(long, fit(level, DATA, draws=500, **options))
    assert_same_draws(fit(level, DATA, draws=200, checkpoint=path, **options), short)
    assert fit(level, DATA, ess=2000, checkpoint=path, **options).attrs["converged"]


def test_ctrl_c_keeps_the_draws_so_far(path, after_chunks):
    options = {"sampler": "dram", "warmup": 300, "draws": 2000}
    whole, stops = fit(level, DATA, **options), [100, 800]

    def press(done):
        if stops and done >= stops[0]:
            del stops[0]
            signal.raise_signal(signal.SIGINT)

    after_chunks(press)
    with pytest.raises(KeyboardInterrupt):  # warm-up has no draws to return
        fit(level, DATA, checkpoint=path, **options)
    with pytest.warns(ej.ConvergenceWarning, match="interrupted after"):
        part = fit(level, DATA, checkpoint=path, **options)
    draws = part.posterior["mean"].values
    assert part.attrs["interrupted"] and not part.attrs["converged"]
    assert 500 <= draws.shape[1] == done(path) - 300 < 2000
    assert np.array_equal(draws, whole.posterior["mean"][:, : draws.shape[1]])
    assert_same_draws(fit(level, DATA, checkpoint=path, **options), whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": series(0.9, 1.2, 0.8, 1.15)}, "data have changed, in the series `y`"),
        ({"data": ej.Observations([1, 2, 3, 4], {"y": DATA["y"]})}, "in the times"),
        ({"model": functools.partial(level, prior_sd=2.1)}, "the model has changed"),
        ({"model": product}, r"its parameters were \['mean'\]"),
        ({"seed": 1}, "`seed` was 0 and is now 1"),
        ({"chains": 3, "thin": 2}, "`chains` was 4 and is now 3, and `thin` was 1"),
        ({"warmup": 60}, "`warmup` was 50"),
        ({"sampler": lambda model: ej.DRAM(model, shrink=0.2)}, "`shrink` was 0.1 and is now 0.2"),
        ({"sampler": "dram"}, "`sampler` was"),
        ({"start": {"mean": 1.0}}, "`start` was None"),
    ],
)
def test_another_fit_is_refused_by_name(change, message, path):
    given = {"model": level, "data": DATA, "sampler": ej.DRAM, "warmup": 50, "draws": 10}
    fit(**given, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ej.EpijaxError, match=message):
        fit(**given | change, checkpoint=path)
    assert path.read_bytes() == before


def test_a_damaged_or_foreign_file_is_refused_and_left(path):
    fit(level, DATA, sampler="dram", draws=500, checkpoint=path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for damaged in (whole[: len(whole) // 2], whole[:-1], bytes(flipped), b"", b"day,cases\n"):
        path.write_bytes(damaged)
        with pytest.raises(ej.EpijaxError, match="not a whole checkpoint"):
            fit(level, DATA, sampler="dram", draws=500, checkpoint=path)
        assert path.read_bytes() == damaged


def test_a_failing_write_keeps_the_earlier_file_and_the_fit(path, after_chunks, monkeypatch):
    options = {"sampler": "dram", "warmup": 300, "draws": 900}
    savez, writes = np.savez, itertools.count()

    def filling(file, **arrays):
        savez(file, **arrays)
        if next(writes) > 2:
            file.truncate(100)
            raise OSError(errno.ENOSPC, "No space left on device")

    after_chunks(lambda _: None)
    with monkeypatch.context() as patch, pytest.warns(ej.EpijaxWarning, match="No space left"):
        patch.setattr(np, "savez", filling)
        result = fit(level, DATA, checkpoint=path, **options)
    assert 0 < done(path) < 1200 and os.listdir(path.parent) == [path.name]
    assert_same_draws(fit(level, DATA, checkpoint=path, **options), result)


def test_what_cannot_be_kept_is_refused_before_sampling(path):
    with pytest.raises(ej.EpijaxError, match="no use for `checkpoint`"):
        fit(level, DATA, sampler="smc", checkpoint=path)
    with pytest.raises(ej.EpijaxError, match="is a folder"):
        fit(level, DATA, checkpoint=path.parent)
    path.touch()
    with pytest.raises(ej.EpijaxError, match="cannot be written"):
        fit(level, DATA, sampler="dram", checkpoint=path / "inside")


# Each sample holds 10 draws of 2 chains. They never change: a new layout needs a migration.
SAMPLES = {
    "dram": (level, DATA, {"sampler": "dram"}),
    "kernel": (level, DATA, {"sampler": ej.DRAM}),
    "nuts": (level, DATA, {"sampler": "nuts"}),
    "ridge": (product, DATA, {}),
    "particles": (filtered, DATA, {}),
    "totals": (totals.model_with(), totals.dated(totals.outbreaks(1)[0, :20]), {}),
}


@pytest.fixture
def later_release(monkeypatch):
    """Other versions, other traces, and other random numbers in filters and simulations."""
    generator = _identity.Seeds.generator

    def other(self, purpose):
        return generator(self, purpose + "!" * purpose.startswith(("covariance", "repeats")))

    def upgrade():
        monkeypatch.setattr(_identity, "versions", lambda: {"epijax_version": "later"})
        monkeypatch.setattr(Traced, "lasting_fingerprint", "later")
        monkeypatch.setattr(_identity.Seeds, "generator", other)

    return upgrade


@pytest.mark.parametrize("case", SAMPLES)
def test_a_later_release_resumes_each_sample(case, path, later_release):
    model, data, options = SAMPLES[case]
    shutil.copy(TESTS / "samples" / f"checkpoint-1-{case}.npz", path)
    before = _checkpoint.read(path)[1]
    later_release()
    result = fit(model, data, chains=2, draws=30, checkpoint=path, **options)
    draws = next(iter(result.posterior.values()))
    assert draws.shape == (2, 30) and np.array_equal(draws[:, :10], before["rows/record"][..., 0])
    after = _checkpoint.read(path)[1]
    kept = [name for name in before if name.startswith("likelihood/")]
    assert bool(kept) == (case == "totals")
    assert all(np.array_equal(before[name], after[name]) for name in kept)


def pooled(data):
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    each = numpyro.sample("each", dist.Normal(0.0, scale).expand([len(data)]))
    ej.observe("y", dist.Normal(each, 1.0), data)


def cut_ridge(data):
    """Its population has a triangular transport, and other parameters that follow."""
    attack = numpyro.sample("attack", dist.Uniform())
    fatality = numpyro.sample("fatality", dist.Uniform())
    numpyro.sample("deaths", dist.Normal(attack * fatality, 1e-4), obs=0.1)
    others = numpyro.sample("others", dist.Normal(3 * attack).expand([20]))
    ej.observe("y", dist.Normal(others.mean(), 10.0), data)


SAMPLES_2 = {
    "population": (cut_ridge, {}),
    "independence": (level, {}),
    "dram": (level, {"sampler": "dram"}),
    "scales": (pooled, {"sampler": "nuts"}),
    "particles": (filtered, {}),
}


@pytest.mark.parametrize("case", SAMPLES_2)
def test_a_later_release_opens_and_resumes_each_sample_of_format_2(case, path, later_release):
    shutil.copy(TESTS / "samples" / f"checkpoint-2-{case}.npz", path)
    (model, options), so_far = SAMPLES_2[case], ej.load(path).posterior.to_dataset()
    later_release()
    result = fit(model, DATA, chains=2, draws=30, checkpoint=path, **options)
    assert (so_far.sizes["draw"], result.posterior.sizes["draw"]) == (10, 30)
    xr.testing.assert_equal(result.posterior.to_dataset().isel(draw=slice(10)), so_far)
    if case == "particles":  # whose earlier draws lack the filter's seed
        future = ej.predict(model, DATA, result, horizon=2)["posterior_predictive"]
        assert all(np.isfinite(x).all() for x in future.values())


def test_a_sample_that_kept_one_of_two_scoped_walks_resumes_with_both(path):
    shutil.copy(TESTS / "samples" / "checkpoint-1-walks.npz", path)
    before = _checkpoint.read(path)[1]["rows/record"]
    result = fit(walks, DATA, sampler="dram", chains=2, draws=30, checkpoint=path)
    np.testing.assert_allclose(result.posterior["north.mean_walk"][:, :10, 0], before[..., 0])
    for name, start in (("north", 1.0), ("south", 5.0)):
        np.testing.assert_allclose(result["states"][f"{name}.mean"][..., 0], start)


def doubled(data, factor=2.0, sd=1.0):
    mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
    numpyro.deterministic("double", factor * mean)
    ej.observe("y", dist.Normal(mean, sd), data)


def shifted_filter(data):
    drift = numpyro.sample("drift", dist.Normal(0.0, 1.0))
    ej.observe_filtered(walk, {"drift": drift + 3}, data, particles=16)


def test_a_later_release_refuses_a_changed_model_by_its_values(path, later_release):
    fit(doubled, DATA, sampler="dram", chains=2, draws=10, checkpoint=path)
    later_release()
    for change, part in (({"factor": 2.01}, "site `double`"), ({"sd": 1.01}, "likelihood")):
        with pytest.raises(ej.EpijaxError, match=f"its {part} is not what it was"):
            fit(
                functools.partial(doubled, **change),
                DATA,
                sampler="dram",
                chains=2,
                checkpoint=path,
            )
    for case, model, part in (
        ("dram", functools.partial(level, prior_sd=2.1), "prior"),
        ("particles", shifted_filter, "likelihood"),
    ):
        shutil.copy(TESTS / "samples" / f"checkpoint-1-{case}.npz", path)
        with pytest.raises(ej.EpijaxError, match=f"its {part} is not what it was"):
            fit(model, DATA, chains=2, checkpoint=path, **SAMPLES[case][2])


def test_draws_that_were_returned_outlast_a_divergence_in_a_longer_run(path, monkeypatch):
    first, advance = fit(level, DATA, sampler="nuts", draws=20, checkpoint=path), NUTS.advance

    def diverging(self, chunks):
        found = advance(self, chunks)
        found[0][1]["diverging"] |= self.description == "NUTS"
        return found

    monkeypatch.setattr(NUTS, "advance", diverging)
    longer = fit(level, DATA, sampler="nuts", draws=50, checkpoint=path)
    assert longer.attrs["target_acceptance"] == 0.95 and not longer.sample_stats["diverging"].any()
    assert np.array_equal(longer.posterior["mean"][:, :20], first.posterior["mean"])
    assert longer.posterior.sizes["draw"] == 50


def test_another_default_warm_up_leaves_a_stored_one_as_it_is(path, monkeypatch):
    fit(level, DATA, draws=10, checkpoint=path)
    whole = fit(level, DATA, draws=30)
    monkeypatch.setattr("epijax.methods.kernels._independence.Independence.usual_warmup", 77)
    assert_same_draws(fit(level, DATA, draws=30, checkpoint=path), whole)


@pytest.mark.parametrize("case", ["dram", "nuts"])
def test_chains_from_format_1_go_on_to_the_exact_posterior(case, path):
    shutil.copy(TESTS / "samples" / f"checkpoint-1-{case}.npz", path)
    so_far = ej.load(path).posterior["mean"].values
    result = fit(level, DATA, sampler=case, chains=2, checkpoint=path)
    assert result.attrs["converged"] and so_far.shape == (2, 10)
    assert np.array_equal(result.posterior["mean"][:, :10], so_far)
    assert_moments(result, {"mean": exact_level(DATA)})


def labelled(data):
    with numpyro.plate("group", 2):
        means = numpyro.sample("mean", dist.Normal(0.0, 2.0))
    numpyro.deterministic("is_higher", means[0] > means[1])
    ej.observe("y", dist.Normal(means.mean(), 1.0), data)


def test_a_checkpoint_opens_as_the_fit_so_far(path):
    result = fit(labelled, series(0.9, np.nan, 1.1), draws=50, checkpoint=path)
    opened = ej.load(path)
    assert set(opened.children) == set(result.children) - {"log_prior"}
    for name, group in opened.children.items():
        xr.testing.assert_equal(group.to_dataset(), result[name].to_dataset())
    assert opened.posterior["is_higher"].dtype == bool
    assert not opened.attrs["converged"] and "not been checked" in opened.attrs["problems"]
