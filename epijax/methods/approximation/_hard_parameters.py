"""A population's mixture for the parameters that are far from normal, and a transport for the rest.

A small model may have no rest. In a large one, the hard parameters must be few, and the rest must
hardly depend on them.
"""

from collections.abc import Sequence

import numpy as np

from epijax.methods._fit_state import Approximation, FitState, numbers
from epijax.methods.approximation._coverage import uncovered
from epijax.methods.approximation._scales import transports_at
from epijax.program._search import search_deeply
from epijax.program._target import Target
from epijax.runtime._vectorised import stack
from epijax.samplers.approximate._hard_part import Compression, HardPart, compression_for
from epijax.samplers.approximate._mixture import from_standard, mixture_of
from epijax.samplers.approximate._population import learn, size_for
from epijax.samplers.approximate._transport import Transport, affine
from epijax.samplers.optimise._maxima import Maxima, holding
from epijax.samplers.optimise._objective import completed, is_held

MOST_HARD = 20  # parameters; with more, a population's components are mostly noise
_CURVED = 8.0  # nats lost at two standard deviations on both sides, where a normal loses 2
_APART = 2.0  # standard deviations between two modes, in a parameter that tells them apart
_MOST_SHARED = 0.3  # nats of mutual information, which cost about a third of the acceptance
_MOST_OTHERS = 6  # high points that are no mode, and get a component too
_KEPT_MEMBERS = 64  # from which chains start


def approximate(target: Target, fits: Sequence[FitState]) -> list[FitState]:
    """Gives the fits that a population cannot help, which keep the approximation that they have."""
    declined = []
    for fit in fits:
        hard = _hard_parameters(target, fit)
        # Other modes, or the far end of a ridge, may well involve the few that seem easy.
        if not 0 < hard.sum() < target.dimension / 3 and is_small_and_plain(target, fit):
            hard[:] = True
        if hard.any() and (found := _approximation(target, fit, np.flatnonzero(hard))):
            fit.approximation = found
        else:
            declined.append(fit)
    return declined


def is_small_and_plain(target: Target, fit: FitState) -> bool:
    """Whether a population may take all of its parameters. It would miss a funnel's neck."""
    return target.dimension <= MOST_HARD and not fit.screen.scales.any()


def _hard_parameters(target: Target, fit: FitState) -> np.ndarray:
    """A mask of those that a population is needed for. It is empty if none can help."""
    none = np.zeros(target.dimension, bool)
    if not fit.modes:
        return none
    top = fit.modes[0]
    sds, free = np.linalg.norm(top.axes, axis=1), ~is_held(top.axes)
    hard = _on_curves(target, fit, top) | _uncovered(target, fit)
    for other in fit.modes[1:]:
        widths = np.linalg.norm(other.axes, axis=1)
        hard |= np.abs(other.position - top.position) > _APART * np.minimum(sds, widths)
        hard |= np.maximum(sds, widths) > _APART * np.minimum(sds, widths)
    return _with_dependants(hard & free, top) if (hard & free).any() else none


def _on_curves(target: Target, fit: FitState, top: Maxima) -> np.ndarray:
    """Where the density falls steeply on both sides, though the others make up for the move."""
    sds = np.linalg.norm(top.axes, axis=1, keepdims=True)
    moves = 2 * top.covariance / np.where(sds > 0, sds, 1.0)
    sides = top.position + np.stack([moves, -moves])
    values = target.log_density(numbers([fit]), sides[None])[0]
    return ~(values > top.log_density - _CURVED).any(axis=0)


def _uncovered(target: Target, fit: FitState) -> np.ndarray:
    """Those that points of some mass needed to change to leave the approximation."""
    found = np.zeros(target.dimension, bool)
    for changed in sorted(uncovered(target, fit)[1], key=np.sum):
        if not (found & changed).any():
            found |= changed
    return found


def _with_dependants(hard: np.ndarray, top: Maxima) -> np.ndarray:
    """With the others that depend on them most, until the rest hardly do. Empty if too many."""
    axes, hard = completed(top.axes), hard.copy()
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    inverse = np.linalg.inv(axes)
    while hard.sum() <= MOST_HARD:
        # The volume of the hard ones alone, over their volume given the rest.
        spans, triangles = zip(*map(np.linalg.qr, (axes[hard].T, inverse[:, hard])), strict=True)
        if sum(np.linalg.slogdet(x)[1] for x in triangles) < _MOST_SHARED:
            return hard
        explained = np.linalg.norm(axes @ spans[0], axis=1)
        hard[np.argmax(np.where(hard, -1.0, explained))] = True
    return hard & False


def _approximation(target: Target, fit: FitState, index: np.ndarray) -> Approximation | None:
    rest = mixture_of([_transport_of_rest(target, fit, index)], [0.0], 1)
    origin = np.zeros(1, np.int32), np.zeros((1, target.dimension))
    [centre] = from_standard.each([(rest, *origin)])[0][0]
    wide = fit.density.prior_draws(size_for(len(index)), fit.seeds, "population")[:, index]
    wide = np.resize(wide[np.isfinite(wide).all(axis=1)], wide.shape)
    compression, others = compression_for(wide), list[Maxima]()
    if len(index) == target.dimension:
        fit.modes, others = search_deeply(target, fit.number, fit.screen, wide, fit.modes)

    def log_density(points: np.ndarray) -> np.ndarray:
        positions = np.tile(centre.astype(float), (len(points), 1))
        positions[:, index], log_jacobians = compression.forward(points)
        return target.log_density(numbers([fit]), positions[None])[0] + log_jacobians

    modes = [_compressed(mode, index, compression) for mode in [*fit.modes, *others[:_MOST_OTHERS]]]
    with np.errstate(invalid="ignore", over="ignore"):
        found = learn(log_density, compression.inverse(wide), modes, fit.seeds.generator("moves"))
    if found is None:
        return None
    population, efficiency = found
    members = fit.seeds.generator("members").choice(population.points, _KEPT_MEMBERS)
    hard = HardPart(index, compression, population._replace(points=members))
    return Approximation(rest, np.float64(efficiency), np.float64(np.nan), hard)


def _transport_of_rest(target: Target, fit: FitState, index: np.ndarray) -> Transport:
    """With the hard parameters held at the heaviest mode."""
    if len(index) == target.dimension:
        return affine(np.zeros(len(index)), np.ones(len(index)))
    top = stack(fit.modes[:1])
    for coordinate in index:
        top = top._replace(axes=holding(top.axes, np.array([coordinate])))
    candidates = np.setdiff1d(target.density.scalars, index)
    return transports_at(target, [fit], top, candidates)[0][0]


def _compressed(mode: Maxima, index: np.ndarray, compression: Compression) -> Transport:
    """A mode's normal approximation, for the compressed points of these coordinates."""
    position, root = mode.position[index], mode._replace(axes=mode.axes[index]).cholesky
    slopes = np.hypot(compression.widths, position - compression.centres)
    root = root / np.where(compression.widths > 0, slopes, 1.0)[:, None]
    return affine(compression.inverse(position), root)
