"""A filtered model's path between its rows."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import epijax as ej
from epijax.likelihoods.particle._filtered import _Filtered
from epijax.program._likelihood import Given
from epijax.program._request import Request, asking

DRAWS = 400
SURVEYS = ej.Observations([4.0, 8.0], {"y": [15, 10]})
STAY = ej.Compartments(["X"], {"leaving": ej.Flow("X", None, lambda t, x, p: 0.1)})


def survey(t, x, p):
    return {"y": dist.Binomial(x.X, 0.99)}


def predictions(process, data=SURVEYS, horizon=0, blocks=None, draws=DRAWS):
    """Each draw's rows and path. Fresh filters stand in for a fit, as nothing is estimated."""
    extended = data._extended(horizon) if horizon else data
    fitting, later = (_Filtered(process, {}, x, 500, "fast", blocks) for x in (data, extended))
    times = []

    def one(key):
        kept = {name: x.values for name, x in fitting.score(Given("", key=key)).kept.items()}
        with asking(Request(extended, fitted=data)):
            rows, _, _, path = later.drawn(Given("", key=jax.random.fold_in(key, 1), kept=kept))
        times.append(path.times)
        return rows, path.states, path.totals

    found = jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(jax.random.key(0), draws))
    return times[0], *jax.device_get(found)


def test_the_path_between_surveys_is_the_bridge_of_the_process():
    times, rows, states, totals = predictions(
        STAY.process({"X": 40}, survey, t0=0, dt=1), horizon=4
    )
    np.testing.assert_array_equal(times, np.arange(13))
    alive = states["X"]
    np.testing.assert_array_equal(alive[:, [4, 8, 12]], rows["X"])
    np.testing.assert_array_equal(alive + totals["leaving"], 40)
    np.testing.assert_array_equal(alive, np.round(alive))
    # Each who left before the first survey was still there on day 2 with this chance.
    chance = (np.exp(-0.2) - np.exp(-0.4)) / (1 - np.exp(-0.4))
    left = 40 - alive[:, 4]
    z = (alive[:, 2] - alive[:, 4] - left * chance) / np.sqrt(left * chance * (1 - chance))
    assert abs(z.mean()) < 4 / DRAWS**0.5
    assert z.std() == pytest.approx(1, abs=4 / (2 * DRAWS) ** 0.5)


def test_a_peak_between_surveys_is_kept_under_the_default_steps():
    flows = {
        "onset": ej.Flow("E", "X", lambda t, x, p: 2.0),
        "leaving": ej.Flow("X", None, lambda t, x, p: 1.0),
    }
    process = ej.Compartments("EX", flows).process(
        {"E": 1e4}, lambda t, x, p: {"y": dist.Normal(x.X, 20.0)}, t0=0
    )
    data = ej.Observations([4.0, 8.0], {"y": [360, 7]})
    times, rows, states, totals = predictions(process, data, draws=10)
    assert states["X"].max(axis=1).mean() == pytest.approx(5000, rel=0.02)
    np.testing.assert_array_equal(states["X"][:, np.isin(times, data.times)], rows["X"])
    np.testing.assert_allclose(totals["onset"] - totals["leaving"], states["X"], atol=1e-6)


def test_each_block_is_replayed_from_its_own_particles():
    labels = {"town": ["a", "b"]}
    towns = ej.Compartments(["X"], STAY.flows, strata=labels)
    data = ej.Observations([4.0, 8.0], {"y": [[20, 30], [15, 20]]}, labels=labels)
    process = towns.process({"X": 40}, survey, t0=0, dt=1)
    _, rows, states, _ = predictions(process, data, blocks="town", draws=10)
    np.testing.assert_array_equal(states["X"][:, [4, 8]], rows["X"])
    # A replay that missed its row would be corrected by fractions.
    np.testing.assert_array_equal(states["X"], np.round(states["X"]))


def test_a_draw_with_rows_alone_gives_the_path_on_its_rows():
    process = STAY.process({"X": 40}, survey, t0=0, dt=4)
    drawn = fitted_and_predicted(process, SURVEYS, draws=5)
    course, rows = drawn["course"], drawn["posterior_predictive"]
    np.testing.assert_array_equal(course["leaving_so_far"][..., 1:], 40 - rows["X"])
    np.testing.assert_array_equal(course["X"][..., 1:], rows["X"])


def fitted_and_predicted(process, data, params=None, draws=10, **options):
    """Fresh filters stand in for a fit, as nothing is estimated."""
    params = params or {}
    fitting = _Filtered(process, params, data, 100, "fast", None)

    def one(key):
        return {name: x.values for name, x in fitting.score(Given("", key=key)).kept.items()}

    kept = jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(jax.random.key(0), draws))
    states = {
        name: (("chain", "draw", *(f"{name} {k}" for k in range(x.ndim - 1))), np.array(x)[None])
        for name, x in kept.items()
    }
    coords = {"chain": [0], "draw": np.arange(draws)}
    groups = {"posterior": xr.Dataset(coords=coords), "states": xr.Dataset(states)}

    def model(data):
        ej.observe_filtered(process, params, data, particles=100)

    return ej.predict(model, data, xr.DataTree.from_dict(groups), **options)


def test_a_large_filtered_epidemic_has_the_outcomes_of_its_ode_between_two_surveys():
    flows = {
        "infection": ej.Flow("S", "E", lambda t, x, p: 0.5 * x.I / x.N),
        "onset": ej.Flow("E", "I", lambda t, x, p: 0.5, stages=2),
        "recovery": ej.Flow("I", "R", lambda t, x, p: 0.2),
    }
    process = ej.Compartments("SEIR", flows).process(
        {"S": 1e9, "I": 1e6}, lambda t, x, p: {"y": dist.Normal(x.I, 1e9)}, t0="2020-01-01"
    )
    data = ej.Observations(["2020-01-25", "2020-03-20"], {"y": [0, 0]})
    random = fitted_and_predicted(process, data, draws=3, horizon=5, infections="infection")
    options = {"draws": 1, "horizon": 5, "infections": "infection"}
    solved = ej.predict(lambda data: ej.observe_ode(process, {}, data), data, **options)
    for peak in ("I", None):
        found, right = (ej.outcomes(x, peak=peak)["median"] for x in (random, solved))
        names = ["R0", "Rt", "attack_rate", "peak_size"]
        assert found[names].tolist() == pytest.approx(right[names].tolist(), rel=0.01)
    found, right = (ej.outcomes(x, by_date=True)["growth_rate"] for x in (random, solved))
    np.testing.assert_allclose(found, right, atol=0.005)
