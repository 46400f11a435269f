"""What the Fisher information at one good fit says of each quantity."""

from collections.abc import Sequence

import numpy as np

from epijax.analysis._good_fits import GoodFit, principal_axes
from epijax.analysis._surface import Surface, root_covariance

_VAGUE = 100.0  # priors this many times as wide say nothing, and keep errors finite


class Information:
    """Each array has a row for each quantity.

    Attributes
    ----------
    prior_moves, moves
        How it changes over one sd of the prior, or of the posterior, along each principal axis.
    left
        For each axis, the share of the prior's variance that the data leave.
    prior_sd, posterior_sd, long_move
        Its sds by the slopes here, and how much it changes over `Surface.reach`.
    error_alone
        Its standard error if it alone were free.
    """

    def __init__(self, surface: Surface, fit: GoodFit) -> None:
        self.point, self.curvature = fit
        axes, self.left = principal_axes(surface, fit)
        slopes, reach = np.nan_to_num(self.point.slopes), surface.reach(self.point)
        self.prior_moves = slopes @ axes
        self.moves = self.prior_moves * np.sqrt(self.left)
        self.prior_sd = np.linalg.norm(self.prior_moves, axis=1)
        self.posterior_sd = np.linalg.norm(self.moves, axis=1)
        self.long_move = np.linalg.norm(slopes * reach, axis=1)
        own = slopes * surface.scales**2
        self.error_alone = self.prior_sd**2 / np.sqrt(np.abs(np.sum(own @ fit.curvature * own, 1)))
        self._data_moves = slopes @ root_covariance(fit.curvature, _VAGUE * reach)

    def errors(self, fixed: Sequence[int] = ()) -> np.ndarray:
        """Standard errors from the data alone, when the quantities `fixed` are known."""
        moves = self._data_moves
        if fixed:
            held = np.linalg.qr(moves[list(fixed)].T)[0]
            moves = moves - moves @ held @ held.T
        return np.linalg.norm(moves, axis=1)

    def follows(self, index: int) -> np.ndarray:
        """How far each quantity moves to make up for this one, as a share of this one's move."""
        parts = np.abs(self._data_moves @ self._data_moves[index]) / self.error_alone
        return np.nan_to_num(parts / parts[index], posinf=0.0)
