"""A loop over simulated outbreaks in plain NumPyro NUTS with default Diffrax, without epijax."""

import json
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import ATOL, CHAINS, RTOL, compile_times, read_job


def make_model(population, infected, priors):
    def field(t, y, args):
        infections = args["beta"] * y[0] * y[1] / population
        return jnp.stack([-infections, infections - args["gamma"] * y[1]])

    def model(ill):
        p = {n: numpyro.sample(n, dist.LogNormal(np.log(m), sd)) for n, (m, sd) in priors.items()}
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            float(len(ill)),
            None,
            jnp.array([population - infected, infected], float),
            p,
            saveat=diffrax.SaveAt(ts=jnp.arange(1.0, len(ill) + 1)),
            stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=ATOL),
            max_steps=1000,
            throw=False,
        )
        counts = dist.NegativeBinomial2(solution.ys[:, 1], 1 / p["dispersion"], validate_args=False)
        numpyro.sample("ill", counts, obs=ill)

    return model


def main(job):
    numpyro.enable_x64()
    compiling = compile_times()
    model = make_model(job["population"], job["infected"], job["priors"])
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median),
        num_warmup=job["warmup"],
        num_samples=job["draws"],
        num_chains=CHAINS,
        chain_method="sequential",
        jit_model_args=True,
        progress_bar=False,
    )
    fits = []
    for seed, ill in enumerate(job["data"]):
        compiling.clear()
        began, used = time.perf_counter(), time.process_time()
        mcmc.run(jax.random.key(seed), jnp.array(ill))
        draws = {n: x.tolist() for n, x in mcmc.get_samples(group_by_chain=True).items()}
        times = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - used}
        fits.append({**times, "compiling": sum(compiling), "draws": draws})
    print(json.dumps(fits))


if __name__ == "__main__":
    main(read_job())
