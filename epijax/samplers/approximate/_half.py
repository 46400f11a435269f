"""Half of a population: its members, their moves, and the proposal that is fitted to them."""

from collections.abc import Callable

import numpy as np

from epijax.runtime._vectorised import concatenated
from epijax.samplers._resampling import resampled
from epijax.samplers.approximate._components import refitted, with_component_at
from epijax.samplers.approximate._mixture import Mixture, draw, log_density_of
from epijax.samplers.approximate._proposal import Proposal
from epijax.samplers.approximate._reparametrisation import Straightening
from epijax.samplers.approximate._triangular import Triangular, fit_triangular
from epijax.samplers.kernels._crank_nicolson import propose_for_all

COMPONENTS = 24  # of each half; both together cost a proposal about as much as one ODE solve
REGRESSED = 4096  # points for a triangular transport, which is over a hundred for each term
_ACCEPTANCE = 0.4  # of near moves, whose longest then suit a random walk
_POOR_ACCEPTANCE = 0.4  # of independent moves; over it, a triangular transport has little to add
_FITTED_STEPS = 12  # of the members' paths
_REFITS_A_TRIAL = 4
# A member counts by this power of its importance weight, up to a limit, so that the next proposal
# leans to where this one was thin. A power of 1 spread no faster, and left more uncovered.
_EMPHASIS, _MOST_LOG_WEIGHT = 0.5, 4.0

LogDensity = Callable[[np.ndarray], np.ndarray]


class Half:
    """Its points follow start^(1 - power) × density^power."""

    def __init__(
        self,
        log_density: LogDensity,
        start: Mixture,
        straightening: Straightening,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._log_density, self._start, self._rng = log_density, start, rng
        self._power, self._refits, self.step, self.mixture = 0.0, 0, 0.5, start
        self._straightening, self._needs_triangular = straightening, False
        self._triangular: Triangular | None = None
        self._is_useful = True  # whether the triangular transport did better than the mixture
        self.points = self.fitted = draw([start], [self._key()], count).positions[0].astype(float)
        self._terms = self._evaluated(self.points)
        self.log_weights = np.zeros(
            count
        )  # of the members, under the proposal that last moved them
        self._path: list[tuple[np.ndarray, np.ndarray]] = []  # both, after each exploring sweep

    @property
    def ratios(self) -> np.ndarray:
        """At each member, the log of the density over the start's."""
        return self._terms[:, 1]

    def proposal_for(self, points: np.ndarray) -> Proposal:
        """With the share for its triangular transport that suits these points, which it notes."""
        proposal = self._proposal.weighed(points)
        self._is_useful = not proposal.is_mostly_mixture
        return proposal

    @property
    def _proposal(self) -> Proposal:
        share = None if self._triangular is None else np.float64(0.5)
        return Proposal(self.mixture, self._triangular, share)

    def raise_power(self, power: float, components: int) -> None:
        log_weights, self._power = (power - self._power) * self.ratios, power
        self.mixture = refitted(self.mixture, self.points, log_weights, components, self._rng)
        self._refit_triangular(self.points)  # the copies that resampling makes would only add noise
        chosen = resampled(log_weights, len(self.points), self._rng)
        self.points, self._terms = self.points[chosen], self._terms[chosen]

    def restart_if_heavier(self, mixture: Mixture, log_mass: float) -> None:
        """From this mixture's draws, if importance sampling finds more than so much mass there."""
        drawn = draw([mixture], [self._key()], count := len(self.points))
        terms = self._evaluated(points := drawn.positions[0].astype(float))
        log_weights = terms.sum(axis=1) - drawn.log_densities[0]
        if np.logaddexp.reduce(log_weights) - np.log(count) > log_mass:
            # Weights that are evened out keep more than a few of them.
            chosen = resampled(
                np.minimum(log_weights, np.quantile(log_weights, 0.95, method="lower")),
                count,
                self._rng,
            )
            self.points, self._terms, self.mixture = points[chosen], terms[chosen], mixture
            self._triangular = None

    def sweep(self, proposal: Proposal) -> tuple[float, np.ndarray]:
        """Gives the share of independent proposals that were accepted, and their log weights."""
        found = self._metropolis(proposal, 1.0)
        self._needs_triangular |= found[0] < _POOR_ACCEPTANCE
        for _ in range(2):
            accepted = self._metropolis(proposal, self.step)[0]
            self.step = min(self.step * np.exp(2 * (accepted - _ACCEPTANCE)), 0.9)
        return found

    def explore(self, proposal: Proposal, sweeps: int) -> np.ndarray:
        """At the full power. Gives the log weights of the independent proposals."""
        found = []
        for _ in range(sweeps):
            found.append(self.sweep(proposal)[1])
            self._path.append((self.points, self.log_weights - np.median(self.log_weights)))
        return np.concatenate(found)

    def note_spreading(self) -> None:
        """Only a triangular transport carries a curve on beyond the members."""
        self._needs_triangular = self._is_useful = True

    def cover(self, sweeps: int, limit: float, added: int) -> None:
        """Fit its proposal to the last sweeps, and add components at log weights over the limit."""
        # The first third is left out, as the modes had not yet found their weights.
        first = max(len(self._path) // 3, len(self._path) - sweeps)
        steps = np.linspace(first, len(self._path) - 1, _FITTED_STEPS).astype(int)
        points, log_weights = concatenated([self._path[step] for step in steps])
        log_weights = _EMPHASIS * np.clip(log_weights, 0.0, _MOST_LOG_WEIGHT)
        self.fitted = points[resampled(log_weights, REGRESSED, self._rng)]
        self._refit_triangular(self.fitted)
        given = points, log_weights, COMPONENTS, self._rng
        self.mixture = refitted(self.mixture, *given, spare=added)
        for _ in range(added):
            log_weights = self._terms.sum(axis=1) - self._proposal.log_density(self.points)
            if log_weights.max() > limit:
                self.mixture = with_component_at(self.mixture, self.points[log_weights.argmax()])

    def _refit_triangular(self, points: np.ndarray) -> None:
        """Regressions are dear, so they are rare while the mixture does better."""
        self._refits += 1
        is_due = self._is_useful or self._refits % _REFITS_A_TRIAL == 0
        if self._needs_triangular and is_due and points.shape[1] > 1:
            self._triangular = fit_triangular(self._straightening, points, len(self.points))

    def _metropolis(self, proposal: Proposal, step: float) -> tuple[float, np.ndarray]:
        given = proposal, self.points, self._key(), np.float64(step)
        [(points, old, new)] = propose_for_all.each([given])
        terms, powers = self._evaluated(points), [1, self._power]
        before, after = self._terms @ powers - old, np.fmax(terms @ powers - new, -np.inf)
        accepted = -self._rng.standard_exponential(len(terms)) < after - before
        self.points = np.where(accepted[:, None], points, self.points)
        self._terms = np.where(accepted[:, None], terms, self._terms)
        self.log_weights = np.where(accepted, after, before)
        return float(accepted.mean()), after

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        """The start's log density, and what the target's adds to that, in columns."""
        start = np.zeros(len(points))
        if self._power < 1:
            [start] = log_density_of.each([(self._start, points)])
        found, inside = np.full(len(points), -np.inf), np.isfinite(points).all(axis=1)
        found[inside] = self._log_density(points[inside]) - start[inside]
        return np.column_stack([start, np.where(found < np.inf, found, -np.inf)])

    def _key(self) -> np.ndarray:
        return self._rng.integers(2**32, size=2, dtype=np.uint32)
