"""The third stage of a fit: one attempt's chains, for many fits, in chunks until each ends."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.methods._chains import rounded_up
from epijax.methods._fit_state import FitState, numbers
from epijax.methods._plan import (
    MOST_EVALUATIONS,
    MOST_PROPOSALS,
    Failure,
    Plan,
    first_draws,
    proposals_needed,
)
from epijax.methods.checks._convergence import measure_each
from epijax.methods.checks._mixing import Mixing
from epijax.methods.kernels._kernel import Chunk, Kernel
from epijax.program._method import TARGET_ESS, Clock, Rows
from epijax.runtime._progress import progress_bar

_ENOUGH_DRAWS = 1000  # of a chain that runs long only to outweigh a proposal
# Times the ESS. A Pareto k is in error by 0.1, so one that is too high gets a second look.
_LONGEST_DOUBT = 2


class Ending(NamedTuple):
    fit: FitState
    mixing: Mixing | None  # None if the chains were cut short
    failure: Failure | None = None
    interrupted: bool = False


def run(kernel: Kernel, plans: dict[FitState, Plan]) -> Iterator[Ending]:
    """Each fit as it ends, which frees its lanes."""
    going, options = list(plans), kernel.options
    for fit in going:
        if options.target_ess is None:
            fit.chains.aim_at(options.draws)
        else:
            fit.chains.aim_at_first_check(
                first_draws(options.target_ess, kernel.target.dimension, fit.approximation)
            )
    try:
        with progress_bar(options.progress, "warmup") as bar:
            while going:
                if behind := [fit for fit in going if fit.chains.iterations_left]:
                    _advance(kernel, behind)
                    _show(bar, behind[0])
                arrived = {fit: plans[fit] for fit in going if not fit.chains.iterations_left}
                for ending in _endings(kernel, arrived):
                    _keep(ending.fit)
                    going.remove(ending.fit)
                    yield ending
    except KeyboardInterrupt:
        if not all(fit.chains.draws for fit in going):
            raise
    finally:
        for fit in going:
            _keep(fit)
    yield from (Ending(fit, None, interrupted=True) for fit in going)


def _advance(kernel: Kernel, fits: Sequence[FitState]) -> None:
    """By one chunk each."""
    chunks = []
    for fit in fits:
        at = fit.chains.at
        chunks.append(Chunk(fit, at.state, at.keys, at.done, fit.chains.iterations_left, at.warmup))
    with (clock := Clock()).timing("sampling"):
        results = kernel.advance(chunks)
        pieces = [fit.chains.kept_of(rows) for fit, (_, rows) in zip(fits, results, strict=True)]
        _add_records(kernel, fits, pieces)
    for chunk, (state, rows), piece in zip(chunks, results, pieces, strict=True):
        fitting, share = chunk.fit.fitting, clock["sampling"] / len(fits)
        warming = np.clip((chunk.warmup - chunk.first) / rows["position"].shape[1], 0, 1)
        fitting.clock.add({"warmup": warming * share, "sampling": (1 - warming) * share})
        fitting.clock.add({"compile": clock["compile"] / len(fits)})
        chunk.fit.chains.extend(state, rows, piece)
        if fitting.checkpoint:
            fitting.checkpoint.keep_if_due(chunk.fit)


def _add_records(kernel: Kernel, fits: Sequence[FitState], pieces: Sequence[Rows]) -> None:
    """Where the kernel kept none. A checkpoint needs them whole, and a batch only their start."""
    if "record" in pieces[0]:
        return
    positions = [piece["position"].reshape(-1, kernel.target.dimension) for piece in pieces]
    counts, whole = [len(own) for own in positions], kernel.options.checkpoint is not None
    found = kernel.target.records(
        np.repeat(numbers(fits), counts), np.concatenate(positions), whole
    )
    for name, column in found.items():
        for piece, own in zip(pieces, np.split(column, np.cumsum(counts)[:-1]), strict=True):
            piece[name] = own.reshape(*piece["position"].shape[:2], *column.shape[1:]).copy()


def _endings(kernel: Kernel, plans: dict[FitState, Plan]) -> Iterator[Ending]:
    """Of fits whose chains are at their goal. Each of the others is given a further one."""
    ess, due = kernel.options.target_ess, {}
    for fit, plan in plans.items():
        chains, rows = fit.chains, fit.chains.rows()
        heaviest = getattr(chains.at.state, "heaviest", None)
        needed = proposals_needed(heaviest.log_ratio) if heaviest else 0.0
        if np.any(rows.get("diverging")) and plan.after(Failure.DIVERGED):
            yield Ending(fit, None, Failure.DIVERGED)
        elif not needed or needed <= (made := rows["evaluations"].sum()):
            due[fit] = rows
        elif ess is None or needed > plan.attempts[0].most_proposals:
            fit.outlier = chains.at.state.heaviest.position
            yield Ending(fit, None, Failure.HEAVY)
        else:
            chains.aim_at(rounded_up(chains.draws * needed / made))
            while needed > MOST_PROPOSALS and chains.at.goal > _ENOUGH_DRAWS:
                chains.thin_by(2)
    measured = measure_each(kernel.density, list(due.values()), kernel.target.resources.checkers)
    for (fit, rows), mixing in zip(due.items(), measured, strict=True):
        if ess is None or mixing.reaches(ess):
            if not kernel.has_heavy_tail(fit.chains.at.state):
                yield Ending(fit, mixing)
            elif ess and mixing.ess.min() < _LONGEST_DOUBT * ess:
                fit.chains.aim_at(rounded_up(1.25 * fit.chains.draws))
            else:
                yield Ending(fit, mixing, Failure.HEAVY)
            continue
        each = np.mean(rows.get("evaluations", 1)) / fit.chains.at.thin
        limits = (
            _most_iterations(plans[fit], ess, each),
            kernel.margin,
            kernel.most_growth,
            fit.density.record_size,
        )
        is_stuck = np.mean(rows.get("diverging", 0)) > 0.5
        least = plans[fit].attempts[0].least_yield * rows["position"][..., 0].size
        # Draws that a user has had, or that are half of what is wanted, are worth keeping.
        if mixing.ess.min() < min(least, ess / 2) and fit.delivered is None:
            yield Ending(fit, mixing, Failure.NARROW)
        elif is_stuck or not fit.chains.aim_further(mixing, ess, *limits):
            yield Ending(fit, mixing, Failure.SLOW)


def _most_iterations(plan: Plan, ess: int, evaluations: float) -> int:
    """For a kernel that makes so many `evaluations` in each."""
    attempt, longer = plan.attempts[0], max(ess / TARGET_ESS, 1)
    most = min(attempt.most_iterations, int(MOST_EVALUATIONS * longer / max(evaluations, 1)))
    patience = int(attempt.patience * longer)
    return patience if patience < most and plan.after(Failure.SLOW) else most


def _keep(fit: FitState) -> None:
    if fit.fitting.checkpoint:
        fit.fitting.checkpoint.keep(fit)


def _show(bar: Any, fit: FitState) -> None:
    """The time left is that until the next check."""
    at = fit.chains.at
    bar.total = at.done + fit.chains.iterations_left
    bar.set_description("warmup" if at.done < at.warmup else "sampling", refresh=False)
    bar.update(at.done - bar.n)
