"""A transport for each mode that follows the scales of any hierarchy, and shortens long tails."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from epijax.methods._fit_state import Approximation, FitState
from epijax.methods.approximation._coverage import adopt
from epijax.methods.approximation._importance import refined
from epijax.program._search import MOST_FOR_JOINT_SEARCH, find_conditional_modes
from epijax.program._target import Target
from epijax.runtime._vectorised import by_shape, put, stack, take, unstack
from epijax.samplers.approximate._hierarchy import following
from epijax.samplers.approximate._long_tails import long_tails, transformed_axes
from epijax.samplers.approximate._marginal import choose_scales, find_peak, log_marginal
from epijax.samplers.approximate._mixture import mixture_of
from epijax.samplers.approximate._non_centring import non_centring, unchanged
from epijax.samplers.approximate._reparametrisation import NonCentring
from epijax.samplers.approximate._transformed import transformed
from epijax.samplers.approximate._transport import Transport, affine
from epijax.samplers.optimise._maxima import Maxima
from epijax.samplers.optimise._modes import MOST_MODES

_MOST_CANDIDATES = 40  # for scales; each costs 32 gradients
# Each step of a chain works out every component's transport, so a large model has fewer.
_FEW_MODES = 4
_MANY_SCALES = 3  # in the prior; tables alone follow fewer, and then need no more compiling
_MOST_NON_CENTRED = 256  # parameters, as finding the prior's means costs d² evaluations


def approximate(target: Target, fits: Sequence[FitState]) -> None:
    """Search each fit with its scales held, and give it an approximation."""
    known = {fit.number: fit.modes for fit in fits if fit.recipe}
    searches = find_conditional_modes(target, {fit.number: fit.screen for fit in fits}, known)
    most = MOST_MODES if target.dimension <= MOST_FOR_JOINT_SEARCH else _FEW_MODES
    owners, maxima = list[FitState](), list[Maxima]()
    for fit in fits:
        adopt(fit, search := searches[fit.number])
        own = search.modes[:most] or ([search.highest] if search.highest else [])
        owners, maxima = owners + [fit] * len(own), maxima + own
        if len(search.modes) > most:
            fit.doubts.append(
                f"The posterior has at least {len(search.modes)} modes, and the draws cover the "
                f"{most} heaviest alone. Give priors that rule some of them out."
            )
        if not own:  # too large for a Hessian, so pilot runs must do all the work
            transport = affine(fit.screen.centre, np.minimum(fit.screen.units, 1.0) / 10)
            fit.approximation = Approximation(mixture_of([transport], [0.0], 1), 0.0, np.nan)
    if not owners:
        return

    transports, log_masses = transports_at(
        target, owners, stack(maxima), target.density.short_sites
    )
    mixtures = {}
    for fit in dict.fromkeys(owners):
        rows = [row for row, owner in enumerate(owners) if owner is fit]
        rows = [row for row in rows if log_masses[row] > -np.inf] or rows[:1]
        own_masses = np.nan_to_num(log_masses[rows], neginf=0.0)
        # Spare components cost as much as the others, but let a batch share its compiled code.
        size = 2 ** (len(rows) - 1).bit_length()
        mixtures[fit] = mixture_of([transports[row] for row in rows], own_masses, size)
    for group in by_shape(list(mixtures), mixtures.get):
        better = refined(target, group, [mixtures[fit] for fit in group], "scales")
        for fit, found in zip(group, better, strict=True):
            fit.approximation = found


def transports_at(
    target: Target, owners: list[FitState], maxima: Maxima, candidates: np.ndarray
) -> tuple[list[Transport], np.ndarray]:
    """For each mode, with the log of its mass. Its scales are among the `candidates`."""
    fits = np.array([fit.number for fit in owners])
    objective, units = target.objective(fits), np.minimum([fit.screen.units for fit in owners], 1e3)
    # In a funnel's neck effects must follow their mean exactly, as the scale's own table has it.
    means = np.array([fit.screen.means & fit.screen.scales.any() for fit in owners])
    scales, maxima = choose_scales(objective, maxima, candidates[:_MOST_CANDIDATES], means)
    peak = find_peak(objective, maxima, scales)

    def terms(fit: int, positions: np.ndarray) -> np.ndarray:
        return target.terms(np.array([fit]), positions[None])[0]

    effects = _non_centred(target, owners, peak.maxima.position, terms)
    if effects is not None:
        objective = transformed(objective, effects, effects.gains.any(axis=(1, 2)))
    each = zip(fits, unstack(peak.maxima), strict=True)
    tails = stack([long_tails(top, partial(terms, fit)) for fit, top in each])
    objective = transformed(objective, tails, tails.signs.any(axis=1))
    if len(rows := np.flatnonzero(tails.signs.any(axis=1))):
        start = take(peak.maxima, rows)
        start = start._replace(axes=transformed_axes(take(tails, rows), start.axes))
        put(peak, rows, find_peak(objective.for_rows(rows), start, take(scales, rows)))

    transports = following(objective, peak, scales, units)._replace(tails=tails, effects=effects)
    widths = np.where(scales.used, np.log(peak.spacing), 0.0).sum(axis=1)
    return unstack(transports), log_marginal(peak.maxima) + widths


def _non_centred(
    target: Target, owners: list[FitState], positions: np.ndarray, terms: Callable[..., np.ndarray]
) -> NonCentring | None:
    """A row for each mode. None if no mode needs it."""
    if target.dimension > _MOST_NON_CENTRED:
        return None
    in_vectors, found = np.setdiff1d(np.arange(target.dimension), target.density.scalars), []
    for fit, position in zip(owners, positions, strict=True):
        scales = np.flatnonzero(fit.screen.scales)
        effects = np.setdiff1d(in_vectors, scales)
        if len(scales) >= _MANY_SCALES and len(effects):
            found.append(non_centring(position, scales, effects, partial(terms, fit.number)))
        else:
            found.append(unchanged(position))
    return stack(found) if any(each.gains.any() for each in found) else None
