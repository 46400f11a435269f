"""How near `sampler="smc"` comes to exact evidences, and to the exact weights of modes."""

import argparse

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
from scipy import stats
from tables import figure, table

import epijax as ej

WEIGHTS = np.array([0.65, 0.3, 0.05])
CENTRES = np.array([[-4.0, -4.0], [5.0, 3.0], [-3.0, 6.0]])
SDS = np.array([0.1, 0.6, 0.3])
PRIOR_SD = 5.0


def position():
    return numpyro.sample("x", dist.Normal(jnp.zeros(2), PRIOR_SD))


def mixture():
    bells = dist.Normal(CENTRES, SDS[:, None]).log_prob(position()).sum(axis=1)
    numpyro.factor("bells", jnp.log(WEIGHTS @ jnp.exp(bells - bells.max())) + bells.max())


def mixture_masses():
    return WEIGHTS * stats.norm.pdf(CENTRES, 0, np.hypot(PRIOR_SD, SDS)[:, None]).prod(axis=1)


def nearest_centre(draws):
    return np.argmin(np.sum((draws["x"].values[..., None, :] - CENTRES) ** 2, axis=-1), axis=-1)


def himmelblau_function(a, b):
    return (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2


def himmelblau():
    numpyro.factor("wells", -himmelblau_function(*position()))


def himmelblau_masses(step=0.01):
    a, b = np.meshgrid(*[np.arange(-6, 6, step) + step / 2] * 2)
    density = np.exp(-himmelblau_function(a, b)) * stats.norm.pdf([a, b], 0, PRIOR_SD).prod(axis=0)
    return np.bincount((2 * (a > 0) + (b > 0)).ravel(), density.ravel()) * step**2


def quadrant(draws):
    return (draws["x"].values > 0) @ [2, 1]


def study_row(name, model, data, masses, which_mode, seeds):
    """`masses` are those of the modes, and sum to the evidence."""
    errors, reported, weight_errors = [], [], []
    for seed in range(seeds):
        result = ej.fit(model, data, sampler="smc", seed=seed, progress=False)
        errors.append(result.attrs["log_evidence"] - np.log(masses.sum()))
        reported.append(result.attrs["log_evidence_error"])
        modes = which_mode(result["posterior"]).ravel()
        shares = np.bincount(modes, minlength=len(masses)) / len(modes)
        weight_errors.append(np.abs(shares - masses / masses.sum()).max())
    figures = np.abs(errors).max(), np.sqrt(np.mean(np.square(errors))), np.mean(reported)
    return [name, seeds, *map(figure, figures), figure(max(weight_errors))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=3, help="for the ODE models; others get 4 times"
    )
    seeds, data = parser.parse_args().seeds, problems.study_data()
    plain, product = (
        np.exp(problems.study_exact()[name]["log_evidence"]) for name in ("identifiable", "product")
    )

    def one_mode(draws):
        return np.zeros(draws["r"].shape, int)

    def branch(draws):
        return draws["gamma"].values > 0

    studies = [
        ("SIR study", problems.study, data, np.array([plain]), one_mode, seeds),
        ("product model", problems.study_product, data, np.full(2, product / 2), branch, seeds),
        ("three Gaussians", mixture, None, mixture_masses(), nearest_centre, 4 * seeds),
        ("Himmelblau", himmelblau, None, himmelblau_masses(), quadrant, 4 * seeds),
    ]
    header = ["posterior", "seeds", "log evidence: worst error", "RMS error", "reported error"]
    print(table([*header, "worst error in a weight"], [study_row(*study) for study in studies]))


if __name__ == "__main__":
    main()
