"""Block filters, and steps between reports, against the Kalman filter."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import stochastic_problems as problems
from scipy import stats
from scipy.interpolate import BSpline

import epijax as ej
from epijax.likelihoods.particle.search._iterated import _passes
from epijax.likelihoods.particle.search._shared_vectors import refuse_shared_vectors

UNITS, ROWS = 30, 20
VALUES = np.transpose([problems.autoregression_data(ROWS, seed)["y"] for seed in range(UNITS)])
DATA = ej.Observations(
    np.arange(ROWS), {"y": VALUES}, labels={"town": list(map(str, range(UNITS)))}
)
PARAMS = {"a": np.linspace(0.3, 0.9, UNITS), "sd": 0.7, "pull": 0.0}
towns = ej.StateSpaceModel(
    {"level": dist.Normal(np.zeros(UNITS), 1.0)},
    lambda t, x, p: {"level": dist.Normal(p.a * x.level + p.pull * jnp.roll(x.level, 1), 0.6)},
    problems.autoregression.observe,
)
KALMAN = [problems.kalman(VALUES[:, k], PARAMS["a"][k], 0.7) for k in range(UNITS)]


def test_independent_units_match_the_kalman_filter_and_coupled_ones_are_called_approximate():
    options = {"particles": 4000, "blocks": "town", "paths": 400, "quantiles": [0.5]}
    out = ej.particle_filter(towns, PARAMS, DATA, **options)
    assert out.exact and "is exact" in repr(out)
    np.testing.assert_allclose(out.by_block, [each[0].sum() for each in KALMAN], atol=0.5)
    filtered, smoothed = (np.transpose([each[k][0] for each in KALMAN]) for k in (1, 2))
    for found, exact in [
        (out.mean["level"], filtered),
        (out.quantiles["level"][0], filtered),
        (out.paths["level"].mean(axis=0), smoothed),
    ]:
        assert np.sqrt(np.mean((found - exact) ** 2)) < 0.05
    coupled = ej.particle_filter(towns, PARAMS | {"pull": 0.01}, DATA, **options)
    assert not coupled.exact and "approximation" in repr(coupled)


@pytest.mark.parametrize(("mixing", "exact"), [(np.eye(2), True), (np.full((2, 2), 0.5), False)])
def test_towns_that_meet_through_their_shares_infected_are_coupled(mixing, exact):
    infection = ej.Flow("S", "I", lambda t, x, p: 0.5 * p.mixing @ (x.I / x.N))
    labels = {"town": ["a", "b"]}
    process = ej.Compartments("SI", {"infection": infection}, strata=labels).process(
        {"S": 990, "I": 10}, lambda t, x, p: {"y": dist.Poisson(x.I)}, dt=0.25
    )
    data = ej.Observations([0, 1], {"y": [[10, 10], [16, 16]]}, labels=labels)
    assert ej.particle_filter(process, {"mixing": mixing}, data, blocks="town").exact == exact


@pytest.mark.parametrize("coupling", [0.0, 0.1])
def test_a_shared_vector_as_long_as_the_units_is_refused(coupling):
    process = ej.StateSpaceModel(
        towns.initial,
        towns.step,
        lambda t, x, p: {"y": dist.Normal(x.level + p.by_row[jnp.asarray(t, int)], p.sd)},
    )
    estimate = {"by_row": dist.Normal().expand([UNITS])}
    with pytest.raises(ej.ModelError, match="`by_row` must have an element for each `town`"):
        ej.iterated_filter(process, PARAMS | {"pull": coupling}, DATA, estimate, blocks="town")


def test_a_units_own_value_may_reach_the_units_that_it_is_coupled_to():
    def step(t, x, p):
        return {"level": dist.Normal(p.a * x.level + 0.1 * (p.a * x.level).mean(), 0.6)}

    process = ej.StateSpaceModel({"level": np.ones(UNITS)}, step, towns.observe)
    estimate = {"a": dist.Uniform().expand([UNITS])}
    passes = _passes(process, {"sd": 1.0}, DATA, estimate, None, "town")
    refuse_shared_vectors(passes, np.zeros((UNITS, 1)))


def test_replicates_average_each_independent_block_apart():
    found = ej.filter_replicates(towns, PARAMS, DATA, particles=100, runs=60, blocks="town")
    exact = sum(each[0].sum() for each in KALMAN)
    assert found.log_likelihoods.mean() < exact - 2
    assert found.log_likelihood == pytest.approx(exact, abs=4 * found.standard_error)
    assert found.standard_error < 0.6


def test_what_belongs_to_no_block_is_refused():
    shared = ej.StateSpaceModel({**towns.initial, "z": 0.0}, towns.step, towns.observe)
    for process, blocks, message in [
        (towns, "twon", "Did you mean `town`"),
        (shared, "town", "`z`"),
    ]:
        with pytest.raises(ej.ModelError, match=message):
            ej.particle_filter(process, PARAMS, DATA, blocks=blocks)


def test_steps_between_reports_add_up_in_a_counter():
    def step(t, x, p, h):
        return {"gain": x.gain + h * p.drift + jnp.sqrt(h) * numpyro.sample("z", dist.Normal())}

    def observe(t, x, p):
        return {"y": dist.Normal(x.gain, 1.0)}

    process = ej.StateSpaceModel({"gain": 0.0}, step, observe, t0=0.0, dt=0.3, counters="gain")
    gaps, y = np.array([1.0, 2.0, 0.5, 1.0]), np.array([0.2, 3.0, -0.4, 1.1])
    data = ej.Observations(np.cumsum(gaps), {"y": y})
    out = ej.particle_filter(process, {"drift": 0.8}, data, particles=20_000)
    np.testing.assert_allclose(
        out.terms, stats.norm.logpdf(y, 0.8 * gaps, np.sqrt(gaps + 1)), atol=0.03
    )
    with pytest.raises(ej.ModelError, match=r"function of \(t, x, p\)"):
        ej.StateSpaceModel({"gain": 0.0}, step, observe)


@pytest.mark.parametrize("count", [3, 6])
def test_a_periodic_spline_is_scipys(count):
    values, times = np.random.default_rng(0).normal(size=count), np.array([-3.0, 0.4, 2.0, 9.7])
    knots = 2.0 + 10 / count * np.arange(-2, count + 5)
    exact = BSpline(knots, np.r_[values, values[:3]], 3, extrapolate="periodic")(times)
    spline = ej.periodic_spline(values, peak=2.0, period=10.0)
    np.testing.assert_allclose([spline(t) for t in times], exact)
