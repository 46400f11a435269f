"""The search that tunes itself, its checkpoints and its profiles, against the Kalman filter."""

import itertools
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import stochastic_problems as problems
from scipy import optimize

import epijax as ej
from epijax.analysis._adjusted import adjusted
from epijax.likelihoods.particle.search import _stages
from epijax.likelihoods.particle.search._executor import SearchExecutor

DATA = problems.autoregression_data(60)
BOX = {"a": dist.Uniform(-0.3, 0.0), "sd": dist.Uniform(2.0, 3.0)}  # far from the maximum
OPTIONS = {"bounds": {"a": (-1, 1), "sd": (0, np.inf)}, "start": 4, "particles": 100}
SAMPLES = Path(__file__).parents[1] / "samples"


def height(a, sd, values=DATA["y"]):
    return problems.kalman(values, a, sd)[0].sum()


def search(data=DATA, **changes):
    return ej.iterated_filter(problems.autoregression, {}, data, BOX, **OPTIONS | changes)


@contextmanager
def ctrl_c_after(count):
    """As if pressed after so many sets of passes or filters."""
    calls, run = itertools.count(), SearchExecutor.run

    def interrupted(*arguments):
        if next(calls) == count:
            raise KeyboardInterrupt
        return run(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SearchExecutor, "run", interrupted)
        with pytest.warns(ej.ConvergenceWarning, match="interrupted"):
            yield


TOP = -optimize.minimize(lambda x: -height(*x), [0.5, 1.0], method="Nelder-Mead").fun


@pytest.fixture(scope="module")
def found():
    return search()


def test_the_search_leaves_its_box_for_the_kalman_filters_maximum(found):
    assert height(**found.params) > TOP - 0.2
    assert found.converged and found.shortfall < 0.5
    error = found.table["standard_error"].iloc[0]
    assert found.log_likelihood == pytest.approx(height(**found.params), abs=5 * error)
    lengths = found.trace.groupby("start").size()[found.table.index]
    assert len(lengths) == 4 and lengths.iloc[:2].min() > lengths.iloc[2:].max()


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    # No IF2, and two Newton steps from far away.
    monkeypatch.setattr(_stages, "tuned_round", lambda _, state, *__: state._replace(stage=2))
    monkeypatch.setattr(_stages, "_MOST_STEPS", dict.fromkeys(_stages._MOST_STEPS, 1))
    with pytest.warns(ej.ConvergenceWarning, match="has not converged"):
        short = search(start=[{"a": -0.3, "sd": 50.0}])
    assert height(**short.params) < TOP - 1 and not short.converged


def test_plain_if2_resumes_to_the_same_end(tmp_path):
    options = {"start": 2, "iterations": 45, "scale": 0.1}
    with ctrl_c_after(1):
        assert len(search(**options, checkpoint=tmp_path / "a.npz").trace) == 2 * 20
    assert search(**options, checkpoint=tmp_path / "a.npz").trace.equals(search(**options).trace)


def test_an_interrupted_search_resumes_to_the_same_end(found, tmp_path):
    path = tmp_path / "search.npz"
    for count in (2, 7):  # in IF2, and then among the Newton steps
        with ctrl_c_after(count):
            assert len(search(checkpoint=path).trace) < len(found.trace)
    assert search(checkpoint=path).trace.equals(found.trace)
    with pytest.raises(ej.EpijaxError, match="differs in the data"):
        search(problems.autoregression_data(60, seed=2), checkpoint=path)
    wider = ej.StateSpaceModel(
        problems.autoregression.initial,
        lambda t, x, p: {"level": dist.Normal(p.a * x.level, 0.61)},
        problems.autoregression.observe,
    )
    with pytest.raises(ej.EpijaxError, match="differs in the model"):
        ej.iterated_filter(wider, {}, DATA, BOX, **OPTIONS, checkpoint=path)
    heavier = ej.StateSpaceModel(
        wider.initial,
        lambda t, x, p: {"level": dist.Cauchy(p.a * x.level, 0.6)},
        wider.observe,
    )
    with pytest.raises(ej.EpijaxError, match="differs in the model's distributions"):
        ej.iterated_filter(heavier, {}, DATA, BOX, **OPTIONS, checkpoint=path)
    elsewhere = BOX | {"a": dist.Uniform(0.0, 0.5)}
    with pytest.raises(ej.EpijaxError, match="differs in where it starts"):
        ej.iterated_filter(problems.autoregression, {}, DATA, elsewhere, **OPTIONS, checkpoint=path)


@pytest.mark.parametrize("other_release", [False, True])
def test_a_checkpoint_sees_a_change_between_reports(other_release, tmp_path, monkeypatch):
    process = ej.StateSpaceModel(
        {"level": 0.0},
        lambda t, x, p, h: {"level": x.level + h * p.a * p.open},
        problems.autoregression.observe,
        dt=0.1,
    )

    def resume(params):
        ej.iterated_filter(process, params, DATA, BOX, checkpoint=tmp_path / "a.npz")

    monkeypatch.setattr(SearchExecutor, "run", lambda *_: 1 / 0)  # a search has begun
    with pytest.raises(ZeroDivisionError):
        resume({"open": 1.0})
    if other_release:
        monkeypatch.setattr(ej, "__version__", "9")
    with pytest.raises(ZeroDivisionError):
        resume({"open": 1.0})
    with pytest.raises(ej.EpijaxError, match="differs in the model"):
        resume({"open": ej.steps([1.0, 0.0, 1.0], [8.3, 8.7])})


@pytest.mark.parametrize("name", ["search-1.npz", "search-2.npz"])
def test_a_stored_search_goes_on(name, tmp_path):
    resumed = search(checkpoint=shutil.copy(SAMPLES / name, tmp_path))
    stored = np.load(SAMPLES / name)["0/path_heights"]
    assert np.array_equal(resumed.trace.loc[0, "log_likelihood"][: len(stored)], stored)
    assert height(**resumed.params) > TOP - 0.2


def test_a_finished_search_of_format_1_gives_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr(SearchExecutor, "run", None)
    stored = search(checkpoint=shutil.copy(SAMPLES / "search-1-finished.npz", tmp_path))
    assert stored.params == pytest.approx({"a": 0.475513714958796, "sd": 0.48682530294275045})


def test_a_bound_that_holds_the_best_is_named():
    # The same bounds as in the other tests, and data that call for more than they allow.
    rising = ej.Observations(DATA.times, {"y": 1.05**DATA.times + DATA["y"] / 3})
    with pytest.warns(ej.ConvergenceWarning, match="against a bound, at `a = 1`"):
        search(rising, start=[{"a": 0.5}])


def test_blocks_estimate_a_value_for_each_unit_and_one_for_all():
    truths = {"north": 0.1, "south": 0.9}
    values = [problems.autoregression_data(60, 3, a=a)["y"] for a in truths.values()]
    data = ej.Observations(range(60), {"y": np.transpose(values)}, labels={"town": list(truths)})
    towns = ej.StateSpaceModel(
        {"level": dist.Normal(np.zeros(2), 1.0)},
        problems.autoregression.step,
        problems.autoregression.observe,
    )

    def total(x):
        return sum(height(a, x[2], own) for a, own in zip(x, values, strict=False))

    estimate = {"a": dist.Uniform(-1, 1).expand([2]), "sd": dist.LogNormal()}
    found = ej.iterated_filter(towns, {}, data, estimate, blocks="town", start=2, particles=100)
    top = -optimize.minimize(lambda x: -total(x), [0.5, 0.5, 1.0]).fun
    assert total([*found.params["a"], found.params["sd"]]) > top - 0.2
    assert list(found.table)[2:] == ["a[north]", "a[south]", "sd"] and found.exact


def model(data):
    a, sd = numpyro.sample("a", dist.Uniform(-1, 1)), numpyro.sample("sd", dist.LogNormal())
    ej.observe_filtered(problems.autoregression, {"a": a, "sd": sd}, data, particles=100)


def test_an_adjusted_profile_is_the_kalman_filters(tmp_path):
    def fall(a):
        return TOP + optimize.minimize_scalar(lambda sd: -height(a, sd), bounds=(0.1, 3)).fun

    def profile():
        return ej.profile_likelihood(model, DATA, names="a", checkpoint=tmp_path / "a.npz")

    with ctrl_c_after(55):
        so_far = profile()
    profiles = profile()
    assert so_far.interrupted and not profiles.interrupted
    assert so_far.curves["a"].isin(profiles.curves["a"]).all()
    row = profiles.intervals.loc["a"]
    assert fall(row["estimate"]) < 0.15
    assert [fall(row["lower"]), fall(row["upper"])] == pytest.approx([1.95, 1.95], abs=0.6)
    [ax] = ej.plot.profiles(profiles).axes
    assert ax.get_title() == f"{row['lower']:.3g} to {row['upper']:.3g}"
    with pytest.raises(ej.EpijaxError, match="its own parameters"):
        ej.profile_likelihood(model, DATA, names={"twice": lambda p: 2 * p.a})


def test_the_monte_carlo_error_is_the_scatter_of_the_summit():
    rng, places, covered = np.random.default_rng(0), np.linspace(-5, 5, 30), []
    for _ in range(60):
        found = adjusted(places, -(places**2) / 2 + rng.normal(0, 1.0, 30), 1.92)
        covered.append([found.grid[found.smooth.argmax()], found.error, found.drop])
    summits, errors, drops = np.transpose(covered)
    assert np.nanmedian(errors) == pytest.approx(summits.std(), rel=0.35)
    # With a curvature of 1, the cutoff grows by the share of the variance that the noise adds.
    assert np.median(drops) == pytest.approx(1.92 * (1 + np.nanmedian(errors) ** 2), rel=0.04)
