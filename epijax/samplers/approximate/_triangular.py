"""A transport that follows curved ridges: each coordinate's place and width are polynomials in
the coordinates before it (Parno and Marzouk 2018).

A mixture needs components all along a thin ridge, and for two ridges as many as their product.
This needs one regression for each coordinate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtr

from epijax.runtime._vectorised import stack
from epijax.samplers.approximate._polynomials import (
    MOST_DEGREE,
    Polynomial,
    elimination_order,
    fit_polynomial,
)
from epijax.samplers.approximate._reparametrisation import Straightening

_PLACE_TERMS, _WIDTH_TERMS = 32, 8  # more of either gained under 0.1 nats on ODE posteriors
_OUTLYING = (
    3.0  # typical residuals, from where a point counts for less, as it would under a Student-t
)
_WIDTH_DEGREE = 3  # a logarithm of a residual is too noisy for more
_KNOTS = np.linspace(-2.5, 2.5, 11)  # the normal scores of the quantiles that are matched
# The last pieces, and so 2% of the proposals on each side, are at least this much wider than a
# normal's. They find where a ridge goes on beyond the points.
_TAIL_WIDTH = 1.5
_MARGIN = 0.5  # of a coordinate's range, beyond which polynomials are held at their last value


class Triangular(NamedTuple):
    """The other arrays have a row for each coordinate, as they come in the `order`."""

    straightening: Straightening
    order: Any
    centres: Any
    units: Any
    limits: Any  # (d, 2): of a coordinate in those units, as a polynomial reads it
    places: Polynomial
    log_widths: Polynomial
    width_limits: Any  # (d, 2)
    quantiles: Any  # of the residuals, at the knots

    @property
    def _conditionals(self) -> tuple[Polynomial, Polynomial, Any]:
        return self.places, self.log_widths, self.width_limits

    def forward(self, standard: Array) -> Array:
        """The position, which is NaN out of bounds."""
        residuals = _between(
            standard, jnp.broadcast_to(_KNOTS, self.quantiles.shape), self.quantiles
        )[0]

        def one(read: Array, own: Any) -> tuple[Array, Array]:
            number, residual, limits, *conditional = own
            place, log_width = _conditional(read, *conditional)
            value = place + jnp.exp(log_width) * residual
            return read.at[number].set(jnp.clip(value, *limits)), value

        rows = np.arange(len(standard)), residuals, self.limits, *self._conditionals
        values = lax.scan(one, jnp.zeros_like(standard), rows)[1]
        straight = (self.centres + self.units * values)[jnp.argsort(self.order)]
        position, log_jacobian = self.straightening.forward(straight)
        return jnp.where(log_jacobian > -jnp.inf, position, jnp.nan)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        """The standard coordinates, and the log Jacobian of `forward` there."""
        straight, log_jacobian = self.straightening.inverse(position)
        values = (straight[self.order] - self.centres) / self.units
        places, log_widths = _conditional(jnp.clip(values, *self.limits.T), *self._conditionals)
        residuals = (values - places) * jnp.exp(-log_widths)
        standard, slopes = _between(
            residuals, self.quantiles, jnp.broadcast_to(_KNOTS, self.quantiles.shape)
        )
        return standard, log_jacobian + jnp.sum(log_widths + jnp.log(self.units / slopes))


def fit_triangular(straightening: Straightening, positions: np.ndarray, members: int) -> Triangular:
    """To points of equal weight on the paths of so many members. Some may be copies."""
    with np.errstate(all="ignore"):
        straight = straightening.inverse(positions, np)[0]
    straight = straight[np.isfinite(straight).all(axis=1)]
    distinct = min(len(np.unique(straight.sum(axis=1))), members)
    centres, units = straight.mean(axis=0), straight.std(axis=0) + np.finfo(np.float32).tiny
    order = elimination_order(values := (straight - centres) / units)
    values = values[:, order]
    low, high = values.min(axis=0), values.max(axis=0)
    limits = np.column_stack([low, high]) + _MARGIN * np.outer(high - low, [-1, 1])
    rows = [_fit_conditional(values, number, distinct) for number in range(len(order))]
    return Triangular(straightening, order, centres[order], units[order], limits, *stack(rows))


def _fit_conditional(values: np.ndarray, number: int, distinct: int) -> tuple[Any, ...]:
    """The second regression is weighted by the widths and the outliers that the first showed."""
    before, own, widths = values[:, :number], values[:, number], np.ones(len(values))
    sds = widths
    for _ in range(2):
        place, fitted = fit_polynomial(before, own, sds, distinct, _PLACE_TERMS, MOST_DEGREE)
        sizes = np.abs(own - fitted)
        # The floor keeps a residual near zero from ruling the logarithms.
        logs = np.log(sizes + 0.1 * np.mean(sizes / widths) * widths + 1e-12)
        log_width, logs = fit_polynomial(
            before, logs, 1 + 0 * own, distinct, _WIDTH_TERMS, _WIDTH_DEGREE
        )
        widths = np.exp(logs)
        sds = np.hypot(widths, sizes / _OUTLYING)
    quantiles = np.quantile((own - fitted) / widths, ndtr(_KNOTS))
    # Copies of one point must not make two quantiles equal.
    gaps = np.maximum(np.diff(quantiles), 0.02 * np.diff(quantiles).mean() + 1e-6)
    gaps[[0, -1]] = np.maximum(gaps[[0, -1]], _TAIL_WIDTH * gaps[1:-1].mean())
    limits = np.array([logs.min(), logs.max()])
    return place, log_width, limits, quantiles[1] - gaps[0] + np.append(0.0, gaps.cumsum())


def _conditional(
    read: Array, places: Polynomial, log_widths: Polynomial, limits: Array
) -> tuple[Array, Array]:
    return places.at(read), jnp.clip(log_widths.at(read), limits[..., 0], limits[..., 1])


def _between(values: Array, given: Array, wanted: Array) -> tuple[Array, Array]:
    """Each row's broken line at its value, and its slope. Its first and last pieces go on."""
    piece = jnp.sum(values[:, None] > given[:, 1:-1], axis=1, keepdims=True)
    is_own = piece == np.arange(given.shape[1] - 1)
    start, end, slope = (
        jnp.sum(is_own * x, axis=1)
        for x in (given[:, :-1], wanted[:, :-1], jnp.diff(wanted) / jnp.diff(given))
    )
    return end + slope * (values - start), slope
