"""One series from another, against patients simulated one by one."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import epijax as ej

DATES = pd.date_range("2024-01-01", periods=42)
STAY = ej.Delay.gamma(8.0, 4.0)
# A level trend, whose past is level too, so that only what is under test is left to vary.
LEVEL = {"initial_share": 0.5, "volatility": 0.0, "initial_level": 1e4, "past_level": 1.0}
LEVEL |= {"past_growth": 0.0, "primary_dispersion": 1.0, "dispersion": 0.0}


def patients(rate, share, seed=0):
    """Admissions, and of a `share` of them the beds and the discharges. It began long before."""
    generator, days = np.random.default_rng(seed), np.arange(-60, len(DATES))
    admitted = generator.poisson(rate(days))
    came = np.repeat(days, generator.binomial(admitted, share(days)))
    left = np.floor(came + generator.random(len(came)) + generator.gamma(4, 2, len(came)))
    arrivals, departures = (
        np.bincount((x + 60).astype(int), minlength=300)[: len(days)] for x in (came, left)
    )
    table = {"admissions": admitted, "beds": (arrivals - departures).cumsum(), "left": departures}
    return pd.DataFrame(table, dtype=float)[60:].set_index(DATES)


def observations(table, **options):
    return ej.Observations(table.index, dict(table), **options)


def distributions(data, series, kind, priors, **options):
    """What the model gives to `observe` for each series, with all its parameters fixed."""
    given, fixed = {}, LEVEL | priors
    model = ej.models.secondary(
        "admissions", series, kind=kind, delay=STAY, weekdays=False, priors=fixed, **options
    )

    def note(name, distribution, data, **_):
        given[name] = distribution.loc if name == "beds" else distribution.mean
        return data[name]

    def run():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(ej, "observe", note)
            handlers.substitute(model, {"admissions_revisions": 0.0})(data)
        return given

    return jax.jit(run)()


@pytest.fixture(scope="module")
def surge():
    return patients(lambda days: 1e4 * np.where((days >= 14) & (days < 28), 2, 1), lambda _: 0.5)


def test_beds_are_right_from_the_first_row_and_across_a_gap(surge):
    table = surge.copy()
    table.iloc[5:9, 0] = np.nan
    fixed = {"noise": 1.0, "persistence": 0.0}
    beds = distributions(observations(table), "beds", "prevalence", fixed)["beds"]
    np.testing.assert_allclose(beds, surge["beds"], rtol=0.015)


def test_weekly_admissions_give_weekly_discharges_and_a_plan_carries_them_on(surge):
    weekly = surge.resample("W").sum()
    table = weekly.assign(admissions=weekly["admissions"].where(np.arange(6) < 2))
    plan = weekly["admissions"].to_numpy()[2:]
    means = distributions(observations(table), "left", "incidence", {}, future=plan)
    np.testing.assert_allclose(means["left"], weekly["left"], rtol=0.015)
    np.testing.assert_allclose(means["admissions"][2:], plan)


def test_late_admissions_are_completed(surge):
    rows = [
        (date, date + pd.Timedelta(days=age), round(share * row["admissions"]))
        for date, row in surge[:28].iterrows()
        for age, share in enumerate([0.2, 0.5, 0.8, 1.0])
    ]
    table = pd.DataFrame(rows, columns=["date", "as_of", "admissions"]).set_index("date")
    table = table[table["as_of"] <= DATES[27]]
    fixed = {"noise": 1.0, "persistence": 0.0}
    data = observations(table[["admissions"]].assign(beds=surge["beds"]), as_of=table["as_of"])
    beds = distributions(data, "beds", "prevalence", fixed)["beds"]
    np.testing.assert_allclose(beds, surge["beds"][:28], rtol=0.02)


def test_forecast_of_beds_goes_on_from_the_last_count(surge):
    table = surge.assign(beds=(surge["beds"] + 5000).where(np.arange(42) < 35))
    fixed = {"noise": 1.0, "persistence": 0.8}
    beds = distributions(observations(table), "beds", "prevalence", fixed)["beds"]
    np.testing.assert_allclose((beds - surge["beds"])[35:], 5000 * 0.8 ** np.arange(1, 8), atol=600)


def test_recovers_the_delay_and_a_falling_share():
    table = patients(lambda d: 4000 * np.exp(np.sin(d / 5)), lambda d: 0.4 - 0.003 * d.clip(0))
    fixed = {"volatility": 0.0, "initial_level": 4000.0, "primary_dispersion": 1.0}
    fixed |= {"share_volatility": 0.05, "dispersion": 0.0005}
    model = ej.models.secondary(
        "admissions", "left", kind="incidence", weekdays=False, longest=40, priors=fixed
    )
    best = ej.find_map(model, observations(table)).params
    assert best["delay_mean"] == pytest.approx(8, abs=0.6)
    assert best["initial_share"] == pytest.approx(0.4, rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"kind": "stock"}, "prevalence"), ({"delay": 8}, "gamma"), ({"future": [1, -1]}, "counts")],
)
def test_settings_are_checked(options, words):
    with pytest.raises(ej.ModelError, match=words):
        ej.models.secondary("admissions", "beds", **{"kind": "prevalence"} | options)
