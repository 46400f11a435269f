"""Maximum likelihood by iterated filtering: IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from epijax.data._observations import Observations
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.renewal._renewal import Renewal
from epijax.dynamics.stochastic._state_space import StateSpaceModel
from epijax.likelihoods.particle._blocks import WHOLE, blocks_of
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.likelihoods.particle._guide_choice import is_guided
from epijax.likelihoods.particle._replicates import Replicates
from epijax.likelihoods.particle._rows import planned
from epijax.likelihoods.particle.search._checkpoint import SearchCheckpoint
from epijax.likelihoods.particle.search._executor import SearchExecutor
from epijax.likelihoods.particle.search._passes import Passes, refuse_moving_start
from epijax.likelihoods.particle.search._problems import bound_problems, search_problems
from epijax.likelihoods.particle.search._rounds import plain_rounds
from epijax.likelihoods.particle.search._shared_vectors import refuse_shared_vectors
from epijax.likelihoods.particle.search._space import Space
from epijax.likelihoods.particle.search._stages import tuned_rounds
from epijax.likelihoods.particle.search._state import DONE, SearchState, first_state
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    ConvergenceWarning,
    EpijaxError,
    check_count,
    unknown_name,
    warn,
)
from epijax.runtime._seeds import Seeds, wrap

# What is given to IF2 by hand is filled up from these.
_BY_HAND: dict[str, Any] = {"start": 4, "iterations": 100, "scale": 0.02, "cooling": 0.1}
TUNED_STARTS = 16


@dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood:
    """What `iterated_filter` returns.

    Attributes
    ----------
    params
        All the parameters, at the best start's estimate.
    table
        A row for each start, best first: its `log_likelihood` and `standard_error`, from fresh
        filters without perturbations, and its estimates. Starts that were dropped come last.
    trace
        By start and iteration, the perturbed filter's `log_likelihood`, and the estimates.
    exact
        False for blocks that interact, whose filter only approximates the likelihood.
    converged
        False if the search warned that it may have missed the maximum.
    shortfall
        About how far the log-likelihood at `params` may lie below the nearest maximum. It is NaN
        where that was not measured, as for plain IF2.
    """

    params: dict[str, Any]
    table: pd.DataFrame
    trace: pd.DataFrame
    exact: bool = True
    converged: bool = True
    shortfall: float = np.nan

    @property
    def log_likelihood(self) -> float:
        """At `params`."""
        return float(self.table["log_likelihood"].iloc[0])

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.table.to_string(float_format='{:.5g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._title())}</p>{self.table.to_html(float_format='{:.5g}'.format)}"

    def _title(self) -> str:
        return (
            f"Iterated filtering from {len(self.table)} starts: {self.log_likelihood:.2f} at best"
            + ("" if self.exact else " (an approximation, as the blocks interact)")
            + ("" if self.converged else ", not converged")
        )


@on_cpu
def iterated_filter(
    process: Process | Renewal | StateSpaceModel,
    params: Mapping[str, Any],
    data: Observations,
    estimate: Mapping[str, dist.Distribution],
    *,
    start: int | Sequence[Mapping[str, Any]] | None = None,
    particles: int = 1000,
    iterations: int | None = None,
    scale: float | Mapping[str, float] | None = None,
    cooling: float | None = None,
    bounds: Mapping[str, Any] | None = None,
    blocks: str | None = None,
    seed: Any = 0,
    device: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> MaximumLikelihood:
    """Maximise a stochastic model's likelihood by iterated filtering (IF2), from many starts.

    It tunes itself. After each round it drops the worse half of the starts, down to two. It ends
    with Newton steps on a quadratic that is fitted to filters around the estimate. Given
    `iterations`, `scale` or `cooling`, it runs plain IF2 on every start instead.

    It warns if it may have ended over 1 log-likelihood unit below the maximum, if no second start
    confirms the best, or if a bound holds it. Ctrl-C returns the last whole round.

    Parameters
    ----------
    process, data, seed
        As in `particle_filter`.
    params
        The parameters that stay fixed.
    estimate
        A distribution for each parameter to estimate, from which starts are drawn. Its density
        plays no part.
    start
        How many starts to draw (16, or 4 for plain IF2), or a dict of values for each start.
    particles
        Their number at first. The last rounds have up to eight times as many, if the filter's
        noise calls for them.
    iterations
        How many times plain IF2 repeats the filter (100).
    scale
        The first standard deviation of its random walk (0.02), for all or by name. It is on the
        log scale for a positive parameter, and the logit scale for one in an interval. A parameter
        that only `initial` reads takes all its steps at once, at the start.
    cooling
        The share of `scale` that is left at its last iteration (0.1).
    bounds
        By name, where the search may go: `(low, high)`, either of which may be infinite, or
        `"shares"` for fractions that add up to 1. By default, the distribution's support.
    blocks
        As in `particle_filter`. A distribution whose first axis has that dimension's length gives
        each unit its own value, and a distribution of one number is shared.
    device, executor, progress
        As in `fit_many`. A GPU runs the starts side by side.
    checkpoint
        A file that keeps each round. If it exists, the search goes on from there.
    """
    given: dict[str, Any] = {"iterations": iterations, "scale": scale, "cooling": cooling}
    given = {name: value for name, value in given.items() if value is not None}
    by_hand, seeds = _BY_HAND | given, Seeds(seed)
    check_count("iterations", by_hand["iterations"])
    if not 0 < by_hand["cooling"] <= 1:
        raise EpijaxError(f"`cooling` must be over 0 and at most 1, not {cooling}.")
    check_count("particles", particles)
    recipe = partial(_passes, process, params, data, estimate, bounds, blocks)
    runner = SearchExecutor(recipe, device, executor, progress)
    passes, space = runner.passes, runner.passes.space
    start = (by_hand["start"] if given else TUNED_STARTS) if start is None else start
    points, box = space.starts(start, wrap(seeds.keys("starts", 1)[0]))
    refuse_shared_vectors(passes, points[0])
    state = first_state(passes, points, box, _sds(passes, by_hand["scale"]) if given else None)
    file = SearchCheckpoint(checkpoint, passes, bounds, [start, particles, given, seeds.value])
    state = file.resumed(state)
    sizes = by_hand["cooling"] ** np.linspace(0, 1, by_hand["iterations"])
    search = partial(plain_rounds, sizes) if given else tuned_rounds
    try:
        for state in search(runner, state, particles, seeds.value):  # noqa: B020
            file.keep(state)
    except KeyboardInterrupt:
        if not state.rounds:
            raise
    problems = list(search_problems(state))
    found = _summary(params, passes, state, Settings(particles, blocks=space.blocks), not problems)
    for problem in problems + list(bound_problems(passes, state, box)):
        warn(problem, ConvergenceWarning)
    return found


def _passes(
    process: Any, params: Any, data: Observations, estimate: Any, bounds: Any, blocks: str | None
) -> Passes:
    plain = Space(estimate, bounds, WHOLE)
    typical = {name: x[0] for name, x in plain.estimates(np.zeros((1, 1, plain.size))).items()}
    plan = planned(process, {**params, **typical}, data, "iterated_filter")
    for name in (name for name in estimate if name not in plan.read):
        raise unknown_name("`estimate` names", name, "parameters that are read", plan.read)
    refuse_moving_start(estimate.keys() & plan.read_by_t0)
    space = Space(estimate, bounds, blocks_of(plan.course, data, blocks))
    guided = is_guided("auto", plan, space.blocks)
    return Passes(
        lambda values: plan.course.given(plan.parameters(values)), plan.course, data, space, guided
    )


def _sds(passes: Passes, scale: Any) -> np.ndarray:
    space = passes.space
    given = dict(scale) if isinstance(scale, Mapping) else dict.fromkeys(space.estimate, scale)
    for name in given.keys() - space.estimate.keys():
        raise unknown_name("`scale` names", name, "estimated parameters", space.estimate)
    if not all(0 < value < np.inf for value in given.values()):
        raise EpijaxError(f"`scale` must be positive, not {scale}.")
    sds = np.full((space.rows, space.size), _BY_HAND["scale"])
    for name, value in given.items():
        sds[:, space.columns[name]] = value
    return sds * np.where(passes.initial, np.sqrt(passes.legs), 1.0)


def _summary(
    params: Mapping[str, Any],
    passes: Passes,
    state: SearchState,
    settings: Settings,
    converged: bool,
) -> MaximumLikelihood:
    space, points = passes.space, np.array([estimate.point for estimate in state.estimates])
    ends = space.estimates(points)
    best = state.best
    exact = not passes.blocks_interact(points[best])
    finals = [
        Replicates.of(log_likelihoods, settings, exact) for log_likelihoods in state.log_likelihoods
    ]
    columns = {n: [getattr(x, n) for x in finals] for n in ("log_likelihood", "standard_error")}
    table = pd.DataFrame(columns | space.named(ends)).rename_axis("start")
    table = table.sort_values("log_likelihood", ascending=False)
    table = table.iloc[np.argsort(~table.index.isin(state.alive), kind="stable")]
    numbers = [(k, i) for k, path in enumerate(state.paths) for i in range(len(path))]
    trace = pd.DataFrame(
        {"log_likelihood": np.concatenate(state.path_log_likelihoods)}
        | space.named(space.estimates(np.concatenate(state.paths))),
        pd.MultiIndex.from_tuples(numbers, names=["start", "iteration"]),
    )
    found = {name: x[table.index[0]] for name, x in ends.items()}
    found = {name: x if np.ndim(x) else float(x) for name, x in found.items()}
    shortfall = state.shortfall if state.stage == DONE else np.nan
    return MaximumLikelihood({**params, **found}, table, trace, exact, converged, shortfall)
