"""Chains that advance together, across the cores, in chunks."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from epijax._cores import usable_cores
from epijax.inference._runners import Rows, Runner
from epijax.inference._search import Start
from epijax.inference._seeds import Seeds

_CHUNK_SECONDS = 0.5
# These count all the iterations since the draw before, so that thinning loses none.
_COUNTS = ("evaluations", "failures", "diverging")


def shows_bar(progress: bool) -> bool:
    return progress and (sys.stderr.isatty() or "ipykernel" in sys.modules)


class Chains:
    """The states of all chains after `done` iterations, and every `thin`-th row since warm-up."""

    def __init__(
        self, runner: Runner, starts: list[Start], seeds: Seeds, thin: int, progress: bool
    ) -> None:
        self.runner, self.thin, self.progress = runner, thin, progress
        self.keys = seeds.keys(f"{runner.name} chains", len(starts))
        self.states = [runner.start(*chain) for chain in zip(starts, self.keys, strict=True)]
        self.done = 0
        self.seconds = {"warmup": 0.0, "sampling": 0.0}
        self.warmup_counts: dict[str, int] = {}
        self._pieces: list[Rows] = []  # each array is (chain, draw, ...), with counts as totals
        self._totals: Rows = {}
        self._chunk = 8

    @property
    def draws(self) -> int:
        return max(self.done - self.runner.warmup, 0) // self.thin

    def run_to(self, draws: int) -> None:
        """Finish warm-up, and go on until each chain has this many draws."""
        warmup = self.runner.warmup
        end = warmup + draws * self.thin
        shown = shows_bar(self.progress)
        bar = tqdm(total=end, initial=self.done, disable=not shown, leave=False, delay=0.5)
        with bar, ThreadPoolExecutor(min(len(self.states), usable_cores())) as pool:
            while self.done < end:
                phase, stop = ("warmup", warmup) if self.done < warmup else ("sampling", end)
                count = min(self._chunk, stop - self.done)
                began = time.perf_counter()
                self._advance(pool, count)
                elapsed = time.perf_counter() - began
                self.seconds[phase] += elapsed
                fitting = int(count * _CHUNK_SECONDS / elapsed) + 1
                self._chunk = min(fitting, 16 * self._chunk, self.runner.capacity)
                bar.set_description(phase, refresh=False)
                bar.update(count)

    def rows(self) -> Rows:
        """Every column so far, shaped (chain, draw, ...)."""
        rows = dict(self._joined())
        for name in self._totals:
            counts = np.diff(rows[name], axis=1, prepend=0)
            rows[name] = counts > 0 if name == "diverging" else counts
        return rows

    def thin_more(self) -> None:
        """Drop every other draw, to bound memory."""
        self._pieces = [{name: x[:, 1::2].copy() for name, x in self._joined().items()}]
        self.thin *= 2

    def _joined(self) -> Rows:
        pieces = self._pieces
        if len(pieces) > 1:
            self._pieces = [{n: np.concatenate([p[n] for p in pieces], axis=1) for n in pieces[0]}]
        return self._pieces[0]

    def _advance(self, pool: ThreadPoolExecutor, count: int) -> None:
        runner, first = self.runner, self.done - self.runner.warmup
        kept = slice((-first - 1) % self.thin, None, self.thin)

        def one(state: Any, key: np.ndarray) -> tuple[Any, Rows, Rows]:
            state, rows = runner.advance(state, key, self.done, count)
            counts = {name: np.cumsum(rows.pop(name)) for name in _COUNTS if name in rows}
            rows = {name: column[kept] for name, column in rows.items()} if first >= 0 else {}
            if rows and len(rows["position"]) and "record" not in rows:
                terms = runner.density.evaluate(rows["position"])
                rows |= {"record": terms.record, "lp": terms.log_density}
            return state, rows, counts

        states, rows, counts = zip(*pool.map(one, self.states, self.keys), strict=True)
        piece = {name: np.stack([chain[name] for chain in rows]) for name in rows[0]}
        for name in counts[0]:
            running = np.stack([chain[name] for chain in counts])
            if first < 0:
                self.warmup_counts[name] = self.warmup_counts.get(name, 0) + int(
                    running[:, -1].sum()
                )
            else:
                running += self._totals.get(name, 0)
                piece[name], self._totals[name] = running[:, kept], running[:, -1:]
        if piece and piece["position"].shape[1]:
            self._pieces.append(piece)
        self.states, self.done = list(states), self.done + count
