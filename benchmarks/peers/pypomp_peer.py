"""The Stockholm filter in pypomp, vectorised and with its fast binomial."""

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from common import time_filter
from jax.scipy.special import gammaln
from pypomp.random import fast_binomial

jax.config.update("jax_enable_x64", True)
SIZE = 2_500_000.0


def rinit(theta_, key, covars, t0):
    count_key, level_key = jax.random.split(key)
    S, E, I = fast_binomial(
        count_key, jnp.full(3, SIZE), jnp.array([SIZE - 6000, 5000, 1000]) / SIZE
    )
    return {"S": S, "E": E, "I": I, "R": 0.0, "z": jax.random.normal(level_key)}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    S, E, I, R, z = (X_[name] for name in "SEIRz")
    keys = jax.random.split(key, 4)
    infected = fast_binomial(keys[0], S, -jnp.expm1(-theta_["rho"] * jnp.exp(z) * I / SIZE))
    onsets, recovered = fast_binomial(keys[1], E, 1 / 5.1), fast_binomial(keys[2], I, 1 / 5)
    new = S - infected, E + infected - onsets, I + onsets - recovered, R + recovered
    new += (z + 0.1 * jax.random.normal(keys[3], z.shape),)
    # pypomp steps before the first count, which this model makes of the initial state.
    return {n: jnp.where(t < 0, X_[n], value) for n, value in zip("SEIRz", new, strict=True)}


def dmeas(Y_, X_, theta_, covars, t):
    count, I = Y_["ICU"], X_["I"]
    ways = gammaln(I + 1) - gammaln(I - count + 1) - gammaln(count + 1)
    return ways + count * jnp.log(0.001) + (I - count) * jnp.log1p(-0.001)


def build(counts, particles):
    model = pypomp.Pomp(
        pd.DataFrame({"ICU": counts}, dtype=float).rename(index=float),
        pypomp.PompParameters({"rho": 0.3}),
        list("SEIRz"),
        -1.0,
        rinit,
        rproc,
        dmeas=dmeas,
        nstep=1,
    )

    def run(seed):
        model.pfilter(particles, key=jax.random.key(seed))
        return model.results_history[-1].logLiks.values.item()

    return run


if __name__ == "__main__":
    time_filter(build)
