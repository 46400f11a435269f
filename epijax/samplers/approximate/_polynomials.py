"""Regression on a few products of coordinates, which are chosen one at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_DEGREE = 6  # which follows the logarithm of a sum over a hundredfold range to within 0.1%
_LEAST_GAIN = 12.0  # a chi-square with one degree of freedom; one useless term in 2,000 passes it
_DEPENDENT = 1e-9  # of a term's square, where the earlier ones leave little more than rounding


class Polynomial(NamedTuple):
    """Both arrays may have leading axes, for several polynomials."""

    factors: Any  # (terms, degree): the number of a coordinate plus one, or 0 for none
    coefficients: Any

    def at(self, point: Array) -> Array:
        padded, terms = jnp.append(1.0, point), self.coefficients
        for column in range(self.factors.shape[-1]):
            terms = terms * padded.at[self.factors[..., column]].get(mode="promise_in_bounds")
        return jnp.sum(terms, axis=-1)


def fit_polynomial(
    points: np.ndarray, values: np.ndarray, sds: np.ndarray, distinct: int, most: int, degree: int
) -> tuple[Polynomial, np.ndarray]:
    """Of up to `most` terms, and its values. `distinct` counts the points that are no copies.

    Each new term is the one that explains most, among the earlier terms times a coordinate.
    """
    count, size = points.shape
    terms: list[tuple[int, ...]] = [
        (),
        *((k,) for k in range(size)),
        *((k, k) for k in range(size)),
    ]
    columns = np.empty((len(terms) + most * size, count))
    columns[: len(terms)] = np.vstack([np.ones(count), points.T, points.T**2]) / sds
    squares, explained = np.zeros((2, len(columns)))
    basis, chosen = np.empty((most, count)), list[int]()
    residuals, known, best = values / sds, 0, 0
    while True:
        earlier = basis[: len(chosen)]
        own = columns[best] - (earlier @ columns[best]) @ earlier
        basis[len(chosen)] = own = own / np.linalg.norm(own)
        residuals = residuals - own * (own @ residuals)
        chosen.append(best)
        if len(chosen) == most:
            break
        for k in range(size if len(terms[best]) < degree else 0):
            if (product := tuple(sorted((*terms[best], k)))) not in terms:
                columns[len(terms)] = columns[best] * points[:, k]
                terms.append(product)
        new, known = slice(known, len(terms)), len(terms)
        squares[new] = np.sum(columns[new] ** 2, axis=1)
        explained[new] = np.sum((columns[new] @ earlier.T) ** 2, axis=1)
        along, left = np.array([own, residuals]) @ columns[:known].T
        explained[:known] += along**2
        gains = left**2 / (np.abs(squares - explained) + _DEPENDENT * squares + 1e-300)[:known]
        gains[chosen] = 0.0
        best = int(gains.argmax())
        if not gains[best] > _LEAST_GAIN * (residuals @ residuals) / distinct:
            break
    found = Polynomial(np.zeros((most, degree), np.int32), np.zeros(most))
    for row, number in enumerate(chosen):
        found.factors[row, : len(terms[number])] = np.add(terms[number], 1)
    coefficients = np.linalg.lstsq(columns[chosen].T, values / sds)[0]
    found.coefficients[: len(chosen)] = coefficients
    return found, coefficients @ columns[chosen] * sds


def elimination_order(points: np.ndarray) -> np.ndarray:
    """Of standardised coordinates. Each is the one that a quadratic in those before fits best."""
    count, size = points.shape
    pairs = np.array(np.triu_indices(size + 1))
    features = np.column_stack([points, np.ones(count)])[:, pairs].prod(axis=1)
    gram = features.T @ features / count
    gram += _DEPENDENT * np.diag(1 + np.diag(gram))
    inverse, left, order = np.linalg.inv(gram), list(range(size)), list[int]()
    while left:
        # A block of the inverse is the inverse covariance of its features, given all the others.
        masks = [(pairs == k).any(axis=0) for k in left]
        given_others = [np.linalg.inv(inverse[np.ix_(own, own)]) for own in masks]
        # The coordinate itself is the last of its features.
        last = int(np.argmin([x[-1, -1] for x in given_others]))
        order.append(left.pop(last))
        kept = ~masks[last]
        shared = inverse[np.ix_(kept, ~kept)]
        inverse = inverse[np.ix_(kept, kept)] - shared @ given_others[last] @ shared.T
        pairs = pairs[:, kept]
    return np.array(order[::-1], np.int32)
