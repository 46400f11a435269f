"""Nowcasts of simulated reporting, against the counts that were simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from late_reports import MONDAY, as_data, chain_ladder, final_counts, reported, waves, weekends
from scipy import stats

import epijax as ej

SHARES = [0.2, 0.5, 0.8, 0.95]


def exact(shares=SHARES, rows=50, strata=1):
    """Counts that all end at 10,000, with no chance in their reports."""
    age = np.subtract.outer(np.arange(rows), np.arange(rows))
    share = np.where(age < 0, np.nan, np.r_[shares, np.ones(rows)][age])
    return np.repeat(np.round(10_000 * share)[..., None], strata, axis=2)


def medians(counts, **layout):
    return np.median(final_counts(as_data(counts, **layout), draws=200), axis=0)


@pytest.mark.parametrize(
    "shares",
    [[0, 0, 0.8, 0.95], [0.5] * 7, [1.3, 1.2, 1.05], np.r_[0.3, 0.7, np.linspace(0.87, 1, 37)]],
    ids=["nothing at first", "a quiet week", "downward", "a long thin tail"],
)
@pytest.mark.parametrize("days", [1, 7])
def test_exact_shares_are_learnt(shares, days):
    data = as_data(exact(shares, 70), days)
    learnt = ej.learn_revisions(data)["share"].values[::-1, 0]
    np.testing.assert_allclose(learnt[:3], shares[:3], atol=0.01)
    np.testing.assert_allclose(np.median(final_counts(data), axis=0), 10_000, rtol=0.02)


def test_intervals_cover_rows_and_sums_and_beat_a_chain_ladder():
    covered, errors = [], []
    for seed in range(21):
        random = np.random.default_rng(seed)
        final = waves(56 + seed % 7, np.array([3, 10, 30, 100, 300]), random)
        counts = reported(final, weekends, random)
        draws = final_counts(as_data(counts), draws=400)
        pairs = [(draws[:, -1], final[-1]), (draws[:, -7:].sum(1), final[-7:].sum(0))]
        pairs.append((draws[:, -7:].sum((1, 2)), final[-7:].sum()))
        ends = [(*np.quantile(x, [0.1, 0.9], axis=0), truth) for x, truth in pairs]
        covered.append([np.mean((low <= truth) & (truth <= high)) for low, high, truth in ends])
        errors.append(
            [np.abs(x - final).sum() for x in (np.median(draws, 0), chain_ladder(counts))]
        )
    row, week, total = np.mean(covered, axis=0)
    low, high = stats.binom.interval(0.999, 105, 0.8)
    assert low <= 105 * row <= high + 3 and low <= 105 * week <= high + 3  # ties add a few
    assert 21 * total >= stats.binom.ppf(0.001, 21, 0.8)
    ours, ladder = np.sum(errors, axis=0)
    assert ours < ladder / 2


def test_delays_that_have_grown_are_followed():
    random, final = np.random.default_rng(0), np.full((80, 1), 5000)
    counts = reported(final, lambda day, age: np.full(age.shape, 0.4 - 0.2 * (day > 55)), random)
    data = as_data(counts)
    corrected = counts[-1, -7:] / ej.learn_revisions(data)["share"].values[-7:]
    ours, ladder = (abs(x[-7:].mean() - 5000) for x in (corrected, chain_ladder(counts)))
    # The change is followed in part, and the interval allows for the rest.
    assert ours < 0.6 * ladder
    assert np.quantile(final_counts(data)[:, -7:].mean(1), 0.9) > 5000


def test_a_calendar_keeps_a_holiday_from_passing_for_a_fall():
    random, final = np.random.default_rng(0), np.full((60, 1), 5000)
    counts = reported(final, lambda day, age: weekends(6 if day >= 58 else day, age), random)
    holidays = MONDAY + pd.to_timedelta([58, 59], "D")
    known, unknown = (
        final_counts(as_data(counts), holidays=x)[:, -7:].mean() for x in (holidays, None)
    )
    assert known == pytest.approx(5000, rel=0.05) and unknown < 4500


def test_the_allowance_for_a_holiday_is_itself_in_doubt():
    random = np.random.default_rng(0)
    data = as_data(reported(np.full((60, 1), 5000), weekends, random))
    holiday, plain = (
        final_counts(data, holidays=x)[:, -2].std()
        for x in ([MONDAY + pd.Timedelta(days=59)], None)
    )
    assert holiday > 2 * plain


def test_a_small_stratum_learns_from_a_large_one_and_a_prompt_one_does_not():
    counts = exact(strata=3)
    counts[..., 1] = np.where(np.isnan(counts[..., 1]), np.nan, 0)
    counts[..., 2] = np.where(np.isnan(counts[..., 2]), np.nan, 10_000)
    counts[..., 2:] /= 20
    share = ej.learn_revisions(as_data(counts))["share"].values[-1]
    np.testing.assert_allclose(share, [0.2, 0.24, 1.0], atol=0.02)


@pytest.mark.parametrize("factor", [0.3, 1.3])
def test_a_restatement_is_not_expected_again(factor):
    counts = exact()
    counts[40:, :40] *= factor
    np.testing.assert_allclose(medians(counts)[-5:], 10_000, rtol=0.03)


def test_zeros_that_were_filled_in_at_once_do_not_multiply_later_counts():
    counts = exact(strata=2)
    counts[:-1, :, 1] *= 0
    draws = final_counts(as_data(counts, days=7))
    assert np.quantile(draws[:, -1, 1], 0.975) < 2.5 * 10_000


def test_a_slip_that_was_corrected_teaches_nothing():
    counts = exact()
    counts[45, 43] *= 100
    np.testing.assert_allclose(medians(counts), 10_000, rtol=0.03)


@pytest.mark.parametrize("new_rows", [0, np.nan])
def test_the_rows_of_a_silent_stratum_do_not_age(new_rows):
    counts = exact(strata=2)
    for day in (47, 48, 49):
        counts[day, : day + 1, 1] = np.r_[counts[46, :47, 1], np.full(day - 46, new_rows)]
    expected = np.where(np.isnan(counts[-1]), np.nan, 10_000)
    np.testing.assert_allclose(medians(counts), expected, rtol=0.03)


@pytest.mark.parametrize(
    "released",
    [lambda day: day % 7 == 0, lambda day: day % 7 < 5, lambda day: (day < 20) | (day > 40)],
    ids=["weekly", "on weekdays", "with a gap"],
)
def test_releases_may_be_missing(released):
    np.testing.assert_allclose(medians(exact(), released=released), 10_000, rtol=0.03)


def test_a_week_that_has_not_ended_is_scaled_up_and_in_doubt():
    weeks, wait = pd.date_range("2025-01-04", periods=13, freq="7D"), pd.Timedelta(days=3)
    as_of = [*(weeks[:-1] + wait), weeks[-2] + wait]
    data = ej.Observations(weeks, {"cases": [700] * 12 + [300]}, as_of=as_of)
    low, middle, high = np.quantile(final_counts(data)[:, -1], [0.05, 0.5, 0.95])
    assert middle == pytest.approx(700, rel=0.1) and low < 600 and high > 800


def test_longest_says_when_a_count_is_final():
    draws = final_counts(as_data(exact()), longest=2)
    np.testing.assert_allclose(draws[:, -4:, 0].mean(0), [9500, 8000, 8000, 8000], rtol=0.01)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(1e-6, 0.3), st.integers(0, 100))
def test_the_unit_of_a_rate_does_not_matter(unit, seed):
    random = np.random.default_rng(seed)
    counts = reported(waves(30, np.array([50, 200]), random), weekends, random) / np.pi
    one, other = (ej.learn_revisions(as_data(x))["share"] for x in (counts, counts * unit))
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_new_reports_are_not_taken_for_revised_counts():
    with pytest.raises(ej.DataError, match="line_list=True"):
        ej.nowcast(as_data(exact([0.3, 0.3, 0.3, 0.1, *[0] * 50])))


def test_too_few_vintages_are_named():
    with pytest.raises(ej.DataError, match="two vintages"):
        ej.nowcast(as_data(exact(), released=lambda day: day == 49))
    with pytest.warns(ej.DataWarning, match="only 3 vintages"):
        ej.nowcast(as_data(exact(), released=lambda day: day > 46))
    with pytest.warns(ej.DataWarning, match="still rising"):
        ej.nowcast(as_data(exact(np.linspace(0.2, 1, 40), 20)))


def test_a_replayed_round_does_not_see_later_vintages():
    from nowcast import answer, read

    random, tables = np.random.default_rng(0), []
    counts = reported(waves(60, np.array([20, 50, 30, 40]), random), weekends, random)
    dates, (issue, row) = pd.date_range(MONDAY, periods=60), np.tril_indices(60)
    strata = [("DE-BB", "00+"), ("DE-BE", "00+"), ("DE", "00-59"), ("DE", "60+")]
    for place, (location, age) in enumerate(strata):
        columns = {"date": dates[row], "as_of": dates[issue], "value": counts[issue, row, place]}
        tables.append(pd.DataFrame({"location": location, "age_group": age, **columns}))
    whole = pd.concat(tables)
    then = whole[whole["as_of"] <= "2024-02-19"]
    replayed = answer(read(whole), "2024-02-19")
    assert len(replayed) == 5 * 29 * 7
    pd.testing.assert_frame_equal(replayed, answer(read(then), "2024-02-19"))
