"""Where the posterior of a filtered model lies, as far as the moment approximation can tell."""

from contextvars import ContextVar
from typing import Any

import numpy as np

from epijax.data._observations import Observations
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.renewal._renewal import Renewal
from epijax.dynamics.stochastic._moments import MomentSteps
from epijax.likelihoods._late import late_reports
from epijax.likelihoods.particle._moments import filter_moments
from epijax.likelihoods.particle._rows import observed, planned
from epijax.program._density import Density
from epijax.program._likelihood import Findings, Given, Likelihood, Outcome, Traits
from epijax.program._request import under
from epijax.program._search import search
from epijax.program._target import Target
from epijax.runtime import _devices
from epijax.runtime._errors import ModelError, silenced
from epijax.runtime._seeds import Seeds
from epijax.samplers.approximate._adaptive import MOST_PARAMETERS, Adapted, adapted
from epijax.samplers.approximate._mixture import Mixture, draw, mixture_of
from epijax.samplers.approximate._reparametrisation import Bounds
from epijax.samplers.approximate._ridges import ridge_probes, straightened, straightest
from epijax.samplers.approximate._transport import Transport, affine

# While it is set, `observe_filtered` scores the data by moments.
by_moments = ContextVar("epijax_by_moments", default=False)
_MOST_STATES = 64
_ESS = 400  # which gives the shape more closely than the approximation itself is right
_CURVED = 0.7  # effective draws for each draw; a normal posterior gives nearly 0.8
_POSITIONS = 32  # for the filter to try; enough for the spread of a first proposal


class ByMoments(Likelihood):
    """What stands in for a filter. It raises NotImplementedError where it cannot."""

    name, scores_ranges = "filter", True

    def __init__(self, process: Any, params: Any, data: Observations) -> None:
        if not isinstance(process, Process | Renewal):
            raise NotImplementedError("Only declared flows have known moments.")
        course = planned(process, params, data, "observe_filtered").course
        self.data, self.tested, self._steps = data, course.tested, MomentSteps(course)
        if self._steps.size > _MOST_STATES:
            raise NotImplementedError("The covariance of so many states costs more than a filter.")
        # A step costs as much as a few particles' for each state, and a gradient up to 28 values.
        steps = max(len(data), np.ptp(data.times) / course.dynamics.dt)
        self.traits = Traits(
            differentiable=False, pointwise=False, work=4 * steps * self._steps.size
        )

    def score(self, given: Given) -> Outcome:
        first, *others = (course := self._steps.course).reads
        terms = filter_moments(self._steps, observed(course, self.data, late_reports)).terms
        return Outcome({first: course.on_rows(terms)} | dict.fromkeys(others, 0.0))


def guess(density: Density, seeds: Seeds) -> Findings | None:
    """A proposal, and positions with the highest mode first. None if the moments cannot tell."""
    if density.dimension > MOST_PARAMETERS:
        return None
    with _devices.on_host(), silenced():
        try:
            smooth = Density(under(by_moments, True, density.model), density.data)
            found = search(smooth := smooth.ready(seeds), seeds)
        except (NotImplementedError, ModelError):
            # The model has no moments, or they rule out every prior draw. The filter itself then
            # looks for the posterior, and names any fault of the model.
            return None
        if found.highest is None or not np.isfinite(found.highest.log_mass):
            return None
        modes = found.modes or [found.highest]
        mixture = _shaped(Target([smooth]), modes, found.screen.bounds, seeds)
        drawn = draw([mixture], seeds.keys("guess", 1), _POSITIONS - 1).positions[0]
    return Findings(positions=[modes[0].position, *drawn], proposals=[mixture])


def _shaped(target: Target, modes: list[Any], bounds: Bounds, seeds: Seeds) -> Mixture:
    """A mixture for the approximate posterior, in coordinates that straighten any ridge."""

    def log_density(points: np.ndarray, _: str = "") -> np.ndarray:
        return target.log_density(np.zeros(1, int), points[None])[0]

    def fitted(transports: list[Transport]) -> Adapted:
        first = mixture_of(transports, [mode.log_mass for mode in modes], len(modes) + 3)
        return adapted(log_density, first, _ESS, seeds, "moments")

    best = fitted([affine(mode.position, mode.axes) for mode in modes])
    if best.efficiency < _CURVED:
        [probes] = ridge_probes.each([(bounds, modes[0].position, modes[0].axes)])
        values = np.where(
            np.isnan(probes).any(axis=-1), -np.inf, log_density(np.nan_to_num(probes))
        )
        if np.any(choice := straightest(bounds, values)):
            other = fitted(
                straightened.each([(bounds, *choice, x.position, x.axes) for x in modes])
            )
            best = max(best, other, key=lambda each: each.efficiency)
    return best.mixture
