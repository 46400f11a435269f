"""Every `observe` function under each of NumPyro's handlers and JAX's transformations.

People arrive at a steady rate, so each day's count is Poisson under all four.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from monte_carlo import assert_moments
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density
from scipy import stats
from small_fits import rehearse

import epijax as ej
from epijax.program._density import Density
from epijax.program._sites import discover

ARRIVALS = ej.Compartments(["C"], {"new": ej.Flow(None, "C", lambda t, x, p: p.rate)})
SOLVED = ARRIVALS.process({}, lambda t, x, p: {"y": dist.Poisson(x.new)}, t0=0.0, dt=1)
# Its particles are all alike, so its estimate is exact.
FILTERED = ej.StateSpaceModel(
    {"z": 0.0}, lambda t, x, p: {"z": x.z}, lambda t, x, p: {"y": dist.Poisson(p.rate)}
)
RATE, NORTH, SOUTH = 20.0, np.array([18.0, 25, 16, 22]), np.array([41.0, 35, 46, 38])
ROWS = np.array([True, False, True, True])
OBSERVERS = {
    "observe": lambda rate, data: ej.observe("y", dist.Poisson(rate), data),
    "ode": lambda rate, data: ej.observe_ode(SOLVED, {"rate": rate}, data),
    "filtered": lambda rate, data: ej.observe_filtered(FILTERED, {"rate": rate}, data, particles=2),
    "cumulative": lambda rate, data: ej.observe_cumulative(
        SOLVED, {"rate": rate}, data, series="y", flow="new"
    ),
}


def as_data(kind, counts):
    return ej.Observations([1, 2, 3, 4], {"y": counts.cumsum() if kind == "cumulative" else counts})


def terms(kind, counts):
    """Before their simulations, totals have the Poisson likelihood less that of a perfect fit."""
    best = stats.poisson.logpmf(counts, counts) if kind == "cumulative" else 0
    return stats.poisson.logpmf(counts, RATE) - best


def under(handler):
    def wrapped(observe, rate, north, south):
        with handler():
            observe(rate, north)

    return wrapped


def scoped(observe, rate, north, south):
    for name, data in (("north", north), ("south", south)):
        with handlers.scope(prefix=name):
            observe(rate, data)


def scanned(observe, rate, north, south):
    scan(lambda _, one: (observe(one, north), None)[1:] * 2, None, rate * jnp.ones(2))


def mapped(observe, rate, north, south):
    jax.vmap(lambda one: observe(one, north))(rate * jnp.ones(2))


def both(north, south):
    return north.sum() + south.sum()


NESTED, ONE_TERM = "cannot run inside", "is one term, but"
# The log-likelihood from each region's terms, or the refusal: for `observe` and `observe_ode`,
# for `observe_filtered`, and for `observe_cumulative`. One entry serves for all.
TABLE = {
    "scope": (scoped, [both]),
    "no scope": (lambda observe, rate, *data: [observe(rate, x) for x in data], ["`y` twice"]),
    "plate of the rows": (
        under(partial(numpyro.plate, "rows", 4)),
        [lambda north, _: north.sum(), ONE_TERM, ONE_TERM],
    ),
    "plate of another size": (under(partial(numpyro.plate, "others", 3)), ["outside the plate"]),
    "plate that repeats": (
        under(partial(numpyro.plate, "twice", 2, dim=-2)),
        ["outside the plate"],
    ),
    "mask of rows": (
        under(partial(handlers.mask, mask=ROWS)),
        [lambda north, _: north[ROWS].sum(), ONE_TERM, ONE_TERM],
    ),
    "mask that repeats": (under(partial(handlers.mask, mask=ROWS[:, None])), ["missing"]),
    "mask of all": (under(partial(handlers.mask, mask=False)), [lambda *_: 0.0]),
    "scale": (
        under(partial(handlers.scale, scale=0.5)),
        [half := lambda north, _: north.sum() / 2, "powers are biased", half],
    ),
    "scale of rows": (
        under(partial(handlers.scale, scale=1.0 + ROWS)),
        [lambda north, _: north @ (1 + ROWS), "powers are biased", ONE_TERM],
    ),
    "condition": (
        under(partial(handlers.condition, data={"y": SOUTH})),
        [lambda _, south: south.sum(), "other values", "other values"],
    ),
    "scan": (scanned, [NESTED]),
    "vmap": (mapped, [NESTED]),
}


def regions(kind, wrapper):
    def model(data):
        wrapper(OBSERVERS[kind], numpyro.sample("rate", dist.LogNormal(3.0, 1.0)), *data)

    return model, (as_data(kind, NORTH), as_data(kind, SOUTH))


@pytest.mark.parametrize("kind", OBSERVERS)
@pytest.mark.parametrize("case", TABLE)
def test_the_likelihood_is_right_or_refused(case, kind):
    wrapper, answers = TABLE[case]
    answer = answers[{"filtered": 1, "cumulative": 2}.get(kind, 0) % len(answers)]
    if isinstance(answer, str):
        with pytest.raises(ej.ModelError, match=answer):
            discover(*regions(kind, wrapper))
    else:
        found = Density(*regions(kind, wrapper)).evaluate(np.log([[RATE]])).log_likelihood[0]
        assert found == pytest.approx(answer(terms(kind, NORTH), terms(kind, SOUTH)), abs=1e-4)


@pytest.mark.parametrize("kind", OBSERVERS)
def test_each_scope_is_predicted_under_its_own_name(kind):
    curves = rehearse(*regions(kind, scoped))["prior_predictive"]
    assert curves["north.y"].dims == curves["south.y"].dims == ("chain", "draw", "time")
    if state := {"ode": "C", "filtered": "z", "cumulative": "C"}.get(kind):
        same = [curves[f"{name}.{state}"].attrs["same_as"] for name in ("north", "south")]
        assert same == [state, f"{state}_2"]


def test_scoped_totals_are_each_fitted_to_their_own_data():
    def model(data):
        for name, own in data.items():
            with handlers.scope(prefix=name):
                OBSERVERS["cumulative"](numpyro.sample("rate", dist.LogNormal(3.0, 2.0)), own)

    data = {"north": as_data("cumulative", NORTH), "south": as_data("cumulative", SOUTH)}
    found = ej.cumulative.point_fit(model, data, series="south/y")
    assert list(found.params.values()) == pytest.approx([NORTH.mean(), SOUTH.mean()], rel=0.01)
    np.testing.assert_array_equal(found.totals.observed, SOUTH.cumsum())


def test_a_scan_is_refused_under_a_foreign_sampler_too():
    model, data = regions("observe", scanned)
    with pytest.raises(ej.ModelError, match=NESTED):
        log_density(model, (data,), {}, {"rate": RATE})


def test_a_mask_keeps_an_impossible_value_out_of_the_gradient():
    def model(data):
        with handlers.mask(mask=ROWS):
            ej.observe("y", dist.LogNormal(numpyro.sample("mean", dist.Normal())), data)

    slope = jax.grad(lambda x: log_density(model, (as_data("", NORTH),), {}, {"mean": x})[0])
    assert slope(0.0) == pytest.approx(np.log(NORTH[ROWS]).sum())


def test_a_prediction_holds_what_condition_fixed():
    def model(data):
        mean = numpyro.sample("mean", dist.Normal(0.0, 100.0))
        ej.observe("y", dist.Normal(mean, 1e-6), data)

    fixed = handlers.condition(model, {"mean": 7.0})
    drawn = ej.predict(fixed, as_data("", NORTH), draws=3)["prior_predictive"]
    np.testing.assert_allclose(drawn["y"], 7.0, atol=1e-4)


def test_a_vectorised_solve_tells_of_its_failure_by_its_value():
    def model(data):
        rates = numpyro.sample("rates", dist.Normal().expand([2]))
        solve = lambda rate: ARRIVALS.solve({}, data.times, {"rate": jnp.sqrt(rate)}, t0=0.0)  # noqa: E731
        ej.observe("y", dist.Poisson(jax.vmap(solve)(rates)["new"].sum(axis=0)), data)

    found = Density(model, as_data("", NORTH)).evaluate(np.array([[25.0, 225.0], [25.0, -1.0]]))
    np.testing.assert_allclose(found.log_likelihood, [terms("", NORTH).sum(), np.nan])


@pytest.mark.parametrize("reverse", [False, True])
def test_parameters_inside_a_scan_under_a_scope(reverse):
    seen = np.array([0.3, 1.2, -0.4, 2.0])

    def step(level, value):
        level = jnp.log(numpyro.sample("size", dist.LogNormal(level, 1.0)))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("level", level), 1.0), obs=value)
        return level, None

    model = handlers.scope(lambda: scan(step, 0.0, seen, reverse=reverse), "north")
    steps = np.arange(1, 5)[:: -1 if reverse else 1]
    prior = np.minimum.outer(steps, steps)
    exact = np.linalg.inv(np.linalg.inv(prior) + np.eye(4))
    moments = zip(exact @ seen, np.sqrt(np.diag(exact)), strict=True)
    result = ej.fit(model, progress=False)
    assert_moments(result, {f"north.level[{row}]": each for row, each in enumerate(moments)})
    again = ej.predict(model, None, result, draws=4)["posterior"]
    np.testing.assert_allclose(again["north.level"][:, 0], result.posterior["north.level"][:, 0])


def test_a_parameter_inside_a_cond():
    def model():
        def branch(scale):
            return lambda _: numpyro.sample("x", dist.HalfNormal(scale))

        cond(numpyro.sample("switch", dist.Normal()) > 0, branch(1.0), branch(2.0), None)

    found = Density(model).evaluate(np.array([[1.0, 0.5], [-1.0, 0.5]])).log_density
    exact = stats.norm.logpdf(1) + stats.halfnorm.logpdf(np.exp(0.5), scale=[1, 2]) + 0.5
    np.testing.assert_allclose(found, exact)


def test_an_edited_derivative_rule_is_not_taken_from_the_cache():
    def slope_with(factor):
        same = jax.custom_jvp(lambda x: x + 0.0)
        same.defjvp(lambda x, dx: (same(x[0]), factor * dx[0]))
        density = Density(lambda: numpyro.factor("f", same(numpyro.sample("x", dist.Normal()))))
        return density.fingerprint, density.gradient(np.zeros(1), 1.0, [])[1][0]

    (first, wrong), (second, right), (third, _) = map(slope_with, (-1.0, 1.0, 1.0))
    assert (wrong, right) == (-1, 1) and first != second == third


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda: numpyro.sample("k", dist.Poisson(3.0)), "`k` is discrete"),
        (lambda: numpyro.deterministic("both", {"a": 1.0}), "`both` is a dict"),
        (lambda: dist.Normal().sample(numpyro.prng_key()), r"prng_key\(\)` has no key"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(extra, message):
    with pytest.raises(ej.ModelError, match=message):
        ej.fit(lambda: (numpyro.sample("x", dist.Normal()), extra()))
