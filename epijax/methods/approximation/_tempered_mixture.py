"""A population's mixture for the parameters that are far from normal, and a transport for the rest.

A small model may have no rest. In a large one, the hard parameters must be few, and the rest must
keep their shape as they follow them.
"""

from collections.abc import Sequence

import numpy as np

from epijax.methods._fit_state import Approximation, FitState, numbers
from epijax.methods.approximation._hard_parameters import (
    can_be_followed,
    followed,
    given,
    hard_parameters,
    is_small_and_plain,
    newton_step,
    reaches_all_modes,
    with_dependants,
)
from epijax.methods.approximation._scales import transports_at
from epijax.methods.checks._modes import coordinate_names
from epijax.program._search import search_deeply
from epijax.program._target import Target
from epijax.runtime._errors import listing
from epijax.runtime._vectorised import stack, take
from epijax.samplers.approximate._hard_part import Compression, HardPart, compression_for
from epijax.samplers.approximate._mixture import mixture_of
from epijax.samplers.approximate._population import learn, size_for
from epijax.samplers.approximate._reparametrisation import Bounds, Straightening
from epijax.samplers.approximate._transport import Transport, affine
from epijax.samplers.optimise._maxima import Maxima
from epijax.samplers.optimise._objective import completed, is_held

_MOST_TRIES = 3  # each with the parameters that the last one showed to depend on the hard ones
_MOST_OTHERS = 6  # high points that are no mode, and get a component too
_MOST_UNCOVERED = 0.25  # of the members; posteriors that were then sampled rightly left under 0.15
_KEPT_MEMBERS = 64  # from which chains start


def approximate(target: Target, fits: Sequence[FitState]) -> list[FitState]:
    """Gives the fits that a population cannot help, which keep the approximation that they have."""
    declined = []
    for fit in fits:
        if found := _approximation(target, fit):
            # It reaches all the known modes, so the doubts of the approximation before are gone.
            fit.approximation, fit.doubts = found, _doubts(fit, found)
        else:
            declined.append(fit)
    return declined


def _doubts(fit: FitState, found: Approximation) -> list[str]:
    """Chains may agree, and yet never go where so much of the population is out of their reach."""
    assert found.hard is not None
    if found.hard.population.uncovered <= _MOST_UNCOVERED:
        return []
    names = listing(coordinate_names(fit.density)[found.hard.index], 5)
    return [
        f"The posterior of {names} has more modes or thin ridges than the sampler could cover, so "
        "the draws may miss some. Give priors that rule some out, or fix one of those parameters."
    ]


def _approximation(target: Target, fit: FitState) -> Approximation | None:
    hard = hard_parameters(target, fit)
    for tries_left in reversed(range(_MOST_TRIES)):
        if hard.any() and not reaches_all_modes(target, fit, hard):
            hard = np.zeros(target.dimension, bool)
        is_few = 0 < hard.sum() < target.dimension / 3
        if is_small_and_plain(target, fit) and not (is_few and tries_left):
            hard = np.ones(target.dimension, bool)
        if not hard.any() or not (found := _learnt(target, fit, hard)):
            return None
        part, efficiency = found
        members = np.zeros((_KEPT_MEMBERS, target.dimension))
        members[:, hard] = part.compression.forward(part.population.points)[0]
        needed = (
            hard if hard.all() else with_dependants(target, fit, hard, members, part.newton_step)
        )
        if np.array_equal(needed, hard):
            rest = mixture_of([_transport_of_rest(target, fit, part.index)], [0.0], 1)
            return Approximation(rest, efficiency, np.float64(np.nan), part)
        hard = needed
    return None


def _learnt(target: Target, fit: FitState, hard: np.ndarray) -> tuple[HardPart, float] | None:
    """With the other parameters at their mode. Also gives the proposal's efficiency."""
    index, rng = np.flatnonzero(hard), fit.seeds.generator("moves")
    draws = fit.density.prior_draws(size_for(len(index)), fit.seeds, "population")
    draws = np.resize(draws[np.isfinite(draws[:, hard]).all(axis=1)], draws.shape)
    compression, others, step = compression_for(wide := draws[:, hard]), list[Maxima](), None
    if hard.all():
        joint = [mode for mode in fit.modes if not is_held(mode.axes).any()]
        fit.modes, others = search_deeply(target, fit.number, fit.screen, wide, joint, rng)
    # Others that stayed put would hold the members near the mode, and so seem not to matter.
    elif (
        can_be_followed(target, hard)
        and (with_dependants(target, fit, hard, draws, None) != hard).any()
    ):
        step = newton_step(fit.modes[0], hard)
    centre = fit.modes[0].position if fit.modes else fit.screen.centre

    def log_density(points: np.ndarray) -> np.ndarray:
        positions = np.tile(centre.astype(float), (len(points), 1))
        positions[:, index], log_jacobians = compression.forward(points)
        positions = followed(target, fit, positions, step)
        return target.log_density(numbers([fit]), positions[None])[0] + log_jacobians

    modes = [_compressed(x, index, compression) for x in [*fit.modes, *others[:_MOST_OTHERS]]]
    straightening = _straightening(take(fit.screen.bounds, index), compression)
    with np.errstate(invalid="ignore", over="ignore"):
        if not (found := learn(log_density, compression.inverse(wide), modes, straightening, rng)):
            return None
    population, efficiency = found
    population = population._replace(points=rng.choice(population.points, _KEPT_MEMBERS))
    return HardPart(index, compression, population, step), efficiency


def _straightening(bounds: Bounds, compression: Compression) -> Straightening:
    """A ridge runs straight into a bound, where the unconstrained coordinates bend it sharply."""
    between = np.isfinite(bounds.high - bounds.low) & (compression.widths == 0)
    is_positive = bounds.low >= 0
    return Straightening(
        bounds, between & is_positive, between & ~is_positive, np.ones(len(between))
    )


def _transport_of_rest(target: Target, fit: FitState, index: np.ndarray) -> Transport:
    """With the hard parameters held at the heaviest mode."""
    if len(index) == target.dimension:
        return affine(np.zeros(len(index)), np.ones(len(index)))
    top = stack([given(fit.modes[0], index)])
    return transports_at(target, [fit], top, np.setdiff1d(target.density.short_sites, index))[0][0]


def _compressed(mode: Maxima, index: np.ndarray, compression: Compression) -> Transport:
    """A mode's normal approximation, for the compressed points of these coordinates."""
    position, root = mode.position[index], mode._replace(axes=completed(mode.axes)[index]).cholesky
    slopes = np.hypot(compression.widths, position - compression.centres)
    root = root / np.where(compression.widths > 0, slopes, 1.0)[:, None]
    return affine(compression.inverse(position), root)
