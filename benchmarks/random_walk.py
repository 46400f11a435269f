"""How well NUTS mixes on a random-walk SEIR, for each `resolution` and three kinds of data.

    python benchmarks/random_walk.py [--resolutions 1e-6 0.03 100]

A tiny resolution is the usual centred walk, and a huge one the usual non-centred walk.
"""

import argparse
import functools
import warnings

import arviz_stats as azs
import numpy as np
from structured_problems import walk_data, walk_seir

import epijax as ej


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--resolutions", type=float, nargs="+", default=[1e-6, 0.03, 100.0])
    resolutions = parser.parse_args().resolutions
    kinds = {
        "constant rate": walk_data(beta_start=0.3, beta_walk=np.full(19, np.log(0.3))),
        "waves, noisy counts": walk_data(dispersion=1.0),
        "waves, precise counts": walk_data(),
    }
    warnings.simplefilter("ignore", ej.ConvergenceWarning)
    print("resolution  data                   least ESS of 600  gradients a draw  divergences")
    for resolution in resolutions:
        model = functools.partial(walk_seir, resolution=resolution)
        for kind, data in kinds.items():
            result = ej.fit(model, data, sampler="nuts", chains=2, draws=300, progress=False)
            least = min(float(ess.min()) for ess in azs.ess(result.posterior.dataset).values())
            statistics = result.sample_stats
            print(
                f"{resolution:<11g} {kind:<22} {least:>16.0f} "
                f"{float(statistics['evaluations'].mean()):>17.0f} "
                f"{int(statistics['diverging'].sum()):>12}",
                flush=True,
            )


if __name__ == "__main__":
    main()
