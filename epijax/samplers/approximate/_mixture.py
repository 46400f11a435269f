"""A posterior's approximation: a transport for each mode or branch, with its weight.

Component k is the image of a standard Student-t under its transport, with density q_k. Let
s_k(x) = w_k q_k(x) / Σ w_j q_j(x) be its share of a position. A kernel samples the standard
coordinates z and k together, from p(x) s_k(x) |dx/dz| with x = T_k(z). As the shares add up to 1,
x has exactly the density p, however poor the mixture. A change of k at fixed z moves between
modes, with no need for a good guess in the other dimensions (Wang, Jones and Meng 2022).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.runtime._vectorised import Vectorised, concatenated, stack, take, vectorised
from epijax.samplers import _random
from epijax.samplers.approximate import _student
from epijax.samplers.approximate._transport import Transport

BLOCK = 512  # draws in one call, which then takes longer than its overhead


class Mixture(NamedTuple):
    """Each array has a leading axis of components. Those that only fill it have no weight."""

    log_weights: Any
    transports: Transport

    @property
    def size(self) -> int:
        return self.log_weights.shape[-1]

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    def forward(self, component: Any, standard: Array) -> tuple[Array, Array]:
        """The position, and what to add to the log density there to get that of (z, k)."""
        if self.size == 1:
            return take(self.transports, 0).forward(standard)
        own = np.arange(self.size) == component
        positions, log_jacobians = jax.vmap(Transport.forward, (0, None))(self.transports, standard)
        position, log_jacobian = positions[component], log_jacobians[component]
        # Its own term needs no inverse, which rounding could spoil near a bound.
        known = self.log_weights + _student.log_density(standard) - log_jacobian
        terms = jnp.where(own, known, self.log_terms(position))
        log_share = terms[component] - jax.nn.logsumexp(terms)
        return position, jnp.where(log_jacobian > -jnp.inf, log_jacobian + log_share, -jnp.inf)

    def log_terms(self, position: Array, log_base: Any = _student.log_density) -> Array:
        """log w_k q_k, for each component."""
        standard, log_jacobians = self.inverse(position)
        terms = self.log_weights + log_base(standard) - log_jacobians
        return jnp.where(terms < jnp.inf, terms, -jnp.inf)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        return jax.vmap(Transport.inverse, (0, None))(self.transports, position)

    def memberships(self, position: Array) -> Array:
        """As the shares, but with Gaussian tails, which keep far components out of them."""
        terms = self.log_terms(position, lambda z: -0.5 * jnp.sum(z**2, axis=-1))
        return jnp.nan_to_num(jax.nn.softmax(terms))

    def choose(self, uniform: Array) -> Array:
        """A component, with the chance of its weight."""
        totals = jnp.cumsum(jnp.exp(self.log_weights))
        return jnp.sum(uniform * totals[-1] > totals).astype(np.int32)


class Proposals(NamedTuple):
    positions: Any
    log_densities: Any  # of the mixture; inf where a proposal is out of bounds
    exponentials: Any  # a spare random number for each
    scales: Any = None  # their standard coordinates, where one transport follows any


def mixture_of(transports: list[Transport], log_masses: Any, size: int) -> Mixture:
    """With `size` components, of which any spare ones repeat the first."""
    spare, log_masses = size - len(transports), np.asarray(log_masses, float)
    log_weights = np.append(log_masses - np.logaddexp.reduce(log_masses), np.full(spare, -np.inf))
    return Mixture(log_weights, stack([*transports, *transports[:1] * spare]))


@vectorised()
def propose(mixture: Mixture, key: Array, first: Array) -> Proposals:
    """The `BLOCK` independent draws that are numbered from `first`."""
    dimension = mixture.transports.mean.shape[-1]
    degrees = _student.degrees_for(dimension)
    # Two squared normals add up to minus twice the logarithm of a uniform.
    pairs, odd = divmod(degrees, 2)

    def one(uniforms: Array, normals: Array, logs: Array) -> Proposals:
        chi_square = jnp.sum(normals[dimension:] ** 2) - 2 * jnp.sum(logs[:-1])
        standard = normals[:dimension] * jnp.sqrt(degrees / chi_square)
        component = mixture.choose(uniforms[-1])
        position, log_factor = mixture.forward(component, standard)
        log_base = mixture.log_weights[component] + _student.log_density(standard)
        tables = mixture.transports.conditionals
        scales = None if tables is None or mixture.size > 1 else standard[tables.index[0]]
        return Proposals(position, log_base - log_factor, -logs[-1], scales)

    keys = _random.numbered(key, first + np.arange(BLOCK)[:, None])
    uniforms = jax.vmap(lambda key: _random.uniforms(key, dimension + odd + pairs + 2))(keys)
    normals = _random.as_normals(uniforms[:, : dimension + odd])
    noise = uniforms, normals, jnp.log(uniforms[:, dimension + odd : -1])
    return _for_points(lambda own: one(*own), mixture, lax.optimization_barrier(noise))


def draw(
    mixtures: Sequence[Mixture], keys: Sequence[np.ndarray] | np.ndarray, count: int
) -> Proposals:
    """So many draws from each of these mixtures, which have one shape."""
    firsts = np.arange(0, count, BLOCK, dtype=np.int32)
    rows = [(*pair, first) for pair in zip(mixtures, keys, strict=True) for first in firsts]
    blocks = stack(propose.each(rows))
    return jax.tree.map(lambda x: x.reshape(len(keys), -1, *x.shape[2:])[:, :count], blocks)


@vectorised(unoptimised=True)
def log_density_of(mixture: Mixture, positions: Array) -> Array:
    return _for_points(lambda x: jax.nn.logsumexp(mixture.log_terms(x)), mixture, positions)


@vectorised()
def memberships_of(mixture: Mixture, positions: Array) -> Array:
    return _for_points(mixture.memberships, mixture, positions)


@vectorised()
def to_standard(mixture: Mixture, positions: Array) -> tuple[Array, Array]:
    """Each position's likeliest component, and its standard coordinates under that."""

    def one(position: Array) -> tuple[Array, Array]:
        memberships = mixture.memberships(position) + 1e-9 * (
            mixture.log_terms(position) > -jnp.inf
        )
        component = jnp.argmax(memberships).astype(np.int32)
        return component, mixture.inverse(position)[0][component]

    return _for_points(one, mixture, positions)


@vectorised(unoptimised=True)
def from_standard(mixture: Mixture, components: Array, standard: Array) -> tuple[Array, Array]:
    """As `Mixture.forward`, for many points."""
    return _for_points(lambda point: mixture.forward(*point), mixture, (components, standard))


def in_blocks(step: Vectorised, mixture: Mixture, points: np.ndarray, block: int = BLOCK) -> Any:
    """One of these steps for any number of points, so that one program serves all calls."""
    blocks = np.resize(points, (-(-len(points) // block), block, points.shape[1]))
    return take(concatenated(step.each([(mixture, own) for own in blocks])), slice(len(points)))


def _for_points(function: Any, mixture: Mixture, points: Any) -> Any:
    if mixture.transports.conditionals is None:
        return jax.vmap(function)(points)
    return lax.map(function, points)  # side by side, each point would copy its part of the tables
