"""Scenarios that start within the data of a filtered model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej
from epijax.dynamics.parameters._scenario import Changes
from epijax.likelihoods.particle._filtered import _Filtered
from epijax.program._likelihood import Given
from epijax.program._request import Request, asking

TOWNS = {"town": ["a", "b"]}


def scenarios(process, rate, data, start, factors, draws, blocks=None):
    """The kept rows by draw, and the rows and path by draw and by a factor of `p.rate`.

    Fresh filters stand in for a fit, as nothing is estimated.
    """
    arguments, times = (process, {"rate": rate}, data, 50, "fast", blocks), []
    fitting = _Filtered(*arguments)

    def one(key):
        kept = {name: x.values for name, x in fitting.score(Given("", key=key)).kept.items()}

        def scaled(factor):
            changes = Changes(ej.Scenario({"rate": lambda p: factor * p.rate}, start=start), data)
            with asking(Request(data, fitted=data, scenario=changes)):
                states, flows, _, path = _Filtered(*arguments).drawn(Given("", key=key, kept=kept))
            times.append(path and path.times)
            return states | flows, path and path.states

        return kept, *jax.lax.map(scaled, jnp.array(factors))

    found = jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(jax.random.key(0), draws))
    return *jax.device_get(found), times[0]


def test_default_steps_part_from_the_kept_path_inside_a_step():
    people, start = 1e6, 2.25
    death = ej.Flow("X", None, lambda t, x, p: p.rate)
    process = ej.Compartments("X", {"death": death}).process(
        {"X": people}, lambda t, x, p: {"y": dist.Normal(x.X, 300.0)}, t0=0
    )
    data = ej.Observations([4.0, 8.0], {"y": [671000, 450000]})
    factors = np.array([1.0, 1.0001, 3.0, 0.0])
    kept, rows, path, times = scenarios(process, 0.1, data, start, factors, draws=20)
    np.testing.assert_array_equal(rows["X"][:, 0], kept["X"])
    early = path["X"][..., times <= start]
    np.testing.assert_array_equal(early, np.broadcast_to(early[:, :1], early.shape))

    # Each who would have lived is spared the extra rate with this chance.
    spared = np.exp(-0.1 * (factors[:, None] - 1) * (times - start).clip(0))
    np.testing.assert_allclose(path["X"], path["X"][:, :1] * spared, rtol=0.005)
    # Chance alone would move the 450,000 survivors by 500, and this change takes 26.
    fewer = kept["X"][:, -1] - rows["X"][:, 1, -1]
    np.testing.assert_allclose(fewer, 450000 * (1 - spared[1, -1]), atol=5)


def test_each_draw_keeps_its_own_innovations_in_blocks_that_interact():
    matrix = np.array([[0.7, 0.2], [0.1, 0.8]])
    process = ej.StateSpaceModel(
        {"level": np.zeros(2)},
        lambda t, x, p: {"level": dist.Normal(matrix @ x.level - p.rate, 1.0)},
        lambda t, x, p: {"y": dist.Normal(x.level, 0.5)},
    )
    data = ej.Observations(np.arange(6), {"y": np.outer(np.arange(6), [-1, 0.5])}, labels=TOWNS)
    kept, rows, _, _ = scenarios(process, 0.5, data, 2, [1.0, 3.0], draws=5, blocks="town")
    np.testing.assert_array_equal(rows["level"][:, 0], kept["level"])
    effects = np.zeros((6, 2))
    for row in range(3, 6):
        effects[row] = matrix @ effects[row - 1] - 1.0
    np.testing.assert_allclose(rows["level"][:, 1], kept["level"] + effects, atol=1e-9)


def test_the_corrections_of_blocks_keep_people_whole_and_end_with_the_epidemic():
    infection = ej.Flow("S", "I", lambda t, x, p: p.rate * x.I.sum() / 200)
    process = ej.Compartments("SI", {"infection": infection}, strata=TOWNS).process(
        {"S": 95, "I": 5}, lambda t, x, p: {"y": dist.Poisson(x.I)}, t0=0, dt=1
    )
    data = ej.Observations(
        np.arange(1, 7), {"y": np.outer(1.5 ** np.arange(6) // 0.1, [1, 1])}, labels=TOWNS
    )
    kept, rows, _, _ = scenarios(process, 0.5, data, 3, [1.0, 0.7, 0.0], draws=30, blocks="town")
    np.testing.assert_array_equal(rows["I"][:, 0], kept["I"])
    np.testing.assert_array_equal(rows["S"] + rows["I"], 100)
    np.testing.assert_array_equal(rows["I"], 5 + np.round(rows["infection"]).cumsum(axis=2))
    assert rows["infection"].min() == 0
    np.testing.assert_array_equal(rows["I"][:, 2, -1], kept["I"][:, 2])


def test_a_branching_process_goes_on_from_the_cases_of_its_own_path():
    process = ej.Renewal(
        [0.0, 1.0],
        R=lambda p: p.rate,
        initial=30.0,
        observe=lambda t, x, p: {"y": dist.Poisson(x.infection)},
    )
    # The early days are well above the model's mean, and the last two say nothing.
    data = ej.Observations(np.arange(1, 6), {"y": [40, 50, 60, np.nan, np.nan]})
    kept, rows, _, _ = scenarios(process, 1.0, data, 4, [1.0, 0.5], draws=300)
    cases = rows["infection"]
    np.testing.assert_array_equal(cases[:, 0], kept["infection"])
    np.testing.assert_array_equal(cases[:, 1, :3], kept["infection"][:, :3])
    surprise = cases[:, 1, 4] - 0.25 * cases[:, 1, 2]
    assert abs(surprise.mean()) < 4 * stats.sem(surprise)
    assert surprise.var() == pytest.approx((0.25 + 0.125) * cases[:, 1, 2].mean(), rel=0.3)
