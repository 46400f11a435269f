"""The points of a filtered model's profile: a search at each value of one parameter."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from epijax.likelihoods.particle._replicates import Replicates
from epijax.likelihoods.particle.search import _rounds
from epijax.likelihoods.particle.search._crew import Crew
from epijax.likelihoods.particle.search._iterated import TUNED_STARTS, search_problems
from epijax.likelihoods.particle.search._moves import Climber
from epijax.likelihoods.particle.search._passes import Passes
from epijax.likelihoods.particle.search._space import Space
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
_RUNS = 6
_CLEAR = 2.0  # a fall of fewer of one filter's standard deviations may be chance


def scans(
    filter_of: Callable[[], Any], sites: Sites, names: Sequence[str], drop: float, seeds: Seeds
) -> dict[str, Scan]:
    """`filter_of` runs the model as far as its filter. Each scan goes past a fall of `drop`."""
    estimate, first = _priors(filter_of, sites)
    space, particles = Space(estimate, None, first.settings.blocks), first.settings.particles
    chosen = _coordinates(space, sites, names)

    def course_of(values: Any) -> Any:
        with setting(values):
            return filter_of().course

    passes = Passes(course_of, first.course, first.arguments["data"], space)
    crew = Crew(lambda: passes, None, None, progress=True)
    points, box = space.starts(TUNED_STARTS // 2, wrap(seeds.keys("starts", 1)[0]))
    passes.refuse_shared_elements(points[0])
    if passes.blocks_interact(points[0]):
        warn(f"The profile has {space.blocks.verdict(False)[0]}.", ModelWarning)
    start = _rounds.first_standing(passes, points, box)
    *_, standing = _rounds.tuned(crew, start, particles, seeds.value)
    for problem in search_problems(passes, standing, box):
        warn(problem.replace("with `bounds`", "in the priors"), ConvergenceWarning)
    best = standing.climbers[max(standing.alive, key=standing.level)]
    return {
        name: _Scanner(crew, best, *place, particles, seeds.value).scan(name, drop)
        for name, place in chosen.items()
    }


class _Scanner:
    """`rows` are the blocks in which the coordinate `column` is held."""

    def __init__(
        self,
        crew: Crew,
        best: Climber,
        site: str,
        rows: Any,
        column: int,
        particles: int,
        seed: int,
    ) -> None:
        self._crew, self._best, self._site, self._seed = crew, best, site, seed
        self._rows, self._column, passes = rows, column, crew.passes
        stages = (_rounds.round_of(passes, stage, particles) for stage in (2, 3))
        warm, cold = (plan._replace(passes=plan.passes // 2) for plan in stages)
        self._plans = [warm._replace(runs=1), cold._replace(particles=warm.particles, runs=_RUNS)]
        if passes.differentiable:
            polish = _rounds.round_of(passes, _rounds.POLISHING, particles)
            self._plans[1] = polish._replace(passes=polish.passes // 2, runs=_RUNS)
        self._middle = best.point[rows, column][0]
        spread = np.sqrt(best.steps[rows, column, column].min())
        self._sd = spread * (1 if passes.initial[column] else cold.memory / np.sqrt(passes.legs))
        self._found: dict[float, tuple[float, np.ndarray]] = {}
        self._noises: list[float] = []

    def scan(self, name: str, drop: float) -> Scan:
        reach, sides = np.full(2, 3 * self._sd), np.array([-1, 1])
        self._visit([0.0, *(sides * reach)], name)
        drop = max(drop, _CLEAR * float(np.median(self._noises or [0.0])))
        for _ in range(_MOST_WIDENINGS):
            top = max(height for height, _ in self._found.values())
            falls = np.array([top - self._found[offset][0] for offset in sides * reach])
            if (settled := (falls > 1.5 * drop) & (falls < 5 * drop)).all():
                break
            change = np.clip(np.sqrt(2.5 * drop / np.maximum(falls, 1e-9)), 0.4, 2.0)
            reach = np.where(settled, reach, reach * change)
            self._visit(sides * reach, name)
        self._visit(np.linspace(-reach[0], reach[1], _POINTS)[1:-1], name)
        offsets = np.array(sorted(x for x in self._found if -reach[0] <= x <= reach[1]))
        heights = np.array([self._found[offset][0] for offset in offsets])
        return Scan(offsets, heights, self._values)

    def _visit(self, offsets: Any, name: str) -> None:
        offsets = [offset for offset in offsets if offset not in self._found]
        climbers = [self._held_at(offset) for offset in offsets]
        for number, plan in enumerate(self._plans):
            seeds = [
                [self._seed, self._column, len(self._found) + k, number]
                for k in range(len(offsets))
            ]
            moves = self._crew.run(climbers, plan, seeds, f"profile of {name}")
            climbers = [moved.climber for moved in moves]
        for offset, moved in zip(offsets, moves, strict=True):
            height = sum(Replicates(block, 0).log_likelihood for block in moved.heights.T)
            self._found[offset] = height, moved.climber.point
            if np.isfinite(moved.heights).all():
                self._noises.append(moved.heights.sum(axis=1).std(ddof=1))

    def _held_at(self, offset: float) -> Climber:
        """From the nearest point nearer the middle, along the ridge that the steps have learnt."""
        best, rows, column = self._best, self._rows, self._column
        inner = [x for x in self._found if 0 <= x * offset < offset**2]
        near = max(inner, key=abs, default=0.0)
        point = (self._found[near][1] if inner else best.point).copy()
        steps, sds = best.steps.copy(), best.sds.copy()
        ridge = steps[rows, column] / steps[rows, column, column, None]
        point[rows] += np.where(self._crew.passes.space.shared, ridge.mean(axis=0), ridge) * (
            offset - near
        )
        steps[rows] -= 0.99 * ridge[:, :, None] * steps[rows, None, column]
        sds[rows, column] = 0.0
        return best._replace(point=point, steps=steps, sds=sds)

    def _values(self, offsets: np.ndarray) -> np.ndarray:
        space, points = self._crew.passes.space, np.tile(self._best.point, (len(offsets), 1, 1))
        points[:, self._rows, self._column] = self._middle + offsets[:, None]
        values = space.estimates(points)[self._site]
        rows = space.rows if self._site in space.by_block else 1
        row = np.arange(rows)[self._rows][0]
        return values.reshape(len(offsets), rows, -1)[
            :, row, self._column - space.columns[self._site].start
        ]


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
