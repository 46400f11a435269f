"""The estimated parameters as free coordinates, with a row for each block."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from epijax.dynamics.ode._ode import State
from epijax.likelihoods.particle._blocks import Blocks
from epijax.runtime._compile import call_once
from epijax.runtime._errors import EpijaxError, check_count, unknown_name

_BOX_DRAWS = 400
# A bound holds an estimate that is this many times nearer to it than nearly all starts were.
_HELD = 10.0


class Space:
    """A point has the shape (block, coordinate). Each block has a copy of a shared parameter."""

    def __init__(self, estimate: Any, bounds: Any, blocks: Blocks) -> None:
        _check_estimate(estimate)
        for name in (bounds or {}).keys() - estimate.keys():
            raise unknown_name("`bounds` names", name, "estimated parameters", estimate)
        self.estimate, self.blocks, self.rows = dict(estimate), blocks, len(blocks.labels)
        self.supports = {n: x.support for n, x in estimate.items()}
        self.supports |= {n: _constraint(n, given) for n, given in (bounds or {}).items()}
        self.columns: dict[str, slice] = {}
        self.by_block: set[str] = set()
        self._shapes: dict[str, tuple[int, ...]] = {}
        self.size = 0
        for name, given in estimate.items():
            shape = self._shapes[name] = biject_to(self.supports[name]).inverse_shape(given.shape())
            if blocks.dim and shape[:1] == blocks.shape:
                self.by_block.add(name)
                shape = shape[1:]
            elif blocks.dim and shape:
                raise EpijaxError(
                    f"With `blocks`, the distribution of `{name}` must be of one number, or have "
                    f"a first axis of {self.rows}, one for each `{blocks.dim}`; its shape is "
                    f"{given.shape()}. Estimate shared elements under names of their own."
                )
            self.columns[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
        self.shared = self.mask(estimate.keys() - self.by_block) & bool(blocks.dim)
        self.bounded = self.mask(
            n for n, x in self.supports.items() if _base(x) != constraints.real
        )

    def mask(self, names: Any) -> np.ndarray:
        chosen = np.zeros(self.size, bool)
        for name in names:
            chosen[self.columns[name]] = True
        return chosen

    def values(self, point: Any, copies: bool = True) -> State:
        """By name. With `copies`, a shared parameter has each block's own."""
        found = {}
        for name, columns in self.columns.items():
            free, shape = point[:, columns], self._shapes[name]
            if name not in self.by_block and self.blocks.dim and copies:
                shape = (self.rows, *[1] * (-1 - self.blocks.axis))
            elif name not in self.by_block:
                free = free[0]
            found[name] = biject_to(self.supports[name])(free.reshape(shape))
        return found

    def estimates(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The values at each of some points, on the host."""
        padded = np.resize(points, (2 ** (len(points) - 1).bit_length(), *points.shape[1:]))
        found = call_once(jax.vmap(lambda point: self.values(point, copies=False)), padded)
        return {name: np.asarray(found[name])[: len(points)] for name in self.columns}

    def named(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A column for each element, such as "R0[London]"."""
        columns = {}
        for name, array in values.items():
            for index in np.ndindex(array.shape[1:]):
                labels: list[Any] = list(index)
                if name in self.by_block:
                    labels[0] = self.blocks.labels[index[0]]
                suffix = f"[{', '.join(map(str, labels))}]" if index else ""
                columns[name + suffix] = array[:, *index]
        return columns

    def starts(self, start: Any, key: Array) -> tuple[np.ndarray, np.ndarray]:
        """The first points, and many more from the same box."""
        chosen = [start] if isinstance(start, Mapping) else start
        count = len(chosen) if isinstance(chosen, Sequence) else chosen
        check_count("start", count)

        def draw(key: Array) -> State:
            keys = jax.random.split(key, len(self.estimate))
            pairs = zip(self.estimate.items(), keys, strict=True)
            return {name: x.sample(own, (count + _BOX_DRAWS,)) for (name, x), own in pairs}

        drawn = {name: np.array(x) for name, x in call_once(draw, key).items()}
        for row, values in enumerate(chosen if isinstance(chosen, Sequence) else ()):
            for name, value in values.items():
                if name not in drawn:
                    raise unknown_name("`start` names", name, "estimated parameters", self.estimate)
                drawn[name][row] = value
        points = np.asarray(call_once(jax.vmap(self._point), drawn))
        for name, columns in self.columns.items():
            bad = np.asarray(~np.isfinite(points[..., columns]).all(axis=(1, 2)))
            if bad[count:].mean() > 0.01:
                raise EpijaxError(f"The distribution of `{name}` reaches outside its `bounds`.")
            for row in np.flatnonzero(bad[:count]).tolist():
                raise EpijaxError(
                    f"The start {drawn[name][row]} of `{name}` is outside its distribution's "
                    "support or its `bounds`, or right on their edge."
                )
        return points[:count], points[count:][np.isfinite(points[count:]).all(axis=(1, 2))]

    def held(self, point: np.ndarray, box: np.ndarray) -> list[str]:
        """Each element that lies against a bound, with that bound."""
        values, found = self.estimates(np.concatenate([point[None], box])), []
        for name, support in self.supports.items():
            support = _base(support)
            for side in ("lower_bound", "upper_bound"):
                if (bound := getattr(support, side, None)) is None:
                    continue
                bounds = np.broadcast_to(bound, values[name].shape[1:])
                gaps = self.named({name: np.abs(values[name] - bounds)})
                for (element, gap), edge in zip(gaps.items(), bounds.flat, strict=True):
                    if _HELD * gap[0] < np.quantile(gap[1:], 0.2):
                        found.append(f"{element} = {edge:g}")
        return found

    def _point(self, values: State) -> Array:
        pieces = []
        for name, support in self.supports.items():
            value = values[name]
            if support is constraints.simplex:
                value = value / value.sum(axis=-1, keepdims=True)
            free = jnp.where(jnp.all(support(value)), biject_to(support).inv(value), jnp.nan)
            free = free.reshape(self.rows if name in self.by_block else 1, -1)
            pieces.append(jnp.broadcast_to(free, (self.rows, free.shape[1])))
        return jnp.hstack(pieces)


def _base(support: Any) -> Any:
    return getattr(support, "base_constraint", support)


def _check_estimate(estimate: Any) -> None:
    if not isinstance(estimate, Mapping) or not estimate:
        raise EpijaxError('Give `estimate` as a dict, such as {"beta": dist.LogNormal(0.0, 1.0)}.')
    for name, given in estimate.items():
        if not isinstance(given, Distribution) or given.support.is_discrete:
            raise EpijaxError(
                f"`estimate` needs a continuous distribution for `{name}`, to draw starts from, "
                f"such as dist.Uniform(0.1, 0.9); got {given!r}."
            )


def _constraint(name: str, given: Any) -> Any:
    if isinstance(given, str) and given == "shares":
        return constraints.simplex
    if not (isinstance(given, tuple | list) and len(given) == 2 and np.all(np.less(*given))):
        raise EpijaxError(
            f'Give the `bounds` of `{name}` as (low, high), such as (0, np.inf), or as "shares" '
            f"for fractions that add up to 1; got {given!r}."
        )
    low, high = (np.asarray(x, float) for x in given)
    if np.isinf(high).all():
        return constraints.real if np.isinf(low).all() else constraints.greater_than(low)
    return constraints.less_than(high) if np.isinf(low).all() else constraints.interval(low, high)
