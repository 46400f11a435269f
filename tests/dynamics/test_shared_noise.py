"""Gamma noise that strata share, against the covariances of a gamma process."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej

STRATA = {"town": ["a", "b"], "age": ["young", "old"]}
PEOPLE, RATE, TIME = 30, 0.3, 2.0
SIGMAS = np.array([0.5, 0.3])  # by town


def clock(sigma):
    """The integral of the noise up to `TIME`."""
    return stats.gamma(TIME / sigma**2, scale=sigma**2)


def assert_mean(values, mean):
    assert abs(np.mean(values) - mean) < 4 * stats.sem(values)


@pytest.mark.parametrize(
    ("simulate", "dt"), [(ej.simulate, 0.02), (ej.simulate, None), (ej.simulate_events, 0.5)]
)
def test_survivors_covary_where_strata_share_a_draw_and_nowhere_else(simulate, dt):
    by_town = dict(zip("ab", SIGMAS, strict=True))
    flows = {
        "death": ej.Flow("X", None, lambda *_: RATE, noise=by_town, shared_noise="age"),
        "end": ej.Flow("Y", None, lambda *_: RATE, noise=0.2, shared_noise=True, stages=2),
    }
    process = ej.Compartments("XY", flows, strata=STRATA).process({"X": PEOPLE, "Y": PEOPLE}, dt=dt)
    states = simulate(process, {}, [0.0, TIME], runs=4000).states
    X, Y = (states[name][:, -1] / PEOPLE for name in "XY")

    # Given the noise, each person survives alone. So two strata covary as that chance varies.
    means = (1 + RATE * SIGMAS**2) ** (-TIME / SIGMAS**2)
    covariances = (1 + 2 * RATE * SIGMAS**2) ** (-TIME / SIGMAS**2) - means**2
    X = X - means[:, None]
    for town in range(2):
        assert_mean(X[:, town, 0], 0.0)
        assert_mean(X[:, town, 0] * X[:, town, 1], covariances[town])
    assert_mean(X[:, 0, 0] * X[:, 1, 0], 0.0)

    waiting = stats.gamma(2, scale=1 / (2 * RATE)).sf
    mean, square = (clock(0.2).expect(lambda t, k=k: waiting(t) ** k) for k in (1, 2))
    assert_mean((Y[:, 0] - mean).mean(axis=1) * (Y[:, 1] - mean).mean(axis=1), square - mean**2)


@pytest.mark.parametrize(("shared", "exact"), [("age", True), (["town"], False)])
def test_blocks_that_share_noise_interact(shared, exact):
    death = ej.Flow("X", None, lambda *_: RATE, noise=lambda t, x, p: p.sigma, shared_noise=shared)
    process = ej.Compartments("X", {"death": death}, strata=STRATA).process(
        {"X": PEOPLE}, lambda t, x, p: {"y": dist.Normal(x.X, 5.0)}, dt=1
    )
    data = ej.Observations([0, 1], {"y": np.full((2, 2, 2), 25)}, labels=STRATA)
    assert ej.particle_filter(process, {"sigma": 0.2}, data, blocks="town").exact == exact
    assert ej.particle_filter(process, {"sigma": 0.0}, data, blocks="town").exact


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared_noise": True}, "needs an intensity"),
        ({"shared_noise": 0.1}, "The intensity goes in `noise`"),
        ({"noise": 0.1, "shared_noise": "ages"}, "Did you mean `age`"),
        ({"noise": {"young": 0.1, "old": 0.2}, "shared_noise": "age"}, "a value for each `age`"),
        ({"noise": [0.1, 0.2], "shared_noise": True}, "a value for each `age`"),
    ],
)
def test_noise_that_cannot_be_shared_is_refused(options, message):
    with pytest.raises(ej.ModelError, match=message):
        flows = {"death": ej.Flow("X", None, lambda *_: RATE, **options)}
        ej.simulate(ej.Compartments("X", flows, strata=STRATA).process({"X": 9}), {}, [0, 1])
