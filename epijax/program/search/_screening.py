"""What draws from the prior show: where to start, each coordinate's range, and its bounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from epijax.program._density import PRIOR_DRAWS, Density
from epijax.program._target import Target
from epijax.runtime._errors import ModelError
from epijax.runtime._seeds import Seeds
from epijax.runtime._vectorised import unstack
from epijax.samplers.approximate._reparametrisation import Bounds
from epijax.samplers.optimise._objective import spread

_ENOUGH_POSSIBLE = 16  # one for each start of a small model's search
_MOST_ROUNDS, _MOST_RANDOM_ROUNDS = 10, 2
_MOST_SITES = 40  # that are tested as scales, the smallest first


class Screen(NamedTuple):
    """Of one fit. A log density is -inf where the evaluation failed."""

    candidates: np.ndarray  # prior draws, unconstrained; the possible ones first, in no order
    log_densities: np.ndarray
    log_likelihoods: np.ndarray
    centre: np.ndarray
    units: np.ndarray  # the spread of each coordinate
    bounds: Bounds
    scales: np.ndarray  # a mask of the coordinates that set the width of a later site's prior
    means: np.ndarray  # and of those that set only its place

    def best(self, count: int) -> np.ndarray:
        """The highest candidates, of which there may be fewer."""
        order = np.argsort(-self.log_densities, kind="stable")[:count]
        return self.candidates[order[np.isfinite(self.log_densities[order])]]


def screen(
    target: Target, fits: np.ndarray, seeds: Sequence[Seeds], *, jacobian: bool = True
) -> list[Screen | ModelError]:
    """For each fit. Where too few draws are possible, more take the places of the others."""
    density, count = target.density, len(fits)
    sampler, rows = density.prior_sampler(), np.arange(count)
    candidates = np.zeros((count, PRIOR_DRAWS, density.dimension))
    terms = np.full((count, PRIOR_DRAWS, 2), -np.inf)
    rounds = _MOST_RANDOM_ROUNDS if density.traits.random else _MOST_ROUNDS
    for number in range(rounds):
        own = [(target.densities[fits[row]], seeds[row]) for row in rows.tolist()]
        given = [(each.keys(f"prior {number}", PRIOR_DRAWS), one.arguments) for one, each in own]
        drawn = np.array(sampler.each(given), float)
        if number == 0:
            centres, units = np.median(np.nan_to_num(drawn), axis=1), spread(drawn)
            for row, (one, _) in enumerate(own):
                drawn[row] = np.vstack([*one.findings.positions, drawn[row]])[:PRIOR_DRAWS]
        if density.traits.random:
            found = np.array(
                [_estimated(target, *x, number) for x in zip(fits[rows], own, drawn, strict=True)]
            )
        else:
            found = target.terms(fits[rows], drawn)
        with np.errstate(invalid="ignore"):
            values = found[..., 0] + jacobian * found[..., 1] + found[..., 2]
        found = np.stack([np.where(np.isfinite(values), values, -np.inf), found[..., 2]], axis=-1)
        candidates[rows], terms[rows] = _possible_first(candidates[rows], terms[rows], drawn, found)
        if not len(rows := rows[np.isfinite(terms[rows, :, 0]).sum(axis=1) < _ENOUGH_POSSIBLE]):
            break
    bounds, roles = Bounds(*_bounds(target, fits, centres)), np.zeros((2, *centres.shape), bool)
    if not density.traits.random:  # then no search needs them, and each evaluation is dear
        roles = _scales_and_means(target, fits, centres, units)
    screens = Screen(candidates, terms[..., 0], terms[..., 1], centres, units, bounds, *roles)
    return [
        own
        if np.isfinite(own.log_densities[0])
        else _no_start(target.densities[fit], own_seeds, own.candidates, rounds * PRIOR_DRAWS)
        for fit, own_seeds, own in zip(fits, seeds, unstack(screens), strict=True)
    ]


def screen_one(target: Target, seeds: Seeds, *, jacobian: bool = True) -> Screen:
    [found] = screen(target, np.zeros(1, int), [seeds], jacobian=jacobian)
    if isinstance(found, ModelError):
        raise found
    return found


def _scales_and_means(
    target: Target, fits: np.ndarray, centres: np.ndarray, units: np.ndarray
) -> np.ndarray:
    density, coordinates = target.density, np.arange(target.dimension)
    centres, units = centres[:, None, None], np.minimum(units, 1.0)[:, None, None]
    direction = 0.1 * np.random.default_rng(0).normal(size=target.dimension)
    in_vectors, found = ~np.isin(coordinates, density.scalars), np.zeros(units[:, 0, 0].shape, bool)
    means = np.zeros_like(found)
    # A scale is one of few coordinates that govern many.
    sites = [x for x in density.split(coordinates).values() if 0 < x.size <= target.dimension / 4]
    for site in sorted(sorted(sites, key=np.size)[:_MOST_SITES], key=np.max, reverse=True):
        own, later = np.isin(coordinates, site), coordinates > site.max()
        # Later scales are left out, as the curvature in those depends on their effects' mean too.
        effects = later & in_vectors & ~found
        later = np.where(effects.any(axis=1, keepdims=True), effects, later)[:, None, None]
        moves = np.c_[[0, 0.5]][..., None] * own + np.c_[[-1, 0, 1]] * later * direction
        terms = target.terms(fits, centres + units * moves)
        with np.errstate(invalid="ignore"):
            prior = terms[..., 0] + terms[..., 1]
            before, after = np.stack([prior @ [1, -2, 1], prior @ [1, 0, -1]]).T
            # The later sites' prior changes its curvature, or its slope, by more than rounding.
            bends, tilts = (np.abs(after - before) > 0.01 * np.abs(before) + 1e-7).T
        found[:, own], means[:, own] = bends[:, None], (tilts & ~bends)[:, None]
    return np.array([found, means])


def _estimated(
    target: Target, fit: int, own: tuple[Density, Seeds], drawn: np.ndarray, number: int
) -> np.ndarray:
    """Estimates are dear, so positions that are known to be near the posterior are tried alone."""
    findings, keys = own[0].findings, own[1].keys(f"screen {number}", PRIOR_DRAWS)
    count = len(findings.positions) if findings.proposals and number == 0 else PRIOR_DRAWS
    found = np.full((PRIOR_DRAWS, 3), -np.inf)
    found[:count] = target.terms(np.array([fit]), drawn[None, :count], keys[:count])[0]
    return found


def _keys(density: Density, seeds: Seeds, purpose: str) -> Any:
    return seeds.keys(purpose, PRIOR_DRAWS) if density.traits.random else None


def _possible_first(
    old: np.ndarray, old_terms: np.ndarray, new: np.ndarray, new_terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    positions, terms = np.hstack([new, old]), np.hstack([new_terms, old_terms])
    order = np.argsort(~np.isfinite(terms[..., :1]), axis=1, kind="stable")[:, :PRIOR_DRAWS]
    return np.take_along_axis(positions, order, 1), np.take_along_axis(terms, order, 1)


def _bounds(target: Target, fits: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Read from the values that the model gives each parameter at a few positions.

    A coordinate that follows none of the usual transforms counts as unbounded, which is harmless.
    """
    density = target.density
    probes = np.stack([0 * centres, 0 * centres + 1, centres, centres - 0.7], axis=1)
    records, values, first = target.records(fits, probes, whole=False)["record"], [], 0
    for site, free in zip(
        density.sites.latent.values(), density.split(probes).values(), strict=True
    ):
        own = records[..., first : (first := first + site.size)]
        values.append(own if site.shape == free.shape[2:] else free.reshape(*probes.shape[:2], -1))
    found = np.concatenate(values, axis=-1)
    middle, half = found[:, :1], (found[:, 1:2] - found[:, :1]) / (2 * expit(1) - 1)
    low, high = np.full(centres.shape, -np.inf), np.full(centres.shape, np.inf)
    with np.errstate(all="ignore"):
        for below, above, guess in (
            (middle - 1, np.inf + half, middle - 1 + np.exp(probes)),
            (half - np.inf, middle + 1, middle + 1 - np.exp(probes)),
            (middle - half, middle + half, middle + half * (2 * expit(probes) - 1)),
        ):
            below = np.where(np.abs(below) < 1e-6 * np.abs(middle), 0.0, below)[:, 0]
            slack = 1e-5 * np.abs(found) + 1e-12 * np.abs(middle)  # for rounding
            follows = (np.abs(guess - found) <= slack).all(axis=1) & (below < above[:, 0])
            low, high = np.where(follows, below, low), np.where(follows, above[:, 0], high)
    return low, high


def _no_start(density: Density, seeds: Seeds, drawn: np.ndarray, tried: int) -> ModelError:
    evaluated = density.evaluate(drawn, _keys(density, seeds, "explanation"))
    records, likelihoods = evaluated.record, evaluated.log_likelihood
    opening = f"None of {tried} draws from the prior can have produced the data"
    trace = density.sites.trace
    for reason in filter(None, (kind.impossible(density, records) for kind in trace.kinds)):
        return ModelError(f"{opening}: {reason}")
    undefined = np.isnan(likelihoods)
    if undefined.all() and trace.failures:
        return ModelError(
            f"{opening}: every ODE solve failed, or the likelihood was NaN. Call `solve` with "
            "typical parameters to see why; check the rates, the initial state and the priors, "
            'and try `ej.Solver("stiff")`.'
        )
    for name, terms in density.unpack(records)["observed"].items():
        usable = terms if undefined.all() else terms[~undefined]
        for index in np.argwhere(~np.isfinite(usable).any(axis=0)):
            place = f"at index {index.tolist()}"
            if series := trace.series.get(name):
                value = np.asarray(density.sites.values[name])[*index]
                place = f"on {series.data._when(index[0])}, where it is {value}"
            return ModelError(
                f"{opening}: `{name}` is impossible or undefined under all of them {place}. "
                "Check that value, and that the model's mean is above zero there: seed the "
                "epidemic earlier, or add a small background rate."
            )
    return ModelError(
        f"{opening}: the log density was NaN for {undefined.mean():.0%} of them, and minus "
        "infinity for the rest. Compare `ej.predict(model, data)` with the data, and widen the "
        "priors or the observation noise."
    )
