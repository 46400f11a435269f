"""What a fit knows of a delay's mean and sd, as a prior for another model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from epijax.program._late import _apart_from_observations
from epijax.program._request import current_request
from epijax.runtime._errors import ModelError
from epijax.runtime._private import active_handlers

_NAME = "fitted_delay"


class DelayEstimate(NamedTuple):
    """A normal distribution of the log mean, and one of the log sd given that."""

    log_mean: float
    mean_error: float
    log_sd: float
    slope: float  # of the log sd on the log mean
    sd_error: float
    interval: tuple[float, float]  # the central 90% of the fit's own draws of the mean

    @classmethod
    def of(cls, means: np.ndarray, sds: np.ndarray) -> "DelayEstimate":
        x, y = np.log(means), np.log(sds)
        slope = np.mean((x - x.mean()) * y) / x.var()
        low, high = np.quantile(means, [0.05, 0.95]).tolist()
        return cls(x.mean(), x.std(), y.mean(), slope, np.std(y - slope * x), (low, high))

    def at(self, mean_errors: float, sd_errors: float) -> tuple[float, float]:
        """The mean and the sd, so many standard deviations above their estimates."""
        shift = mean_errors * self.mean_error
        log_sd = self.log_sd + self.slope * shift + sd_errors * self.sd_error
        return float(np.exp(self.log_mean + shift)), float(np.exp(log_sd))

    def draw(self) -> tuple[Any, Any]:
        """The mean and the sd. They are sampled once in a model, however often it uses them."""
        drawn = _drawn_so_far()
        if self in drawn:
            return drawn[self]
        if current_request().nested:
            raise ModelError(
                "A fitted delay cannot be sampled inside `vmap`, `scan` or `jit`. Call its "
                "`probabilities()` once before that, at the top of the model."
            )
        name = f"{_NAME}_{len(drawn) + 1}" if drawn else _NAME
        with _apart_from_observations():
            mean = numpyro.sample(f"{name}_mean", dist.LogNormal(self.log_mean, self.mean_error))
            log_sd = self.log_sd + self.slope * (jnp.log(mean) - self.log_mean)
            # The site carries both values, so that a later use finds them in the model's trace.
            note = {_NAME: (self, mean)}
            sd = numpyro.sample(f"{name}_sd", dist.LogNormal(log_sd, self.sd_error), infer=note)
        return mean, sd


def in_a_model() -> bool:
    return bool(active_handlers())


def _drawn_so_far() -> dict[DelayEstimate, tuple[Any, Any]]:
    traces = [each.trace for each in active_handlers() if isinstance(each, handlers.trace)]
    drawn = {}
    for site in traces[-1].values() if traces else ():
        if _NAME in site.get("infer", {}):
            estimate, mean = site["infer"][_NAME]
            drawn[estimate] = mean, site["value"]
    return drawn
