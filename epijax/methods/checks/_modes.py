"""The mode of each draw, and whether the chains' visits match the modes' weights."""

from typing import NamedTuple

import numpy as np

from epijax.methods._fit_state import Approximation
from epijax.methods.approximation._coverage import NOTABLE_MASS
from epijax.methods.checks._valleys import split_at_valleys
from epijax.program._density import Density
from epijax.program._sites import element_names
from epijax.runtime._errors import listing
from epijax.runtime._limits import MOST_EXAMINED
from epijax.runtime._vectorised import take
from epijax.samplers.approximate._components import fitted_to
from epijax.samplers.approximate._mixture import Mixture, from_standard, in_blocks, memberships_of

# Two equal bells share this much when their centres are 4.4 standard deviations apart.
_LEAST_OVERLAP = 0.02
_LIGHT, _LEAST_LIGHT_OVERLAP = 0.05, 1e-5
_LEAST_NARROWING = 2.0  # a parameter's sd over its sd given the others, for it to be on a ridge


def describe_mixture(density: Density, mixture: Mixture) -> str:
    """Such as "a ridge in `gamma` and `kappa` with 2 branches". Empty for one plain mode."""
    used = np.flatnonzero(mixture.weights)
    ridge = (heaviest := take(mixture.transports, mixture.log_weights.argmax())).ridge
    if ridge is None or not (straightened := ridge.logged | ridge.linear).any():
        return f"{len(used)} modes" if len(used) > 1 else ""
    names, own = coordinate_names(density), take(mixture.transports.ridge, used)
    narrowing = np.linalg.norm(heaviest.root, axis=1) * np.linalg.norm(
        heaviest.inverse_root, axis=0
    )
    if not (on_ridge := straightened & (narrowing > _LEAST_NARROWING)).any():
        return f"a far from normal shape in {listing(names[straightened], 5)}"
    count = len(np.unique(own.signs[(own.logged | own.linear).any(axis=1)] * ridge.logged, axis=0))
    branches = f" with {count} branches" if count > 1 else ""
    return f"a ridge in {listing(names[on_ridge], 5)}{branches}"


class Visits(NamedTuple):
    """The modes of an approximation, each a set of its components. The most visited is first."""

    labels: np.ndarray  # of each draw, shaped (chain, draw)
    weights: np.ndarray  # that the approximation gives each mode
    components: np.ndarray  # the heaviest of each

    def uncrossed(self) -> int | None:
        """A mode with some mass that the chains do not freely enter and leave."""
        for k, weight in enumerate(self.weights if len(self.weights) > 1 else ()):
            inside = self.labels == k
            crossings = np.sum(inside[:, 1:] != inside[:, :-1], axis=1)
            misplaced = 1 - weight if inside.mean() > 0.5 else weight  # if they never crossed
            if misplaced > NOTABLE_MASS and crossings.min() < 2:
                return k
        return None


def visits(approximation: Approximation, positions: np.ndarray) -> Visits:
    """For positions shaped (chain, draw, d)."""
    mixture, hard = approximation.parts, approximation.hard
    if mixture.size == 1:
        return Visits(np.zeros(positions.shape[:2], int), np.ones(1), np.zeros(1, int))
    flat = positions.reshape(-1, positions.shape[-1])
    if hard:
        # A population's components may leave gaps along a ridge, which would pass for valleys.
        flat = hard.points_of(flat)
        mixture = fitted_to(mixture, flat)
    shares, weights = in_blocks(memberships_of, mixture, flat), mixture.weights
    members = _joined(shares.T @ shares / len(shares), weights)
    labels, masses = np.argmax(shares @ members.T, axis=1), members * weights
    if hard:
        labels = split_at_valleys(labels, flat)
        masses = np.array([(labels == k) @ shares for k in range(labels.max() + 1)]) / len(labels)
    order = np.argsort(-np.bincount(labels, minlength=len(masses)), kind="stable")
    labels, masses = np.argsort(order)[labels].reshape(positions.shape[:2]), masses[order]
    return Visits(labels, masses.sum(axis=1), masses.argmax(axis=1))


def _joined(overlaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each mode, a mask of its components. Those that share enough draws are one mode.

    That is judged against the heaviest component of each, so that a long ridge stays whole, and a
    light component over a valley joins only one side.
    """
    members = np.eye(len(weights))[weights > 0]
    while len(members) > 1:
        heaviest = (members * weights).max(axis=1)
        shared = np.triu(members @ overlaps @ members.T, 1) / np.minimum.outer(heaviest, heaviest)
        if shared.max() < _LEAST_OVERLAP:
            # An arm of a mode often hangs on by a few draws, and a light mode by none.
            is_light = members @ weights < _LIGHT
            shared *= is_light | is_light[:, None]
            if shared.max() < _LEAST_LIGHT_OVERLAP:
                break
        kept, joining = np.unravel_index(shared.argmax(), shared.shape)
        members[kept] += members[joining]
        members = np.delete(members, joining, axis=0)
    return members


def crossing_problems(
    density: Density, approximation: Approximation, seen: Visits, auto: bool
) -> list[str]:
    """What to say if some chain missed a mode or was caught in one."""
    if (missed := seen.uncrossed()) is None:
        return []
    weights = seen.weights
    pair = [missed, max(set(range(len(weights))) - {missed}, key=lambda k: weights[k])]
    centres = _centres(approximation, seen.components[pair])
    names = element_names(density.sites.latent, density.sites.coords)
    values = density.evaluate(centres).record[:, : len(names)]
    shown = np.argmax(np.abs(values[0] - values[1]) / (np.abs(values).sum(axis=0) + 1e-300))
    places = [f"{weights[k]:.0%} near {values[i, shown]:.3g}" for i, k in enumerate(pair)]
    shape = describe_mixture(density, approximation.mixture) or f"{len(weights)} modes"
    name, advice = names[shown], "Rule one part out by the priors" if auto else 'Use sampler="auto"'
    if density.dimension <= MOST_EXAMINED:
        advice += ", and see `ej.identifiability(model, data)`"
    return [
        f"There is a ridge or a second mode that the chains do not cross, so these draws do not "
        f"weigh its parts rightly. The posterior has {shape}; "
        f"`{name}` is about {places[0]} and {places[1]}. {advice}."
    ]


def _centres(approximation: Approximation, components: np.ndarray) -> np.ndarray:
    mixture, hard = approximation.mixture, approximation.hard
    zeros = np.zeros((len(components), mixture.transports.mean.shape[1]))
    own = np.where(hard is None, components, 0).astype(np.int32)
    centres = np.array(from_standard.each([(mixture, own, zeros)])[0][0])
    if hard:
        points = approximation.parts.transports.mean[components]
        centres[:, hard.index] = hard.compression.forward(points)[0]
    return centres


def coordinate_names(density: Density) -> np.ndarray:
    """A name for each coordinate. Those of a simplex and its like share their site's name."""
    sites, names = density.sites, []
    for name, free in sites.unconstrained.items():
        each = element_names({name: sites.latent[name]}, sites.coords)
        names += each if free == sites.latent[name].shape else [name] * int(np.prod(free))
    return np.array(names)
