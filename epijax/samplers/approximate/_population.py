"""A mixture of many components for a density of any shape, in up to some twenty dimensions.

A population is tempered from a wide start to the density, so it closes in on ridges, plateaus and
tails from outside. Known modes then join its mixture, and importance sampling weighs the parts.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from epijax.runtime._vectorised import take, unstack
from epijax.samplers._resampling import next_rise, resampled
from epijax.samplers.approximate._importance import ImportanceSample, refit, weigh
from epijax.samplers.approximate._mixture import Mixture, draw, log_density_of, mixture_of
from epijax.samplers.approximate._transport import Transport, affine
from epijax.samplers.kernels._crank_nicolson import propose_for_all

COMPONENTS = 32  # each costs every proposal two products, and so many cost about one ODE solve
_LIGHTEST = 0.001  # a component with less of the weight is dropped, and a heavy one split
_EM_STEPS = 4
_MOST_TEMPERATURES, _MOST_ROUNDS = 60, 8
_MOST_SWEEPS = 3  # at one temperature, of an independent move and two near ones
_ACCEPTANCE = 0.4  # of near moves, whose longest then suit a random walk
_PROPOSALS_A_MEMBER = 4  # in a round of importance sampling
_GOOD_ENOUGH = 0.5  # effective draws for each draw


class Population(NamedTuple):
    points: Any
    mixture: Mixture
    step: Any  # that suits moves near a point


def size_for(dimension: int) -> int:
    """Members. With fewer, a part that holds 1% could be lost by chance."""
    return 1024 if dimension <= 4 else 2048


def learn(
    log_density: Callable[[np.ndarray], np.ndarray],
    wide: np.ndarray,
    modes: Sequence[Transport],
    rng: np.random.Generator,
) -> tuple[Population, ImportanceSample] | None:
    """From `wide` points, such as a prior's draws. None if too few of them are possible."""
    learner = _Learner(log_density, wide, rng)
    if not learner.temper():
        return None
    learner.take_in(modes)
    for _ in range(_MOST_ROUNDS):
        if (sample := learner.reweigh()).efficiency > _GOOD_ENOUGH:
            break
    return Population(learner.points, learner.mixture, np.float64(learner.step)), sample


class _Learner:
    """Its points follow start^(1 - power) × density^power, where the start is a mixture."""

    def __init__(
        self, log_density: Callable[..., np.ndarray], wide: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._log_density, self._rng, (count, size) = log_density, rng, wide.shape
        self.power, self.step = 0.0, 0.5
        # While it is tempered, each component has ten members or more for each dimension.
        self._few = int(np.clip(count // (size * (size + 10)), 1, COMPONENTS // 2))
        self.mixture = mixture_of([affine(wide.mean(axis=0), np.diag(wide.std(axis=0)))], [0], 1)
        for _ in range(3):
            self._refit(wide, np.zeros(count), self._few)
        self._start = self.mixture
        self.points = draw([self._start], [self._key()], count).positions[0].astype(float)
        self._terms = self._evaluated(self.points)

    def temper(self) -> bool:
        """Raise the power to 1. One that rises too slowly is left to the rounds that follow."""
        if np.isfinite(self._terms[:, 1]).sum() < 2 * self.points.shape[1] + 2:
            return False
        for _ in range(_MOST_TEMPERATURES):
            rise = next_rise(self._terms[:, 1], left := 1 - self.power)
            self.power, log_weights = self.power + rise, rise * self._terms[:, 1]
            self._refit(self.points, log_weights, self._few)
            self._resample(self.points, self._terms, log_weights)
            self._move()
            if rise == left:
                break
        self.power = 1.0
        return True

    def take_in(self, modes: Sequence[Transport]) -> None:
        """Each gets the weight of all the population's components together."""
        transports, log_weights = self._components()
        modes = modes[: COMPONENTS - len(transports)]
        log_weights = np.append(log_weights, np.zeros(len(modes)))
        self.mixture = mixture_of([*transports, *modes], log_weights, COMPONENTS)

    def reweigh(self) -> ImportanceSample:
        """Fit the mixture to weighted proposals, and to the moves of a population from those."""
        count = len(self.points)
        drawn = take(draw([self.mixture], [self._key()], _PROPOSALS_A_MEMBER * count), 0)
        terms = self._evaluated(proposals := drawn.positions.astype(float))
        log_weights = terms.sum(axis=1) - drawn.log_densities
        [(_, sample)] = weigh.each([(log_weights,)])
        if not sample.efficiency:
            return sample
        # No proposal may stand for more than the root of their number (Ionides 2008).
        log_weights = np.minimum(log_weights, sample.log_evidence + np.log(len(proposals)) / 2)
        self._resample(proposals, terms, log_weights)
        visited = np.vstack([self._move(), self._move()])
        # Each set counts for its effective number, which for the moves is about the population's.
        log_weights += logsumexp(log_weights) - logsumexp(2 * log_weights)
        log_weights = np.append(log_weights, np.full(len(visited), np.log(count / len(visited))))
        self._refit(np.vstack([proposals, visited]), log_weights, COMPONENTS)
        return sample

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        """The start's log density, and what the target's adds to that, in columns."""
        start = np.zeros(len(points))
        if self.power < 1:
            [start] = log_density_of.each([(self._start, points)])
        found = self._log_density(points) - start
        return np.column_stack([start, np.where(found < np.inf, found, -np.inf)])

    def _resample(self, points: np.ndarray, terms: np.ndarray, log_weights: np.ndarray) -> None:
        chosen = resampled(log_weights, len(self.points), self._rng)
        self.points, self._terms = points[chosen], terms[chosen]

    def _move(self) -> np.ndarray:
        """Until most points have been replaced by an independent proposal. Gives the points."""
        replaced = 0.0
        for _ in range(_MOST_SWEEPS):
            if (replaced := replaced + self._metropolis(1.0)) > 1:
                break
            for _ in range(2):
                accepted = self._metropolis(self.step)
                self.step = min(self.step * np.exp(2 * (accepted - _ACCEPTANCE)), 0.9)
        return self.points

    def _metropolis(self, step: float) -> float:
        """One step of each point. Gives the share that moved."""
        given = self.mixture, self.points, self._key(), np.float64(step)
        [(proposals, rises)] = propose_for_all.each([given])
        terms = self._evaluated(proposals)
        log_ratios = np.sum((terms - self._terms) * [1, self.power], axis=1) - rises
        accepted = -self._rng.standard_exponential(len(terms)) < log_ratios
        self.points = np.where(accepted[:, None], proposals, self.points)
        self._terms = np.where(accepted[:, None], terms, self._terms)
        return float(accepted.mean())

    def _refit(self, points: np.ndarray, log_weights: np.ndarray, most: int) -> None:
        """After splitting its heaviest components, up to `most` in all."""
        transports, log_masses = self._components()
        masses = list(log_masses)
        for k in np.argsort(-log_masses)[: max(most - len(masses), 0)]:
            direction = self._rng.normal(size=points.shape[1])
            mean, root = transports[k][:2]
            offset = 0.7 * root @ direction / np.linalg.norm(direction)
            transports.append(transports[k]._replace(mean=mean + offset))
            transports[k] = transports[k]._replace(mean=mean - offset)
            masses[k] -= np.log(2)
            masses.append(masses[k])
        self.mixture = mixture_of(transports, masses, most)
        for _ in range(_EM_STEPS):
            given = self.mixture, points, log_weights
            [(self.mixture, _)] = refit.each([given], rarest=_LIGHTEST / 2)

    def _components(self) -> tuple[list[Transport], np.ndarray]:
        kept = self.mixture.weights > _LIGHTEST
        return unstack(take(self.mixture.transports, kept)), self.mixture.log_weights[kept]

    def _key(self) -> np.ndarray:
        return self._rng.integers(2**32, size=2, dtype=np.uint32)
