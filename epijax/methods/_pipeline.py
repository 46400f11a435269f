"""The four stages of every MCMC fit: search, approximate, sample and check.

One fit is a batch of one. Fits that fail an attempt go on together to the next that can cure them.
"""

import importlib
import sys
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epijax.methods import _runner
from epijax.methods._chains import Chains, Progress
from epijax.methods._fit_state import FitState, numbers, timing
from epijax.methods._plan import RECIPES, Attempt, Failure, Plan, plans_for
from epijax.methods.approximation._coverage import note_outliers
from epijax.methods.approximation._starts import given_positions
from epijax.methods.checks._modes import (
    coordinate_names,
    crossing_problems,
    describe_mixture,
    visits,
)
from epijax.methods.kernels._foreign import random_refusal
from epijax.methods.kernels._kernel import Kernel
from epijax.program._density import Density
from epijax.program._likelihood import Traits
from epijax.program._method import Draws, Fitting, Method
from epijax.program._target import Target
from epijax.program.search._screening import screen
from epijax.runtime._errors import EpijaxError, ModelError, listing
from epijax.runtime._imports import collector_paused
from epijax.runtime._progress import progress_bar
from epijax.runtime._vectorised import by_shape, take

Results = Iterator[tuple[int, Draws | Exception]]


class BatchMethod(Method):
    """One that takes all the fits of a batch through each stage together."""

    def run(self, density: Density, fitting: Fitting) -> Draws:
        [(_, outcome)] = self.run_many([density], [fitting])
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def run_many(self, densities: Sequence[Density], fittings: Sequence[Fitting]) -> Results:
        fits = [FitState(k, *own) for k, own in enumerate(zip(densities, fittings, strict=True))]
        with timing(fits, "compile"):
            target = Target(densities, fittings[0].resources)
            target.prepare()
            # XLA compiles in other threads, so this import costs no time here.
            with collector_paused():
                importlib.import_module("arviz_stats.base")
        with timing(fits, "search"):
            screens = screen(target, numbers(fits), [fit.seeds for fit in fits])
        for fit, found in zip(fits, screens, strict=True):
            if isinstance(found, Exception):
                yield fit.number, found
            else:
                fit.screen = found
        if fits := [fit for fit in fits if fit.screen is not None]:
            yield from self._finish(target, fits)

    @abstractmethod
    def _finish(self, target: Target, fits: list[FitState]) -> Results:
        """For fits whose prior draws have been screened."""


def approximate(target: Target, fits: Sequence[FitState], recipe: str) -> None:
    """For those that have no approximation of this kind yet."""
    if recipe == "population":  # which needs the modes
        approximate(target, [fit for fit in fits if not fit.recipe], "scales")
    if fits := [fit for fit in fits if fit.recipe != recipe]:
        with (
            timing(fits, "search"),
            progress_bar(fits[0].fitting.options.progress, "search") as bar,
            target.reporting(bar.update),
        ):
            declined = RECIPES[recipe](target, fits) or ()
            fits = [fit for fit in fits if fit not in declined]
            note_outliers(target, fits)
        for fit in fits:
            fit.recipe = recipe


class MCMC(BatchMethod):
    """`sampler` is "auto", "dram", "nuts", or a function from a model to a NumPyro kernel."""

    name = "mcmc"

    def __init__(self, sampler: Any) -> None:
        self._sampler = sampler

    def refuses(self, traits: Traits) -> str | None:
        return random_refusal("NUTS") if traits.random and self._sampler == "nuts" else None

    def _finish(self, target: Target, fits: list[FitState]) -> Results:
        if target.density.traits.random and fits[0].fitting.options.target_acceptance:
            raise EpijaxError(
                "`target_acceptance` is for NUTS, which cannot sample this model: its likelihood "
                "is a random estimate. Leave it out."
            )
        with timing(fits, "search"):
            plans = dict(zip(fits, plans_for(target, fits, self._sampler), strict=True))
        for fit in fits:
            if checkpoint := fit.fitting.checkpoint:
                plans[fit] = checkpoint.resume(fit, plans[fit])
        while plans:
            # The longest plan has the earliest attempt, whose failures can then join the others.
            attempt = max((plan.attempts for plan in plans.values()), key=len)[0]
            due = {fit: plan for fit, plan in plans.items() if plan.attempts[0] is attempt}
            for fit, outcome in self._attempted(target, attempt, due):
                if isinstance(outcome, Plan):
                    plans[fit] = outcome
                else:
                    del plans[fit]
                    yield fit.number, outcome
                    fit.release()

    def _attempted(
        self, target: Target, attempt: Attempt, plans: dict[FitState, Plan]
    ) -> Iterator[tuple[FitState, Draws | Plan | Exception]]:
        """Each fit's draws, or what is left of its plan, or its own error."""

        def next_plan(fit: FitState, failure: Failure | None) -> Plan | None:
            if failure and (rest := plans[fit].after(failure)):
                fit.attempts.append(f"{attempt.name}: {failure.value}")
                if failure is not Failure.DIVERGED:  # then the earlier draws are in doubt too
                    fit.delivered = None
                return rest
            return None

        approximate(target, list(plans), attempt.recipe)
        positions = {}
        for fit in plans:
            if fit.recipe != attempt.recipe:  # then this attempt is not for such a posterior
                yield fit, plans[fit].after(Failure.ROUGH) or _no_attempt_left(fit)
                continue
            if _is_rough(fit, attempt) and (rest := next_plan(fit, Failure.ROUGH)):
                yield fit, rest
                continue
            try:
                positions[fit] = None if fit.fitting.options.start is None else given_positions(fit)
            except EpijaxError as error:
                yield fit, error
        for group in by_shape(list(positions), lambda fit: fit.approximation):
            with timing(group, "compile"):
                kernel = attempt.kernel(target, group[0].fitting.options)
            with timing(group, "warmup"):
                _start(kernel, attempt, {fit: positions[fit] for fit in group})
            for ending in _runner.run(kernel, {fit: plans[fit] for fit in group}):
                yield (
                    ending.fit,
                    next_plan(ending.fit, ending.failure) or self._draws(kernel, ending),
                )

    def _draws(self, kernel: Kernel, ending: _runner.Ending) -> Draws:
        fit, chains, problems = ending.fit, ending.fit.chains, list(ending.fit.doubts)
        rows = chains.rows()
        seen = visits(fit.approximation, rows["position"])
        if ending.interrupted:
            advice = (
                "Run it again to go on."
                if fit.fitting.checkpoint
                else "A `checkpoint` lets a fit go on."
            )
            problems.append(
                f"The fit was interrupted after {chains.draws} draws of each chain. {advice}"
            )
        # A population that has not mixed is in fragments, which are no evidence of modes.
        if fit.approximation.hard and ending.failure:
            seen = seen._replace(labels=0 * seen.labels)
        else:
            problems += crossing_problems(
                fit.density, fit.approximation, seen, self._sampler == "auto"
            )
        how = "was interrupted" if ending.interrupted else "gave these draws"
        attrs = {
            "sampler": kernel.name,
            "sampler_description": kernel.description + _where(fit) * kernel.uses_mixture,
            "attempts": "\n".join([*fit.attempts, f"{chains.attempt}: {how}"]),
            "warmup": chains.at.warmup,
            "thin": chains.at.thin,
            "interrupted": int(ending.interrupted),
            "failed_evaluations": chains.at.warmup_failures + int(np.sum(rows.get("failures", 0))),
            **kernel.attrs(chains.at.state),
        }
        return Draws(rows | {"mode": seen.labels}, attrs, problems, ending.mixing)


def _where(fit: FitState) -> str:
    """What the approximation shows of the posterior, as the end of a description."""
    mixture, hard = fit.approximation.mixture, fit.approximation.hard
    if hard and len(hard.index) < fit.density.dimension:
        return f", for {listing(coordinate_names(fit.density)[hard.index], 5)}"
    if not (shape := describe_mixture(fit.density, mixture)):
        return ""
    if fit.modes:
        return f", on {shape}"
    if (ridge := take(mixture.transports, 0).ridge) is None:  # its components are only for shape
        return ""
    scale = "logarithms" if ridge.logged.any() else "values"
    return f", in the parameters' {scale}"


def _no_attempt_left(fit: FitState) -> EpijaxError:
    return ModelError(
        f"No sampler suits this posterior ({'; '.join(fit.attempts)}), and NUTS needs a gradient, "
        'which JAX cannot take of this model. Use sampler="dram".'
    )


def _is_rough(fit: FitState, attempt: Attempt) -> bool:
    """A stored attempt goes on whatever its approximation, so that its draws are kept."""
    is_stored = fit.fitting.checkpoint and fit.fitting.checkpoint.waiting
    misses_mass = attempt.needs_cover and not fit.is_covered
    return not is_stored and (
        misses_mass or fit.approximation.efficiency < attempt.least_efficiency
    )


def _start(kernel: Kernel, attempt: Attempt, positions: dict[FitState, np.ndarray | None]) -> None:
    """Give each fit its chains, from its checkpoint where that holds them."""
    options, fresh, stored = kernel.options, {}, {}
    if options.progress and options.sampler == "auto":
        [fit] = positions
        reason = f" ({fit.attempts[-1]})" if fit.attempts else ""
        print(f"Sampling by {kernel.description}{reason}.", file=sys.stderr)
    for fit, given in positions.items():
        checkpoint = fit.fitting.checkpoint
        stored[fit] = at = checkpoint.progress(kernel.blank()) if checkpoint else None
        if at is None or at.state is None:
            fresh[fit] = at.pieces[-1]["position"][:, -1] if at and at.pieces else given
        if at and at.pieces and (at.state is None or not at.goal):
            fit.delivered = at
        if at and options.progress:
            print(f"Resuming from iteration {at.done:,}.", file=sys.stderr)
    states = dict(zip(fresh, kernel.start(list(fresh), list(fresh.values())), strict=True))
    for fit, at in stored.items():
        if at is None or fit in states:
            at = at or fit.delivered
            # Chains that take over another's draws get random numbers of their own.
            keys = fit.seeds.keys(
                f"chains of {attempt.name} from {at.done if at else 0}", options.chains
            )
            first = Progress(states[fit], keys, kernel.warmup, at.thin if at else options.thin)
            at = first._replace(pieces=at.pieces, totals=at.totals) if at else first
        fit.chains = Chains(attempt.name, kernel.name, at)
        if fit.fitting.checkpoint:
            fit.fitting.checkpoint.begin(fit)
