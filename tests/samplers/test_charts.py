import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import biject_to, constraints

from epijax.samplers._charts import Chart, Points

PLAIN = Chart.plain(5, [-np.inf, 0, -2, -1, -np.inf], [np.inf, np.inf, np.inf, 3, 4])
ALL = np.ones(5, bool)


def test_bounds_are_applied_as_numpyro_applies_them():
    supports = [
        constraints.real,
        constraints.positive,
        constraints.greater_than(-2.0),
        constraints.interval(-1.0, 3.0),
        constraints.less_than(4.0),
    ]
    expected = jax.jit(lambda u: [biject_to(support)(u) for support in supports])(0.3)
    np.testing.assert_allclose(PLAIN.parameters(np.full(5, 0.3))[0], expected)


@pytest.mark.parametrize("chart", [PLAIN, PLAIN._replace(logged=ALL), PLAIN._replace(linear=ALL)])
@given(seed=st.integers(0, 2**32))
def test_a_round_trip_and_its_jacobian(chart, seed):
    position = np.random.default_rng(seed).normal(0, 2, 5)
    points = chart.points(position)
    back, log_jacobian = chart.positions(points)
    np.testing.assert_allclose(back, position, atol=1e-9)
    ahead, behind = (chart.points(position + h).coordinates for h in (1e-6, -1e-6))
    slopes = (ahead - behind) / 2e-6
    np.testing.assert_allclose(chart.slopes(position), slopes, rtol=1e-4)
    assert log_jacobian == pytest.approx(-np.log(np.abs(slopes)).sum(), abs=1e-4)


def test_a_point_outside_the_bounds_has_no_density():
    position, log_jacobian = PLAIN._replace(linear=ALL).positions(Points(np.full(5, 3.5), ALL))
    assert log_jacobian == -np.inf and np.isfinite(position).all()
