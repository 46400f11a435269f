"""A delay from a line list: its likelihood, its reading, and its way into other models."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import integrate, stats

import epijax as ej
from epijax.cli._main import build_parser, main
from epijax.cli._model import _setting, load_model
from epijax.data._pairs import Pairs
from epijax.dynamics.parameters._delay_likelihood import DelayLikelihood
from epijax.inference._fit_delay import _delays
from epijax.program._sites import discover
from epijax.samplers._grid import grid_of

DAY_0 = np.datetime64("2024-01-01")  # a Monday
SAMPLE = Path(__file__).parents[1] / "samples" / "delay-1.nc"


def line_list(cases, growth=0.15, days=42, width=1, mean=6.0, sd=4.0):
    """Of a gamma delay, as known at the end of the last day. Later reports are missing."""
    generator = np.random.default_rng(0)
    onset = np.log1p(generator.random(cases) * np.expm1(growth * days)) / growth
    times = np.column_stack([onset, onset + generator.gamma((mean / sd) ** 2, sd**2 / mean, cases)])
    dates = DAY_0 + (times // width * width).astype(int)
    return pd.DataFrame(np.where(times < days, dates, np.datetime64("NaT")), columns=["a", "b"])


def gamma_fit(cases, *names, **options):
    return ej.fit_delay(cases, *names, family="gamma", **options)


@pytest.fixture(scope="module")
def cases():
    return line_list(600)


@pytest.fixture(scope="module")
def fitted(cases):
    return gamma_fit(cases)


@pytest.mark.parametrize("width", [1, 7])
@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("gamma", stats.gamma(0.8, scale=5)),
        ("lognormal", stats.lognorm(0.6, scale=4)),
        ("weibull", stats.weibull_min(1.7, scale=6)),
    ],
)
def test_likelihood_is_that_of_quadrature(family, truth, width):
    first, second = width * np.array([0, 0, 1, 1, 2]), np.array([0, 2, 1, 2, 2])
    edges, counts = width * np.arange(1, 5), np.array([2.0, 1, 4, 3, 6 + width])
    likelihood = DelayLikelihood(Pairs(first, width, second, edges, counts, ("a", "b"), True, {}))
    delay = _delays(family, np.log(truth.mean()), np.log(truth.std() / truth.mean()))
    growth = likelihood.growth(delay)[0]

    def chance(start, low, high):
        def at(u):
            return np.exp(growth * u) * np.ptp(truth.cdf(np.array([low, high]) - start - u))

        return integrate.fixed_quad(np.vectorize(at), 0, width, n=30)[0]

    terms = [
        chance(start, edges[k], edges[k + 1]) / chance(start, edges[0], edges[-1])
        for start, k in zip(first, second, strict=True)
    ]
    assert growth * width > 0.2
    # Half days stand for the curve of growth within a window.
    assert likelihood.log_likelihood(delay)[0] == pytest.approx(counts @ np.log(terms), abs=0.03)


def test_grid_follows_a_thin_curved_ridge():
    def log_density(x, y):
        return stats.norm.logpdf(x, 0.5, 0.1) + stats.norm.logpdf(y, x**2, 0.002)

    grid = grid_of(log_density, (-5, 5), (-3, 30))
    x, y = grid.draws(4000, np.random.default_rng(0)).T
    assert grid.log_total == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose([x.mean(), x.std()], [0.5, 0.1], atol=0.005)
    assert np.std(y - x**2) == pytest.approx(0.002, rel=0.1)


@pytest.mark.parametrize(("growth", "width"), [(0.15, 1), (-0.1, 1), (0.15, 7), (-0.1, 7)])
def test_recovers_a_delay_that_the_cases_seen_understate(growth, width):
    table = line_list(200_000, growth, width=width).value_counts().rename("n").reset_index()
    delay = gamma_fit(table, count="n")
    draws = delay.result["posterior"]
    assert delay.result.attrs["mean_seen"] < (4.5 if growth > 0 else 6)
    assert draws["delay_mean"].std() < 0.07
    assert abs(delay.mean - 6) < 3 * draws["delay_mean"].std()
    assert abs(delay.sd - 4) < 3 * draws["delay_sd"].std()


def test_data_choose_the_family():
    assert ej.fit_delay(line_list(5000, -0.1)).family == "gamma"


def test_list_that_opens_in_mid_epidemic_is_not_taken_for_longer_delays():
    whole = line_list(40_000, -0.1)
    assert gamma_fit(whole[whole["b"] >= DAY_0 + 20]).mean == pytest.approx(6, abs=0.15)


def test_every_form_of_the_same_cases_gives_the_same_delay(cases, fitted):
    known = cases.dropna()
    written = known.assign(b=known["b"].dt.strftime("%d.%m.%Y"))[["b", "a"]]
    later = pd.concat([known, pd.DataFrame({"a": [DAY_0 + 40], "b": [DAY_0 + 50]})])
    numbers = known.map(lambda date: (date - DAY_0).days)
    for delay in (
        gamma_fit(written),
        gamma_fit(later, as_of="2024-02-11"),
        gamma_fit(numbers, "a", "b"),
    ):
        assert (delay.mean, delay.sd) == (fitted.mean, fitted.sd)
    assert f"{len(cases) - len(known)} with no b" in fitted.result.attrs["left_out"]
    vintages = ej.read_data(known, time="a", as_of="b", line_list=True)
    assert gamma_fit(vintages).mean == pytest.approx(fitted.mean, rel=0.03)


@pytest.mark.parametrize(("days", "words"), [((30, 25), "before `a`"), ((-335, 30), "365 days")])
def test_mistaken_date_is_named_and_does_not_move_the_fit(cases, fitted, days, words):
    slip = pd.DataFrame(DAY_0 + np.array([days]), columns=["a", "b"])
    with pytest.warns(ej.DataWarning, match=words):
        delay = gamma_fit(pd.concat([cases, slip]))
    assert delay.mean == pytest.approx(fitted.mean, rel=0.02)


def test_what_cannot_be_told_is_refused(cases):
    typo = pd.DataFrame({"a": [DAY_0 + 30], "b": [DAY_0 + 400]})
    weeks = cases["a"].dt.to_period("W").dt.start_time
    for table, words in (
        (line_list(3000, days=8, mean=14.0, sd=7.0), "too recent"),
        (cases.rename(columns={"a": "b", "b": "a"}), "wrong way round"),
        (pd.concat([cases, typo]), 'as_of="2024-02-11"'),
        (cases.assign(a=weeks), "dated_by"),
        (cases.assign(cases=3), 'count="cases"'),
        (cases.astype(str).replace("2024-02-03", "2024-02-30"), "2024-02-30"),
        (cases.assign(b=np.nan), "has no date"),
    ):
        with pytest.raises(ej.DataError, match=words):
            gamma_fit(table, "a", "b")


def test_ebola_interval_covers_the_mean_that_came(shared_data):
    path = shared_data / "ebola_onset_to_sample.csv"
    result = ej.fit_delay(path, start="2014-08-22", as_of="2014-09-20").result
    assert (result.attrs["cases"], round(result.attrs["mean_seen"], 2)) == (758, 5.07)
    low, high = np.quantile(result["posterior"]["delay_mean"], [0.025, 0.975])
    assert low < 6.18 < high


def test_stored_delay_still_opens():
    delay = ej.Delay.from_fit(ej.load(SAMPLE))
    draws = delay.result["posterior"]["delay_mean"]
    assert delay.family == "gamma"
    assert delay.mean == pytest.approx(float(draws.median()), rel=0.02)
    plt.close(ej.plot.delay(delay))


def test_command_writes_a_delay_that_other_commands_take(cases, fitted, tmp_path):
    cases.to_csv(file := tmp_path / "cases.csv", index=False)
    out = tmp_path / "out"
    assert main(["delay", str(file), "--family", "gamma", "--out", str(out)]) == 0
    assert {path.name for path in out.iterdir()} == {"delay.nc", "delay.png", "summary.csv"}
    assert _setting("delay", str(out)).mean == fitted.mean
    assert _setting("delay", f"{out / 'delay.nc'}+gamma(2, 1e+0)").mean == fitted.mean + 2
    settings = ["--set", "generation=0,1", "--set", f"delay=gamma(2, 1) + {out}"]
    model = load_model(build_parser().parse_args(["fit", "renewal", "-", *settings, "--out", "-"]))
    assert "fitted_delay_mean" in discover(model, DATA).latent


DATA = ej.Observations(DAY_0 + np.arange(20), {"y": 30 + 5 * (-1) ** np.arange(20)})
SIR = ej.Compartments(
    ["S", "I"], {"infection": ej.Flow("S", "I", lambda t, x, p: p.R * x.I / x.N / 20)}
)


def poisson(t, x, p):
    return {"y": dist.Poisson(x.due)}


def renewal_model(delay, generation=(0, 0.5, 0.5), **options):
    delayed = {"due": ej.Delayed("infection", delay, **options)}
    process = ej.Renewal(generation, 20.0, poisson, delayed=delayed)
    return lambda data: ej.observe_renewal(process, {"R": 1.2}, data)


def test_every_kind_of_model_samples_it_once(fitted):
    start = {"S": 1e5, "I": 400}
    delayed = {"due": ej.Delayed("infection", fitted), "too": ej.Delayed("infection", fitted)}
    process = SIR.process(start, poisson, delayed=delayed, t0=-1.0, dt=1.0)
    totals = ej.Observations(DATA.dates, {"y": DATA["y"].cumsum()})
    cumulative = {"series": "y", "flow": "infection", "delay": fitted}
    for model, data in (
        (lambda d: ej.observe_ode(process, {"R": 1.2}, d), DATA),
        (lambda d: ej.observe_filtered(process, {"R": 1.2}, d, particles=10), DATA),
        (
            lambda d: ej.observe_cumulative(SIR.process(start, dt=1.0), {"R": 1}, d, **cumulative),
            totals,
        ),
        (renewal_model(lambda p: fitted, generation=fitted, longest=40), DATA),
        (lambda d: numpyro.deterministic("p", fitted.probabilities()), DATA),
    ):
        assert list(discover(model, data).latent) == ["fitted_delay_mean", "fitted_delay_sd"]


def test_model_uses_the_draw_and_has_the_fit_as_its_prior(fitted):
    incubation = ej.Delay.lognormal(3.0, 1.5)

    def terms(model, **values):
        sites = handlers.trace(handlers.substitute(model, values)).get_trace(DATA)
        return {n: x["fn"].log_prob(x["value"]) for n, x in sites.items() if x["type"] == "sample"}

    @jax.jit
    def both(mean, sd):
        drawn = terms(
            renewal_model(incubation + fitted), fitted_delay_mean=mean, fitted_delay_sd=sd
        )
        return drawn, terms(renewal_model(incubation + ej.Delay.gamma(7.0, 4.5)))

    drawn, fixed = both(7.0, 4.5)
    np.testing.assert_allclose(drawn["y"], fixed["y"], rtol=2e-3)
    logs = np.log([np.ravel(x) for x in fitted.result["posterior"].values()])
    normal = stats.multivariate_normal(logs.mean(axis=1), np.cov(logs, bias=True))
    prior = normal.logpdf(np.log([7.0, 4.5])) - np.log(7.0 * 4.5)
    assert drawn["fitted_delay_mean"] + drawn["fitted_delay_sd"] == pytest.approx(prior)


def test_outside_a_model_it_stands_at_its_estimate(fitted):
    fixed = ej.Delay.gamma(fitted.mean, fitted.sd)
    np.testing.assert_array_equal(fitted.probabilities(), fixed.probabilities())


def test_sum_with_one_estimated_part_has_the_closed_form():
    """Gamma distributions of one scale add their shapes."""
    times = np.array([-1.0, 0.5, 3.0, 8.0, 20.0])
    cdf = jax.jit(lambda mean: (ej.Delay.gamma(4, 2) + ej.Delay.gamma(mean, mean**0.5)).cdf(times))
    np.testing.assert_allclose(cdf(3.0), stats.gamma(7).cdf(times), atol=1e-4)
