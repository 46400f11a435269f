"""Surveys: a number tested on each row, spans, repeated dates and ages."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import epijax as ej

STARTS, ENDS = np.array([2.0, 10, 10, 6, 20, 30, 33]), np.array([8.0, 14, 14, 14, 20, 30, 33])
POSITIVE, TESTED = (
    np.array([150, 60, 20, 70, 35, 0, np.nan]),
    np.array([200, 100, 40, 120, 90, 0, np.nan]),
)
DATA = ej.Observations(ENDS, {"positive": POSITIVE, "tested": TESTED}, since=STARTS, repeats="keep")
RATE = 0.05
DECAY = ej.Compartments(["I", "R"], {"recovery": ej.Flow("I", "R", lambda t, x, p: p.rate)})


def observe(t, x, p):
    return {"positive": dist.Binomial(p.tested, x.I / x.N)}


PROCESS = DECAY.process({"I": 1e12}, observe, t0=0.0, dt=0.25)


def exact(rate):
    """The log-likelihood of a share exp(-rate t), averaged over each span in closed form."""
    lengths = rate * (ENDS - STARTS)
    shares = np.exp(-rate * STARTS) * np.where(
        lengths, -np.expm1(-lengths) / np.maximum(lengths, 1e-9), 1
    )
    return stats.binom.logpmf(POSITIVE, TESTED, shares)[:5].sum()


def by_hand(data):
    rate = numpyro.sample("rate", dist.LogNormal(np.log(RATE), 0.01))
    share = data.average(lambda t: jax.numpy.exp(-rate * t))
    ej.observe("positive", dist.Binomial(data["tested"], share), data)


def as_ode(data):
    ej.observe_ode(PROCESS, {"rate": numpyro.sample("rate", dist.LogNormal(-3, 0.01))}, data)


@pytest.mark.parametrize("model", [by_hand, as_ode])
def test_each_survey_is_a_term_of_the_mean_share_over_its_span(model):
    def log_likelihood(rate, data):
        site = log_density(model, (data,), {}, {"rate": rate})[1]["positive"]
        return site["fn"].log_prob(site["value"]).sum()

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(RATE, DATA)
    assert value == pytest.approx(exact(RATE), abs=1e-3)
    assert slope == pytest.approx((exact(RATE + 1e-6) - exact(RATE - 1e-6)) / 2e-6, rel=1e-3)


def test_a_filter_averages_each_particle_over_the_span():
    found = ej.particle_filter(PROCESS, {"rate": RATE}, DATA, particles=2)
    assert found.log_likelihood == pytest.approx(exact(RATE), abs=0.01)


def test_a_renewal_model_averages_its_susceptibles():
    def observe(t, x, p):
        return {"positive": dist.Binomial(p.tested, x.S / x.N)}

    process = ej.Renewal([0, 0.5, 0.5], 50.0, observe, population=1e4, t0=0.0)
    days = ej.Observations(np.arange(1, 34), {"positive": np.ones(33), "tested": np.ones(33)})

    def both():
        with numpyro.handlers.block():
            daily = ej.observe_renewal(process, {"R": 1.3}, days)["S"]
        return daily / 1e4, log_density(ej.observe_renewal, (process, {"R": 1.3}, DATA), {}, {})[0]

    daily, found = map(np.asarray, jax.jit(both)())
    shares = [
        np.interp(np.linspace(start, end, 4001), days.times, daily).mean()
        for start, end in zip(STARTS, ENDS, strict=True)
    ]
    assert found == pytest.approx(stats.binom.logpmf(POSITIVE, TESTED, shares)[:5].sum(), abs=0.01)


@pytest.mark.parametrize("model", [by_hand, as_ode])
@pytest.mark.parametrize(
    ("tested", "message"), [(10, "tested is 10"), (np.nan, "tested is missing")]
)
def test_a_count_that_its_total_rules_out_is_refused(model, tested, message):
    data = ej.Observations([1, 2, 3], {"positive": [4, 11, 3], "tested": [20, tested, 30]})
    with pytest.raises(ej.DataError, match=f"`positive` is 11 on time 2.*{message}"):
        ej.predict(model, data, dry_run=True)


def test_a_span_before_the_start_is_refused():
    early = ej.Observations([3], {"positive": [4], "tested": [20]}, since=[-2])
    with pytest.raises(ej.DataError, match="starts at time -2.*`t0`"):
        ej.predict(as_ode, early, dry_run=True)


@pytest.mark.parametrize("model", [by_hand, as_ode])
def test_a_rising_survey_is_no_running_total(model):
    rising = {"positive": np.arange(30) * 2, "tested": np.full(30, 60)}
    prediction = ej.predict(model, ej.Observations(np.arange(30), rising), dry_run=True)
    assert (prediction["tested"]["positive"] == 60).all()  # and warnings are errors here


def test_surveys_are_plotted_as_shares_and_forecast_at_their_usual_size():
    prediction = ej.predict(by_hand, DATA, horizon=7, draws=400)
    last = prediction["prior_predictive"]["positive"][..., -1]
    assert float(last.mean()) == pytest.approx(100 * np.exp(-RATE * last["time"].item()), abs=0.8)
    ax = ej.plot.predictive(prediction).axes[0]
    lines = {line.get_label(): line for line in (*ax.lines, *ax.collections)}
    np.testing.assert_allclose(lines["data"].get_xydata()[:2], [[5, 0.75], [10, 70 / 120]])
    interval = stats.binomtest(150, 200).proportion_ci()
    np.testing.assert_allclose(lines["95% interval"].get_segments()[0][:, 1], interval)
    assert lines["median"].get_ydata()[-1] == pytest.approx(float(last.median()) / 100)
    plt.close("all")


def test_a_share_at_the_ends_of_the_spans_gets_a_warning():
    data = ej.Observations(["0-4", "5-19"], {"positive": [40, 30]})
    with pytest.warns(ej.ModelWarning, match="span of age.*data.average"):
        ej.observe("positive", dist.Binomial(50, 1 / data.times), data)


def test_a_survey_by_age_has_an_axis_of_ages():
    data = ej.Observations(["0-4", "5-19"], {"positive": [40, 30], "tested": [50, 50]})
    ax = ej.plot.predictive(ej.predict(by_hand, data, dry_run=True)).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "positive (share)")
    plt.close("all")
