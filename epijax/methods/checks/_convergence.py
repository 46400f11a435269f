"""Whether draws can be trusted, and what to say when they cannot."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from epijax.dynamics.compartments._initial import why_no_equilibrium
from epijax.methods.checks._advice import divergence_advice, mixing_advice
from epijax.methods.checks._mixing import LEAST_ESS, MOST_RHAT, Mixing, mixing_of
from epijax.program._density import Density
from epijax.program._method import Draws, Fitting, Rows
from epijax.program._sites import element_names
from epijax.runtime._compile import call_once
from epijax.runtime._errors import listing
from epijax.runtime._seeds import Seeds
from epijax.runtime._waiting import result_of
from epijax.samplers.kernels._nuts import MAX_TREE_DEPTH

# From a Pareto shape of 0.5 there is no variance. The rest allows for the estimate's error.
_HEAVY_TAIL = 0.65
_USUAL_FAILURES = (
    'Raise `max_steps` or use `ej.Solver("stiff")`, or give priors that rule out invalid values, '
    "such as a negative rate or initial value, a `t0` after the first row of the data, or those "
    "with no stable `equilibrium`."
)


def measure(density: Density, rows: Rows) -> Mixing:
    return measure_each(density, [rows])[0]


def measure_each(
    density: Density, each: Sequence[Rows], checkers: Executor | None = None
) -> list[Mixing]:
    """ArviZ holds Python's lock, so only other processes, the `checkers`, can share its work."""
    count = sum(site.size for site in density.sites.latent.values())
    values = [rows["record"][..., :count] for rows in each]
    moved = [(x["position"] != x["position"][:, :1]).any(axis=(1, 2)).all() for x in each]
    if checkers is None:
        return list(map(mixing_of, values, moved))
    futures = [checkers.submit(mixing_of, *pair) for pair in zip(values, moved, strict=True)]
    return [result_of(future) for future in futures]


def find_problems(density: Density, draws: Draws, fitting: Fitting) -> list[str]:
    """Each reason to distrust the draws, whatever their method, with what to try."""
    rows, seeds, problems = draws.rows, fitting.seeds, list(draws.problems)
    wanted = draws.mixing and fitting.options.target_ess or LEAST_ESS
    if draws.chained and not (mixing := draws.mixing or measure(density, rows)).reaches(wanted):
        advice = mixing_advice(density, fitting.options)
        problems.append(_poor_mixing(density, rows, mixing, wanted) + advice)
    positions = rows["position"].reshape(-1, density.dimension)
    for kind in density.sites.trace.kinds:
        problems += kind.problems(density, positions, seeds)
    problems += _doubts(density, positions) + lack_of_data(density)
    failures = np.sum(rows.get("failures", draws.attrs.get("failed_evaluations", 0)))
    if failures and density.traits.random:
        problems.append(
            f"The likelihood was NaN for {failures} proposals, which were rejected. That is a "
            "fault of the model: look for a rate that can be negative, or a distribution whose "
            "parameters can be invalid, or values with no stable `equilibrium`. "
            "`ej.predict(model, data)` names the date."
        )
    elif failures or np.any(rows.get("diverging")):
        problems += _failing_nearby(density, positions, seeds)
    if "diverging" in rows and rows["diverging"].any():
        problems.append(
            f"{rows['diverging'].sum()} of {rows['diverging'].size} draws diverged, so part of the "
            f"posterior may be missed. {divergence_advice(density, fitting.options, draws.attrs)}"
        )
    return problems


def find_cautions(density: Density, rows: Rows) -> list[str]:
    """What a reader should know of draws that may well be right."""
    from arviz_stats.base import array_stats

    names, cautions = np.array(element_names(density.sites.latent, density.sites.coords)), []
    values = rows["record"][..., : len(names)]
    low, middle, high = np.percentile(values, [10, 50, 90], axis=(0, 1))
    # Fitting a tail is slow, and a heavy one always shows far-out draws.
    far = np.abs(values - middle).max(axis=(0, 1)) > 6 * (high - low)
    if (far := far & (high > low)).any() and values[..., 0].size >= LEAST_ESS:
        with np.errstate(all="ignore"):
            shapes = array_stats.pareto_khat(values[..., far], chain_axis=0, draw_axis=1, r_eff=1)
        if (heavy := shapes > _HEAVY_TAIL).any():
            cautions.append(
                f"The posterior of {listing(names[far][heavy], 5)} has a heavy tail (Pareto k = "
                f"{shapes[heavy].max():.2f}), so its mean and sd cannot be trusted. Report the "
                "median and quantiles, or give it a prior with lighter tails."
            )
    if (share := np.mean(rows.get("tree_depth", 0) >= MAX_TREE_DEPTH)) > 0.1:
        cautions.append(
            f"NUTS reached its greatest tree depth, {MAX_TREE_DEPTH}, in {share:.0%} of the draws, "
            "so it is slow, and may not have seen all of a long, thin ridge. Fix one of the "
            "parameters that trade off, or estimate the combination that the data determine."
        )
    return cautions


def _doubts(density: Density, positions: np.ndarray) -> list[str]:
    """The model's warnings that rest on its estimates."""
    trace = density.sites.trace

    def flags(trace: Any) -> dict[str, Any]:
        held = [one.parameters for one in trace.likelihoods if one.parameters is not None]
        return {text: flag for parameters in held for text, flag in parameters.doubts.items()}

    if not flags(trace):
        return []
    some = positions[np.linspace(0, len(positions) - 1, 40).astype(int)]
    at = jax.vmap(lambda x, arguments: flags(density.run_at(x, arguments)), (0, None))
    shares = call_once(at, some.astype(density.origin.dtype), density.arguments)
    return [text for text, holds in shares.items() if holds.mean() > 0.25]


def lack_of_data(density: Density) -> list[str]:
    series = density.sites.trace.series
    blank = series and all(np.isnan(one.data[one.name]).all() for one in series.values())
    if not blank or len(series) < len(density.sites.observed):
        return []
    return [
        f"{listing(series)} has no observed value, so the draws are of the prior alone. Check how "
        "the data were read, and which rows were chosen."
    ]


def _poor_mixing(density: Density, rows: Rows, mixing: Mixing, wanted: float) -> str:
    names = np.array(element_names(density.sites.latent, density.sites.coords))
    findings = []
    for kind, ess, least in (
        ("bulk", mixing.ess, wanted),
        ("tail", np.where(mixing.ess < wanted, np.inf, mixing.tail_ess), min(wanted, LEAST_ESS)),
    ):
        if (few := ess < least).any():
            findings.append(
                f"the {kind} ESS of {listing(names[few], 5)} is under {least:.0f} "
                f"(least {np.floor(ess.min()):.0f})"
            )
    if (apart := mixing.rhat >= MOST_RHAT).any():
        findings.append(
            f"R-hat of {listing(names[apart], 5)} is over {MOST_RHAT} "
            f"(largest {mixing.rhat.max():.3f})"
        )
    text = f"The chains have not converged: {', and '.join(findings)}. "
    if (still := np.flatnonzero(~np.ptp(rows["position"], axis=1).any(axis=-1))).size:
        return f"{text}Chain {listing(still)} never moved. "
    if mixing.rhat.max() > 1.1 and len(rows["record"]) > 1:
        values = rows["record"][..., (worst := mixing.rhat.argmax())]
        centres = np.median(values, axis=1)
        if (gap := np.ptp(centres)) > 0.5 * np.median(values.std(axis=1)):
            digits = int(np.clip(np.log10(np.abs(centres).max() / gap) + 2, 3, 16))
            each = ", ".join(f"chain {k} at {x:.{digits}g}" for k, x in enumerate(centres[:8]))
            text += f"They disagree on `{names[worst]}`: {each}. "
    return text


def _failing_nearby(density: Density, positions: np.ndarray, seeds: Seeds) -> list[str]:
    """A problem, if enough short hops from the draws fail to matter."""
    origin, one, other = seeds.generator("hops").choice(positions, size=(3, 1000))
    outside = origin + 0.2 * (one - other)
    if (failed := np.isnan(density.evaluate(outside).log_density)).sum() <= 1:
        return []
    example = outside[failed][0]
    # Between modes a hop is long. It counts only if the density is still high where failure begins.
    inside, outside = origin[failed][:100], outside[failed][:100]
    first = last = density.evaluate(inside).log_density
    for _ in range(6):
        log_densities = density.evaluate(middle := (inside + outside) / 2).log_density
        fails = np.isnan(log_densities)
        inside, outside = (
            np.where(fails[:, None], inside, middle),
            np.where(fails[:, None], middle, outside),
        )
        last = np.where(fails, last, log_densities)
    share = failed.mean() * np.mean(last > first - 10)
    if share <= 1.5 / len(origin):
        return []
    cause = why_no_equilibrium(
        density.sites.trace, lambda: density.run_at(example, density.arguments)
    )
    return [
        f"The ODE solve fails, or the density is NaN, at {share:.1%} of the points right beside "
        "the draws, so failures cut into the posterior. "
        + (f"At one of them, this is wrong. {cause}" if cause else _USUAL_FAILURES)
    ]
