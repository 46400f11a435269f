"""Identifiability, in models whose prior ties many values together."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

import epijax as ej

Y = 3 + np.random.default_rng(1).normal(size=5)


def test_a_value_that_the_data_barely_see_gets_no_bound_from_the_noise():
    # Alone, the last value would go to -1000 to fit the last row.
    weights, y = np.array([1, 1, 1e-3]), np.array([0.1, 0.2, -1.0])

    def model():
        steps = sample("steps", dist.GaussianRandomWalk(0.3, 3))
        sample("y", dist.Normal(weights * steps, 0.05), obs=y)

    report = ej.identifiability(model)
    assert report.determined == ["steps[0]", "steps[1]"]
    assert not any(report.table["note"]) and not report.to_fix
    assert "steps[2]" not in str(report) and "every parameter" not in str(report)


@pytest.mark.parametrize("confounded", [False, True])
def test_the_mean_of_a_non_centred_hierarchy_is_determined_unless_another_can_stand_in(confounded):
    def model():
        mean = sample("mean", dist.Normal(0, 5))
        mean += sample("offset", dist.Normal(0, 5)) if confounded else 0
        groups = sample("sd", dist.Uniform(0, 3)) * sample("z", dist.Normal(jnp.zeros(5)))
        sample("y", dist.Normal(mean + groups, 0.2), obs=Y)

    report = ej.identifiability(model)
    assert report.determined == ([] if confounded else ["mean"])
    assert set(report.fixes) == ({"mean", "offset"} if confounded else set())
    assert "z[" not in str(report)
