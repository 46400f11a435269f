"""Count distributions at huge means, and at no overdispersion."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.handlers import scope
from numpyro.infer.util import log_density
from scipy import stats

import epijax as ej

RUNS = 4000
ARRIVALS = ej.Compartments(["C"], {"new": ej.Flow(None, "C", lambda t, x, p: p.rate)})
MEANS = np.array([3.0, 9e3, 2e4, 1e8, 1e22])
TRIALS, SHARES = np.array([9, 1e5, 1e17, 1e17, 1e22]), np.array([0.7, 0.5, 1e-15, 1e-17, 0.9])
WIDE, SIZES = np.array([3, 1e8, 3, 1e20, 1e45]), np.array([np.inf, np.inf, 2, 10, 10])
# Each with its mean and variance.
COUNTS = {
    "poisson": (lambda: dist.Poisson(MEANS), MEANS, MEANS),
    "wide": (lambda: dist.NegativeBinomial2(WIDE, SIZES), WIDE, WIDE + WIDE**2 / SIZES),
    "binomial": (
        lambda: dist.Binomial(TRIALS, SHARES),
        TRIALS * SHARES,
        TRIALS * SHARES * (1 - SHARES),
    ),
    "inflated": (
        lambda: dist.ZeroInflatedPoisson(0.2, MEANS),
        0.8 * MEANS,
        0.8 * MEANS * (1 + 0.2 * MEANS),
    ),
}


def distributions(names=COUNTS):
    return {name: COUNTS[name][0]() for name in names}


def predicted():
    def model(data):
        for name, distribution in distributions().items():
            ej.observe(name, distribution, data)

    data = ej.Observations([1], dict.fromkeys(COUNTS, np.zeros((1, 5))))
    drawn = ej.predict(model, data, draws=RUNS).prior_predictive
    return {name: drawn[name].values[0] for name in COUNTS}


def simulated():
    model = ej.StateSpaceModel(
        {"x": 0.0}, lambda t, x, p: {}, lambda t, x, p: distributions(["poisson", "binomial"])
    )
    return ej.simulate(model, {}, [1], runs=RUNS, variates="exact").observed


@pytest.mark.parametrize("engine", [predicted, simulated])
def test_counts_of_any_size_have_their_mean_and_variance(engine):
    for name, values in engine().items():
        _, mean, variance = COUNTS[name]
        z = (values[:, 0] - mean) / np.sqrt(variance)
        assert np.all(values == np.round(values)), name
        assert np.all(np.abs(z.mean(axis=0)) < 4.5 / np.sqrt(RUNS)), name
        error = (z**2).std(axis=0) / np.sqrt(RUNS)
        assert np.all(np.abs((z**2).mean(axis=0) - 1) < 4.5 * error), name


def test_a_simulation_past_the_largest_integer_keeps_its_counts():
    runs = ej.simulate(ARRIVALS.process({}, dt=1), {"rate": 1e45}, [0, 1, 2])
    np.testing.assert_allclose(runs.states["C"][0], [0, 1e45, 2e45])


def test_no_overdispersion_is_the_poisson_distribution_in_every_likelihood():
    counts = np.array([4, 7, 15])
    data = ej.Observations([1, 2, 3], {"cases": counts})
    process = ej.Compartments(["C"], {}).process(
        {"C": 5},
        lambda t, x, p: {"cases": dist.NegativeBinomial2(p.k * x.C, 1 / p.dispersion)},
        dt=1,
    )

    def model(k, dispersion):
        ej.observe_ode(process, {"k": k, "dispersion": dispersion}, data)
        with scope(prefix="plain"):
            ej.observe("cases", dist.NegativeBinomial2(jnp.full(3, 5 * k), 1 / dispersion), data)

    both = jax.jit(jax.value_and_grad(lambda *given: log_density(model, given, {}, {})[0]))
    value, slope = both(1.0, 0.0)
    exact = stats.poisson.logpmf(counts, 5).sum()
    assert (value / 2, slope / 2) == pytest.approx((exact, counts.sum() - 15), rel=1e-10)
    filtered = ej.particle_filter(
        process, {"k": 1.0, "dispersion": np.zeros(())}, data, particles=2
    )
    assert filtered.log_likelihood == pytest.approx(exact, rel=1e-10)
