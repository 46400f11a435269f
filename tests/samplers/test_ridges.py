import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from epijax.samplers._ridges import find_ridges

VALUES = np.array([0.3, -2.0, 5.0, 0.7]) * np.random.default_rng(0).normal(1, 0.1, (30, 4))


def gradients(log_likelihood, values):
    """By complex steps, which are exact to rounding."""
    steps = 1e-30 * np.diag(np.abs(values[0]))
    return np.column_stack([log_likelihood(*(values + 1j * h).T).imag / h.sum() for h in steps])


@given(st.lists(st.floats(-6, 6), min_size=4, max_size=4))
def test_a_product_of_powers_is_found_in_any_units(log_units):
    units = 10 ** np.array(log_units)
    slopes = gradients(lambda a, b, c, d: -((a * b**2 - 1) ** 2) - (c * d - 3) ** 2 - c, VALUES)
    ridges = find_ridges(VALUES * units, slopes / units, "product")
    assert ridges.involved.tolist() == [True, True, False, False]
    np.testing.assert_allclose(
        ridges.directions / ridges.directions[0, 0], [[1, -0.5, 0, 0]], atol=1e-8
    )
    assert not find_ridges(VALUES * units, slopes / units, "sum").involved.any()


def test_a_difference_is_a_sum_and_an_unused_parameter_is_no_ridge():
    slopes = gradients(lambda a, b, c, d: -((a - 2 * c) ** 2) - b**2, VALUES)
    slopes[:3] = np.nan
    ridges = find_ridges(VALUES, slopes, "sum")
    assert ridges.involved.tolist() == [True, False, True, False]
    np.testing.assert_allclose(
        ridges.directions / ridges.directions[0, 0], [[1, 0, 0.5, 0]], atol=1e-8
    )
    assert not find_ridges(VALUES, slopes, "product").involved.any()


def test_strong_correlation_is_no_ridge():
    slopes = gradients(lambda a, b, c, d: -(a**2) - 1.98 * a * b - b**2 - c**2 - d**2, VALUES)
    assert not find_ridges(VALUES, slopes, "sum", 1e-5).involved.any()
