"""Rounds of IF2: plain ones, or tuned ones that drop poor starts and narrow their steps."""

from collections.abc import Iterator

import numpy as np

from epijax.likelihoods.particle.search._executor import SearchExecutor
from epijax.likelihoods.particle.search._moves import Estimate, Round
from epijax.likelihoods.particle.search._newton import noise_variances
from epijax.likelihoods.particle.search._passes import Passes
from epijax.likelihoods.particle.search._state import DONE, SearchState

FINAL_RUNS = 8
# For each stage: the share of the rows that the swarm remembers, and the largest steps, as a share
# of the first.
_STAGES = ((1 / 32, 1.0), (1 / 12, 0.6))
_LEAST_MEMORY = 8.0
_MOST_ROUNDS = 4  # of a stage, once two starts are left
_PLAIN_PASSES = 20  # between two checkpoints
_CLEARLY = 3.0  # in one filter's standard deviations


def round_of(passes: Passes, stage: int, particles: int) -> Round:
    count = int(np.clip(10_000 // passes.legs, 15, 30))
    share, cooling = _STAGES[stage]
    memory = max(share * passes.legs, _LEAST_MEMORY * 2**stage)
    return Round(particles, min(count * 2**stage, 30), 2, memory, cooling)


def advance(runner: SearchExecutor, state: SearchState, plan: Round, seed: int) -> SearchState:
    estimates = [state.estimates[start] for start in state.alive]
    seeds = [[seed, state.rounds, start] for start in state.alive]
    return state.after(runner.move(estimates, plan, seeds, state.title()))


def plain_rounds(
    sizes: np.ndarray, runner: SearchExecutor, state: SearchState, particles: int, seed: int
) -> Iterator[SearchState]:
    """The state after each round. `sizes` has the share of the first steps' size at each pass."""
    for first in range(len(state.paths[0]), len(sizes), _PLAIN_PASSES):
        own, is_last = sizes[first : first + _PLAIN_PASSES], first + _PLAIN_PASSES >= len(sizes)
        plan = Round(particles, len(own), FINAL_RUNS if is_last else 2, cooling=own)
        state = advance(runner, state, plan, seed)._replace(stage=DONE if is_last else 0)
        yield state


def tuned_round(
    runner: SearchExecutor, before: SearchState, particles: int, seed: int
) -> SearchState:
    """The first stage lasts until two starts are left, and each stage for as long as it gains."""
    space, stage = runner.passes.space, before.stage
    moved = advance(runner, before, round_of(runner.passes, stage, particles), seed)
    state = halved(runner.passes, _no_worse(runner.passes, before, moved))
    if len(before.alive) > 4:
        return state
    gain = max(map(state.level, state.alive)) - max(map(before.level, before.alive))
    worthwhile = space.size * space.rows / 2**stage + np.sqrt(2 * _variances(moved).sum())
    if gain > worthwhile and state.repeats + 1 < _MOST_ROUNDS:
        return state._replace(repeats=state.repeats + 1)
    return state._replace(stage=stage + 1, repeats=0)


def _variances(state: SearchState) -> np.ndarray:
    """Of one filter's log-likelihood, by block."""
    return np.median([noise_variances(state.log_likelihoods[k]) for k in state.alive], axis=0)


def _no_worse(passes: Passes, old: SearchState, new: SearchState) -> SearchState:
    """A start goes back to its old point if the new one is clearly lower."""
    estimates, log_likelihoods, variances = (
        list(new.estimates),
        list(new.log_likelihoods),
        _variances(new),
    )
    for start in new.alive:
        before, after = old.log_likelihoods[start].mean(axis=0), log_likelihoods[start].mean(axis=0)
        with np.errstate(invalid="ignore"):
            falls = before - after
        worse = falls > _CLEARLY * np.sqrt(variances)
        if passes.space.shared.any():
            worse[:] = falls.sum() > _CLEARLY * np.sqrt(variances.sum())
        point = np.where(worse[:, None], old.estimates[start].point, estimates[start].point)
        estimates[start] = estimates[start]._replace(point=point)
        log_likelihoods[start] = np.where(
            worse,
            np.resize(old.log_likelihoods[start], log_likelihoods[start].shape),
            log_likelihoods[start],
        )
    return new._replace(estimates=estimates, log_likelihoods=log_likelihoods)


def halved(passes: Passes, state: SearchState) -> SearchState:
    """The better half of the starts. Blocks that share nothing each keep their own best."""
    ranked = sorted(state.alive, key=lambda start: -state.level(start))
    kept = ranked[: max(len(ranked) // 2, 2)]
    if passes.space.rows == 1 or passes.space.shared.any():
        return state._replace(alive=kept)
    order = np.argsort([-state.log_likelihoods[start].mean(axis=0) for start in ranked], axis=0)
    estimates, log_likelihoods = list(state.estimates), list(state.log_likelihoods)
    for start, ranks in zip(kept, order, strict=False):
        sources = [(ranked[rank], block) for block, rank in enumerate(ranks)]
        parts = ([x[block] for x in state.estimates[source]] for source, block in sources)
        estimates[start] = Estimate(*map(np.stack, zip(*parts, strict=True)))
        log_likelihoods[start] = np.transpose(
            [state.log_likelihoods[k][:, block] for k, block in sources]
        )
    return state._replace(estimates=estimates, log_likelihoods=log_likelihoods, alive=kept)
