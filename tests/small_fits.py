"""Models that compile quickly, for the tests of checkpoints, batches and devices."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import epijax as ej


def level(data, prior_sd=2.0):
    mean = numpyro.sample("mean", dist.Normal(0.0, prior_sd))
    ej.observe("y", dist.Normal(mean, 1.0), data)


def exact_level(data):
    """The posterior mean and sd of `level`."""
    precision = 1 / 4 + np.sum(~np.isnan(data["y"]))
    return np.nansum(data["y"]) / precision, precision**-0.5


def product(data):
    a, b = (numpyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
    ej.observe("y", dist.Normal(a * b, 0.1), data)


walk = ej.StateSpaceModel(
    {"z": 0.0},
    lambda t, x, p: {"z": dist.Normal(x.z + p.drift, 1.0)},
    lambda t, x, p: {"y": dist.Normal(x.z, 1.0)},
)


def filtered(data):
    drift = numpyro.sample("drift", dist.Normal(0.0, 1.0))
    ej.observe_filtered(walk, {"drift": drift}, data, particles=16)


def walks(data):
    for name, start in (("north", 1.0), ("south", 5.0)):
        with numpyro.handlers.scope(prefix=name):
            mean = ej.random_walk("mean", data, start=start, scale=0.1, every=2.0)
            ej.observe("y", dist.Normal(jax.vmap(mean)(data.times), 1.0), data)


def series(*values, **more):
    return ej.Observations(np.arange(len(values)), {"y": values}, **more)


DATA = series(0.9, 1.2, 0.8, 1.1)


def rehearse(model, data, draws=1, **options):
    return ej.predict(model, data, draws=draws, dry_run=True, **options)


def regions(count):
    rng = np.random.default_rng(0)
    return {f"region {n}": series(*rng.normal(n % 3, 1.0, size=4)) for n in range(count)}


def assert_same_draws(one, other):
    assert one.children.keys() == other.children.keys()
    for group in one.children:
        pair = one[group].to_dataset(), other[group].to_dataset()
        if "acceptance_rate" in pair[0]:  # whose last bit can depend on where a chunk ends
            np.testing.assert_allclose(*(x["acceptance_rate"] for x in pair), rtol=1e-14)
            pair = [x.drop_vars("acceptance_rate") for x in pair]
        assert pair[0].equals(pair[1]), group
    for name in ("sampler", "thin", "failed_evaluations", "problems"):
        assert one.attrs[name] == other.attrs[name]
