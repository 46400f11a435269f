import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.models._weekdays import weekday_prior

DATES = pd.date_range("2025-01-01", periods=42)
WEEKEND = DATES.day_of_week >= 5
SHARES = np.array([0.2, 0.1, 0.15, 0.12, 0.13, 0.16, 0.14])


def prior_for(counts):
    return weekday_prior(ej.Observations(DATES, {"cases": counts}), "cases", 2.0)


@pytest.mark.parametrize(
    "counts",
    [
        np.full(42, 30.0),
        np.where(WEEKEND, 0.0, 1.0),  # too few to tell a closed day
        np.r_[np.zeros(38), 10, 30, 90, 270],  # an outbreak that has only just begun
        np.r_[np.full(39, np.nan), 10, 30, 90],
    ],
)
def test_the_prior_is_dirichlet_unless_a_weekday_is_clearly_closed(counts):
    found = jax.jit(prior_for(counts).log_prob)(SHARES)
    assert found == pytest.approx(stats.dirichlet(np.full(7, 2.0)).logpdf(SHARES))


def test_a_weekend_without_values_has_the_density_of_its_ratios_to_the_other_days():
    def ratios(first_six):
        shares = jax.numpy.append(first_six, 1 - first_six.sum())
        return (shares / shares[:5].sum())[np.array([0, 1, 2, 3, 5, 6])]

    found = jax.jit(prior_for(np.where(WEEKEND, np.nan, 30.0)).log_prob)(SHARES)
    over_open = SHARES / SHARES[:5].sum()
    right = stats.dirichlet(np.full(5, 2.0)).logpdf(over_open[:5])
    right += stats.lognorm(0.2, scale=1 / 5).logpdf(over_open[5:]).sum()
    right += np.linalg.slogdet(jax.jit(jax.jacfwd(ratios))(SHARES[:6]))[1]
    assert found == pytest.approx(right)


def test_a_weekend_of_zeros_is_given_half_a_case_a_day_in_all():
    draws = prior_for(np.where(WEEKEND, 0.0, 100.0)).sample(jax.random.key(0), (2000,))
    assert np.median(3000 * draws[:, 5:], axis=0) == pytest.approx([0.5, 0.5], rel=0.03)
    assert stats.kstest(draws[:, 0], stats.beta(2, 8).cdf).pvalue > 0.001
