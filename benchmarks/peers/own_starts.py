"""nutpie or NumPyro on epijax's density and gradient: own_starts.py PEER PROBLEM SECONDS FILE

Each of four chains starts at the median of 15 prior draws, as NumPyro's `init_to_median` does, and
has a quarter of the CPU seconds. The first chain that does not get through warm-up ends the run.
"""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import epijax  # noqa: E402, F401, I001  (first, for its flags)
import jax  # noqa: E402
import numpy as np  # noqa: E402
from arviz_stats.base import array_stats  # noqa: E402
from epijax.program._density import Density  # noqa: E402
from epijax.runtime._seeds import Seeds  # noqa: E402
from outside_problems import PROMISED_ESS, agrees, load  # noqa: E402

CHAINS, DRAWS, LEAST_DRAWS = 4, 1000, 40
NUMPYRO_WARMUP, MOST_DENSE, BLOCK = 500, 128, 5
now = time.process_time


def nutpie_chains(gradient, start):
    """With its low-rank metric, and otherwise as it comes."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    calls = []  # the time at which each draw was kept

    def log_density(position):
        value, slope = gradient(position)
        return float(value), np.asarray(slope)

    def keep(position):
        calls.append(now())
        return {"position": position.copy()}

    def chain(seed, first, deadline):
        calls.clear()
        shapes = [np.dtype(float)], [first.shape], ["position"]
        model = from_pyfunc(
            len(first),
            lambda: log_density,
            lambda *_: keep,
            *shapes,
            make_initial_point_fn=lambda _: first,
        )
        settings = {"low_rank_modified_mass_matrix": True, "progress_bar": False, "blocking": False}
        sampler = nutpie.sample(model, draws=DRAWS, chains=1, seed=seed, **settings)
        trace = None
        while trace is None:
            with suppress(TimeoutError):
                trace = sampler.wait(timeout=0.2) if now() < deadline else sampler.abort()
        if "posterior" not in trace or not (count := trace.posterior.sizes.get("draw")):
            return [], [], 0.0
        diverging = trace.sample_stats["diverging"].values[0]
        return trace.posterior["position"].values[0], diverging, calls[-1] - calls[-count - 1]

    return chain


def numpyro_chains(gradient, start):
    """With a dense metric where its warm-up can learn one, in a compiled loop."""
    from numpyro.infer import NUTS

    @jax.custom_vjp
    def potential(position):
        return -gradient(position)[0]

    def with_slope(position):
        value, slope = gradient(position)
        return -value, -slope

    potential.defvjp(with_slope, lambda slope, weight: (weight * slope,))
    kernel = NUTS(potential_fn=potential, dense_mass=len(start) <= MOST_DENSE)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    begin = jax.jit(lambda key, first: kernel.init(key, NUMPYRO_WARMUP, first, (), {}))
    state = begin(jax.random.key(0), start)
    block = jax.jit(lambda state: jax.lax.scan(step, state, length=BLOCK)).lower(state).compile()

    def chain(seed, first, deadline):
        state, blocks, warm = begin(jax.random.key(seed), first), [], deadline
        while len(blocks) * BLOCK < NUMPYRO_WARMUP + DRAWS and now() < deadline:
            state, rows = block(state)
            blocks.append(jax.device_get(rows))
            if len(blocks) * BLOCK == NUMPYRO_WARMUP:
                warm = now()
        positions, diverging = (np.concatenate(x) for x in zip(*blocks, strict=True))
        return positions[NUMPYRO_WARMUP:], diverging[NUMPYRO_WARMUP:], now() - warm

    return chain


def run(peer, name, cap):
    model, data, reference = load(name)
    began, density = now(), Density(model, data)
    one, arguments = jax.device_put((1.0 + density.origin[0], density.arguments))
    gradient = jax.jit(lambda position: density.gradient(position, one, arguments))
    draws = density.prior_draws(15 * 200, Seeds(0), "starts").reshape(200, 15, -1)
    possible = (x for x in np.median(draws, axis=1) if np.isfinite(np.hstack(gradient(x))).all())
    starts = [next(possible) for _ in range(CHAINS)]
    chain = {"nutpie": nutpie_chains, "numpyro": numpyro_chains}[peer](gradient, starts[0])
    sampling, found = 0.0, []
    for seed, start in enumerate(starts):
        positions, diverging, seconds = chain(seed + 1, start, now() + cap / CHAINS)
        if len(positions) < LEAST_DRAWS:
            return {"verdict": "too slow", "seconds": cap}
        found.append((positions, diverging, seconds / len(positions)))
        sampling += seconds
    preparing = now() - began - sampling
    count = min(len(each[0]) for each in found)
    terms = density.evaluate(np.vstack([each[0][:count] for each in found]))
    records = terms.record.reshape(CHAINS, count, -1)
    latent, unpacked = sum(x.size for x in density.sites.latent.values()), density.unpack(records)
    values = records[..., :latent]
    ess = array_stats.ess(values, chain_axis=0, draw_axis=1).min()
    rhat = array_stats.rhat(values, chain_axis=0, draw_axis=1).max()
    # A short run is judged at its own ESS, and its time is scaled to that of a whole one.
    posterior, best = unpacked["latent"] | unpacked["deterministic"], terms.log_likelihood.max()
    is_right = agrees(posterior, best, reference, min(ess, PROMISED_ESS))
    return {
        "verdict": "chains disagree" if not rhat < 1.05 else "right" if is_right else "wrong",
        "seconds": preparing + count * sum(each[2] for each in found) * PROMISED_ESS / ess,
        "divergences": int(sum(np.sum(each[1][:count]) for each in found)),
        "ess": ess,
    }


if __name__ == "__main__":
    peer, name, cap, path = sys.argv[1:]
    Path(path).write_text(json.dumps(run(peer, name, float(cap))))
