import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from samplers.chain_checks import assert_mean

import epijax as ej

CENTRE, SDS = np.array([40.0, -0.5]), np.array([3.0, 0.001])


def bell(y=CENTRE):
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    numpyro.sample("y", dist.Normal(x, SDS), obs=y)


def run(kernel, *args, draws=4000, warmup=1000, init_params=None, **options):
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False, **options)
    fields = ("accepted_stage", "evaluations", "potential_energy")
    mcmc.run(jax.random.key(0), *args, init_params=init_params, extra_fields=fields)
    return jax.tree.map(np.asarray, (mcmc.get_samples(True), mcmc.get_extra_fields(True)))


def test_constrained_vector_and_simplex_parameters():
    def model():
        rates = numpyro.sample("rates", dist.Exponential(np.array([1.0, 4.0])))
        shares = numpyro.sample("shares", dist.ImproperUniform(dist.constraints.simplex, (), (3,)))
        numpyro.factor("dirichlet", jnp.sum(np.array([1, 2, 4]) * jnp.log(shares)))
        numpyro.deterministic("total", rates.sum())

    draws, fields = run(ej.DRAM(model, independent=True), draws=10_000)
    assert_mean(draws["rates"][..., 1], 0.25)
    assert_mean(draws["total"], 1.25)
    assert_mean(draws["shares"][..., 0], 0.2)
    assert set(fields["accepted_stage"].ravel()) == {0, 1, 2, 3}


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_chains_start_at_the_mode_with_its_covariance(method):
    draws, _ = run(ej.DRAM(bell), CENTRE, warmup=0, num_chains=2, chain_method=method)
    scores = (draws["x"] - CENTRE) / SDS
    assert np.abs(scores[:, 0]).max() < 4
    assert not np.array_equal(scores[0], scores[1])
    for column in (0, 1):
        assert_mean(scores[..., column] ** 2, 1, least_ess=600)


def test_the_mode_is_found_under_pmap():
    kernel = ej.DRAM(bell)
    state = jax.pmap(lambda key: kernel.init(key, 0, None, (), {}))(jax.random.key(0)[None])
    np.testing.assert_allclose(state.z["x"][0], CENTRE, rtol=1e-4)


def test_a_whole_run_can_be_compiled_with_its_data_as_an_argument():
    @jax.jit
    def sample(y):
        mcmc = MCMC(ej.DRAM(bell), num_warmup=3000, num_samples=5000, progress_bar=False)
        mcmc.run(jax.random.key(0), y)
        return mcmc.get_samples()["x"]

    assert_mean(np.asarray(sample(CENTRE))[:, 0], CENTRE[0])


def test_a_potential_on_a_pytree_that_has_no_gradient():
    def on_host(x):
        return np.abs(x - 3).sum()

    def potential(z):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), float), z["a"][0]) + z["b"] ** 2

    draws, fields = run(
        ej.DRAM(potential_fn=potential), draws=3000, init_params={"a": (0,), "b": 1}
    )
    assert_mean(draws["a"][0], 3, least_ess=100)
    energy = np.abs(draws["a"][0] - 3) + draws["b"] ** 2
    np.testing.assert_allclose(fields["potential_energy"], energy)


def test_a_given_start_and_covariance_are_used():
    kernel = ej.DRAM(bell, covariance=1e-18 * np.eye(2), adapt="never")
    starts = np.array([[1.0, 2.0], [3.0, 4.0]])
    options = {"num_chains": 2, "chain_method": "vectorized", "init_params": {"x": starts}}
    draws, _ = run(kernel, draws=5, warmup=0, **options)
    np.testing.assert_allclose(draws["x"][:, -1], starts, rtol=1e-6)


def test_a_covariance_follows_the_models_order():
    def model():
        numpyro.sample("b", dist.Normal())
        numpyro.sample("a", dist.Normal())

    kernel = ej.DRAM(model, covariance=np.diag([1.0, 1e-18]), adapt="never")
    draws, _ = run(kernel, draws=100, warmup=0, init_params={"a": 0.5, "b": 0.0})
    assert draws["b"].std() > 0.3
    np.testing.assert_allclose(draws["a"], 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "init_params", "message"),
    [
        ({}, None, "either a `model` or"),
        ({"potential_fn": jnp.sum}, None, "needs `init_params`"),
        ({"model": bell}, {"z": 1.0}, r"shapes for one chain are \{'x': \(2,\)\}"),
        ({"model": bell, "covariance": np.eye(3)}, None, "there are 2 unconstrained"),
        ({"model": bell, "covariance": np.ones((2, 2))}, None, "positive definite"),
        ({"model": bell, "covariance": np.ones(2)}, None, "square matrix"),
        ({"model": lambda: numpyro.sample("k", dist.Bernoulli(0.5))}, None, "discrete `k`"),
        ({"potential_fn": jnp.log, "covariance": 1.0}, -1.0, "not finite at `init_params`"),
    ],
)
def test_mistakes_are_named(options, init_params, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.DRAM(**options).init(jax.random.key(0), 10, init_params, (), {})
