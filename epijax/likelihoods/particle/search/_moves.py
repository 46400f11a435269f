"""What a round of IF2 does to a group of starts."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epijax.likelihoods.particle._filter import refuse_nan
from epijax.likelihoods.particle.search._passes import Passes

_MOST_CHANGE = 4.0  # of a step's variance in any direction, in one round


class Estimate(NamedTuple):
    """One start. A group has a first axis more."""

    point: np.ndarray  # (block, coordinate)
    steps: np.ndarray  # (block, coordinate, coordinate), the covariance of its random steps
    middle: np.ndarray  # (block, coordinate), of the box of starts
    sds: np.ndarray  # of that box; 0 holds a coordinate still
    covariance: np.ndarray  # like `steps`: the inverse information, once Newton steps have begun
    swarm: np.ndarray  # (block, particle, coordinate) between rounds of plain IF2, or else empty

    @property
    def widths(self) -> np.ndarray:
        """The scale of each coordinate, which grows as the point leaves the box behind."""
        return np.maximum(self.sds, np.abs(self.point - self.middle) / 4) * (self.sds > 0)

    def bounds(self, closed: bool) -> np.ndarray:
        """Without them a swarm drifts off along any plateau, as towards a rate of zero."""
        widths = np.where(closed & (self.sds > 0), self.widths, np.inf)
        low = np.minimum(self.middle - 3 * self.sds, self.point - 1.5 * widths)
        high = np.maximum(self.middle + 3 * self.sds, self.point + 1.5 * widths)
        return np.stack([low, high], axis=1)


class Round(NamedTuple):
    particles: int
    passes: int
    runs: int  # of the fresh filters that judge its end
    memory: float = 0.0  # about how many rows the swarm is tuned to remember; 0 for plain IF2
    cooling: Any = 1.0  # the share of the first steps' size that is left: if plain, at each pass

    @property
    def tuned(self) -> bool:
        return self.memory > 0


class Moved(NamedTuple):
    estimate: Estimate
    log_likelihoods: np.ndarray  # (run, block), from fresh filters at the new point
    path: np.ndarray  # (pass, block, coordinate)
    path_log_likelihoods: np.ndarray  # (pass,)


def move(
    passes: Passes, group: Estimate, plan: Round, seeds: list[Any], tick: Callable[[int], Any]
) -> list[Moved]:
    """`seeds` has one for each start, so that its result does not depend on its group."""
    generators, log_likelihoods = [np.random.default_rng(seed) for seed in seeds], []

    def fresh() -> np.ndarray:
        tick(len(generators))
        return np.array([each.integers(2**64, dtype=np.uint64) for each in generators])

    def checked(terms: Any) -> np.ndarray:
        refuse_nan(np.sum(terms := np.asarray(terms), axis=2), passes.data, {})
        return terms.sum(axis=1)

    def note(terms: Any) -> None:
        log_likelihoods.append(checked(terms).sum(axis=1))

    group, path = _by_if2(passes, group, plan, fresh, note)
    swarm, still = _swarm(group, plan), np.zeros_like(group.steps)
    unperturbed = partial(passes.if2, swarm, still, still, group.bounds(False))
    ends = [checked(unperturbed(fresh()).terms) for _ in range(plan.runs)]
    paths = (
        np.reshape(path, (-1, *group.point.shape)),
        np.reshape(log_likelihoods, (-1, len(seeds))),
    )
    return [
        Moved(Estimate(*(x[k] for x in group)), np.array(ends)[:, k], *(x[:, k] for x in paths))
        for k in range(len(seeds))
    ]


def _swarm(group: Estimate, plan: Round) -> np.ndarray:
    return np.repeat(group.point[:, None], plan.particles, axis=1)


def _by_if2(
    passes: Passes, group: Estimate, plan: Round, fresh: Callable[[], Any], note: Callable[..., Any]
) -> tuple[Estimate, list[np.ndarray]]:
    """IF2. Where it is tuned, the estimate is the mean over all rows of the later passes.

    The swarm's last mean alone carries the noise of resampling, which small steps do not remove.
    """
    initial, free = passes.initial, group.widths > 0
    if plan.tuned:
        group = _cooled(passes, group, plan.cooling)
    walk, initial_step = (root(group.steps, free & part) for part in (~initial, initial))
    swarm = group.swarm.swapaxes(1, 2) if group.swarm.size else _swarm(group, plan)
    bounds, path, samples = group.bounds(plan.tuned), [], []
    for number in range(plan.passes):
        size = 1.0 if plan.tuned else plan.cooling[number]
        swarm, terms, means, some = passes.if2(
            swarm, size * walk, size * initial_step, bounds, fresh()
        )
        note(terms)
        means = np.asarray(means)
        last = initial | (not plan.tuned)
        path.append(_agreed(passes, np.where(last, means[:, -1], means.mean(axis=1))))
        if plan.tuned and number >= plan.passes // 3:
            samples.append(np.asarray(some))
    if not plan.tuned:
        return group._replace(point=path[-1], swarm=np.asarray(swarm).swapaxes(1, 2)), path
    later = np.array(path[plan.passes // 3 :])
    steps = _retuned(group, np.concatenate(samples, axis=1), later, initial, plan.memory)
    return group._replace(point=later.mean(axis=0), steps=steps), path


def first_sds(passes: Passes, widths: np.ndarray) -> np.ndarray:
    """Steps that cross half the box of starts in one pass, and half that in the initial state."""
    return widths / 2 / np.where(passes.initial, 2.0, np.sqrt(passes.legs))


def _cooled(passes: Passes, group: Estimate, share: float) -> Estimate:
    """Steps of the same shape, with no more volume than that share of the first ones' size.

    In a noisy filter the swarm sweeps a wide cloud by chance, which would keep them large.
    """
    walking = (group.sds > 0) & ~passes.initial
    most = share * first_sds(passes, np.where(group.sds > 0, group.widths, 1.0))
    ratios = np.einsum("...ii->...i", root(group.steps, walking)) / most
    logs = np.log(np.where(walking, ratios, 1.0)).sum(axis=-1) / np.maximum(walking.sum(axis=-1), 1)
    initial_steps = np.sqrt(np.einsum("...ii->...i", group.steps)) / most
    excess = np.maximum(np.where(passes.initial, initial_steps, np.exp(logs)[..., None]), 1.0)
    return group._replace(steps=group.steps / excess[..., None] / excess[..., None, :])


def _retuned(
    group: Estimate, samples: np.ndarray, path: np.ndarray, initial: np.ndarray, memory: float
) -> np.ndarray:
    """Steps shaped like the cloud that the swarm has swept, as in adaptive Metropolis.

    A direction that the swarm remembers for m rows spreads to about 2m times a step's variance.
    """
    offsets = samples - samples.mean(axis=1, keepdims=True)
    swept = np.einsum("snbi,snbj->sbij", offsets, offsets, optimize=True) / samples.shape[1]
    walking = (group.widths > 0) & ~initial
    old = root(group.steps, walking) + _diagonal(~walking)
    wanted = _clipped(swept / (2 * memory), old, 1 / _MOST_CHANGE, _MOST_CHANGE, walking)
    box = _diagonal(np.where(walking, group.widths, 1.0) / np.sqrt(2 * memory))
    before = np.einsum("...ii->...i", group.steps)
    initial_steps = np.clip(2 * np.mean(np.diff(path, axis=0) ** 2, axis=0), before / 4, before * 4)
    return _clipped(wanted, box, 1e-12, 1.0, walking) + _diagonal(initial_steps * initial)


def root(covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the `kept` coordinates' covariance, with zeros for the others."""
    both = kept[..., :, None] & kept[..., None, :]
    return np.linalg.cholesky(np.where(both, covariance, np.eye(kept.shape[-1]))) * both


def _clipped(
    covariance: np.ndarray, unit: np.ndarray, low: float, high: float, kept: np.ndarray
) -> np.ndarray:
    """With its variance in each direction from `low` to `high` times that of the root `unit`."""
    both, inverse = kept[..., :, None] & kept[..., None, :], np.linalg.inv(unit)
    sizes, axes = np.linalg.eigh(inverse @ (covariance * both) @ inverse.mT)
    axes = unit @ axes
    return (axes * np.clip(sizes, low, high)[..., None, :]) @ axes.mT * both


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])


def _agreed(passes: Passes, points: np.ndarray) -> np.ndarray:
    return np.where(passes.space.shared, points.mean(axis=-2, keepdims=True), points)
