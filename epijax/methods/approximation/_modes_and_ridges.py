"""A Student-t for each mode, and for each branch of a ridge, fitted by importance sampling."""

from collections.abc import Sequence

import numpy as np

from epijax.methods._fit_state import Approximation, FitState, numbers
from epijax.methods.approximation._coverage import adopt
from epijax.methods.approximation._importance import refined
from epijax.program._search import find_modes
from epijax.program._target import Target
from epijax.program.search._tempered import temper
from epijax.runtime._vectorised import by_shape, stack, take, unstack
from epijax.samplers.approximate._mixture import Mixture, from_standard, mixture_of
from epijax.samplers.approximate._reparametrisation import Straightening
from epijax.samplers.approximate._ridges import ridge_probes, straightened, straightest
from epijax.samplers.approximate._transport import Transport, affine
from epijax.samplers.optimise._modes import MOST_MODES, sign_flips
from epijax.samplers.optimise._objective import spread

_CURVED = 0.6  # effective draws for each draw, under which straightening a ridge is tried
_WORTH_STRAIGHTENING = 1.3  # times as many effective draws, which is more than chance gives
_BRANCH_DEPTH = 8.0  # nats under the heaviest branch, from where another holds no mass
_UNSTRAIGHTENED = np.log(0.01)  # the weight of a component that reaches all choices of signs


def approximate(target: Target, fits: Sequence[FitState]) -> None:
    """Search each fit, and give it an approximation."""
    searches = find_modes(target, {fit.number: fit.screen for fit in fits})
    for fit in fits:
        adopt(fit, searches[fit.number])
    for fit in (guessed := [fit for fit in fits if fit.density.findings.proposals]):
        fit.approximation = Approximation(fit.density.findings.proposals[0], 0.0, np.nan)
    modeless = [fit for fit in fits if not fit.modes and fit not in guessed]
    screens, seeds = (
        {fit.number: getattr(fit, x) for fit in modeless} for x in ("screen", "seeds")
    )
    populations = temper(target, screens, seeds)
    for fit in modeless:
        found = populations.get(fit.number)
        fit.approximation = Approximation(
            found.mixture if found else laplace_mixture(fit), 0.0, np.nan
        )

    with_modes = [fit for fit in fits if fit.modes]
    laplace = {fit: laplace_mixture(fit) for fit in with_modes}
    for group in by_shape(with_modes, laplace.get):
        better = refined(target, group, [laplace[fit] for fit in group], "modes")
        for fit, approximation in zip(group, better, strict=True):
            fit.approximation = approximation
    if curved := [fit for fit in with_modes if fit.approximation.efficiency < _CURVED]:
        _straighten(target, curved, _WORTH_STRAIGHTENING)


def reconsider(target: Target, fits: Sequence[FitState]) -> None:
    """As `approximate`. One that has failed already is straightened, however good it seemed."""
    if new := [fit for fit in fits if not fit.recipe]:
        approximate(target, new)
    failed = [fit for fit in fits if fit.recipe and fit.modes and fit.chains]
    if plain := [fit for fit in failed if fit.approximation.mixture.transports.ridge is None]:
        _straighten(target, plain, 1 / _WORTH_STRAIGHTENING)


def in_full_shape(mixture: Mixture, fit: FitState, size: int) -> Mixture:
    """The same mixture with `size` components that can straighten, so one program serves all."""
    transports = unstack(mixture.transports)
    if mixture.transports.ridge is None:
        transports = [each._replace(ridge=no_straightening(fit)) for each in transports]
    return mixture_of(transports, mixture.log_weights, max(size, mixture.size))


def no_straightening(fit: FitState) -> Straightening:
    none = np.zeros(fit.density.dimension, bool)
    return Straightening(fit.screen.bounds, none, none, np.ones(len(none)))


def laplace_mixture(fit: FitState) -> Mixture:
    """With no mode, a rough guess from the prior's best draws, which a warm-up must mend."""
    if not fit.modes:
        best = fit.screen.best(20)
        widths = spread(best) if len(best) > 3 else fit.screen.units
        return mixture_of([affine(best[0], np.diag(widths))], [0.0], 1)
    transports = [affine(mode.position, mode.axes) for mode in fit.modes]
    size = 1 if len(transports) == 1 else MOST_MODES
    return mixture_of(transports, [mode.log_mass for mode in fit.modes], size)


def _straighten(target: Target, fits: list[FitState], gain: float) -> None:
    """Keep other coordinates for the fits in which they give `gain` times the effective draws."""
    tops, bounds = stack([fit.modes[0] for fit in fits]), stack([fit.screen.bounds for fit in fits])
    probes = ridge_probes(bounds, tops.position, tops.axes)
    outside = np.isnan(probes).any(axis=-1)
    values = np.where(outside, -np.inf, target.log_density(numbers(fits), np.nan_to_num(probes)))
    trials = {}
    for fit, own in zip(fits, values, strict=True):
        if np.any(choice := straightest(fit.screen.bounds, own)):
            modes = fit.modes[: MOST_MODES - 1]
            transports = straightened.each(
                [(fit.screen.bounds, *choice, x.position, x.axes) for x in modes]
            )
            trials[fit] = mixture_of(transports, [mode.log_mass for mode in modes], MOST_MODES)
    if not (fits := list(trials)):
        return
    first = refined(target, fits, list(trials.values()), "ridges")
    whole = _with_all_branches(target, fits, [each.mixture for each in first])
    for fit, found in zip(fits, refined(target, fits, whole, "branches"), strict=True):
        if found.efficiency > gain * fit.approximation.efficiency:
            fit.approximation = found


def _with_all_branches(
    target: Target, fits: list[FitState], mixtures: list[Mixture]
) -> list[Mixture]:
    """Copy the heaviest component to each choice of signs that is as good, and has none yet.

    Branches that meet at zero, as those of a ratio do, need not each have a mode.
    """
    whole = []
    for fit, mixture in zip(fits, mixtures, strict=True):
        used = np.flatnonzero(mixture.weights)
        transports, log_weights = unstack(take(mixture.transports, used)), mixture.log_weights[used]
        ridge = (heaviest := transports[log_weights.argmax()]).ridge
        flips = sign_flips(tuple(ridge.logged & (ridge.bounds.low < 0) & (ridge.bounds.high > 0)))
        if len(flips):
            taken = {tuple(each.ridge.signs * flips.any(axis=0)) for each in transports}
            signs = [
                x
                for x in np.where(flips, -1, 1) * ridge.signs
                if tuple(x * flips.any(axis=0)) not in taken
            ]
            copies = [heaviest._replace(ridge=ridge._replace(signs=x)) for x in signs]
            own, *others = _at_centres(target, fit, [heaviest, *copies])
            good = [
                x for x, value in zip(copies, others, strict=True) if value > own - _BRANCH_DEPTH
            ]
            good = good[: MOST_MODES - 1 - len(used)]
            plain = take(fit.approximation.mixture.transports, 0)._replace(
                ridge=no_straightening(fit)
            )
            transports += [*good, plain]
            log_weights = np.r_[log_weights, np.full(len(good), log_weights.max()), _UNSTRAIGHTENED]
        whole.append(mixture_of(transports, log_weights, MOST_MODES))
    return whole


def _at_centres(target: Target, fit: FitState, transports: list[Transport]) -> np.ndarray:
    """The log density at the centre of each, in its own coordinates."""
    centre = np.zeros(1, np.int32), np.zeros((1, target.dimension))
    rows = [(mixture_of([each], [0.0], 1), *centre) for each in transports]
    positions, log_jacobians = stack(from_standard.each(rows))
    return (target.log_density(np.full(len(rows), fit.number), positions) + log_jacobians)[:, 0]
