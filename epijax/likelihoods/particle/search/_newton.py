"""One Newton step on a likelihood that only filters can estimate.

Filters run at random points around the estimate, spread like its sampling distribution. A
quadratic is fitted to each block's log-likelihood, in the shared coordinates and the block's own.
Their sum gives the step, the next spread, and how far below the maximum the estimate lay.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epijax.likelihoods.particle.search._quadratic import Quadratic, fitted_quadratic

RUNS = 12  # filters at the estimate itself, which measure their noise
# The points lie as close as will measure a curvature to this relative error, since further out
# the likelihood is less like a quadratic. Their variance is in squared standard errors.
_CURVATURE_ERROR = 0.2
_LEAST_SPREAD, _MOST_SPREAD = 0.15, 2.0
# Limits on the information in any direction, against that which the points were spread by.
_LEAST_INFORMATION, _MOST_INFORMATION = 1 / 9, 100.0
# Near the maximum a step is mostly noise, and so is a sudden fall of the curvature. A part of the
# step averages it with the steps before, and a higher limit does so for the curvature.
_NEAR_SHARE, _NEAR_INFORMATION = 0.6, 1 / 2
_LEAST_MATCHED, _MOST_MATCHED = 0.4, 9.0  # between these the points were spread about right
_NARROWING = 0.25  # of the points' variance, where too many filters collapse
# A gain that counts as none. Towards a bound, a slight slope on the log scale hides a larger gain.
_SLIGHT = 0.01
_LONGEST_STEP = 6.0  # in the points' sds, for each coordinate
_SHORTENINGS = (1.0, 0.4, 0.15)  # shares of the step, tried until one is no worse
_MOST_VARIANCE = 25.0  # of a filter, in judging a step: a collapse must not excuse any fall
_LEAST_USABLE = 0.6  # share of the pairs in which no filter may collapse

# From points (point, block, coordinate) to the terms (point, row, block) of fresh filters.
Filters = Callable[[np.ndarray], np.ndarray]


class Region(NamedTuple):
    """An estimate, with what is known of the likelihood around it."""

    point: np.ndarray  # (block, coordinate)
    covariance: np.ndarray  # (block, coordinate, coordinate): the inverse information
    log_likelihoods: np.ndarray  # (run, block), at the point


class Layout(NamedTuple):
    shared: np.ndarray  # (coordinate,): whether all blocks have one value
    widths: np.ndarray  # (block, coordinate): the most that a standard error may be; 0 holds it
    coupled: bool  # whether a block's own coordinates act on other blocks

    @property
    def common(self) -> int:
        """The number of free shared coordinates."""
        return int(np.sum(self.shared & (self.widths[0] > 0)))

    @property
    def size(self) -> int:
        """The number of all free coordinates."""
        return self.common + int(np.sum(~self.shared & (self.widths > 0)))

    def free(self, block: int) -> np.ndarray:
        """A block's free coordinates, the shared ones first."""
        free = self.widths[block] > 0
        return np.r_[np.flatnonzero(free & self.shared), np.flatnonzero(free & ~self.shared)]


class Progress(NamedTuple):
    """What a step has learnt, in units of log-likelihood."""

    gain: float  # that the quadratic promised
    error: float  # the part of that which the filters' noise would give by itself
    # For the shared coordinates and then each block's own, whether the curvature was about as
    # expected. Points that lie too close together cannot tell a ridge from a maximum.
    matched: np.ndarray
    level: bool  # whether noise explains the gain of each of those groups


def newton_step(
    filters: Filters,
    region: Region,
    layout: Layout,
    pairs: int,
    generator: np.random.Generator,
    near: bool = False,
) -> tuple[Region, Progress]:
    """`near` says that the step before promised little."""
    if not layout.size:
        return region, Progress(0.0, 0.0, np.ones(len(region.point) + 1, bool), True)
    blocks = _design(region, layout, pairs, generator)
    offsets = np.zeros((pairs, *region.point.shape))
    for number, block in enumerate(blocks):
        offsets[:, number, block.free] = block.normals * block.sds @ block.root.T
    terms = np.array(np.split(filters(region.point + np.concatenate([offsets, -offsets])), 2))

    usable = np.isfinite(terms).all(axis=(0, 2))
    if (failed := usable.mean(axis=0) < _LEAST_USABLE).any():
        narrowed = np.where(failed | bool(layout.common), _NARROWING, 1.0)[:, None, None]
        unknown = Progress(np.inf, 0.0, np.zeros(len(blocks) + 1, bool), False)
        return region._replace(covariance=region.covariance * narrowed), unknown
    fits = [
        block.fitted(terms[..., k], usable[:, k], region.log_likelihoods[:, k])
        for k, block in enumerate(blocks)
    ]
    if layout.coupled:
        fits = _with_effects_on_others(fits, blocks, usable, layout.common)
    least = _NEAR_INFORMATION if near else _LEAST_INFORMATION
    step, covariance, progress = _solved(fits, blocks, region, layout, least)
    # Coupled blocks' effects on each other are in the gradient and not in the curvature.
    step *= _NEAR_SHARE if near or layout.coupled else 1.0
    return _line_search(filters, region._replace(covariance=covariance), step, layout), progress


def noise_variances(log_likelihoods: np.ndarray) -> np.ndarray:
    """Of one filter's log-likelihood, by block. It is infinite where a filter collapsed."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(log_likelihoods.var(axis=0, ddof=1), nan=np.inf, posinf=np.inf)


def along_shared(covariance: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """(block, coordinate, shared coordinate): the regression of each on the shared ones."""
    return np.linalg.solve(covariance[:, shared][..., shared], covariance[:, shared]).mT


def with_shared_covariance(
    covariance: np.ndarray, shared: np.ndarray, common: np.ndarray
) -> np.ndarray:
    """The blocks' covariances, agreeing on the shared coordinates, and the same given those."""
    along = along_shared(covariance, shared)
    return covariance + along @ (common - covariance[:, shared][..., shared]) @ along.mT


def predicted_fall(region: Region, layout: Layout, point: np.ndarray) -> float:
    """How much lower the log-likelihood is at another point, if it is quadratic that far."""
    total = 0.0
    for block, offset in enumerate(point - region.point):
        free = layout.free(block)
        errors = np.linalg.solve(_root(region, block, free), offset[free])
        total += np.sum(errors[layout.common if block else 0 :] ** 2) / 2
    return float(total)


class _Block(NamedTuple):
    """One block's points. Its fits are in standard errors, which `root` turns into coordinates."""

    free: np.ndarray
    root: np.ndarray  # lower triangular, so own coordinates follow the shared ones along a ridge
    sds: np.ndarray  # of the points, in standard errors
    normals: np.ndarray  # (pair, free coordinate)
    expected: np.ndarray  # the information, if the covariance was right
    damping: np.ndarray  # information that keeps a flat direction within the widths

    def fitted(self, terms: np.ndarray, usable: np.ndarray, central: np.ndarray) -> Quadratic:
        squares = np.outer(self.sds, self.sds)
        expected = (self.expected - self.damping) * squares
        central = central[np.isfinite(central)]
        fit = fitted_quadratic(self.normals[usable], terms[:, usable], central, expected)
        return fit._replace(
            gradient=fit.gradient / self.sds,
            gradient_covariance=fit.gradient_covariance / squares,
            information=fit.information / squares + self.damping,
            outer_product=fit.outer_product / squares + self.damping,
        )


def _root(region: Region, block: int, free: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(region.covariance[block][np.ix_(free, free)])


def _design(
    region: Region, layout: Layout, pairs: int, generator: np.random.Generator
) -> list[_Block]:
    variances, common = noise_variances(region.log_likelihoods), layout.common
    noise = np.sqrt(np.append(variances, variances.sum()))
    spreads = noise / _CURVATURE_ERROR / np.sqrt(pairs)
    *own_sds, shared_sd = np.sqrt(np.clip(spreads, _LEAST_SPREAD, _MOST_SPREAD))
    # A few far points would decide the fit, and may lie where the model is slow or invalid.
    normals = generator.standard_normal((len(variances), pairs, len(layout.shared))).clip(-2.5, 2.5)
    normals[:, :, :common] = normals[0, :, :common]
    blocks = []
    for block, own_sd in enumerate(own_sds):
        free = layout.free(block)
        root, is_shared = _root(region, block, free), layout.shared[free]
        shares = np.where(is_shared, 1 / len(variances), 1.0)
        damping = (root.T * shares / layout.widths[block, free] ** 2) @ root
        sds = np.where(is_shared, shared_sd, own_sd)
        blocks.append(
            _Block(free, root, sds, normals[block, :, : len(free)], np.diag(shares), damping)
        )
    return blocks


def _with_effects_on_others(
    fits: list[Quadratic], blocks: list[_Block], usable: np.ndarray, common: int
) -> list[Quadratic]:
    """Add the gradient of the other blocks' log-likelihoods in each block's own coordinates.

    It carries the noise of all blocks, so it is shrunk as far as noise explains it (James-Stein).
    """
    residuals = np.zeros(usable.shape)
    for k, fit in enumerate(fits):
        residuals[usable[:, k], k] = fit.residuals
    others = residuals.sum(axis=1, keepdims=True) - residuals
    effects, variances = [], []
    for block, values in zip(blocks, others.T, strict=True):
        offsets, own = block.normals * block.sds, np.arange(len(block.free)) >= common
        squares = np.sum(offsets**2, axis=0)
        effects.append(own * (values @ offsets) / squares)
        variances.append(own * values.var() / squares)
    share = max(1 - np.hstack(variances).sum() / (np.sum(np.hstack(effects) ** 2) + 1e-300), 0.0)
    return [
        fit._replace(
            gradient=fit.gradient + share * effect,
            gradient_covariance=fit.gradient_covariance + share * np.diag(variance),
        )
        for fit, effect, variance in zip(fits, effects, variances, strict=True)
    ]


class _Maximum(NamedTuple):
    """Of a quadratic in one group of coordinates: the shared ones, or a block's own."""

    inverse: np.ndarray  # of the information
    covariance: np.ndarray  # the same, within the limits on the next spread
    step: np.ndarray
    progress: Progress


def _maximum(
    gradient: np.ndarray,
    noise: np.ndarray,
    information: np.ndarray,
    outer_product: np.ndarray,
    error: float,
    sds: np.ndarray,
    least: float,
) -> _Maximum:
    sd = sds.max(initial=_LEAST_SPREAD**0.5)
    error /= sd**2
    sizes, axes = np.linalg.eigh(information)
    # Noise makes the least eigenvalues too small. The outer product, scaled to no more in all,
    # may raise them by as much as their error allows.
    steadier = np.sum(axes * (outer_product @ axes), axis=0)
    steadier *= min(1.0, max(sizes.sum(), 0.0) / (steadier.sum() + 1e-300))
    sizes = np.clip(steadier, sizes, sizes + 2 * error)
    matched = np.all((max(_LEAST_MATCHED, 2 * error) < sizes) & (sizes < _MOST_MATCHED))
    # A saddle is left uphill, and a step takes no curvature to be smaller than its own error.
    inverse = axes / np.maximum(np.abs(sizes), max(least, error)) @ axes.T
    # The points spread where no curvature is seen, and close in where no quadratic fits them.
    seen = np.maximum(np.maximum(sizes, -sizes - 2 * error), max(least, error**2))
    covariance = axes / np.minimum(seen, _MOST_INFORMATION) @ axes.T
    step = inverse @ gradient
    gain, by_chance = gradient @ step / 2, np.sum(inverse * noise) / 2
    # From the last step's maximum, noise promises twice as much, give or take a chi-square's sd.
    explained = 2 * by_chance * (1 + 2 * np.sqrt(2 / max(len(step), 1))) + _SLIGHT
    progress = Progress(gain, by_chance, np.array(matched), gain < explained)
    longest = _LONGEST_STEP * sd * np.sqrt(len(step))
    step *= min(1.0, longest / (np.linalg.norm(step) + 1e-300))
    return _Maximum(inverse, covariance, step, progress)


def _solved(
    fits: list[Quadratic], blocks: list[_Block], region: Region, layout: Layout, least: float
) -> tuple[np.ndarray, np.ndarray, Progress]:
    """The step and the covariance. Each block's own coordinates are profiled out first."""
    common = layout.common
    shared, own = slice(common), slice(common, None)
    maxima, ridges = [], []
    gradient = np.zeros(common)
    noise, information, outer_product = np.zeros((3, common, common))
    for fit, block in zip(fits, blocks, strict=True):
        inner = _maximum(
            fit.gradient[own],
            fit.gradient_covariance[own, own],
            fit.information[own, own],
            fit.outer_product[own, own],
            fit.information_error,
            block.sds[own],
            least,
        )
        # How all of the block's coordinates move with the shared ones, at its own maximum.
        ridge = np.vstack([np.eye(common), -inner.inverse @ fit.information[own, shared]])
        gradient += fit.gradient @ ridge
        noise += ridge.T @ fit.gradient_covariance @ ridge
        information += fit.information[shared] @ ridge
        outer_product += ridge.T @ fit.outer_product @ ridge
        maxima.append(inner)
        ridges.append(ridge)
    error = float(np.linalg.norm([fit.information_error for fit in fits]))
    outer = _maximum(
        gradient, noise, information, outer_product, error, blocks[0].sds[shared], least
    )

    step, covariance = np.zeros_like(region.point), region.covariance.copy()
    for k, (block, inner, ridge) in enumerate(zip(blocks, maxima, ridges, strict=True)):
        along, across = block.root @ ridge, block.root[:, own]
        step[k, block.free] = along @ outer.step + across @ inner.step
        covariance[k][np.ix_(block.free, block.free)] = (
            along @ outer.covariance @ along.T + across @ inner.covariance @ across.T
        )
    gains, errors, matched, level = zip(*(each.progress for each in [outer, *maxima]), strict=True)
    return (
        step,
        covariance,
        Progress(float(sum(gains)), float(sum(errors)), np.array(matched), all(level)),
    )


def _line_search(filters: Filters, region: Region, step: np.ndarray, layout: Layout) -> Region:
    """The first share of the step that is not clearly worse. Independent blocks each choose."""
    together = bool(layout.common or layout.coupled)
    # On a plateau, noise alone would carry the point far from where the model makes sense.
    excess = np.max(np.abs(step) / np.where(layout.widths > 0, 2 * layout.widths, np.inf), axis=1)
    step = step / np.maximum(excess.max() if together else excess[:, None], 1.0)
    point, before = region.point, region.log_likelihoods
    after, waiting = before, np.ones(len(point), bool)
    for share in _SHORTENINGS:
        trial = region.point + share * step
        found = filters(np.repeat(trial[None], len(before), axis=0)).sum(axis=1)
        old, new = (x.sum(axis=1, keepdims=True) if together else x for x in (before, found))
        taken = waiting & ~_is_clearly_lower(new, old)
        point, after = np.where(taken[:, None], trial, point), np.where(taken, found, after)
        if not (waiting := waiting & ~taken).any():
            break
    return region._replace(point=point, log_likelihoods=after)


def _is_clearly_lower(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """By column: by over two standard errors and a little. Medians allow a collapse or two."""
    spread = np.minimum(noise_variances(old), _MOST_VARIANCE)
    margin = 0.2 + 2 * np.sqrt(np.pi * spread / len(old))
    return np.median(new, axis=0) < np.median(old, axis=0) - margin
