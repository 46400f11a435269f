"""The bootstrap particle filter (Gordon, Salmond and Smith 1993) and a guided one, on one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.ode._ode import State
from epijax.dynamics.random._draws import FastDraws, random_draws
from epijax.dynamics.stochastic._course import Course, Particle
from epijax.dynamics.stochastic._simulate import CHOOSING, RESAMPLING
from epijax.likelihoods.particle._blocks import WHOLE, Blocks
from epijax.likelihoods.particle._guided import Guidance, Steering, has_values
from epijax.likelihoods.particle._resampling import SCHEMES, multinomial
from epijax.likelihoods.particle._rows import log_weight, with_values
from epijax.runtime._errors import EpijaxError, check_count, check_memory, unknown_name


@dataclass(frozen=True)
class Settings:
    """How to filter, and what to record."""

    particles: int
    resampling: str = "systematic"
    threshold: float = 1.0
    variates: str = "fast"
    means: bool = False
    levels: tuple[float, ...] = ()
    paths: int = 0
    blocks: Blocks = WHOLE
    guided: bool = False  # as `is_guided` allows

    def __post_init__(self) -> None:
        check_count("particles", self.particles)
        check_count("paths", self.paths, least=0)
        if self.resampling not in SCHEMES:
            raise unknown_name("`resampling` is", self.resampling, "schemes", SCHEMES)
        if not 0 <= self.threshold <= 1:
            raise EpijaxError(
                f"`threshold` is a share of the particles, from 0 (never resample) to 1 (always), "
                f"not {self.threshold}."
            )
        if not all(0 <= level <= 1 for level in self.levels):
            raise EpijaxError(f"`quantiles` must lie from 0 to 1; got {self.levels}.")


class Record(NamedTuple):
    """What a filter saw, row by row. Paths are particles with the axes (row, path, ...).

    With blocks, the terms and the ESS have a column for each.
    """

    terms: Array
    ess: Array
    means: State
    quantiles: State
    paths: Particle | None
    lines: Array | None  # the number of the particle that each path went through
    shifts: Array | None = None  # by leg and path, those of a guided filter's noise


class Weights(NamedTuple):
    """Those of one row. With blocks, each has a last axis for them."""

    plain: Array  # at most 1
    logs: Array  # of weights that average 1
    term: Array  # of the log-likelihood
    ess: Array


def filter_loop(
    first: Any,
    legs: Any,
    propose: Callable[[Any, Any], Any],
    weigh: Callable[[Any, Any], Array],
    resample: Callable[[Any, Weights, Any], tuple[Any, Array | None, Any]],
    carried: Array | None = None,
) -> tuple[Any, Array | None, Any]:
    """Any particle filter. Each function takes all the particles, and one of `legs` last.

    `weigh` gives log weights. `resample` gives the next particles, the log weights that they
    carry on (None if even), and what to record. So does the loop, with a record for each leg.
    """

    def assimilate(carry: Any, leg: Any) -> Any:
        particles = propose(carry[0], leg)
        *carry, record = resample(particles, _reweighted(weigh(particles, leg), carry[1]), leg)
        return carry, record

    (last, carried), records = lax.scan(assimilate, [first, carried], legs)
    return last, carried, records


def run_filter(course: Course, series: State, key: Array, settings: Settings) -> Record:
    """Filter `series`. A row that no particle fits has the term -inf, and is then passed over."""
    draws, always = random_draws(key, settings.variates), settings.threshold == 1
    first = jax.vmap(lambda i: course.start(draws.of(i)))(jnp.arange(settings.particles))
    copies, advice = (len(course.points), ", or ask for no paths") if settings.paths else (1, "")
    check_memory(sum(x.size for x in jax.tree.leaves(first)) * (copies + 4), f"particles{advice}")
    parts = (_guided if settings.guided else _bootstrap)(course, series, first, draws, settings)
    even = None if always else jnp.zeros((settings.particles, *settings.blocks.shape))
    _, last, (terms, ess, means, quantiles, history) = filter_loop(*parts, even)
    lines = paths = shifts = None
    if settings.paths:
        (paths, shifts), lines = _traced_back(history, last, settings, draws)
    record = course.on_rows(Record(terms, ess, means, quantiles, paths, lines))
    return record._replace(shifts=shifts)


def _bootstrap(
    course: Course, series: State, first: Particle, draws: FastDraws, settings: Settings
) -> tuple[Any, ...]:
    """The arguments of `filter_loop`."""
    count, blocks = settings.particles, settings.blocks
    everyone = jnp.arange(count)
    themselves = jnp.expand_dims(everyone, range(1, 1 + len(blocks.shape))).astype(jnp.int32)

    def propose(particles: Particle, at: Any) -> Particle:
        return jax.vmap(lambda one, i: course.advance(one, at[0], draws.of(i)))(particles, everyone)

    def weigh(particles: Particle, at: Any) -> Array:
        return jax.vmap(lambda one: log_weight(course, one, at[0], at[1], blocks))(particles)

    def resample(particles: Particle, found: Weights, at: Any) -> Any:
        weights, log_weights, term, ess = found
        scheme, carried = SCHEMES[settings.resampling], None
        ancestors = blocks.each(scheme, weights, draws.fork(RESAMPLING).fork(at[0].number))
        if settings.threshold < 1:
            wanted = (ess < settings.threshold * count) & (ess > 0)
            ancestors = jnp.where(wanted, ancestors, themselves)
            carried = jnp.where(wanted, 0.0, log_weights)
        elif settings.resampling == "multinomial":
            # The other schemes leave equal weights alone by themselves.
            ancestors = jnp.where(weights.min(axis=0) == 1, themselves, ancestors)
        history = ((particles, None), ancestors) if settings.paths else None
        record = term, ess, *_summaries(course, particles, weights, settings), history
        return blocks.taken(particles, ancestors), carried, record

    return first, with_values(course, series), propose, weigh, resample


def _guided(
    course: Course, series: State, first: Particle, draws: FastDraws, settings: Settings
) -> tuple[Any, ...]:
    """The same under a guide, where each particle goes with its `Steering`.

    The weights leave the guide out again, so they are still those of the filtering distribution.
    """
    guidance, resampling = Guidance(course, series, settings.particles), draws.fork(RESAMPLING)

    def propose(both: tuple[Particle, Steering], at: Any) -> tuple[Particle, Steering]:
        return guidance.propose(*both, at[0], at[2], draws)

    def weigh(both: tuple[Particle, Steering], at: Any) -> Array:
        fits = jax.vmap(lambda one: log_weight(course, one, at[0], at[1], WHOLE))(both[0])
        return guidance.weigh(fits, both[1])

    def resample(both: tuple[Particle, Steering], found: Weights, at: Any) -> Any:
        (particles, steering), (leg, values, guide) = both, at
        own = resampling.fork(leg.number)
        chances, log_ratio = guidance.look_ahead(particles, found.plain, guide)
        ancestors = SCHEMES[settings.resampling](chances, own)
        offspring = guidance.offspring(log_ratio, ancestors, own.fork(0))
        resampled = ancestors, offspring, found.term
        # Without values a leg has no term, and its particles go on with their weights and numbers.
        no_term = jnp.where(jnp.isfinite(found.term), 0.0, found.term)
        unchanged = jnp.arange(settings.particles, dtype=jnp.int32), steering, no_term
        choose = partial(jnp.where, has_values(values))
        ancestors, next_steering, term = jax.tree.map(choose, resampled, unchanged)
        history = ((particles, steering.shifts), ancestors) if settings.paths else None
        record = term, found.ess, *_summaries(course, particles, found.plain, settings), history
        return (WHOLE.taken(particles, ancestors), next_steering), None, record

    legs = *with_values(course, series), guidance.guides
    return (first, guidance.start(resampling)), legs, propose, weigh, resample


def _reweighted(fits: Array, before: Array | None) -> Weights:
    log_weights = fits if before is None else fits + before
    top = log_weights.max(axis=0)
    usable = jnp.isfinite(top)
    shifted = jnp.where(usable, log_weights - top, 0.0 if before is None else before)
    weights = jnp.exp(shifted)
    total = weights.sum(axis=0)
    log_mean = jnp.log(total / len(fits))
    ess = jnp.where(
        usable, total**2 / (weights * weights).sum(axis=0), jnp.where(top < 0, 0.0, jnp.nan)
    )
    return Weights(weights, shifted - log_mean, jnp.where(usable, top + log_mean, top), ess)


def _summaries(
    course: Course, particles: Particle, weights: Array, settings: Settings
) -> tuple[State, State]:
    """The means and the quantiles, if they are wanted."""
    visible = course.dynamics.visible(particles.state)
    own = {name: settings.blocks.aligned(weights, x) for name, x in visible.items()}
    means = jax.tree.map(_mean, own, visible) if settings.means else {}
    if not settings.levels:
        return means, {}
    return means, jax.tree.map(partial(_quantiles, settings.levels), own, visible)


def _mean(weights: Array, values: Array) -> Array:
    return jnp.where(weights > 0, values * weights, 0.0).sum(axis=0) / weights.sum(axis=0)


def _quantiles(levels: tuple[float, ...], weights: Array, values: Array) -> Array:
    def of_column(weights: Array, values: Array) -> Array:
        order = jnp.argsort(values, stable=False)
        totals = jnp.cumsum(weights[order])
        targets = np.maximum(levels, 1e-200) * totals[-1]
        return values[order[jnp.searchsorted(totals, targets)]]

    columns = (x.reshape(len(x), -1) for x in jnp.broadcast_arrays(weights, values))
    return jax.vmap(of_column, 1, 1)(*columns).reshape(-1, *values.shape[1:])


def _traced_back(
    history: tuple[Any, Array], last: Array | None, settings: Settings, draws: FastDraws
) -> tuple[Any, Array]:
    """Lines of descent, from particles drawn by their last weights."""
    (particles, ancestors), blocks = history, settings.blocks
    weights = jnp.ones(ancestors.shape[1:]) if last is None else jnp.exp(last)
    chosen = blocks.each(partial(multinomial, count=settings.paths), weights, draws.fork(CHOOSING))

    def back(children: Array, leg: Array) -> tuple[Array, Array]:
        return (jnp.take_along_axis(ancestors[leg], children, 0, mode="clip"),) * 2

    lines = lax.scan(back, chosen, jnp.arange(len(ancestors)), reverse=True)[1]
    return jax.vmap(blocks.taken)(particles, lines), lines
