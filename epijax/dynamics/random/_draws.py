"""Where a stochastic step gets its draws."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from epijax.dynamics.random import _variates
from epijax.dynamics.random._counts import NEGATIVE_BINOMIALS, large_counts, with_poisson_limit
from epijax.dynamics.random._variates import GOLDEN, mix
from epijax.runtime._errors import EpijaxError, unknown_name


class Draws(Protocol):
    """A source of draws for one particle. Counts are floats."""

    def fork(self, number: Any) -> "Draws":
        """An independent source for each `number`, which may be traced."""

    def binomial(self, n: Any, p: Any) -> Array: ...

    def poisson(self, mean: Any) -> Array: ...

    def gamma(self, shape: Any) -> Array:
        """Of scale 1."""

    def sample(self, distribution: dist.Distribution) -> Array: ...

    def whole(self, amount: Array) -> Array:
        """An amount as a number of people."""

    def rounded(self, amount: Array) -> Array:
        """One of the two nearest whole numbers, with the mean `amount`."""

    def multinomial(self, n: Array, shares: np.ndarray) -> Array:
        """`n` shared out along the first axis of `shares`."""


class FastDraws:
    """Draws that depend only on the seed, the forks, the particle, and the order of the calls."""

    def __init__(self, seed: Array, particle: Any = 0) -> None:
        self._seed, self._particle, self._calls = seed, particle, 0

    def fork(self, number: Any) -> "FastDraws":
        odd = 2 * jnp.asarray(number).astype(jnp.uint64) + np.uint64(1)
        return type(self)(mix(self._seed + odd * GOLDEN), self._particle)

    def split(self) -> "FastDraws":
        """An independent source for each call."""
        return type(self)(mix(self._counters(())))

    def of(self, particle: Any) -> "FastDraws":
        """The same source for another particle, or with an array for another in each block."""
        return type(self)(self._seed, particle)

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        return _variates.uniform(mix(self._counters(shape)))

    def binomial(self, n: Any, p: Any) -> Array:
        n, p = jnp.asarray(n, float), jnp.asarray(p, float)
        return _variates.binomial(self._counters(jnp.broadcast_shapes(n.shape, p.shape)), n, p)

    def poisson(self, mean: Any) -> Array:
        return _variates.poisson(self._counters(jnp.shape(mean)), jnp.asarray(mean, float))

    def gamma(self, shape: Any) -> Array:
        return _variates.gamma(self._counters(jnp.shape(shape)), jnp.asarray(shape, float))

    def whole(self, amount: Array) -> Array:
        return jnp.round(amount)

    def rounded(self, amount: Array) -> Array:
        below = jnp.floor(amount)
        return below + (self.uniform(amount.shape) < amount - below)

    def multinomial(self, n: Array, shares: np.ndarray) -> Array:
        onwards = np.cumsum(shares[::-1], axis=0)[::-1]
        seed = mix(self._counters(()))

        def draw(left: Array, inputs: Any) -> tuple[Array, Array]:
            count = type(self)(seed).fork(inputs[0]).binomial(left, inputs[1])
            return left - count, count

        chances = shares / np.where(onwards > 0, onwards, 1.0)
        return jax.lax.scan(draw, n, (np.arange(len(shares)), chances))[1]

    def sample(self, distribution: dist.Distribution) -> Array:
        shape, base = distribution.shape(), distribution
        while type(base) in (dist.ExpandedDistribution, dist.Independent):
            base = base.base_dist
        kind = type(base)
        if kind is dist.Normal or kind is dist.LogNormal:
            # XLA would draw it again for each state that it moves, but never repeats a division.
            one = (self._seed | np.uint64(1) > 0).astype(float)
            noise = _variates.normal(mix(self._counters(shape))) / one
            value = base.loc + jnp.where(base.scale >= 0, base.scale, jnp.nan) * noise
            return value if kind is dist.Normal else jnp.exp(value)
        if kind is dist.BinomialProbs or kind is dist.BinomialLogits:
            return self.binomial(jnp.broadcast_to(base.total_count, shape), base.probs)
        if kind is dist.Poisson:
            return self.poisson(jnp.broadcast_to(base.rate, shape))
        if kind is dist.Gamma:
            return self.gamma(jnp.broadcast_to(base.concentration, shape)) / base.rate
        if kind in NEGATIVE_BINOMIALS:
            size = jnp.broadcast_to(base.concentration, shape)
            return self.poisson(jnp.where(size == 0, 0.0, self.gamma(size) / base.rate))
        counts = large_counts(base, key := self.key(), shape)
        return jnp.asarray(distribution.sample(key), float) if counts is None else counts

    def key(self) -> Array:
        bits = mix(self._counters(()))
        halves = jnp.stack([bits >> np.uint64(32), bits]).astype(jnp.uint32)
        return jax.random.wrap_key_data(halves, impl="threefry2x32")

    def _counters(self, shape: tuple[int, ...]) -> Array:
        self._calls += 1
        size = math.prod(shape)
        start = mix(self._seed + np.uint64(2 * self._calls * int(GOLDEN) % 2**64))
        first = jnp.asarray(self._particle).astype(jnp.uint64) * np.uint64(size)
        if first.ndim and shape[-first.ndim :][:1] != first.shape[:1]:
            first = first.ravel()[0]  # a draw that all blocks share
        return start + (first + jnp.arange(size, dtype=jnp.uint64).reshape(shape)) * GOLDEN


class ExactDraws(FastDraws):
    """Counts by JAX's rejection samplers."""

    def binomial(self, n: Any, p: Any) -> Array:
        n, p = jnp.asarray(n, float), jnp.asarray(p, float)
        # The rejection step takes differences of n log n, which lose every digit for a huge n.
        count = jax.random.binomial(self.key(), jnp.where(n < 1e11, n, 0.0), p, dtype=float)
        huge = FastDraws(mix(self._seed + np.uint64(self._calls)), self._particle).binomial(n, p)
        return jnp.where(n == 0, 0.0, jnp.where(n < 1e11, count, huge))

    def poisson(self, mean: Any) -> Array:
        # JAX's sampler works in single precision, so for large means the expansion is closer.
        small = (mean >= 0) & (mean < 200)
        count = jax.random.poisson(self.key(), jnp.where(small, mean, 0.0))
        return jnp.where(small, count, super().poisson(mean))


class NotedDraws:
    """A source of draws that only notes what is asked of it."""

    def __init__(self, unknown: Array) -> None:
        self._unknown = unknown
        self.arrays: list[Any] = []
        self.kinds: list[str] = []

    def fork(self, number: Any) -> "NotedDraws":
        return self

    def binomial(self, n: Any, p: Any) -> Array:
        return self._stand_in("binomial", n, p)

    def poisson(self, mean: Any) -> Array:
        return self._stand_in("poisson", mean)

    def gamma(self, shape: Any) -> Array:
        return self._stand_in("gamma", shape)

    def whole(self, amount: Array) -> Array:
        return amount

    def rounded(self, amount: Array) -> Array:
        return self._stand_in("rounded", amount)

    def multinomial(self, n: Array, shares: np.ndarray) -> Array:
        return self._stand_in("multinomial", n, shares)

    def sample(self, distribution: dist.Distribution) -> Array:
        self.note(distribution)
        return jnp.broadcast_to(-self._unknown, distribution.shape())

    def note(self, distribution: dist.Distribution) -> None:
        leaves, structure = jax.tree.flatten(distribution)
        self.arrays += leaves
        nodes = list(_nodes(structure))
        self.kinds += map(repr, nodes)
        # The methods of a user's own class can change, so they are traced too.
        if not all(kind.__module__.startswith(_STABLE) for kind, _ in nodes):
            value = jnp.broadcast_to(-self._unknown, distribution.shape())
            value = value.astype(int) if distribution.support.is_discrete else value
            with suppress(NotImplementedError):
                self.arrays.append(distribution.log_prob(value))
            with suppress(NotImplementedError):
                self.arrays.append(distribution.sample(jax.random.key(0)))

    def _stand_in(self, kind: str, *arrays: Any) -> Array:
        self.kinds.append(kind)
        self.arrays += arrays
        return jnp.broadcast_to(-self._unknown, jnp.broadcast_shapes(*map(jnp.shape, arrays)))


def _nodes(structure: Any) -> Iterator[tuple[type, Any]]:
    if node := structure.node_data():
        yield node
    for child in structure.children():
        yield from _nodes(child)


_STABLE = ("numpyro.", "epijax.", "builtins")
_KINDS = {"fast": FastDraws, "exact": ExactDraws}


def random_draws(key: Array, variates: str = "fast") -> FastDraws:
    """The source of draws for a JAX key."""
    if variates not in _KINDS:
        raise unknown_name("`variates` is", variates, "choices", _KINDS)
    if jnp.result_type(float) != np.float64:
        raise EpijaxError(
            "Stochastic models need 64-bit numbers to keep counts whole. Unset JAX_ENABLE_X64."
        )
    return _KINDS[variates](jax.random.bits(key, dtype=jnp.uint64))


def drawn(value: Any, draws: Draws, shape: tuple[int, ...] = ()) -> Any:
    """A value as it is, or a draw from a distribution, independent for each cell of `shape`."""
    if not isinstance(value, dist.Distribution):
        return value
    value = with_poisson_limit(value)
    if len(value.shape()) <= len(shape) and not value.event_dim:
        pairs = zip(value.shape()[::-1], shape[::-1], strict=False)
        if all(size in (1, wanted) for size, wanted in pairs):
            value = value.expand(shape)
    return draws.sample(value)
