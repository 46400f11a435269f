"""Points that leave a mode in a few parameters, which are drawn again from their priors.

With many parameters, a whole draw from the prior is never near any mass. These points can be, so
they show other modes, long tails and broad bases at every size.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epijax.program._density import SHORT_SITE
from epijax.program._target import Target
from epijax.program.search._screening import Screen
from epijax.runtime._vectorised import stack, unstack
from epijax.samplers.optimise._maxima import Maxima
from epijax.samplers.optimise._objective import completed, is_held

_GAPS = 50  # between quantiles of the prior, within each of which draws are uniform
_POINTS_A_PARAMETER = 16
_MOST_POINTS, _MOST_CHEAP_POINTS = 512, 4096
_CHEAP = 2e6  # numbers computed, which take a few milliseconds


class Redrawn(NamedTuple):
    """A row for each point. A log density is -inf where the evaluation failed."""

    positions: np.ndarray
    log_densities: np.ndarray
    changed: np.ndarray  # a mask of the coordinates
    group: np.ndarray  # points that change the same sites are one importance sample
    log_shares: np.ndarray  # the mass that it stands for in that sample, over that of the mode

    def allowing_for_correlations(self, mode: Maxima) -> "Redrawn":
        """With smaller shares, where the mode is wider in the changed coordinates together."""
        inverse = np.linalg.inv(completed(mode.axes))
        inverse /= np.linalg.norm(inverse, axis=0)
        logs = [np.linalg.slogdet(np.linalg.qr(inverse[:, own], "r"))[1] for own in self.changed]
        return self._replace(log_shares=self.log_shares + logs)

    def well_apart(self, count: int, turn: int) -> np.ndarray:
        """`count` positions, other ones at each `turn`, that change as many coordinates as any.

        They come from the higher half of those, since the very highest lie by the mode.
        """
        sizes = np.where(self.log_densities > -np.inf, self.changed.sum(axis=1), 0)
        widest = np.flatnonzero(sizes == max(sizes.max(), 1))
        higher = np.sort(widest[np.argsort(-self.log_densities[widest])[: len(widest) // 2]])
        return self.positions[higher[turn * count :][:count]]


def redraw(
    target: Target, screens: dict[int, Screen], modes: dict[int, Maxima]
) -> dict[int, Redrawn]:
    """By fit, around its mode. What is held there stays."""
    fits, mode = list(modes), stack(list(modes.values()))
    sizes = tuple(site.size for site in target.density.split(np.arange(target.dimension)).values())
    count = max(
        min(_POINTS_A_PARAMETER * target.dimension, _MOST_POINTS),
        min(int(_CHEAP / target.density.terms.numbers), _MOST_CHEAP_POINTS),
    )
    chosen, followed, groups, places = _design(sizes, count)
    changed = chosen & ~is_held(mode.axes)[:, None]

    drawn = np.sort(np.nan_to_num([screens[fit].candidates for fit in fits]), axis=1)
    quantiles = drawn[:, np.linspace(0, drawn.shape[1] - 1, _GAPS + 1).astype(int)]
    gaps, coordinates = places.astype(int), np.arange(target.dimension)
    widths = np.diff(quantiles, axis=1)[:, gaps, coordinates]
    values = quantiles[:, gaps, coordinates] + (places - gaps) * widths
    moves = np.where(changed, values - mode.position[:, None], 0.0)
    axes = completed(mode.axes)
    covariances, marginal_sds = axes @ axes.mT, np.linalg.norm(axes, axis=2)[:, None]
    moves[:, followed] = moves[:, followed] / marginal_sds**2 @ covariances
    positions = mode.position[:, None] + moves
    found = target.log_density(np.array(fits), positions)
    found = np.where(found < np.inf, found, -np.inf)

    # The mode's own mass along each coordinate is that of a normal, given the others. Where several
    # change, that is too little, but it is cheap, and few points then need the exact figure.
    sds = 1 / np.linalg.norm(np.linalg.inv(axes), axis=1, keepdims=True)
    sds = np.where(followed[:, None], marginal_sds, sds)
    with np.errstate(divide="ignore"):
        volumes = np.where(changed, np.log(_GAPS * widths / (np.sqrt(2 * np.pi) * sds)), 0.0)
    shares = found - mode.log_density[:, None] + volumes.sum(axis=-1)
    shares -= np.log(np.bincount(groups)[groups])
    every = Redrawn(positions, found, changed, np.tile(groups, (len(fits), 1)), shares)
    return dict(zip(fits, unstack(every), strict=True))


@lru_cache(16)
def _design(sizes: tuple[int, ...], count: int) -> tuple[np.ndarray, ...]:
    """For each point: the coordinates that change, whether others follow, its group, and its gaps.

    A quarter of the points change one site, a quarter two, and a quarter all the short ones. Of a
    long vector, one element is drawn at a time. In the last quarter the other coordinates follow
    one, as they do near the mode, which keeps the point on a straight ridge.
    """
    rng, rows = np.random.default_rng(0), np.arange(count)
    lengths = np.array([size for size in sizes if size])
    is_small, sites = lengths <= SHORT_SITE, np.zeros((count, len(lengths)), bool)
    sites[rows, rows // 4 % len(lengths)] = True
    sites[rows[1::4], rng.integers(len(lengths), size=len(rows[1::4]))] = True
    if is_small.any():
        sites[2::4] = is_small
    site_of = np.repeat(np.arange(len(lengths)), lengths)
    element = np.cumsum(lengths) - lengths + rng.integers(lengths, size=sites.shape)
    followed = rows % 4 == 3
    is_whole = is_small[site_of] & ~followed[:, None]
    chosen = sites[:, site_of] & (is_whole | (element[:, site_of] == np.arange(sum(sizes))))
    groups = np.unique(np.c_[sites, followed], axis=0, return_inverse=True)[1].ravel()
    return chosen, followed, groups, rng.uniform(0, _GAPS, chosen.shape)
