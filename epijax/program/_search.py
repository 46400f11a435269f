"""The search for modes, which methods and the preparations of likelihoods both need."""

from collections.abc import Mapping, Set
from typing import NamedTuple

import numpy as np

from epijax.program._density import Density
from epijax.program._target import Target
from epijax.program.search._other_modes import are_parted, other_starts
from epijax.program.search._redrawing import Redrawn, redraw
from epijax.program.search._screening import Screen, screen_one
from epijax.program.search._windows import widen
from epijax.runtime._seeds import Seeds
from epijax.samplers.optimise._bfgs import ascend
from epijax.samplers.optimise._maxima import Maxima, maximise
from epijax.samplers.optimise._modes import by_owner, distinct, optimise_from, start_count, thorough
from epijax.samplers.optimise._objective import is_held

MOST_FOR_HESSIAN = 2500  # parameters; one Hessian then takes 50 MB
MOST_FOR_JOINT_SEARCH = 20  # parameters; with more, few prior draws lead to a mode
_MOST_ROUNDS = 4  # of looking for other modes, while each round finds one
_OTHER_STARTS = 4  # in each of those rounds
# With the first two, they miss one in 500 of the modes that half of all starts lead to. A model
# that solves an ODE gets a quarter as many, since each then takes seconds.
_WHOLE_STARTS = 8
_MOST_FOR_WHOLE_STARTS = 256  # parameters, as each run ends with Hessians
_DEEP_STARTS = 32  # twice over, which seldom miss a mode that one start in twenty leads to
_FRESH_STARTS = 2  # of each of those runs, as the axes learnt on a steep slope stall it later
_MOST_HOPS = 3  # rounds of runs from known maxima, of whose parameters a share is drawn again
_REDRAWN_SHARE = 0.4
_WORTH_A_HOP = 2.0  # nats that the last round gained, which is more than a run stops short by
_SINKING = 3.0  # in the unconstrained coordinate, under the lowest prior draw


class Search(NamedTuple):
    """What is known of one fit's posterior before any sampling."""

    screen: Screen
    modes: list[Maxima]  # the heaviest first; none in a funnel, or against a wall
    highest: Maxima | None = None  # where the best run ended, be that a mode or not
    redrawn: Redrawn | None = None
    around: Maxima | None = None  # the mode from which those points were drawn


def search(density: Density, seeds: Seeds, *, jacobian: bool = True) -> Search:
    """For one density. Without `jacobian`, the modes are those in the user's own parameters."""
    target = Target([density])
    target.prepare()
    found = screen_one(target, seeds, jacobian=jacobian)
    return find_modes(target, {0: found}, jacobian=jacobian)[0]


def find_modes(
    target: Target, screens: dict[int, Screen], *, jacobian: bool = True
) -> dict[int, Search]:
    """By fit, the modes of the joint density, from the best of the prior's draws."""
    if target.density.traits.random or target.dimension > MOST_FOR_HESSIAN:
        return {fit: Search(own, []) for fit, own in screens.items()}
    count = start_count(target.dimension, target.density.traits.work)
    starts = {fit: own.best(count) for fit, own in screens.items()}
    ends = _optimised(target, screens, starts, {}, jacobian)
    return _with_other_modes(target, screens, ends) if jacobian else _searches(screens, ends)


def search_deeply(
    target: Target,
    fit: int,
    screen: Screen,
    draws: np.ndarray,
    known: list[Maxima],
    rng: np.random.Generator,
) -> tuple[list[Maxima], list[Maxima]]:
    """The modes, with those that many more prior `draws` lead to, whole or in part.

    Also gives the high ends that are no mode, as on a plateau or against a wall.
    """
    # Under priors that span many decades, a first step of their own width lands on a plateau.
    screen = screen._replace(units=np.minimum(screen.units, 1.0))
    ends = [*known, *_ends_from(target, fit, screen, draws)]
    for _ in range(_MOST_HOPS if ends else 0):
        # A mode that few draws lead to often shares most of its parameters with another.
        modes, highest = distinct(ends), max(ends, key=lambda end: end.log_density)
        parents = np.array([end.position for end in [highest, *modes]])
        children = rng.choice(parents, len(draws))
        children = np.where(rng.random(draws.shape) < _REDRAWN_SHARE, draws, children)
        ends += _ends_from(target, fit, screen, children, best_too=False)
        gain = max(end.log_density for end in ends) - highest.log_density
        if len(distinct(ends)) <= len(modes) and gain < _WORTH_A_HOP:
            break
    others = [end for end in ends if not end.settled and np.isfinite(end.log_mass)]
    others.sort(key=lambda end: -end.log_density)
    return _parted_by_valleys(target, {fit: distinct(ends)})[fit], others


def _ends_from(
    target: Target, fit: int, screen: Screen, points: np.ndarray, best_too: bool = True
) -> list[Maxima]:
    """Of runs from some of the higher points. The very best often lead to one mode."""
    owner = np.array([fit])
    values = np.nan_to_num(target.log_density(owner, points[None])[0], nan=-np.inf, neginf=-np.inf)
    order = np.argsort(-values)[: np.isfinite(values).sum()]
    if best_too:
        starts = points[np.append(order[:_DEEP_STARTS], order[_DEEP_STARTS::8][:_DEEP_STARTS])]
    else:
        starts = points[order[len(order) // 4 :: 16][:_DEEP_STARTS]]
    if not len(starts):
        return []
    axes = np.tile(np.diag(screen.units), (len(starts), 1, 1))
    objective, rows = target.objective(owner.repeat(len(starts))), np.arange(len(starts))
    for _ in range(_FRESH_STARTS):
        starts = ascend(objective, rows, starts, axes, 1e-3, 200).position
    return _optimised(target, {fit: screen}, {fit: starts}, {}).get(fit, [])


def find_conditional_modes(
    target: Target, screens: dict[int, Screen], known: Mapping[int, list[Maxima]]
) -> dict[int, Search]:
    """As `find_modes`, with the scales of any hierarchy held, as a funnel has no joint mode.

    It starts from the `known` modes, the middle of the prior and its best draw. A small model
    that has no scales, and has not been searched, first gets the many starts of `find_modes`.
    """
    if target.dimension > MOST_FOR_HESSIAN:
        return {fit: Search(own, []) for fit, own in screens.items()}
    fits, scalars = list(screens), target.density.scalars
    held = [own.scales for own in screens.values()]
    plain = [fit for fit in fits if fit not in known and not screens[fit].scales.any()]
    if plain and target.dimension <= MOST_FOR_JOINT_SEARCH:
        searches = find_modes(target, {fit: screens[fit] for fit in plain})
        known = {**known, **{fit: found.modes for fit, found in searches.items()}}
    searched = {fit for fit, own in known.items() if own}
    firsts = {fit: [mode.position for mode in known.get(fit, [])] for fit in fits}
    points = []
    for fit, mask in zip(fits, held, strict=True):
        own = np.vstack([*firsts[fit], screens[fit].centre, screens[fit].best(1)])
        # A joint mode may lie deep in a funnel, so scales start at the middle of their prior.
        points.append(np.vstack([np.where(mask, screens[fit].centre, own), own[-1]]))
    runs = []
    for fit, own, values, mask in zip(
        fits, points, target.log_densities(fits, points), held, strict=True
    ):
        own, found = own[np.isfinite(values)][: max(len(firsts[fit]), 2)], screens[fit]
        floors = np.full(target.dimension, -np.inf)
        floors[scalars] = np.nanmin(found.candidates[:, scalars], axis=0) - _SINKING
        units = np.minimum(found.units, 1.0)
        target.look_for_blocks(fit, own[0], units)
        runs += [(fit, np.where(mask, own[0], start), units * ~mask, floors) for start in own]
    owners, starts, axes = widen(target, *map(np.array, zip(*runs, strict=True)))
    maxima = maximise(target.objective(owners), starts, axes, thorough(target.dimension))
    return _with_other_modes(target, screens, by_owner(owners, maxima), set(fits) - searched)


def _searches(screens: dict[int, Screen], ends: dict[int, list[Maxima]]) -> dict[int, Search]:
    """If the highest end is no mode, the lower ones tell little of the posterior."""
    searches = {fit: Search(own, []) for fit, own in screens.items()}
    for fit, (highest, *_) in ends.items():
        # Masses can be compared only in the same coordinates.
        alike = [x for x in ends[fit] if np.array_equal(is_held(x.axes), is_held(highest.axes))]
        searches[fit] = Search(screens[fit], distinct(alike) if highest.settled else [], highest)
    return searches


def _optimised(
    target: Target,
    screens: dict[int, Screen],
    starts: dict[int, np.ndarray],
    like: dict[int, Maxima],
    jacobian: bool = True,
) -> dict[int, list[Maxima]]:
    """A fit's new runs start with the axes of its maximum in `like`, and hold what that holds."""
    units = np.ones((len(target.densities), target.dimension))
    units[list(screens)] = [own.units for own in screens.values()]
    owners = np.repeat(list(starts), [len(own) for own in starts.values()])
    positions = np.vstack(list(starts.values()))
    axes = units[owners, :, None] * np.eye(target.dimension)
    for fit, maximum in like.items():
        own = owners == fit
        positions[own] = np.where(is_held(maximum.axes), maximum.position, positions[own])
        axes[own] = maximum.axes
    objective = target.objective(np.arange(len(units)), jacobian=jacobian)
    return optimise_from(objective, owners, positions, axes, units)


def _with_other_modes(
    target: Target,
    screens: dict[int, Screen],
    ends: dict[int, list[Maxima]],
    few_starts: Set[int] = frozenset(),
) -> dict[int, Search]:
    """Fits that have had `few_starts` get more from the prior, in their short sites or in all."""
    searches = _searches(screens, ends)
    modes = {fit: found.modes for fit, found in searches.items() if found.modes}
    if not modes:
        return searches
    growing, redrawn = modes, redraw(target, screens, {fit: x[0] for fit, x in modes.items()})
    for number in range(_MOST_ROUNDS):
        parted, starts = other_starts(target, screens, growing, redrawn), {}
        for fit, own in growing.items():
            some = parted.get(fit, np.zeros((0, target.dimension)))[:_OTHER_STARTS]
            if fit in few_starts:  # and where there is a second mode, there may well be a third
                count = _OTHER_STARTS * (1 if len(own) == 1 else 3)
                whole = _whole_starts(target, screens[fit], number, len(own) > 1)
                some = np.vstack([some, redrawn[fit].well_apart(count, number), whole])
            if len(some):
                starts[fit] = some
        if not starts:
            break
        new = _optimised(target, screens, starts, {fit: modes[fit][0] for fit in starts})
        merged = {fit: distinct([*modes[fit], *own]) for fit, own in new.items()}
        growing = {fit: x for fit, x in merged.items() if {*map(id, x)} - {*map(id, modes[fit])}}
        modes |= merged
        if not growing:
            break
    modes = _parted_by_valleys(target, modes)
    return searches | {
        fit: searches[fit]._replace(modes=own, redrawn=redrawn[fit], around=searches[fit].modes[0])
        for fit, own in modes.items()
    }


def _whole_starts(target: Target, screen: Screen, turn: int, has_modes: bool) -> np.ndarray:
    """Prior draws, other ones at each `turn`. Only these move all of a long vector at once."""
    if target.dimension > _MOST_FOR_WHOLE_STARTS:
        return screen.candidates[:0]
    most = 2 * _WHOLE_STARTS
    count = most if has_modes else _WHOLE_STARTS
    return screen.best(1 + (turn + 1) * most)[1 + turn * most :][
        : count // 4 if target.density.solves else count
    ]


def _parted_by_valleys(target: Target, modes: dict[int, list[Maxima]]) -> dict[int, list[Maxima]]:
    """Without those that lie on the slope or the ridge of a heavier one."""
    lighter = [(fit, k) for fit, own in modes.items() for k in range(1, len(own))]
    if not lighter:
        return modes
    points = [modes[fit][k].position[None] for fit, k in lighter]
    values = [np.array([modes[fit][k].log_density]) for fit, k in lighter]
    heavier = [modes[fit][:k] for fit, k in lighter]
    parted = are_parted(target, [fit for fit, _ in lighter], points, values, heavier)
    joined = {pair for pair, [apart] in zip(lighter, parted, strict=True) if not apart}
    return {
        fit: [mode for k, mode in enumerate(own) if (fit, k) not in joined]
        for fit, own in modes.items()
    }
