import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epijax as ej

DECAY = ej.Compartments(["A"], {"loss": ej.Flow("A", None, lambda t, x, p: p.rate)})


@pytest.mark.parametrize("gradient", ["forward", "reverse"])
def test_gradient_of_a_change_time_is_exact(gradient):
    def log_left(point):
        params = {"rate": ej.steps([point[0], point[1]], at=point[2])}
        path = DECAY.solve({"A": 1e9}, [0.0, 30.0], params, solver=ej.Solver(gradient=gradient))
        return jnp.log(path["A"][-1])

    found = jax.jit(jax.grad(log_left))(jnp.array([0.5, 0.15, 20.3]))
    np.testing.assert_allclose(found, [-20.3, -9.7, -0.35], rtol=1e-4)


def test_dates_and_numbers_mix_and_a_short_step_is_not_missed():
    dates = pd.date_range("2020-03-01", periods=60)
    rate = ej.steps([0.0, 2.0, 0.0], at=["2020-03-31", 30.25])
    left = DECAY.solve({"A": 1.0}, dates, {"rate": rate})["A"]
    np.testing.assert_allclose(left, np.where(np.arange(60) > 30, np.exp(-0.5), 1.0), rtol=1e-5)


@given(st.floats(-2, 8), st.floats(0.1, 5))
def test_a_discrete_step_sees_the_average_over_its_span(t, span):
    levels, changes = np.array([3.0, 0.0, 1.0, 7.0, 2.0, 5.0]), np.array([0.0, 1.5, 2.0, 4.0, 6.5])
    rate = ej.steps(levels, changes).on(None, 10)
    grid = t + span * (np.arange(20_000) + 0.5) / 20_000
    expected = levels[np.searchsorted(changes, grid)]
    assert rate.average(t, span) == pytest.approx(expected.mean(), abs=1e-3)
    assert rate(grid[0]) == expected[0]


def test_a_drawn_time_out_of_order_waits_for_the_one_before():
    rate = ej.steps([1.0, 2.0, 3.0], jnp.array([5.0, 4.0])).on(None, 10)
    assert [rate(4.5), rate(5.5), rate.average(4.0, 2.0)] == [1.0, 3.0, 2.0]


@pytest.mark.parametrize(
    ("values", "at", "message"),
    [
        ([1, 2], [3, 4], "needs 3 values"),
        ([1, 2, 3], [4, 3], "increasing order"),
        ([1, 2, 3], ["2020-05-01", "2020-04-01"], "increasing order"),
        ([1, 2], "23/03/2020", "YYYY-MM-DD"),
        ([1, 2], "2020-03-23", "has no time"),
    ],
)
def test_mistakes_are_refused(values, at, message):
    with pytest.raises(ej.EpijaxError, match=message):
        DECAY.solve({"A": 1.0}, [0.0, 1.0], {"rate": ej.steps(values, at)})
