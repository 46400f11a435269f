"""`particle_filter`, and what it says when it fails."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.data._observations import Observations
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.ode._ode import State
from epijax.dynamics.renewal._renewal import Renewal
from epijax.dynamics.stochastic._simulate import nan_error
from epijax.dynamics.stochastic._state_space import StateSpaceModel
from epijax.dynamics.stochastic._step_size import fastest_exit, warn_of_long_steps
from epijax.likelihoods.particle._blocks import blocks_of, interact
from epijax.likelihoods.particle._bootstrap import Settings, run_filter
from epijax.likelihoods.particle._filter_result import FilterResult
from epijax.likelihoods.particle._guide_choice import is_guided
from epijax.likelihoods.particle._rows import observed, planned
from epijax.runtime._compile import as_key
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ConvergenceWarning, ModelError, listing, warn
from epijax.runtime._jaxprs import is_traced

# With an ESS under this, one particle stands for the whole distribution.
LEAST_ESS = 2.0


@on_cpu
def particle_filter(
    process: Process | Renewal | StateSpaceModel,
    params: Mapping[str, Any],
    data: Observations,
    *,
    particles: int = 1000,
    seed: Any = 0,
    resampling: str = "systematic",
    threshold: float = 1.0,
    quantiles: Sequence[float] = (),
    paths: int = 0,
    variates: str = "fast",
    blocks: str | None = None,
    guided: bool | str = "auto",
) -> FilterResult:
    """Run a particle filter. Its estimate of the likelihood is unbiased.

    It is a pure function, and works under `jax.jit` and `jax.vmap`. There it cannot warn or
    raise: a row that no particle fits gives minus infinity, and a fault of the model NaN.

    Parameters
    ----------
    process
        What `Compartments.process` returns, a `Renewal` or a `StateSpaceModel`.
    params
        The values that `p` offers, by name.
    data
        The series that `observe` names. Missing values add nothing. With vintages, the latest
        values are corrected for late reports.
    particles
        Their number.
    seed
        An integer or a JAX key.
    resampling
        `"systematic"`, `"stratified"` or `"multinomial"`.
    threshold
        Resample when the ESS falls below this share of the particles: 1 is always, and 0 is never
        (sequential importance sampling).
    quantiles
        Levels at which to record the filter's quantiles. They need a sort, which is slow.
    paths
        The number of smoothed paths to draw from the ancestry. Memory then grows with
        particles × rows.
    variates
        `"fast"` draws counts with a total-variation error under 2e-4, `"exact"` by rejection.
    blocks
        A dimension of the strata, such as `"town"`, whose labels are each resampled apart. That
        keeps a filter of many units from collapsing. It is exact where they do not interact, and
        else an approximation, as the result says.
    guided
        Whether an approximation of the process guides the particles towards the later data. The
        estimate stays unbiased, and for large counts needs far fewer particles. `"auto"` guides
        where that pays, and `False` gives the bootstrap filter.
    """
    levels = tuple(map(float, np.atleast_1d(quantiles)))
    plan = planned(process, params, data, "particle_filter")
    units = blocks_of(plan.course, data, blocks)
    guided = is_guided(guided, plan, units, threshold)
    settings = Settings(
        particles, resampling, threshold, variates, True, levels, paths, units, guided
    )

    def run(numbers: State, series: State, key: Array) -> Any:
        # Under the key of a simulation, its runs would be among the particles.
        course, key = plan.course_for(numbers), jax.random.fold_in(key, 2**32 - 1)
        terms, ess, means, quantiles, lines, *_ = run_filter(course, series, key, settings)
        states = course.dynamics.visible(lines.state) if lines else {}
        leading = jax.tree.map(lambda values: jnp.swapaxes(values, 0, 1), (quantiles, states))
        hazards = fastest_exit(course, means)
        return terms, ess, interact(course, units), hazards, means, *leading

    arrays = plan.compiled(settings, run)(plan.numbers, observed(plan.course, data), as_key(seed))
    if not is_traced(arrays):
        arrays = jax.device_get(arrays)
    all_terms, all_ess, coupled, hazards, *by_name = arrays
    terms, ess = (
        all_terms.reshape(len(data), -1).sum(axis=1),
        all_ess.reshape(len(data), -1).min(axis=1),
    )
    order = plan.course.dynamics.visible(plan.course.zeros())
    means, quantile_values, lines = ({k: part[k] for k in order if k in part} for part in by_name)
    strata = plan.course.dynamics.strata
    result = FilterResult(
        terms.sum(),
        terms,
        ess,
        means,
        quantile_values,
        lines,
        data,
        all_terms.sum(axis=0),
        ~coupled,
        settings,
        tuple(strata.items()),
    )
    if not is_traced(arrays):
        refuse_nan(terms, data, means)
        warn_of_long_steps(process, hazards[None])
        if message := trouble(all_ess, data, settings):
            warn(message, ConvergenceWarning)
    return result


def refuse_nan(terms: np.ndarray, data: Observations, means: Mapping[str, Any]) -> None:
    """Raise at the first row whose term is NaN or +inf. Rows are the last axis."""
    for row in np.flatnonzero(~(terms < np.inf).reshape(-1, len(data)).all(axis=0)):
        if names := [name for name, values in means.items() if np.isnan(values[row]).any()]:
            raise nan_error(names, data._when(row))
        states = "" if means else "for a rate that is negative or NaN, and "
        raise ModelError(
            f"The probability of the data on {data._when(row)} (row {row + 1}) is NaN or infinite "
            f"for some particles. Look {states}for a distribution in `observe` whose parameters "
            "can be invalid, such as a standard deviation that is zero when nobody is infected."
        )


def trouble(ess: np.ndarray, data: Observations, settings: Settings) -> str | None:
    """What is wrong with a filter that had these effective sample sizes, if anything."""
    particles, blocks, ess = settings.particles, settings.blocks, ess.reshape(len(data), -1)
    worst, ess = ess.argmin(axis=1), ess.min(axis=1)
    for row in np.flatnonzero(ess == 0):
        values = [f"{name} = {np.asarray(data[name])[row]}" for name in data.names]
        values = [blocks.labels[worst[row]]] if blocks.dim else values
        return (
            f"No particle fits the data on {data._when(row)} (row {row + 1}: {listing(values)}), "
            "so the log-likelihood is minus infinity. Check that value and the parameters, use "
            "more particles, or give `observe` a wider distribution."
        )
    low = np.flatnonzero(ess < min(LEAST_ESS, particles / 10))
    if not low.size:
        return None
    others = f", and is as low on {low.size - 1} later rows" if low.size > 1 else ""
    return (
        f"The effective number of particles falls to {ess[low[0]]:.2f} of {particles} on "
        f"{data._when(low[0])} (row {low[0] + 1}){blocks.place(worst[low[0]])}{others}. The "
        "log-likelihood is probably too low. "
        "Check the data there, use more particles, or give the model more noise."
        + ("" if blocks.dim or not data.labels else " With many units, use `blocks`.")
    )
