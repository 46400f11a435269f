"""The products and sums that stay fixed along the directions which the data leave free."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from epijax.analysis._information import Information

Kind = Literal["product", "sum"]

# The share of its prior variance that a free direction keeps: exact ridges are named first.
_FREE = (0.999, 0.9, 0.3)
# A combination's drift along free directions, as a share of its terms' own.
_EXACT, _CLOSE = 2e-3, 0.06
_MOST_SUBSETS = 2000  # of each size


@dataclass(frozen=True)
class Combination:
    """A function of several parameters that the data determine.

    Attributes
    ----------
    kind
        `"product"` or `"sum"`.
    terms
        By parameter, its exponent or coefficient, as small whole numbers where those fit.
    estimate, standard_error
        Its value at the best fit, and the error of that from the Fisher information.
    """

    kind: Kind
    terms: dict[str, float]
    estimate: float
    standard_error: float

    def __str__(self) -> str:
        words = []
        for name, weight in sorted(self.terms.items(), key=lambda term: term[1] < 0):
            size = "" if abs(weight) == 1 else f"{abs(weight):g}"
            if self.kind == "product":
                words += ["*" if weight > 0 else "/", f"{name}^{size}" if size else name]
            else:
                words += ["+" if weight > 0 else "-", f"{size} * {name}" if size else name]
        return " ".join(words[1:])


class _Candidate(NamedTuple):
    kind: Kind
    members: list[int]
    weights: np.ndarray
    drift: float

    @property
    def whole(self) -> bool:
        return bool(np.all(self.weights == np.round(self.weights)))

    def rank(self) -> tuple[float, int]:
        return max(self.drift, _EXACT) / (3 if self.whole else 1), int(np.sum(self.weights < 0))


def find_combinations(
    informations: Sequence[Information], names: Sequence[str], undetermined: np.ndarray
) -> list[Combination]:
    """The simplest independent combinations whose gradients miss the free directions everywhere.

    `undetermined` says, for each parameter, whether the data leave it loose.
    """
    chosen: list[_Candidate] = []
    best, basis = informations[0], np.zeros((0, len(names)))
    for free in _FREE:
        loose = [each for each in informations if each.left.max() > free]
        if 2 * len(loose) <= len(informations):
            continue
        movers = _movers(loose, free, undetermined)
        kinds: tuple[Kind, ...] = ("product", "sum")
        drifts = {kind: _drift(loose, free, kind) for kind in kinds}
        for tolerance, subsets in itertools.product((_EXACT, _CLOSE), list(_subsets(movers))):
            found = [
                c for kind in kinds for c in _fitting(kind, drifts[kind], subsets, tolerance, free)
            ]
            for candidate in sorted(found, key=_Candidate.rank):
                news = _news(candidate, basis, best)
                if (
                    undetermined[candidate.members].any()
                    and np.linalg.norm(news) > 0.1
                    and not any(set(other.members) <= set(candidate.members) for other in chosen)
                    and _is_determined(candidate, informations)
                    and not _restates_data(candidate, best)
                ):
                    chosen.append(candidate)
                    basis = np.vstack([basis, news / np.linalg.norm(news)])
    return [_described(candidate, best, names) for candidate in chosen]


def _movers(
    informations: Sequence[Information], free: float, undetermined: np.ndarray
) -> list[int]:
    """The parameters that other parameters must make up for, along the free directions."""
    moves, errors, alone = np.median(
        [
            [
                np.linalg.norm(each.moves[:, each.left > free], axis=1),
                np.linalg.norm(each.moves[:, each.left <= free], axis=1),
                each.error_alone,
            ]
            for each in informations
        ],
        axis=0,
    )[:, : len(undetermined)]
    return np.flatnonzero((moves > 0.05 * alone) & (undetermined | (moves > errors))).tolist()


def _drift(informations: Sequence[Information], free: float, kind: Kind) -> np.ndarray:
    """The covariance of θ, or of log|θ|, along the free directions of all the points."""
    columns = []
    for each in informations:
        moves = each.moves[:, each.left > free]
        columns.append(moves / each.point.values[:, None] if kind == "product" else moves)
    stacked = np.hstack(columns)
    return stacked @ stacked.T


def _subsets(movers: list[int]) -> Iterator[np.ndarray]:
    """All the subsets of each size while they are few, and then the whole."""
    for size in range(2, len(movers)):
        if size > 2 and math.comb(len(movers), size) > _MOST_SUBSETS:
            break
        yield np.array(list(itertools.combinations(movers, size)))
    if len(movers) > 1:
        yield np.array([movers])


def _fitting(
    kind: Kind, drift: np.ndarray, subsets: np.ndarray, tolerance: float, free: float
) -> Iterator[_Candidate]:
    sds = np.sqrt(np.diag(drift))
    blocks = (drift / np.outer(sds, sds))[subsets[:, :, None], subsets[:, None, :]]
    finite = np.isfinite(blocks).all(axis=(1, 2))
    sizes, axes = np.linalg.eigh(blocks[finite])
    # With two that fit, a smaller subset holds one.
    fits = (sizes[:, 0] < tolerance**2) & (sizes[:, 1] > tolerance**2)
    for members, block, axis in zip(
        subsets[finite][fits], blocks[finite][fits], axes[fits, :, 0], strict=True
    ):
        if np.abs(axis).min() > tolerance:
            weights, size = _rounded(axis / sds[members], block, sds[members], free == _FREE[0])
            yield _Candidate(kind, members.tolist(), weights, size)


def _rounded(
    weights: np.ndarray, block: np.ndarray, sds: np.ndarray, exact: bool
) -> tuple[np.ndarray, float]:
    """Whole numbers if they drift little more than the best weights do, and that drift."""

    def drift(weights: np.ndarray) -> float:
        unit = weights * sds / np.linalg.norm(weights * sds)
        return math.sqrt(abs(unit @ block @ unit))

    weights = weights / weights[0]
    # Where the fit may be rough, some large whole numbers would always do.
    largest, allowed = (4, 2 * _EXACT) if exact else (2, _CLOSE / 2)
    for smallest in range(1, largest + 1):
        whole = np.round(smallest * weights / np.abs(weights).min())
        if np.abs(whole).max() <= largest and drift(whole) < max(allowed, 1.5 * drift(weights)):
            return whole, drift(whole)
    return np.array([float(f"{weight:.3g}") for weight in weights]), drift(weights)


def _gradient(candidate: _Candidate, information: Information) -> np.ndarray:
    """Of the sum, or of the product's logarithm, by quantity."""
    gradient = np.zeros(len(information.point.values))
    gradient[candidate.members] = candidate.weights
    if candidate.kind == "product":
        gradient[candidate.members] /= information.point.values[candidate.members]
    return gradient


def _news(candidate: _Candidate, basis: np.ndarray, best: Information) -> np.ndarray:
    """The part of its unit gradient that the orthonormal rows of `basis` do not span."""
    row = _gradient(candidate, best) * best.posterior_sd
    row /= np.linalg.norm(row)
    return row - row @ basis.T @ basis


def _is_determined(candidate: _Candidate, informations: Sequence[Information]) -> bool:
    """Whether the data halve its prior sd. The sum of a simplex has none to halve."""
    shares: list[Any] = []
    for each in informations:
        gradient = _gradient(candidate, each)[candidate.members]
        prior_moves = each.prior_moves[candidate.members]
        prior = np.linalg.norm(gradient @ prior_moves)
        real = prior > 1e-8 * np.abs(gradient) @ np.linalg.norm(prior_moves, axis=1)
        shares.append(
            np.linalg.norm(gradient @ each.moves[candidate.members]) / prior if real else 1
        )
    return bool(np.median(shares) < 0.5)


def _restates_data(candidate: _Candidate, best: Information) -> bool:
    """Whether it is a sum of zero whose odd coefficients are themselves estimates."""
    kind, members, weights, _ = candidate
    if kind == "product" or np.all(np.abs(weights) == 1):
        return False
    error = np.linalg.norm(weights @ best.moves[members])
    return bool(abs(weights @ best.point.values[members]) < error)


def _described(candidate: _Candidate, best: Information, names: Sequence[str]) -> Combination:
    kind, members, weights, _ = candidate
    values = best.point.values[members]
    error = np.linalg.norm(_gradient(candidate, best)[members] @ best.moves[members])
    estimate = values @ weights
    if kind == "product":
        signs = np.where(weights == np.round(weights), np.sign(values), 1.0)
        estimate = np.prod((signs * np.abs(values)) ** weights)
        error *= abs(estimate)
    terms = {
        names[member]: int(weight) if weight == round(weight) else float(weight)
        for member, weight in zip(members, weights, strict=True)
    }
    return Combination(kind, terms, float(estimate), float(error))
