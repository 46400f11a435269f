"""Random effects: the values of a walk or of a hierarchy, which their prior ties together.

That prior is a part of the model. Without it one value can go to an absurd size to fit the noise of
a row or two, so its profile likelihood says nothing of the value in a fit.
"""

from typing import NamedTuple

import numpy as np

from epijax.analysis._draws import is_walk
from epijax.analysis._good_fits import GoodFit
from epijax.analysis._surface import Point, Surface
from epijax.program._late import REVISIONS

_LINK = 1e-3  # in prior sds; a weaker one is rounding
_LEAST = 3  # elements; two may be just a pair of parameters
_DRAWS = 8  # on which an identity must hold


class Effects(NamedTuple):
    quantities: set[int]  # the effects, and any parameters that scale them
    standardised: np.ndarray  # whether each axis is a z of `mean + sd * z`


def random_effects(surface: Surface, point: Point) -> Effects:
    """The arrays that are walks, that have a joint prior, or that one parameter scales."""
    free = surface.density.split(np.arange(surface.density.dimension))
    axes = {name: np.ravel(free[name]) for name in surface.density.sites.latent if name in free}
    arrays = [name for name in axes if is_walk(name) or len(axes[name]) >= _LEAST]
    links = _links(surface, point) if arrays else np.zeros(0)
    sites, standardised = set[str](), np.zeros(surface.density.dimension, bool)
    # The errors of the shares of late reports are as well known as the vintages make them.
    for name in (name for name in axes if name.endswith(REVISIONS)):
        sites.add(name)
        standardised[axes[name]] = True
        arrays = [other for other in arrays if other != name]
    earlier = np.zeros(0, int)
    for name, own in axes.items():
        if name in arrays:
            # A Cholesky factor has more elements than axes, and its own constraint ties those.
            among = own if surface.sites.count(name) == len(own) else own[:0]
            tied = np.any(links[np.ix_(own, np.r_[earlier, among])] > _LINK)
            scales = [x for x in axes if x != name and _multiplies(surface, axes[x], own)]
            if tied or scales or is_walk(name):
                sites |= {name, *scales}
                standardised[own] = not tied and bool(scales)
        earlier = np.r_[earlier, own]
    return Effects({i for i, site in enumerate(surface.sites) if site in sites}, standardised)


def with_their_prior(surface: Surface, fit: GoodFit, effects: Effects) -> GoodFit:
    """A fit in which the standardised effects cannot make up for any mean at no cost."""
    precisions = np.where(effects.standardised, surface.scales**-2.0, 0.0)
    return fit._replace(curvature=fit.curvature + np.diag(precisions))


def of_walks(surface: Surface, point: Point) -> list[int]:
    """The elements of random walks, and the parameters that set only the size of their steps."""
    free = surface.density.split(np.arange(surface.density.dimension))
    walk = np.concatenate([np.full(x.size, is_walk(name)) for name, x in free.items()])
    if not walk.any():
        return []

    def linked(at: Point) -> np.ndarray:
        return _links(surface, at)[:, walk].max(axis=1)

    # On the prior's own centre, a scale pulls the walk nowhere. Its start still does.
    centre = point.position.copy()
    bend = surface.curvature(point, "prior_gradient")[np.ix_(walk, walk)]
    centre[walk] += np.linalg.lstsq(bend, point.prior_gradient[walk], rcond=None)[0]
    pull = linked(point)
    own = walk | ((pull > _LINK) & (linked(surface.at(centre)) < 1e-2 * pull))
    slopes = point.slopes[: surface.parameters]
    return np.flatnonzero(slopes[:, own].any(axis=1) & ~slopes[:, ~own].any(axis=1)).tolist()


def _links(surface: Surface, point: Point) -> np.ndarray:
    """How strongly the prior ties each pair of different axes."""
    links = surface.curvature(point, "prior_gradient") * np.outer(surface.scales, surface.scales)
    return np.abs(links - np.diag(np.diag(links)))


def _multiplies(surface: Surface, scale: np.ndarray, effects: np.ndarray) -> bool:
    """Whether the likelihood sees the effects only as `sd * z`, as in a non-centred hierarchy.

    To stretch z then does what it does to stretch sd, or its variance, or to raise its logarithm.
    """
    draws = [draw for draw in surface.draws if draw.usable][:_DRAWS]
    by_effects = np.array([draw.position[effects] @ draw.gradient[effects] for draw in draws])
    raised = np.array([draw.gradient[scale].sum() for draw in draws])
    stretched = np.array([_stretch(draw, scale, surface.parameters) for draw in draws])
    ratios = (by_effects / raised, by_effects / stretched)
    return len(draws) > 2 and any(np.ptp(ratio) < 1e-2 * abs(ratio[0]) for ratio in ratios)


def _stretch(point: Point, axes: np.ndarray, parameters: int) -> float:
    """The slope of the log-likelihood as the parameters on these axes grow by a common share."""
    slopes = point.slopes[:parameters, axes]
    rows = np.abs(slopes).argmax(axis=0)
    return float(np.sum(point.values[rows] * point.gradient[axes] / np.diag(slopes[rows])))
