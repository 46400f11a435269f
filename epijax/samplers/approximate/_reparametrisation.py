"""Changes of variables, one coordinate at a time, under which a posterior is nearer to normal."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Bounds(NamedTuple):
    """Of each parameter θ, which is a function of an unconstrained position, as in NumPyro.

    Any bounds give a valid change of variables. Those of the model give a useful one. `xp` is JAX
    or NumPy.
    """

    low: Any
    high: Any

    def constrain(self, position: Any, xp: Any = jnp) -> Any:
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(below, self.low, 0.0), xp.where(above, self.high, 0.0)
        between = low + (high - low) / (1 + xp.exp(-position))
        one_sided = xp.where(below, low + xp.exp(position), high - xp.exp(position))
        return xp.where(below & above, between, xp.where(below | above, one_sided, position))

    def unconstrain(self, values: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The position, and the log of its derivative by θ. Neither is finite out of bounds."""
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        lower = xp.log(xp.where(below, values - self.low, 1.0))
        upper = xp.log(xp.where(above, self.high - values, 1.0))
        log_width = xp.log(xp.where(below & above, self.high - self.low, 1.0))
        bounded = xp.where(below, lower - upper, upper)
        return xp.where(below | above, bounded, values), log_width - lower - upper


class Straightening(NamedTuple):
    """Coordinates in which a ridge is straight: for each parameter log|θ|, θ or the position.

    Where only a product of parameters is determined, the ridge is straight in log|θ|, and has a
    branch for each choice of `signs`. Where only a sum is determined, it is straight in θ.
    """

    bounds: Bounds
    logged: Any
    linear: Any
    signs: Any

    def forward(self, coordinates: Array) -> tuple[Array, Array]:
        """The position, and the log Jacobian, which is -inf out of bounds."""
        values = jnp.where(self.logged, self.signs * jnp.exp(coordinates), coordinates)
        position, log_derivatives = self.bounds.unconstrain(values)
        log_derivatives += jnp.where(self.logged, coordinates, 0.0)
        changed, inside = self.logged | self.linear, jnp.isfinite(position)
        log_derivatives = jnp.where(inside, log_derivatives, -jnp.inf)
        position = jnp.where(changed, jnp.where(inside, position, 0.0), coordinates)
        return position, jnp.sum(jnp.where(changed, log_derivatives, 0.0))

    def inverse(self, position: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The coordinates, which are NaN on another branch, and the log Jacobian of `forward`."""
        values = self.bounds.constrain(position, xp)
        logs = xp.log(xp.where(self.logged, self.signs * values, 1.0))
        coordinates = xp.where(self.logged, logs, xp.where(self.linear, values, position))
        log_derivatives = self.bounds.unconstrain(values, xp)[1] + logs
        return coordinates, xp.where(self.logged | self.linear, log_derivatives, 0.0).sum(axis=-1)

    def through(self, position: Array) -> "Straightening":
        """On the branch that holds this position."""
        return self._replace(signs=jnp.where(self.bounds.constrain(position) < 0, -1.0, 1.0))


class YeoJohnson(NamedTuple):
    """For logarithms with a long tail and a wall, as of an effect that may well be nothing.

    Towards the wall such a coordinate becomes the value itself, in which the data are near normal,
    and its tail becomes normal too. This is the transform of Yeo and Johnson (2000), at λ = 0.
    The other coordinates make up for the value, and not for its logarithm, so they move with it.
    """

    signs: Any  # (d,): 1 where the tail is below, -1 where it is above, and else 0
    centres: Any
    places: Any  # (k,) coordinates, among which are all those with a sign
    offsets: Any  # (k, d): how the coordinates without a sign move with each value

    def forward(self, coordinates: Array) -> tuple[Array, Array]:
        """The position, and the log Jacobian."""
        y = self.signs * (coordinates - self.centres)
        log = jnp.log1p(jnp.where(y > 0, y, -y))  # `abs` has the other side's derivative at 0
        excess = jnp.where(y > 0, log, y - y * y / 2)
        position = jnp.where(self.signs == 0, coordinates, self.centres + self.signs * excess)
        return position + self._offset(excess), jnp.sum(jnp.where(y > 0, -log, log))

    def inverse(self, position: Array) -> tuple[Array, Array]:
        """The coordinates, and the log Jacobian of `forward`."""
        excess = self.signs * (position - self.centres)
        y = jnp.where(excess > 0, jnp.expm1(excess), 1 - jnp.sqrt(1 + 2 * jnp.abs(excess)))
        unchanged = position - self._offset(excess)
        coordinates = jnp.where(self.signs == 0, unchanged, self.centres + self.signs * y)
        return coordinates, -jnp.sum(jnp.sign(y) * jnp.log1p(jnp.abs(y)))

    def _offset(self, excess: Array) -> Array:
        return (jnp.exp(excess[self.places]) - 1) @ self.offsets


class NonCentring(NamedTuple):
    """Effects whose distance from their prior mean grows with their scale, as the prior has it.

    Neither a mean nor a scale may be an effect itself. All is unchanged at the `centres`.
    """

    centres: Any
    gains: Any  # (d, d): how each effect's log sd moves with each scale
    means: Any  # of the effects' priors
    slopes: Any  # (d, d): how those move with the other coordinates

    def forward(self, coordinates: Array) -> tuple[Array, Array]:
        """The position, and the log Jacobian."""
        log_stretch, residuals = self._at(coordinates)
        return coordinates + (jnp.exp(log_stretch) - 1) * residuals, log_stretch.sum()

    def inverse(self, position: Array) -> tuple[Array, Array]:
        """The coordinates, and the log Jacobian of `forward`."""
        log_stretch, residuals = self._at(position)
        return position + (jnp.exp(-log_stretch) - 1) * residuals, log_stretch.sum()

    def _at(self, point: Array) -> tuple[Array, Array]:
        offsets = point - self.centres
        return self.gains @ offsets, point - self.means - self.slopes @ offsets
