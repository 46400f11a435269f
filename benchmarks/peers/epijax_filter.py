"""The Stockholm filter in epijax, run in the way that the argument names, or in NumPy."""

import sys
import warnings
from pathlib import Path

from common import time_filter

sys.path[:0] = [str(folder) for folder in Path(__file__).resolve().parents[1:3]]


def build(counts, particles):
    import jax
    from stochastic_problems import STOCKHOLM_PARAMS, numpy_stockholm, stockholm

    import epijax as ej

    warnings.simplefilter("ignore", ej.ConvergenceWarning)
    data = ej.Observations(range(len(counts)), {"ICU": counts})
    given, model = (stockholm, STOCKHOLM_PARAMS, data), ej.models.stockholm(particles=particles)

    def call(seed):
        return ej.particle_filter(*given, particles=particles, seed=seed).log_likelihood

    def replicates(seed):
        return ej.filter_replicates(*given, particles=particles, runs=20, seed=seed).log_likelihood

    def chains(seed):
        result = ej.fit(model, data, warmup=50, draws=100, seed=seed, progress=False)
        return result["sample_stats"]["lp"].mean()

    def numpy(seed):
        return numpy_stockholm(counts, particles, seed)[0]

    ways = {way.__name__: way for way in (call, replicates, chains, numpy)}
    return (ways | {"jit": jax.jit(call)})[sys.argv[1]]


if __name__ == "__main__":
    time_filter(build)
