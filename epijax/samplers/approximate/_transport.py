"""A change of variables under which one mode of a posterior is nearly standard normal.

A position is `reparametrised(mean + root @ conditional(z))`. Given its scales, such as a walk's
step size, a hierarchical posterior is close to a Gaussian whose moments follow them. So
`conditional` is non-centred where the prior rules, and centred where the data do.

It is a bijection whatever its arrays hold, so a poor fit costs time and never accuracy.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from epijax.samplers.approximate._reparametrisation import NonCentring, Straightening, YeoJohnson

NODES = 24  # along each scale
_MOST_BEYOND = 8  # spacings past the last node, where under a millionth of the mass is left


class Conditionals(NamedTuple):
    """How the other coordinates follow each of k scales. Tables are shaped (k, NODES, ...).

    A model has a fixed k, so that its code does not depend on the data. Not all need be `used`.
    """

    used: Any
    index: Any  # of the scale among the coordinates
    quantiles: Any  # (k, 4): a scale is a + b sinh(c arcsinh(z) + d)
    first: Any  # the scale at the first node
    spacing: Any
    means: Any  # along the columns of the root
    log_widths: Any  # likewise
    basis: Any  # (k, d, r): the directions that turn as well. None if all do.
    shears: Any  # strictly upper triangular, in that basis
    log_pivots: Any


class Coupling(NamedTuple):
    """How the scales go together, which tables along one at a time cannot show.

    It acts on their standard coordinates, and leaves alone the places that are not used.
    """

    shift: Any  # (k,)
    root: Any  # (k, k), lower triangular
    inverse_root: Any


class Transport(NamedTuple):
    mean: Any
    root: Any  # a matrix, or only its diagonal
    inverse_root: Any
    log_volume: Any  # of the root
    conditionals: Conditionals | None = None
    coupling: Coupling | None = None  # there with the conditionals
    tails: YeoJohnson | None = None
    ridge: Straightening | None = None
    effects: NonCentring | None = None

    def forward(self, standard: Array) -> tuple[Array, Array]:
        """The position, and the log Jacobian."""
        log_jacobian = self.log_volume
        if self.conditionals is not None and self.coupling is not None:
            shift, root, _ = self.coupling
            standard = _on_scales(lambda x: shift + _times(root, x), self.conditionals, standard)
            log_jacobian += jnp.log(jnp.diag(root)).sum()
            standard, more = _follow_all(self.conditionals, standard)
            log_jacobian += more
        position = self.mean + _times(self.root, standard)
        for reparametrisation in self._reparametrisations():
            position, more = reparametrisation.forward(position)
            log_jacobian += more
        return position, log_jacobian

    def inverse(self, position: Array) -> tuple[Array, Array]:
        """The standard coordinates, and the log Jacobian of `forward` there."""
        log_jacobian = self.log_volume
        for reparametrisation in reversed(self._reparametrisations()):
            position, more = reparametrisation.inverse(position)
            log_jacobian += more
        standard = _times(self.inverse_root, position - self.mean)
        if self.conditionals is not None and self.coupling is not None:
            standard, more = _for_each_scale(_unfollow, self.conditionals, standard, False)[0]
            shift, root, undone = self.coupling
            standard = _on_scales(lambda x: _times(undone, x - shift), self.conditionals, standard)
            log_jacobian += more + jnp.log(jnp.diag(root)).sum()
        return standard, log_jacobian

    def _reparametrisations(self) -> list[YeoJohnson | Straightening | NonCentring]:
        return [each for each in (self.tails, self.ridge, self.effects) if each is not None]


def affine(mean: Any, root: Any, xp: Any = np) -> Transport:
    """That of a Gaussian whose covariance is `root @ root.T`, with NumPy or JAX as `xp`."""
    if root.ndim == mean.ndim:
        return Transport(mean, root, 1 / root, xp.log(root).sum(axis=-1))
    return Transport(mean, root, xp.linalg.inv(root), xp.linalg.slogdet(root)[1])


def cubic(place: ArrayLike) -> tuple[Array, Array]:
    """The first of the four nodes around a place, and their weights by Lagrange's formula."""
    place = jnp.clip(place, 0, NODES - 1)
    first = jnp.clip(jnp.floor(place) - 1, 0, NODES - 4)
    a, b, c, d = (place - first - k for k in range(4))
    weights = jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    return jnp.nan_to_num(first).astype(np.int32), weights


def _times(matrix: Array, vector: Array) -> Array:
    if matrix.ndim == 1:
        return matrix * vector
    # A small product fuses with its neighbours, where `dot` would be a call of its own.
    return jnp.sum(matrix * vector, axis=-1) if matrix.size <= 64 else matrix @ vector


def _on_scales(change: Any, tables: Conditionals, x: Array) -> Array:
    places = tables.used[:, None] & (tables.index[:, None] == np.arange(len(x)))
    before = jnp.sum(places * x, axis=1)
    return x + jnp.sum(places * (change(before) - before)[:, None], axis=0)


def _for_each_scale(step: Any, tables: Conditionals, x: Array, reverse: bool) -> Any:
    """The result with its log Jacobian, and the point that each scale was given."""
    tables = jax.tree.map(jnp.asarray, tables)

    def one(x: Array, k: Any) -> Any:
        moved, more = lax.cond(tables.used[k], lambda: step(tables, k, x), lambda: (x, 0 * x[0]))
        return moved, (more, x)

    places = np.arange(len(tables.used), dtype=np.int32)
    scanned: Any = lax.scan(one, x, places, reverse=reverse)
    x, (log_jacobians, given) = scanned
    return (x, log_jacobians.sum()), given


@jax.custom_vjp
def _follow_all(tables: Conditionals, x: Array) -> tuple[Array, Array]:
    """Its gradient is written out, as JAX's own would copy the tables at each step."""
    return _follow_and_keep(tables, x)[0]


def _follow_and_keep(tables: Conditionals, x: Array) -> Any:
    # The first scales deform the most, so they act last, and nothing upsets their balance.
    result, given = _for_each_scale(_follow, tables, x, reverse=True)
    return result, (jax.tree.map(jnp.asarray, tables), given)


def _pull_back(kept: Any, cotangents: tuple[Array, Array]) -> tuple[None, Array]:
    (tables, given), (gradient, weight) = kept, cotangents

    def one(gradient: Array, k: Any) -> tuple[Array, None]:
        def pulled() -> Array:
            return jax.vjp(partial(_follow, tables, k), given[k])[1]((gradient, weight))[0]

        return lax.cond(tables.used[k], pulled, lambda: gradient), None

    return None, lax.scan(one, gradient, np.arange(len(given), dtype=np.int32))[0]


_follow_all.defvjp(_follow_and_keep, _pull_back)


class _Moments(NamedTuple):
    """The tables at one value of a scale."""

    mean: Array
    log_widths: Array
    log_pivots: Array
    shears: Array  # at the four nodes around it
    weights: Array


def _moments(tables: Conditionals, k: Array, scale: Array) -> _Moments:
    first, weights = cubic(place := (scale - tables.first[k]) / tables.spacing[k])
    # Beyond the last node, widths go on shrinking or growing as they did, like those of a funnel.
    under, over = jnp.clip(jnp.stack([-place, place - NODES + 1]), 0, _MOST_BEYOND)
    onwards = weights + jnp.stack([under, -under, -over, over])

    def around(table: Array) -> Array:
        start: list[Any] = [k, first, *[np.int32(0)] * (table.ndim - 2)]
        return lax.dynamic_slice(table, start, (1, 4, *table.shape[2:]))[0]

    mean, log_widths, log_pivots = (
        jnp.sum(own[:, None] * around(table), axis=0)
        for own, table in (
            (weights, tables.means),
            (onwards, tables.log_widths),
            (onwards, tables.log_pivots),
        )
    )
    return _Moments(mean, log_widths, log_pivots, around(tables.shears), weights)


def _follow(tables: Conditionals, k: Array, x: Array) -> tuple[Array, Array]:
    a, b, c, d = tables.quantiles[k]
    standard = x[tables.index[k]]
    angle = c * jnp.arcsinh(standard) + d
    scale = a + b * jnp.sinh(angle)
    at = _moments(tables, k, scale)

    def turned(x: Array) -> Array:
        x = x * jnp.exp(at.log_pivots)
        sheared = _times(at.shears.reshape(-1, len(x)), x).reshape(4, -1)
        return x + jnp.sum(at.weights[:, None] * sheared, axis=0)

    x = jnp.exp(at.log_widths) * _in_basis(turned, tables, k, x) + at.mean
    is_scale = np.arange(len(x)) == tables.index[k]
    return jnp.where(is_scale, scale, x), _log_jacobian(at, b * c, angle, standard)


def _unfollow(tables: Conditionals, k: Array, x: Array) -> tuple[Array, Array]:
    a, b, c, d = tables.quantiles[k]
    scale = x[tables.index[k]]
    angle = jnp.arcsinh((scale - a) / b)
    standard = jnp.sinh((angle - d) / c)
    at = _moments(tables, k, scale)

    def turned_back(x: Array) -> Array:
        shear = jnp.tensordot(at.weights, at.shears, 1)
        return solve_triangular(shear, x, unit_diagonal=True) * jnp.exp(-at.log_pivots)

    x = _in_basis(turned_back, tables, k, (x - at.mean) * jnp.exp(-at.log_widths))
    is_scale = np.arange(len(x)) == tables.index[k]
    return jnp.where(is_scale, standard, x), _log_jacobian(at, b * c, angle, standard)


def _in_basis(change: Any, tables: Conditionals, k: Array, x: Array) -> Array:
    if tables.basis is None:
        return change(x)
    before = x @ tables.basis[k]
    return x + tables.basis[k] @ (change(before) - before)


def _log_jacobian(at: _Moments, gain: Array, angle: Array, standard: Array) -> Array:
    of_scale = jnp.log(gain * jnp.cosh(angle) * lax.rsqrt(1 + standard**2))
    return of_scale + at.log_widths.sum() + at.log_pivots.sum()
