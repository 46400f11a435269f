"""A proposal for a density of any shape, in up to some twenty dimensions.

A population is tempered from a wide start to the density, so it closes in on ridges, plateaus and
tails from outside. Known modes then join its mixture, and its members spread along them.

Each half of the population moves by the proposal of the other. A proposal is too dense at the very
points that it was fitted to, so by their own they would drain out of the places that it misses.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.samplers._resampling import next_rise
from epijax.samplers.approximate._components import joined, refitted
from epijax.samplers.approximate._half import COMPONENTS, REGRESSED, Half, LogDensity
from epijax.samplers.approximate._importance import ImportanceSample, weigh
from epijax.samplers.approximate._mixture import mixture_of
from epijax.samplers.approximate._proposal import Proposal
from epijax.samplers.approximate._reparametrisation import Straightening
from epijax.samplers.approximate._transport import Transport, affine
from epijax.samplers.approximate._triangular import fit_triangular

_MOST_TEMPERATURES, _MOST_ROUNDS = 60, 32
_SETTLED_ROUNDS = 6  # without spreading, after which rounds go on only while they gain
_GAINING = 0.8  # times as many members uncovered as two rounds before; chance gives about 0.9
# Between these shares chains mix so slowly that any gain repays a round, and gains still add up.
_MANY_UNCOVERED, _HOPELESS = 0.12, 0.5
_SPREADING = 1.15  # times as wide as two rounds before; chance alone gives a few per cent
_MOST_SWEEPS, _SWEEPS_A_ROUND = 2, 4  # of an independent move and two near ones
_STUCK, _MOST_STUCK = 0.004, 4  # a share of the members replaced, and temperatures in a row
_UNCOVERED = np.log(30)  # times the mean weight; a chain waits about so many proposals there
_FEW_UNCOVERED, _COVERED_ROUNDS = 0.01, 2  # a share of the members, and rounds in a row
_ADDED = 3  # components in a round, at the members that are covered worst
_STRANDED = np.log(1000)  # times as much mass around the known modes as tempering has found


class Population(NamedTuple):
    points: Any
    proposal: Proposal
    step: Any  # that suits moves near a point
    uncovered: Any  # the share of the members at which the proposal is too thin


def size_for(dimension: int) -> int:
    """Members. With fewer, a part that holds 1% could be lost by chance."""
    return 1024 if dimension <= 4 else 2048


def learn(
    log_density: LogDensity,
    wide: np.ndarray,
    modes: Sequence[Transport],
    straightening: Straightening,
    rng: np.random.Generator,
) -> tuple[Population, float] | None:
    """From `wide` points, such as a prior's draws. None if too few of them are possible.

    Also gives the efficiency of importance sampling.
    """
    count, size = wide.shape
    # While it is tempered, a component has five members or more for each number that it holds.
    few = int(np.clip(count // (size * (size + 10)), 1, COMPONENTS // 2))
    start = mixture_of([affine(wide.mean(axis=0), np.diag(wide.std(axis=0)))], [0.0], 1)
    for _ in range(3):
        start = refitted(start, wide[::2], np.zeros(count // 2), few, rng)
    halves = [Half(log_density, start, straightening, count // 2, rng) for _ in range(2)]
    if min(np.isfinite(half.ratios).sum() for half in halves) < 2 * size + 2:
        return None
    log_evidence = _temper(halves, few)
    known = [mixture_of([mode], [0.0], 1) for mode in modes[: COMPONENTS - few]]
    for half in halves:
        half.mixture = joined([half.mixture, *known], COMPONENTS)
        # Where the best fits are a tiny part of the prior, tempering can end among poor ones.
        if known:
            half.restart_if_heavier(joined(known, COMPONENTS), log_evidence + _STRANDED)
    sample, uncovered = _spread(halves)
    proposal = Proposal(joined([half.mixture for half in halves], 2 * COMPONENTS))
    if shares := [x.share for x in _exchanged(halves) if x.triangular and not x.is_mostly_mixture]:
        both = rng.permutation(np.vstack([half.fitted for half in halves]))[:REGRESSED]
        proposal = Proposal(
            proposal.mixture, fit_triangular(straightening, both, count), np.mean(shares)
        )
    points = np.vstack([half.points for half in halves])
    return Population(points, proposal, np.float64(halves[0].step), uncovered), sample.efficiency


def _temper(halves: list[Half], components: int) -> float:
    """Raise the power to 1, and give the log of the mass that the members then stand for.

    What is left after too many rises, or once the members are stuck, is taken in one.
    """
    power, log_evidence, stuck = 0.0, 0.0, 0
    for number in reversed(range(_MOST_TEMPERATURES)):
        ratios, left = np.concatenate([half.ratios for half in halves]), 1 - power
        rise = next_rise(ratios, left) if number and stuck < _MOST_STUCK else left
        power = 1.0 if rise == left else power + rise
        log_evidence += np.logaddexp.reduce(rise * ratios) - np.log(len(ratios))
        for half in halves:
            half.raise_power(power, components)
        replaced = np.mean([*map(_refresh, halves, _exchanged(halves))])
        stuck = stuck + 1 if replaced < _STUCK else 0
        if power == 1:
            break
    return log_evidence


def _refresh(half: Half, proposal: Proposal) -> float:
    """Sweeps until the members have been replaced about once. Gives the share that was."""
    replaced = 0.0
    for _ in range(_MOST_SWEEPS):
        if (replaced := replaced + half.sweep(proposal)[0]) > 1:
            break
    return replaced


def _spread(halves: list[Half]) -> tuple[ImportanceSample, Any]:
    """Rounds of `_explore`, each with a refit, for as long as the members spread and then some."""
    widths, shares, covered, settled = [_widths(halves)] * 2, [1.0] * 2, 0, 0
    for remaining in reversed(range(_MOST_ROUNDS)):
        sample, uncovered = _explore(halves)
        widths.append(_widths(halves))
        is_spreading = np.any(widths[-1] > _SPREADING * np.max(widths[:-2], axis=0))
        settled = 0 if is_spreading else settled + 1
        covered = 0 if is_spreading or uncovered > _FEW_UNCOVERED else covered + 1
        shares.append(uncovered)
        gaining = 1.0 if _MANY_UNCOVERED < uncovered < _HOPELESS else _GAINING
        is_gaining = min(shares[-2:]) < gaining * min(shares[:-2])
        is_stalled = settled >= _SETTLED_ROUNDS and not is_gaining
        is_last = covered == _COVERED_ROUNDS or is_stalled or not remaining
        for half in halves:
            if is_spreading:
                half.note_spreading()
            # Earlier sweeps would only hold back members that still spread.
            sweeps = _SWEEPS_A_ROUND * max(settled, 1)
            half.cover(sweeps, sample.log_evidence + _UNCOVERED, 0 if is_last else _ADDED)
        if is_last:
            break
    # Members that still spread say nothing of how much lies beyond them.
    return sample, np.float64(1.0) if is_spreading else uncovered


def _widths(halves: list[Half]) -> np.ndarray:
    """The standard deviation of each coordinate."""
    return np.vstack([half.points for half in halves]).std(axis=0)


def _explore(halves: list[Half]) -> tuple[ImportanceSample, Any]:
    """One round of moves. Also gives the share of the members that are then not covered."""
    proposals = _exchanged(halves)
    pairs = zip(halves, proposals, strict=True)
    found = [half.explore(proposal, _SWEEPS_A_ROUND) for half, proposal in pairs]
    [(_, sample)] = weigh.each([(np.concatenate(found),)])
    return sample, np.mean([half.log_weights > sample.log_evidence + _UNCOVERED for half in halves])


def _exchanged(halves: list[Half]) -> list[Proposal]:
    """For each half, the proposal of the other."""
    pairs = zip(halves, halves[::-1], strict=True)
    return [other.proposal_for(half.points) for half, other in pairs]
