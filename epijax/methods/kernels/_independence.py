"""Independence Metropolis from a fit's approximation. It needs only the density's evaluator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.methods._fit_state import FitState, numbers
from epijax.methods.approximation._coverage import log_ratios
from epijax.methods.kernels._kernel import Chunk, Kernel
from epijax.program._method import Rows
from epijax.runtime._vectorised import stack
from epijax.samplers.approximate._mixture import BLOCK, propose
from epijax.samplers.kernels._independence import accepted

_MOST_STEPS = 32


class Heaviest(NamedTuple):
    """The position with the greatest importance weight, of some that were seen."""

    log_ratio: Any  # of its weight to the mean one
    position: Any

    def among(self, fit: FitState, positions: np.ndarray, log_weights: np.ndarray) -> "Heaviest":
        """Of itself and these."""
        ratios = np.fmax(log_weights.ravel() - fit.approximation.log_evidence, -np.inf)
        if ratios.max() <= self.log_ratio:
            return self
        position = positions.reshape(len(ratios), -1)[ratios.argmax()]
        return Heaviest(np.float64(ratios.max()), position.astype(float))


class IndependenceState(NamedTuple):
    position: Any
    log_weight: Any
    steps: Any  # of Metropolis, in each iteration
    heaviest: Heaviest


class Independence(Kernel):
    name, description = "independence", "independence Metropolis"
    usual_warmup = 8  # an iteration all but forgets the one before

    def blank(self) -> IndependenceState:
        position = np.zeros((self.options.chains, self.target.dimension))
        heaviest = Heaviest(np.float64(0), position[0])
        return IndependenceState(position, position[:, 0] - np.inf, np.int64(1), heaviest)

    def start(self, fits: Sequence[FitState], positions: Sequence[np.ndarray | None]) -> list[Any]:
        """Without positions, a chain starts at its first proposal."""
        # Proposals cost less than ArviZ's checks, and the more so with more parameters. So each
        # draw gets enough effective ones to be nearly fresh.
        effective, states = min(1.35 + self.target.dimension / 25, 2.5), []
        for fit, given in zip(fits, positions, strict=True):
            steps = np.ceil(effective / max(fit.approximation.efficiency, effective / _MOST_STEPS))
            state = self.blank()._replace(steps=np.int64(steps))
            heaviest = state.heaviest
            if fit.outlier is not None:
                heaviest = heaviest.among(
                    fit, fit.outlier, self._log_weights(fit, fit.outlier[None])
                )
            if given is not None:
                log_weights = self._log_weights(fit, given)
                state = state._replace(position=given.astype(float), log_weight=log_weights)
                heaviest = heaviest.among(fit, given, log_weights)
            states.append(state._replace(heaviest=heaviest))
        return states

    def _log_weights(self, fit: FitState, positions: np.ndarray) -> np.ndarray:
        return log_ratios(self.target, fit, positions) + fit.approximation.log_evidence

    def advance(self, chunks: Sequence[Chunk]) -> list[tuple[Any, Rows]]:
        states = stack([chunk.state for chunk in chunks])
        counts = np.minimum([chunk.most for chunk in chunks], BLOCK // states.steps)
        requests = [
            (fit.approximation.mixture, key, np.int32(first * state.steps))
            for fit, state, keys, first, *_ in chunks
            for key in keys
        ]
        shape = len(chunks), self.options.chains, BLOCK
        positions, proposal, exponentials = (
            x.reshape(*shape, *x.shape[2:]) for x in stack(propose.each(requests))[:3]
        )
        wanted = np.arange(BLOCK) < (counts * states.steps)[:, None, None]
        wanted = wanted & (proposal < np.inf)
        owners, values = numbers([chunk.fit for chunk in chunks]), np.full(shape, -np.inf)
        values[wanted] = self.target.log_density(owners[np.nonzero(wanted)[0]], positions[wanted])
        failed = ~(values < np.inf)
        log_weights = np.where(wanted & ~failed, values - np.where(wanted, proposal, 0), -np.inf)
        places = accepted(states.log_weight, log_weights, exponentials)
        return [
            _drawn(chunk, count, *(x[row] for x in (positions, log_weights, failed, places)))
            for row, (chunk, count) in enumerate(zip(chunks, counts, strict=True))
        ]


def _drawn(
    chunk: Chunk,
    count: int,
    positions: np.ndarray,
    log_weights: np.ndarray,
    failed: np.ndarray,
    places: np.ndarray,
) -> tuple[IndependenceState, Rows]:
    """The state and the rows, from each chain's proposals and the one that it is at after each."""
    state, chains = chunk.state, np.arange(len(places))
    places = places[:, state.steps - 1 : count * state.steps : state.steps]
    drawn = np.where(
        places[..., None] < 0, state.position[:, None], positions[chains[:, None], places]
    )
    log_weight = np.where(places[:, -1] < 0, state.log_weight, log_weights[chains, places[:, -1]])
    heaviest = state.heaviest.among(chunk.fit, positions, log_weights)
    rows = {
        "position": drawn,
        "accepted_stage": (np.diff(places, prepend=-1) > 0).astype(np.int32),
        "evaluations": np.full(places.shape, state.steps),
        "failures": failed[:, : count * state.steps].reshape(*places.shape, -1).sum(axis=-1),
    }
    return IndependenceState(drawn[:, -1], log_weight, state.steps, heaviest), rows
