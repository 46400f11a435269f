"""No answer about an epidemic depends on when it was observed. SciPy gives the right ones."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epijax as ej

N, BETA, GAMMA, END = 1e4, 0.4, 0.2, 80.0
START = {"S": N - 10, "I": 10.0}
FLOWS = {
    "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
    "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
}
SIR = ej.Compartments(["S", "I", "R"], FLOWS)
SIRS = ej.Compartments(["S", "I", "R"], FLOWS | {"loss": ej.Flow("R", "S", lambda t, x, p: 0.01)})
DAYS = pd.date_range("2025-01-06", periods=40)
GENERATION = [0, 0.2, 0.5, 0.3]


def prevalence(t, x, p):
    return {"y": dist.Poisson(x.I)}


def counted(t, x, p):
    return {"y": dist.Poisson(x.infection)}


def surveys(times, **options):
    return ej.Observations(times, {"y": np.full(len(times), np.nan)}, **options)


def predicted(process, params, data, observe=ej.observe_ode, **options):
    return ej.predict(lambda data: observe(process, params, data), data, draws=2, **options)


def outbreak(data, t0=0.0, speed=1.0, **options):
    params = {"beta": speed * BETA, "gamma": speed * GAMMA}
    process = SIR.process(START, prevalence, t0=t0)
    return predicted(process, params, data, infections="infection", **options)


def by_scipy(times, beta=lambda t: BETA, waning=0.0):
    """S, I, the rate of infection and its running total."""

    def slopes(t, y):
        new = beta(t) * y[0] * y[1] / N
        return [waning * (N - y[0] - y[1]) - new, new - GAMMA * y[1], new]

    options = {"rtol": 1e-9, "atol": 1e-9, "t_eval": times}
    S, I, total = solve_ivp(slopes, (0, times[-1]), [N - 10, 10, 0], **options).y
    return S, I, np.array([*map(beta, times)]) * S * I / N, total


FINE = np.linspace(0, END, 8001)
S, I, NEW, TOTAL = by_scipy(FINE)
SLOWED = by_scipy(FINE, lambda t: 0.3 if t >= 28.3 else BETA)


@settings(max_examples=3)
@example([10.0, 25.0, 45.0])
@given(st.lists(st.floats(0.5, END - 0.5), min_size=1, max_size=30, unique_by=round))
def test_outcomes_do_not_change_with_the_dates_of_the_data(times):
    data = surveys([*sorted(times), END])
    baseline = outbreak(data)
    table = ej.outcomes(baseline)["median"]
    assert table["peak_size"] == pytest.approx(NEW.max(), rel=1e-3)
    assert table["peak_time"] == pytest.approx(FINE[NEW.argmax()], abs=0.03)
    assert table["attack_rate"] == pytest.approx(TOTAL[-1] / N, rel=1e-4)
    assert ej.outcomes(baseline, peak="I")["median"]["peak_size"] == pytest.approx(I.max(), 1e-3)

    slowed = outbreak(data, scenario=ej.Scenario({"beta": 0.3}, start=28.3))
    row = ej.averted(baseline, slowed, ["infection", "I"])
    assert row["baseline"]["infection"] == pytest.approx(TOTAL[-1] - TOTAL[2830], rel=1e-3)
    assert row["averted"]["infection"] == pytest.approx(TOTAL[-1] - SLOWED[3][-1], rel=1e-3)
    assert row["averted"]["I"] == pytest.approx(0.01 * np.sum(I - SLOWED[1]), rel=5e-3)
    # The change cuts the wave short.
    assert ej.outcomes(slowed)["median"]["peak_size"] == pytest.approx(SLOWED[2].max(), rel=2e-3)


@pytest.fixture(scope="module")
def asked():
    """Uneven rows up to day 36, and a course from before the start to long after them."""
    rows = pd.Timestamp("2014-05-01") + pd.to_timedelta(np.cumsum([1, 5] * 6), "D")
    times = pd.to_datetime(["2014-04-29", "2014-05-11", "2014-06-03", "2014-07-20"])
    return outbreak(surveys(rows), t0="2014-05-01", times=times)


def test_the_course_is_given_at_any_times_and_the_series_stay_on_their_rows(asked):
    course, rows = asked["course"].isel(chain=0, draw=0), [1000, 3300, 8000]
    np.testing.assert_allclose(course["I"], [np.nan, *I[rows]], rtol=1e-4)
    np.testing.assert_allclose(course["infection"], [0, *NEW[rows]], rtol=1e-4)
    np.testing.assert_allclose(course["Rt"][1:], BETA / GAMMA * S[rows] / N, rtol=1e-4)
    slopes = np.gradient(np.log(NEW), FINE)[rows]
    np.testing.assert_allclose(course["growth_rate"][1:], slopes, rtol=2e-3)
    assert asked["prior_predictive"].sizes["date"] == 12


def test_few_times_leave_the_outcomes_as_they_are_even_in_a_file(asked, tmp_path):
    ej.save(asked, tmp_path / "asked.nc")
    stored = ej.load(tmp_path / "asked.nc")
    table = ej.outcomes(stored, peak="I")["median"]
    assert table["peak_size"] == pytest.approx(I.max(), rel=1e-3)
    assert table["peak_time"] == datetime.date(2014, 5, 1) + datetime.timedelta(
        round(FINE[I.argmax()])
    )
    june = ej.outcomes(stored, start="2014-05-21", end="2014-06-30")["median"]
    assert june["attack_rate"] == pytest.approx((TOTAL[6000] - TOTAL[1900]) / N, rel=1e-4)
    by_date = ej.outcomes(stored, by_date=True)
    assert by_date["infections"]["2014-06-03"] == pytest.approx(TOTAL[3300] - TOTAL[3200], 1e-4)


def test_a_flow_on_uneven_dates_is_drawn_as_one_wave(asked):
    for figure in (
        ej.plot.predictive(asked, "infection"),
        ej.plot.scenarios({"": asked}, "infection"),
    ):
        line = np.asarray(figure.axes[0].lines[0].get_ydata())
        assert np.sum(np.diff(np.sign(np.diff(line[line > 0]))) != 0) == 1
        assert line.max() == pytest.approx(NEW.max(), rel=1e-3)
    plt.close("all")


def test_a_prediction_stored_without_a_course_still_has_outcomes():
    stored = outbreak(surveys(np.arange(2.0, 81, 2)), times=[])
    with pytest.raises(ej.EpijaxError, match="which `times=..` left out"):
        ej.outcomes(stored)
    del stored.attrs["course_left_out"]  # as in an earlier release
    table = ej.outcomes(stored)["median"]
    assert table["peak_size"] == pytest.approx(NEW.max(), rel=0.01)
    assert table["attack_rate"] == pytest.approx(TOTAL[-1] / N, rel=1e-4)


def test_a_short_wave_between_yearly_surveys_is_found_in_units_of_years():
    table = ej.outcomes(outbreak(surveys([1.0, 2.0, 6.0]), speed=365.0))["median"]
    assert table["peak_size"] == pytest.approx(365 * NEW.max(), rel=0.01)
    assert table["peak_time"] == pytest.approx(FINE[NEW.argmax()] / 365, rel=0.01)


def test_a_peak_before_the_data_is_found_from_an_estimated_start_in_any_solve():
    def model(data):
        t0 = numpyro.sample("t0", dist.Uniform(-70, -60))
        path = SIR.solve(START, data.times, {"beta": BETA, "gamma": GAMMA}, t0=t0)
        ej.observe("y", dist.Poisson(path["I"]), data)
        ej.solve_ode(lambda t, x, p: {"z": -2 * (t + 20)}, {"z": 0.0}, data.times, {}, t0=-30.0)

    drawn = ej.predict(model, surveys([0.0, 9.0]), draws=9, horizon=2)
    assert drawn["course"]["time"][-1] == 11
    table = ej.outcomes(drawn, peak="infection")["median"]
    assert table["peak_size"] == pytest.approx(NEW.max(), rel=1e-3)
    start = float(drawn["prior"]["t0"].median())
    assert table["peak_time"] == pytest.approx(start + FINE[NEW.argmax()], abs=0.03)
    assert ej.outcomes(drawn, peak="z")["median"].tolist() == pytest.approx([-20, 100], rel=1e-4)


@pytest.mark.parametrize(
    ("times", "message"), [(["2020-01-01"], "as numbers"), ([3, 2], "increasing order")]
)
def test_mistaken_times_are_refused(times, message):
    with pytest.raises(ej.EpijaxError, match=message):
        outbreak(surveys([1.0, 2.0]), times=times)


def test_a_model_without_a_process_has_no_other_times():
    with pytest.raises(ej.EpijaxError, match="give a `horizon`"):
        ej.predict(lambda data: ej.observe("y", dist.Poisson(1.0), data), surveys([1]), times=[2])


def test_an_endemic_disease_has_an_incidence_and_one_wave_an_attack_rate():
    process = SIRS.process(START, prevalence, t0=0.0)
    params = {"beta": ej.seasonal(BETA, 0.2, peak=0.0), "gamma": GAMMA}
    drawn = predicted(process, params, surveys([700.0, 1500.0]), infections="infection")
    times = np.arange(0, 1500.1, 0.25)
    S, _, new, total = by_scipy(times, lambda t: BETA * (1 + 0.2 * np.cos(t / 58.1313)), 0.01)

    table = ej.outcomes(drawn, year=365.25)["median"]
    assert "attack_rate" not in table
    assert table["incidence"] == pytest.approx((total[-1] - total[-1462]) / N, rel=1e-3)
    assert table["susceptible"] == pytest.approx(S[-1462:].mean() / N, rel=1e-3)
    assert table["peak_size"] == pytest.approx(new[-1462:].max(), rel=1e-3)
    spring = ej.outcomes(drawn, year=365.25, start=800, end=900)["median"]
    assert spring["incidence"] == pytest.approx(3.6525 * (total[3600] - total[3200]) / N, 1e-3)
    wave = ej.outcomes(drawn, end=60)["median"]
    assert wave["attack_rate"] == pytest.approx(total[240] / N, rel=1e-3)


def test_a_cycle_has_its_whole_years_incidence_however_few_its_rows():
    process = SIRS.process(ej.equilibrium(START, period=365.25), prevalence)
    params = {"beta": ej.seasonal(BETA, 0.2, peak=0.0), "gamma": GAMMA}
    drawn = predicted(process, params, surveys([40.0, 61.0]), infections="infection")
    times = np.arange(0, 12 * 365.25, 0.25)
    S, _, new, total = by_scipy(times, lambda t: BETA * (1 + 0.2 * np.cos(t / 58.1313)), 0.01)
    table = ej.outcomes(drawn)["median"]
    assert table["incidence"] == pytest.approx((total[-1] - total[-1462]) / N, rel=1e-3)
    assert table["susceptible"] == pytest.approx(S[-1461:].mean() / N, rel=1e-3)
    assert table["peak_size"] == pytest.approx(new[-1462:].max(), rel=1e-3)


def test_a_peak_that_an_event_cuts_short_and_counts_in_uneven_windows():
    pulse = {"pulse": ej.Event("S", "R", lambda t, x, p: 0.5 * x.S, at=22.0)}
    process = ej.Compartments(["S", "I", "R"], FLOWS | pulse).process(START, counted, t0=0.0)
    data = ej.Observations([1.0, 2, 21, 400], {"y": [4, 5, 1900, 0]}, periods={"y": "previous"})
    drawn = predicted(process, {"beta": BETA, "gamma": GAMMA}, data, infections="infection")
    assert ej.outcomes(drawn)["median"]["peak_size"] == pytest.approx(NEW[2200], rel=3e-3)
    moved = ej.outcomes(drawn, peak="pulse")["median"]["peak_size"]
    assert moved == pytest.approx(S[2200] / 2, rel=1e-4)
    dots = ej.plot.predictive(drawn).axes[0].lines[-1]
    np.testing.assert_allclose(dots.get_ydata(), [4, 5, 100, 0])
    plt.close("all")


def test_a_renewal_process_takes_uneven_serosurveys_from_any_start():
    process = ej.Renewal(
        GENERATION, 10.0, lambda t, x, p: {"y": dist.Normal(x.S, 1e-9)}, population=N, t0=0
    )
    drawn = renewed(process, {"R": 0.0}, ej.Observations([10, 45, 55], {"y": [1, 1, 1]}))
    np.testing.assert_allclose(drawn["prior_predictive"]["y"], N - 10)


def test_growth_is_that_of_the_infections_with_a_strain_that_nobody_has():
    strains = ej.Compartments(
        ["S", "I", "J", "R"],
        {
            "first": ej.Flow("S", "I", lambda t, x, p: 0.1 * x.I / x.N),
            "second": ej.Flow("S", "J", lambda t, x, p: 0.6 * x.J / x.N),
            "first_ends": ej.Flow("I", "R", lambda t, x, p: 0.2),
            "second_ends": ej.Flow("J", "R", lambda t, x, p: 0.2),
        },
    )
    process = strains.process({"S": 1e9, "I": 1e3}, prevalence)
    drawn = predicted(process, {}, surveys(DAYS[:5]), infections=["first", "second"])
    row = ej.outcomes(drawn, by_date=True).iloc[-1]
    assert row[["Rt", "growth_rate", "chance_growing"]].tolist() == pytest.approx(
        [3, -0.1, 0], rel=1e-3
    )


def renewed(process, params, data):
    return predicted(process, params, data, ej.observe_renewal)


def test_growth_follows_imports_and_a_jump_in_R_is_no_growth():
    imports = ej.covariate(
        10 * np.exp(0.1 * np.arange(60)), pd.date_range("2025-01-01", periods=60)
    )
    process = ej.Renewal(GENERATION, 10.0, counted, imports=lambda p: p.imports)
    params = {"R": ej.steps([0.2, 0.5], DAYS[15]), "imports": imports}
    table = ej.outcomes(renewed(process, params, surveys(DAYS)), by_date=True)
    slopes = np.log(table["infections"]).diff()
    assert slopes.iloc[15] > 0.3
    np.testing.assert_allclose(table["growth_rate"].iloc[[14, 15, -1]], 0.1, rtol=0.02)
    np.testing.assert_allclose(table["growth_rate"].iloc[16:], slopes.iloc[16:], rtol=1e-9)
    assert table["chance_growing"].iloc[-1] == 1 > table["Rt"].iloc[-1]


def test_a_renewal_process_has_daily_outcomes_from_weekly_rows_and_no_basis_without_cases():
    process = ej.Renewal(GENERATION, [0, 0, 10.0], counted, population=N, t0=DAYS[0])
    new, S = [0, 0, 10.0], N - 10
    for _ in range(35):
        new.append(S * -np.expm1(-1.6 * np.dot(GENERATION[1:], new[:-4:-1]) / N))
        S -= new[-1]
    data = ej.Observations(DAYS[7::7], {"y": [0, 0, 0, 40, 10]})
    drawn = renewed(process, {"R": 1.6}, data)
    np.testing.assert_allclose(drawn["course"]["infection"][0, 0, 1:], new[3:])
    assert ej.outcomes(drawn)["median"]["peak_size"] == pytest.approx(max(new), rel=0.01)
    table = ej.outcomes(drawn, by_date=True)
    np.testing.assert_allclose(table["infections"], new[9::7])
    assert table["basis"].tolist() == ["no cases"] * 3 + ["data"] * 2


def test_R_of_groups_that_mix_is_the_largest_eigenvalue_whichever_is_seeded():
    contacts, ages = np.array([[8, 2], [0.5, 4]]), {"age": ["young", "old"]}
    options = {"population": [2e9, 8e9], "contacts": contacts, "strata": ages}
    process = ej.Renewal(GENERATION, {"old": 10.0}, counted, **options)
    data = ej.Observations(DAYS[:4], {"y": np.ones((4, 2))}, labels=ages)
    right = 0.2 * np.linalg.eigvals(contacts).max()
    table = ej.outcomes(renewed(process, {"R": 0.2}, data), peak="S")["median"]
    assert table[["R0", "Rt"]].tolist() == pytest.approx([right, right], rel=1e-5)
    np.testing.assert_allclose(ej.simulate(process, {"R": 0.2}, data).states["Rt"], right, 1e-5)
