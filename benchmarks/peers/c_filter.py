"""The Stockholm filter in hand-written C."""

import ctypes

import numpy as np
from common import time_filter
from environments import compiled_c


def build(counts, particles):
    library = compiled_c("stockholm.c", "-Ofast", "-fopenmp-simd", "-mprefer-vector-width=512")
    library.log_likelihood.restype = ctypes.c_double
    counts = np.array(counts, float)
    given = counts.ctypes, len(counts), particles
    return lambda seed: library.log_likelihood(*given, ctypes.c_uint64(seed))


if __name__ == "__main__":
    time_filter(build)
