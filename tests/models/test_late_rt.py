"""The ready-made renewal model on a level epidemic whose last counts are incomplete."""

import numpy as np
import pytest

import epijax as ej
from tests.late import triangle

MODEL = ej.models.renewal(ej.Delay.gamma(3.6, 3.1), ej.Delay.gamma(5, 2), weekdays=False)
NOISY = np.random.default_rng(0).poisson(200, 35)
SLOW = [0.25, 0.42, 0.53, 0.61, 0.68, 0.74, 0.8, 0.85, 0.9, 0.94, 0.97]


@pytest.mark.parametrize(("final", "shares"), [(NOISY, [0.2, 0.5, 0.8, 0.95]), ([1000] * 35, SLOW)])
def test_late_reports_are_no_fall_in_rt(final, shares):
    data = ej.read_data(triangle(final, shares), as_of="as_of")
    result = ej.fit(MODEL, data, progress=False)
    low, high = result["states"]["R"][..., -1].quantile([0.05, 0.95])
    assert 0.6 < low < 1 < high < 1.6
    assert "corrected for late reports" in result.attrs["assumption"]
