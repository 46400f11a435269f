"""Whether an approximation leaves out mass that the search, or an earlier attempt, has seen."""

from collections.abc import Sequence

import numpy as np

from epijax.methods._fit_state import FitState, numbers
from epijax.program._search import Search
from epijax.program._target import Target
from epijax.program.search._redrawing import Redrawn
from epijax.runtime._vectorised import take
from epijax.samplers.approximate._mixture import draw, in_blocks, log_density_of

# Logs of an importance weight over the mean one. Posteriors that are covered seldom show over 30.
TELLING, UNCOVERED = np.log(10), np.log(50)
NOTABLE_MASS = 0.02  # missing less moves no central interval by much
_MOST_SHARE = np.log(0.01)  # that one point is believed to stand for, as a few can do so by chance
_NEGLIGIBLE_MASS = np.log(0.002)  # of the posterior, for all the prior draws together
_BLOCK = 32  # points in one call; there are seldom more, and each may cost a millisecond
_EARLIER_DRAWS = 512  # among which a part that holds 1% is seldom absent
_FAR = 4.0  # standard deviations from a mode, within which any approximation has proposals


def adopt(fit: FitState, search: Search) -> None:
    """Keep its modes, and those of its points that stand for some mass far from them."""
    fit.modes, fit.redrawn = search.modes, None
    if (points := search.redrawn) and search.around:
        telling = points.log_shares > np.log(NOTABLE_MASS / len(points.group))
        far = _notable(take(points, _far_among(points.positions, telling, fit)))
        fit.redrawn = _notable(far.allowing_for_correlations(search.around))


def note_outliers(target: Target, fits: Sequence[FitState]) -> None:
    """Note the point that each fit's approximation covers worst, and whether much is missed."""
    for fit in fits:
        fit.is_covered, fit.missed = not fit.doubts, None
        if fit.density.traits.random or not np.isfinite(fit.approximation.log_evidence):
            # Where a funnel has left no mode to look around, nothing is known of the tails.
            fit.is_covered &= not fit.screen.scales.any()
            continue
        (from_prior, shares), redrawn = _prior_draws(fit), _uncovered(target, fit)
        fit.missed = redrawn
        seen = [from_prior, _earlier_draws(fit), *([redrawn.positions] if redrawn else [])]
        if len(points := np.vstack(seen)):
            ratios = log_ratios(target, fit, points)
            fit.outlier = points[ratios.argmax()] if ratios.max() > TELLING else None
            missed = shares[ratios[: len(shares)] > UNCOVERED].sum()
            fit.is_covered &= missed < NOTABLE_MASS and not redrawn


def log_ratios(target: Target, fit: FitState, positions: np.ndarray) -> np.ndarray:
    """The log of each one's importance weight, over the mean weight."""
    proposals = in_blocks(log_density_of, fit.approximation.mixture, positions, _BLOCK)
    values = target.log_density(numbers([fit]), positions[None])[0].astype(float)
    with np.errstate(invalid="ignore"):
        return np.fmax(values - proposals - fit.approximation.log_evidence, -np.inf)


def _uncovered(target: Target, fit: FitState) -> Redrawn | None:
    """The redrawn points that are not covered, if together they hold notable mass."""
    if fit.redrawn is None or not len((far := fit.redrawn).group):
        return None
    # The other coordinates must be typical, as the centre of a proposal is far denser than that.
    key = fit.seeds.keys("coverage", 1)
    typical = draw([fit.approximation.mixture], key, len(far.group)).positions[0]
    far = far._replace(positions=far.positions + ~far.changed * (typical - fit.modes[0].position))
    far = _notable(take(far, log_ratios(target, fit, far.positions) > UNCOVERED))
    return far if len(far.group) else None


def _far_among(positions: np.ndarray, chosen: np.ndarray, fit: FitState) -> np.ndarray:
    is_far = chosen.copy()
    for mode in fit.modes:
        is_far[is_far] = mode.distance_to(positions[is_far]) > _FAR
    return is_far


def _notable(points: Redrawn) -> Redrawn:
    masses = np.bincount(points.group, np.exp(np.minimum(points.log_shares, _MOST_SHARE)))
    return take(points, masses[points.group] > NOTABLE_MASS)


def _prior_draws(fit: FitState) -> tuple[np.ndarray, np.ndarray]:
    """Those that stand for some mass, and its share: for each of n, likelihood / (n × evidence)."""
    ratios = fit.screen.log_likelihoods - fit.approximation.log_evidence
    telling = (ratios > _NEGLIGIBLE_MASS) | bool(fit.density.sites.improper)
    telling &= np.isfinite(fit.screen.log_densities)
    telling = _far_among(fit.screen.candidates, telling, fit)
    shares = np.exp(np.minimum(ratios[telling] - np.log(len(ratios)), _MOST_SHARE))
    return fit.screen.candidates[telling], shares * (not fit.density.sites.improper)


def _earlier_draws(fit: FitState) -> np.ndarray:
    """Some from the attempt before, and the point at which an approximation last failed."""
    found = np.zeros((0, fit.density.dimension))
    if fit.chains and fit.chains.draws:
        drawn = fit.chains.rows()["position"].reshape(-1, fit.density.dimension)
        found = drawn[np.linspace(0, len(drawn) - 1, _EARLIER_DRAWS).astype(int)]
    return found if fit.outlier is None else np.vstack([found, fit.outlier])
