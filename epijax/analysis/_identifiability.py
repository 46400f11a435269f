"""Which parameters the data determine."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.analysis._combinations import find_combinations
from epijax.analysis._diagnosis import (
    DETERMINED,
    EFFECTS,
    ONE_SIDED,
    SPOKEN,
    UNIDENTIFIED,
    WALKS,
    WEAK,
    Identifiability,
)
from epijax.analysis._good_fits import GoodFit, good_fits, with_summit
from epijax.analysis._information import Information
from epijax.analysis._prior_draws import COMPARED, weekday_names
from epijax.analysis._profile import cutoff
from epijax.analysis._random_effects import of_walks, random_effects, with_their_prior
from epijax.analysis._surface import Surface
from epijax.analysis._walk import LEVEL, Walk
from epijax.program._late import REVISIONS
from epijax.runtime._devices import on_cpu

_ALL_PROFILED = 12  # parameters; with more, only those in doubt
_MOST_PROFILED = 25  # parameters; with more, the Fisher information decides alone
_CLEAR = 0.2  # a standard error under this share of the prior's sd leaves no doubt
_MOST_ALLOWED = 0.9  # of the prior, inside the interval of a determined parameter
_PARTNER = 0.1  # see `Information.follows`


class Verdict(NamedTuple):
    status: str
    note: str = ""
    peaked: bool = False  # its own profile has a top, so it lies on no ridge


@on_cpu
def identifiability(
    model: Callable[..., Any], data: Any = None, *, seed: Any = 0
) -> Identifiability:
    """Find what the data determine, what they leave to the priors, and what to fix.

    It needs no posterior. Print the report for the findings in plain words.

    Parameters
    ----------
    model, data
        As given to `fit`. The likelihood must not come from a particle filter.
    seed
        An integer or a JAX key, for the points at which the model is examined.
    """
    surface = Surface(model, data, seed)
    with np.errstate(all="ignore"):
        found = diagnose(surface, good_fits(surface))
    with suppress(Exception):  # as where the model's own `vmap` or `scan` hides its parameters
        keys = surface.seeds.keys("weekdays", COMPARED)
        found.table.attrs[SPOKEN] = weekday_names(model, data, surface.density.sites, keys)
    return found


def diagnose(surface: Surface, fits: list[GoodFit]) -> Identifiability:
    informations = [Information(surface, fit) for fit in fits]
    best, names, count = informations[0], surface.names, surface.parameters
    priors = np.array([draw.values for draw in surface.draws]).T
    # Such as a fixed parameter, or the zeros of a Cholesky factor.
    varying = [i for i, row in enumerate(priors) if len(np.unique(row[np.isfinite(row)])) > 1]
    varying = [i for i in varying if i < count or best.prior_sd[i] > 0]
    # The errors of late reports' shares are no question for the data to answer.
    varying = [i for i in varying if not surface.sites[i].endswith(REVISIONS)]
    starts, walks = with_summit(surface, fits), of_walks(surface, best.point)
    effects = random_effects(surface, best.point)
    tied = {*walks, *effects.quantities}
    verdicts = {
        i: _by_information(surface, i, informations)
        if i in tied
        else _verdict(surface, i, starts, informations, priors[i], bool(tied))
        for i in varying
    }
    narrowing = np.median([each.posterior_sd / each.prior_sd for each in informations], axis=0)

    for index in [i for i, v in verdicts.items() if v.status == UNIDENTIFIED and i < count]:
        follows = np.median([each.follows(index) for each in informations], axis=0)
        for other in (other for other in varying if follows[other] > _PARTNER):
            if other < count and not verdicts[other].peaked:
                verdicts[other] = verdicts[other]._replace(status=UNIDENTIFIED)
    if effects.standardised.any():
        pooled = [Information(surface, with_their_prior(surface, fit, effects)) for fit in fits]
        for index in (i for i in varying if i not in tied and verdicts[i].status != DETERMINED):
            if _by_information(surface, index, pooled).status == DETERMINED:
                verdicts[index] = Verdict(DETERMINED, "given the prior of the random effects")
    for index, share in _hyperparameters(surface, fits, informations).items():
        narrowing[index] = share
        note = "informed only through the parameters whose prior it sets"
        verdicts[index] = Verdict(DETERMINED if share < 0.7 else WEAK, note)
    for index in (i for i, verdict in verdicts.items() if verdict.status != UNIDENTIFIED):
        if note := _separate_solutions(index, informations):
            verdicts[index] = Verdict(WEAK, note)

    loose = np.array([i in verdicts and verdicts[i].status != DETERMINED for i in range(count)])
    # Nobody would fix a random effect, or sample a sum of them.
    loose_effects = [index for index in sorted(tied) if loose[index]]
    loose[loose_effects] = False
    for index in loose_effects:
        verdicts[index] = Verdict(verdicts[index].status)
    table = pd.DataFrame(
        [
            (verdict.status, best.point.values[i], min(narrowing[i], 1.0), i >= count, verdict.note)
            for i, verdict in verdicts.items()
        ],
        index=pd.Index([names[i] for i in verdicts], name="quantity"),
        columns=["status", "estimate", "posterior_to_prior", "derived", "note"],
    )
    table.attrs[WALKS] = [names[i] for i in walks]
    table.attrs[EFFECTS] = {names[i]: surface.sites[i] for i in loose_effects}
    combinations = find_combinations(informations, names, loose)
    suspects = np.flatnonzero(loose).tolist()
    fixes = {i: _freed([i], suspects, informations) for i in suspects}
    return Identifiability(
        table,
        [each for each in combinations if not each.terms.keys() & {names[i] for i in tied}],
        {names[i]: [names[other] for other in freed] for i, freed in fixes.items()},
        [names[i] for i in _enough_to_fix(suspects, informations)],
    )


def _by_information(surface: Surface, index: int, informations: list[Information]) -> Verdict:
    """A verdict from the Fisher information alone, which gives no bounds."""
    errors = np.array([each.errors()[index] for each in informations])
    shares = errors / [each.prior_sd[index] for each in informations]
    if shares.max() < _CLEAR:
        return Verdict(DETERMINED, peaked=True)
    if np.median(errors / [each.long_move[index] for each in informations]) > 10:
        return Verdict(UNIDENTIFIED)
    return Verdict(DETERMINED if np.median(shares) < 1 or surface.improper[index] else WEAK)


def _verdict(
    surface: Surface,
    index: int,
    fits: list[GoodFit],
    informations: list[Information],
    prior: np.ndarray,
    has_effects: bool,
) -> Verdict:
    dimension, rough = len(surface.scales), _by_information(surface, index, informations)
    if dimension > _MOST_PROFILED or dimension > _ALL_PROFILED and rough.peaked:
        return rough

    drop = cutoff(0.95)
    walk = Walk(surface, index, fits, drop, stride=0.8)
    low, high = walk.interval(walk.highest, drop)
    # A profile frees the random effects too, and what they gain by fitting noise bounds nothing.
    overfitted = has_effects and not low <= informations[0].point.values[index] <= high
    note = "" if overfitted else _bounds(low, high)
    if walk.is_level():
        # One parameter alone can level off, as a dispersion does near 0, and still be bounded.
        follows = np.median([each.follows(index) for each in informations], axis=0)
        shared = np.delete(follows, index)[: surface.parameters - 1].max(initial=0) > _PARTNER
        shared = shared and index < surface.parameters and not walk.moves_alone(drop)
        if np.ptp(walk.heights) < 5 * LEVEL or shared:
            return Verdict(UNIDENTIFIED, note)
    if surface.improper[index]:
        narrow = bool(np.isfinite([low, high]).all())
    else:
        narrow = _narrower_than_prior(low, high, walk.values, prior[np.isfinite(prior)])
    # Near its top, a parabola is a quarter as wide as the interval. A ridge is nearly as wide.
    top = np.ptp(walk.interval(walk.highest, drop / 16))
    peaked = bool(np.isfinite(high - low) and top < 0.4 * (high - low))
    if narrow:
        return Verdict(DETERMINED, "" if np.isfinite(high - low) else note, peaked)
    return Verdict(WEAK, note, peaked)


def _narrower_than_prior(low: float, high: float, reached: np.ndarray, prior: np.ndarray) -> bool:
    """Whether a 95% interval rules out some of the prior, and is shorter than the prior's own."""
    if np.mean((low <= prior) & (prior <= high)) > _MOST_ALLOWED or low == -high == -np.inf:
        return False
    # An open end counts as the last value reached, which may be the edge of the support.
    ends = np.clip([low, high], reached.min(), reached.max())
    central = np.quantile(prior, [0.025, 0.975])
    in_logs = min(ends[0], central[0]) > 0 and ends[1] / ends[0] < central[1] / central[0]
    return bool(np.ptp(ends) < np.ptp(central) or in_logs)


def _bounds(low: float, high: float) -> str:
    if np.isfinite(low) and np.isfinite(high):
        return f"the data alone allow {low:.3g} to {high:.3g}"
    if np.isfinite(low) or np.isfinite(high):
        side = f"over {low:.3g}" if np.isfinite(low) else f"under {high:.3g}"
        return f"{ONE_SIDED} {side}"
    return ""


def _separate_solutions(index: int, informations: list[Information]) -> str:
    """A note if distant values fit as well as each other, though each is sharply defined."""
    top = max(each.point.height for each in informations)
    rivals = [each for each in informations if each.point.height > top - cutoff(0.95)]
    low, *_, high = sorted(rivals * 2, key=lambda each: each.point.values[index])
    values = low.point.values[index], high.point.values[index]
    if np.ptp(values) > 4 * (low.errors()[index] + high.errors()[index]):
        return "separate solutions fit about equally well, near {:.3g} and {:.3g}".format(*values)
    return ""


def _hyperparameters(
    surface: Surface, fits: list[GoodFit], informations: list[Information]
) -> dict[int, float]:
    """For each parameter that acts only on others' priors, its posterior sd over its prior's."""
    unseen = ~np.any([fit.point.gradient != 0 for fit in fits], axis=0)
    unseen &= ~np.any([fit.curvature.any(axis=0) for fit in fits], axis=0)
    if unseen.all() or not unseen.any():
        return {}
    scales, point = surface.scales, fits[0].point
    links = surface.curvature(point, "prior_gradient") * np.outer(scales, scales)
    hyper = unseen & (np.abs(links[:, ~unseen]).max(axis=1) > 1e-3)
    if not hyper.any():
        return {}
    axes = np.diag(scales)[:, hyper]
    point = surface.climb(point.position, axes, lambda at: (at.log_prior, at.prior_gradient))
    joint = surface.curvature(point, "prior_gradient") + fits[0].curvature
    # A saddle, where the others are too loose to say anything, counts as no information.
    sizes, turn = np.linalg.eigh(joint * np.outer(scales, scales))
    slopes = point.slopes[: surface.parameters] * scales
    shares = np.linalg.norm(slopes @ turn / np.sqrt(np.maximum(sizes, 1e-2)), axis=1)
    shares /= np.linalg.norm(slopes, axis=1)
    own = slopes[:, hyper].any(axis=1) & ~slopes[:, ~hyper].any(axis=1)
    return {int(index): float(shares[index]) for index in np.flatnonzero(own)}


def _freed(fixed: list[int], suspects: list[int], informations: Sequence[Information]) -> list[int]:
    """The suspects that the data determine once those in `fixed` are known."""
    shares = [e.errors(fixed) / np.minimum(e.prior_sd, e.errors() / 2) for e in informations]
    determined = np.median(shares, axis=0) < 1
    return [index for index in suspects if index not in fixed and determined[index]]


def _enough_to_fix(suspects: list[int], informations: Sequence[Information]) -> list[int]:
    """A short list to fix that determines all the other suspects, chosen greedily."""
    fixed: list[int] = []
    left, few = suspects, informations[: 3 if len(suspects) <= _MOST_PROFILED else 1]
    while left:
        fixed.append(max(left[:_MOST_PROFILED], key=lambda i: len(_freed([*fixed, i], left, few))))
        freed = _freed(fixed, left, informations)
        left = [index for index in left if index not in (*fixed, *freed)]
    return fixed
