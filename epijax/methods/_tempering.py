"""A model's posterior and evidence by tempered SMC."""

import math

import numpy as np

from epijax.methods._fit_state import FitState, timing
from epijax.methods._pipeline import BatchMethod, Results, approximate
from epijax.methods.approximation._modes_and_ridges import in_full_shape, no_straightening
from epijax.methods.checks._modes import visits
from epijax.program._likelihood import Traits
from epijax.program._method import Draws, shared_counts
from epijax.program._target import Target
from epijax.runtime._errors import ModelError, check_count, listing
from epijax.runtime._progress import progress_bar
from epijax.runtime._vectorised import take
from epijax.samplers._smc import SMCResult, tempered_smc

_PARTICLES = 1000
_MOST_MEMORY = 0.3
_MOST_ERROR = 0.5  # of the log evidence


class SMC(BatchMethod):
    """`draws` is the number of particles in a run, and `chains` the number of runs."""

    name, unused = "smc", ("warmup", "ess", "start", "thin", "checkpoint")

    def refuses(self, traits: Traits) -> str | None:
        exact = 'sampler="smc" needs an exact likelihood, not an estimate. Use sampler="auto".'
        return exact if traits.random else None

    def _finish(self, target: Target, fits: list[FitState]) -> Results:
        density = target.density
        if draws := fits[0].fitting.options.draws:
            check_count("draws", draws, least=20 + 10 * density.dimension)
        if improper := density.sites.improper:
            raise ModelError(
                f'sampler="smc" starts from the prior, which is improper for {listing(improper)}, '
                'so there is no evidence either. Give a proper prior, or use sampler="auto".'
            )
        approximate(target, fits, "modes")
        for fit in fits:
            outcome: Draws | ModelError
            try:
                with timing([fit], "sampling"):
                    outcome = _temper(target, fit)
            except ModelError as error:
                outcome = error
            yield fit.number, outcome


def _temper(target: Target, fit: FitState) -> Draws:
    options, evaluations, failures = fit.fitting.options, 0, 0
    shape = options.chains, options.draws or max(_PARTICLES, 40 * target.dimension)
    known = in_full_shape(fit.approximation.mixture, fit, 1)
    ridge = take(known.transports.ridge, known.log_weights.argmax())
    if not fit.modes:  # then it knows nothing that tempering will not find
        ridge = no_straightening(fit)

    def evaluate(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal evaluations, failures
        prior, log_jacobian, likelihood = target.terms(np.array([fit.number]), positions[None])[0].T
        evaluations += len(positions)
        failures += int(np.isnan(likelihood).sum())
        return prior + log_jacobian, likelihood

    prior = fit.density.prior_draws(math.prod(shape), fit.seeds, "smc prior").reshape(*shape, -1)
    with progress_bar(options.progress, "temperatures") as bar, np.errstate(invalid="ignore"):
        given = evaluate, prior, ridge, fit.seeds.generator("smc")
        result = tempered_smc(*given, known=known if fit.modes else None, report=bar.update)

    attrs = {
        "sampler_description": "adaptive tempered SMC",
        "log_evidence": result.log_evidence,
        "log_evidence_error": result.log_evidence_error,
        "temperatures": max(result.temperatures),
        "failed_evaluations": failures,
    }
    rows = {
        "position": result.positions,
        "mode": visits(fit.approximation, result.positions).labels,
        **shared_counts(shape, evaluations, failures),
    }
    return Draws(rows, attrs, _problems(result))


def _problems(result: SMCResult) -> list[str]:
    problems = []
    if result.memory > _MOST_MEMORY:
        problems.append(
            "SMC's moves mixed slowly, so the particles may not cover the posterior. Try more "
            "`draws`, tighter priors, or fewer parameters."
        )
    if math.isnan(result.log_evidence_error):
        problems.append("One run cannot tell the error of this log evidence. Use more `chains`.")
    elif result.log_evidence_error > _MOST_ERROR:
        problems.append(
            f"The log evidence has a standard error of {result.log_evidence_error:.2g}. Try more "
            "`draws`."
        )
    return problems
