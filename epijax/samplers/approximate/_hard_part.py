"""The few coordinates of a posterior that no one transport makes normal, with their proposal."""

from typing import Any, NamedTuple

import numpy as np

from epijax.samplers.approximate._population import Population

# The range of the middle 99%, over that of the middle half. It is 3.8 for a normal, 12 for a
# Student-t with two degrees of freedom, and 64 for a Cauchy.
_HEAVY = 10.0


class Compression(NamedTuple):
    """A coordinate is centre + width × sinh(point), which turns a power's tail into an exponential.

    One with a width of 0 is the point itself. `xp` is JAX or NumPy.
    """

    centres: Any
    widths: Any

    def forward(self, points: Any, xp: Any = np) -> tuple[Any, Any]:
        """The coordinates, and the log Jacobian."""
        used = self.widths > 0
        angles = xp.where(used, points, 0.0)
        values = xp.where(used, self.centres + self.widths * xp.sinh(angles), points)
        return values, xp.log(xp.where(used, self.widths * xp.cosh(angles), 1.0)).sum(axis=-1)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        used = self.widths > 0
        return np.where(used, np.arcsinh((values - self.centres) / (self.widths + ~used)), values)


class NewtonStep(NamedTuple):
    """How far the other coordinates move with the hard ones.

    It is exact where they are normal with a fixed covariance, however their mean depends on those.
    """

    start: Any  # a mode, whose hard coordinates are to be filled in
    covariance: Any  # of the others, given the hard ones

    def along(self, gradients: Any, xp: Any = np) -> Any:
        """From the gradients at the start. Where one failed, the others stay."""
        steps = gradients @ self.covariance
        return xp.where(xp.isfinite(steps).all(axis=-1, keepdims=True), steps, 0.0)


class HardPart(NamedTuple):
    index: Any  # of its coordinates
    compression: Compression
    population: Population  # of compressed points
    newton_step: NewtonStep | None = None

    def points_of(self, positions: np.ndarray) -> np.ndarray:
        return self.compression.inverse(positions[..., self.index])


def compression_for(draws: np.ndarray) -> Compression:
    """Of the coordinates in which these have heavy tails."""
    lowest, low, middle, high, highest = np.quantile(draws, [0.005, 0.25, 0.5, 0.75, 0.995], axis=0)
    return Compression(middle, (high - low) / 2 * (highest - lowest > _HEAVY * (high - low)))
