"""What pilot draws show to be left after a transport: a shift, a diagonal, and a few axes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.runtime._vectorised import vectorised

_MOST_AXES = 64  # each costs every step of NUTS four more products
_WIDER = 1.3  # times the variance, which 200 effective draws seldom give by chance
_WORTH_AN_AXIS = 0.3  # in log variance; less is mostly noise, and costs NUTS little


class Correction(NamedTuple):
    """From the coordinates of a kernel to the standard ones of a transport."""

    shift: Any
    stretch: Any
    axes: Any  # orthonormal columns
    gains: Any

    def forward(self, x: Any) -> Any:
        return self.shift + self.stretch * self._gained(x, self.gains)

    def inverse(self, standard: Any) -> Any:
        return self._gained((standard - self.shift) / self.stretch, -self.gains / (1 + self.gains))

    def standard_gradient(self, gradient: Any) -> Any:
        return self._gained(gradient, -self.gains / (1 + self.gains)) / self.stretch

    def _gained(self, x: Any, gains: Any) -> Any:
        amounts = x @ self.axes * gains
        return x + (self.axes @ amounts if x.ndim == 1 else amounts @ self.axes.T)


def no_correction(size: int) -> Correction:
    rank = min(size, _MOST_AXES)
    return Correction(np.zeros(size), np.ones(size), np.zeros((size, rank)), np.zeros(rank))


@vectorised(unoptimised=True)
def corrected(
    old: Correction, points: Array, gradients: Array, count: Array, is_scale: Array
) -> Correction:
    """The map under which the gradients are nearest to those of a standard normal.

    Its covariance is the geometric mean of that of the draws and the inverse of that of their
    gradients, as in nutpie. That is exact for a Gaussian, from few draws. The rows are `count`
    distinct draws under `old`, repeated evenly. Scales are only ever widened, since their
    gradients are mostly noise.
    """
    points, gradients = old.forward(points), old.standard_gradient(gradients)
    size, tiny = points.shape[1], 1e-20
    stretch = ((points.var(axis=0) + tiny) / (gradients.var(axis=0) + tiny)) ** 0.25
    stretch = jnp.where(is_scale, jnp.maximum(points.std(axis=0), 1.0), stretch)
    shift, mean_gradient = (jnp.where(is_scale, 0.0, x.mean(axis=0)) for x in (points, gradients))
    x = jnp.where(is_scale, 0.0, (points - shift) / stretch)
    y = jnp.where(is_scale, 0.0, (gradients - mean_gradient) * stretch)

    span = jnp.linalg.qr(jnp.vstack([x, y]).T)[0] if size > 2 * len(x) else jnp.eye(size)
    # With under two draws for each parameter, neither covariance has all its directions.
    ridge = jnp.where(count > 2 * size, 1e-6, 0.05 * size / count) * np.eye(span.shape[1])
    of_x, of_y = ((each @ span).T @ (each @ span) / len(each) + ridge for each in (x, y))
    half, undone = _powers(of_y, 0.5, -0.5)
    variances, turn = jnp.linalg.eigh(undone @ _powers(half @ of_x @ half, 0.5)[0] @ undone)
    logs = jnp.log(jnp.maximum(variances, 1e-16))
    kept = jnp.argsort(-jnp.abs(logs))[: len(old.gains)]
    gains = jnp.where(jnp.abs(logs[kept]) > _WORTH_AN_AXIS, jnp.expm1(logs[kept] / 2), 0.0)
    found = Correction(shift, stretch, span @ turn[:, kept], gains)

    # At the mean, the mean gradient is zero.
    newton_step = found._gained(mean_gradient * stretch, gains)
    return found._replace(shift=found.forward(jnp.clip(newton_step, -1, 1)))


def widened(old: Correction, standard: np.ndarray) -> Correction:
    """Stretched to the spread of these draws, wherever that is clearly wider.

    On a curved ridge the gradients are steep, so `corrected` leaves it long, and a tree turns back
    after a small part of it.
    """
    sds = old.inverse(standard).std(axis=0)
    old = old._replace(
        shift=standard.mean(axis=0), stretch=old.stretch * np.where(sds**2 > _WIDER, sds, 1.0)
    )
    points = old.inverse(standard)
    _, lengths, directions = np.linalg.svd(points / np.sqrt(len(points)), full_matrices=False)
    # Noise alone gives so long an axis (Marchenko and Pastur 1967).
    by_chance = (1 + np.sqrt(points.shape[1] / len(points))) ** 2
    wide = np.flatnonzero(lengths**2 > _WIDER * by_chance)[: len(old.gains)]
    wider = old._replace(axes=directions[wide].T, gains=lengths[wide] - 1)

    # Both sets of axes lie in this span, so their product is found there.
    span = np.linalg.qr(np.hstack([old.axes, wider.axes])).Q
    root = old._gained(wider._gained(span.T, wider.gains), old.gains) @ span
    variances, turn = np.linalg.eigh(root.T @ root)
    kept = np.argsort(-np.abs(np.log(variances)))[: len(old.gains)]
    return old._replace(axes=span @ turn[:, kept], gains=np.sqrt(variances[kept]) - 1)


def _powers(matrix: Array, *exponents: float) -> list[Array]:
    values, turn = jnp.linalg.eigh(matrix)
    values = jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1])
    return [turn * values**exponent @ turn.T for exponent in exponents]
