"""A mixture of many components for a density of any shape, in up to some twenty dimensions.

A population is tempered from a wide start to the density, so it closes in on ridges, plateaus and
tails from outside. Known modes then join its mixture, and its members spread along them.

Each half of the population moves by the mixture of the other. A mixture is too dense at the very
points that it was fitted to, so by their own they would drain out of the places that it misses.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.samplers._resampling import next_rise, resampled
from epijax.samplers.approximate._components import joined, refitted, with_component_at
from epijax.samplers.approximate._importance import ImportanceSample, weigh
from epijax.samplers.approximate._mixture import Mixture, draw, log_density_of, mixture_of
from epijax.samplers.approximate._transport import Transport, affine
from epijax.samplers.kernels._crank_nicolson import propose_for_all

_COMPONENTS = 24  # of each half; both together cost a proposal about as much as one ODE solve
_MOST_TEMPERATURES, _MOST_ROUNDS = 60, 12
_MOST_SWEEPS, _SWEEPS_A_ROUND = 2, 4  # of an independent move and two near ones
_ACCEPTANCE = 0.4  # of near moves, whose longest then suit a random walk
_UNCOVERED = np.log(30)  # times the mean weight; a chain waits about so many proposals there
_FEW_UNCOVERED, _COVERED_ROUNDS = 0.01, 2  # a share of the members, and rounds in a row
_FITTED_STEPS = 12  # of the members' paths
_ADDED = 3  # components in a round, at the members that are covered worst

LogDensity = Callable[[np.ndarray], np.ndarray]


class Population(NamedTuple):
    points: Any
    mixture: Mixture
    step: Any  # that suits moves near a point
    uncovered: Any  # the share of the members at which the mixture is too thin


def size_for(dimension: int) -> int:
    """Members. With fewer, a part that holds 1% could be lost by chance."""
    return 1024 if dimension <= 4 else 2048


def learn(
    log_density: LogDensity, wide: np.ndarray, modes: Sequence[Transport], rng: np.random.Generator
) -> tuple[Population, float] | None:
    """From `wide` points, such as a prior's draws. None if too few of them are possible.

    Also gives the efficiency of importance sampling.
    """
    count, size = wide.shape
    # While it is tempered, a component has five members or more for each number that it holds.
    few = int(np.clip(count // (size * (size + 10)), 1, _COMPONENTS // 2))
    start = mixture_of([affine(wide.mean(axis=0), np.diag(wide.std(axis=0)))], [0.0], 1)
    for _ in range(3):
        start = refitted(start, wide[::2], np.zeros(count // 2), few, rng)
    halves = [_Half(log_density, start, count // 2, rng) for _ in range(2)]
    if min(np.isfinite(half.terms[:, 1]).sum() for half in halves) < 2 * size + 2:
        return None
    _temper(halves, few)
    known = [mixture_of([mode], [0.0], 1) for mode in modes[: _COMPONENTS - few]]
    for half in halves:
        half.mixture = joined([half.mixture, *known], _COMPONENTS)
    covered = 0
    for remaining in reversed(range(_MOST_ROUNDS)):
        sample, uncovered = _explore(halves)
        covered = 0 if uncovered > _FEW_UNCOVERED else covered + 1
        is_last = covered == _COVERED_ROUNDS or not remaining
        for half in halves:
            half.cover(sample.log_evidence + _UNCOVERED, 0 if is_last else _ADDED)
        if is_last:
            break
    mixture = joined([half.mixture for half in halves], 2 * _COMPONENTS)
    points = np.vstack([half.points for half in halves])
    return Population(points, mixture, np.float64(halves[0].step), uncovered), sample.efficiency


def _temper(halves: list["_Half"], components: int) -> None:
    """Raise the power to 1. What is left after too many rises is taken in one."""
    power = 0.0
    for number in reversed(range(_MOST_TEMPERATURES)):
        ratios, left = np.concatenate([half.terms[:, 1] for half in halves]), 1 - power
        rise = next_rise(ratios, left) if number else left
        power = 1.0 if rise == left else power + rise
        for half in halves:
            half.raise_power(power, components)
        for half, other in zip(halves, halves[::-1], strict=True):
            replaced = 0.0
            for _ in range(_MOST_SWEEPS):
                if (replaced := replaced + half.sweep(other.mixture)[0]) > 1:
                    break
        if power == 1:
            return


def _explore(halves: list["_Half"]) -> tuple[ImportanceSample, Any]:
    """One round of moves. Also gives the share of the members that are then not covered."""
    log_weights = []
    for half, other in zip(halves, halves[::-1], strict=True):
        for _ in range(_SWEEPS_A_ROUND):
            log_weights.append(half.sweep(other.mixture)[1])
            half.path.append(half.points)
    [(_, sample)] = weigh.each([(np.concatenate(log_weights),)])
    limit = sample.log_evidence + _UNCOVERED
    pairs = zip(halves, halves[::-1], strict=True)
    uncovered = np.mean([half.log_weights(other.mixture) > limit for half, other in pairs])
    return sample, uncovered


class _Half:
    """Its points follow start^(1 - power) × density^power."""

    def __init__(
        self, log_density: LogDensity, start: Mixture, count: int, rng: np.random.Generator
    ) -> None:
        self._log_density, self._start, self._rng = log_density, start, rng
        self._power, self.step, self.mixture = 0.0, 0.5, start
        self.points = draw([start], [self._key()], count).positions[0].astype(float)
        self.terms = self._evaluated(self.points)
        self.path: list[np.ndarray] = []  # the points after each sweep at the full power

    def raise_power(self, power: float, components: int) -> None:
        log_weights, self._power = (power - self._power) * self.terms[:, 1], power
        self.mixture = refitted(self.mixture, self.points, log_weights, components, self._rng)
        chosen = resampled(log_weights, len(self.points), self._rng)
        self.points, self.terms = self.points[chosen], self.terms[chosen]

    def sweep(self, mixture: Mixture) -> tuple[float, np.ndarray]:
        """Gives the share of independent proposals that were accepted, and their log weights."""
        found = self._metropolis(mixture, 1.0)
        for _ in range(2):
            accepted = self._metropolis(mixture, self.step)[0]
            self.step = min(self.step * np.exp(2 * (accepted - _ACCEPTANCE)), 0.9)
        return found

    def cover(self, limit: float, added: int) -> None:
        """Fit its mixture to its path, and add components where a log weight is over the limit."""
        # The first third is left out, as the modes had not yet found their weights.
        steps = np.linspace(len(self.path) // 3, len(self.path) - 1, _FITTED_STEPS).astype(int)
        points = np.vstack([self.path[step] for step in steps])
        given = points, np.zeros(len(points)), _COMPONENTS, self._rng
        self.mixture = refitted(self.mixture, *given, spare=added)
        for _ in range(added):
            if (log_weights := self.log_weights(self.mixture)).max() > limit:
                self.mixture = with_component_at(self.mixture, self.points[log_weights.argmax()])

    def log_weights(self, mixture: Mixture) -> np.ndarray:
        return self.terms.sum(axis=1) - log_density_of.each([(mixture, self.points)])[0]

    def _metropolis(self, mixture: Mixture, step: float) -> tuple[float, np.ndarray]:
        given = mixture, self.points, self._key(), np.float64(step)
        [(proposals, old, new)] = propose_for_all.each([given])
        terms, powers = self._evaluated(proposals), [1, self._power]
        log_weights = terms @ powers - new
        gains = log_weights - (self.terms @ powers - old)
        accepted = -self._rng.standard_exponential(len(terms)) < gains
        self.points = np.where(accepted[:, None], proposals, self.points)
        self.terms = np.where(accepted[:, None], terms, self.terms)
        return float(accepted.mean()), log_weights

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        """The start's log density, and what the target's adds to that, in columns."""
        start = np.zeros(len(points))
        if self._power < 1:
            [start] = log_density_of.each([(self._start, points)])
        found = self._log_density(points) - start
        return np.column_stack([start, np.where(found < np.inf, found, -np.inf)])

    def _key(self) -> np.ndarray:
        return self._rng.integers(2**32, size=2, dtype=np.uint32)
