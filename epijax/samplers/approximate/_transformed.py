"""An optimiser's objective after a change of variables."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.runtime._vectorised import take, vectorised
from epijax.samplers.approximate._reparametrisation import NonCentring, YeoJohnson
from epijax.samplers.optimise._objective import Objective

Change = YeoJohnson | NonCentring


def transformed(objective: Objective, changes: Change, used: np.ndarray) -> Objective:
    """Each row in the coordinates of its own change, where that is `used`."""

    def through(evaluate: Callable[..., np.ndarray], finish: Callable[..., np.ndarray]) -> Callable:
        def evaluated(rows: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
            # Rows without a change skip it, as most have none.
            if not len(own := np.flatnonzero(used[rows])):
                return evaluate(rows, coordinates)
            given, positions = (take(changes, rows[own]), coordinates[own]), coordinates.copy()
            positions[own], log_jacobians = _forward(*given)
            found = np.array(evaluate(rows, positions))
            found[own] = finish(*given, found[own], log_jacobians)
            return found

        return evaluated

    values = through(objective.values, lambda _, __, found, log_jacobians: found + log_jacobians)
    gradients, nearby = (each and through(each, _pulled_back) for each in objective[1:])
    return Objective(values, gradients, nearby)


@vectorised(unoptimised=True)
def _forward(change: Change, coordinates: Array) -> tuple[Array, Array]:
    return jax.vmap(change.forward)(coordinates)


@vectorised(unoptimised=True)
def _pulled_back(change: Change, coordinates: Array, found: Array, log_jacobians: Array) -> Array:
    """The values and gradients at the positions, as those of the coordinates."""
    pull_back = jax.vjp(jax.vmap(change.forward), coordinates)[1]
    [gradients] = pull_back((found[:, 1:], jnp.ones_like(log_jacobians)))
    return jnp.column_stack([found[:, 0] + log_jacobians, gradients])
