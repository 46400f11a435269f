"""Splitting, adding and dropping the affine components of a mixture as it is fitted to points."""

from collections.abc import Sequence

import numpy as np

from epijax.runtime._vectorised import take, unstack
from epijax.samplers.approximate._importance import refit
from epijax.samplers.approximate._mixture import Mixture, mixture_of, to_standard
from epijax.samplers.approximate._transport import Transport

_LIGHTEST = 0.001  # a component with less of the weight stands for one or two points
_FIRST_WEIGHT = 0.02  # of a new one, which then gets some tens of proposals in a round
_SPLIT = 0.7  # standard deviations from a component's centre to those of its two halves
_EM_STEPS = 3
_FITTED_POINTS = 4096


def refitted(
    mixture: Mixture,
    points: np.ndarray,
    log_weights: np.ndarray,
    size: int,
    rng: np.random.Generator,
    spare: int = 0,
) -> Mixture:
    """With its heaviest components split, or its lightest dropped, to leave `spare` places."""
    transports, log_masses = _heaviest(mixture, size - spare)
    for k in range(min(size - spare - len(transports), len(transports))):
        direction, (mean, root, *_) = rng.normal(size=points.shape[1]), transports[k]
        offset = _SPLIT * root @ direction / np.linalg.norm(direction)
        transports.append(transports[k]._replace(mean=mean + offset))
        transports[k] = transports[k]._replace(mean=mean - offset)
        log_masses[k] -= np.log(2)
        log_masses.append(log_masses[k])
    mixture = mixture_of(transports, log_masses, size)
    for _ in range(_EM_STEPS):
        [(mixture, _)] = refit.each([(mixture, points, log_weights)], rarest=_LIGHTEST / 2)
    return mixture


def fitted_to(mixture: Mixture, points: np.ndarray) -> Mixture:
    """The same components, moved to suit points of equal weight."""
    some = points[np.linspace(0, len(points) - 1, _FITTED_POINTS).astype(int)]
    for _ in range(2 * _EM_STEPS):
        [(mixture, _)] = refit.each([(mixture, some, np.zeros(len(some)))], rarest=_LIGHTEST / 2)
    return mixture


def with_component_at(mixture: Mixture, point: np.ndarray) -> Mixture:
    """It has the shape of the nearest one, and takes a spare place."""
    [([nearest], _)] = to_standard.each([(mixture, point[None])])
    transports, log_masses = _heaviest(mixture, mixture.size - 1)
    new = take(mixture.transports, nearest)._replace(mean=point)
    return mixture_of([*transports, new], [*log_masses, np.log(_FIRST_WEIGHT)], mixture.size)


def joined(mixtures: Sequence[Mixture], size: int) -> Mixture:
    """In equal parts."""
    transports, log_masses = zip(*(_heaviest(x, x.size) for x in mixtures), strict=True)
    return mixture_of([x for own in transports for x in own], np.concatenate(log_masses), size)


def _heaviest(mixture: Mixture, most: int) -> tuple[list[Transport], list[float]]:
    kept = np.argsort(-mixture.weights)[:most]
    kept = kept[mixture.weights[kept] > _LIGHTEST]
    return unstack(take(mixture.transports, kept)), list(mixture.log_weights[kept])
