"""Many filters, across the cores: at one point, or along a grid of parameters."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import logsumexp

from epijax.data._observations import Observations
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.ode._ode import State
from epijax.dynamics.renewal._renewal import Renewal
from epijax.dynamics.stochastic._plan import Plan
from epijax.dynamics.stochastic._state_space import StateSpaceModel
from epijax.likelihoods.particle._blocks import WHOLE, blocks_of, interact
from epijax.likelihoods.particle._bootstrap import Settings, run_filter
from epijax.likelihoods.particle._filter import refuse_nan
from epijax.likelihoods.particle._guide_choice import is_guided
from epijax.likelihoods.particle._rows import observed, planned
from epijax.runtime._compile import as_key, call_compiled, for_one_core
from epijax.runtime._cores import across_cores
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ConvergenceWarning, EpijaxError, check_count, unknown_name, warn

_MOST_FILTERS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Independent filters at one set of parameters.

    Attributes
    ----------
    log_likelihoods
        Each filter's estimate.
    particles
        The number in each filter.
    """

    log_likelihoods: np.ndarray
    particles: int
    _apart: np.ndarray | None = None  # (run, block), where the blocks are independent
    _verdict: tuple[str, ...] = ()

    @property
    def log_likelihood(self) -> float:
        """The log of the mean likelihood. Independent blocks each take their own mean."""
        return float(np.sum(logsumexp(self._columns, axis=0) - np.log(len(self._columns))))

    @property
    def standard_error(self) -> float:
        """The jackknife's, of `log_likelihood`. It is too small when `sd` is much over 1."""
        values, none = self._columns, np.full_like(self._columns[:1], -np.inf)
        if np.isfinite(values).sum(axis=0).min() < 2:
            return np.inf
        before = np.logaddexp.accumulate(np.r_[none, values[:-1]])
        after = np.logaddexp.accumulate(np.r_[none, values[:0:-1]])[::-1]
        return float(np.sqrt((len(values) - 1) * np.logaddexp(before, after).var(axis=0).sum()))

    @classmethod
    def of(cls, heights: np.ndarray, settings: Settings, exact: bool) -> "Replicates":
        apart, verdict = heights if exact else None, settings.blocks.verdict(exact)
        return cls(heights.sum(axis=1), settings.particles, apart, verdict)

    @property
    def _columns(self) -> np.ndarray:
        return self.log_likelihoods[:, None] if self._apart is None else self._apart

    @property
    def sd(self) -> float:
        """The standard deviation of one filter's log-likelihood."""
        finite = np.isfinite(self.log_likelihoods).all()
        return float(self.log_likelihoods.std(ddof=1)) if finite else np.inf

    def particles_for(self, variance: float = 1.0) -> int:
        """About how many particles give one filter's log-likelihood this variance.

        It takes the variance to fall as 1 / particles, which is rough when `sd` is over 2.
        """
        if not variance > 0:
            raise EpijaxError(f"`variance` must be positive, not {variance}.")
        if self.sd == np.inf:
            raise EpijaxError(
                "Some filters collapsed, so there is no variance. Use more particles."
            )
        return max(int(float(f"{self.particles * self.sd**2 / variance:.2g}")), 1)

    def __repr__(self) -> str:
        advice = "; use more particles"
        if self.sd < 3:
            advice = f"; about {self.particles_for():,} particles give 1"
        return (
            f"{len(self.log_likelihoods)} filters of {self.particles:,} particles\n"
            f"  log-likelihood {self.log_likelihood:.2f} (standard error {self.standard_error:.2f})"
            f"\n  one filter's standard deviation is {self.sd:.2f}{advice}"
            + "".join(f"\n  {line}" for line in self._verdict)
        )

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(escape(repr(self), quote=False).splitlines())}</p>"


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodCurve:
    """The log-likelihood along a grid.

    Attributes
    ----------
    table
        A row for each point, indexed by its parameters: `log_likelihood`, `standard_error` and
        `sd`, as in `filter_replicates`.
    log_likelihoods
        Each filter's estimate, of shape (point, run).
    """

    table: pd.DataFrame
    log_likelihoods: np.ndarray

    @property
    def best(self) -> dict[str, float]:
        """The point with the highest estimate."""
        point = self.table.index.to_frame().iloc[self.table["log_likelihood"].argmax()]
        return {str(name): float(value) for name, value in point.items()}

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.table.round(2)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._title())}</p>{self.table.round(2).to_html(max_rows=30)}"

    def _title(self) -> str:
        heights, errors = self.table[["log_likelihood", "standard_error"]].to_numpy().T
        top = heights.argmax()
        if heights[top] == -np.inf:
            return "Every filter collapsed."
        rivals = np.sum(heights[top] - heights < 2 * np.hypot(errors, errors[top])) - 1
        point = ", ".join(f"{name} = {value:g}" for name, value in self.best.items())
        doubt = f"; {rivals} more within two standard errors of it" if rivals > 0 else ""
        return f"Highest of {len(heights)} points at {point}{doubt}."


@on_cpu
def filter_replicates(
    process: Process | Renewal | StateSpaceModel,
    params: Mapping[str, Any],
    data: Observations,
    *,
    particles: int = 1000,
    runs: int = 10,
    seed: Any = 0,
    resampling: str = "systematic",
    threshold: float = 1.0,
    variates: str = "fast",
    blocks: str | None = None,
    guided: bool | str = "auto",
) -> Replicates:
    """Run independent filters on all cores, for a log-likelihood with a standard error.

    `runs` is their number. The other arguments are as in `particle_filter`.
    """
    plan = planned(process, params, data, "filter_replicates")
    units = blocks_of(plan.course, data, blocks)
    guided = is_guided(guided, plan, units, threshold)
    settings = Settings(particles, resampling, threshold, variates, blocks=units, guided=guided)
    heights = replicated(plan, [{}], settings, runs, seed)[0]
    return Replicates.of(
        heights, settings, not blocks or not call_compiled(lambda: interact(plan.course, units))
    )


@on_cpu
def likelihood_curve(
    process: Process | Renewal | StateSpaceModel,
    params: Mapping[str, Any],
    data: Observations,
    grid: Mapping[str, Sequence[float]],
    *,
    particles: int = 1000,
    runs: int = 10,
    seed: Any = 0,
    variates: str = "fast",
    guided: bool | str = "auto",
) -> LikelihoodCurve:
    """Estimate the log-likelihood along a grid, with one compilation, on all cores.

    Parameters
    ----------
    grid
        Values by parameter, such as `{"rho": [0.1, 0.2, 0.3]}`. With several parameters, every
        combination is a point. The others stay as in `params`.
    runs
        The number of independent filters at each point.
    process, params, data, particles, seed, variates, guided
        As in `particle_filter`.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise EpijaxError('Give `grid` as a dict, such as {"rho": [0.1, 0.2, 0.3]}.')
    axes = {name: np.asarray(values, float) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise EpijaxError(f"The grid of `{name}` must be a flat list of finite numbers.")
    _check_size(math.prod(map(len, axes.values())))
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    plan = planned(process, {**params, **points[0]}, data, "likelihood_curve")
    for name in sorted(axes.keys() - plan.read):
        raise unknown_name("`grid` names", name, "parameters that the process reads", plan.read)
    settings = Settings(particles, variates=variates, guided=is_guided(guided, plan, WHOLE))
    estimates = replicated(plan, points, settings, runs, seed)[..., 0]
    columns = ["log_likelihood", "standard_error", "sd"]
    rows = [[getattr(Replicates(row, particles), name) for name in columns] for row in estimates]
    index = pd.DataFrame(points).set_index(list(axes)).index
    return LikelihoodCurve(pd.DataFrame(rows, index, columns), estimates)


def replicated(
    plan: Plan, points: Sequence[Mapping[str, Any]], settings: Settings, runs: int, seed: Any
) -> np.ndarray:
    """Log-likelihoods of shape (point, run, block). A point replaces some of `plan.numbers`."""
    check_count("runs", runs, least=2)
    _check_size(len(points) * runs)
    data = plan.data

    def run(numbers: State, series: State, key: Array, job: Array) -> Array:
        return run_filter(
            plan.course_for(numbers), series, jax.random.fold_in(key, job), settings
        ).terms

    compiled, key = plan.compiled(("replicate", settings), run), as_key(seed)
    series = jax.device_put(observed(plan.course, data))

    def arguments(job: int) -> tuple[Any, ...]:
        changed = {name: np.asarray(value, float) for name, value in points[job // runs].items()}
        return plan.numbers | changed, series, key, np.uint32(job)

    program = for_one_core(compiled, *arguments(0))
    jobs = range(len(points) * runs)
    terms = np.array(across_cores(lambda job: program(*arguments(job)), jobs))
    by_block = terms.reshape(len(jobs), len(data), -1)
    terms = by_block.sum(axis=2)
    refuse_nan(terms, data, {})
    collapsed = terms == -np.inf
    if (failed := collapsed.any(axis=1)).any():
        row = np.bincount(collapsed[failed].argmax(axis=1)).argmax()
        warn(
            f"In {failed.sum()} of {len(terms)} filters no particle fits the data, most often on "
            f"{data._when(row)} (row {row + 1}). They count as a likelihood of zero. Check that "
            "value and the parameters, or use more particles.",
            ConvergenceWarning,
        )
    return by_block.sum(axis=1).reshape(len(points), runs, -1)


def _check_size(filters: float) -> None:
    if filters > _MOST_FILTERS:
        raise EpijaxError(f"That makes {filters:.3g} filters; the limit is {_MOST_FILTERS:,}.")
