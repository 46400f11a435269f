"""Importance sampling with an independent estimate of the density for each proposal.

That is exact however noisy the estimates are (Tran and others 2013). A chain lays its proposals end
to end, each as long as its weight, and takes a draw at every `stride`. The draws then have equal
weights, and a heavy proposal's copies lie side by side, so ArviZ's ESS and R-hat allow for them.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.methods._fit_state import FitState, numbers
from epijax.methods.kernels._kernel import Chunk, Kernel, next_pace
from epijax.program._method import Options, Rows
from epijax.program._target import Target
from epijax.runtime._vectorised import concatenated, take
from epijax.samplers.approximate._mixture import BLOCK, propose

_DRAWS_FOR_ONE_EFFECTIVE = 4  # at most; equal weights then lose a tenth of the ESS or less
_LARGEST = 1024  # weights that are kept: the tail of up to 100,000, as ArviZ takes it
_MOST_PARETO_K = 0.7  # beyond it, the error falls too slowly (Vehtari and others 2024)
_MOST_LOG_WEIGHT = 50.0  # over the mean one; such a weight fails every check, and must not overflow


class Tally(NamedTuple):
    """Of the weights that the chains have reached, over the pilot's estimate of the evidence."""

    proposals: Any
    total: Any
    squares: Any
    largest: Any

    def with_more(self, weights: np.ndarray) -> "Tally":
        largest = np.sort(np.append(self.largest, weights))[-_LARGEST:]
        sums = self.total + weights.sum(), self.squares + weights @ weights
        return Tally(self.proposals + len(weights), *sums, largest)

    @property
    def pareto_k(self) -> float:
        from arviz_stats.base import array_stats

        # It reads only the number of weights and their tail.
        weights = np.append(np.zeros(100_000), self.largest)[-int(self.proposals) :]
        if np.count_nonzero(weights) < 25:  # which leaves no tail to fit
            return np.nan
        with np.errstate(all="ignore"):
            return float(array_stats.pareto_khat(weights[None], r_eff=1, tail="right"))


class ImportanceState(NamedTuple):
    reached: Any  # by chain, the number of proposals up to that of its last draw
    offset: Any  # from the start of that proposal to the next draw, in strides
    stride: Any  # in mean weights
    log_unit: Any  # of the weights
    tally: Tally


class Evaluated(NamedTuple):
    """Some consecutive proposals of one chain."""

    weight: Any
    failed: Any
    position: Any
    record: Any
    lp: Any


class Importance(Kernel):
    name, description = "importance", "importance sampling"
    usual_warmup = 0
    margin = 1.0

    def __init__(self, target: Target, options: Options) -> None:
        super().__init__(target, options)
        # From the proposal of each chain's last draw on. A resumed chain evaluates them again.
        self._ahead: dict[tuple[FitState, int], Evaluated] = {}
        self._pace = 1

    def blank(self) -> ImportanceState:
        tally = Tally(np.int64(0), np.float64(0), np.float64(0), np.zeros(_LARGEST))
        reached = np.zeros(self.options.chains, np.int64)
        return ImportanceState(reached, reached + 0.5, np.float64(1), np.float64(0), tally)

    def start(self, fits: Sequence[FitState], positions: Sequence[np.ndarray | None]) -> list[Any]:
        return [
            self.blank()._replace(
                stride=np.maximum(1 / (_DRAWS_FOR_ONE_EFFECTIVE * fit.approximation.efficiency), 1),
                log_unit=np.float64(fit.approximation.log_evidence),
            )
            for fit in fits
        ]

    def advance(self, chunks: Sequence[Chunk]) -> list[tuple[Any, Rows]]:
        began, results = time.perf_counter(), []
        for chunk in chunks:
            count = min(chunk.most, self._pace)
            self._evaluate_up_to(chunk, chunk.state.offset + count - 1)
            results.append(self._drawn(chunk, count))
        self._pace = min(next_pace(self._pace, began, len(chunks)), 4 * self._pace, BLOCK)
        return results

    def attrs(self, state: ImportanceState) -> dict[str, Any]:
        count, total, squares, _ = tally = state.tally
        found = {"pareto_k": tally.pareto_k}
        if self.density.sites.improper:
            return found
        error = np.sqrt(max(squares / total**2 - 1 / count, 0))
        log_evidence = state.log_unit + np.log(total / count)
        return found | {"log_evidence": float(log_evidence), "log_evidence_error": float(error)}

    def has_heavy_tail(self, state: ImportanceState) -> bool:
        return state.tally.pareto_k > _MOST_PARETO_K

    def _evaluate_up_to(self, chunk: Chunk, lengths: np.ndarray) -> None:
        """Until each chain's proposals reach beyond so many strides."""
        fit, state = chunk.fit, chunk.state
        while True:
            held = [self._ahead.get((fit, chain)) for chain in range(len(lengths))]
            short = lengths * state.stride - [x.weight.sum() if x else 0.0 for x in held]
            if not len(chains := np.flatnonzero(short >= 0)):
                return
            least = self.target.estimates_at_once / len(chains)
            counts = np.ceil(np.maximum(short[chains], least)).astype(int).clip(max=BLOCK)
            firsts = np.maximum(state.reached - 1, 0) + [len(x.weight) if x else 0 for x in held]
            found = self._evaluated(chunk, chains, firsts[chains], counts)
            for chain, own in zip(
                chains.tolist(), np.split(np.arange(sum(counts)), counts.cumsum()), strict=False
            ):
                parts = [x for x in (held[chain], take(found, own)) if x]
                self._ahead[fit, chain] = concatenated(parts)

    def _evaluated(
        self, chunk: Chunk, chains: np.ndarray, firsts: np.ndarray, counts: np.ndarray
    ) -> Evaluated:
        """So many proposals of each of these chains. Each depends only on its chain and number."""
        mixture, keys = chunk.fit.approximation.mixture, chunk.keys[chains]
        blocks = propose.each(
            [(mixture, *x) for x in zip(keys, firsts.astype(np.int32), strict=True)]
        )
        drawn = concatenated([take(x[:2], slice(n)) for x, n in zip(blocks, counts, strict=True)])
        filters = [
            np.random.SeedSequence([*key, number]).generate_state(2)
            for key, first, count in zip(keys, firsts, counts, strict=True)
            for number in range(first, first + count)
        ]
        found = self.target.records(
            numbers([chunk.fit]), drawn[0], whole=True, keys=np.array(filters)
        )
        inside, defined = drawn[1] < np.inf, found["lp"] < np.inf
        log_weights = np.where(inside & defined, found["lp"] - drawn[1], -np.inf)
        log_weights -= chunk.state.log_unit
        weights = np.exp(np.minimum(log_weights, _MOST_LOG_WEIGHT))
        return Evaluated(weights, inside & ~defined, drawn[0], found["record"], found["lp"])

    def _drawn(self, chunk: Chunk, count: int) -> tuple[ImportanceState, Rows]:
        state, tally, rows = chunk.state, chunk.state.tally, []
        reached, offset = state.reached.copy(), state.offset.copy()
        for chain in range(len(reached)):
            ahead, old = self._ahead[chunk.fit, chain], min(reached[chain], 1)
            ends = np.cumsum(ahead.weight) / state.stride
            places = np.searchsorted(ends[:-1], offset[chain] + np.arange(count), "right")
            failures = np.append(0, np.cumsum(ahead.failed))[np.append(old, places + 1)]
            counts = {
                "evaluations": np.diff(places + 1, prepend=old),
                "failures": np.diff(failures),
            }
            drawn = take(ahead, places)
            rows.append(
                {"position": drawn.position, "record": drawn.record, "lp": drawn.lp} | counts
            )
            tally = tally.with_more(ahead.weight[old : (last := places[-1]) + 1])
            reached[chain] += last + 1 - old
            offset[chain] += count - (ends[last - 1] if last else 0)
            self._ahead[chunk.fit, chain] = take(ahead, slice(last, None))
        joined = {name: np.array([own[name] for own in rows]) for name in rows[0]}
        return state._replace(reached=reached, offset=offset, tally=tally), joined
