"""The search that tunes itself: IF2 finds where the maximum is, and Newton steps reach it.

IF2 alone stops short. Its swarm fits each part of the series with other values, and their mean can
lie many standard errors from the best constant ones. Smaller perturbations would close that gap,
but they crawl along a ridge.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from epijax.likelihoods.particle._filter import refuse_nan
from epijax.likelihoods.particle.search import _newton
from epijax.likelihoods.particle.search._executor import SearchExecutor
from epijax.likelihoods.particle.search._moves import Estimate, Moved
from epijax.likelihoods.particle.search._newton import RUNS, Layout, Progress, Region
from epijax.likelihoods.particle.search._passes import Passes
from epijax.likelihoods.particle.search._problems import filter_noise, unconfirmed
from epijax.likelihoods.particle.search._rounds import halved, round_of, tuned_round
from epijax.likelihoods.particle.search._state import BEST, DONE, FINAL, RUNNER_UP, SearchState

# Pairs of filters in a step. Fewer than 24 leave a curvature's error over a fifth.
LEAST_PAIRS, PAIRS_A_COORDINATE = 24, 5
# Steps that a stage may take. The next best start rarely overtakes, if it has not done so soon.
_MOST_STEPS = {BEST: 12, RUNNER_UP: 5, FINAL: 12}
_MOST_FINAL_WORK = 48  # steps times the multiple
_MOST_MULTIPLE = 8  # of `particles`
_MOST_WORK = 500  # pairs times the multiple, in a step that has more pairs than usual
# The log of a filter's estimate is low by half its variance, which draws the search towards
# parameters that are easy to filter. Up to this variance that costs a fraction of a unit.
_QUIET = 2.0
_NEAR = 2.0  # a shortfall under which steps are damped
_FREE_STEPS = 3  # that are never damped, as points that lie too close promise little too
_WANTED_ERROR = 0.15  # the log-likelihood that the noise of the last step may cost, on average


def tuned_rounds(
    runner: SearchExecutor, state: SearchState, particles: int, seed: int
) -> Iterator[SearchState]:
    """The state after each round."""
    steps = NewtonSteps(runner, particles, seed)
    while state.stage != DONE:
        if state.stage < BEST:
            state = tuned_round(runner, state, particles, seed)
        elif state.stage < FINAL:
            state = _approached(steps, state)
        else:
            state = _finished(steps, state)
        yield state


class NewtonSteps:
    def __init__(self, runner: SearchExecutor, particles: int, seed: int) -> None:
        self.runner, self.passes, self.particles, self.seed = runner, runner.passes, particles, seed
        self.usual_pairs = max(LEAST_PAIRS, PAIRS_A_COORDINATE * self.passes.space.size)
        self._coupled: bool | None = None

    def layout(self, estimate: Estimate) -> Layout:
        space, widths = self.passes.space, estimate.widths
        if self._coupled is None:
            self._coupled = self.passes.blocks_interact(estimate.point)
        # Narrow starts must not hold the steps back. On a log or logit scale 1 is a long way.
        widths = np.where(space.bounded, np.maximum(widths, 1.0), 4 * widths) * (widths > 0)
        return Layout(space.shared, widths, self._coupled)

    def filters(self, multiple: int, generator: np.random.Generator, title: str) -> Any:
        return partial(self.runner.filters, multiple * self.particles, generator, title)

    def runs_at(self, filters: _newton.Filters, point: np.ndarray) -> np.ndarray:
        terms = filters(np.repeat(point[None], RUNS, axis=0))
        refuse_nan(terms.sum(axis=2), self.passes.data, {})
        return terms.sum(axis=1)

    def judged(self, state: SearchState, start: int) -> SearchState:
        """With fresh filters at a start's estimate."""
        generator = np.random.default_rng([self.seed, state.rounds, start, state.multiple])
        filters = self.filters(state.multiple, generator, state.title())
        log_likelihoods = list(state.log_likelihoods)
        log_likelihoods[start] = self.runs_at(filters, state.estimates[start].point)
        return state._replace(log_likelihoods=log_likelihoods)

    def taken(self, state: SearchState, start: int) -> tuple[SearchState, Progress]:
        estimate, generator = (
            state.estimates[start],
            np.random.default_rng([self.seed, state.rounds]),
        )
        region, progress = _newton.newton_step(
            self.filters(state.multiple, generator, state.title()),
            region_of(state, start),
            self.layout(estimate),
            state.pairs or self.usual_pairs,
            generator,
            near=state.shortfall < _NEAR and (state.stage == FINAL or state.repeats >= _FREE_STEPS),
        )
        estimate = estimate._replace(point=region.point, covariance=region.covariance)
        level = region.log_likelihoods.mean(axis=0).sum(keepdims=True)
        moved = Moved(estimate, region.log_likelihoods, region.point[None], level)
        matches = tuple(np.add(state.matches or 0, progress.matched, dtype=int).tolist())
        state = state.after([moved], [start])
        shortfall = max(progress.gain - progress.error, 1.5 * progress.error)
        state = state._replace(repeats=state.repeats + 1, matches=matches, shortfall=shortfall)
        return state, progress


def region_of(state: SearchState, start: int) -> Region:
    estimate = state.estimates[start]
    return Region(estimate.point, estimate.covariance, state.log_likelihoods[start])


def is_near(progress: Progress) -> bool:
    """Whether a step promised little more than the noise of it and of the step before."""
    return progress.gain < 2 * progress.error + 1


def _approached(steps: NewtonSteps, state: SearchState) -> SearchState:
    """A step for the best start or the next, each of which goes on until it is near a maximum."""
    if state.stage == BEST and not state.repeats:
        state = _prepared(steps, state)
    state, progress = steps.taken(state, state.alive[state.stage - BEST])
    arrived = is_near(progress) and min(state.matches) > 0
    has_rival = len(state.alive) > 1
    if has_rival and (arrived or state.stage == RUNNER_UP) and _on_one_hill(steps, state):
        return _with_the_winner(steps, state, ())
    if not arrived and state.repeats < _MOST_STEPS[state.stage]:
        return state
    if state.stage == BEST and has_rival:
        return state._replace(stage=RUNNER_UP, repeats=0, matches=())
    # A start that is still on its way is no sign of a second maximum.
    return _with_the_winner(steps, state, unconfirmed(state, 2 * progress.error) if arrived else ())


def _prepared(steps: NewtonSteps, state: SearchState) -> SearchState:
    estimates = list(state.estimates)
    for start in state.alive:
        covariance = _first_covariance(steps.passes, estimates[start])
        estimates[start] = estimates[start]._replace(covariance=covariance)
        state = steps.judged(state, start)
    return halved(steps.passes, state._replace(estimates=estimates))


def _first_covariance(passes: Passes, estimate: Estimate) -> np.ndarray:
    """From IF2's steps: a swarm that remembers m rows spreads to about m times their variance."""
    memory = min(round_of(passes, BEST - 1, 1).memory, passes.legs)
    scales = np.where(passes.initial, 1.0, memory / np.sqrt(passes.legs))
    covariance, shared = estimate.steps * np.outer(scales, scales), passes.space.shared
    common = covariance[:, shared][..., shared].mean(axis=0) / passes.space.rows
    return _newton.with_shared_covariance(covariance, shared, common)


def _on_one_hill(steps: NewtonSteps, state: SearchState) -> bool:
    """Whether the second start lies no further from the first than its log-likelihood explains."""
    first, second = state.alive
    layout = steps.layout(state.estimates[first])
    fall = _newton.predicted_fall(region_of(state, first), layout, state.estimates[second].point)
    gap = state.level(first) - state.level(second)
    # A start that is lower than the quadratic explains may be on a lower hill, and cannot win.
    return bool(fall < abs(gap) + layout.size + 1)


def _with_the_winner(
    steps: NewtonSteps, state: SearchState, apart: tuple[float, ...]
) -> SearchState:
    state = halved(steps.passes, state)._replace(stage=FINAL, repeats=0, unconfirmed=apart)
    matches = tuple(min(count, 1) for count in state.matches)
    return state._replace(alive=state.alive[:1], matches=matches)


def _finished(steps: NewtonSteps, state: SearchState) -> SearchState:
    """A step with as many particles and filters as it takes to end close to the maximum."""
    [start] = state.alive
    while _wants_particles(state, _QUIET):
        state = steps.judged(state._replace(multiple=2 * state.multiple, pairs=0), start)
    pairs = state.pairs or steps.usual_pairs
    state, (gain, error, _, level) = steps.taken(state, start)

    is_measured = min(state.matches) > 1  # once may be chance
    most_pairs = max(_MOST_WORK // state.multiple, steps.usual_pairs)
    wanted_pairs = pairs * max(min(error / _WANTED_ERROR, 3), 1 if is_measured else 1.3)
    state = state._replace(pairs=int(min(wanted_pairs, most_pairs)))
    is_level = level and gain < 3 * error + _WANTED_ERROR
    is_precise = error < 2 * _WANTED_ERROR or pairs == most_pairs
    is_quiet = not _wants_particles(state, 2 * _QUIET)  # twice, as so few runs measure it roughly
    is_last = state.repeats >= min(_MOST_STEPS[FINAL], _MOST_FINAL_WORK // state.multiple)
    if is_measured and is_level and is_precise and is_quiet or is_last:
        state = state if min(state.matches) else state._replace(shortfall=np.inf)
        # The filters that chose a point flatter it.
        return steps.judged(state, start)._replace(stage=DONE)
    return state


def _wants_particles(state: SearchState, most_noise: float) -> bool:
    is_noisy = filter_noise(state.log_likelihoods[state.best]) > most_noise
    return is_noisy and state.multiple < _MOST_MULTIPLE
