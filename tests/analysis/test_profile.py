import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import sample
from scipy import optimize, stats

import epijax as ej
from epijax.analysis import _profile

Y = np.random.default_rng(0).normal(5.0, 2.0, 12)


def normal(y):
    # Priors that are narrow and wrong must not change a profile.
    mean, sd = sample("mean", dist.Normal(0.0, 0.3)), sample("sd", dist.LogNormal(0.0, 0.2))
    sample("y", dist.Normal(mean, sd), obs=y)


def product():
    a, b = sample("a", dist.Normal(0.0, 1.0)), sample("b", dist.Normal(0.0, 1.0))
    numpyro.deterministic("both", a * b)
    sample("y", dist.Normal(a * b, 0.01), obs=0.2)


@settings(max_examples=3)
@example(9.0, 0.25, 0.8)
@example(20.0, 0.1, 0.95)
@given(st.floats(-20, 20), st.floats(0.1, 10), st.sampled_from([0.8, 0.95, 0.99]))
def test_a_normal_sample_has_its_closed_forms(shift, scale, level):
    y, count, limit = shift + scale * Y, len(Y), stats.chi2.ppf(level, 1)
    profiles = ej.profile_likelihood(normal, y, prob=level)
    half = y.std() * np.sqrt(np.expm1(limit / count))
    expected = y.mean() + np.array([0, -half, half])
    np.testing.assert_allclose(profiles.intervals.loc["mean"], expected, atol=3e-3 * half)

    def excess(ratio):
        return count * (2 * np.log(ratio) + ratio**-2 - 1) - limit

    ratios = np.array([1, optimize.brentq(excess, 0.1, 1), optimize.brentq(excess, 1, 10)])
    np.testing.assert_allclose(profiles.intervals.loc["sd"], y.std() * ratios, rtol=2e-3)
    curve = profiles.curves["mean"]
    sds = np.hypot(y.std(), curve.index.to_numpy() - y.mean())
    np.testing.assert_allclose(curve, -count * (np.log(2 * np.pi * sds**2) + 1) / 2, atol=1e-3)


def test_a_ratio_has_fiellers_interval():
    def model():
        means = sample("means", dist.Normal(0.0, 10.0).expand([2]))
        sample("y", dist.Normal(means, 1.0), obs=np.array([9.0, 4.0]))

    profiles = ej.profile_likelihood(model, names={"ratio": lambda p: p.means[0] / p.means[1]})
    limit = stats.chi2.ppf(0.95, 1)
    ends = np.sort(np.roots([16 - limit, -72, 81 - limit]))
    np.testing.assert_allclose(profiles.intervals.loc["ratio"], [2.25, *ends], rtol=2e-3)


def test_a_flat_profile_is_open_and_is_plotted_so():
    profiles = ej.profile_likelihood(product, names=["a", "both"])
    np.testing.assert_array_equal(profiles.intervals.loc["a"], [np.nan, -np.inf, np.inf])
    np.testing.assert_allclose(profiles.intervals.loc["both"], [0.2, 0.1804, 0.2196], atol=1e-4)
    assert profiles.curves["a"].index.min() < -1 < 1 < profiles.curves["a"].index.max()
    figure = ej.plot.profiles(profiles)
    assert [ax.get_title() for ax in figure.axes] == ["open at both ends", "0.18 to 0.22"]
    plt.close(figure)


def test_a_best_fit_on_the_edge_leaves_that_end_open():
    def model():
        sample("cases", dist.Poisson(sample("rate", dist.Exponential(1.0))), obs=np.zeros(4, int))

    _, lower, upper = ej.profile_likelihood(model).intervals.loc["rate"]
    assert lower == -np.inf
    assert upper == pytest.approx(stats.chi2.ppf(0.95, 1) / 8, rel=2e-3)


def test_a_ridge_that_meets_a_bound_closes_there():
    def model():
        a, b = (
            sample(name, dist.LogNormal(mean, 0.5)) for name, mean in [("a", -0.7), ("b", -1.6)]
        )
        sample("y", dist.Normal(a - b, 0.028), obs=0.28)

    _, lower, upper = ej.profile_likelihood(model, names="a").intervals.loc["a"]
    assert (lower, upper) == (pytest.approx(0.28 - 1.96 * 0.028, rel=1e-3), np.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": "bothh"}, "Did you mean `both`"),
        ({"names": {"c": lambda p: p.aa}}, "Did you mean `a`"),
        ({"names": {"c": 2.0}}, "must be a function"),
        ({"prob": 95}, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.profile_likelihood(product, **options)


def test_interrupted_profiles_keep_what_has_ended_and_go_on(tmp_path, monkeypatch):
    def profile(model=product):
        return ej.profile_likelihood(model, names=["a", "both"], checkpoint=tmp_path / "a.npz")

    def ctrl_c_at_the_second(walk):
        if walk.index:
            raise KeyboardInterrupt
        return usual(walk)

    usual = _profile._with_its_maximum
    with monkeypatch.context() as patch, pytest.warns(ej.ConvergenceWarning, match="1 of 2"):
        patch.setattr(_profile, "_with_its_maximum", ctrl_c_at_the_second)
        assert list(profile().curves) == ["a"]
    assert profile().intervals.equals(ej.profile_likelihood(product, names=["a", "both"]).intervals)

    def changed():
        product()
        numpyro.factor("more", -1.0)

    with pytest.raises(ej.EpijaxError, match="differs in the model"):
        profile(changed)


def test_stored_profiles_of_format_1_open(tmp_path, monkeypatch):
    monkeypatch.setattr(_profile, "good_fits", None)
    path = shutil.copy(Path(__file__).parents[1] / "samples" / "profile-1.npz", tmp_path)
    assert list(ej.profile_likelihood(product, names="both", checkpoint=path).curves) == ["both"]
