"""Gamma and normal draws from shifted distributions, with the ratio of the two densities."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from epijax.runtime._vector_math import log


class Shifts(NamedTuple):
    """One for each draw of a step, in the order of the draws."""

    gamma: Array  # the relative change of the mean, to first order
    normal: Array  # in standard deviations


@dataclass
class _Shared:
    """What all the forks of a source have in common."""

    shifts: Shifts
    is_steered: Any
    log_ratios: list[Array] | None
    used: dict[str, int] = field(default_factory=dict)

    def next_shifts(self, kind: str, shape: tuple[int, ...]) -> Array:
        shifts, size = getattr(self.shifts, kind), math.prod(shape)
        # They repeat, since JAX may trace a loop's body twice, and a step may have parts.
        first = self.used.get(kind, 0) % max(len(shifts), 1)
        self.used[kind] = first + size
        return shifts[first : first + size].reshape(shape)


class SteeredDraws:
    """The draws of another source, with the gamma, normal and lognormal ones shifted."""

    def __init__(self, draws: Any, shared: _Shared) -> None:
        self._draws, self._shared = draws, shared

    def __getattr__(self, name: str) -> Any:
        return getattr(self._draws, name)

    def fork(self, number: Any) -> "SteeredDraws":
        return SteeredDraws(self._draws.fork(number), self._shared)

    def gamma(self, shape: Any) -> Array:
        shifts = self._shared.next_shifts("gamma", jnp.shape(shape))
        scale = jnp.where(shifts > 0, 1 + shifts, 1 / (1 - shifts))  # which stays positive
        value = self._draws.gamma(shape) * jnp.where(self._shared.is_steered, scale, 1.0)
        add_log_ratio(self, jnp.sum(value * (1 - 1 / scale) - shape * log(scale)))
        return value

    def sample(self, distribution: dist.Distribution) -> Array:
        if (base := _normal_base(distribution)) is None:
            return self._draws.sample(distribution)
        shifts = self._shared.next_shifts("normal", distribution.shape())
        standard = self._draws.sample(dist.Normal().expand(distribution.shape()))
        standard += jnp.where(self._shared.is_steered, shifts, 0.0)
        add_log_ratio(self, jnp.sum(shifts * (standard - shifts / 2)))
        value = base.loc + jnp.where(base.scale >= 0, base.scale, jnp.nan) * standard
        return value if type(base) is dist.Normal else jnp.exp(value)


def shifted(draws: Any, shifts: Shifts) -> Any:
    return SteeredDraws(draws, _Shared(shifts, True, None))


def weighed(draws: Any, shifts: Shifts, is_steered: Array) -> Any:
    """Shifted only if `is_steered`. Either way, `take_log_ratio` compares the two densities."""
    return SteeredDraws(draws, _Shared(shifts, is_steered, []))


def take_log_ratio(draws: Any) -> Array:
    """Of the draws since the last call: their log density with the shifts, less that without.

    A loop whose body draws must carry this, and hand the sum back with `add_log_ratio`.
    """
    log_ratios = _log_ratios(draws)
    total = sum(log_ratios, jnp.zeros(()))
    log_ratios.clear()
    return total


def add_log_ratio(draws: Any, log_ratio: Array) -> None:
    _log_ratios(draws).append(log_ratio)


def _log_ratios(draws: Any) -> list[Array]:
    kept = draws._shared.log_ratios if isinstance(draws, SteeredDraws) else None
    return [] if kept is None else kept


class InformedDraws:
    """The draws of another source, with the Fisher information of each shift noted."""

    def __init__(self, draws: Any) -> None:
        self._draws, self._gamma, self._normal = draws, [jnp.zeros(0)], [jnp.zeros(0)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._draws, name)

    @property
    def information(self) -> Shifts:
        return Shifts(jnp.concatenate(self._gamma), jnp.concatenate(self._normal))

    def gamma(self, shape: Any) -> Array:
        self._gamma.append(jnp.ravel(shape))
        return self._draws.gamma(shape)

    def sample(self, distribution: dist.Distribution) -> Array:
        if _normal_base(distribution) is not None:
            self._normal.append(jnp.ones(math.prod(distribution.shape())))
        return self._draws.sample(distribution)


def _normal_base(distribution: dist.Distribution) -> Any:
    while type(distribution) in (dist.ExpandedDistribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution if type(distribution) in (dist.Normal, dist.LogNormal) else None
