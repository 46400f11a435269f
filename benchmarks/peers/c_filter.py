"""The Stockholm filter in hand-written C: one filter, or with `replicates` 20 in threads."""

import ctypes
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import time_filter
from environments import compiled_c


def build(counts, particles):
    library = compiled_c("stockholm.c", "-Ofast", "-fopenmp-simd", "-mprefer-vector-width=512")
    library.log_likelihood.restype = ctypes.c_double
    counts = np.array(counts, float)
    given = counts.ctypes, len(counts), particles

    def one(seed):
        return library.log_likelihood(*given, ctypes.c_uint64(seed))

    def replicates(seed):
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            return np.mean(list(pool.map(one, range(20 * seed, 20 * seed + 20))))

    return replicates if sys.argv[1] == "replicates" else one


if __name__ == "__main__":
    time_filter(build)
