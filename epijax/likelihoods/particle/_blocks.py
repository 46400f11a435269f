"""Units that a filter resamples apart (Rebeschini and van Handel 2015)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from epijax.data._observations import Observations
from epijax.dynamics.random._draws import FastDraws
from epijax.dynamics.stochastic._course import Course
from epijax.dynamics.stochastic._euler import EulerSteps
from epijax.runtime._errors import ModelError, unknown_name

_TIMES_TRIED = 16


class Blocks(NamedTuple):
    """With a `dim`, weights and ancestors have the shape (particle, block)."""

    dim: str = ""
    labels: tuple[Any, ...] = ("",)
    axis: int = -1  # of the states, from the end
    series: tuple[tuple[str, int], ...] = ()  # each one's axis, after time

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.labels),) if self.dim else ()

    def aligned(self, values: Array, like: Array) -> Array:
        """Weights or ancestors, shaped to go with a state of all particles."""
        shape = [len(values), *[1] * (like.ndim - 1)]
        if self.dim:
            shape[self.axis] = len(self.labels)
        return values.reshape(shape)

    def taken(self, tree: Any, ancestors: Array) -> Any:
        def take(x: Array) -> Array:
            if not self.dim:
                return jnp.take(x, ancestors, axis=0, mode="clip")
            return jnp.take_along_axis(x, self.aligned(ancestors, x), axis=0, mode="clip")

        return jax.tree.map(take, tree)

    def each(self, scheme: Callable[..., Array], weights: Array, draws: FastDraws) -> Array:
        """Ancestors, by a resampling scheme."""
        if not self.dim:
            return scheme(weights, draws)
        numbers = jnp.arange(len(self.labels))
        return jax.vmap(lambda own, k: scheme(own, draws.fork(k)), (1, 0), 1)(weights, numbers)

    def summed(self, name: str, terms: Array) -> Array:
        """A series' log terms for one particle."""
        if not self.dim:
            return terms.sum()
        if (axis := dict(self.series)[name]) >= terms.ndim:
            raise ModelError(
                f"The distribution of `{name}` is joint over `{self.dim}`, so it cannot weigh each "
                "block apart. Give each its own distribution, or filter without `blocks`."
            )
        return jnp.moveaxis(terms, axis, 0).reshape(len(self.labels), -1).sum(axis=1)

    def numbers(self, states: list[Array], series: Mapping[str, Distribution]) -> Array:
        """A row for each block, of its states and of the parameters of its series."""
        count = len(self.labels)
        found = [(x, self.axis) for x in states]
        for name, axis in self.series:
            leaves = map(jnp.asarray, jax.tree.leaves(series[name]))
            whole = [x for x in leaves if x.shape == series[name].shape()]
            found += [(x, axis) for x in whole if x.shape[axis:][:1] == (count,)]
        return jnp.hstack([jnp.moveaxis(x, axis, 0).reshape(count, -1) for x, axis in found])

    def place(self, index: int) -> str:
        return f" in `{self.labels[index]}`" if self.dim else ""

    def verdict(self, exact: Any) -> tuple[str, ...]:
        if not self.dim:
            return ()
        count = f"{len(self.labels)} blocks by `{self.dim}`"
        if exact:
            return (f"{count}, which do not interact, so the block filter is exact",)
        return (f"{count}, which interact, so this is an approximation",)


WHOLE = Blocks()


def blocks_of(course: Course, data: Observations, dim: str | None) -> Blocks:
    """A `StateSpaceModel` has no strata, so its states end in the axes of the data's labels."""
    if dim is None:
        return WHOLE
    strata = course.dynamics.strata or data.labels
    if not isinstance(dim, str) or dim not in strata:
        raise unknown_name("`blocks` is", dim, "dimensions of the strata", strata)
    place, labels = list(strata).index(dim), tuple(strata[dim])
    axis, series = place - len(strata), []
    for name, state in course.blank.items():
        if state.ndim < -axis or state.shape[axis] != len(labels):
            raise ModelError(
                f"The state `{name}` has the shape {state.shape}, with no value for each `{dim}`, "
                "so it belongs to no block. Give it one for each, or filter without `blocks`."
            )
    for name in course.reads:
        whole = data[name].shape[1:] == tuple(map(len, strata.values()))
        if not whole and dim not in data._dims(name):
            raise ModelError(
                f"The series `{name}` has no value for each `{dim}`, so it weighs no one block. "
                "Leave it out of `observe`, or filter without `blocks`."
            )
        series.append((name, place if whole else data._dims(name).index(dim)))
    return Blocks(dim, labels, axis, tuple(series))


class MeanDraws(FastDraws):
    """Counts that follow their rates smoothly, so that no effect is lost to rounding."""

    def binomial(self, n: Any, p: Any) -> Array:
        return n * p

    def poisson(self, mean: Any) -> Array:
        return mean

    def rounded(self, amount: Array) -> Array:
        return amount


def interact(course: Course, blocks: Blocks) -> Array:
    """Whether blocks share a draw, or one's state moves another's step or its reports.

    Each of a few halves of the blocks is changed in turn, at several times. Any two blocks are on
    opposite sides of some half.
    """
    if len(blocks.labels) == 1:
        return jnp.array(False)
    count, shapes = len(blocks.labels), list[tuple[int, ...]]()
    bits = (np.arange(count) >> np.arange((count - 1).bit_length())[:, None]) % 2 == 1
    halves = np.vstack([np.zeros(count, bool), bits, ~bits])

    class Means(MeanDraws):
        def sample(self, distribution: Distribution) -> Array:
            shapes.append(distribution.shape())
            return super().sample(distribution)

    def outputs(half: Any, leg: Any) -> Array:
        draws, dynamics = Means(jnp.zeros((), jnp.uint64)), course.dynamics
        growth = (1 + 0.25 * half).reshape(-1, *[1] * (-1 - blocks.axis))
        # Each state grows by another factor, or a share such as I / N would stay as it was.
        first = enumerate(course.start(draws).state.items())
        state = {name: (x + 0.3) * growth ** (1 + k / 7) for k, (name, x) in first}
        span = jnp.minimum(leg.end - leg.start, dynamics.dt)
        # Default steps are as short as any block needs, which is no effect of one on another.
        step = getattr(dynamics, "plain_step", dynamics.step)
        state, passed = step(leg.start, span, state, draws)
        series = dynamics.distributions(leg.end, state, passed)
        return blocks.numbers([*state.values(), *passed.values()], series)

    tried = np.linspace(0, len(course.points) - 1, _TIMES_TRIED).astype(int)
    legs = jax.tree.map(lambda values: values[tried], course.legs)
    found = jax.vmap(jax.vmap(outputs, (None, 0)), (0, None))(halves, legs)
    same = jnp.isclose(found[1:], found[0], rtol=1e-11, atol=0, equal_nan=True).all(axis=(1, 3))
    share_a_draw = any(count not in shape for shape in shapes)
    return jnp.any(~same & ~halves[1:]) | share_a_draw | _share_noise(course, blocks, legs.start)


def _share_noise(course: Course, blocks: Blocks, times: Array) -> Array:
    """Whether a flow has one gamma draw for all blocks, of an intensity above 0 at any time."""
    dynamics, found = course.dynamics, jnp.array(False)
    if not isinstance(dynamics, EulerSteps):
        return found
    for name, noise in dynamics.compartments._noises.items():
        if blocks.dim in noise.shared:
            slots, drivers = dynamics.split(jax.tree.map(lambda x: x + 1, course.zeros()))
            at = partial(dynamics.intensities, slots=slots, drivers=drivers, averaged=None)
            found |= jnp.any(jax.vmap(at)(times)[name] != 0)
    return found
