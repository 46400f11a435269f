"""The plan of a fit: its attempts, cheapest first, and all that decides between them."""

from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from epijax.methods._fit_state import Approximation, FitState
from epijax.methods.approximation import (
    _modes_and_ridges,
    _pilot_filters,
    _scales,
    _tempered_mixture,
)
from epijax.methods.approximation._coverage import TELLING
from epijax.methods.approximation._hard_parameters import is_small_and_plain
from epijax.methods.kernels._dram import DRAM, MixtureDRAM
from epijax.methods.kernels._foreign import Foreign, bound_model
from epijax.methods.kernels._importance import Importance
from epijax.methods.kernels._independence import Independence
from epijax.methods.kernels._kernel import Kernel
from epijax.methods.kernels._mixture_metropolis import MixtureMetropolis
from epijax.methods.kernels._nuts import FIRST_ACCEPTANCE, NUTS
from epijax.program._density import Density
from epijax.program._method import TARGET_ESS, Options
from epijax.program._target import Target
from epijax.runtime import _devices
from epijax.runtime._errors import EpijaxError
from epijax.samplers.approximate._adaptive import MOST_PARAMETERS
from epijax.samplers.kernels._dram import DRAMSettings

_MOST_FOR_INDEPENDENCE = 128  # parameters; with more, no approximation has been seen to suffice
MOST_PROPOSALS = 15_000  # for a weight of 50; posteriors that are covered seldom show over 30
# For a weight of 250. They take a few seconds, and compiling NUTS, which comes next, takes more.
_MOST_PROPOSALS_BEFORE_NUTS = 75_000
# By one chain of one attempt. Trees of NUTS that need more are a sign of a model to be mended.
MOST_EVALUATIONS = 1_000_000
# Effective draws for each draw. With fewer, the first check has used a sixth of a fit's draws or
# less, and a metric that is learnt from them was up to four times as fast.
_LEAST_NUTS_YIELD = 0.12
_LEAST_IMPORTANCE_YIELD = 0.1  # the same; weights like the pilot's give over 0.25
_MOST_WORK = 4e9  # steps of one particle, for a chain of particle MCMC: a few minutes of one core

# Each gives its fits an approximation, and returns those for which it has none, if any.
RECIPES: dict[str, Callable[[Target, list[FitState]], list[FitState] | None]] = {
    "modes": _modes_and_ridges.approximate,
    "ridges": _modes_and_ridges.reconsider,
    "scales": _scales.approximate,
    "population": _tempered_mixture.approximate,
    "pilot filters": _pilot_filters.approximate,
    "more pilot filters": _pilot_filters.again,
}


class Failure(Enum):
    """Why an attempt ends without an answer."""

    ROUGH = "the approximation was too rough for it"
    HEAVY = "a position had too great an importance weight"
    SLOW = "its chains mixed slowly"
    DIVERGED = "draws diverged"
    NARROW = "its metric or proposal was too narrow"


_POOR_APPROXIMATION = frozenset({Failure.ROUGH, Failure.HEAVY, Failure.SLOW})


class Attempt(NamedTuple):
    name: str  # which checkpoints store
    recipe: str  # of its approximation
    kernel: Callable[[Target, Options], Kernel]
    most_iterations: int  # of a chain after warm-up, where the fit decides how long to run
    cures: frozenset[Failure] = _POOR_APPROXIMATION  # of the attempt before
    least_efficiency: float = 0.0  # of importance sampling, under which it is passed over
    needs_gradient: bool = False  # itself, or for the attempt that it may have to hand on to
    needs_cover: bool = False  # passed over where notable mass is known to lie outside its reach
    sampler: str = ""  # its kernel's name
    # As `most_iterations`, where a later attempt could take over. It is for an ESS of 1,000, and
    # grows with a larger one.
    patience: int = 20_000
    least_yield: float = 0.0  # the ESS for each draw, under which it gives way at any check
    most_proposals: int = MOST_PROPOSALS  # that it makes to outweigh one of great weight


class Plan(NamedTuple):
    """The attempts that are left to a fit, of which the first is under way."""

    density: Density
    attempts: Sequence[Attempt]

    def after(self, failure: Failure) -> "Plan | None":
        """From the next attempt that can cure this failure, if there is one."""
        for number, attempt in enumerate(self.attempts[1:], start=1):
            # A gradient is traced only now, as most small fits never need one.
            if failure in attempt.cures and (not attempt.needs_gradient or self.density.gradient):
                return self._replace(attempts=self.attempts[number:])
        return None


# With a lower efficiency, weights that are too great nearly always turn up later.
_INDEPENDENCE = Attempt(
    "independence",
    "modes",
    Independence,
    100_000,
    least_efficiency=0.25,
    needs_cover=True,
    patience=2000,
)
# With a lower efficiency, the pilot has too few effective draws to tell that it has found the mass.
_IMPORTANCE = Attempt(
    "importance sampling",
    "pilot filters",
    Importance,
    100_000,
    least_efficiency=0.02,
    patience=5000,
)
_MIXTURE_DRAM = Attempt("DRAM on a mixture", "ridges", MixtureDRAM, 100_000, sampler="dram")
# Each iteration is a dozen moves, so the budget of evaluations ends it first.
_POPULATION = Attempt(
    "population", "population", MixtureMetropolis, 75_000, sampler="mixture", patience=5000
)


def proposals_needed(log_weight: float) -> float:
    """For an importance weight of so much over the mean one. Up to 10, it says nothing of a tail.

    The mass that no proposal has reached is of the order of the greatest weight's share. So that
    share is held to a third of 1%. Where a ridge goes on beyond the proposals, each longer run
    meets a greater weight, and never gets there.
    """
    return 0.0 if log_weight <= TELLING else 300 * np.exp(min(log_weight, 100))


def first_draws(ess: int, parameters: int, approximation: Approximation) -> float:
    """Of all chains, before the first check. They are nearly independent, and checks are dear."""
    # With so many, the largest R-hat of chains that have converged passes nine times in ten.
    for_rhat = 650 + 170 * np.log(parameters)
    draws = max(1.5 * min(ess, TARGET_ESS), for_rhat)
    # Three times as many put the share of a mode within about 1%.
    draws *= 3 if np.count_nonzero(approximation.parts.weights) > 1 else 1
    # A chain stays for tens of iterations where a population is not covered. So many draws hold
    # enough of those visits for their share to be within about 1%, and for the ESS to see them.
    hard = approximation.hard
    return (
        max(draws, 300 * min(ess, TARGET_ESS) * min(hard.population.uncovered, 0.1))
        if hard
        else draws
    )


def plans_for(target: Target, fits: Sequence[FitState], sampler: Any) -> list[Plan]:
    """For each fit. Those of one kind share their attempts, and so go through them together."""
    density, options = target.density, fits[0].fitting.options
    if callable(sampler):
        attempts = [_given_kernel(density, sampler)]
    elif sampler == "dram":
        kernel = partial(DRAM, settings=DRAMSettings())
        attempts = [Attempt("DRAM", "modes", kernel, _most_for_dram(density), sampler="dram")]
    elif sampler == "nuts" or options.target_acceptance:
        attempts = _nuts(target, options, splits=sampler == "auto")
    elif density.traits.random:
        # Importance sampling has no use for a start.
        weighs = target.dimension <= MOST_PARAMETERS and options.start is None
        mcmc = _MIXTURE_DRAM._replace(most_iterations=_most_for_dram(density))
        attempts = [*_importance_sampling(), mcmc] if weighs else [mcmc]
    else:
        plain, hierarchy = _default_attempts(target, options)
        return [Plan(density, plain if is_small_and_plain(target, x) else hierarchy) for x in fits]
    return [Plan(density, attempts)] * len(fits)


def _importance_sampling() -> list[Attempt]:
    """A weight that dwarfs the others shows where the proposal is too thin, so it is tried anew."""
    second = _IMPORTANCE._replace(
        name="importance sampling, widened",
        recipe="more pilot filters",
        cures=frozenset({Failure.NARROW, Failure.HEAVY}),
    )
    return [_IMPORTANCE._replace(least_yield=_LEAST_IMPORTANCE_YIELD), second]


def _default_attempts(target: Target, options: Options) -> tuple[list[Attempt], list[Attempt]]:
    """For a small model with no scales, and for any other."""
    # Where a gradient is compiled already, the later attempts beat DRAM from a poor start.
    least = 0.0 if target.differenced else 0.03
    dram = _MIXTURE_DRAM._replace(least_efficiency=least, needs_cover=True)
    first, middle = [_INDEPENDENCE, dram], _independence_along_scales(target)
    nuts, *retries = _nuts(target, options, splits=True)
    # NUTS would see less of a small posterior than a population that has mixed slowly.
    plain = [
        *first,
        *middle,
        _POPULATION,
        nuts._replace(cures=frozenset({Failure.ROUGH})),
        *retries,
    ]
    # DRAM copes with a very small hierarchy, and spares it the compiling of a gradient.
    first = first if target.differenced else []
    return plain, [*first, *middle, _POPULATION._replace(needs_gradient=True), nuts, *retries]


def _independence_along_scales(target: Target) -> list[Attempt]:
    attempt = _INDEPENDENCE._replace(
        name="independence along the scales",
        recipe="scales",
        needs_gradient=True,
        most_proposals=_MOST_PROPOSALS_BEFORE_NUTS,
    )
    return [attempt] if target.dimension <= _MOST_FOR_INDEPENDENCE else []


def _nuts(target: Target, options: Options, splits: bool) -> list[Attempt]:
    """Smaller steps cure divergences, unless the user has fixed their size."""

    def attempt(name: str, acceptance: float, fixed_steps: bool = False) -> Attempt:
        kernel = partial(NUTS, acceptance=acceptance, splits=splits, fixed_steps=fixed_steps)
        return Attempt(name, "scales", kernel, 10_000, needs_gradient=True, sampler="nuts")

    first = options.target_acceptance or FIRST_ACCEPTANCE
    attempts, retries = [attempt("NUTS", first)], list[Attempt]()
    density, chains = target.density, len(target.densities) * options.chains
    if density.solves and _devices.is_filled_by(chains, density.terms.width):
        # Adaptive solves would wait for each other. A fixed step that is too long diverges.
        retries = attempts
        attempts = [attempt("NUTS with fixed solver steps", first, fixed_steps=True)]
    if options.warmup != 0 and options.target_ess:
        attempts = [
            attempts[0]._replace(least_yield=_LEAST_NUTS_YIELD),
            attempts[0]._replace(
                name=f"{attempts[0].name}, widened", cures=frozenset({Failure.NARROW})
            ),
        ]
    if options.target_acceptance is None and options.warmup != 0:
        retries += [attempt(f"NUTS at {acceptance}", acceptance) for acceptance in (0.95, 0.99)]
    return attempts + [retry._replace(cures=frozenset({Failure.DIVERGED})) for retry in retries]


def _given_kernel(density: Density, sampler: Callable[..., Any]) -> Attempt:
    model = bound_model(density)
    kernel = sampler(model)
    if isinstance(getattr(kernel, "settings", None), DRAMSettings):
        # Our own loop takes only the settings.
        if kernel.model is not model:
            raise EpijaxError(
                "`sampler` must build DRAM on the model that it is given, unchanged. Wrap the "
                "model before you pass it to `fit`."
            )
        ours = partial(DRAM, settings=kernel.settings, covariance=kernel.covariance)
        return Attempt("DRAM", "modes", ours, _most_for_dram(density), sampler="dram")
    if not isinstance(kernel, MCMCKernel):
        raise EpijaxError(f"`sampler` returned {kernel!r}, which is no NumPyro MCMC kernel.")
    name = type(kernel).__name__
    return Attempt(name, "modes", partial(Foreign, kernel=kernel), 50_000, sampler=name)


def _most_for_dram(density: Density) -> int:
    return int(np.clip(_MOST_WORK / max(density.traits.work, 1), 2000, 100_000))
