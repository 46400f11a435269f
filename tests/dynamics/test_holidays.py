import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from arviz_base import from_dict
from hypothesis import given
from hypothesis import strategies as st

import epijax as ej
from epijax.data._holidays import calendar_of
from epijax.dynamics.parameters._holiday_effects import HolidayFactor, _prior
from epijax.dynamics.parameters._holiday_prior import DAY_OFF, DAYS_AFTER, EVE, HOLIDAY, days_around
from epijax.program._density import Density


def day(date):
    return (pd.Timestamp(date) - pd.Timestamp(0)).days


def rows(end, periods, step=1, count=1000.0):
    dates = pd.date_range(end=end, periods=periods, freq=f"{step}D")
    return ej.Observations(dates, {"cases": np.full(periods, count)})


def level(data):
    factor = ej.holidays("DE", data)
    mean = numpyro.sample("level", dist.LogNormal(7.0, 1.0)) * factor(data.times)
    ej.observe("cases", dist.Normal(mean, 10.0), data)


@pytest.mark.parametrize(
    ("calendar", "first", "kinds"),
    [
        ("DE", "2021-04-01", [EVE, HOLIDAY, DAY_OFF, DAY_OFF, HOLIDAY]),  # Easter
        ("DE", "2021-05-12", [EVE, HOLIDAY, DAY_OFF, DAY_OFF, DAY_OFF]),  # a Thursday
        ("DE-TH", "2023-09-19", [EVE, HOLIDAY]),  # a Wednesday, in some regions alone
        (["2020-12-08"], "2020-12-07", [DAY_OFF, HOLIDAY]),  # a Tuesday
    ],
)
def test_a_break_has_its_eve_its_bridge_days_and_three_days_after(calendar, first, kinds):
    found = days_around(calendar_of(calendar), day(first), day(first) + 9)
    assert found == dict(enumerate([*kinds, *DAYS_AFTER], start=day(first)))


@given(st.integers(0, 365), st.integers(3, 30), st.sampled_from([1, 7]), st.integers(7, 40))
def test_the_fitted_effects_are_the_same_under_any_horizon(later, periods, step, horizon):
    data = rows(pd.Timestamp("2021-01-01") + pd.Timedelta(days=later), periods, step)
    short, long = (_prior("DE", x, periods) for x in (data, data._extended(horizon)))
    count = len(short.mean)
    assert long.fitted.shape[1] == count and not short.ahead.size
    np.testing.assert_allclose(long.mean[:count], short.mean, atol=1e-12)
    np.testing.assert_allclose(long.fitted[:count], short.fitted, atol=1e-12)
    assert not long.ahead[:count].any()


def test_a_week_has_one_effect_which_is_the_mean_of_its_days():
    daily, weekly = (
        _prior("DE", x, 99) for x in (rows("2021-04-11", 21), rows("2021-04-11", 3, 7))
    )
    # Thursday to Sunday fall in one week, and Monday to Thursday in the next.
    means = np.kron(np.eye(2), np.ones(4)) / 7
    np.testing.assert_allclose(weekly.mean, means @ daily.mean)
    spread = means @ daily.fitted
    np.testing.assert_allclose(weekly.fitted @ weekly.fitted.T, spread @ spread.T)
    assert weekly.effect_of_day.tolist() == [2] * 8 + [0] * 7 + [1] * 7


def test_a_step_gets_the_mean_of_its_days():
    factor = HolidayFactor(jax.numpy.array([1.0, 0.5, 2.0, 1.0]), -1, ())
    found = jax.jit(jax.vmap(factor.average))(np.array([-9, 0.5, -0.5, 1]), np.array([1, 1, 3, 0]))
    np.testing.assert_allclose(found, [1.0, 1.25, (0.5 + 0.5 + 2 + 0.5) / 3, 2.0])


def test_other_regions_and_dates_share_one_compiled_program():
    one, other = (
        Density(level, rows("2021-04-07", 14)),
        Density(level, rows("2022-04-20", 14, 1, 5)),
    )
    assert not one.holds_data and one.fingerprint == other.fingerprint


def test_a_forecast_draws_the_coming_holiday_given_the_last_one():
    # New Year's Day comes a week after Christmas Day, which is the first effect but for its eve.
    data, draws = rows("2020-12-25", 7), 2000
    samples = {"level": np.ones((1, draws)), "holiday_shocks": np.tile([0.0, -2.0], (1, draws, 1))}
    result = from_dict({"posterior": samples})
    found = ej.predict(level, data, result, horizon=7).posterior_predictive["holiday"]
    logs = np.log(found.values[0])
    assert not logs[:, :5].any()

    mean = np.array([EVE.mean, HOLIDAY.mean, HOLIDAY.mean])
    sd, apart = np.array([EVE.sd, HOLIDAY.sd, HOLIDAY.sd]), np.array([0, 1, 8])
    alike = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]])
    correlation = 0.35 * alike + 0.35 * np.exp(-abs(apart - apart[:, None]) / 4) + 0.3 * np.eye(3)
    covariance = correlation * np.outer(sd, sd)
    slopes = np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    expected = mean[2] + slopes @ (logs[0, 5:7] - mean[:2])
    spread = np.sqrt(covariance[2, 2] - slopes @ covariance[:2, 2])
    assert logs[:, -1].mean() == pytest.approx(expected, abs=4 * spread / draws**0.5)
    assert logs[:, -1].std() == pytest.approx(spread, rel=4 / (2 * draws) ** 0.5)


@pytest.mark.parametrize(
    ("model", "step"),
    [
        (ej.models.renewal([0, 1], [1], holidays="DE"), 7),
        (ej.models.random_walk_seir(population=1e6, holidays=["2021-04-02"]), 1),
    ],
)
def test_the_ready_made_models_take_a_calendar(model, step):
    data = rows("2021-03-28", 10, step)
    found = ej.predict(model, data, horizon=14, draws=1, times=[], dry_run=True)
    assert found.prior_predictive["holiday"].sizes["date"] == 10 + 14 // step


def test_the_factor_tells_its_calendar_and_needs_dates():
    assert ej.holidays("DE-BY", rows("2021-03-01", 7)).calendar == "DE-BY"
    with pytest.raises(ej.DataError, match="needs data with dates"):
        ej.holidays("DE", ej.Observations([1, 2], {"cases": [1, 2]}))
    with pytest.raises(ej.DataError, match="No calendar has the code 'XX'"):
        ej.holidays("XX", rows("2021-03-01", 7))
