from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers
from scipy import stats

import epijax as ej
from epijax.analysis._backtest import Backtest
from epijax.inference._result import build_result
from epijax.program._density import Density
from epijax.runtime._seeds import NO_KEY

SERIES = dict(zip(("cases", "deaths"), np.random.default_rng(0).normal(1, 1, (2, 8)), strict=True))


def exact_fit(sd, series=SERIES, prior_sd=2.0, **attrs):
    """Exact draws of the one mean of normal series, with their exact evidence."""
    values = np.concatenate(list(series.values()))
    precision = prior_sd**-2 + len(values) / sd**2
    mean = np.random.default_rng(1).normal(
        values.sum() / sd**2 / precision, precision**-0.5, (2, 1000)
    )
    terms = {
        name: (("chain", "draw", "time"), stats.norm.logpdf(y, mean[..., None], sd))
        for name, y in series.items()
    }
    draws = {"mean": mean, "constant": np.ones_like(mean)}
    fit = xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset({name: (("chain", "draw"), x) for name, x in draws.items()}),
            "log_likelihood": xr.Dataset(terms),
            "observed_data": xr.Dataset({name: ("time", y) for name, y in series.items()}),
        }
    )
    fit.attrs = {"log_evidence": evidence(values, sd, prior_sd), "log_evidence_error": 0.1} | attrs
    return fit


def evidence(values, sd, prior_sd=2.0):
    return stats.multivariate_normal(cov=sd**2 * np.eye(len(values)) + prior_sd**2).logpdf(values)


def exact_loo(sd):
    values = np.concatenate(list(SERIES.values()))
    return np.array([evidence(values, sd) - evidence(np.delete(values, i), sd) for i in range(16)])


def test_loo_of_two_series_is_that_of_refitting_without_each_observation():
    fits = {"wide": exact_fit(3.0), "right": exact_fit(1.0)}
    table, gaps = ej.compare_models(fits), exact_loo(1.0) - exact_loo(3.0)
    assert list(table.index) == ["right", "wide"] and table["reliable"].all()
    # The Monte Carlo error of 2,000 draws is about 0.03.
    assert table["elpd"].values == pytest.approx([exact_loo(sd).sum() for sd in (1, 3)], abs=0.1)
    assert table["behind"].values == pytest.approx([0, gaps.sum()], abs=0.1)
    assert table["error"].values == pytest.approx([0, 4 * gaps.std()], abs=0.1)
    deaths = ej.compare_models(fits, series="deaths")["elpd"]["right"]
    assert deaths == pytest.approx(exact_loo(1.0)[8:].sum(), abs=0.1)


def test_loo_warns_of_outliers_walks_and_failed_fits():
    wild = {"cases": np.array([0.0, 0.1, 60.0])}
    fits = {"tight": exact_fit(1.0, wild, prior_sd=100), "loose": exact_fit(300.0, wild)}
    fits["tight"]["log_likelihood"]["cases"][..., 2] *= 3
    with pytest.warns(ej.EpijaxWarning, match="unreliable for `tight`.*Pareto"):
        assert ej.compare_models(fits)["reliable"].to_dict() == {"loose": True, "tight": False}

    fits = {name: exact_fit(1.0) for name in ("plain", "walk")}
    fits["stuck"] = exact_fit(1.0, problems="The chains disagree.")
    fits["walk"]["states"] = xr.Dataset({"R": ("time", np.ones(8))})
    with pytest.warns(ej.EpijaxWarning) as said:
        table = ej.compare_models(fits)
    assert list(table.index[table["reliable"]]) == ["plain"]
    for text, words in zip(said, ("`walk` a hidden", "disagree"), strict=True):
        assert words in str(text.message)


def test_terms_that_one_model_leaves_unscored_count_for_none():
    fits = {"free": exact_fit(3.0), "right": exact_fit(1.0)}
    fits["free"]["log_likelihood"]["cases"][...] = 0.0
    with pytest.warns(ej.EpijaxWarning, match="`free` gives 8 .* of the 8 that every model"):
        table = ej.compare_models(fits)
    assert list(table.index) == ["right", "free"]
    assert table["elpd"]["right"] == pytest.approx(exact_loo(1.0)[8:].sum(), abs=0.1)
    with pytest.raises(ej.EpijaxError, match="`free` gives 8 .* make them missing"):
        ej.compare_models(fits, by="evidence")


def test_zeros_that_may_be_certain_or_unscored_are_refused_where_they_decide():
    zeros = SERIES | {"cases": np.zeros(8)}
    fits = {"free": exact_fit(3.0, zeros), "right": exact_fit(1.0, zeros)}
    fits["free"]["log_likelihood"]["cases"][...] = 0.0
    with pytest.raises(ej.EpijaxError, match="If they are certain"):
        ej.compare_models(fits)


DATA = ej.Observations(range(8), SERIES)
FIRST = np.arange(8) < 1


def fit_under(around=handlers.scale, extra=lambda data: None, data=DATA):
    """Near enough to a posterior, of a model whose `cases` are under a handler."""

    def model(data):
        mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
        with around():
            ej.observe("cases", dist.Normal(mean), data)
        ej.observe("deaths", dist.Normal(mean), data)
        extra(data)

    density, draws = Density(model, data), np.random.default_rng(0).normal(1, 0.25, (1000, 1))
    terms = jax.vmap(lambda x: density.terms(x, NO_KEY, density.arguments))(draws)
    records = np.asarray(terms.record).reshape(2, 500, -1)
    return build_result(density, {"record": records}, {"converged": 1, "log_evidence": 0.0})


@pytest.fixture(scope="module")
def plain():
    return fit_under()


@pytest.mark.parametrize("by", ["loo", "evidence"])
@pytest.mark.parametrize(
    "around, message",
    [
        (lambda: handlers.scale(scale=0.5), "`cases` is scaled"),
        (lambda: handlers.scale(scale=jnp.linspace(0.1, 1, 8)), "`cases` is scaled"),
        (lambda: handlers.mask(mask=False), "`cases` is scaled, masked"),
        (lambda: handlers.mask(mask=~FIRST), "different values of `cases`"),
    ],
)
def test_a_scaled_or_masked_likelihood_does_not_win(plain, around, message, by):
    fits = {"plain": plain, "other": fit_under(around)}
    with pytest.raises(ej.EpijaxError, match=message):
        ej.compare_models(fits, by=by)
    assert ej.compare_models(fits, series="deaths")["behind"].tolist() == [0, 0]


def test_masks_must_hide_the_same_values_and_a_scale_of_one_is_none(plain):
    first, last = (fit_under(partial(handlers.mask, mask=~x)) for x in (FIRST, FIRST[::-1]))
    with pytest.raises(ej.DataError, match="masks 2 that the other does not"):
        ej.compare_models({"a": first, "b": last})
    for by, fit in product(("loo", "evidence"), (first, plain)):
        assert ej.compare_models({"a": fit, "b": fit}, by=by)["reliable"].all()


def test_the_evidence_of_a_factor_or_of_other_computed_data_is_refused(plain):
    bonus = fit_under(extra=lambda data: numpyro.factor("bonus", 100.0))
    assert ej.compare_models({"a": plain, "b": bonus})["behind"].tolist() == [0, 0]
    with pytest.raises(ej.EpijaxError, match="`bonus` is scaled, masked or a `numpyro.factor`"):
        ej.compare_models({"a": plain, "b": bonus}, by="evidence")

    def survey(data):
        numpyro.sample("survey", dist.Normal(), obs=jnp.sin(data["more"]))

    one, other = (
        fit_under(extra=survey, data=ej.Observations(range(8), SERIES | {"more": x}))
        for x in SERIES.values()
    )
    for fit in (plain, other):
        with pytest.raises(ej.DataError, match="both observe `survey` in the same data"):
            ej.compare_models({"a": one, "b": fit}, by="evidence")


def test_evidence_gives_posterior_odds_and_warns_where_a_vague_prior_decides():
    values = np.concatenate(list(SERIES.values()))
    table = ej.compare_models({"b": exact_fit(1.5), "a": exact_fit(1.0)}, by="evidence")
    odds = np.exp(evidence(values, 1.0) - evidence(values, 1.5))
    assert table["probability"].to_dict() == pytest.approx(
        {"a": odds / (1 + odds), "b": 1 / (1 + odds)}
    )
    assert table["error"].values == pytest.approx([0, 0.1 * 2**0.5])
    with pytest.warns(ej.EpijaxWarning, match="closer to `vague` than to `wide`"):
        vague = exact_fit(1.0, prior_sd=1e4)
        ej.compare_models({"vague": vague, "wide": exact_fit(1.5)}, by="evidence")


def backtest(by_origin, observed=5.0, converged=True, step=2):
    """Two forecasts from each origin, which score alike."""
    rows = [
        {"forecaster": who, "series": "y[a]", "origin": step * n, "time": step * n + ahead}
        | {"log_wis": score if who == "model" else 4.0, "wis": 10 * score, "observed": observed}
        | {"coverage_90": ahead == 1, "converged": converged}
        for n, score in enumerate(by_origin)
        for ahead in (1, 2)
        for who in ("model", "baseline")
    ]
    return Backtest(pd.DataFrame(rows), None)


def test_backtests_are_paired_by_origin():
    good, poor = [1, 2, 1, 2, 4], [3, 2, 2, 5, 3]
    table = ej.compare_models({"poor": backtest(poor), "good": backtest(good)}, series="y")
    error = stats.sem(np.subtract(poor, good))
    expected = [[2, 0, 0, 0.5, 0.5, 1], [3, 1, error, 0.75, 0.5, 1]]
    np.testing.assert_allclose(table.loc[["good", "poor"]].astype(float), expected)
    assert table.index[0] == "good"

    tests = {"all": backtest(good, step=1), "some": backtest(poor[:2], converged=False, step=1)}
    with pytest.warns(ej.EpijaxWarning) as said:
        assert ej.compare_models(tests)["log_wis"].to_dict() == {"all": 1.5, "some": 2.5}
    expected = ("4 of 10 forecasts", "`some` failed", "With 2 origins", "the same reports")
    assert all(words in str(text.message) for text, words in zip(said, expected, strict=True))


def test_what_cannot_be_compared_is_refused():
    fit, cases = exact_fit(1.0), exact_fit(1.0, {"cases": SERIES["cases"]})
    filtered, summed = fit.copy(), fit.copy()
    del filtered["log_likelihood"], filtered.attrs["log_evidence"]
    summed["log_likelihood"] = fit["log_likelihood"].to_dataset().sum("time")
    for other, options, message in (
        (cases, {}, "name the `series` that they share"),
        (cases, {"series": "deaths"}, "`b` was not fitted to `deaths`"),
        (exact_fit(1.0, SERIES | {"cases": SERIES["deaths"]}), {}, "different values.*`cases`"),
        (filtered, {}, "particle filter"),
        (filtered, {"by": "evidence"}, 'for `b`. Fit with sampler="smc"'),
        (summed, {}, "different terms"),
        (fit, {"by": "evidence", "series": "cases"}, "takes no `series`"),
        (fit, {"by": "backtest"}, "what `ej.backtest` returns"),
        (fit, {"by": "LOO"}, "Did you mean `loo`"),
    ):
        with pytest.raises(ej.EpijaxError, match=message):
            ej.compare_models({"a": fit, "b": other}, **options)
    with pytest.raises(ej.DataError, match="different reports"):
        ej.compare_models({"a": backtest([1]), "b": backtest([1], observed=6.0)})
    with pytest.raises(ej.EpijaxError, match="by name"):
        ej.compare_models([fit, fit])
