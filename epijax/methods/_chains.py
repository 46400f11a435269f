"""The books of one fit's chains: their state, the rows that are kept, and how long to go on."""

from typing import Any, NamedTuple

import numpy as np

from epijax.methods.checks._mixing import MOST_RHAT, Mixing
from epijax.program._method import Rows

# These count all the iterations since the draw before, so that thinning loses none.
_COUNTS = ("evaluations", "failures", "diverging")
_MOST_BYTES = 2**28  # of records, beyond which the draws are thinned
_LEAST_DRAWS = 100  # of each chain, so that its halves can be compared


class Progress(NamedTuple):
    """All that changes as chains run. It is replaced whole, so Ctrl-C cannot leave half of one."""

    state: Any  # after `done` iterations
    keys: np.ndarray
    warmup: int
    thin: int
    done: int = 0
    goal: int = 0  # the draws that the chains are heading for
    pieces: tuple[Rows, ...] = ()  # each array is (chain, draw, ...), with counts as running totals
    totals: Rows = {}
    warmup_failures: int = 0


class Chains:
    """Every `thin`-th row since warm-up, after any that they took over from a checkpoint."""

    def __init__(self, attempt: str, sampler: str, at: Progress) -> None:
        self.attempt, self.sampler, self.at = attempt, sampler, at

    @property
    def draws(self) -> int:
        return sum(piece["position"].shape[1] for piece in self.at.pieces)

    @property
    def iterations_left(self) -> int:
        at = self.at
        if self.draws >= at.goal:
            return 0
        since = at.done - at.warmup
        return (at.goal - self.draws) * at.thin - (since % at.thin if since > 0 else since)

    def kept_of(self, rows: Rows) -> Rows:
        """Those of the next iterations' rows that become draws."""
        at, first = self.at, self.at.done - self.at.warmup
        kept = slice(at.thin - 1 - (first % at.thin if first > 0 else first), None, at.thin)
        piece = {name: column[:, kept] for name, column in rows.items() if name[0] != "_"}
        for name, totals in self._running_totals(rows).items():
            piece[name] = totals[:, kept]
        return piece

    def extend(self, state: Any, rows: Rows, piece: Rows) -> None:
        """By these iterations, of which `piece` is kept."""
        at = self.at
        failures = (
            np.sum(rows["failures"][:, : max(at.warmup - at.done, 0)]) if "failures" in rows else 0
        )
        self.at = at._replace(
            state=state,
            done=at.done + rows["position"].shape[1],
            pieces=(*at.pieces, piece) if piece["position"].shape[1] else at.pieces,
            totals={name: totals[:, -1:] for name, totals in self._running_totals(rows).items()},
            warmup_failures=at.warmup_failures + int(failures),
        )

    def rows(self) -> Rows:
        """Every column up to the goal, shaped (chain, draw, ...)."""
        at = self.joined()
        return with_counts({name: column[:, : at.goal] for name, column in at.pieces[0].items()})

    def joined(self) -> Progress:
        """The progress, with its rows in one piece. Another release may have kept other columns."""
        if len(pieces := self.at.pieces) > 1:
            names = [name for name in pieces[-1] if all(name in piece for piece in pieces)]
            whole = {
                name: np.concatenate([piece[name] for piece in pieces], axis=1) for name in names
            }
            self.at = self.at._replace(pieces=(whole,))
        return self.at

    def aim_at_first_check(self, draws: float) -> None:
        """Of so many in all. Resumed chains keep their goal, so each check sees the same draws."""
        each = max(int(np.ceil(draws / len(self.at.keys))), _LEAST_DRAWS)
        self.aim_at(max(self.at.goal, self.draws) or each)

    def aim_at(self, goal: int) -> None:
        self.at = self.at._replace(goal=goal)

    def aim_further(
        self,
        mixing: Mixing,
        ess: int,
        most_iterations: int,
        margin: float,
        most_growth: float,
        width: int,
    ) -> bool:
        """False if the targets are out of reach. A record has `width` numbers."""
        at, iterations = self.joined(), self.draws * self.at.thin
        growth = margin * mixing.shortfall(ess)
        hopeless = iterations >= most_iterations / 10 and growth * iterations > 10 * most_iterations
        if hopeless or iterations + at.thin > most_iterations:
            return False
        if mixing.rhat.size > 20:  # then the largest R-hat is often the last to settle
            growth = max(growth, min((mixing.rhat.max() - 1) / (MOST_RHAT - 1), 2.5))
        goal = rounded_up(np.clip(growth, margin, most_growth) * self.draws)
        goal = min(goal, most_iterations // at.thin)
        self.aim_at(max(goal, self.draws + 1))
        while self.at.goal > 2000 and 8 * len(at.keys) * width * self.at.goal > _MOST_BYTES:
            self.thin_by(2)
        return True

    def thin_by(self, step: int) -> None:
        """Keep one in so many of the draws so far, and of those up to the goal."""
        at = self.joined()
        piece = {
            name: np.ascontiguousarray(x[:, step - 1 :: step]) for name, x in at.pieces[0].items()
        }
        self.at = at._replace(goal=at.goal // step, thin=at.thin * step, pieces=(piece,))

    def _running_totals(self, rows: Rows) -> Rows:
        at = self.at
        counted = np.arange(rows["position"].shape[1]) >= at.warmup - at.done
        return {
            name: at.totals.get(name, 0) + np.cumsum(rows[name] * counted, axis=1)
            for name in _COUNTS
            if name in rows
        }


def rounded_up(draws: float) -> int:
    """To one of eight numbers for each doubling, so that a batch's results have few shapes."""
    step = 2 ** max(int(draws).bit_length() - 4, 0)
    return (int(draws) // step + 1) * step


def with_counts(piece: Rows) -> Rows:
    """With each draw's own counts in the place of their running totals."""
    rows = dict(piece)
    for name in rows.keys() & _COUNTS:
        counts = np.diff(rows[name], axis=1, prepend=0)
        rows[name] = counts > 0 if name == "diverging" else counts
    return rows
