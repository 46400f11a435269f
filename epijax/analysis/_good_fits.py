"""Points that fit the data well, spread along whatever the data leave free."""

from typing import NamedTuple

import numpy as np

from epijax.analysis._surface import Objective, Point, Surface, root_covariance

_STIFF = 0.2  # a direction with less of its prior variance left is held by the data
_RIVAL = 8.0  # nats under the best


class GoodFit(NamedTuple):
    point: Point
    curvature: np.ndarray  # the observed Fisher information


def good_fits(surface: Surface) -> list[GoodFit]:
    """The fit nearest the prior's centre, any rivals, and fits drawn towards draws of the prior.

    A normal stands in for the prior, since a hierarchical prior has no mode.
    """
    small = len(surface.scales) <= 25
    peaks = _peaks(surface, 16 if small else 4)
    positions = np.array([draw.position for draw in surface.draws])
    offsets = np.clip(
        np.nan_to_num(positions - np.nanmedian(positions, axis=0)) / surface.scales, -2, 2
    )
    fits = [_settled(surface, peak) for peak in peaks]
    for number, offset in enumerate(offsets[: 4 if small else 2]):
        peak = fits[number % len(peaks)]
        axes = root_covariance(peak.curvature, surface.scales)
        for sign in (1, -1):
            pull = _pull(surface.centre + sign * offset * surface.scales, surface.scales)
            fits.append(_settled(surface, surface.climb(peak.point.position, axes, pull)))
    return [fit for fit in fits if fit.point.height > fits[0].point.height - _RIVAL]


def with_summit(surface: Surface, fits: list[GoodFit]) -> list[GoodFit]:
    """The fits, after the likelihood's own maximum if the priors have kept them far below it."""
    point, curvature = fits[0]
    summit = surface.climb(point.position, root_covariance(curvature, surface.reach(point)))
    far_above = summit.usable and summit.height > point.height + 3
    return [GoodFit(summit, surface.curvature(summit)), *fits] if far_above else fits


def principal_axes(surface: Surface, fit: GoodFit) -> tuple[np.ndarray, np.ndarray]:
    """Directions one prior sd long, as columns, and the share of variance left along each."""
    scales = surface.scales[:, None]
    turn, sds, _ = np.linalg.svd(root_covariance(fit.curvature, surface.scales) / scales)
    return scales * turn, sds**2


def _pull(anchor: np.ndarray, widths: np.ndarray) -> Objective:
    def pull(point: Point) -> tuple[float, np.ndarray]:
        gap = (point.position - anchor) / widths
        return -gap @ gap / 2, -gap / widths

    return pull


def _peaks(surface: Surface, climbs: int) -> list[Point]:
    pull = _pull(surface.centre, np.where(surface.improper_axes, np.inf, surface.scales))

    def score(point: Point) -> float:
        return point.height + pull(point)[0]

    starts = sorted((draw for draw in surface.draws if draw.usable), key=score)[::-1][:climbs]
    positions = [*surface.density.findings.positions, *(start.position for start in starts)]
    ends = [surface.climb(position, np.diag(surface.scales), pull) for position in positions]
    ends = sorted((end for end in ends if end.usable), key=score)[::-1]
    if surface.improper_axes.any():
        best = ends[0].position
        surface.centre = np.where(surface.improper_axes, best, surface.centre)
        surface.scales = np.where(surface.improper_axes, np.hypot(best, 1), surface.scales)
    peaks: list[tuple[Point, np.ndarray]] = []
    for end in ends:
        gaps = (np.linalg.solve(axes, end.position - peak.position) for peak, axes in peaks)
        if score(end) > score(ends[0]) - _RIVAL and all(gap @ gap > 4 for gap in gaps):
            peaks.append((end, root_covariance(surface.curvature(end), surface.scales)))
        if len(peaks) == 4:
            break
    return [peak for peak, _ in peaks]


def _settled(surface: Surface, point: Point) -> GoodFit:
    """Newton steps to the crest, since off it a bent ridge has curvature along its length."""
    axes, left = principal_axes(surface, GoodFit(point, surface.curvature(point)))
    stiff = left < _STIFF
    axes = axes[:, stiff] * np.sqrt(left[stiff] / (1 - left[stiff]))
    for _ in range(8):
        trial = surface.at(point.position + axes @ (point.gradient @ axes))
        flatter = np.linalg.norm(trial.gradient @ axes) < np.linalg.norm(point.gradient @ axes)
        if not (trial.usable and flatter and trial.height > point.height - 1e-3):
            break
        point = trial
    return GoodFit(point, surface.curvature(point))
