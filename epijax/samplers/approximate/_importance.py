"""Fitting a mixture to weighted draws, by expectation-maximisation (Cappé and others 2008)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.runtime._vectorised import take, vectorised
from epijax.samplers import _random
from epijax.samplers.approximate._mixture import Mixture
from epijax.samplers.approximate._reparametrisation import Bounds, Straightening
from epijax.samplers.approximate._transport import Coupling, Transport, affine

_RAREST = 0.01  # every component keeps this weight, so that no region is out of reach
_DRAWS_TO_WEIGH = 20  # effective, for each component; fewer leave the weights as they are
_KEPT_SHARE = 0.15  # of a round's draws that stay effective as the likelihood's power rises
_POWERS = np.geomspace(1e-7, 1.0, 90)
_EM_ROUNDS = 6
_WIDER = 1.2  # than its draws, for a scale: that bounds the weights in its tails, at little cost


class ImportanceSample(NamedTuple):
    """What the weights say of the proposal that they came from."""

    efficiency: Any  # effective draws for each draw
    log_evidence: Any  # the log of the mean weight


@vectorised()
def refit(
    mixture: Mixture, positions: Array, log_weights: Array, *, rarest: float = _RAREST
) -> tuple[Mixture, ImportanceSample]:
    """One step, in which a component moves only as far as its effective draws warrant."""
    weights, sample = weigh.one(log_weights)
    shares = jax.vmap(mixture.memberships)(positions).T * weights
    masses, used = shares.sum(axis=1), mixture.log_weights > -jnp.inf
    counts = masses**2 / (jnp.sum(shares**2, axis=1) + jnp.finfo(masses.dtype).tiny)
    # A covariance has d² entries to learn.
    trust = counts / (counts + 2 + positions.shape[1] ** 2 / 2)
    transports = jax.vmap(_matched, (0, None, 0, 0))(mixture.transports, positions, shares, trust)
    enough = sample.efficiency * len(weights) >= _DRAWS_TO_WEIGH * used.sum()
    masses = jnp.where(enough, masses, jnp.exp(mixture.log_weights))
    masses = used * jnp.maximum(masses, rarest)
    return Mixture(jnp.log(masses / masses.sum()), transports), sample


@vectorised(unoptimised=True)
def refit_coupling(
    old: Coupling, used: Array, scales: Array, log_weights: Array
) -> tuple[Coupling, ImportanceSample]:
    """From the standard coordinates of the `scales` in each draw."""
    weights, sample = weigh.one(log_weights)
    mean, covariance = _moments(scales, weights)
    count, eye = sample.efficiency * len(weights), np.eye(len(used))
    trust = count / (count + _DRAWS_TO_WEIGH)
    factor = jnp.linalg.cholesky(
        eye + trust * (used & used[:, None]) * (_WIDER**2 * covariance - eye)
    )
    root = old.root @ factor
    return Coupling(
        old.shift + old.root @ (trust * used * mean), root, jnp.linalg.inv(root)
    ), sample


@vectorised(unoptimised=True)
def fit_tempered(
    bounds: Bounds, positions: Array, log_ratios: Array, log_likelihoods: Array
) -> tuple[Mixture, Array, Array, Array]:
    """One component for the posterior with its likelihood raised to a power, which is chosen too.

    `log_ratios` are those of the prior to the proposal. Also gives the power, the weights, and the
    position with some weight that is nearest to the component's centre.
    """
    usable, dimension = jnp.isfinite(log_ratios + log_likelihoods), positions.shape[1]
    tried = jnp.where(usable, log_ratios + _POWERS[:, None] * log_likelihoods, -jnp.inf)
    tried = jax.nn.softmax(tried, axis=1)
    sizes = 1 / jnp.sum(tried**2, axis=1)
    wanted = jnp.minimum(jnp.maximum(_KEPT_SHARE * usable.sum(), 4 * dimension), 0.7 * sizes.max())
    chosen = jnp.max(jnp.where(sizes >= wanted, np.arange(len(_POWERS)), 0))
    weights = tried[chosen]

    def fitted(logged: Array, linear: Array) -> tuple[Mixture, Array, Array]:
        ridge = Straightening(bounds, logged, linear, jnp.ones(dimension))
        transport = _from_moments(ridge, jax.vmap(ridge.inverse)(positions)[0], weights)
        mixture = Mixture(jnp.zeros(1), take(transport, None))
        log_densities = jax.vmap(mixture.log_terms)(positions)[:, 0]
        distances = jnp.sum(jax.vmap(transport.inverse)(positions)[0] ** 2, axis=1)
        middle = positions[jnp.argmin(jnp.where(weights > 0, distances, jnp.inf))]
        return mixture, middle, jnp.sum(jnp.where(weights > 0, weights * log_densities, 0.0))

    # The positions themselves, the parameters' logarithms, and their values.
    bounded, none = jnp.isfinite(bounds.low) | jnp.isfinite(bounds.high), np.zeros(dimension, bool)
    choices = jnp.array([none, bounds.low >= 0, none]), jnp.array([none, none, bounded])
    mixtures, middles, scores = jax.vmap(fitted)(*choices)
    best = jnp.argmax(jnp.nan_to_num(scores, nan=-jnp.inf))
    return take(mixtures, best), jnp.asarray(_POWERS)[chosen], weights, middles[best]


@vectorised()
def fit_population(ridge: Straightening, positions: Array, key: Array, *, size: int) -> Mixture:
    """`size` components for equally weighted draws. More than there are modes do no harm."""
    count, dimension = positions.shape
    signs = jax.vmap(lambda x: ridge.through(x).signs)(positions)
    coordinates = jax.vmap(lambda x: ridge.through(x).inverse(x)[0])(positions)
    whole = _from_moments(ridge, coordinates, jnp.full(count, 1 / count))
    # Seeds that lie far apart, as in k-means++. Another branch counts as three sds away.
    features = jnp.hstack(
        [coordinates / jnp.linalg.norm(whole.root, axis=1), 1.5 * signs * ridge.logged]
    )

    def next_seed(distances: Array, uniform: Array) -> tuple[Array, Array]:
        totals = jnp.cumsum(distances + 1e-12)
        seed = jnp.sum(uniform * totals[-1] > totals)
        return jnp.minimum(distances, jnp.sum((features - features[seed]) ** 2, axis=1)), seed

    seeds = jax.lax.scan(next_seed, jnp.full(count, 1e6), _random.uniforms(key, size))[1]
    root = whole.root / size ** min(0.5, 1 / dimension)

    def component(seed: Array) -> Transport:
        return affine(coordinates[seed], root, jnp)._replace(
            ridge=ridge._replace(signs=signs[seed])
        )

    first = Mixture(jnp.full(size, -np.log(size), root.dtype), jax.vmap(component)(seeds))
    equal = jnp.zeros(count)
    return jax.lax.fori_loop(0, _EM_ROUNDS, lambda _, x: refit.one(x, positions, equal)[0], first)


@vectorised(unoptimised=True)
def weigh(log_weights: Array) -> tuple[Array, ImportanceSample]:
    """Weights that add up to 1. A failed evaluation has none."""
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    log_total, count = jax.nn.logsumexp(log_weights), len(log_weights)
    weights = jnp.nan_to_num(jnp.exp(log_weights - log_total))
    efficiency = jnp.where(log_total > -jnp.inf, 1 / (count * jnp.sum(weights**2)), 0.0)
    return weights, ImportanceSample(efficiency, log_total - np.log(count))


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    points = jnp.where(weights[:, None] > 0, points, 0.0)
    weights = weights / (weights.sum() + jnp.finfo(weights.dtype).tiny)
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def _matched(transport: Transport, positions: Array, weights: Array, trust: Array) -> Transport:
    """In its own standard coordinates, where even a thin ridge is well conditioned."""
    mean, covariance = _moments(jax.vmap(transport.inverse)(positions)[0], weights)
    eye = np.eye(len(mean))
    between = trust * (1 - trust) * jnp.outer(mean, mean)
    factor = jnp.linalg.cholesky(eye + trust * (covariance - eye) + between)
    undone = jax.scipy.linalg.solve_triangular(factor, transport.inverse_root, lower=True)
    return transport._replace(
        mean=transport.mean + transport.root @ (trust * mean),
        root=transport.root @ factor,
        inverse_root=undone,
        log_volume=transport.log_volume + jnp.log(jnp.diag(factor)).sum(),
    )


def _from_moments(ridge: Straightening, coordinates: Array, weights: Array) -> Transport:
    mean, covariance = _moments(coordinates, weights)
    # Even copies of one point must give a covariance that has a factor.
    eps = jnp.finfo(mean.dtype).eps
    floor = eps**0.5 * jnp.diag(covariance) + 1e6 * eps**2 * (1 + mean**2)
    return affine(mean, jnp.linalg.cholesky(covariance + jnp.diag(floor)), jnp)._replace(
        ridge=ridge
    )
