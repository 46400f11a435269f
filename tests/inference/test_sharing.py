"""One trace for many data sets, each of which is still checked and fitted as itself."""

from contextlib import nullcontext

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epijax as ej
from epijax.inference.batch import _job
from epijax.inference.batch._sharing import Traces, padded, padded_length
from epijax.program._density import Density
from epijax.program._method import Options
from epijax.program._target import Resources
from epijax.runtime._devices import find_devices

decay = ej.Compartments(["I", "R"], {"recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma)})


def process(**changes):
    usual = {"observe": lambda t, x, p: {"ill": dist.Poisson(x.I)}, "t0": -1.0}
    return decay.process(initial=lambda p: {"I": p.size}, **usual | changes)


def params(data):
    gamma = numpyro.sample("gamma", dist.LogNormal(-2.0, 0.5))
    return {"gamma": gamma, "size": data.constants["size"]}


def model(data):
    ej.observe_ode(process(), params(data), data)


def outbreak(days, size=500, first="2021-03-01", **changes):
    counts = np.round(size * np.exp(-0.15 * np.arange(1, days + 1)))
    for day, count in changes.get("counts", {}).items():
        counts[day] = count
    dates = pd.date_range(first, periods=days)
    return ej.Observations(dates, {"ill": counts}, constants={"size": size})


@given(st.integers(1, 10**6))
def test_padding_adds_under_eight_rows_or_a_quarter(rows):
    length = padded_length(rows)
    assert rows <= length < max(rows + 8, 1.25 * rows) and padded_length(length) == length


def test_similar_lengths_share_one_trace_and_each_is_checked_and_fitted_as_itself(monkeypatch):
    data = {
        "short": outbreak(10, 900, "2020-06-01", counts={3: np.nan}),
        "negative": outbreak(12, counts={4: -1}),
        "long": outbreak(13),
        "whole": outbreak(16, 300),
    }
    traced, trace = [], Density._trace_terms
    monkeypatch.setattr(Density, "_trace_terms", lambda *a, **k: traced.append(k) or trace(*a, **k))
    with pytest.warns(ej.EpijaxWarning, match="`ill` is -1 on 2021-03-05"):
        fits = ej.fit_many(model, data, ess=400)
    assert traced == [{}, {"fixed_steps": True}] and list(fits) == ["short", "long", "whole"]
    for name, result in fits.items():
        own, gamma = data[name], result.posterior["gamma"].values[..., None]
        real = ~np.isnan(own["ill"])
        means = own.constants["size"] * np.exp(-gamma * (own.times[real] + 1))
        terms = stats.poisson.logpmf(own["ill"][real], means)
        prior = stats.norm.logpdf(np.log(gamma[..., 0]), -2.0, 0.5)
        np.testing.assert_allclose(result.log_likelihood["ill"], terms, atol=1e-3)
        np.testing.assert_allclose(result.sample_stats["lp"], prior + terms.sum(-1), atol=1e-2)
        assert np.array_equal(result.observed_data["date"], own.dates)
        assert result.attrs["missing_values"] == np.sum(~real)


def prior_from_the_times(data):
    numpyro.sample("change", dist.Uniform(0.0, data.times[-1]))
    model(data)


def peak_of_the_path(data):
    numpyro.deterministic("peak", ej.observe_ode(process(), params(data), data)["R"].max())


def length_in_a_closure(data):
    observe = lambda t, x, p: {"ill": dist.Poisson(x.I + t / len(data))}  # noqa: E731
    ej.observe_ode(process(observe=observe), params(data), data)


def incomplete_last_rows(data):
    late = process(observe=lambda t, x, p: {"ill": dist.Poisson(p.share * x.I)})
    ej.observe_ode(late, params(data) | {"share": ej.completeness([0.8, 0.5])}, data)


def negative_r_in_the_padding(data):
    renewal = ej.Renewal([0, 0.5, 0.5], 10.0, lambda t, x, p: {"ill": dist.Poisson(x.infection)})
    later = numpyro.sample("later", dist.Normal())
    ej.observe_renewal(renewal, {"R": ej.steps([1.0, later], at=12)}, data)


@pytest.mark.parametrize(
    "model",
    [
        prior_from_the_times,
        peak_of_the_path,
        length_in_a_closure,
        incomplete_last_rows,
        negative_r_in_the_padding,
    ],
)
def test_a_model_that_padding_would_change_is_not_padded(model):
    assert not Traces(model).density(outbreak(10)).padded


def test_months_of_any_length_are_padded():
    months = pd.date_range("2021-01-31", periods=24, freq="ME")
    whole = ej.Observations(months, {"ill": np.ones(24)})
    for rows in range(3, 24):
        assert np.array_equal(padded(whole._rows(slice(rows)), 24).times, whole.times)


@pytest.mark.parametrize(("interrupted", "paddings"), [(1, [True]), (0, [True, False])])
def test_a_fit_with_failed_solves_is_done_again_without_its_padding(
    interrupted, paddings, monkeypatch
):
    attrs, seen = {"converged": 0, "interrupted": interrupted, "failed_evaluations": 3}, []

    def failing(fits, *_):
        seen.append(fits[0].density.padded)
        yield 0, _job.Fitted({}, attrs)

    monkeypatch.setattr(_job, "fit_together", failing)
    options = Options("dram", 4, None, None, None, 1, None, 0, None, None, False)
    job, [cpu] = _job.Job(Traces(model), options, Resources(), stored=False), find_devices(None)
    fits = job._fitted([job._prepared(_job.Task("a", outbreak(10), None), cpu)], cpu)
    with pytest.raises(KeyboardInterrupt) if interrupted else nullcontext():
        assert len(list(fits)) == 1
    assert seen == paddings


def test_a_ready_made_model_is_padded():
    assert Traces(ej.models.sir(population=3000)).density(outbreak(10)).padded


def test_a_model_that_needs_plain_numbers_is_traced_for_each_data_set():
    def plain(data):
        numpyro.sample("x", dist.Normal(float(data.constants["size"]), 1.0))

    traces = Traces(plain)
    assert len({traces.density(outbreak(8, size)).fingerprint for size in (100, 200)}) == 2
