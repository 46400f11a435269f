"""The probability of a value so far, from the distribution of its final value.

docs/methods-forecasting.md gives the formulas. Each leaves a settled value's probability as it is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.discrete import ZeroInflatedProbs

from epijax.dynamics.random._counts import NEGATIVE_BINOMIALS
from epijax.likelihoods._log_prob import log_added, log_prob, log_rising, negligible
from epijax.likelihoods._range_prob import safe_log
from epijax.likelihoods._surveys import BINOMIALS
from epijax.likelihoods._values import observed_log_prob
from epijax.program._censored import CENSORED
from epijax.program._late import AS_FINAL, Late
from epijax.runtime._errors import ModelError


def log_prob_so_far(
    final: Distribution, late: Late, values: Array, ends: Any = None, most_terms: int | None = None
) -> Array:
    """As `observed_log_prob`. A value of which nothing is due adds nothing."""
    if isinstance(final, dist.Independent):
        axes = tuple(range(-final.reinterpreted_batch_ndims, 0))
        return log_prob_so_far(final.base_dist, late, values, ends, most_terms).sum(axes)
    due = is_telling(final, late, values)
    late = replace(late, chance=jnp.where(due, late.chance, 1.0))

    def of_part(part: Any, late: Late, values: Array, ends: Any) -> Array:
        part = unwrapped(part)
        if isinstance(part, dist.MaskedDistribution):
            return jnp.where(part._mask, of_part(part.base_dist, late, values, ends), 0.0)
        if mixed := by_component(part, of_part, late, values, ends):
            return log_added([log_weight + terms for log_weight, terms in mixed])
        return observed_log_prob(_so_far(part, late), values, ends, most_terms)

    return jnp.where(due, of_part(final, late, jnp.where(due, values, jnp.nan), ends), 0.0)


def is_telling(final: Distribution, late: Late, values: Array) -> Array:
    """Whether each value so far says anything of the final one."""
    telling = (late.chance > 0) & ~jnp.isnan(values)
    if unwrapped(final).support is dist.constraints.positive:
        # Of a value that cannot be 0, a 0 so far says only that no report is in yet.
        telling &= (values != 0) | (late.unsettled == 0)
    return telling


def unwrapped(distribution: Any) -> Any:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def by_component(
    mixture: Any, function: Callable[..., Array], late: Late, *arrays: Any
) -> list[tuple[Array, Array]]:
    """Each component's log weight and `function(component, late, *arrays)`. Empty if no mixture."""
    if isinstance(mixture, ZeroInflatedProbs):
        zeros = dist.Poisson(0.0, validate_args=False)
        parts = (mixture.gate, zeros), (1 - mixture.gate, mixture.base_dist)
        return [(safe_log(weight), function(part, late, *arrays)) for weight, part in parts]
    if isinstance(mixture, dist.MixtureGeneral):
        found = [function(part, late, *arrays) for part in mixture.component_distributions]
    elif isinstance(mixture, dist.MixtureSameFamily):
        axis = jnp.ndim(late.chance)

        def repeated(x: Array) -> Array:
            return jnp.repeat(jnp.expand_dims(x, axis), mixture.mixture_size, axis)

        every = function(mixture.component_distribution, *jax.tree.map(repeated, (late, *arrays)))
        found = list(jnp.unstack(every, axis=-1))
    else:
        return []
    weights = mixture.mixing_distribution.probs
    return [(safe_log(weights[..., number]), each) for number, each in enumerate(found)]


def is_gamma_poisson(distribution: Distribution) -> bool:
    return type(distribution) in (dist.Poisson, *NEGATIVE_BINOMIALS)


def huge() -> Any:
    """A concentration at which a gamma or a beta distribution has no spread, to rounding."""
    return jnp.finfo(jnp.result_type(float)).eps ** -2


def _so_far(final: Any, late: Late) -> Distribution:
    if is_gamma_poisson(final):
        return _thinned_counts(final, late)
    if type(final) in BINOMIALS:
        return _thinned_binomial(final, late)
    return _Stretched(final, late)


def _thinned_counts(final: Any, late: Late) -> Distribution:
    """The mean is multiplied by the chance, and 1 + 1 / size by 1 + the chance's spread."""
    if type(final) is dist.Poisson:
        size = 1 / jnp.maximum(late.spread, 1 / huge())
        mean = jnp.where(jnp.abs(final.rate) < negligible(), negligible() / 2, final.rate)
        return dist.GammaPoisson(size, size / (late.chance * mean), validate_args=False)
    widening = 1 + late.spread * (1 + final.concentration)
    # A mean of 0 is an infinite rate, which would make the gradient NaN.
    rate = jnp.minimum(final.rate, negligible() ** -2) / (late.chance * widening)
    return dist.GammaPoisson(final.concentration / widening, rate, validate_args=False)


def _thinned_binomial(final: Any, late: Late) -> Distribution:
    """The same for each trial's probability, which then has a beta distribution."""
    if type(final) is dist.BetaBinomial:
        hits, size = final.concentration1, final.concentration1 + final.concentration0
        probability, spread = hits / size, final.concentration0 / (hits * (size + 1))
    else:
        probability, spread, size = final.probs, 0.0, 1.0
    almost_one = 1 - jnp.finfo(jnp.result_type(float)).eps
    mean = jnp.clip(probability * late.chance, negligible(), almost_one)
    spread = spread + late.spread * (1 + spread)
    concentration = (1 - mean) / jnp.maximum(mean * spread, (1 - mean) / huge()) - 1
    # A probability near 1 has no room for its spread.
    concentration = jnp.maximum(concentration, jnp.minimum(size, 1.0))
    concentration = jnp.where((probability >= 0) & (probability <= 1), concentration, jnp.nan)
    trials = jnp.nan_to_num(jnp.asarray(final.total_count, float))
    hits, misses = mean * concentration, (1 - mean) * concentration
    return _BetaBinomial(hits, misses, trials, validate_args=False)


class _BetaBinomial(dist.BetaBinomial):
    """It keeps its precision as it tends to a binomial, which NumPyro's does not."""

    def log_prob(self, value: Any) -> Array:
        a, b, trials = self.concentration1, self.concentration0, self.total_count
        count = jnp.asarray(value, float)
        rest = jnp.maximum(trials - count, 0.0)
        ways = log_rising(rest + 1, count) - log_rising(1.0, count)
        return ways + log_rising(a, count) + log_rising(b, rest) - log_rising(a + b, trials)


def moments(final: Any) -> tuple[Any, Any]:
    """The mean and variance, or else a centre and a squared scale that serve for them."""
    if final.event_dim or isinstance(final, CENSORED):
        reason = "scores several values at once" if final.event_dim else "is censored"
    elif isinstance(final, dist.StudentT | dist.Cauchy):  # whose variance may be infinite
        return final.loc, final.scale**2
    elif type(final).variance is not Distribution.variance:
        return final.mean, final.variance
    elif isinstance(final, dist.TransformedDistribution):
        centre, variance = moments(unwrapped(final.base_dist))
        transform = dist.transforms.ComposeTransform(final.transforms)
        low, high = (transform(centre + side * jnp.sqrt(variance)) for side in (-1, 1))
        return transform(centre), ((high - low) / 2) ** 2
    elif hasattr(final, "base_dist"):  # as a truncated one has
        return moments(unwrapped(final.base_dist))
    else:
        reason = "has no `mean` and `variance`"
    raise ModelError(
        f"The series has late reports, for which {type(final).__name__} cannot be corrected, since "
        f"it {reason}. Choose another distribution, such as dist.NegativeBinomial2. {AS_FINAL}"
    )


def stretch(mean: Any, variance: Any, late: Late) -> Array:
    """The standard deviation of a value so far over its chance, relative to the final value's."""
    sampling = late.is_count * jnp.abs(mean * (1 - late.chance)) / late.chance
    added = late.spread * (variance + mean**2) + sampling
    return jnp.sqrt(1 + added / jnp.where(variance > negligible(), variance, jnp.inf))


class _Stretched(Distribution):
    """A value so far over its chance has the final value's shape, stretched about its mean."""

    def __init__(self, final: Distribution, late: Late) -> None:
        self._final, self._chance = final, late.chance
        self._centre, variance = moments(final)
        self._stretch = stretch(self._centre, variance, late)
        super().__init__(jnp.shape(self._stretch), validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return self._final.support

    @property
    def mean(self) -> Any:
        return self._chance * self._centre

    def log_prob(self, value: Any) -> Array:
        scaled = value / self._chance
        place = scaled + (self._centre - scaled) * (1 - 1 / self._stretch)
        width = jnp.log(self._chance * self._stretch)
        if not self.support.is_discrete:
            return log_prob(self._final, place) - width
        # Between two counts, the log probability runs in a straight line.
        below, part = jnp.floor(place), place % 1
        low, high = log_prob(self._final, below), log_prob(self._final, below + 1)
        is_line = jnp.isfinite(low) & jnp.isfinite(high)
        rise = jnp.where(is_line, high, 0.0) - jnp.where(is_line, low, 0.0)
        return low + part * rise - width
