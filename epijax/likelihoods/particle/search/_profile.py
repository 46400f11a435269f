"""The points of a filtered model's profile: a search at each value of one parameter."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from epijax.likelihoods.particle._replicates import Replicates
from epijax.likelihoods.particle.search import _newton
from epijax.likelihoods.particle.search._checkpoint import SearchCheckpoint
from epijax.likelihoods.particle.search._executor import SearchExecutor
from epijax.likelihoods.particle.search._iterated import TUNED_STARTS
from epijax.likelihoods.particle.search._newton import Region
from epijax.likelihoods.particle.search._passes import Passes
from epijax.likelihoods.particle.search._problems import bound_problems, search_problems
from epijax.likelihoods.particle.search._shared_vectors import refuse_shared_vectors
from epijax.likelihoods.particle.search._space import Space
from epijax.likelihoods.particle.search._stages import NewtonSteps, is_near, region_of, tuned_rounds
from epijax.likelihoods.particle.search._state import SearchState, first_state
from epijax.program._likelihood import Scan
from epijax.program._sites import Sites, element_names
from epijax.program._trace import is_latent, setting
from epijax.runtime._errors import (
    ConvergenceWarning,
    ModelError,
    ModelWarning,
    listing,
    unknown_name,
    warn,
)
from epijax.runtime._seeds import Seeds, wrap

_POINTS = 16
_MOST_WIDENINGS = 5
_LEAST_POINTS = 8  # for a smooth curve
_MOST_STEPS = 8  # Newton steps at one point
_FAR_DOWN = 10.0  # units of log-likelihood, beyond the end of any interval
_CLEAR = 2.0  # a fall of fewer of one filter's standard deviations may be chance


def scans(
    filter_of: Callable[[], Any],
    sites: Sites,
    names: Sequence[str],
    drop: float,
    seeds: Seeds,
    checkpoint: Any,
) -> dict[str, Scan]:
    """`filter_of` runs the model as far as its filter. Each scan goes past a fall of `drop`.

    After Ctrl-C it gives the scans that have enough points for a curve, if there are any.
    """
    estimate, first = _priors(filter_of, sites)
    space, particles = Space(estimate, None, first.settings.blocks), first.settings.particles
    chosen = _coordinates(space, sites, names)

    def course_of(values: Any) -> Any:
        with setting(values):
            return filter_of().course

    passes = Passes(course_of, first.course, first.arguments["data"], space, first._is_guided())
    runner = SearchExecutor(lambda: passes, None, None, progress=True)
    points, box = space.starts(TUNED_STARTS // 2, wrap(seeds.keys("starts", 1)[0]))
    refuse_shared_vectors(passes, points[0])
    if passes.blocks_interact(points[0]):
        warn(f"The profile has {space.blocks.verdict(False)[0]}.", ModelWarning)
    file = SearchCheckpoint(checkpoint, passes, None, ["profile", particles, seeds.value])
    state = file.resumed(first_state(passes, points, box))
    for state in tuned_rounds(runner, state, particles, seeds.value):  # noqa: B020
        file.keep(state)
    for problem in [*search_problems(state), *bound_problems(passes, state, box)]:
        problem = problem.replace("with the estimate as `start`, and ", "")
        warn(problem.replace("with `bounds`", "in the priors"), ConvergenceWarning)

    steps = NewtonSteps(runner, particles, seeds.value)
    scanners = {name: _Scanner(steps, state, file, name, *place) for name, place in chosen.items()}
    try:
        for scanner in scanners.values():
            scanner.scan(drop)
    except KeyboardInterrupt:
        if not (scanners := {n: x for n, x in scanners.items() if len(x.offsets) >= _LEAST_POINTS}):
            raise
        counts = ", ".join(f"{len(x.offsets)} points of `{name}`" for name, x in scanners.items())
        warn(
            f"The profile was interrupted, and has only {counts}. A `checkpoint` lets it go on.",
            ConvergenceWarning,
        )
        return {name: x.found()._replace(interrupted=True) for name, x in scanners.items()}
    return {name: scanner.found() for name, scanner in scanners.items()}


class _Scanner:
    """`rows` are the blocks in which the coordinate `column` is held."""

    def __init__(
        self,
        steps: NewtonSteps,
        state: SearchState,
        file: SearchCheckpoint,
        name: str,
        site: str,
        rows: slice,
        column: int,
    ) -> None:
        self._steps, self._state, self._file = steps, state, file
        self._name, self._site, self._rows, self._column = name, site, rows, column
        self._space, self._best = steps.passes.space, region_of(state, state.best)
        self._row = range(self._space.rows)[rows][0]
        self._middle = self._best.point[self._row, column]
        self._layout = steps.layout(state.estimates[state.best])
        self._layout.widths[rows, column] = 0.0
        self._stored = file.points.setdefault(name, {})
        self._visited: dict[float, Region] = {}
        self._reach = np.zeros(2)  # to each side, once that is known

    @property
    def offsets(self) -> np.ndarray:
        return np.array(sorted(x for x in self._visited if -self._reach[0] <= x <= self._reach[1]))

    def found(self) -> Scan:
        return Scan(self.offsets, np.array([*map(self._level, self.offsets)]), self._values)

    def scan(self, drop: float) -> None:
        error = np.sqrt(self._best.covariance[self._row, self._column, self._column])
        reach, sides = np.full(2, 3 * error), np.array([-1, 1])
        self._visit([0.0, *(sides * reach)])
        noise = np.sqrt(_newton.noise_variances(self._visited[0.0].log_likelihoods).sum())
        drop = max(drop, _CLEAR * noise if noise < np.inf else 0.0)
        for _ in range(_MOST_WIDENINGS):
            top = max(map(self._level, self._visited))
            falls = np.array([top - self._level(offset) for offset in sides * reach])
            if (settled := (falls > 1.5 * drop) & (falls < 5 * drop)).all():
                break
            change = np.clip(np.sqrt(2.5 * drop / np.fmax(falls, 1e-9)), 0.4, 2.0)
            reach = np.where(settled, reach, reach * change)
            self._visit(sides * reach)
        self._reach, inner = reach, np.linspace(-reach[0], reach[1], _POINTS)[1:-1]
        # Every other point first, so that an interrupted scan covers the whole range.
        self._visit([*sorted(inner[::2], key=abs), *inner[1::2]])

    def _level(self, offset: float) -> float:
        by_block = self._visited[offset].log_likelihoods.T
        return sum(Replicates(block, 0).log_likelihood for block in by_block)

    def _visit(self, offsets: Any) -> None:
        for offset in map(float, offsets):
            if offset not in self._stored:
                self._stored[offset] = self._maximised(offset)
                self._file.keep(self._state)
            self._visited[offset] = self._stored[offset]

    def _maximised(self, offset: float) -> Region:
        steps, number = self._steps, len(self._visited)
        generator = np.random.default_rng([steps.seed, self._row, self._column, number, 1])
        title = f"profile of {self._name}, point {number + 1}"
        filters = steps.filters(self._state.multiple, generator, title)
        point, covariance = self._first_guess(offset)
        region = Region(point, covariance, steps.runs_at(filters, point))
        near = False
        for _ in range(_MOST_STEPS):
            if np.isinf(region.log_likelihoods).all(axis=0).any():
                return region
            region, progress = _newton.newton_step(
                filters, region, self._layout, steps.usual_pairs, generator, near
            )
            if (near := is_near(progress)) and progress.level:
                return region
        # Far down the side of the profile, a few units more would not change the interval.
        fall = self._state.level(self._state.best) - region.log_likelihoods.mean(axis=0).sum()
        if not near and fall < _FAR_DOWN + 2 * progress.gain < np.inf:
            [value] = self._values(np.array([offset]))
            warn(
                f"The search has not converged at `{self._name}` = {value:.4g}, so the profile may "
                "be too low there, and the interval too narrow. Use more `particles`.",
                ConvergenceWarning,
            )
        return region

    def _first_guess(self, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """A point and a covariance, from the nearest point that has been visited."""
        usable = [x for x in self._visited if self._level(x) > -np.inf]
        ridge, covariance = self._ridge()
        if not usable:
            return self._best.point + offset * ridge, covariance
        near, *others = sorted(usable, key=lambda x: abs(x - offset))
        region = self._visited[near]
        # Between two points, the line through them follows a ridge that bends.
        for far in [x for x in others if (x - offset) * (near - offset) < 0][:1]:
            ridge = (self._visited[far].point - region.point) / (far - near)
        return region.point + (offset - near) * ridge, region.covariance

    def _ridge(self) -> tuple[np.ndarray, np.ndarray]:
        """At the maximum: how all coordinates move with the held one, and their covariance then."""
        rows, column, shared = self._rows, self._column, self._space.shared
        covariance, ridge = self._best.covariance.copy(), np.zeros_like(self._best.point)
        own = covariance[rows, column] / covariance[rows, column, column, None]
        if not shared[column]:
            ridge += _newton.along_shared(covariance, shared) @ own[0, shared]
        ridge[rows] = own
        covariance[rows] -= own[:, :, None] * covariance[rows, None, column]
        if not shared[column]:
            common = covariance[self._row][np.ix_(shared, shared)]
            covariance = _newton.with_shared_covariance(covariance, shared, common)
        return ridge, covariance

    def _values(self, offsets: np.ndarray) -> np.ndarray:
        space, points = self._space, np.tile(self._best.point, (len(offsets), 1, 1))
        points[:, self._rows, self._column] = self._middle + offsets[:, None]
        values = space.estimates(points)[self._site]
        rows = space.rows if self._site in space.by_block else 1
        element = self._column - space.columns[self._site].start
        return values.reshape(len(offsets), rows, -1)[:, self._row, element]


def _priors(filter_of: Callable[[], Any], sites: Sites) -> tuple[dict[str, Any], Any]:
    """Each parameter's distribution, and the filter, at a draw from the prior."""
    trace = sites.trace
    others = [n for n, x in trace.sites.items() if x["type"] == "sample" and x["is_observed"]]
    if len(trace.likelihoods) > 1 or set(others) - set(trace.series):
        raise ModelError(
            "A filtered model's profile needs `observe_filtered` as its only likelihood."
        )
    if sites.improper:
        raise ModelError(
            f"Starts are drawn from the priors, so give {listing(sites.improper)} one."
        )
    priors = []
    for seed in range(2):
        with handlers.trace() as drawn, handlers.seed(rng_seed=seed):
            first = filter_of()
        priors.append({name: site["fn"] for name, site in drawn.items() if is_latent(site)})
    for name in priors[0]:
        bounds = (jax.tree.leaves(each[name].support) for each in priors)
        if not all(map(np.array_equal, *bounds)):
            raise ModelError(
                f"The bounds of `{name}` depend on another parameter, which a search cannot "
                "follow. Estimate it as a share of its range."
            )
    return priors[0], first


def _coordinates(
    space: Space, sites: Sites, names: Sequence[str]
) -> dict[str, tuple[str, Any, int]]:
    """Each chosen element's site, blocks and coordinate."""
    places = {}
    for site, columns in space.columns.items():
        if sites.unconstrained[site] == sites.latent[site].shape:
            width = columns.stop - columns.start
            for k, element in enumerate(element_names({site: sites.latent[site]}, sites.coords)):
                rows = slice(k // width, k // width + 1) if site in space.by_block else slice(None)
                places[element] = site, rows, columns.start + k % width
    for name in names:
        if not any(name in (element, place[0]) for element, place in places.items()):
            place = "A filtered model is profiled in its parameters, other than shares; not in"
            raise unknown_name(place, name, "choices", places)
    return {n: place for n, place in places.items() if not names or {n, place[0]} & {*names}}
