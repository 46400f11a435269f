"""Adaptive tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

Moves alternate between differential evolution (ter Braak 2006) and independent draws from a fitted
mixture. Tempering alone gives a noisy evidence and noisy weights of modes, so importance sampling
closes the run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from epijax.runtime._errors import ModelError
from epijax.runtime._vectorised import take, unstack, vectorised
from epijax.samplers._resampling import next_rise, resampled
from epijax.samplers.approximate._importance import ImportanceSample, fit_population, refit
from epijax.samplers.approximate._mixture import Mixture, draw, log_density_of, mixture_of
from epijax.samplers.approximate._reparametrisation import Straightening

# (n, d) positions -> the log prior, with its constant, and the log likelihood
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_TEMPERATURES = 1000
_MOST_COMPONENTS = 8
_TRUSTED_ESS = 400  # with less, importance sampling's own error is not to be believed


class SMCResult(NamedTuple):
    positions: np.ndarray  # (run, particle, d), with equal weights and with relatives adjacent
    log_evidence: float
    log_evidence_error: float  # a standard error; NaN if it takes several runs and there is one
    tempered_log_evidence: np.ndarray  # each run's own estimate
    temperatures: list[int]  # how many each run took
    memory: float  # the correlation that the closing moves left with where they began


class _Particles(NamedTuple):
    positions: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray

    def take(self, which: Any) -> "_Particles":
        return _Particles(*(field[which] for field in self))


def tempered_smc(
    evaluate: Evaluate,
    prior_draws: np.ndarray,
    ridge: Straightening,
    rng: np.random.Generator,
    *,
    known: Mixture | None = None,
    report: Callable[[], object] = lambda: None,
) -> SMCResult:
    """Carry independent runs of particles from the prior to the posterior.

    Parameters
    ----------
    prior_draws : (run, particle, d) array
    ridge
        The coordinates in which the particles move.
    known : Mixture, optional
        Modes that an optimiser found, whose components can straighten. The closing rounds take
        them in, in case tempering lost one.
    report
        Called after each temperature.
    """
    mover = _Mover(evaluate, ridge, rng)
    runs, estimates, temperatures = zip(
        *(_temper(mover, draws, report) for draws in prior_draws), strict=True
    )

    mixture = mover.fitted(_concatenated(runs))
    if known is not None:
        used = np.flatnonzero(known.weights)
        transports = [*unstack(mixture.transports), *unstack(take(known.transports, used))]
        log_weights = np.append(mixture.log_weights, known.log_weights[used])
        mixture = mixture_of(transports, log_weights, len(transports))
    count = max(4000, prior_draws[..., 0].size)
    for _ in range(2):
        mixture = mover.refitted(mixture, count)[0]
    closing = [mover.refitted(mixture, count)[1] for _ in range(4)]
    efficiencies, log_evidences = np.transpose(closing)
    log_evidence = logsumexp(log_evidences) - np.log(len(closing))
    with np.errstate(all="ignore"):
        efficiency = 1 / np.mean(np.exp(2 * (log_evidences - log_evidence)) / efficiencies)
    if (ess := efficiency * count * len(closing)) >= _TRUSTED_ESS:
        error = np.sqrt((1 - efficiency) / ess)
    else:
        log_evidence = logsumexp(estimates) - np.log(len(runs))
        error = np.std(estimates, ddof=1) / np.sqrt(len(runs)) if len(runs) > 1 else np.nan

    moved = [mover.mix(run, 1.0, (mixture, mixture), thorough=True) for run in runs]
    return SMCResult(
        positions=np.stack([run.positions for run, _ in moved]),
        log_evidence=float(log_evidence),
        log_evidence_error=float(error),
        tempered_log_evidence=np.array(estimates),
        temperatures=list(temperatures),
        memory=max(memory for _, memory in moved),
    )


def _temper(
    mover: "_Mover", prior_draws: np.ndarray, report: Callable[[], object]
) -> tuple[_Particles, float, int]:
    """One run: its particles, its log evidence and its number of temperatures."""
    particles = mover.weigh(prior_draws)
    count, dimension = prior_draws.shape
    if (alive := np.isfinite(particles.log_likelihood).sum()) < 2 * dimension + 2:
        raise ModelError(
            f"SMC cannot start: the likelihood is above zero at only {alive} of {count} draws from "
            "the prior. Narrow the priors, or raise `draws`."
        )
    temperature, log_evidence = 0.0, 0.0
    for rises in range(1, _MOST_TEMPERATURES + 1):
        rise = next_rise(particles.log_likelihood, 1 - temperature)
        temperature = 1.0 if rise == 1 - temperature else temperature + rise
        log_weights = rise * particles.log_likelihood
        log_evidence += logsumexp(log_weights) - np.log(count)
        particles = particles.take(resampled(log_weights, count, mover.rng))
        fits = [mover.fitted(half) for half in _halves(particles)]
        particles, _ = mover.mix(particles, temperature, fits)
        report()
        if temperature == 1:
            return particles, log_evidence, rises
    raise ModelError(
        f"SMC did not reach the posterior in {_MOST_TEMPERATURES} temperatures. The priors are "
        "far from the data, or the likelihood has no upper bound."
    )


@dataclass(frozen=True)
class _Mover:
    """Metropolis moves. Each half of the particles proposes from what the other half shows."""

    evaluate: Evaluate
    ridge: Straightening
    rng: np.random.Generator

    def weigh(self, positions: np.ndarray) -> _Particles:
        terms = np.array(self.evaluate(positions))
        return _Particles(positions, *np.where(np.isfinite(terms).all(axis=0), terms, -np.inf))

    def fitted(self, particles: _Particles) -> Mixture:
        """With as many components as the particles can support."""
        count, dimension = particles.positions.shape
        size = int(np.clip(count // (dimension * (dimension + 10)), 1, _MOST_COMPONENTS))
        return fit_population.each([(self.ridge, particles.positions, self._key())], size=size)[0]

    def refitted(self, mixture: Mixture, count: int) -> tuple[Mixture, ImportanceSample]:
        positions, log_densities, *_ = take(draw([mixture], [self._key()], count), 0)
        log_weights = np.add(*self.evaluate(positions)) - log_densities
        return refit.each([(mixture, positions, log_weights)])[0]

    def mix(
        self,
        start: _Particles,
        temperature: float,
        fits: Sequence[Mixture],
        thorough: bool = False,
    ) -> tuple[_Particles, float]:
        """Move until the particles forget where they began. Also says how much they recall."""
        dimension = start.positions.shape[1]
        wanted, most = (0.15, 50 + 5 * dimension) if thorough else (0.5, 5 + dimension)
        halves = _halves(start)
        for sweep in range(most):
            for own, other in ((0, 1), (1, 0)):
                half, fit = halves[own], fits[other]
                drawn = take(draw([fit], [self._key()], len(half.positions)), 0)
                log_ratio = log_density_of.each([(fit, half.positions)])[0] - drawn.log_densities
                half = self._choose(half, drawn.positions, log_ratio, temperature)
                halves[own] = self._choose(half, *self._evolve(half, halves[other]), temperature)
            moved = _concatenated(halves)
            memory = _memory(start, moved)
            if memory < wanted and (sweep >= 4 or not thorough):
                break
        return moved, memory

    def _evolve(self, movers: _Particles, guides: _Particles) -> tuple[np.ndarray, np.ndarray]:
        count, dimension = movers.positions.shape
        pairs = guides.positions[self.rng.integers(len(guides.positions), size=(count, 2))]
        # A whole difference can leap between modes; small parts suit narrow or curved ones.
        usual = 2.38 / np.sqrt(2 * dimension)
        parts = [1.0, usual, usual / 3, usual / 10, usual / 100]
        part = self.rng.choice(parts, (count, 1), p=[0.1, 0.45, 0.3, 0.1, 0.05])
        jitter = 1 + 1e-3 * self.rng.standard_normal((count, dimension))
        given = movers.positions, pairs, part * jitter, self.rng.random(count) < 0.3
        return _evolved.each([(self.ridge, *given)])[0]

    def _key(self) -> np.ndarray:
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    def _choose(
        self, old: _Particles, proposed: np.ndarray, log_proposal_ratio: Any, temperature: float
    ) -> _Particles:
        new = self.weigh(proposed)
        log_ratio = new.log_prior - old.log_prior + log_proposal_ratio
        log_ratio += temperature * (new.log_likelihood - old.log_likelihood)
        count = len(log_ratio)
        accepted = -self.rng.standard_exponential(count) < log_ratio
        return _concatenated([old, new]).take(np.arange(count) + count * accepted)


@vectorised()
def _evolved(ridge: Straightening, *particles: Array) -> tuple[Array, Array]:
    """Steps by part of the difference of two guides, perhaps in signs too.

    That is symmetric in the ridge's coordinates, so the log proposal ratio is their Jacobians'.
    """

    def one(position: Array, pair: Array, part: Array, flips: Array) -> tuple[Array, Array]:
        points = jnp.vstack([position, pair])
        signs = jax.vmap(lambda x: ridge.through(x).signs)(points)
        coordinates, log_jacobians = jax.vmap(lambda x: ridge.through(x).inverse(x))(points)
        branch = ridge._replace(signs=jnp.where(flips, signs.prod(axis=0), signs[0]))
        moved, log_jacobian = branch.forward(
            coordinates[0] + part * (coordinates[1] - coordinates[2])
        )
        return moved, log_jacobian - log_jacobians[0]

    return jax.vmap(one)(*particles)


def _halves(particles: _Particles) -> list[_Particles]:
    middle = len(particles.log_prior) // 2
    return [particles.take(slice(middle)), particles.take(slice(middle, None))]


def _concatenated(groups: Sequence[_Particles]) -> _Particles:
    return _Particles(*(np.concatenate(fields) for fields in zip(*groups, strict=True)))


def _memory(before: _Particles, after: _Particles) -> float:
    """The largest correlation in being above the median, less two standard errors."""
    tables = np.array([np.column_stack([p.positions, p.log_likelihood]) for p in (before, after)])
    above = np.sign(tables - np.median(tables, axis=1, keepdims=True))
    return float(np.mean(above[0] * above[1], axis=0).max() - 2 / np.sqrt(tables.shape[1]))
