"""The Stockholm filter in epijax, or with the argument `numpy` in vectorised NumPy."""

import sys
from pathlib import Path

from common import time_filter

sys.path[:0] = [str(folder) for folder in Path(__file__).resolve().parents[1:3]]


def build(counts, particles):
    import jax
    from stochastic_problems import STOCKHOLM_PARAMS, numpy_stockholm, stockholm

    import epijax as ej

    if sys.argv[-1] == "numpy":
        return lambda seed: numpy_stockholm(counts, particles, seed)[0]
    data = ej.Observations(range(len(counts)), {"ICU": counts})

    @jax.jit
    def run(seed):
        found = ej.particle_filter(
            stockholm, STOCKHOLM_PARAMS, data, particles=particles, seed=seed
        )
        return found.log_likelihood

    return run


if __name__ == "__main__":
    time_filter(build)
