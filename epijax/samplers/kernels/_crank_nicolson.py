"""Proposals that leave a mixture of Student-t as it is (Cotter, Roberts, Stuart and White 2013).

So Metropolis accepts one by the ratio of two importance weights. A `step` of 1 is an independent
draw. A shorter one stays near, and follows the shape of a component that covers the point.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.runtime._vectorised import take, vectorised
from epijax.samplers import _random
from epijax.samplers.approximate import _student
from epijax.samplers.approximate._proposal import Proposal


def moved_standard(standard: Array, key: Array, step: Array) -> Array:
    """For the standard Student-t, which is a normal whose variance is itself random."""
    size = len(standard)
    degrees = _student.degrees_for(size)
    normals = _random.as_normals(_random.uniforms(key, 2 * size + degrees))
    # Squares of `own` add up to the Student-t's chi-square, and with `more` to that at the point.
    noise, own, more = jnp.split(normals, [size, size + degrees])
    given_point = (degrees + jnp.sum(standard**2)) / (jnp.sum(own**2) + jnp.sum(more**2))
    variance = jnp.where(step < 1, given_point, degrees / jnp.sum(own**2))
    return jnp.sqrt(1 - step**2) * standard + step * jnp.sqrt(variance) * noise


def moved(proposal: Proposal, point: Array, log_terms: Array, key: Array, step: Array) -> Array:
    """`log_terms` are the proposal's at the point. A move out of bounds gives NaN."""
    mixture, triangular, share = proposal
    weights = jnp.exp(mixture.log_weights)
    weights = weights if triangular is None else jnp.append(weights * (1 - share), share)
    totals = jnp.cumsum(jnp.where(step < 1, jnp.exp(log_terms - log_terms.max()), weights))
    uniform = _random.uniforms(key + np.array([1, 0], np.uint32), 1)[0]
    component = jnp.sum(uniform * totals[-1] > totals)
    affine = take(mixture.transports, jnp.minimum(component, mixture.size - 1))
    standard = affine.inverse(point)[0]
    if triangular is None:
        return affine.forward(moved_standard(standard, key, step))[0]
    is_affine = component < mixture.size
    standard = jnp.where(is_affine, standard, jnp.nan_to_num(triangular.inverse(point)[0]))
    standard = moved_standard(standard, key, step)
    return jnp.where(is_affine, affine.forward(standard)[0], triangular.forward(standard))


def varied(step: Any, uniform: Array) -> Array:
    """Up to ten times shorter, as places that the mixture misses need short steps."""
    return step * 0.1**uniform


@vectorised()
def propose_for_all(
    proposal: Proposal, points: Array, key: Array, step: Array
) -> tuple[Array, Array, Array]:
    """A move for each point, and the proposal's log density at the point and there."""

    def one(point: Array, key: Array, uniform: Array) -> tuple[Array, Array, Array]:
        log_terms = proposal.log_terms(point)
        new = moved(proposal, point, log_terms, key, jnp.where(step < 1, varied(step, uniform), 1))
        return new, jax.nn.logsumexp(log_terms), jax.nn.logsumexp(proposal.log_terms(new))

    keys = _random.numbered(key, 1 + np.arange(len(points))[:, None])
    return jax.vmap(one)(points, keys, _random.uniforms(key, len(points)))
