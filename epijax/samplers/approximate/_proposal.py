"""What a population proposes from: a mixture, and for curved ridges a triangular transport too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, logit

from epijax.runtime._vectorised import vectorised
from epijax.samplers.approximate import _student
from epijax.samplers.approximate._mixture import Mixture
from epijax.samplers.approximate._triangular import Triangular

_LEAST_SHARE = 0.15  # for each of the two, as either may reach places that the other does not


class Proposal(NamedTuple):
    mixture: Mixture
    triangular: Triangular | None = None
    share: Any = None  # of the triangular transport

    def log_terms(self, point: Array) -> Array:
        """Each component's weighted log density. That of the triangular transport is the last."""
        terms = self.mixture.log_terms(point)
        if self.triangular is None:
            return terms
        standard, log_jacobian = self.triangular.inverse(point)
        own = jnp.log(self.share) + _student.log_density(standard) - log_jacobian
        return jnp.append(terms + jnp.log1p(-self.share), jnp.where(own < jnp.inf, own, -jnp.inf))

    @property
    def is_mostly_mixture(self) -> bool:
        return self.triangular is not None and self.share <= _LEAST_SHARE

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(_log_parts.each([(self, points)])[0], axis=1)

    def weighed(self, points: np.ndarray) -> "Proposal":
        """With the share that suits these points, to which neither part was fitted."""
        if self.triangular is None:
            return self
        [parts] = _log_parts.each([(self._replace(share=np.float64(0.5)), points)])
        odds, share = np.nan_to_num(parts[:, 1] - parts[:, 0]), 0.5
        for _ in range(8):
            share = np.clip(expit(odds + logit(share)).mean(), _LEAST_SHARE, 1 - _LEAST_SHARE)
        return self._replace(share=np.float64(share))


@vectorised(unoptimised=True)
def _log_parts(proposal: Proposal, points: Array) -> Array:
    """The last term, and the sum of those before it."""
    terms = jax.vmap(proposal.log_terms)(points)
    return jnp.column_stack([jax.nn.logsumexp(terms[:, :-1], axis=1), terms[:, -1]])
